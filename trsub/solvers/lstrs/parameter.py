"""The search for alpha, by safeguarded rational interpolation. The radius is 1."""

import math

import attrs


@attrs.frozen
class Sample:
    """For one alpha: an eigenvalue, and the length of the step that it gives."""

    alpha: float
    value: float
    reach: float

    def tangent(self, value: float) -> float:
        """Extrapolate alpha linearly to another eigenvalue."""
        return self.alpha + (1 + self.reach**2) * (value - self.value)


@attrs.define
class Bracket:
    """An interval around the optimal alpha, and the last two samples."""

    low: float
    high: float
    samples: list[Sample] = attrs.Factory(list)

    @property
    def middle(self) -> float:
        """The midpoint."""
        return (self.low + self.high) / 2

    def next_alpha(self, sample: Sample, ceiling: float) -> float:
        """Return the next trial; B has an eigenvalue at or below ``ceiling``."""
        self.samples = [*self.samples[-1:], sample]
        shorter = min(self.samples, key=lambda s: s.reach)
        try:
            interpolated = self._interpolate(ceiling)
        except ZeroDivisionError:
            interpolated = math.nan
        for alpha in (interpolated, shorter.tangent(ceiling)):
            if self.low < alpha < self.high:
                return alpha
        return self.middle

    def _interpolate(self, ceiling: float) -> float:
        if len(self.samples) == 1:
            (only,) = self.samples
            slope = (only.alpha - only.value) / only.reach
            return only.alpha + slope * (1 - only.reach) * (1 + 1 / only.reach)
        old, new = self.samples
        growth, span = new.reach - old.reach, new.value - old.value
        # The eigenvalue at which 1/reach, taken as linear, is 1.
        aim = min(new.value + span * old.reach * (1 - new.reach) / growth, ceiling)
        weight = (new.value - aim) / span
        bend = old.reach * new.reach * growth
        bend /= weight * new.reach + (1 - weight) * old.reach
        linear = weight * old.alpha + (1 - weight) * new.alpha
        return linear + bend * (old.value - aim) * weight
