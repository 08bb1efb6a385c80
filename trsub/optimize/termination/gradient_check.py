"""Detects a gradient that disagrees with the values of f.

If the gradient is right, ``(f(x + s) - f(x)) / -g's`` tends to -1 as the step s shrinks.
A step that is merely too long raises f by its curvature, and that ratio then changes
with the step's length. If the ratio stays at one positive value while the steps shrink,
the true slope is positive and the gradient is wrong.
"""

import math

import attrs

from trsub.optimize.step.outcome import TrialOutcome

# This number of consecutive trials with the same ratio is unlikely to be chance.
_AGREEING_TRIALS = 4
# Two ratios count as the same if they agree to this fraction. The default rule at least
# halves a rejected step, so an increase due to curvature changes the ratio by far more.
_RATIO_TOLERANCE = 0.2


@attrs.define
class GradientCheck:
    """The ratio of the latest trial, and the number of consecutive trials that had it."""

    ratio: float = 0.0
    count: int = 0

    def record(self, outcome: TrialOutcome, value_uncertainty: float) -> None:
        """Count a trial that raised f although the gradient says that f decreases."""
        decrease, slope = outcome.value_decrease, outcome.trial.slope
        has_increased = -math.inf < decrease < -value_uncertainty
        # If the slope has changed by half, curvature may explain the increase.
        slope_change = abs(outcome.sy) if outcome.has_gradient else 0.0
        if has_increased and slope_change < -slope / 2:
            ratio = decrease / slope
            is_same = math.isclose(ratio, self.ratio, rel_tol=_RATIO_TOLERANCE)
            self.ratio, self.count = ratio, self.count + 1 if is_same else 1
        else:
            self.count = 0

    def gradient_disagrees_with_values(self) -> bool:
        """Tell whether f rises along descent directions, however short the step."""
        return self.count >= _AGREEING_TRIALS
