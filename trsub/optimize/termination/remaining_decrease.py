"""An estimate of the decrease of f that remains, and of which decrease is negligible.

Each step s, with the change y of the gradient, measures a curvature |s'y| / s's. Let c
be the least curvature of the latest steps. If all of the gradient g lay along a
direction with that curvature, the distance to the minimum and the decrease would be

    distance = ||g|| / c,        estimated decrease = ||g||^2 / (2c).

This *estimated decrease* is more cautious than the decrease that the model predicts for
its step. A decrease is *negligible* if it is at most 1e-8 of the *scale of f*, which is
``min(|f|, total decrease so far)``. The second term keeps a large constant in f from
loosening the test. If the minimum value is zero, no decrease is ever small beside |f|,
and the distance is tested instead.

These follow the tests for relative function convergence and X-convergence of Dennis,
Gay and Welsch, "An adaptive nonlinear least-squares algorithm", ACM Transactions on
Mathematical Software 7 (1981), doi:10.1145/355958.355965.
"""

import math

import attrs

from trsub.optimize.step.measures import IterateMeasures
from trsub.optimize.step.radius import Trial
from trsub.optimize.termination.tolerances import DEFAULT_GTOL

# A decrease by this fraction of the scale of f is negligible. It leaves about four
# correct digits in x.
_NEGLIGIBLE_FRACTION = 1e-8
# The curvatures of this number of steps are kept. With fewer, the estimate misses the
# directions of low curvature; with more, it uses curvatures from far away.
_KEPT_CURVATURES = 10
# If the estimated decrease is over this fraction of |f|, the minimum value may be zero.
_FRACTION_IF_MINIMUM_IS_ZERO = 0.01
# The distance to such a minimum may be this fraction of the length of the path so far.
# The estimated decrease may be the square of that fraction of the total decrease.
_FRACTION_OF_PATH = 1e-6
# x converges slowly to a singular minimum, so this fraction of ||x|| is near enough too.
_FRACTION_OF_X = 1e-3
# With finite differences the distance alone decides, and must be this fraction of ||x||.
_FRACTION_OF_X_WITH_DIFFERENCES = 1e-6
# If f tends to zero only at infinity, the distance never becomes small. The run then
# ends when the estimated decrease is this fraction of the total decrease.
_VANISHING_FRACTION = 1e-20


@attrs.define
class RemainingDecrease:
    """Statistics of the steps so far, and the tests that are based on them."""

    #: The sum of the decreases, and of the lengths, of the accepted steps.
    total_decrease: float = 0.0
    path_length: float = 0.0
    #: The largest increase of f in a trial before the first accepted step. A run that
    #: starts at a minimum has no decrease, and takes the scale of f from this instead.
    largest_initial_increase: float = 0.0
    #: |s'y| / s's of the latest steps, oldest first.
    curvatures: list[float] = attrs.Factory(list)
    #: The larger of |f| at the start and the first decrease.
    initial_f_size: float = 0.0
    #: The largest ``max|g|`` at an iterate.
    largest_optimality: float = 0.0
    #: Whether the Hessian has been measured. A small value of f is then taken for zero
    #: only if the decrease has vanished, since a close fit may have a tiny minimum.
    has_measured_hessian: bool = False

    def record(self, trial: Trial, sy: float, at: IterateMeasures, is_near: bool) -> None:
        """Record a finite trial; ``is_near`` says that it stayed near the iterate."""
        if trial.accepted:
            self.add_decrease(trial.reduction, at.f)
            self.path_length += trial.length
        elif not self.total_decrease:
            increase = -trial.reduction
            self.largest_initial_increase = max(self.largest_initial_increase, increase)
        if at.optimality > self.largest_optimality:
            self.largest_optimality = at.optimality
        curvature = abs(sy) / trial.length / trial.length
        if not 0 < curvature < math.inf:
            return
        # At a kink or in noise, ever shorter steps measure ever larger curvatures. They
        # must not displace the curvatures of the longer steps.
        if is_near and self.curvatures:
            self.curvatures[-1] = min(self.curvatures[-1], curvature)
        else:
            self.curvatures = [*self.curvatures[1 - _KEPT_CURVATURES :], curvature]

    def add_decrease(self, decrease: float, f: float) -> None:
        """Record a decrease that has led to f."""
        self.total_decrease += decrease
        if not self.initial_f_size:
            self.initial_f_size = max(abs(f + self.total_decrease), self.total_decrease)

    def rescale(self, norm_change: float) -> None:
        """Convert the curvatures to a norm in which lengths are this factor larger."""
        self.curvatures = [c / norm_change / norm_change for c in self.curvatures]

    def start_newton_steps(self) -> None:
        """Change to the norm of the measured Hessian, in which each curvature is 1."""
        self.curvatures, self.path_length, self.has_measured_hessian = [1.0], 0.0, True

    def vanishing_decrease(self) -> float:
        """Return the decrease that is too small to matter even if f tends to zero."""
        return _VANISHING_FRACTION * self.total_decrease

    def is_nearly_at_zero(self, f: float, decrease: float) -> bool:
        """Tell whether a remaining decrease is tiny in the run, but not beside |f|."""
        minimum_may_be_zero = decrease > _FRACTION_IF_MINIMUM_IS_ZERO * abs(f)
        return (
            minimum_may_be_zero and decrease <= _FRACTION_OF_PATH**2 * self.total_decrease
        )

    def scale_of_f(self, f: float) -> float:
        """Return |f|, or the change of f in the run if that is smaller."""
        size = abs(f)
        if size <= self.total_decrease:
            return size
        return min(size, max(self.total_decrease, self.largest_initial_increase))

    def negligible_decrease(self, f: float, seems_converged: bool = False) -> float:
        """Return the largest decrease that is negligible, if f has no noise.

        Once the run ``seems_converged``, this stays positive even if f tends to zero.
        """
        negligible = _NEGLIGIBLE_FRACTION * self.scale_of_f(f)
        if not seems_converged:
            return negligible
        return max(negligible, _FRACTION_OF_PATH**2 * self.total_decrease)

    def shortest_length_scale(self) -> float:
        """Return ``sqrt(total decrease / c)`` for the largest recent curvature c."""
        return math.sqrt(self.total_decrease / max(self.curvatures, default=math.inf))

    def estimate_is_negligible(
        self, at: IterateMeasures, negligible: float, uses_differences: bool
    ) -> bool:
        """Tell whether the estimated decrease is at most ``negligible``, or f is at 0."""
        distance, decrease = self._estimate(at)
        if decrease <= negligible:
            return True
        return self._has_converged_to_zero(at, distance, decrease, uses_differences)

    def _estimate(self, at: IterateMeasures) -> tuple[float, float]:
        """Return the distance to the minimum and the estimated decrease."""
        if not self.curvatures:
            return math.inf, math.inf
        gradient_norm = at.gradient_norm
        distance = gradient_norm / min(self.curvatures)
        return distance, distance * gradient_norm / 2

    def _has_converged_to_zero(
        self,
        at: IterateMeasures,
        distance: float,
        decrease: float,
        uses_differences: bool,
    ) -> bool:
        """Tell whether x is close to a minimum whose value is zero.

        Near such a minimum the truncation error of finite differences dominates g, so
        the estimated decrease never becomes small. A sign of this case is that, by the
        gradient, a change of x by ``_FRACTION_OF_X`` of itself would remove all of f.
        """
        has_vanished = decrease <= self.vanishing_decrease()
        if self.has_measured_hessian:
            return has_vanished and self.is_nearly_at_zero(at.f, decrease)
        if uses_differences and abs(at.f) <= _FRACTION_OF_X * at.max_g_times_x:
            return distance <= _FRACTION_OF_X_WITH_DIFFERENCES * at.x_norm
        if not self.is_nearly_at_zero(at.f, decrease):
            return False
        allowed = max(_FRACTION_OF_PATH * self.path_length, _FRACTION_OF_X * at.x_norm)
        return distance <= allowed or (has_vanished and at.optimality <= DEFAULT_GTOL)
