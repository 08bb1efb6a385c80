"""Rules that set the trust-region radius from the outcome of a trial step.

A rule is the update in Algorithm 4.1 of Nocedal and Wright. It depends mainly on the
ratio of the actual to the predicted decrease of f along the step s,

    ratio = (f(x) - f(x + s)) / (m(0) - m(s)),

where m is the quadratic model. ``radius_controller.py`` applies the rule.
"""

import abc

import attrs

# After a rejection the radius lies between these fractions of the step's length. They
# are the usual safeguards of a backtracking line search.
_LEAST_BACKTRACKING = 0.1
_MOST_BACKTRACKING = 0.5
# Below this ratio an accepted step has hardly decreased f, and the radius is halved.
_INSUFFICIENT_RATIO = 1e-4
# Below this ratio the model is poor, and the radius is cut to the step's length.
_POOR_RATIO = 0.1
# Above this ratio the model is good, and the radius may grow.
_GOOD_RATIO = 0.5


@attrs.frozen
class Trial:
    """The outcome of one trial step s from the iterate x.

    Attributes
    ----------
    radius, length : float
        The radius, and the length of s, which is at most the radius.
    reduction : float
        The actual decrease ``f(x) - f(x + s)``; ``-inf`` if f or its gradient was not
        finite. In two cases it is ``-(g(x) + g(x + s))'s / 2`` instead, the estimate
        from the slopes: if the difference of the values is lost in rounding or noise,
        and if that estimate is larger while f still decreases steeply at ``x + s``.
    predicted : float
        The decrease that the model predicted; positive.
    slope : float
        The directional derivative ``g(x) @ s``.

    See Also
    --------
    RadiusRule : Chooses the next radius from this.
    """

    radius: float
    length: float
    reduction: float
    predicted: float
    slope: float

    @property
    def ratio(self) -> float:
        """The actual decrease divided by the predicted decrease."""
        return self.reduction / self.predicted

    @property
    def accepted(self) -> bool:
        """Whether the step is taken. Every step that decreases f is."""
        return self.reduction > 0


class RadiusRule(abc.ABC):
    """Sets the next radius. A subclass defines :meth:`next_radius`, without state.

    See Also
    --------
    QuickRadius : The default rule.
    Trial : What the rule is told about each step.
    """

    @abc.abstractmethod
    def next_radius(self, trial: Trial) -> float:
        """Return a positive radius; below ``trial.length`` after a rejection."""


@attrs.frozen
class QuickRadius(RadiusRule):
    """Shrinks by interpolation and grows fast; the default.

    After a rejection, the radius goes to the minimizer of the parabola through
    the two values and the slope, kept between 0.1 and 0.5 of the step's length.

    Parameters
    ----------
    growth : float, default 4
        After a good step, the radius is at least this multiple of its length.

    See Also
    --------
    RadiusRule : The base class, for a rule of your own.
    """

    growth: float = attrs.field(
        default=4.0, converter=float, validator=attrs.validators.gt(1)
    )

    def next_radius(self, trial: Trial) -> float:
        """Return the radius for the next trial."""
        if not trial.accepted:
            curvature = -2 * (trial.reduction + trial.slope)
            fraction = -trial.slope / curvature if curvature > 0 else _MOST_BACKTRACKING
            fraction = min(max(fraction, _LEAST_BACKTRACKING), _MOST_BACKTRACKING)
            return trial.length * fraction
        ratio = trial.ratio
        if ratio < _POOR_RATIO:
            return trial.length * (0.5 if ratio < _INSUFFICIENT_RATIO else 1.0)
        if ratio > _GOOD_RATIO:
            return max(trial.radius, self.growth * trial.length)
        return trial.radius
