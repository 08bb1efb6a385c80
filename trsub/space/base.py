"""The interface for all operations on n-vectors.

The docstring of ``trsub.space`` defines the terms that are used here.
"""

import contextlib
import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from trsub import _checks
from trsub._checks import Array
from trsub._threads import one_blas_thread
from trsub.space.layout import Layout, local_part
from trsub.space.ranks import Ranks
from trsub.space.rows import Rows, Vector

#: What a kernel or a sweep returns: ``(vectors, sums, maxima)``. The vectors are new
#: flat vectors, the sums are numbers or small arrays, and the maxima are numbers.
SweepResult: TypeAlias = tuple[Sequence[Vector], Sequence[Any], Sequence[Any]]

# The least normal number to the power 0.9: about 1e-277 in float64 and 7e-35 in float32.
# Unlike the least normal number itself, its inverse is far from overflow.
_TINY_DOUBLE = math.pow(np.finfo(np.float64).smallest_normal, 0.9)
_TINY_SINGLE = math.pow(np.finfo(np.float32).smallest_normal, 0.9)


class Space(ABC):
    """The n-vectors of one problem, and the operations on them.

    Algorithms call these methods, and write any other entrywise work as kernels in the
    array API standard, which :meth:`sweep` runs. They need not know how the entries are
    divided into blocks or among ranks.

    ``HostSpace`` implements the interface with NumPy, and ``DeviceSpace`` with other
    libraries. An argument ``name`` is what error messages call the user's value.

    Attributes
    ----------
    n : int
        The number of entries of a flat vector on this rank.
    dtype : dtype
        The working precision, which is the type of the flat vectors.
    """

    def __init__(self, layout: Layout, ranks: Ranks) -> None:
        self.layout, self.ranks, self.n = layout, ranks, layout.size
        self.library, self.dtype = layout.library, layout.library.dtype

    @property
    def xp(self) -> Any:
        """The library's namespace of the array API standard."""
        return self.library.xp

    @functools.cached_property
    def dimension(self) -> int:
        """The number of entries on all ranks. The first access is collective."""
        return int(self.ranks.total(self.n))

    # Conversions between the user's layout and flat vectors.

    def take(self, name: str, value: object) -> tuple[Vector, float]:
        """Return a flat copy of a user's array, and the machine epsilon of its type."""
        return self.layout.take(name, value)

    def vector(self, name: str, value: object) -> Vector:
        """Return a user's real array of any shape as a flat vector, possibly a view."""
        if self.is_flat_vector(value):
            return value
        array = self.library.array(name, local_part(value))
        if math.prod(array.shape) != self.n:
            raise _checks.wrong_size(name, array.shape, self.n)
        return self.library.flat(array)

    def restore_like(self, value: object, v: Vector) -> Any:
        """Return the flat vector v in the layout of the user's real array ``value``."""
        if self.is_flat_vector(value):
            return v
        return Layout.of("v", value, self.library).restore(v)

    def is_flat_vector(self, value: Any) -> bool:
        """Tell quickly whether a user's array needs no check and no conversion."""
        return (
            self.library.is_numpy
            and _checks.is_plain_vector(value)
            and len(value) == self.n
        )

    def broadcast(self, name: str, value: object, missing: float = math.nan) -> Vector:
        """Return a user's number, or numbers for each variable, as a new array.

        This is for arguments such as bounds. One real number gives a 0-dimensional
        array, and anything else a flat vector. None is replaced by ``missing``. In a
        complex space, a real number applies to the real and to the imaginary part.
        """
        return self.layout.broadcast(name, value, missing)

    def give(self, v: Vector) -> Any:
        """Return a copy of the flat vector v in the user's layout."""
        return self.layout.restore(self.library.copy(v))

    def restore(self, v: Vector) -> Any:
        """Return the flat vector v in the user's layout, possibly as a view."""
        return self.layout.restore(v)

    def device_scalar(self, name: str, value: object) -> Any:
        """Return a user's number as a 0-dimensional array on the device, or None.

        Such an array can reach the host with the results of the next sweep, which saves
        a transfer. None means that the caller must convert ``value`` to a float now.
        """
        return None

    def limit_scipy_threads(self) -> contextlib.AbstractContextManager[object]:
        """Return a context for calling SciPy's linear algebra on small matrices.

        Unless the user's library is NumPy, the context limits SciPy's BLAS to one thread,
        because its idle threads would slow that library down.
        """
        return contextlib.nullcontext() if self.library.is_numpy else one_blas_thread()

    # Transfers between the host and the device.

    def upload(self, array: Any, dtype: Any = None) -> Any:
        """Return a NumPy array as an array of the library, possibly without a copy."""
        return self.library.upload(array, dtype)

    def download(self, array: Any) -> Any:
        """Return an array of the library as a NumPy array, possibly without a copy."""
        return self.library.download(array)

    # Making and converting vectors.

    @abstractmethod
    def full(self, value: float, dtype: Any = None) -> Vector:
        """Return a constant vector."""

    def generator(self, *seed: int) -> np.random.Generator:
        """Return a NumPy random generator whose stream differs on each rank."""
        return np.random.default_rng([*seed, self.ranks.rank])

    @abstractmethod
    def cast(self, v: Vector, dtype: Any = None) -> Vector:
        """Return v in ``dtype``, by default the working precision; possibly v itself."""

    @abstractmethod
    def rows(self, array: Any) -> Rows:
        """Return a k-by-n array as :class:`Rows`, which may then modify it."""

    @abstractmethod
    def empty(self, count: int) -> Any:
        """Return a ``count``-by-n array whose entries are yet to be written."""

    def epsilon(self, dtype: Any = None) -> float:
        """Return the machine epsilon of ``dtype``, by default the working precision."""
        return self.library.epsilon if dtype is None else float(self.xp.finfo(dtype).eps)

    def tiny(self, dtype: Any = None) -> float:
        """Return a tiny number whose inverse is still far from overflow in ``dtype``."""
        return _TINY_SINGLE if self.epsilon(dtype) > _checks.EPS else _TINY_DOUBLE

    # Arithmetic with scalars from the host. The argument ``target`` may or may not be
    # overwritten with the result, so the caller must use the returned vector.

    @abstractmethod
    def divide(self, v: Vector, divisor: float) -> Vector:
        """Return ``v / divisor`` as a new vector."""

    @abstractmethod
    def scale(self, target: Vector, factor: float) -> Vector:
        """Return ``factor * target``."""

    @abstractmethod
    def add_scaled(self, target: Vector, factor: float, v: Vector) -> Vector:
        """Return ``target + factor * v``."""

    @abstractmethod
    def scale_and_subtract(self, target: Vector, factor: float, v: Vector) -> Vector:
        """Return ``factor * target - v``."""

    @abstractmethod
    def add_to_entry(self, target: Vector, index: int | None, amount: float) -> Vector:
        """Return ``target`` with ``amount`` added to the entry ``index``.

        ``index`` is None on the ranks that do not hold that entry.
        """

    @abstractmethod
    def combine(
        self, rows: Any, weights: Array, v: Vector, factor: float, overwrite: bool = False
    ) -> Vector:
        """Return ``factor * (weights @ rows + v)``, where None for v means zero.

        With ``overwrite``, the result may be written to v.
        """

    # Products with rows. Each takes one pass over the entries and one reduction.

    def passes_are_cheap(self) -> bool:
        """Tell whether a further pass costs less than the small algebra that saves it."""
        return False

    @abstractmethod
    def project(self, rows: Any, v: Vector) -> tuple[Array, float]:
        """Return ``rows @ v`` and v'v. Overflow gives inf or NaN, without a warning."""

    @abstractmethod
    def subtract(
        self, rows: Any, weights: Array, v: Vector
    ) -> tuple[Vector, Array, float]:
        """Return ``r = v - weights @ rows``, ``rows @ r`` and r'r."""

    @abstractmethod
    def row_products(self, rows: Rows, new: slice) -> Array:
        """Return ``rows[new] @ rows[:new.stop].T``."""

    @abstractmethod
    def load_rows(self, rows: Rows, new: slice, groups: Sequence[Any]) -> Array:
        """Stack the matrices ``groups`` in ``rows[new]``; return :meth:`row_products`."""

    @abstractmethod
    def mix_rows(
        self,
        rows: Rows,
        new: slice,
        mix: Array,
        source: Any,
        factors: Sequence[tuple[slice, Vector]] = (),
    ) -> Array:
        """Write ``mix @ source`` to ``rows[new]``, and return :meth:`row_products`.

        ``source`` may overlap ``rows[new]``. For each ``(some, v)`` in ``factors``, the
        rows ``some`` of ``mix @ source`` are first multiplied entrywise by v.
        """

    def column_of_small_norm(self, mix: Array, rows: Any) -> tuple[int | None, Array]:
        """Return the index and the entries of a column of Q that has a small norm.

        ``Q = mix @ rows`` must have orthonormal rows. Column i of Q holds the coordinates
        of the unit vector e_i, so a small norm means that e_i is far from the span of Q.
        The index is None on the ranks that do not hold the column.
        """
        # The squared norms of all columns sum to k = len(mix). Among any 4k + 1 columns,
        # one therefore has a norm below 1/2.
        candidates = mix @ self.download(rows[:, : min(4 * len(mix) + 1, self.n)])
        squared_norms = (candidates * candidates).sum(axis=0)
        owner = self.ranks.gather([squared_norms.min(initial=np.inf)]).argmin()
        index = int(squared_norms.argmin()) if owner == self.ranks.rank else None
        local_column = np.zeros(len(mix)) if index is None else candidates[:, index]
        return index, self.ranks.sum(local_column)

    # Reductions. All but largest, block_dot and is_finite are over all ranks.

    def totals(self, numbers: Sequence[Any]) -> list[float]:
        """Return the sum over ranks of each number."""
        return list(self.ranks.totals(*map(float, numbers))) if len(numbers) else []

    @abstractmethod
    def extremes(self, v: Vector) -> tuple[float, float]:
        """Return the least and the largest entry."""

    @abstractmethod
    def dot(self, u: Vector, v: Vector) -> float:
        """Return the inner product."""

    @abstractmethod
    def dots(self, *pairs: tuple[Vector, Vector]) -> list[float]:
        """Return u'v of each pair, in one reduction.

        Unlike :meth:`dot`, this does not sum in chunks on the host, and so is faster but
        less accurate on long vectors.
        """

    @abstractmethod
    def max_norms(self, *vectors: Vector) -> list[float]:
        """Return max|v| of each vector, which is NaN if the vector contains NaN."""

    @abstractmethod
    def norm(self, v: Vector) -> float:
        """Return the 2-norm, free of overflow and underflow."""

    @abstractmethod
    def largest(self, v: Vector) -> Any:
        """Return max|v| of one block, for use in a kernel; NaN if v contains NaN."""

    @abstractmethod
    def block_dot(self, u: Vector, v: Vector) -> Any:
        """Return u'v of one block, for use in a kernel."""

    def gram_change(self, rows: Rows, old: Vector, new: Vector) -> Any:
        """Return ``rows @ diag(new - old) @ rows.T``, for masks of zeros and ones.

        This is the change of the Gram matrix over the variables in the mask. It is cheap
        if the masks differ in few entries.
        """

        def kernel(rows: Rows, old: Vector, new: Vector) -> SweepResult:
            return (), (rows.gram(new - old),), ()

        return self.sweep(kernel, rows, old, new)[1][0]

    @abstractmethod
    def is_finite(self, v: Vector) -> bool:
        """Tell whether this rank's entries are free of NaN and inf."""

    @abstractmethod
    def sweep(self, kernel: Callable[..., SweepResult], *operands: Any) -> SweepResult:
        """Apply a kernel to all entries, in one pass and with at most one reduction.

        The kernel is called as ``kernel(*operands)``, possibly several times, with each
        flat vector and each :class:`Rows` restricted to a block of entries. Every array
        with an axis counts as a flat vector, and other operands are passed unchanged. The
        kernel may write to the rows, but not to the vectors.

        The kernel returns ``(vectors, sums, maxima)`` for its block. The sweep returns
        the same for the whole space: the vectors are concatenated, and the sums and
        maxima are reduced over all blocks and ranks, and are on the host. For example::

            def kernel(x, s):
                return (x + s,), (space.block_dot(s, s),), (space.largest(s),)

            (point,), (squared_norm,), (max_norm,) = space.sweep(kernel, x, s)
        """

    def _reduce_over_ranks(
        self, sums: Sequence[Any], maxima: Sequence[Any]
    ) -> tuple[Any, Any]:
        """Return the sums and the maxima over all ranks, from one collective call."""
        packed = pack([*maxima, *sums])
        if not maxima:
            return unpack(self.ranks.sum(packed), sums), ()
        by_rank, count = self.ranks.gather(packed), len(maxima)
        total_sums = unpack(by_rank[:, count:].sum(axis=0), sums)
        return total_sums, by_rank[:, :count].max(axis=0)


def pack(parts: Sequence[Any]) -> Array:
    """Return numbers and small arrays, concatenated into one float64 vector."""
    return np.concatenate([np.ravel(part) for part in parts], dtype=np.float64)


def unpack(packed: Array, like: Sequence[Any]) -> list[Any]:
    """Return a vector from :func:`pack` as parts with the shapes of those in ``like``."""
    parts, start = [], 0
    for part in like:
        shape = tuple(part.shape) if hasattr(part, "shape") else np.shape(part)
        stop = start + math.prod(shape)
        # The index () turns a 0-dimensional array into a number.
        parts.append(packed[start:stop].reshape(shape)[()])
        start = stop
    return parts
