"""Shifted systems of a compact operator, for a diagonal or a sparse M.

Let the k columns of Q be the stored eigenvectors of B, and let the diagonal matrix C hold
the stored eigenvalues minus gamma. Then

    B + shift*M = D + Q C Q',  where D = gamma*I + shift*M.

If D is positive definite with the Cholesky factor L, then scaling by L gives
``I + V'C V``, with ``V = Q'L'^-1``. This differs from the identity only in the row space
of V. In an orthonormal basis of that space, one Cholesky factorization of order k both
tests for definiteness and solves the system. Each shift takes O(nk²) time.

As in the Euclidean norm, the errors of the stored eigenvalues are relative to the largest
of them, but gamma is exact.

A preconditioned matrix with the initial matrix ``B0 = R0'R0`` has ``gamma*B0`` in place
of ``gamma*I``, and ``R0'Q`` in place of Q. If B0 and M are both diagonal, the change of
variables by R0 removes B0, and leaves the weights of M divided by those of B0.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy.linalg

from trsub._checks import EPS, Array
from trsub.basis import Basis
from trsub.operators.spectrum import Spectrum, operator_size
from trsub.solvers.linalg.cholesky import Elimination
from trsub.solvers.linalg.lanczos import Product
from trsub.solvers.linalg.ordering import Indices
from trsub.solvers.problem.ellipsoid import Ellipsoid
from trsub.solvers.problem.operand import Operand
from trsub.solvers.problem.variables import diagonal_ellipsoid, with_matrix
from trsub.solvers.shifted.base import (
    EIGENVALUE_ERROR_IN_EPSILONS,
    PROJECTION_ERROR,
    ShiftedSystems,
)
from trsub.space import Ranks

_EIGENVALUE_ERROR = EIGENVALUE_ERROR_IN_EPSILONS * EPS


def compact_spectrum(B: Operand) -> Spectrum:
    """Return the spectrum of the user's compact B, or of a preconditioned B's model."""
    parts = B.preconditioned
    spectrum: Spectrum = (B.original if parts is None else parts.model).spectrum()
    return spectrum


def low_rank_systems(B: Operand, unit: float) -> ShiftedSystems:
    """Return the systems of ``B / unit`` without ``B.shift``, if B ``is_low_rank``."""
    M, B0 = B.ellipsoid, None
    if B.preconditioned is not None:
        B0 = B.preconditioned.initial.ellipsoid
        unit = unit / B0.unit / B0.unit
    if (elimination := B.initial_elimination) is not None:
        return SparseSystems(B, with_matrix(M, B.n), B0, elimination, unit)
    if B0 is not None:
        M_weights = np.ones(B.n) if M is None or M.weights is None else M.weights
        M = diagonal_ellipsoid(
            M_weights if B0.weights is None else M_weights / B0.weights
        )
    assert M is not None
    return WeightedSystems(B, M, unit, negative_shifts=bool(B.shift))


class _LowRankSystems(ShiftedSystems):
    """The systems of ``B / unit``, in the variables in which the region is a ball.

    In the user's variables, the error matrix E is a diagonal matrix plus a multiple of
    QQ'. ``M_lowest`` is a lower bound on the eigenvalues of M, relative to B0.
    """

    def __init__(self, B: Operand, M: Ellipsoid, unit: float, M_lowest: float) -> None:
        assert M.weights is not None
        spectrum = compact_spectrum(B)
        k = len(spectrum.values)
        self._ranks = B.ranks
        self._root, self._weights, self._M_lowest = M.root, M.weights, M_lowest
        self._dimension = k + spectrum.gamma_multiplicity
        self._gamma = spectrum.gamma / unit
        self._B_norm = operator_size(spectrum) / unit
        # The diagonal of C, and the rows of Q'.
        self._C = spectrum.values / unit - self._gamma
        self._eigenvectors: Array = spectrum.eigenvector_rows()
        row_size = abs(self._gamma) + _EIGENVALUE_ERROR * self._B_norm
        self._row_sizes = np.full(B.n, row_size)
        self._precision = _EIGENVALUE_ERROR
        self.error_norm = 3 * _EIGENVALUE_ERROR * self._B_norm / M_lowest

    def error(self, x: Array, shift: float) -> float:
        p = self._root.solve(x)
        coordinates = self._ranks.sum(self._eigenvectors @ p)
        from_diagonal = self._ranks.dot(p, self._error_diagonal(shift) * p)
        from_C = _EIGENVALUE_ERROR * self._B_norm * float(coordinates @ coordinates)
        return from_diagonal + from_C

    def projection_error(self, g: Array) -> float:
        norm = self._ranks.norm(self._root.transposed_times(g))
        return PROJECTION_ERROR * norm / math.sqrt(self._M_lowest)

    def _error_diagonal(self, shift: float) -> Array:
        """Return the diagonal part of E."""
        sizes = self._row_sizes + abs(shift) * self._weights
        return np.asarray(self._precision * sizes)

    def _factor_reduced(
        self, D1: Array, V1: Array, V2: Array, C: Array
    ) -> Callable[[Array, Array], tuple[Array, Array]] | None:
        """Return a solve with ``diag(D1, I) + V' diag(C) V``, where ``V = [V1, V2]``.

        The result is None if that matrix is not positive definite. The first block has at
        most k variables, and every rank holds all of them; the second block has n. The
        solve takes the two blocks of the right-hand side, and returns those of the
        solution.
        """
        if len(C) == 0:
            return lambda v1, v2: (v1, v2)
        basis = Basis(V2.shape[1], self._ranks, self._dimension)
        frame, coordinates = basis.borrowed(V2) or basis.extended([("B", V2)])
        # In the basis of singular vectors, the rounding errors of the large directions
        # stay out of the small ones.
        rotation = np.linalg.svd(coordinates)[0]
        columns = np.vstack([V1.T, rotation.T @ coordinates])
        diagonal = np.diag(np.append(D1, np.ones(len(frame))))
        try:
            cholesky = scipy.linalg.cho_factor(diagonal + (columns * C) @ columns.T)
        except np.linalg.LinAlgError:
            return None

        def solve(v1: Array, v2: Array) -> tuple[Array, Array]:
            parts = frame.split(v2, "v")
            right_side = np.append(v1, parts.inside @ rotation)
            solution = scipy.linalg.cho_solve(cholesky, right_side, check_finite=False)
            x1, inside = solution[: len(v1)], rotation @ solution[len(v1) :]
            # Orthogonal to the rows of V2, the matrix is the identity.
            return x1, parts.combine(inside, parts.outside, last=True)

        return solve

    def _in_ball_variables(self, solve: Product) -> Product:
        """Return ``v -> R solve(R'v)``, for a solve in the user's variables; M = R'R."""
        return lambda v: self._root.times(solve(self._root.transposed_times(v)))


class WeightedSystems(_LowRankSystems):
    """The systems for a diagonal M, and a gamma of any sign.

    D need not be positive definite here. But by eigenvalue interlacing, ``B + shift*M``
    is positive definite only if all but k entries of D are positive. So the k variables
    with the smallest entries of D are not scaled, and form the first block of the reduced
    system. They are the variables of smallest weight, or those of largest weight if gamma
    is positive and ``negative_shifts`` says that the shifts may be negative.
    """

    def __init__(
        self, B: Operand, M: Ellipsoid, unit: float, negative_shifts: bool
    ) -> None:
        assert M.weights is not None
        weights, spectrum, ranks = M.weights, compact_spectrum(B), B.ranks
        smallest, largest = 1 / ranks.max_norm(1 / weights), ranks.max_norm(weights)
        super().__init__(B, M, unit, smallest)
        self._V2_buffer = np.empty_like(self._eigenvectors)
        sign = -1 if negative_shifts and self._gamma > 0 else 1
        # This rank's unscaled variables, and their positions in the first block.
        self._unscaled, self._positions, next_weight = _k_smallest(
            sign * weights, len(self._C), ranks
        )
        self._V1 = self._first_block(self._eigenvectors)
        squared_norms = (self._V1**2).sum(0)[self._positions]
        self._row_sizes[self._unscaled] += self._B_norm * squared_norms
        lowest, highest = spectrum.min / unit, spectrum.max / unit
        lower_bound, upper_bound = sorted([lowest / smallest, lowest / largest])
        if sign * self._gamma < 0 and spectrum.gamma_multiplicity:
            # By interlacing, the lowest eigenvalue is at most the (k+1)th lowest entry
            # of gamma/weights.
            upper_bound = min(upper_bound, self._gamma / abs(next_weight))
        self.lowest_bounds = (lower_bound, upper_bound)
        self.highest_bound = max(highest / smallest, highest / largest)

    def _first_block(self, rows: Array) -> Array:
        """Return each row's entries for the k unscaled variables, from all ranks."""
        entries = np.zeros((*rows.shape[:-1], len(self._C)))
        entries[..., self._positions] = rows[..., self._unscaled]
        return self._ranks.sum(entries)

    def factor(self, shift: float, margin: int = 0) -> Product | None:
        """Factor ``B + shift*M``."""
        C = self._C + margin * _EIGENVALUE_ERROR * self._B_norm
        D = self._gamma + shift * self._weights + margin * self._error_diagonal(shift)
        # An infinite entry gives a scale of 0, which removes the variable from the
        # second block.
        D2 = D.copy()
        D2[self._unscaled] = np.inf
        if self._ranks.total(float(D2.min(initial=np.inf) <= 0)):
            return None
        scale = 1 / np.sqrt(D2)
        V2 = np.multiply(self._eigenvectors, scale, out=self._V2_buffer)
        solve_reduced = self._factor_reduced(self._first_block(D), self._V1, V2, C)
        if solve_reduced is None:
            return None

        def solve(v: Array) -> Array:
            p1, p = solve_reduced(self._first_block(v), scale * v)
            p *= scale
            p[self._unscaled] = p1[self._positions]
            return p

        return self._in_ball_variables(solve)


class SparseSystems(_LowRankSystems):
    """The systems for a sparse M or B0, and a gamma that is not negative.

    None for B0 means the identity. ``elimination`` factors combinations of M and B0.
    """

    def __init__(
        self,
        B: Operand,
        M: Ellipsoid,
        B0: Ellipsoid | None,
        elimination: Elimination,
        unit: float,
    ) -> None:
        B0 = with_matrix(B0, B.n)
        assert B0.weights is not None
        # By Gershgorin's theorem, B0 is at most the diagonal matrix of these sums.
        row_sums = np.ravel(abs(B0.matrix).sum(axis=1))
        super().__init__(B, M, unit, 1 / M.eigenvalue_bound(row_sums))
        self._elimination = elimination
        self._M_entries = elimination.entries(M.matrix)
        self._B0_entries = self._gamma * elimination.entries(B0.matrix)
        for vector in self._eigenvectors:
            vector[:] = B0.root.transposed_times(vector)
        self._row_sizes *= B0.weights
        self._precision = max(_EIGENVALUE_ERROR, elimination.precision)
        self.error_norm *= self._precision / _EIGENVALUE_ERROR
        spectrum = compact_spectrum(B)
        B_diagonal = self._gamma * B0.weights + self._C @ self._eigenvectors**2
        lower_bound = min(spectrum.min / unit, 0.0) / self._M_lowest
        self.lowest_bounds = (lower_bound, float((B_diagonal / self._weights).min()))
        self.highest_bound = max(spectrum.max / unit, 0.0) / self._M_lowest

    def factor(self, shift: float, margin: int = 0) -> Product | None:
        """Factor D, and then the reduced system, whose first block is empty."""
        C = self._C + margin * _EIGENVALUE_ERROR * self._B_norm
        entries = self._B0_entries + shift * self._M_entries
        cholesky = self._elimination.factor(entries, margin * self._error_diagonal(shift))
        if cholesky is None:
            return None
        D_root = cholesky.root()
        V = np.empty_like(self._eigenvectors)
        for row, vector in zip(V, self._eigenvectors, strict=True):
            row[:] = D_root.transposed_solve(vector)
        solve_reduced = self._factor_reduced(np.empty(0), np.empty((len(C), 0)), V, C)
        if solve_reduced is None:
            return None

        def solve(v: Array) -> Array:
            _, scaled = solve_reduced(np.empty(0), D_root.transposed_solve(v))
            return D_root.solve(scaled)

        return self._in_ball_variables(solve)


def _k_smallest(values: Array, k: int, ranks: Ranks) -> tuple[Indices, Indices, float]:
    """Find the k smallest of the values on all ranks.

    Return the indices of those that this rank holds, their positions among the k in
    ascending order, and the (k+1)th smallest value.
    """
    count = min(k + 1, len(values))
    local_indices = np.argpartition(values, count - 1)[:count] if count else np.arange(0)
    local_smallest = np.full(k + 1, np.inf)
    local_smallest[:count] = values[local_indices]
    candidates = ranks.gather(local_smallest).ravel()
    order = np.argsort(candidates, kind="stable")
    owners, index_at_owner = np.divmod(order[:k], k + 1)
    positions = np.flatnonzero(owners == ranks.rank)
    indices = local_indices[index_at_owner[positions]]
    return indices, positions, float(candidates[order[k]])
