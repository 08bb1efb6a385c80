"""The memory of a frame that grows as vectors are added, and is compressed at times.

The frame's rows are the first rows of a larger buffer. New vectors are orthogonalized in
the spare rows, so adding them neither copies nor changes the rows that are in use.
"""

import weakref
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
from scipy.linalg import lapack

from trsub._checks import EPS, Array
from trsub.basis.frames import Frame
from trsub.basis.gram_schmidt import BlockGramSchmidt
from trsub.space import (
    NUMPY,
    Library,
    Ranks,
    Rows,
    Vector,
    flat_space,
)

# A capacity up to this number of rows is allocated at once. A larger one is reached by
# doubling, since it may never be needed.
_MAX_INITIAL_ROWS = 140
# A vector joins the rows as it is if all but this fraction of its squared length lies
# outside their span. Otherwise it is projected first, to keep the rows well conditioned.
_MAX_SQUARED_COSINE = 0.0025
# The component outside their span is rounding error if it is at most this fraction of
# the vector's length.
_NEGLIGIBLE_FRACTION = 16 * EPS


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
        # The frames from `view`. While one is alive, its rows must not be overwritten.
        self._views: list[weakref.ref[Frame]] = []

    def view(self, directions: Array) -> Frame:
        """Return the frame ``Q @ directions``, for orthonormal columns ``directions``.

        The result shares the rows of this basis, but stays valid when the basis changes.
        """
        frame = self.frame
        view = Frame(frame.rows, directions.T.dot(frame.transform), frame.space)
        if self._views and self._views[-1]() is None:
            self._views.pop()
        self._views.append(weakref.ref(view))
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

    def extended_by_pair(self, s: Vector, y: Vector) -> tuple[Frame, Array]:
        """Do as :meth:`extended` for two vectors, but return the coordinates as rows.

        Taking one vector at a time doubles the passes over the rows, but needs far less
        work on small matrices than taking both as a block.
        """
        if not self.space.passes_are_cheap():
            frame, columns = self.extended([("s", s[None, :]), ("y", y[None, :])])
            return frame, columns.T
        frame = self.frame
        k = len(frame.transform)
        if k + 2 > len(self._buffer.data):
            self._reserve(k + 2)
            frame = self.frame
        coordinates = np.zeros((2, k + 2))
        frame = self._appended(frame, s, "s", coordinates[0])
        frame = self._appended(frame, y, "y", coordinates[1])
        return frame, coordinates[:, : len(frame.transform)]

    def _appended(self, frame: Frame, v: Vector, name: str, coordinates: Array) -> Frame:
        """Return the frame extended to span v, and write v's coordinates in it."""
        inside, outside, residual, overlap, scale = frame.orthogonalize(
            v, name, 1 - _MAX_SQUARED_COSINE, _NEGLIGIBLE_FRACTION**2
        )
        k = len(inside)
        coordinates[:k] = inside if scale == 1 else inside * scale
        if outside == 0:
            return frame
        coordinates[k] = outside * scale
        # The new column of Q is (residual - Q @ overlap) / outside.
        transform = np.zeros((k + 1, k + 1))
        transform[:k, :k] = frame.transform
        transform[k, :k] = overlap.dot(frame.transform) / -outside
        transform[k, k] = 1 / outside
        self._buffer.write(k, residual)
        return Frame(self._buffer.data[: k + 1], transform, self.space)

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
        """Reduce Q to the span of ``Q @ columns``, and return the change of coordinates.

        A vector of that span with the coordinates c then has ``change @ c``.
        """
        old = self.frame
        if not columns.size:
            self.frame = Frame.empty(self.space)
            return np.empty((0, len(columns)))
        factors, reflectors, _, _ = lapack.dgeqrf(columns)
        k = len(reflectors)
        directions = lapack.dorgqr(factors[:, :k], reflectors)[0].T
        # The new rows overwrite the old ones, unless a view still needs those.
        if (
            any(view() is not None for view in self._views)
            or self._buffer.data.shape[0] < k
        ):
            self._buffer = self._new_buffer(k)
        self._views.clear()
        combinations = directions.dot(old.transform)
        gram = self.space.mix_rows(self._buffer, slice(0, k), combinations, old.rows)
        # They are orthonormal but for rounding errors, which must not accumulate.
        factor = lapack.dpotrf(gram, lower=1)[0]
        transform = np.ascontiguousarray(lapack.dtrtri(factor, lower=1)[0])
        self.frame = Frame(self._buffer.data[:k, :], transform, self.space)
        return np.asarray(factor.T.dot(directions))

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
