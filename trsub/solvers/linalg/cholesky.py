"""Cholesky factorizations ``M = R'R`` of dense and sparse matrices, with one interface.

A sparse matrix is factored either as a band by LAPACK, or by SuperLU without pivoting.
SuperLU gives ``M = L U`` with ``U = D L'`` and a diagonal D. Then M is positive definite
if and only if all pivots in D are positive, and ``R = D^(-1/2) U``. For the orderings,
see George and Liu, Computer Solution of Large Sparse Positive Definite Systems, 1981.
"""

import abc
import functools
import math
from collections.abc import Callable
from typing import Any, TypeAlias

import attrs
import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from scipy.linalg import lapack

from trsub._checks import DENSE_LIMIT, EPS, Array
from trsub.solvers.linalg import ordering
from trsub.solvers.linalg.ordering import Pattern

Matrix: TypeAlias = Array | scipy.sparse.sparray
#: A permutation, or ``slice(None)`` for the identity.
Order: TypeAlias = ordering.Indices | slice

#: The most entries that a sparse factor may have. SuperLU then needs about 2.5 GB.
FILL_LIMIT = 50_000_000
_TOO_MANY_ENTRIES = f"its sparse factor would be past the limit of {FILL_LIMIT:,} entries"
# If the envelope exceeds this multiple of FILL_LIMIT, the minimum-degree ordering of the
# whole graph may take minutes.
_HUGE_ENVELOPE_FACTOR = 30
# Subgraphs with these fractions of the nodes are then ordered first, to learn sooner that
# the factor will be too large.
_SUBGRAPH_FRACTIONS = (1 / 64, 1 / 16, 1 / 4)
# A matrix with at most this bandwidth is factored as a band, without reordering.
_NARROW_BANDWIDTH = 8


@attrs.frozen(eq=False)
class TriangularFactor:
    """The factor R in ``M = R'R``: an upper triangular matrix with permuted columns.

    ``R v = upper @ v[order]``. ``solve_triangular(v, "N")`` solves with ``upper``, and
    ``solve_triangular(v, "T")`` with its transpose.
    """

    _upper: Matrix
    _solve_triangular: Callable[[Array, str], Array]
    _order: Order = slice(None)
    _inverse_order: Order = slice(None)

    def times(self, v: Array) -> Array:
        """Return R v."""
        return np.asarray(self._upper @ v[self._order])

    def transposed_times(self, v: Array) -> Array:
        """Return R'v."""
        return np.asarray((self._upper.T @ v)[self._inverse_order])

    def solve(self, v: Array) -> Array:
        """Return ``R^-1 v``."""
        return np.asarray(self._solve_triangular(v, "N")[self._inverse_order])

    def transposed_solve(self, v: Array) -> Array:
        """Return ``R'^-1 v``, for a vector or a matrix."""
        return self._solve_triangular(v[self._order], "T")


@attrs.frozen(eq=False)
class Factor:
    """A factored matrix M: ``solve(v)`` returns ``M^-1 v``, and ``root()`` builds R."""

    solve: Callable[[Array], Array]
    root: Callable[[], TriangularFactor]


class Elimination(abc.ABC):
    """A method of factorization for all symmetric matrices with one sparsity pattern.

    Attributes
    ----------
    width : float
        The number of entries in the longest row of the factor.
    cost : float
        The estimated time of one factorization, in iterations of a Krylov method.
    least_cost : float
        An optimistic estimate of ``cost``, which needs no minimum-degree ordering.
    """

    width: float
    cost: float = 0.0
    least_cost: float = 0.0
    is_dense = False

    @property
    def precision(self) -> float:
        """The rounding error of a factorization, relative to the matrix's diagonal."""
        return (2 + 2 * math.sqrt(self.width)) * EPS

    @property
    @abc.abstractmethod
    def refusal(self) -> str | None:
        """A message if the factor would be too large to compute, and else None."""

    @abc.abstractmethod
    def entries(self, matrix: Matrix) -> Array:
        """Return the entries of ``(matrix + matrix.T) / 2``, as ``factor`` takes them."""

    @abc.abstractmethod
    def factor(self, entries: Array, shifts: Array | float) -> Factor | None:
        """Factor the matrix with these entries, after adding ``shifts`` to its diagonal.

        Return None if the sum is not positive definite. ``entries`` may be overwritten.
        """


def elimination_for(*matrices: Matrix) -> Elimination:
    """Return the fastest method for linear combinations of the matrices and I."""
    if not all(map(scipy.sparse.issparse, matrices)):
        return _Dense(matrices[0].shape[0])
    pattern = _common_pattern(matrices)
    given_widths = ordering.row_bandwidths(pattern)
    if given_widths.max() <= _NARROW_BANDWIDTH:
        return _Band(pattern, None, int(given_widths.max()))

    order = ordering.cuthill_mckee(pattern)
    reordered_widths = ordering.row_bandwidths(pattern, order)
    if reordered_widths.max() < given_widths.max():
        band = _Band(pattern, order, int(reordered_widths.max()))
    else:
        band = _Band(pattern, None, int(given_widths.max()))
    envelope = min(reordered_widths.sum(), given_widths.sum())
    is_huge = envelope > _HUGE_ENVELOPE_FACTOR * FILL_LIMIT
    return _BandOrSuperLU(pattern, band, order[::-1] if is_huge else None)


def _common_pattern(matrices: tuple[Matrix, ...]) -> Pattern:
    """Return the union of the patterns of the matrices, their transposes and I."""
    n = matrices[0].shape[0]
    pattern = scipy.sparse.eye_array(n, format="csr", dtype=bool)
    for matrix in matrices:
        pattern = pattern + scipy.sparse.csr_array(matrix, copy=True).astype(bool)
    pattern = pattern + pattern.T
    if pattern.nnz < 2**31:  # SuperLU takes only 32-bit indices
        indices = (pattern.indices.astype(np.int32), pattern.indptr.astype(np.int32))
        pattern = scipy.sparse.csr_array((pattern.data, *indices), shape=(n, n))
    return pattern


def _in_krylov_iterations(pattern: Pattern, nanoseconds: float) -> float:
    """Convert a time to the number of Krylov iterations that take as long.

    The coefficients of all times in this module are fitted to measurements.
    """
    nanoseconds_per_iteration = 3e4 + 10 * pattern.shape[0] + 1.2 * pattern.nnz
    return float(nanoseconds / nanoseconds_per_iteration)


class _BandOrSuperLU(Elimination):
    """The faster of the two sparse methods.

    The choice needs an expensive minimum-degree ordering, so it is made on first use.
    ``breadth_first`` is an order of the nodes if the envelope is huge, and else None.
    """

    def __init__(
        self, pattern: Pattern, band: "_Band", breadth_first: ordering.Indices | None
    ) -> None:
        self._pattern, self._band, self._breadth_first = pattern, band, breadth_first
        # SuperLU, with its ordering, is rarely faster than this.
        nanoseconds = 2000 * pattern.shape[0] + 150 * pattern.nnz
        self.least_cost = min(band.cost, _in_krylov_iterations(pattern, nanoseconds))

    @functools.cached_property
    def _chosen(self) -> Elimination:
        band = self._band
        band_is_fastest = band.cost == self.least_cost and not band.refusal
        if band_is_fastest or self._is_too_large_for_superlu():
            return band
        return min(
            band,
            _SuperLU(self._pattern),
            key=lambda method: (bool(method.refusal), method.cost),
        )

    def _is_too_large_for_superlu(self) -> bool:
        """Predict that the factor exceeds the limit, without ordering the whole graph.

        The factor has at least half as many entries as the pattern. With a huge
        envelope, the test is whether a subgraph with some fraction of the nodes has a
        factor with more than that fraction of the limit.
        """
        if self._breadth_first is None:
            return bool(self._pattern.nnz > 2 * FILL_LIMIT)
        for fraction in _SUBGRAPH_FRACTIONS:
            nodes = self._breadth_first[: math.ceil(fraction * len(self._breadth_first))]
            if _SuperLU(self._pattern[nodes][:, nodes]).size > fraction * FILL_LIMIT:
                return True
        return False

    @property
    def precision(self) -> float:
        return self._chosen.precision

    @property
    def cost(self) -> float:  # type: ignore[override]
        return self._chosen.cost

    @property
    def refusal(self) -> str | None:
        return self._chosen.refusal

    def entries(self, matrix: Matrix) -> Array:
        return self._chosen.entries(matrix)

    def factor(self, entries: Array, shifts: Array | float) -> Factor | None:
        return self._chosen.factor(entries, shifts)


class _Dense(Elimination):
    """LAPACK's dense Cholesky factorization. The entries are the n-by-n matrix."""

    is_dense = True

    def __init__(self, n: int) -> None:
        self.width = n

    @property
    def refusal(self) -> str | None:
        if self.width <= DENSE_LIMIT:
            return None
        return f"dense arrays are factored only up to the limit n = {DENSE_LIMIT}"

    def entries(self, matrix: Matrix) -> Array:
        half = (matrix if isinstance(matrix, np.ndarray) else matrix.toarray()) / 2
        return np.asarray(np.add(half, half.T, order="C"))

    def factor(self, entries: Array, shifts: Array | float) -> Factor | None:
        entries.reshape(-1)[:: len(entries) + 1] += shifts
        lower, failed = lapack.dpotrf(entries.T, lower=1, clean=0, overwrite_a=1)
        if failed:
            return None

        def root() -> TriangularFactor:
            upper = np.tril(lower).T
            solve = functools.partial(scipy.linalg.solve_triangular, check_finite=False)
            return TriangularFactor(upper, functools.partial(solve, upper))

        return Factor(lambda v: lapack.dpotrs(lower, v, lower=1)[0], root)


class _Sparse(Elimination):
    """What the sparse methods share: a pattern, and an order of its variables."""

    def __init__(self, pattern: Pattern, order: ordering.Indices | None) -> None:
        self._pattern, self._n = pattern, pattern.shape[0]
        self._order: Order = slice(None)
        self._inverse_order: Order = slice(None)
        if order is not None:
            self._order, self._inverse_order = order, ordering.inverse(order)

    @functools.cached_property
    def precision(self) -> float:
        # The pivot of a node with many neighbors is a sum of terms that are often equal.
        # Their rounding errors then add up in proportion to their number.
        longest_row = int(np.diff(self._pattern.indptr).max())
        return super().precision + EPS / 4 * longest_row

    @functools.cached_property
    def _reordered_pattern(self) -> Pattern:
        pattern = self._pattern
        if not isinstance(self._order, slice):
            pattern = pattern[self._order][:, self._order]
        pattern.sort_indices()
        return pattern

    def _rows_and_columns(self) -> tuple[ordering.Indices, ordering.Indices]:
        """Return the row and the column of each entry of the reordered pattern."""
        rows = np.repeat(np.arange(self._n), np.diff(self._reordered_pattern.indptr))
        return rows, self._reordered_pattern.indices

    def _entries_at(
        self, matrix: Matrix, rows: ordering.Indices, columns: ordering.Indices
    ) -> Array:
        """Return these entries of the reordered ``(matrix + matrix.T) / 2``."""
        if not isinstance(self._order, slice):
            rows, columns = self._order[rows], self._order[columns]
        half = scipy.sparse.csr_array(matrix) / 2
        half.sum_duplicates()
        return np.ravel(half[rows, columns]) + np.ravel(half[columns, rows])

    def _reordered(self, shifts: Array | float) -> Any:
        return shifts[self._order] if isinstance(shifts, np.ndarray) else shifts


class _Band(_Sparse):
    """LAPACK's band Cholesky factorization. The entries are those of one triangle."""

    def __init__(
        self, pattern: Pattern, order: ordering.Indices | None, bandwidth: int
    ) -> None:
        super().__init__(pattern, order)
        self.width = self._diagonals = bandwidth + 1
        nanoseconds = self._n * (150 + 20 * bandwidth + bandwidth**2 / 25)
        self.cost = self.least_cost = _in_krylov_iterations(pattern, nanoseconds)

    @property
    def refusal(self) -> str | None:
        # A band stores one triangle and no indices. An entry then takes less than half
        # as much memory as in SuperLU, so twice as many are allowed.
        return _TOO_MANY_ENTRIES if self._diagonals * self._n > 2 * FILL_LIMIT else None

    @functools.cached_property
    def _band_indices(self) -> ordering.Indices:
        """The flat index of each entry of one triangle in LAPACK's band storage."""
        rows, columns = self._rows_and_columns()
        return np.asarray((rows * self._diagonals + (columns - rows))[columns >= rows])

    def entries(self, matrix: Matrix) -> Array:
        rows, offsets = np.divmod(self._band_indices, self._diagonals)
        return self._entries_at(matrix, rows, rows + offsets)

    def factor(self, entries: Array, shifts: Array | float) -> Factor | None:
        band = np.zeros((self._n, self._diagonals))
        band.reshape(-1)[self._band_indices] = entries
        band[:, 0] += self._reordered(shifts)
        lower, failed = lapack.dpbtrf(band.T, lower=1, overwrite_ab=1)
        if failed:
            return None
        order, inverse_order = self._order, self._inverse_order

        def solve(v: Array) -> Any:
            return lapack.dpbtrs(lower, v[order], lower=1)[0][inverse_order]

        def solve_triangular(v: Array, transpose: str) -> Any:
            # The caller means the upper factor, but its transpose is stored.
            opposite = "T" if transpose == "N" else "N"
            return lapack.dtbtrs(lower, v, uplo="L", trans=opposite)[0]

        def root() -> TriangularFactor:
            diagonals = (lower, -np.arange(self._diagonals))
            matrix = scipy.sparse.dia_array(diagonals, shape=(self._n, self._n))
            return TriangularFactor(
                matrix.tocsr().T, solve_triangular, order, inverse_order
            )

        return Factor(solve, root)


class _SuperLU(_Sparse):
    """SuperLU in a minimum-degree order, in which the factor has ``size`` nonzeros.

    The entries are those of the whole reordered pattern, row by row.
    """

    def __init__(self, pattern: Pattern) -> None:
        super().__init__(pattern, ordering.minimum_degree(pattern))
        lengths = ordering.factor_row_lengths(self._reordered_pattern)
        self.size, self.width = int(lengths.sum()), int(lengths.max())
        nanoseconds = 600 * self._n + self.size * (120 + 1.7 * self.size / self._n)
        self.cost = self.least_cost = _in_krylov_iterations(pattern, nanoseconds)

    @property
    def refusal(self) -> str | None:
        return _TOO_MANY_ENTRIES if self.size > FILL_LIMIT else None

    @functools.cached_property
    def _diagonal_indices(self) -> ordering.Indices:
        return np.flatnonzero(np.equal(*self._rows_and_columns()))

    def entries(self, matrix: Matrix) -> Array:
        return self._entries_at(matrix, *self._rows_and_columns())

    def factor(self, entries: Array, shifts: Array | float) -> Factor | None:
        entries[self._diagonal_indices] += self._reordered(shifts)
        if entries[self._diagonal_indices].min() <= 0:
            return None
        pattern = self._reordered_pattern
        indices = pattern.indices.astype(np.int32, copy=False)
        indptr = pattern.indptr.astype(np.int32, copy=False)
        try:
            lu = _lu_without_pivoting(scipy.sparse.csc_array((entries, indices, indptr)))
        except RuntimeError as error:
            if "singular" not in str(error):  # only the text identifies this error
                raise
            return None
        # At a pivot of exactly 0, SuperLU exchanges rows despite its options.
        pivots_are_diagonal = np.array_equal(lu.perm_r, lu.perm_c)
        if not (pivots_are_diagonal and lu.U.diagonal().min() > 0):
            return None
        order, inverse_order = self._order, self._inverse_order

        def root() -> TriangularFactor:
            scale = scipy.sparse.diags_array(lu.U.diagonal() ** -0.5)
            upper = scipy.sparse.csc_array(scale @ lu.U)
            # SuperLU applies a permutation of its own after the given order.
            full_order = np.asarray(order)[ordering.inverse(lu.perm_c)]
            solve_triangular = _lu_without_pivoting(upper).solve
            return TriangularFactor(
                upper, solve_triangular, full_order, ordering.inverse(full_order)
            )

        return Factor(lambda v: lu.solve(v[order])[inverse_order], root)


def _lu_without_pivoting(matrix: Matrix) -> Any:
    return scipy.sparse.linalg.splu(matrix, "NATURAL", **ordering.NO_PIVOTING)
