"""Shifted systems of an explicit dense or sparse matrix, by Cholesky factorization.

In the norm of M, ``B + shift*M`` is factored in the user's variables, as in Gould,
Robinson and Thorne, "On solving trust-region and other regularised subproblems in
optimization", Mathematical Programming Computation 2, 2010. Unlike ``R'^-1 B R^-1``, with
``M = R'R``, that matrix keeps the sparsity of B and the scales of its rows.
"""

import numpy as np

from trsub._checks import Array
from trsub.solvers.linalg.cholesky import Elimination, Matrix
from trsub.solvers.linalg.lanczos import Product
from trsub.solvers.problem.ellipsoid import Ellipsoid
from trsub.solvers.problem.scaled_operator import ScaledOperator
from trsub.solvers.shifted.base import DiagonalErrors, ShiftedSystems
from trsub.space import kernels


def _gershgorin_discs(matrix: Matrix) -> tuple[Array, Array]:
    """Return the centers and the radii of Gershgorin's discs."""
    diagonal = matrix.diagonal()
    return diagonal, np.ravel(abs(matrix).sum(axis=1)) - np.abs(diagonal)


class MatrixSystems(DiagonalErrors):
    """The systems of ``matrix``, which holds the entries of ``B / operator.unit``."""

    def __init__(
        self,
        operator: ScaledOperator,
        matrix: Matrix,
        elimination: Elimination,
        precision: float,
    ) -> None:
        super().__init__(operator, precision)
        self._elimination, self._entries = elimination, elimination.entries(matrix)
        is_dense = self._entries.ndim == 2
        diagonal, radii = _gershgorin_discs(self._entries if is_dense else matrix)
        # Both Gershgorin's discs and the Frobenius norm bound the eigenvalues.
        frobenius = float(np.linalg.norm(self._entries)) if is_dense else np.inf
        lower_bound = max(float((diagonal - radii).min()), -frobenius)
        self.lowest_bounds = (lower_bound, float(diagonal.min()))
        self.highest_bound = min(float((diagonal + radii).max()), frobenius)

    def factor(self, shift: float, margin: int = 0) -> Product | None:
        """Factor the shifted matrix."""
        shifts = self.shifts(shift, margin)
        cholesky = self._elimination.factor(self._entries.copy(), shifts)
        return None if cholesky is None else cholesky.solve


class PencilSystems(ShiftedSystems):
    """The systems of ``R'^-1 matrix R^-1``, where ``M = R'R``.

    The shifted inverse is ``R (matrix + shift*M)^-1 R'``. The error matrix E is diagonal
    in the user's variables ``p = R^-1 x``.
    """

    def __init__(self, matrix: Matrix, elimination: Elimination, norm: Ellipsoid) -> None:
        assert norm.weights is not None
        self._elimination = elimination
        self._root, self._weights = norm.root, norm.weights
        self._B, self._M = elimination.entries(matrix), elimination.entries(norm.matrix)
        diagonal, radii = _gershgorin_discs(matrix)
        self._row_sizes = np.abs(diagonal)
        self.highest_bound = norm.eigenvalue_bound(self._row_sizes + radii)
        lower_bound = -norm.eigenvalue_bound(np.maximum(radii - diagonal, 0.0))
        self.lowest_bounds = (lower_bound, float((diagonal / self._weights).min()))
        self.error_norm = elimination.precision * norm.eigenvalue_bound(self._row_sizes)

    def _error_diagonal(self, shift: float) -> Array:
        return self._elimination.precision * (
            self._row_sizes + abs(shift) * self._weights
        )

    def factor(self, shift: float, margin: int = 0) -> Product | None:
        """Factor ``B + shift*M``."""
        entries, root = self._B + shift * self._M, self._root
        cholesky = self._elimination.factor(entries, margin * self._error_diagonal(shift))
        if cholesky is None:
            return None
        return lambda v: root.times(cholesky.solve(root.transposed_times(v)))

    def error(self, x: Array, shift: float) -> float:
        """Return x'Ex."""
        p = self._root.solve(x)
        return kernels.dot(p, self._error_diagonal(shift) * p)
