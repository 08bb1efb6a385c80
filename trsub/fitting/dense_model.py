"""The quadratic model for dense Jacobians: Gauss-Newton, with or without an SR1 term.

The Hessian of the cost is ``J'J + A``, where A is the sum of r_i times the Hessian of
r_i (Nocedal and Wright, Section 10.3). After a step s, the SR1 update makes an estimate
of A satisfy the secant equation

    A s = (J_new - J)' r_new.

As in NL2SOL (Dennis, Gay and Welsch, 1981), the estimate is first scaled down if the
residuals have shrunk, and is used only while it predicts the decrease better. Whenever
Gauss-Newton alone has predicted the decrease well, it is reset to zero.

``J'J + A`` may be indefinite. The subproblem is solved globally in the basis of its
eigenvectors, in the scaled variables ``D p``. With a robust loss, ``J'J`` stands for the
first term in ``losses.py``, and the second term there is added to A.
"""

from typing import ClassVar

import attrs
import numpy as np

from trsub._checks import EPS, Array
from trsub._floats import identity, symmetric_eigenpairs
from trsub.fitting.problem import Linearization
from trsub.fitting.stacks import (
    Mask,
    Rows,
    dot,
    matvec,
    norm,
    outer,
    rows_where,
    vecmat,
)
from trsub.solvers.obs import DiagonalProblem, solve_diagonal

# Forming J'J leaves too few digits in an eigenvalue below this fraction of the largest.
# The singular value decomposition of J is used then.
_LEAST_EIGENVALUE = 1e-9
# A singular value below this fraction of the largest is taken for a rounded zero.
_LEAST_SINGULAR_VALUE = 16 * EPS
# Gauss-Newton is kept while it predicts the decrease to within this fraction.
_GAUSS_NEWTON_TOLERANCE = 0.02
# If a step removes this fraction of the cost, the residuals are tending to zero, and
# Gauss-Newton converges quadratically (Fletcher and Xu, 1987).
_ZERO_RESIDUAL_DECREASE = 0.5
# The SR1 update is skipped if the cosine in its denominator is below this; (6.26) in
# Nocedal and Wright.
_LEAST_SR1_COSINE = 1e-8
# In a batch, Newton's method on the secular equation stops at this relative error of the
# step's length, or after this number of iterations.
_LENGTH_TOLERANCE = 1e-6
_MAX_NEWTON_STEPS = 12


@attrs.define(eq=False)
class Step:
    """The solution p of the subproblem, for some fits."""

    p: Array
    #: The Lagrange multiplier of the trust region. It is zero for an interior solution.
    multiplier: Array
    #: The scaled Hessian is ``V diag(values) V'``, and W is ``inverse(D) V``. Both are
    #: None if the model has no such factorization.
    W: Array | None = None
    values: Array | None = None


@attrs.define(eq=False)
class DenseModel:
    """The estimate of A for each fit, and whether the next step uses it."""

    #: Whether Gauss-Newton has predicted the latest decrease poorly. If not, A is zero.
    needs_A: Mask
    uses_A: Mask
    #: None while A is zero for every fit.
    A: Array | None = None
    #: A dense model leaves the growth of the radius to the iteration.
    growth: ClassVar[float] = 1.0

    def solve(
        self,
        at: Linearization,
        rows: Rows,
        inverse_scale: Array,
        radius: Array,
        offset: Array | None,
        is_batch: bool,
    ) -> Step:
        """Minimize the model at ``offset + p`` over p, subject to ``||D p|| <= radius``.

        An entry of p is zero where ``inverse_scale``, the diagonal of inverse(D), is.
        """
        J, g = at.J[rows], at.g[rows]
        if at.weights is not None:
            J = J * np.sqrt(at.weights[rows, None])
        A = self._second_order_term(at, rows)
        H = J @ J.mT if A is None else J @ J.mT + A
        if offset is not None:
            g = g + matvec(H, offset)
        values, W = _eigenpairs(J, A, H, inverse_scale, is_batch)
        v, multipliers = _solve_diagonal(values, vecmat(g, W), radius, is_batch)
        return Step(matvec(W, v), multipliers, W, values)

    def second_order_change(
        self, at: Linearization, rows: Rows, p: Array, Jp: Array
    ) -> Array:
        """Return ``p'A p / 2``, whether or not the model uses A."""
        if self.A is None and at.curvature_weights is None:
            return np.zeros(len(p))
        change = np.zeros(len(p)) if self.A is None else dot(p, matvec(self.A[rows], p))
        if at.curvature_weights is not None:
            change += dot(Jp, at.curvature_weights[rows] * Jp)
        return change / 2

    def choose(
        self,
        at: Linearization,
        actual: Array,
        by_gauss_newton: Array,
        second_order: Array,
    ) -> None:
        """Choose the next model, from the actual and predicted decreases of a step."""
        error = actual - by_gauss_newton
        size = np.abs(error)
        self.needs_A = self.uses_A = size > _GAUSS_NEWTON_TOLERANCE * by_gauss_newton
        if not np.count_nonzero(self.needs_A):
            self.A = None
            return
        if self.A is None:
            self.A = np.zeros((*at.x.shape, at.x.shape[1]))
        self.A[~self.needs_A] = 0.0
        A_predicts_better = np.abs(error + second_order) <= size
        residuals_persist = actual < _ZERO_RESIDUAL_DECREASE * at.cost
        self.uses_A = self.needs_A & A_predicts_better & residuals_persist

    def update(
        self, rows: Rows, old: Linearization, new: Linearization, scale: Array
    ) -> None:
        """Update A for some fits. ``old`` has all fits, and ``new`` has only those."""
        if self.A is None:
            return
        s = new.x - old.x[rows]
        y = new.g - matvec(old.J[rows], new.weighted(new.r))
        # A is linear in r, so only the part of r that persists keeps its term.
        r = old.r[rows]
        persistence = np.minimum(np.maximum(dot(new.r, r) / dot(r, r), 0.0), 1.0)
        A = self.A[rows] * (persistence**2)[:, None, None]
        w = y - matvec(A, s)
        denominator = dot(w, s)
        least = (
            _LEAST_SR1_COSINE
            * norm(np.where(scale > 0, w / scale, 0.0))
            * norm(s * scale)
        )
        is_updated = (np.abs(denominator) > least) & self.needs_A[rows]
        factor = np.where(is_updated, 1 / denominator, 0.0)
        self.A[rows] = A + (w * factor[:, None])[:, :, None] * w[:, None]

    def forget(self, rows: Rows) -> None:
        """Return to the Gauss-Newton model for some fits."""
        if self.A is not None:
            self.A[rows], self.uses_A[rows] = 0.0, False

    def _second_order_term(self, at: Linearization, rows: Rows) -> Array | None:
        """Return A, with zeros for the fits that do not use it; None if none does."""
        uses_A = self.uses_A[rows]
        if self.A is None or not np.count_nonzero(uses_A):
            return None
        A = self.A[rows]
        if at.curvature_weights is not None:
            J = at.J[rows]
            A = A + (J * at.curvature_weights[rows, None]) @ J.mT
        return np.where(uses_A[:, None, None], A, 0.0)


def _eigenpairs(
    J: Array, A: Array | None, H: Array, inverse_scale: Array, is_batch: bool
) -> tuple[Array, Array]:
    """Return the fields ``values`` and ``W`` of a :class:`Step`.

    J is transposed, and H is ``J'J + A``. An eigenvalue of zero is replaced by inf, which
    keeps the step out of the null space.
    """
    scaled = H * outer(inverse_scale)
    if np.count_nonzero(np.isfinite(scaled)) < scaled.size:
        # Overflow must not stop the other fits. The SVD below gives this fit its step.
        has_overflowed = ~np.asarray(np.isfinite(scaled).all(axis=(1, 2)))
        scaled[has_overflowed] = 0.0
        A = None if A is None else np.where(has_overflowed[:, None, None], 0.0, A)
    if np.count_nonzero(inverse_scale) < inverse_scale.size:
        scaled += (inverse_scale == 0)[:, None] * identity(H.shape[1])
    if is_batch:
        values, V = np.linalg.eigh(scaled)
    else:
        values, V = symmetric_eigenpairs(scaled[0])
        values, V = values[None], V[None]
    rows = rows_where(np.abs(values[:, 0]) <= _LEAST_EIGENVALUE * values[:, -1])
    if rows is None:
        return values, V * inverse_scale[:, :, None]

    V[rows], singular_values = right_singular_pairs(
        J[rows] * inverse_scale[rows, :, None]
    )
    values[rows] = singular_values**2
    W = V * inverse_scale[:, :, None]
    if A is not None:
        rows = np.arange(len(H))[rows][A[rows].any(axis=(1, 2))]
        # In the basis of the singular vectors, J'J is diagonal without being formed.
        rotated = W[rows].mT @ A[rows] @ W[rows]
        rotated += values[rows, None] * identity(H.shape[1])
        values[rows], Z = np.linalg.eigh(rotated)
        W[rows] = W[rows] @ Z
    sizes = np.abs(values)
    values[sizes <= _LEAST_SINGULAR_VALUE**2 * sizes.max(axis=1, keepdims=True)] = np.inf
    return values, W


def right_singular_pairs(J: Array) -> tuple[Array, Array]:
    """Return all n right singular vectors and values of J, which is given transposed."""
    k, n, m = J.shape
    if m < n:
        J = np.concatenate([J, np.zeros((k, n, n - m))], axis=2)
    elif m > 2 * n:
        J = np.asarray(np.linalg.qr(J.mT, mode="r")).mT
    V, singular_values, _ = np.linalg.svd(J, full_matrices=False)
    return V, singular_values


def _solve_diagonal(
    values: Array, coordinates: Array, radius: Array, is_batch: bool
) -> tuple[Array, Array]:
    """Return the steps and multipliers of diagonal subproblems.

    An infinite value keeps its entry of the step at zero.
    """
    v, multipliers = -coordinates / values, np.zeros(len(radius))
    is_solved = norm(v) <= radius
    if np.count_nonzero(values <= 0):
        is_solved &= values.min(axis=1) > 0
    if np.count_nonzero(is_solved) == len(is_solved):
        return v, multipliers
    if is_batch:
        rows = np.flatnonzero(~is_solved)
        v[rows], multipliers[rows], is_solved[rows] = _solve_secular_equations(
            values[rows], coordinates[rows], radius[rows]
        )
    for i in np.flatnonzero(~is_solved):
        kept = values[i] < np.inf
        data = values[i, kept], coordinates[i, kept], float(radius[i])
        solution = solve_diagonal(DiagonalProblem(*data, precision=0.0))
        v[i, kept], multipliers[i] = solution.step, solution.multiplier
    return v, multipliers


def _solve_secular_equations(
    values: Array, coordinates: Array, radius: Array
) -> tuple[Array, Array, Mask]:
    """Run the iteration of ``solvers/obs/secular.py`` on all fits at once.

    Return the steps, the multipliers, and which of them have converged. The others are
    in the hard case or close to it.
    """
    least = np.maximum(-values.min(axis=1), 0.0)
    gaps = values + least[:, None]
    t = np.maximum((np.abs(coordinates) / radius[:, None] - gaps).max(axis=1), 0.0)
    for _ in range(_MAX_NEWTON_STEPS):
        shifted = gaps + t[:, None]
        v = -coordinates / shifted
        squared_norm = dot(v, v)
        excess = np.sqrt(squared_norm) / radius - 1
        is_too_long = excess > _LENGTH_TOLERANCE
        if not np.count_nonzero(is_too_long):
            break
        t += np.where(is_too_long, excess * squared_norm / dot(v, v / shifted), 0.0)
    return v, least + t, np.abs(excess) <= _LENGTH_TOLERANCE
