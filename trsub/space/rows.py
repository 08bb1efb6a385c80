"""A few flat vectors, stored as the rows of one matrix."""

from typing import Any, TypeAlias

import numpy as np

#: A flat vector: a real, one-dimensional array of this rank's entries, in the library
#: of its space.
Vector: TypeAlias = Any

# If less than this fraction of the weights of a Gram matrix is nonzero, it is faster to
# gather those columns than to multiply all of them.
_SPARSE_FRACTION = 1 / 3
# Storage for up to this number of rows is allocated at once. Beyond that it grows by
# doubling, because a very large memory may never be filled.
_INITIAL_CAPACITY = 256


class Rows:
    """A k-by-n matrix ``data``, which is modified through these methods.

    Not every library can write to an array in place, so a modification may replace
    ``data``. This class is for NumPy, and ``DeviceRows`` is for the other libraries.
    ``data`` is the leading rows of ``buffer``, which may have room for more.
    """

    __slots__ = ("_buffer", "data")

    def __init__(self, data: Any, buffer: Any = None) -> None:
        self.data = data
        self._buffer = data if buffer is None else buffer

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.data,)

    def put(self, index: int, v: Vector) -> Vector:
        """Set the row ``index`` to v, and return v in the precision of the rows."""
        row = self.data[index]
        row[...] = v
        return row

    def write(self, rows: int | slice, values: Any) -> None:
        """Set ``data[rows] = values``; the values must have the type of ``data``."""
        self.data[rows] = values

    def multiply(self, rows: slice, factors: Vector) -> None:
        """Multiply each row of ``data[rows]`` entrywise by ``factors``."""
        part = self.data[rows]
        part *= factors.astype(part.dtype, copy=False)

    def times(self, v: Vector) -> Any:
        """Return ``data @ v``."""
        return self.data @ v

    def combined(self, weights: Any) -> Vector:
        """Return ``weights @ data``."""
        return weights @ self.data

    def gram(self, weights: Vector | None) -> Any:
        """Return ``data @ diag(weights) @ data.T``, where None means weights of 1."""
        data = self.data
        if weights is None:
            return data @ data.T
        columns = np.flatnonzero(weights != 0)
        if len(columns) < _SPARSE_FRACTION * len(weights):
            # np.take would first copy the whole block, because it is not contiguous.
            data, weights = data[:, columns], weights[columns]
        return (data * weights) @ data.T

    def resized(self, count: int, max_count: int) -> "Rows":
        """Return the first ``count`` rows, with rows of zeros appended if necessary.

        Storage may be reserved for later growth, up to ``max_count`` rows. That is cheap,
        because the operating system provides a page only when it is written to.
        """
        data, buffer = self.data, self._buffer
        if count > len(buffer):
            capacity = min(max_count, max(2 * count, _INITIAL_CAPACITY))
            buffer = np.zeros((max(capacity, count), data.shape[1]), data.dtype)
            buffer[: len(data)] = data
        return Rows(buffer[:count], buffer)
