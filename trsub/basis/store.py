"""Storage for a frame that grows and shrinks."""

import weakref
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

from trsub._checks import Array
from trsub._floats import column_units
from trsub.basis.frame import Frame
from trsub.basis.gram_schmidt import BlockGramSchmidt
from trsub.space import kernels
from trsub.space.ranks import Ranks

# A larger capacity is reached by doubling, since it may never be needed.
_ROWS_AT_ONCE = 140


class Basis:
    """Owns the n-row data: a buffer whose first rows carry ``frame``.

    Parameters
    ----------
    n : int
        The number of variables on this rank.
    ranks : Ranks
        The processes that hold the others.
    dimension : int
        The number of variables on all ranks.
    capacity : int
        The most rows that will be needed.
    """

    def __init__(self, n: int, ranks: Ranks, dimension: int, capacity: int = 0) -> None:
        self.capacity = capacity
        self.frame = Frame(np.empty((0, n)), np.empty((0, 0)), ranks, dimension)
        self._buffer = self.frame.rows
        self._views: weakref.WeakSet[Frame] = weakref.WeakSet()

    def __getstate__(self) -> tuple[int, Frame]:
        return self.capacity, self.frame

    def __setstate__(self, state: tuple[int, Frame]) -> None:
        self.capacity, self.frame = state
        self._buffer = self.frame.rows
        self._views = weakref.WeakSet()

    def hold(self, frame: Frame) -> None:
        """Take over a frame and its rows."""
        self.__setstate__((self.capacity, frame))

    def view(self, directions: Array) -> Frame:
        """Return the frame of these orthonormal columns of coordinates.

        It stays valid whatever happens to the basis.
        """
        view = attrs.evolve(self.frame, transform=directions.T @ self.frame.transform)
        self._views.add(view)
        return view

    def extended(self, groups: Sequence[tuple[str, NDArray[Any]]]) -> tuple[Frame, Array]:
        """Return a frame that also spans new vectors, and their coordinates.

        Each group is an argument's name and its vectors, as rows. The basis is
        unchanged until the caller assigns the new frame to ``frame``.
        """
        names = [name for name, rows in groups for _ in range(len(rows))]
        if not names:
            return self.frame, np.empty((len(self.frame), 0))
        self._reserve(len(self.frame) + len(names))

        def load(span: slice) -> None:
            start = len(self.frame)
            for _, rows in groups:
                self._buffer[start : start + len(rows), span] = rows[:, span]
                start += len(rows)

        process = BlockGramSchmidt(self._buffer, self.frame, np.eye(len(names)))
        process.form_gram(load)
        units = process.normalize(names)
        frame, coordinates = process.finish()
        return frame, coordinates * units

    def borrowed(self, rows: Array) -> tuple[Frame, Array] | None:
        """Return a frame on the caller's rows, if they can serve unchanged."""
        process = BlockGramSchmidt(rows, self.frame, np.eye(len(rows)))
        process.form_gram()
        return process.finish() if process.is_ready() else None

    def adopt(self, buffer: Array, count: int, weights: Array) -> Array:
        """Span the columns of ``buffer[:count].T @ weights``; return their coordinates.

        The basis must be empty. It takes over the buffer, and works in place.
        """
        if weights.size == 0:
            return np.empty((0, weights.shape[1]))
        buffer[np.flatnonzero(~weights.any(axis=1))] = 0.0  # they may hold anything
        process = BlockGramSchmidt(buffer, self.frame, weights[:count])
        process.form_gram()
        units = process.normalize(["A stored pair"] * count)
        self.frame, coordinates = process.finish()
        self._buffer = buffer
        return coordinates * units

    def rebuild(self, groups: Sequence[tuple[Array, Array | None]]) -> Array:
        """Span only the given vectors, and return their new coordinates.

        Each group holds columns of coordinates, and optionally a long vector
        by which those vectors are multiplied entry by entry.
        """
        units = np.concatenate([column_units(columns) for columns, _ in groups])
        mixes, places, weights = [], [], np.zeros((len(units), len(units)))
        row = column = 0
        for columns, _ in groups:
            own = slice(column, column + columns.shape[1])
            directions, triangle = np.linalg.qr(columns / units[own])
            places.append(slice(row, row + len(triangle)))
            weights[places[-1], own] = triangle
            mixes.append(directions.T @ self.frame.transform)
            row, column = places[-1].stop, own.stop
        mix, source = np.concatenate(mixes), self.frame.rows
        if self._views or len(self._buffer) < row:
            self._buffer = self._new_buffer(row)
            self._views.clear()

        scratch = kernels.scratch(row, source.shape[1])

        def remix(span: slice) -> None:
            out = scratch[:, : span.stop - span.start]
            block = np.matmul(mix, source[:, span], out=out)
            for place, (_, factors) in zip(places, groups, strict=True):
                if factors is None:
                    self._buffer[place, span] = block[place]
                else:
                    out = self._buffer[place, span]
                    np.multiply(block[place], factors[span], out=out)

        empty = np.empty((0, 0))
        self.frame = attrs.evolve(self.frame, rows=self._buffer[:0], transform=empty)
        if row == 0:
            return np.empty((0, column))
        process = BlockGramSchmidt(self._buffer, self.frame, weights[:row])
        process.form_gram(remix)
        self.frame, coordinates = process.finish()
        return coordinates * units

    def _new_buffer(self, rows: int) -> Array:
        room = min(self.capacity, max(2 * rows, _ROWS_AT_ONCE))
        return np.empty((max(rows, room), self.frame.rows.shape[1]))

    def _reserve(self, rows: int) -> None:
        if rows > len(self._buffer) or not self._buffer.flags.writeable:
            k = len(self.frame)
            self._buffer = self._new_buffer(rows)
            self._buffer[:k] = self.frame.rows
            self.frame = attrs.evolve(self.frame, rows=self._buffer[:k])
            self._views.clear()
