"""The interface through which all work on long vectors goes."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from trsub import _checks
from trsub._checks import Array
from trsub.space.layout import Layout, comm_of, local_part
from trsub.space.ranks import Ranks
from trsub.space.rows import Rows, Vector

#: New long vectors; numbers or short arrays to be summed; numbers to be maximized.
Swept: TypeAlias = tuple[Sequence[Vector], Sequence[Any], Sequence[Any]]

# Temporaries of this many entries stay in the cache.
_BLOCK = 32_768


class Space:
    """The long vectors of one problem: flat, and split over ranks.

    Algorithms write their entrywise work as kernels in the array API standard,
    and :meth:`sweep` runs them. They never see a block or a rank.

    Attributes
    ----------
    n, dimension : int
        The number of entries on this rank, and on all.
    """

    xp: Any = np
    dtype: Any = np.float64

    def __init__(self, layout: Layout, ranks: Ranks) -> None:
        self.layout, self.ranks, self.n = layout, ranks, layout.size
        self.dimension = int(ranks.total(self.n))

    @classmethod
    def of(cls, name: str, value: Any, comm: Any = None) -> "Space":
        """Return the space of a user's array."""
        ranks = Ranks(comm_of(value) if comm is None else comm)
        with ranks.together():
            layout = Layout.of(name, value)
        return cls(layout, ranks)

    # Between the user and the space.

    def take(self, name: str, value: Any) -> tuple[Vector, float]:
        """Return a flat copy of a user's array, and the machine epsilon of its type."""
        shape = self.layout.shape
        if type(value) is np.ndarray and value.shape == shape and value.dtype == float:
            return value.flatten(), _checks.EPS
        given = _checks.real_array(name, local_part(value))
        if not self.layout.fits(given):
            raise ValueError(
                f"{name} has shape {given.shape}, but x0 has shape {shape}; it must "
                "have that shape, or be flat."
            )
        flat = np.array(given, dtype=np.float64, order="C").reshape(-1)
        return flat, _checks.precision(given)

    def spread(self, name: str, value: Any, missing: float = math.nan) -> Vector:
        """Return a copy of one number for all entries, or of a number for each.

        One number stays one, with no axis. None stands for ``missing``.
        """
        given = local_part(value)
        if not isinstance(given, np.ndarray) or given.dtype == object:
            given = np.array(given, dtype=object)
            given = np.where(np.equal(given, None), missing, given)  # type: ignore[call-overload]
        array = _checks.real_array(name, given)
        if array.size == 1:
            return self.upload(array.item())
        if not self.layout.fits(array):
            try:
                array = np.broadcast_to(array, self.layout.shape)
            except ValueError:
                raise ValueError(
                    f"{name} has shape {array.shape}, but x0 has shape "
                    f"{self.layout.shape}; pass one number, or one for each variable."
                ) from None
        return self.upload(array.flatten())

    def give(self, v: Vector) -> Any:
        """Return a copy in the form that the user knows."""
        return self.layout.restore(v.copy())

    def restore(self, v: Vector) -> Any:
        """Return v itself in that form."""
        return self.layout.restore(v)

    # Between the host and the space.

    def upload(self, array: Any, dtype: Any = None) -> Any:
        """Return a NumPy array as one of this space, possibly without a copy."""
        return np.asarray(array, dtype=dtype or self.dtype)

    def download(self, array: Any) -> Any:
        """Return an array of this space as one of NumPy, possibly without a copy."""
        return array

    # Making and converting vectors.

    def full(self, value: float, dtype: Any = None) -> Vector:
        """Return a constant vector."""
        return np.full(self.n, value, dtype or self.dtype)

    def cast(self, v: Vector, dtype: Any = None) -> Vector:
        """Return v in this precision, by default that of x; v itself if it has it."""
        return v.astype(dtype or self.dtype, copy=False)

    def rows(self, array: Any) -> Rows:
        """Return rows that own this matrix."""
        return Rows(array)

    def epsilon(self, dtype: Any = None) -> float:
        """Return the machine epsilon of a type, by default that of x."""
        return float(self.xp.finfo(dtype or self.dtype).eps)

    def tiny(self, dtype: Any = None) -> float:
        """Return a number whose inverse leaves room to spare in a type."""
        return math.pow(self.xp.finfo(dtype or self.dtype).smallest_normal, 0.9)

    # Reductions over all ranks.

    def totals(self, numbers: Sequence[Any]) -> list[float]:
        """Return the sum over ranks of each number."""
        return list(self.ranks.totals(*map(float, numbers))) if len(numbers) else []

    def extremes(self, v: Vector) -> tuple[float, float]:
        """Return the least and the largest entry."""
        ends = [-v.min(initial=np.inf), v.max(initial=-np.inf)]
        negated, most = self.ranks.gather(ends).max(axis=0).tolist()
        return -negated, most

    def dot(self, u: Vector, v: Vector) -> float:
        """Return the inner product."""
        return self.ranks.dot(u, v)

    def norm(self, v: Vector) -> float:
        """Return the 2-norm, free of overflow and underflow."""
        return self.ranks.norm(v)

    def largest(self, v: Vector) -> Any:
        """Return max|v| of one block, for a kernel; NaN passes through."""
        return np.maximum.reduce(np.abs(v), initial=0.0)

    def sweep(self, kernel: Callable[..., Swept], *operands: Any) -> Swept:
        """Run a kernel over the entries, in one pass and with at most one reduction.

        The kernel gets a block of each vector and of each :class:`Rows` among
        the operands, and the others as they are. It may write to the rows, but
        not to the vectors. The vectors that it returns are joined. Its sums
        and maxima are reduced, and come back as NumPy values.
        """
        if self.n <= _BLOCK:
            swept = kernel(*operands)
        else:
            swept = self._in_blocks(kernel, operands)
        if self.ranks.size == 1 or not (swept[1] or swept[2]):
            return swept
        return swept[0], *self._reduced(swept[1], swept[2])

    def _in_blocks(self, kernel: Callable[..., Swept], operands: Sequence[Any]) -> Swept:
        vectors: list[Vector] = []
        sums: list[Any] = []
        maxima = []
        for start in range(0, self.n, _BLOCK):
            span = slice(start, start + _BLOCK)
            parts, block_sums, block_maxima = kernel(*[_cut(a, span) for a in operands])
            vectors = vectors or [np.empty(self.n, part.dtype) for part in parts]
            for vector, part in zip(vectors, parts, strict=True):
                vector[span] = part
            if sums:
                sums = [total + new for total, new in zip(sums, block_sums, strict=True)]
            else:
                sums = [np.array(new, dtype=np.float64) for new in block_sums]
            maxima.append(block_maxima)
        return vectors, sums, list(np.max(maxima, axis=0))

    def _reduced(self, sums: Sequence[Any], maxima: Sequence[Any]) -> tuple[Any, Any]:
        packed = pack([*maxima, *sums])
        if not maxima:
            return unpack(self.ranks.sum(packed), sums), ()
        table, count = self.ranks.gather(packed), len(maxima)
        return unpack(table[:, count:].sum(axis=0), sums), table[:, :count].max(axis=0)


def pack(parts: Sequence[Any]) -> Array:
    """Return numbers and short arrays as one message."""
    return np.concatenate([np.ravel(part) for part in parts], dtype=np.float64)


def unpack(message: Array, like: Sequence[Any]) -> list[Any]:
    """Undo :func:`pack`."""
    parts, start = [], 0
    for shape in map(np.shape, like):
        stop = start + int(np.prod(shape))
        parts.append(message[start:stop].reshape(shape)[()])
        start = stop
    return parts


def _cut(operand: Any, span: slice) -> Any:
    if type(operand) is Rows:
        return Rows(operand.data[:, span])
    return operand[span] if getattr(operand, "ndim", 0) else operand
