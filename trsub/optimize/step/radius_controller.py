"""The trust-region radius, and every change that is made to it.

After a trial step, :meth:`RadiusController.update` does the following in order.

1. It enlarges the trial's radius if the first step of the run was far too short, or
   if f was concave along a step that the bounds have clipped.
2. It replaces the trial's decrease by the estimate from the slopes, if that is larger
   and f still decreases steeply at the end of the step.
3. It applies the :class:`RadiusRule`, which may be the user's, to that trial.
4. It shortens the radius by cubic interpolation if the step has passed a maximum of f,
   so that the next step stays on this side of it.
5. It keeps the radius from shrinking much at a kink of f.
6. It converts the radius to the model's new norm, if the scaling has changed.
"""

import math

import attrs

from trsub.optimize.step.local_model import LocalModel
from trsub.optimize.step.outcome import TrialOutcome
from trsub.optimize.step.radius import RadiusRule, Trial
from trsub.optimize.step.region import Iterate

#: The radius is at most this, and a step shorter than its inverse counts as zero. Both
#: stay clear of overflow.
LARGEST_RADIUS = 1e290
# The initial radius is at least this fraction of ||x||, in case f is near zero by chance.
_LEAST_INITIAL_FRACTION = 1e-6
# It is at most this fraction of ||x||, so that the first step cannot reach the origin,
# where many functions are singular.
_MOST_INITIAL_FRACTION = 0.9
# The first step was far too short if the slope changed by less than this fraction.
_SMALL_SLOPE_CHANGE = 0.01
# If the slope did not change at all, the radius may grow by this factor, about 1/epsilon.
_GROWTH_IF_LINEAR = 1e16
# The radius grows to this multiple of a clipped step along which f is concave.
_GROWTH_IF_CONCAVE = 16
# Cubic interpolation shortens a step to no less than this fraction, as the parabola does.
_LEAST_CUBIC_FRACTION = 0.1
# After a rejection at a kink, the radius keeps this fraction of the step's length. The
# model soon learns to step along the kink, but if the radius shrank at the usual rate
# meanwhile, the steps would become too short to make progress.
_FRACTION_KEPT_AT_KINK = 0.9
# Below this ratio of actual to predicted decrease, f has a jump rather than a kink.
_LEAST_RATIO_AT_KINK = -100


class RadiusController:
    """Holds the radius, which is NaN while it is yet to be chosen."""

    def __init__(self, rule: RadiusRule, initial_radius: float) -> None:
        self._rule, self.radius = rule, initial_radius
        self._first_radius_is_a_guess = math.isnan(initial_radius)

    def choose_if_unset(self, model: LocalModel, at: Iterate) -> None:
        """Take the length of the model's Newton step if it has one, or else a guess."""
        if math.isnan(self.radius):
            self.radius = model.newton_step_length() or guessed_radius(model, at)

    def choose_for_new_gradient(self, model: LocalModel, at: Iterate) -> None:
        """Replace a radius that the errors of an earlier gradient may have shrunk."""
        guess = guessed_radius(model, at)
        self.radius = min(model.newton_step_length() or guess, guess)

    def unset(self) -> None:
        """Leave the radius to the next call of :meth:`choose_if_unset`."""
        self.radius = math.nan

    def set_to(self, radius: float) -> None:
        """Take a saved radius, or the length of a step that was chosen without one."""
        self.radius = radius

    def guess_again(self, model: LocalModel, at: Iterate) -> None:
        """Discard the radius for a guess, as at the start of a run."""
        self.radius = guessed_radius(model, at)

    def enlarge_to_guess(self, model: LocalModel, at: Iterate) -> None:
        """Make the radius at least as large as a guess, after f has been replaced."""
        # The previous f may have drawn x to the origin, and then ||x|| is no guide.
        unit_length = model.reference_lengths(at)[1]
        without_x = _guess(at.f, model.gradient_norm(), 0.0, unit_length)
        self.radius = max(self.radius, guessed_radius(model, at), without_x)

    def update(
        self,
        outcome: TrialOutcome,
        *,
        f_after_first_step: float | None,
        is_clipped: bool,
        slopes_are_exact: bool,
        crosses_minimum_nearby: bool,
        norm_change: float,
    ) -> None:
        """Set the radius for the next trial.

        Parameters
        ----------
        outcome : TrialOutcome
        f_after_first_step : float or None
            f(x + s) if this is the first accepted step of the run, and else None.
        is_clipped : bool
            Whether the bounds clipped the step, and its decrease is above the noise.
        slopes_are_exact : bool
            False for finite differences, which know no more than the values of f.
        crosses_minimum_nearby : bool
            Whether :func:`crosses_minimum` holds for a step that is very short.
        norm_change : float
            The factor by which lengths have grown in the model's norm.
        """
        trial = outcome.trial
        if f_after_first_step is not None and self._first_radius_is_a_guess:
            trial = _with_radius_from_first_step(trial, outcome.sy, f_after_first_step)
        if is_clipped:
            trial = _with_larger_radius_if_concave(trial)
        radius = self._apply_rule(
            _with_decrease_from_slopes(trial, outcome.sy) if slopes_are_exact else trial
        )
        if slopes_are_exact and _has_passed_a_maximum(outcome):
            radius = min(radius, _fraction_to_cubic_minimum(outcome) * trial.length)
        if crosses_minimum_nearby:
            shortened = _FRACTION_KEPT_AT_KINK * trial.length
            radius = max(radius, trial.radius if trial.accepted else shortened)
        self.radius = min(radius * norm_change, LARGEST_RADIUS)

    def _apply_rule(self, trial: Trial) -> float:
        radius = float(self._rule.next_radius(trial))
        if not radius >= 0:  # a radius that has underflowed to 0 is a stall, not an error
            raise ValueError(
                f"radius_rule returned {radius}; it must be a positive length."
            )
        return radius


def crosses_minimum(outcome: TrialOutcome) -> bool:
    """Tell whether the slope along the step has turned positive, without a jump in f."""
    trial = outcome.trial
    has_turned = outcome.has_gradient and outcome.sy > -trial.slope
    return has_turned and trial.ratio > _LEAST_RATIO_AT_KINK


def _has_passed_a_maximum(outcome: TrialOutcome) -> bool:
    """Tell whether f has increased, although it decreases at both ends of the step."""
    trial = outcome.trial
    descends_at_end = outcome.has_gradient and trial.slope + outcome.sy < 0
    return descends_at_end and trial.slope < 0 and trial.reduction < 0


def _fraction_to_cubic_minimum(outcome: TrialOutcome) -> float:
    """Return the fraction of the step at which the interpolating cubic is least.

    This is formula (3.59) of Nocedal and Wright, with f divided by ``|g's|``.
    """
    trial = outcome.trial
    end_slope = -1 - outcome.sy / trial.slope
    d1 = end_slope - 1 - 3 * trial.reduction / trial.slope
    d2 = math.sqrt(d1 * d1 + end_slope)
    fraction = 1 - (end_slope + d2 - d1) / (end_slope + 1 + 2 * d2)
    return max(_LEAST_CUBIC_FRACTION, fraction)


def guessed_radius(model: LocalModel, at: Iterate) -> float:
    """Return a radius for an iterate at which nothing is known of the curvature."""
    return _guess(at.f, model.gradient_norm(), *model.reference_lengths(at))


def _guess(f: float, gradient_norm: float, x_length: float, unit_length: float) -> float:
    """Return ``2|f| / ||g||``, limited by the length of x or else of a unit move.

    That is the distance to the minimum of a parabola whose least value is 0.
    """
    distance = 2 * abs(f) / gradient_norm if gradient_norm else 0.0
    longest = _MOST_INITIAL_FRACTION * x_length
    if distance and x_length:
        return min(max(distance, _LEAST_INITIAL_FRACTION * x_length), longest)
    if longest:
        return longest
    # From the origin, a large constant in f must not send the first step onto a
    # plateau. A guess that is too short costs only an evaluation or two.
    return min(distance, unit_length) if distance else unit_length


def _with_radius_from_first_step(trial: Trial, sy: float, f: float) -> Trial:
    """Return the trial with a larger radius, if the slope has hardly changed along it.

    The new radius reaches the minimum along the step, as s'y predicts it, but no
    further than the minimum of a parabola whose least value is 0.
    """
    if not abs(sy) < _SMALL_SLOPE_CHANGE * -trial.slope:
        return trial
    to_minimum = -trial.slope / abs(sy) if sy else _GROWTH_IF_LINEAR
    growth = min(to_minimum, 2 * abs(f) / -trial.slope)
    return attrs.evolve(trial, radius=max(trial.radius, trial.length * growth))


def _with_larger_radius_if_concave(trial: Trial) -> Trial:
    """Return a clipped trial with a larger radius, if f was concave along the step.

    The solution then tends to be a vertex of the box, and the box will stop a long step.
    """
    if trial.reduction < -trial.slope:
        return trial
    radius = max(trial.radius, _GROWTH_IF_CONCAVE * trial.length)
    return attrs.evolve(trial, radius=radius)


def _with_decrease_from_slopes(trial: Trial, sy: float) -> Trial:
    """Return the trial with the decrease ``-g's - s'y/2``, if the step ended too early.

    It ended too early if over half of the initial slope remains, so that a line search
    would go further. Without this, a gradient that is too large by a constant factor
    would give a poor ratio on every step, and the radius could never grow.
    """
    from_slopes, is_still_steep = -trial.slope - sy / 2, sy < -trial.slope / 2
    if is_still_steep and trial.accepted and from_slopes > trial.reduction:
        return attrs.evolve(trial, reduction=from_slopes)
    return trial
