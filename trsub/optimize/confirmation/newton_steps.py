"""The test for success while a run takes Newton's steps with a measured Hessian H.

The *Newton decrease* is ``g'H^-1 g / 2``, which is all that f can decrease if it is
quadratic. Unlike the monitor's estimate, it covers the directions that no step has taken.
"""

import math

import attrs
import numpy as np

from trsub._checks import Array
from trsub.optimize.measurement.measured_hessian import MeasuredHessian
from trsub.optimize.measurement.step_lengths import SMALL_ERROR, typical_distances
from trsub.optimize.status import Success
from trsub.optimize.step.measures import IterateMeasures
from trsub.optimize.termination.monitor import Monitor
from trsub.optimize.termination.tolerances import DEFAULT_GTOL

# Newton's method has stopped helping if a step leaves this fraction of the Newton
# decrease. With an accurate Hessian it leaves far less, until rounding takes over.
_SLOW_FRACTION = 0.01
# At a minimum like that of x**p, a Newton step leaves less than this fraction of f.
_LEFT_AT_SINGULAR_MINIMUM = math.exp(-1)


@attrs.define
class NewtonSteps:
    """The Newton decreases since the Hessian was measured."""

    #: The one before the last trial, if there was a trial, and the present one. The list
    #: is empty unless the run has a :class:`MeasuredModel`.
    decreases: list[float] = attrs.Factory(list)
    #: Whether Newton's step from the measured point changes x only slightly.
    first_step_is_short: bool = False
    #: Whether f seemed to be near a minimum value of 0 at that point.
    was_near_zero: bool = False
    #: ``max|g|`` at that point.
    first_optimality: float = 0.0

    @classmethod
    def start(
        cls,
        hessian: MeasuredHessian,
        at: IterateMeasures,
        monitor: Monitor,
        largest_gradient: Array,
    ) -> "NewtonSteps":
        """Return the state at the measured point, where ``at`` is in the norm of H."""
        sizes = typical_distances(hessian.x, monitor.total_decrease, largest_gradient)
        is_short = bool(np.all(np.abs(hessian.newton_step()) <= SMALL_ERROR * sizes))
        decrease = at.gradient_norm**2 / 2
        is_near_zero = is_short and monitor.tends_to_zero(at.f, decrease)
        return cls([decrease], is_short, is_near_zero, at.optimality)

    def record_trial(self, at: IterateMeasures) -> None:
        """Note the Newton decrease after a trial; ``at`` is in the norm of H."""
        if self.decreases:
            self.decreases = [self.decreases[-1], at.gradient_norm**2 / 2]

    def decrease_is_small(self, f: float, noise: float, monitor: Monitor) -> bool:
        """Tell whether the Newton decrease is negligible or at most ``noise``."""
        negligible = monitor.negligible_newton_decrease(f, self.was_near_zero)
        return self.decreases[-1] <= max(negligible, noise)

    def success_at_small_decrease(self, at: IterateMeasures) -> Success | None:
        """Return a success, unless one more step would improve x or the gradient."""
        x_is_accurate = len(self.decreases) > 1 or self.first_step_is_short
        has_small_gradient = at.optimality <= DEFAULT_GTOL
        cannot_improve = self._is_slow() or self.decreases[-1] == 0
        if has_small_gradient and (x_is_accurate or cannot_improve):
            return Success.SMALL_GRADIENT
        return Success.SMALL_DECREASE if cannot_improve else None

    def success_near_zero(self, at: IterateMeasures, measured_f: float) -> Success | None:
        """Return a success at a singular minimum with the value 0, like that of x**4.

        Newton's method is slow there, and no decrease is ever negligible beside f. But x
        is accurate, since the first step was short. Newton's method is also slow in a
        curved valley, but there its step leaves the floor, so that the gradient grows.
        """
        has_fallen = at.f < _LEFT_AT_SINGULAR_MINIMUM * measured_f
        is_singular = self.was_near_zero and self._is_slow() and has_fallen
        has_small_gradient = at.optimality <= min(DEFAULT_GTOL, self.first_optimality)
        return Success.SMALL_GRADIENT if is_singular and has_small_gradient else None

    def _is_slow(self) -> bool:
        *earlier, decrease = self.decreases
        return bool(earlier) and decrease >= _SLOW_FRACTION * earlier[0]
