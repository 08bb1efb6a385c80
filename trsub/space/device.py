"""The space of vectors in torch, JAX, CuPy or another library of the array API standard.

A kernel runs once, on whole vectors, which stay on their device. Its sums and maxima
are copied to the host together, in one small transfer.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from trsub._checks import Array
from trsub.space import jax_arrays
from trsub.space.base import Space, SweepResult, pack, unpack
from trsub.space.layout import Layout
from trsub.space.library import DeviceLibrary
from trsub.space.ranks import Ranks
from trsub.space.rows import Rows, Vector

# A temporary copy of some columns of the rows has at most this number of entries.
_TEMPORARY_ENTRIES = 2**24
# Inner products are summed in chunks of this length, and the chunks' sums then added,
# because a single running sum would lose digits. See the docstring of ``kernels``.
_CHUNK = 1024
# An inner product of up to this length is formed as a single sum.
_MAX_UNCHUNKED = 2 * _CHUNK
# On a CPU, torch may use only one thread for a matrix-vector product, but it uses all for
# a batch of them. Rows with at least this number of entries are multiplied as a batch.
_BATCHED_ENTRIES = 2**22
# The number of blocks of columns in such a batch.
_BATCH_SIZE = 16
# A sum of squares below ``tiny`` to this power may have lost terms to underflow. That is
# about 3e-222 in float64 and 5e-28 in float32.
_UNDERFLOW_EXPONENT = 0.8
# ``gram_change`` first gathers n/k columns of the k rows, and this number more.
_EXTRA_GATHERED_COLUMNS = 64


class DeviceRows(Rows):
    """Rows that are modified in place if the library allows it, and else replaced."""

    __slots__ = ("_library",)

    def __init__(self, data: Any, buffer: Any = None) -> None:
        super().__init__(data, buffer)
        self._library = DeviceLibrary(data)

    def __reduce__(self) -> tuple[Any, ...]:
        # torch would store the whole buffer behind a view.
        return type(self), (self._library.copy(self.data),)

    def put(self, index: int, v: Vector) -> Vector:
        """Set the row ``index`` to v, and return v in the precision of the rows."""
        v = self._library.xp.astype(v, self.data.dtype, copy=False)
        self.write(index, v)
        return v

    def multiply(self, rows: slice, factors: Vector) -> None:
        """Multiply each row of ``data[rows]`` entrywise by ``factors``."""
        factors = self._library.xp.astype(factors, self.data.dtype, copy=False)
        if self._library.is_mutable:
            self.data[rows, :] *= factors
        else:
            self.write(rows, self.data[rows, :] * factors)

    def times(self, v: Vector) -> Any:
        """Return ``data @ v``."""
        xp = self._library.xp
        batch, stop = self._batch_of_column_blocks()
        if not stop:
            return self.data @ v
        parts = xp.reshape(v[:stop], (_BATCH_SIZE, 1, -1)) @ batch.mT
        return xp.sum(parts, axis=(0, 1)) + self.data[:, stop:] @ v[stop:]

    def combined(self, weights: Any) -> Vector:
        """Return ``weights @ data``."""
        xp = self._library.xp
        batch, stop = self._batch_of_column_blocks()
        if not stop:
            return weights @ self.data
        parts = xp.broadcast_to(weights, (_BATCH_SIZE, 1, weights.shape[0])) @ batch
        head, rest = xp.reshape(parts, (-1,)), self.data[:, stop:]
        return xp.concat([head, weights @ rest]) if rest.shape[1] else head

    def gram(self, weights: Vector | None) -> Any:
        """Return ``data @ diag(weights) @ data.T``, where None means weights of 1."""
        data = self.data
        count, n = data.shape
        if weights is None or n == 0:
            return data @ data.mT
        spans = _column_spans(count, n)
        return sum((data[:, span] * weights[span]) @ data[:, span].mT for span in spans)

    def resized(self, count: int, max_count: int) -> "DeviceRows":
        """Return the first ``count`` rows, with rows of zeros appended if necessary."""
        library, data, buffer = self._library, self.data, self._buffer
        old_count, n = data.shape
        zeros = functools.partial(
            library.xp.zeros, dtype=data.dtype, device=library.device
        )
        if not library.is_mutable:
            buffer = library.xp.concat([data, zeros((max(count - old_count, 0), n))])
        elif count > buffer.shape[0]:
            # Unlike on the host, reserved memory is in use even before it is written to.
            # So the capacity doubles, until over a quarter of the maximum is needed.
            capacity = max_count if 4 * count > max_count else 2 * count
            buffer = zeros((max(capacity, count), n))
            buffer[:old_count, :] = data
        return DeviceRows(buffer[:count, :], buffer)

    def write(self, rows: int | slice, values: Any) -> None:
        """Set ``data[rows] = values``; the values must have the type of ``data``."""
        if self._library.is_mutable:
            self.data[rows, :] = values
        else:
            self.data = self._buffer = self.data.at[rows].set(values)

    def _batch_of_column_blocks(self) -> tuple[Any, int]:
        """Return ``(batch, stop)``: a view of ``data[:, :stop]`` as a stack of blocks.

        The result is ``(None, 0)`` if a batched product would not be faster.
        """
        xp = self._library.xp
        count, n = self.data.shape
        if count * n < _BATCHED_ENTRIES or str(self._library.device) != "cpu":
            return None, 0
        stop = n - n % _BATCH_SIZE
        blocks = xp.reshape(
            self.data[:, :stop], (count, _BATCH_SIZE, stop // _BATCH_SIZE)
        )
        return xp.permute_dims(blocks, (1, 0, 2)), stop


class DeviceSpace(Space):
    """The space of a layout whose library is not NumPy."""

    library: DeviceLibrary

    def __init__(self, layout: Layout, ranks: Ranks) -> None:
        super().__init__(layout, ranks)
        # Tolerances depend on the precision, and all ranks must take the same branches.
        ranks.expect_equal(precision=self.epsilon())

    def device_scalar(self, name: str, value: Any) -> Any:
        """Return a user's number as a 0-dimensional array on the device, or None."""
        library = self.library
        has_working_type = library.owns(value) and value.dtype == self.dtype
        if has_working_type and math.prod(value.shape) == 1 and self.ranks.size == 1:
            return library.reshape(library.array(name, value), ())
        return None

    def full(self, value: float, dtype: Any = None) -> Vector:
        """Return a constant vector."""
        dtype = self.dtype if dtype is None else dtype
        return self.xp.full((self.n,), value, dtype=dtype, device=self.library.device)

    def cast(self, v: Vector, dtype: Any = None) -> Vector:
        """Return v in ``dtype``, by default the working precision; possibly v itself."""
        dtype = self.dtype if dtype is None else dtype
        return v if v.dtype == dtype else self.xp.astype(v, dtype)

    def rows(self, array: Any) -> Rows:
        """Return a k-by-n array as :class:`Rows`, which may then modify it."""
        return DeviceRows(array)

    def empty(self, count: int) -> Any:
        """Return a ``count``-by-n array whose entries are yet to be written."""
        return self.xp.zeros(
            (count, self.n), dtype=self.dtype, device=self.library.device
        )

    def divide(self, v: Vector, divisor: float) -> Vector:
        """Return ``v / divisor`` as a new vector."""
        for part in self._representable_factors(divisor):
            v = v / part
        return v

    def scale(self, target: Vector, factor: float) -> Vector:
        """Return ``factor * target`` as a new vector."""
        for part in self._representable_factors(factor):
            target = target * part
        return target

    def add_scaled(self, target: Vector, factor: float, v: Vector) -> Vector:
        """Return ``target + factor * v``."""
        target += self.scale(v, factor)
        return target

    def scale_and_subtract(self, target: Vector, factor: float, v: Vector) -> Vector:
        """Return ``factor * target - v``."""
        return self.add_scaled(-v, factor, target)

    def add_to_entry(self, target: Vector, index: int | None, amount: float) -> Vector:
        """Return ``target`` with ``amount`` added at ``index``, unless that is None."""
        if index is None:
            return target
        if not self.library.is_mutable:
            return target.at[index].add(float(amount))
        target[index] += float(amount)
        return target

    def combine(
        self, rows: Any, weights: Array, v: Vector, factor: float, overwrite: bool = False
    ) -> Vector:
        """Return ``factor * (weights @ rows + v)`` as a new vector."""
        result = self.upload(weights) @ rows
        if v is not None:
            result += v
        return result if factor == 1 else self.scale(result, factor)

    @np.errstate(all="ignore")
    def project(self, rows: Any, v: Vector) -> tuple[Array, float]:
        """Return ``rows @ v`` and v'v."""
        local = [self._products(v[None, :], rows), self.block_dot(v, v)]
        total = pack(self._sum_over_ranks(local))
        return total[:-1], total.item(-1)

    def subtract(
        self, rows: Any, weights: Array, v: Vector
    ) -> tuple[Vector, Array, float]:
        """Return ``r = v - weights @ rows``, ``rows @ r`` and r'r."""
        residual = self.combine(rows, -weights, v, 1.0)
        return residual, *self.project(rows, residual)

    def row_products(self, rows: Rows, new: slice) -> Array:
        """Return ``rows[new] @ rows[:new.stop].T``."""
        products = self._products(rows.data[new, :], rows.data[: new.stop, :])
        return np.asarray(self._sum_over_ranks([products])[0])

    def load_rows(self, rows: Rows, new: slice, groups: Sequence[Any]) -> Array:
        """Stack the matrices ``groups`` in ``rows[new]``; return :meth:`row_products`."""
        start = new.start
        for group in groups:
            rows.write(slice(start, start + group.shape[0]), self.upload(group))
            start += group.shape[0]
        return self.row_products(rows, new)

    def mix_rows(
        self,
        rows: Rows,
        new: slice,
        mix: Array,
        source: Any,
        factors: Sequence[tuple[slice, Vector]] = (),
    ) -> Array:
        """Write ``mix @ source`` to ``rows[new]``, and return :meth:`row_products`."""
        weights = self.upload(mix)
        if self.library.is_mutable:
            for span in _column_spans(len(mix), self.n):
                rows.data[new, span] = weights @ source[:, span]
        else:
            rows.write(new, weights @ source)
        for some, v in factors:
            rows.multiply(slice(new.start + some.start, new.start + some.stop), v)
        return self.row_products(rows, new)

    def totals(self, numbers: Sequence[Any]) -> list[float]:
        """Return the sum over ranks of each number."""
        return super().totals(self._to_host(numbers))

    def extremes(self, v: Vector) -> tuple[float, float]:
        """Return the least and the largest entry."""
        # As min(v) = -max(-v), one maximum over the ranks gives both.
        local = (-self.xp.min(v), self.xp.max(v)) if self.n else (-math.inf, -math.inf)
        negated_minimum, maximum = self.sweep(lambda: ((), (), local))[2]
        return -float(negated_minimum), float(maximum)

    def dot(self, u: Vector, v: Vector) -> float:
        """Return the inner product."""
        return self.dots((u, v))[0]

    def dots(self, *pairs: tuple[Vector, Vector]) -> list[float]:
        """Return u'v of each pair, in one transfer and one reduction."""
        with np.errstate(all="ignore"):  # for libraries that are built on NumPy
            return self.totals([self.block_dot(u, v) for u, v in pairs])

    def max_norms(self, *vectors: Vector) -> list[float]:
        """Return max|v| of each vector, which is NaN if the vector contains NaN."""
        local = [self.largest(v) for v in vectors]
        return list(map(float, self.sweep(lambda: ((), (), local))[2]))

    def norm(self, v: Vector) -> float:
        """Return the 2-norm, free of overflow and underflow."""
        squared_norm = self.dot(v, v)
        if self.tiny() ** _UNDERFLOW_EXPONENT < squared_norm < math.inf:
            return math.sqrt(squared_norm)
        (max_norm,) = self.max_norms(v)
        if not 0 < max_norm < math.inf:
            return max_norm
        scaled = self.divide(v, max_norm)
        return max_norm * math.sqrt(self.dot(scaled, scaled))

    def largest(self, v: Vector) -> Any:
        """Return max|v| on the device, for use in a kernel; NaN if v contains NaN."""
        return self.xp.max(self.xp.abs(v)) if self.n else 0.0

    def block_dot(self, u: Vector, v: Vector) -> Any:
        """Return u'v on the device, for use in a kernel."""
        return u @ v if self.n <= _MAX_UNCHUNKED else self.xp.sum(u * v)

    def gram_change(self, rows: Rows, old: Vector, new: Vector) -> Any:
        """Return ``rows @ diag(new - old) @ rows.T``, for masks of zeros and ones.

        Only the columns where the masks differ are needed, but counting them first would
        cost a transfer to the host. So a fixed number of columns is gathered, at about
        the cost of one pass over a vector, and more only if that number was too small.
        """
        xp, change = self.xp, new - old
        changes_so_far = xp.cumulative_sum(
            xp.astype(change != 0, xp.int32), dtype=xp.int32
        )
        capacity = self.n // rows.data.shape[0] + _EXTRA_GATHERED_COLUMNS
        # From a quarter of all columns on, the product over all of them is used instead.
        while 4 * capacity < self.n and self.ranks.size == 1:
            # Find the index of the first, second, ... change. The slots beyond the last
            # change are padded with column 0 and a weight of zero.
            slots = xp.arange(1, capacity + 1, dtype=xp.int32, device=self.library.device)
            is_used = slots <= changes_so_far[-1]
            found = xp.searchsorted(changes_so_far, slots)
            indices = xp.where(is_used, found, xp.zeros_like(found))
            columns = xp.take(rows.data, indices, axis=1)
            weights = xp.take(change, indices) * self.cast(is_used, change.dtype)
            gram = (columns * weights) @ columns.mT
            gram, changes = self._to_host([gram, changes_so_far[-1]])
            if changes <= capacity:
                return gram
            # Growing by powers of two keeps the sizes few, and JAX compiles for each.
            capacity <<= math.ceil(math.log2(changes / capacity))
        return super().gram_change(rows, old, new)

    def is_finite(self, v: Vector) -> bool:
        """Tell whether this rank's entries are free of NaN and inf."""
        return math.isfinite(self._to_host([self.largest(v)])[0])

    def sweep(self, kernel: Callable[..., SweepResult], *operands: Any) -> SweepResult:
        """Run a kernel, with at most one transfer to the host and one reduction."""
        vectors, sums, maxima = kernel(*operands)
        on_host = self._to_host([*sums, *maxima])
        sums, maxima = on_host[: len(sums)], on_host[len(sums) :]
        if self.ranks.size > 1 and on_host:
            sums, maxima = self._reduce_over_ranks(sums, maxima)
        return vectors, sums, maxima

    def _representable_factors(self, factor: float) -> tuple[float, ...]:
        """Return one or two numbers whose product is ``factor``.

        A float64 from the host, or its inverse, may be out of range in the working
        precision. It is then split into two factors of about its square root.
        """
        factor, tiny = float(factor), self.tiny()
        if tiny < abs(factor) < 1 / tiny or factor == 0:
            return (factor,)
        power_of_two = math.ldexp(1.0, math.frexp(factor)[1] // 2)
        return power_of_two, factor / power_of_two

    def _products(self, left: Any, right: Any) -> Any:
        """Return ``left @ right.T``, summed in chunks; fastest if left has fewer rows."""
        xp = self.xp
        stop = self.n - self.n % _CHUNK  # the end of the last complete chunk
        if stop <= _MAX_UNCHUNKED:
            return left @ right.mT

        def chunks(rows: Any) -> Any:
            shape = (rows.shape[0], stop // _CHUNK, _CHUNK)
            return xp.permute_dims(xp.reshape(rows[:, :stop], shape), (1, 0, 2))

        if xp.__name__ == "jax.numpy":
            total = jax_arrays.compiled_chunked_product(_CHUNK)(left, right)
        else:
            total = xp.sum(chunks(left) @ chunks(right).mT, axis=0)
        return total + left[:, stop:] @ right[:, stop:].mT if stop < self.n else total

    def _sum_over_ranks(self, parts: Sequence[Any]) -> Sequence[Any]:
        """Return on the host the sum over ranks of each number or small array."""
        return self.sweep(lambda: ((), parts, ()))[1]

    def _to_host(self, parts: Sequence[Any]) -> list[Any]:
        """Return numbers and small arrays on the host, after at most one transfer.

        Those that were on the device become float64, and the others stay as they are.
        """
        xp = self.xp
        host_types = (float, int, np.generic, np.ndarray)
        on_device = [part for part in parts if not isinstance(part, host_types)]
        if not on_device:
            return list(parts)
        flat = [xp.reshape(self.cast(part), (-1,)) for part in on_device]
        packed = self.download(xp.concat(flat) if len(flat) > 1 else flat[0])
        copies = iter(unpack(packed.astype(np.float64), on_device))
        return [part if isinstance(part, host_types) else next(copies) for part in parts]


def _column_spans(count: int, n: int) -> list[slice]:
    """Return slices that cover n columns, each small enough to copy ``count`` rows of."""
    width = _TEMPORARY_ENTRIES // max(count, 1)
    return [slice(start, min(start + width, n)) for start in range(0, n, width)]
