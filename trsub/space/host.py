"""The space of NumPy vectors, which are processed in blocks that fit in the cache."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from trsub._checks import Array
from trsub.space import kernels
from trsub.space.base import Space, SweepResult
from trsub.space.rows import Rows, Vector

# A kernel receives this number of entries at a time, so that its temporary arrays stay
# in the cache.
_BLOCK_SIZE = 32_768
# A dozen vectors of up to this length stay in the cache from one pass to the next.
_MAX_SHORT_VECTOR = 100_000


class HostSpace(Space):
    """The space whose flat vectors are NumPy arrays."""

    def full(self, value: float, dtype: Any = None) -> Vector:
        """Return a constant vector."""
        return np.full(self.n, value, dtype or self.dtype)

    def cast(self, v: Vector, dtype: Any = None) -> Vector:
        """Return v in ``dtype``, by default the working precision; possibly v itself."""
        return v.astype(dtype or self.dtype, copy=False)

    def rows(self, array: Any) -> Rows:
        """Return a k-by-n array as :class:`Rows`, which may then modify it."""
        return Rows(array)

    def empty(self, count: int) -> Any:
        """Return a ``count``-by-n array whose entries are yet to be written."""
        return np.empty((count, self.n), self.dtype)

    def divide(self, v: Vector, divisor: float) -> Vector:
        """Return ``v / divisor`` as a new vector."""
        return v / divisor

    def scale(self, target: Vector, factor: float) -> Vector:
        """Return ``factor * target``."""
        target *= factor
        return target

    def add_scaled(self, target: Vector, factor: float, v: Vector) -> Vector:
        """Return ``target + factor * v``."""
        kernels.add_scaled(target, factor, v)
        return target

    def scale_and_subtract(self, target: Vector, factor: float, v: Vector) -> Vector:
        """Return ``factor * target - v``."""
        kernels.scale_and_subtract(target, factor, v)
        return target

    def add_to_entry(self, target: Vector, index: int | None, amount: float) -> Vector:
        """Return ``target`` with ``amount`` added at ``index``, unless that is None."""
        if index is not None:
            target[index] += amount
        return target

    def combine(
        self, rows: Any, weights: Array, v: Vector, factor: float, overwrite: bool = False
    ) -> Vector:
        """Return ``factor * (weights @ rows + v)``, written to v if ``overwrite``."""
        return kernels.combine(rows, weights, v, factor, overwrite)

    def project(self, rows: Any, v: Vector) -> tuple[Array, float]:
        """Return ``rows @ v`` and v'v."""
        local = kernels.project(rows, v)
        return local if self.ranks.size == 1 else self._sum_projection(*local)

    def subtract(
        self, rows: Any, weights: Array, v: Vector
    ) -> tuple[Vector, Array, float]:
        """Return ``r = v - weights @ rows``, ``rows @ r`` and r'r."""
        local = kernels.subtract(rows, weights, v)
        if self.ranks.size == 1:
            return local
        return local[0], *self._sum_projection(*local[1:])

    def _sum_projection(
        self, products: Array, squared_norm: float
    ) -> tuple[Array, float]:
        total = self.ranks.sum(np.append(products, squared_norm))
        return total[:-1], total.item(-1)

    def row_products(self, rows: Rows, new: slice) -> Array:
        """Return ``rows[new] @ rows[:new.stop].T``."""
        return self.ranks.sum(kernels.row_products(rows.data[: new.stop], new.start))

    def load_rows(self, rows: Rows, new: slice, groups: Sequence[Any]) -> Array:
        """Stack the matrices ``groups`` in ``rows[new]``; return :meth:`row_products`."""
        return self.ranks.sum(kernels.load_rows(rows.data[: new.stop], new.start, groups))

    def mix_rows(
        self,
        rows: Rows,
        new: slice,
        mix: Array,
        source: Any,
        factors: Sequence[tuple[slice, Vector]] = (),
    ) -> Array:
        """Write ``mix @ source`` to ``rows[new]``, and return :meth:`row_products`."""
        data = rows.data[: new.stop]
        return self.ranks.sum(kernels.mix_rows(data, new.start, mix, source, factors))

    def extremes(self, v: Vector) -> tuple[float, float]:
        """Return the least and the largest entry."""
        # As min(v) = -max(-v), one maximum over the ranks gives both.
        local = [-v.min(initial=np.inf), v.max(initial=-np.inf)]
        negated_minimum, maximum = self.ranks.gather(local).max(axis=0).tolist()
        return -negated_minimum, maximum

    def dot(self, u: Vector, v: Vector) -> float:
        """Return the inner product."""
        return self.ranks.dot(u, v)

    def dots(self, *pairs: tuple[Vector, Vector]) -> list[float]:
        """Return u'v of each pair, in one reduction and without summing in chunks."""
        local = [float(u.dot(v)) for u, v in pairs]
        return local if self.ranks.size == 1 else self.totals(local)

    def max_norms(self, *vectors: Vector) -> list[float]:
        """Return max|v| of each vector, which is NaN if the vector contains NaN."""
        local = [kernels.max_norm(v) for v in vectors]
        return list(self.ranks.gather(local).max(axis=0).tolist())

    def norm(self, v: Vector) -> float:
        """Return the 2-norm, free of overflow and underflow."""
        return self.ranks.norm(v)

    def largest(self, v: Vector) -> Any:
        """Return max|v| of one block, for use in a kernel; NaN if v contains NaN."""
        magnitudes = np.abs(v)
        # A call of argmax has less overhead than a call of max.
        return magnitudes.item(magnitudes.argmax()) if len(v) else 0.0

    def block_dot(self, u: Vector, v: Vector) -> Any:
        """Return u'v of one block, for use in a kernel."""
        return u.dot(v)

    def passes_are_cheap(self) -> bool:
        """Tell whether the vectors are short, and on one rank."""
        return self.n <= _MAX_SHORT_VECTOR and self.ranks.size == 1

    def is_finite(self, v: Vector) -> bool:
        """Tell whether this rank's entries are free of NaN and inf."""
        return kernels.is_finite(v)

    def sweep(self, kernel: Callable[..., SweepResult], *operands: Any) -> SweepResult:
        """Apply a kernel to all entries, in one pass and with at most one reduction."""
        if self.n <= _BLOCK_SIZE:
            result = kernel(*operands)
        else:
            result = self._apply_in_blocks(kernel, operands)
        if self.dtype is np.float32:
            result = _cast_for_float32_space(*result)
        if self.ranks.size == 1:
            return result
        vectors, sums, maxima = result
        if not (sums or maxima):
            return result
        return vectors, *self._reduce_over_ranks(sums, maxima)

    def _apply_in_blocks(
        self, kernel: Callable[..., SweepResult], operands: Sequence[Any]
    ) -> SweepResult:
        """Return the kernel's results for this rank, combined over the blocks."""
        vectors: list[Vector] = []
        sums: list[Any] = []
        maxima = []
        for start in range(0, self.n, _BLOCK_SIZE):
            span = slice(start, start + _BLOCK_SIZE)
            blocks = [_block_of(operand, span) for operand in operands]
            parts, block_sums, block_maxima = kernel(*blocks)
            if not vectors:
                vectors = [np.empty(self.n, part.dtype) for part in parts]
            for vector, part in zip(vectors, parts, strict=True):
                vector[span] = part
            if sums:
                sums = [total + new for total, new in zip(sums, block_sums, strict=True)]
            else:
                sums = [np.array(new, dtype=np.float64) for new in block_sums]
            maxima.append(block_maxima)
        return vectors, sums, list(np.max(maxima, axis=0))


def _cast_for_float32_space(
    vectors: Sequence[Vector], *reduced: Sequence[Any]
) -> SweepResult:
    """Return a sweep's sums and maxima in float64, and its float64 vectors in float32."""
    sums, maxima = ([np.float64(part) for part in parts] for parts in reduced)
    single = [v.astype(np.float32) if v.dtype == np.float64 else v for v in vectors]
    return single, sums, maxima


def _block_of(operand: Any, span: slice) -> Any:
    """Return the entries ``span`` of a vector or of rows; any other operand as it is."""
    if type(operand) is Rows:
        return Rows(operand.data[:, span])
    return operand[span] if getattr(operand, "ndim", 0) else operand
