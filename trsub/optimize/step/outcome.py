"""What the loop has learnt from one trial step."""

import math

import attrs

from trsub.optimize.step.radius import Trial


@attrs.define(eq=False)
class TrialOutcome:
    """A :class:`Trial`, and the further facts that only the package's own code sees.

    With s the step and y = g(x + s) - g(x), the slope of f along s is ``trial.slope``
    at the start of the step, and ``trial.slope + sy`` at its end.
    """

    trial: Trial
    #: f(x) - f(x + s) from the two values alone; -inf if the evaluation was not finite.
    #: ``trial.reduction`` differs from it where the slopes are more accurate.
    value_decrease: float
    #: s'y. Without a gradient at x + s, it is the second derivative of the parabola
    #: that matches f(x), f(x + s) and the slope at x.
    sy: float
    #: Whether a finite gradient is known at x + s.
    has_gradient: bool

    @property
    def has_finite_value(self) -> bool:
        """Whether f(x + s) is finite, and the gradient too if it was computed."""
        return self.value_decrease > -math.inf
