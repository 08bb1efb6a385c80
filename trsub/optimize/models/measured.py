"""The model with which a run goes on once its Hessian has been measured.

The measurement gives steps, the rows of V, with ``V H V' = I``. This model is BFGS in
the variables z of ``x + V'z``, started from the identity. So its first step is Newton's,
and the trust region is a ball in the norm of H, whatever the units of x and however
ill conditioned H is. All of it is dense, and is meant for a few variables only.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from trsub._checks import Array
from trsub.optimize.measurement.measured_hessian import active_set_null_space
from trsub.optimize.measurement.whole_vectors import WholeVectors
from trsub.optimize.step.local_model import LocalModel, Step
from trsub.optimize.step.radius import Trial
from trsub.optimize.step.region import Iterate, Region
from trsub.solvers.obs import DiagonalProblem, solve_diagonal
from trsub.storage.runs import RunRecord

# As in Powell's damping, an update keeps at least this fraction of the model's curvature
# along the step. B then stays positive definite where f is not convex.
_DAMPED_FRACTION = 0.2
# A trial gives no update unless its ratio of actual to predicted decrease is above this.
# Such a large increase of f says little about the curvature near the iterate.
_LEAST_RATIO_FOR_UPDATE = -100


class MeasuredModel(LocalModel):
    """Dense BFGS in the variables z. It stands in for the user's model, ``replaced``."""

    def __init__(
        self, V: Array, region: Region, whole: WholeVectors, replaced: LocalModel
    ) -> None:
        self._V, self._whole, self._replaced = V, whole, replaced
        self._lower = whole.gather_bound(region.lower, -math.inf)
        self._upper = whole.gather_bound(region.upper, math.inf)
        self._B = np.eye(len(V))
        self._x = self._slopes = self._basis = np.zeros(0)

    def set_iterate(self, at: Iterate) -> None:
        """Take the slopes ``V g``, and the directions in z that the bounds allow."""
        self._x, self._slopes = (
            self._whole.gather(at.x),
            self._V @ self._whole.gather(at.g),
        )
        is_held = np.zeros(len(self._x), bool)
        if at.free is not None:
            is_held = self._whole.gather(at.free) == 0
        self._hold(is_held)

    def reset(self) -> None:
        """Go back to the measured Hessian."""
        self._B = np.eye(len(self._V))

    def gradient_norm(self) -> float:
        """Return ``sqrt(g'H^-1 g)`` for the measured H, in the free variables."""
        return math.hypot(*(self._slopes @ self._basis))

    def reference_lengths(self, at: Iterate) -> tuple[float, float]:
        """Return the length of x in standard deviations, and that of Newton's step."""
        deviations = np.linalg.norm(self._V, axis=0)
        moves = deviations > 0
        return math.hypot(*(self._x[moves] / deviations[moves])), self.gradient_norm()

    def newton_step_length(self) -> float | None:
        """Return the length of Newton's step with the measured Hessian."""
        return self.gradient_norm() or None

    def compute_step(self, at: Iterate, radius: float) -> Step:
        """Solve the subproblem exactly, and stop the step at the first bound."""
        x, (z, s) = self._x, self._step_into_box(radius)
        distances = np.where(s > 0, self._upper - x, self._lower - x)
        fractions = np.where(s == 0, math.inf, distances / s)
        fraction = min(float(fractions.min()), 1.0)
        point = np.where(
            fractions <= fraction,
            np.where(s > 0, self._upper, self._lower),
            x + fraction * s,
        )
        z = z * fraction
        slope = float(self._slopes @ z)
        predicted = -slope - float(z @ self._B @ z) / 2
        point = self._whole.scatter(np.clip(point, self._lower, self._upper))
        return Step(point, math.hypot(*z), slope, predicted, z, fraction < 1)

    def update(
        self, step: Step, trial: Trial, old: Iterate, new: Iterate, is_above_noise: bool
    ) -> tuple[float, float]:
        """Apply the damped BFGS update."""
        s = step.detail
        y = self._V @ self._whole.gather(new.g - old.g)
        Bs, sy = self._B @ s, float(s @ y)
        sBs = float(s @ Bs)
        if trial.ratio > _LEAST_RATIO_FOR_UPDATE and sBs > 0:
            if sy < _DAMPED_FRACTION * sBs:
                y = Bs + (y - Bs) * ((1 - _DAMPED_FRACTION) * sBs / (sBs - sy))
            B = self._B + np.outer(y, y / (s @ y)) - np.outer(Bs, Bs / sBs)
            self._B = B if np.isfinite(B).all() else self._B
        if trial.accepted:
            self.set_iterate(new)
            self._replaced.set_iterate(new)
        return sy, 1.0

    def pairs(self) -> tuple[Any, Any]:
        """Return steps that are conjugate with respect to B, and B times each."""
        values, vectors = np.linalg.eigh(self._B)
        deviations = np.linalg.norm(self._V, axis=0)
        units = np.where(deviations > 0, deviations, 1.0)
        inverse = np.linalg.pinv(self._V / units, rcond=0.0) / units[:, None]
        S, Y = vectors.T @ self._V, (vectors * values).T @ inverse.T
        return self._whole.scatter(S), self._whole.scatter(Y)

    def result_fields(self, last: bool) -> dict[str, Any]:
        """Return those of the user's model, with the pairs that it had at the end."""
        return self._replaced.result_fields(last)

    def settings(self) -> dict[str, Any]:
        """Return those of the user's model."""
        return self._replaced.settings()

    def save(self, record: RunRecord) -> None:
        """Write B. The rows of V are saved with the measurement."""
        record.arrays["measured_model"] = self._B

    def load(self, record: RunRecord, at: Iterate) -> None:
        """Restore the state that :meth:`save` wrote."""
        self._B = record.array("measured_model", self._B.shape)
        self.set_iterate(at)

    def _hold(self, is_held: NDArray[np.bool_]) -> None:
        """Find the directions in z that leave the held variables as they are.

        A free variable on its bound is held too if Newton's step points out of the box.
        """
        x, V = self._x, self._V
        for _ in range(len(x) + 1):
            self._basis, self._is_held = active_set_null_space(V, is_held), is_held
            s = -(self._slopes @ self._basis) @ self._basis.T @ V
            leaves = self._leaves_box(s)
            if not np.any(leaves & ~is_held):
                break
            is_held = is_held | leaves

    def _leaves_box(self, s: Array) -> NDArray[np.bool_]:
        """Tell which variables are on a bound that the step would cross."""
        x = self._x
        return np.where(s > 0, x >= self._upper, (s < 0) & (x <= self._lower))

    def _step_into_box(self, radius: float) -> tuple[Array, Array]:
        """Return z and the step; hold each variable that would leave the box at once."""
        basis, is_held = self._basis, self._is_held
        for _ in range(len(is_held) + 1):
            z = self._solve(basis, radius)
            s = np.where(is_held, 0.0, z @ self._V)
            if not self._leaves_box(s).any():
                break
            is_held = is_held | self._leaves_box(s)
            basis = active_set_null_space(self._V, is_held)
        return z, s

    def _solve(self, basis: Array, radius: float) -> Array:
        """Return the minimizer z of the model in the trust region and the basis' span."""
        if not (np.any(self._slopes @ basis) and radius > 0):
            return np.zeros(len(self._V))
        values, vectors = np.linalg.eigh(basis.T @ self._B @ basis)
        directions = basis @ vectors
        problem = DiagonalProblem(np.abs(values), self._slopes @ directions, radius)
        return np.asarray(directions @ solve_diagonal(problem).step)
