"""The quadratic model for dense Jacobians: Gauss-Newton, with or without an SR1 term.

The Hessian of the cost is ``J'J + A``, where A is the sum of r_i times the Hessian of
r_i (Nocedal and Wright, Section 10.3). After a step s, the SR1 update makes an estimate
of A satisfy the secant equation

    A s = (J_new - J)' r_new.

As in NL2SOL (Dennis, Gay and Welsch, 1981), the estimate is first scaled down if the
residuals have shrunk, and is used only while it predicts the decrease better. Whenever
Gauss-Newton alone has predicted the decrease well, it is reset to zero.

With a robust loss, ``J'J`` stands for the first term in ``losses.py``, and the second
term there is added to A.
"""

from typing import ClassVar

import attrs
import numpy as np

from trsub._checks import Array
from trsub.fitting.dense_subproblem import Step, solve_subproblems
from trsub.fitting.problem import Linearization
from trsub.fitting.stacks import (
    Mask,
    Rows,
    dot,
    matvec,
    norm,
)

# Gauss-Newton is kept while it predicts the decrease to within this fraction.
_GAUSS_NEWTON_TOLERANCE = 0.02
# If a step removes this fraction of the cost, the residuals are tending to zero, and
# Gauss-Newton converges quadratically (Fletcher and Xu, 1987).
_ZERO_RESIDUAL_DECREASE = 0.5
# The SR1 update is skipped if the cosine in its denominator is below this; (6.26) in
# Nocedal and Wright.
_LEAST_SR1_COSINE = 1e-8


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
        return solve_subproblems(J, A, H, g, inverse_scale, radius, is_batch)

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
        scaled_w = np.where(scale > 0, w / scale, 0.0)
        least = _LEAST_SR1_COSINE * norm(scaled_w) * norm(s * scale)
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
