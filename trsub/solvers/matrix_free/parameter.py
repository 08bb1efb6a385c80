"""LSTRS's choice of the parameter alpha, by safeguarded rational interpolation.

An eigenvalue lambda of the bordered matrix [[alpha, g'], [g, B]] with the eigenvector
(1, x) satisfies ``(B - lambda*I) x = -g`` and

    alpha = lambda + phi(lambda),    phi = -g'x,    d phi / d lambda = ||x||^2.

The aim is the alpha for which ||x|| equals the radius, which is 1. Near the lowest
eigenvalue of B, phi has a pole and 1/||x|| is nearly linear in lambda.
"""

import math

import attrs


@attrs.frozen
class Sample:
    """One value of alpha, with the eigenvalue lambda and the ||x|| that it gave."""

    alpha: float
    eigenvalue: float
    norm: float

    def extrapolated_alpha(self, eigenvalue: float) -> float:
        """Return the alpha that belongs to ``eigenvalue``, to first order."""
        return self.alpha + (1 + self.norm**2) * (eigenvalue - self.eigenvalue)


@attrs.define
class Bracket:
    """An interval that contains the optimal alpha, and the last two samples."""

    low: float
    high: float
    samples: list[Sample] = attrs.Factory(list)

    @property
    def middle(self) -> float:
        """The midpoint."""
        return (self.low + self.high) / 2

    def next_alpha(self, sample: Sample, upper_bound: float) -> float:
        """Record a sample, and return the next alpha to try.

        ``upper_bound`` is at least the lowest eigenvalue of B. The result is the first
        of these that lies in the bracket: the rational interpolation, the linear
        extrapolation to ``upper_bound`` from the sample with the shorter x, and the
        midpoint.
        """
        self.samples = [*self.samples[-1:], sample]
        shorter = min(self.samples, key=lambda s: s.norm)
        try:
            if len(self.samples) == 1:
                interpolated = _one_point_interpolation(sample)
            else:
                interpolated = _two_point_interpolation(
                    self.samples[0], sample, upper_bound
                )
        except ZeroDivisionError:
            interpolated = math.nan
        for alpha in (interpolated, shorter.extrapolated_alpha(upper_bound)):
            if self.low < alpha < self.high:
                return alpha
        return self.middle


def _one_point_interpolation(sample: Sample) -> float:
    """Return the alpha with ||x|| = 1, if ``phi = gamma**2 / (pole - lambda)``.

    gamma and the pole are chosen to match phi and its derivative at the sample.
    """
    gamma = (sample.alpha - sample.eigenvalue) / sample.norm
    return sample.alpha + gamma * (1 - sample.norm) * (1 + 1 / sample.norm)


def _two_point_interpolation(old: Sample, new: Sample, upper_bound: float) -> float:
    """Return the alpha with ||x|| = 1, if 1/||x|| is linear in lambda.

    The lambda that is aimed at is limited to ``upper_bound``.
    """
    norm_change = new.norm - old.norm
    eigenvalue_change = new.eigenvalue - old.eigenvalue
    to_unit_norm = eigenvalue_change * old.norm * (1 - new.norm) / norm_change
    target = min(new.eigenvalue + to_unit_norm, upper_bound)
    # Interpolate alpha linearly at the target, and correct for the curvature of phi.
    weight = (new.eigenvalue - target) / eigenvalue_change
    linear = weight * old.alpha + (1 - weight) * new.alpha
    correction = old.norm * new.norm * norm_change
    correction /= weight * new.norm + (1 - weight) * old.norm
    return linear + correction * (old.eigenvalue - target) * weight
