"""Rules that set the trust-region radius."""

import abc

import attrs


@attrs.frozen
class Trial:
    """What became of one trial step.

    Attributes
    ----------
    radius, length : float
        The radius, and the step's length, which is at most that.
    reduction : float
        How far f fell; ``-inf`` if f or its gradient was not finite.
    predicted : float
        How far the model fell; positive.
    slope : float
        g's, at the step's start.
    """

    radius: float
    length: float
    reduction: float
    predicted: float
    slope: float

    @property
    def ratio(self) -> float:
        """The actual reduction over the predicted one."""
        return self.reduction / self.predicted

    @property
    def accepted(self) -> bool:
        """Whether the step is taken, as is every step that lowers f."""
        return self.reduction > 0


class RadiusRule(abc.ABC):
    """Sets the next radius. A subclass defines :meth:`next_radius`, without state."""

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
    """

    growth: float = attrs.field(
        default=4.0, converter=float, validator=attrs.validators.gt(1)
    )

    def next_radius(self, trial: Trial) -> float:
        """Return the radius for the next trial."""
        if not trial.accepted:
            bend = -trial.reduction - trial.slope
            share = -trial.slope / (2 * bend) if bend > 0 else 0.5
            return trial.length * min(max(share, 0.1), 0.5)
        if trial.ratio < 0.1:
            return trial.length * (0.5 if trial.ratio < 1e-4 else 1.0)
        if trial.ratio > 0.5:
            return max(trial.radius, self.growth * trial.length)
        return trial.radius
