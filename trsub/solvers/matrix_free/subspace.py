"""The subproblem restricted to a subspace of low dimension.

Let the k rows of V be an orthonormal basis. With x = V'y, the subproblem becomes

    minimize (V g)'y + y'(V B V')y / 2    subject to ||y|| <= 1,

which is solved exactly by an eigendecomposition of the k-by-k matrix V B V'. The products
of B with the basis are stored, so the residual of x needs no further product.
"""

import numpy as np

from trsub._checks import EPS, Array
from trsub._floats import padded
from trsub.solvers.matrix_free.problem import KrylovProblem
from trsub.solvers.problem.unit_problem import Point

# Gram-Schmidt runs twice, since the second pass removes the rounding errors of the first.
# A vector counts as lying in the subspace if a pass leaves at most this fraction of it.
_DEPENDENCE_FRACTIONS = (1e-13, 0.5)
# B is rejected if u'Bv and v'Bu differ by this fraction of its norm. The fraction is
# generous, so that products by finite differences pass.
_ASYMMETRY_TOLERANCE = 1e-3
# If they differ by this multiple of the assumed rounding error, the noise is measured.
_SUSPICIOUS_ASYMMETRY_FACTOR = 4


class Subspace:
    """An orthonormal basis of up to ``capacity`` vectors, and their products with B.

    The first vector is along g, or random if g is zero.
    """

    def __init__(self, problem: KrylovProblem, capacity: int) -> None:
        self._problem = problem
        self._vectors, self._products = np.empty((2, capacity, problem.B.n))
        self._matrix = np.empty((0, 0))  # V B V'
        # The coordinates of the last two minimizers, newest first, and of the Ritz
        # vectors, as columns.
        self._recent_minimizers: list[Array] = []
        self._ritz_vectors = np.empty((0, 0))
        self.add(problem.g if problem.g_norm else problem.start)
        problem.curvature_along_g = float(self._matrix[0, 0])

    def __len__(self) -> int:
        return len(self._matrix)

    def add(self, v: Array) -> None:
        """Extend the subspace by v, at the cost of one product, unless it contains v."""
        problem, k = self._problem, len(self)
        B, V = problem.B, self._vectors[:k]
        for fraction in _DEPENDENCE_FRACTIONS:
            norm_before = B.norm(v)
            v = v - B.ranks.sum(V @ v) @ V
            norm_after = B.norm(v)
            if norm_after <= fraction * norm_before:
                return
        v /= norm_after
        product = problem.times(v)
        self._vectors[k], self._products[k] = v, product
        problem.norm_lower_bound = max(problem.norm_lower_bound, B.norm(product))
        column, row = B.ranks.sum(
            np.array([self._vectors[: k + 1] @ product, self._products[: k + 1] @ v])
        )
        asymmetry = np.abs(column - row).max()
        tolerance = _ASYMMETRY_TOLERANCE * problem.norm_lower_bound
        if asymmetry > max(tolerance, problem.rounding):
            raise ValueError(
                "B is not symmetric: u'(B v) differs from v'(B u). Check how its "
                "product is computed. For least squares with an operator A, B is A.H @ A."
            )
        self._matrix = np.pad(self._matrix, (0, 1))
        self._matrix[k] = self._matrix[:, k] = (column + row) / 2
        if asymmetry > _SUSPICIOUS_ASYMMETRY_FACTOR * problem.rounding:
            problem.measure_noise()

    def minimize(self) -> tuple[Point, Array]:
        """Return the global minimizer in the subspace, and its residual vector."""
        problem, k = self._problem, len(self)
        V = self._vectors[:k]
        values, self._ritz_vectors = np.linalg.eigh(self._matrix)
        problem.lowest_upper_bound = min(problem.lowest_upper_bound, float(values[0]))
        coordinates = problem.ranks.sum(V @ problem.g) @ self._ritz_vectors
        # Noise of the products acts like rounding in a matrix of this larger norm.
        effective_norm = problem.norm_lower_bound * problem.precision / EPS
        found = problem.minimize_in_eigenbasis(values, coordinates, effective_norm)
        y = self._ritz_vectors @ found.step
        self._recent_minimizers = [y, *self._recent_minimizers[:1]]
        x = y @ V
        residual = y @ self._products[:k] + found.multiplier * x + problem.g
        return Point(x, found.multiplier), residual

    def shrink(self, ritz_vectors: int) -> None:
        """Keep only the last two minimizers and this number of lowest Ritz vectors."""
        k = len(self)
        recent = np.array([padded(y, k) for y in self._recent_minimizers]).T
        kept = np.linalg.qr(np.hstack([recent, self._ritz_vectors[:, :ritz_vectors]]))[0]
        for rows in (self._vectors, self._products):
            rows[: kept.shape[1]] = kept.T @ rows[:k]
        self._matrix = kept.T @ self._matrix @ kept
        self._recent_minimizers = list(recent.T @ kept)
