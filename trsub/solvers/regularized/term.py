"""The term ``weight/power * ||p||**power``, and the regularized model in one variable.

A power of a length can overflow or underflow although its product with the weight does
not. The formulas here then use logarithms.
"""

import math

import attrs

from trsub._checks import EPS
from trsub.space import Library

#: No radius is outside this range, which leaves room for rounding within float64.
LEAST_RADIUS, LARGEST_RADIUS = 1e-300, 1e300
# The exponential of a number up to this magnitude neither overflows nor underflows.
_SAFE_EXPONENT = 700.0
# The relative error of the computed length of a step.
_LENGTH_ERROR_IN_EPSILONS = 4
# Newton's method in one variable takes about 5 steps, and about 40 at the very most.
_MAX_NEWTON_STEPS = 100


@attrs.frozen
class Regularization:
    """The term ``weight/power * ||p||**power``, for ``weight > 0`` and ``power > 2``."""

    weight: float
    power: float

    def multiplier(self, length: float) -> float:
        """Return ``weight * length**(power - 2)``, which may be inf."""
        if length == 0:
            return 0.0
        exponent = (self.power - 2) * math.log(length)
        if abs(exponent) < _SAFE_EXPONENT:
            return self.weight * math.pow(length, self.power - 2)
        return _exp(math.log(self.weight) + exponent)

    def multiplier_of_step(
        self, length: float, sigma: float, epsilon: float = EPS
    ) -> float:
        """Return the multiplier of a minimizer whose trust-region multiplier is sigma.

        Sigma is inaccurate if it is tiny beside B. The formula in :meth:`multiplier` is
        inaccurate if the power is large, since it magnifies the length's relative error,
        which is a few times ``epsilon``. So sigma is returned only if the two agree to
        within that magnified error, or if the true length is too small to represent.
        """
        by_formula = self.multiplier(length)
        error = _LENGTH_ERROR_IN_EPSILONS * epsilon * self.power * sigma
        is_too_short = 0 < length < 2 * LEAST_RADIUS and sigma > 0
        return sigma if abs(by_formula - sigma) <= error or is_too_short else by_formula

    def length(self, multiplier: float) -> float:
        """Return ``(multiplier / weight)**(1 / (power - 2))``, which may be inf."""
        if multiplier <= 0:
            return 0.0
        return _exp(_log_of_ratio(multiplier, self.weight) / (self.power - 2))

    def value(self, length: float) -> float:
        """Return ``weight/power * length**power``."""
        return self.multiplier(length) / self.power * length * length

    def length_for_value(self, value: float) -> float:
        """Return the length at which the term equals ``value``; 0 if there is none."""
        if value <= 0:
            return 0.0
        return _exp(_log_of_ratio(self.power * value, self.weight) / self.power)

    def check_range(self, length: float, library: Library, value: float = 0.0) -> None:
        """Raise if a step of this length, its term or the model's ``value`` overflows."""
        largest = min(LARGEST_RADIUS, float(library.xp.finfo(library.dtype).max))
        if not (length < largest / 2 and math.isfinite(self.value(length) + value)):
            raise ValueError(
                f"With weight={self.weight:g} and power={self.power:g}, the minimizer is "
                "so long that it or its value overflows; pass a larger weight or power."
            )

    def minimizer_on_line(self, slope: float, curvature: float, unit: float) -> float:
        """Return the length r of the minimizer of a model with one variable.

        The model is ``-slope*unit*r + curvature*r**2/2 + weight/power * r**power``. Here
        ``slope >= 0``, and ``unit`` is any length, preferably one near r. The result
        may be 0 or inf. With ``y = log(r / unit)``, the derivative is zero where

            slope * exp(-y) + max(-curvature, 0) = sigma * exp((power - 2)*y)
                                                   + max(curvature, 0),

        for ``sigma = multiplier(unit)``. The logarithm of the ratio of the two sides is
        decreasing in y, and either convex or concave. So Newton's method converges to its
        root from any start.
        """
        if slope == 0:
            return self.length(-curvature)
        # Every term is divided by this, so that the logarithms of the large ones are
        # near 0 and have small rounding errors.
        scale = max(slope, abs(curvature))
        exponent, sigma = self.power - 2, self.multiplier(unit)
        if 0 < sigma < math.inf:
            log_sigma = _log_of_ratio(sigma, scale)
        else:
            log_sigma = _log_of_ratio(self.weight, scale) + exponent * math.log(unit)
        log_slope = _log_of_ratio(slope, scale)
        log_negative_part = _log_of_ratio(max(-curvature, 0.0), scale)
        log_positive_part = _log_of_ratio(max(curvature, 0.0), scale)
        y = 0.0
        for _ in range(_MAX_NEWTON_STEPS):
            left, left_share = _log_of_sum(log_slope - y, log_negative_part)
            right, right_share = _log_of_sum(log_sigma + exponent * y, log_positive_part)
            y += (left - right) / (left_share + exponent * right_share)
            # The error after a Newton step is about the square of that before it.
            if abs(left - right) <= math.sqrt(EPS) * min(exponent, 1.0):
                break
        return unit * math.exp(y) if abs(y) < _SAFE_EXPONENT else _exp(math.log(unit) + y)


def _exp(exponent: float) -> float:
    """Return the exponential, or inf if that overflows."""
    try:
        return math.exp(exponent)
    except OverflowError:
        return math.inf


def _log_of_ratio(numerator: float, denominator: float) -> float:
    """Return ``log(numerator / denominator)``, even if the ratio is 0 or overflows."""
    ratio = numerator / denominator
    if LEAST_RADIUS < ratio < LARGEST_RADIUS:
        return math.log(ratio)
    return math.log(numerator) - math.log(denominator) if numerator else -math.inf


def _log_of_sum(log_a: float, log_b: float) -> tuple[float, float]:
    """Return ``log(a + b)`` and ``a / (a + b)``, given the logarithms of a and b."""
    smaller_to_larger = math.exp(-abs(log_a - log_b))
    share = (1.0 if log_a > log_b else smaller_to_larger) / (1 + smaller_to_larger)
    return max(log_a, log_b) + math.log1p(smaller_to_larger), share
