"""How far the gradient can be trusted: it is exact, or comes from finite differences.

Every decision of the stopping rule that differs between the two is a member of these
classes. Finite differences start with default steps. When the monitor asks for it, the
steps are *tuned* to the noise and the curvature of f, which also estimates the error of
the gradient; see ``objective/differences.py``.
"""

import math
from typing import ClassVar

import attrs

from trsub.optimize.status import Status
from trsub.optimize.step.outcome import TrialOutcome
from trsub.optimize.termination.noise import Noise
from trsub.optimize.termination.progress import STALL_TRIALS

# This takes the place of STALL_TRIALS with finite differences, where each trial is
# expensive and a stall more often means that the steps of the differences need tuning.
_STALL_TRIALS_WITH_DIFFERENCES = 4
# Differences magnify the noise in f, so a kink that they show is believed only if the
# noise is smaller by this factor than an exact gradient would allow.
_NOISE_MAGNIFICATION = 1e3


@attrs.define
class GradientAccuracy:
    """An exact gradient, and the base class for one that is not."""

    #: Whether the gradient is independent of the values of f. Only then does a zero
    #: gradient prove a stationary point, and only then can the slopes along a step
    #: show a decrease more accurately than the values do.
    is_exact: ClassVar[bool] = True

    #: Whether the steps of the differences were ever tuned.
    was_ever_tuned: bool = False
    #: Whether they were tuned near the iterate, and for the noise that is now known.
    is_tuned_nearby: bool = False
    #: The largest error of an entry of g at the last tuning. It is infinite if the
    #: differences could not be resolved from the noise.
    error: float = 0.0

    def record_tuning(self, error: float) -> None:
        """Note that the steps have just been tuned at the iterate."""
        self.was_ever_tuned, self.is_tuned_nearby, self.error = True, True, error

    def has_default_steps(self) -> bool:
        """Tell whether the gradient comes from differences that were never tuned."""
        return False

    def needs_tuning(self) -> bool:
        """Tell whether differences must be tuned before a success can be believed."""
        return False

    def is_unresolved(self) -> bool:
        """Tell whether the last tuning could not separate the gradient from noise."""
        return self.error == math.inf

    def value_uncertainty(self, noise: Noise, f: float) -> float:
        """Return the change in f below which a step is judged by its slopes instead."""
        return noise.tolerance(f)

    def reliable_sy(self, outcome: TrialOutcome, value_uncertainty: float) -> float:
        """Return s'y of a trial, or 0 if it says nothing about the curvature."""
        return outcome.sy

    def stall_trials(self, has_many_rejections: bool) -> int:
        """Return the trials without progress after which a short run has stalled."""
        return STALL_TRIALS

    def noise_allowed_at_kink(self, nearby_change: float) -> float:
        """Return the most noise in f with which scattered gradients show a kink.

        ``nearby_change`` bounds the change of f between the points of those gradients.
        """
        return nearby_change

    def failure_status(self, disagrees_with_values: bool) -> Status:
        """Return the status of a run that has stalled with finite values of f."""
        return Status.WRONG_GRADIENT if disagrees_with_values else Status.STALLED


@attrs.define
class DifferenceAccuracy(GradientAccuracy):
    """A gradient by finite differences."""

    is_exact: ClassVar[bool] = False

    def has_default_steps(self) -> bool:
        """Tell whether the steps were never tuned."""
        return not self.was_ever_tuned

    def needs_tuning(self) -> bool:
        """Tell whether the steps have yet to be tuned near the iterate."""
        return not self.is_tuned_nearby

    def value_uncertainty(self, noise: Noise, f: float) -> float:
        """Return the rounding error alone.

        The slopes contain the noise of the values. If they judged every step within the
        noise, they could lead the run away from the best point that it has found.
        """
        return noise.rounding(f)

    def reliable_sy(self, outcome: TrialOutcome, value_uncertainty: float) -> float:
        """Return 0 for a step so short that y is only the error of the differences."""
        return 0.0 if -outcome.trial.slope <= value_uncertainty else outcome.sy

    def stall_trials(self, has_many_rejections: bool) -> int:
        """Return a small number, unless the default steps are at work near a kink.

        Their short steps serve well there, and progress comes at irregular intervals.
        """
        if has_many_rejections and not self.was_ever_tuned:
            return STALL_TRIALS
        return _STALL_TRIALS_WITH_DIFFERENCES

    def noise_allowed_at_kink(self, nearby_change: float) -> float:
        """Return far less than for an exact gradient."""
        return nearby_change / _NOISE_MAGNIFICATION

    def failure_status(self, disagrees_with_values: bool) -> Status:
        """Blame the differences, since the user has given no gradient to blame."""
        return Status.COARSE_DIFFERENCES
