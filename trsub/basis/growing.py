"""The memory of a frame that grows as vectors are added, and is compressed at times.

The frame's rows are the first rows of a larger buffer. New vectors are orthogonalized in
the spare rows, so adding them neither copies nor changes the rows that are in use.
"""

import weakref
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from trsub._checks import Array
from trsub._floats import column_scales
from trsub.basis.frames import Frame
from trsub.basis.gram_schmidt import BlockGramSchmidt
from trsub.space import (
    NUMPY,
    Library,
    Ranks,
    Rows,
    flat_space,
)

# A capacity up to this number of rows is allocated at once. A larger one is reached by
# doubling, since it may never be needed.
_MAX_INITIAL_ROWS = 140


class Basis:
    """A :class:`Frame` Q that can change, and the buffer that holds its rows.

    Parameters
    ----------
    n : int
        The number of variables on this rank.
    ranks : Ranks
        The MPI processes over which the variables are split.
    dimension : int
        The number of variables on all ranks.
    capacity : int
        The largest number of rows that is expected. The buffer can grow beyond it.
    library : Library
        The array library and device in which the rows are kept.
    """

    def __init__(
        self,
        n: int,
        ranks: Ranks,
        dimension: int,
        capacity: int = 0,
        library: Library = NUMPY,
    ) -> None:
        self.__setstate__(
            (capacity, Frame.empty(flat_space(n, ranks, library, dimension)))
        )

    @classmethod
    def of(cls, frame: Frame, capacity: int = 0) -> "Basis":
        """Return a basis that uses this frame's rows as its buffer, without a copy."""
        basis = cls.__new__(cls)
        basis.__setstate__((capacity, frame))
        return basis

    def __getstate__(self) -> tuple[int, Frame]:
        return self.capacity, self.frame

    def __setstate__(self, state: tuple[int, Frame]) -> None:
        self.capacity, self.frame = state
        self.space = self.frame.space
        self._buffer = self.space.rows(self.frame.rows)
        # The frames from `view` that are still alive. Their rows must not be overwritten.
        self._views: weakref.WeakSet[Frame] = weakref.WeakSet()

    def view(self, directions: Array) -> Frame:
        """Return the frame ``Q @ directions``, for orthonormal columns ``directions``.

        The result shares the rows of this basis, but stays valid when the basis changes.
        """
        view = attrs.evolve(self.frame, transform=directions.T @ self.frame.transform)
        self._views.add(view)
        return view

    def extended(self, groups: Sequence[tuple[str, Any]]) -> tuple[Frame, Array]:
        """Return Q extended to span some new vectors, and their coordinates as columns.

        Each group is a name for error messages and a matrix whose rows are new vectors.
        The basis is unchanged until the caller assigns the new frame to ``frame``.
        """
        names = [name for name, rows in groups for _ in range(rows.shape[0])]
        if not names:
            return self.frame, np.empty((len(self.frame), 0))
        self._reserve(len(self.frame) + len(names))
        gram_schmidt = BlockGramSchmidt(self._buffer, self.frame, np.eye(len(names)))
        gram_schmidt.load([rows for _, rows in groups])
        scales = gram_schmidt.normalize(names)
        frame, coordinates = gram_schmidt.finish()
        return frame, coordinates * scales

    def borrowed(self, rows: Any) -> tuple[Frame, Array] | None:
        """Return what :meth:`extended` would for an empty basis, but without a copy.

        The frame reads ``rows`` in place. The result is None if they are too nearly
        dependent, or too large or small, to be used as they are.
        """
        gram_schmidt = BlockGramSchmidt(
            self.space.rows(rows), self.frame, np.eye(rows.shape[0])
        )
        gram_schmidt.measure()
        return gram_schmidt.finish() if gram_schmidt.needs_no_writes() else None

    def moved(self, library: Library, epsilon: float) -> tuple["Basis", Array | None]:
        """Return this basis in another library, and the change of coordinates or None.

        ``epsilon`` is the precision to which Q is orthonormal. If the library has another
        precision, Q is orthogonalized again, and a vector with the coordinates c then has
        the coordinates ``change @ c``. Otherwise the coordinates stay the same.
        """
        old, frame = self.space, self.frame
        space = flat_space(old.n, old.ranks, library, old.dimension)
        rows = old.download(frame.rows)
        if library.epsilon == epsilon:
            frame = Frame(space.upload(rows), frame.transform, space)
            return Basis.of(frame, self.capacity), None
        basis = Basis.of(Frame.empty(space), self.capacity)
        basis.frame, change = basis.extended([("The basis", frame.transform @ rows)])
        return basis, change

    def rebuild(self, columns: Array) -> Array:
        """Reduce Q to the span of ``Q @ columns``, and return their new coordinates."""
        scales = column_scales(columns)
        directions, triangle = np.linalg.qr(columns / scales)
        k = len(triangle)
        # The new rows are (Q @ directions)'. They overwrite the old ones, unless a view
        # still needs those.
        combinations = directions.T @ self.frame.transform
        old_rows = self.frame.rows
        if self._views or self._buffer.data.shape[0] < k:
            self._buffer = self._new_buffer(k)
            self._views.clear()
        self.frame = Frame.empty(self.space)
        if k == 0:
            return np.empty((0, len(scales)))
        gram_schmidt = BlockGramSchmidt(self._buffer, self.frame, triangle)
        gram_schmidt.load_combinations(combinations, old_rows)
        self.frame, coordinates = gram_schmidt.finish()
        return coordinates * scales

    def _new_buffer(self, rows: int) -> Rows:
        """Return an uninitialized buffer with at least this number of rows."""
        preferred = min(self.capacity, max(2 * rows, _MAX_INITIAL_ROWS))
        return self.space.rows(self.space.empty(max(rows, preferred)))

    def _reserve(self, rows: int) -> None:
        """Move the frame to a larger buffer, if the present one has fewer rows."""
        if rows > self._buffer.data.shape[0]:
            k = len(self.frame)
            self._buffer = self._new_buffer(rows)
            self._buffer.write(slice(0, k), self.frame.rows)
            self.frame = attrs.evolve(self.frame, rows=self._buffer.data[:k, :])
            self._views.clear()
