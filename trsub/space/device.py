"""Long vectors in torch, JAX, CuPy or another library of the array API standard.

A kernel runs once on whole vectors, which stay on their device. Its sums and
maxima reach the host together, in one short message.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from trsub.space.layout import Layout
from trsub.space.library import DeviceLibrary
from trsub.space.rows import Rows, Vector
from trsub.space.vectors import Space, Swept, unpack

# The most entries in a temporary copy of some columns of the rows.
_TEMPORARY_ENTRIES = 2**24


class DeviceRows(Rows):
    """Rows that are changed in place where the library can, and else replaced."""

    __slots__ = ("_library",)

    def __init__(self, data: Any, buffer: Any = None) -> None:
        super().__init__(data, buffer)
        self._library = DeviceLibrary(data)

    def __reduce__(self) -> tuple[Any, ...]:
        # torch would store the whole buffer behind a view.
        return type(self), (self._library.copy(self.data),)

    def put(self, index: int, v: Vector) -> Vector:
        """Overwrite one row, and return it in the precision of the rows."""
        v = self._library.xp.astype(v, self.data.dtype, copy=False)
        self._write(index, v)
        return v

    def multiply(self, rows: slice, factors: Vector) -> None:
        """Multiply some rows entry by entry."""
        factors = self._library.xp.astype(factors, self.data.dtype, copy=False)
        if self._library.is_mutable:
            self.data[rows, :] *= factors
        else:
            self._write(rows, self.data[rows, :] * factors)

    def gram(self, weights: Vector | None) -> Any:
        """Return ``data @ diag(weights) @ data.T``."""
        data, (count, n) = self.data, self.data.shape
        if weights is None or n == 0:
            return data @ data.mT
        width = _TEMPORARY_ENTRIES // max(count, 1)
        spans = [slice(start, min(start + width, n)) for start in range(0, n, width)]
        return sum((data[:, span] * weights[span]) @ data[:, span].mT for span in spans)

    def resized(self, count: int, most: int) -> "DeviceRows":
        """Return the first ``count`` rows; any new ones are zero."""
        library, data, buffer = self._library, self.data, self._buffer
        old, n = data.shape
        zeros = functools.partial(
            library.xp.zeros, dtype=data.dtype, device=library.device
        )
        if not library.is_mutable:
            buffer = library.xp.concat([data, zeros((max(count - old, 0), n))])
        elif count > buffer.shape[0]:
            # Unlike the host, a device hands out all that is reserved.
            buffer = zeros((max(most if 4 * count > most else 2 * count, count), n))
            buffer[:old, :] = data
        return DeviceRows(buffer[:count, :], buffer)

    def _write(self, rows: int | slice, values: Any) -> None:
        if self._library.is_mutable:
            self.data[rows, :] = values
        else:
            self.data = self._buffer = self.data.at[rows].set(values)


class DeviceSpace(Space):
    """The space of a layout whose library is not NumPy."""

    library: DeviceLibrary

    @staticmethod
    def serves(layout: Layout) -> bool:
        """Tell whether this is the implementation for a layout."""
        return not layout.library.is_numpy

    def full(self, value: float, dtype: Any = None) -> Vector:
        """Return a constant vector."""
        dtype = self.dtype if dtype is None else dtype
        return self.xp.full((self.n,), value, dtype=dtype, device=self.library.device)

    def cast(self, v: Vector, dtype: Any = None) -> Vector:
        """Return v in this precision, by default that of x; v itself if it has it."""
        dtype = self.dtype if dtype is None else dtype
        return v if v.dtype == dtype else self.xp.astype(v, dtype)

    def rows(self, array: Any) -> Rows:
        """Return rows that own this matrix."""
        return DeviceRows(array)

    def totals(self, numbers: Sequence[Any]) -> list[float]:
        """Return the sum over ranks of each number."""
        return super().totals(self._fetched(numbers))

    def extremes(self, v: Vector) -> tuple[float, float]:
        """Return the least and the largest entry."""
        ends = (-self.xp.min(v), self.xp.max(v)) if self.n else (-math.inf, -math.inf)
        negated, most = self.sweep(lambda: ((), (), ends))[2]
        return -float(negated), float(most)

    def dot(self, u: Vector, v: Vector) -> float:
        """Return the inner product."""
        with np.errstate(all="ignore"):
            return self.totals([u @ v])[0]

    def norm(self, v: Vector) -> float:
        """Return the 2-norm, free of overflow and underflow."""
        squares = self.dot(v, v)
        if self.tiny() ** 0.8 < squares < math.inf:
            return math.sqrt(squares)
        size = float(self.sweep(lambda: ((), (), (self.largest(v),)))[2][0])
        if not 0 < size < math.inf:
            return size
        root = math.sqrt(size)  # 1 / size itself may be out of range
        scaled = v / root / root
        return size * math.sqrt(self.dot(scaled, scaled))

    def largest(self, v: Vector) -> Any:
        """Return max|v|, for a kernel; NaN passes through."""
        return self.xp.max(self.xp.abs(v)) if self.n else 0.0

    def is_finite(self, v: Vector) -> bool:
        """Tell whether this rank's entries are free of NaN and inf."""
        return math.isfinite(self._fetched([self.largest(v)])[0])

    def sweep(self, kernel: Callable[..., Swept], *operands: Any) -> Swept:
        """Run a kernel, with at most one transfer to the host and one reduction."""
        vectors, sums, maxima = kernel(*operands)
        fetched = self._fetched([*sums, *maxima])
        sums, maxima = fetched[: len(sums)], fetched[len(sums) :]
        if self.ranks.size > 1 and fetched:
            sums, maxima = self._reduced(sums, maxima)
        return vectors, sums, maxima

    def _fetched(self, parts: Sequence[Any]) -> list[Any]:
        """Return numbers and short arrays in NumPy's float64, after one transfer."""
        xp, on_host = self.xp, (float, int, np.generic, np.ndarray)
        remote = [part for part in parts if not isinstance(part, on_host)]
        if not remote:
            return list(parts)
        flat = [xp.reshape(self.cast(part), (-1,)) for part in remote]
        message = self.download(xp.concat(flat) if len(flat) > 1 else flat[0])
        arrived = iter(unpack(message.astype(np.float64), remote))
        return [part if isinstance(part, on_host) else next(arrived) for part in parts]
