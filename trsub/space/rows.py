"""A few long vectors, kept as the rows of one matrix."""

from typing import Any, TypeAlias

import numpy as np

#: A flat array of this rank's entries, in the library of its space.
Vector: TypeAlias = Any

# Gathering columns beats a product over all of them up to this share.
_SPARSE_SHARE = 1 / 3
# A larger capacity is reached by doubling, since it may never be needed.
_ROWS_AT_ONCE = 256


class Rows:
    """The matrix ``data``, with the changes that not every library makes in place."""

    __slots__ = ("_buffer", "data")

    def __init__(self, data: Any, buffer: Any = None) -> None:
        self.data, self._buffer = data, data if buffer is None else buffer

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.data,)

    def put(self, index: int, v: Vector) -> Vector:
        """Overwrite one row, and return it in the precision of the rows."""
        row = self.data[index]
        row[...] = v
        return row

    def write(self, rows: int | slice, values: Any) -> None:
        """Overwrite some rows with values of their type."""
        self.data[rows] = values

    def multiply(self, rows: slice, factors: Vector) -> None:
        """Multiply some rows entry by entry."""
        part = self.data[rows]
        part *= factors.astype(part.dtype, copy=False)

    def times(self, v: Vector) -> Any:
        """Return ``data @ v``."""
        return self.data @ v

    def combined(self, weights: Any) -> Vector:
        """Return ``weights @ data``."""
        return weights @ self.data

    def gram(self, weights: Vector | None) -> Any:
        """Return ``data @ diag(weights) @ data.T``."""
        data = self.data
        if weights is None:
            return data @ data.T
        columns = np.flatnonzero(weights != 0)
        if len(columns) < _SPARSE_SHARE * len(weights):
            # take would first copy all of a block, since that is not contiguous.
            data, weights = data[:, columns], weights[columns]
        return (data * weights) @ data.T

    def resized(self, count: int, most: int) -> "Rows":
        """Return the first ``count`` rows; any new ones are zero.

        Room for up to ``most`` is reserved by doubling. The system only hands
        out the pages that are written to.
        """
        data, buffer = self.data, self._buffer
        if count > len(buffer):
            room = min(most, max(2 * count, _ROWS_AT_ONCE))
            buffer = np.zeros((max(room, count), data.shape[1]), data.dtype)
            buffer[: len(data)] = data
        return Rows(buffer[:count], buffer)
