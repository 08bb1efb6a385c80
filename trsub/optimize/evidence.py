"""How far f really fell, where rounding or a wrong gradient may mislead."""

import math

import attrs

from trsub._checks import EPS

# The rounding error assumed in f, in units of its precision.
_ROUNDING = 16
# Noise is believed up to this share of |f|, or of the largest |f| so far.
_NOISE_LIMIT = (1e-4, 1e-12)
# So many trials with one and the same mismatch prove the gradient wrong.
_PROOF = 4


@attrs.define
class Evidence:
    """Weighs the change in f against the slopes at both ends of each step."""

    lowest: float
    largest: float
    precision: float = EPS
    noise: float = 0.0
    # For each trial in a row where f rose against two like slopes: rise/slope.
    doubts: list[float] = attrs.Factory(list)

    def is_rounding(self, f: float, new_f: float) -> bool:
        """Tell whether the change in f could be rounding error."""
        return abs(f - new_f) <= self._tolerance(f)

    def reduction(self, f: float, new_f: float, slope: float, new_slope: float) -> float:
        """Return the fall in f, by the trapezoid rule where f cannot show it."""
        estimate = -(slope + new_slope) / 2
        straight = slope < 0 and abs(new_slope - slope) < -0.5 * slope
        if straight and new_f >= f and not self.is_rounding(f, new_f):
            self.doubts.append((new_f - f) / estimate)
            limit = max(_NOISE_LIMIT[0] * abs(f), _NOISE_LIMIT[1] * self.largest)
            if len(self.doubts) > 1 and not self._steady(2) and new_f - f < limit:
                self.noise = 2 * (new_f - f)
        else:
            self.doubts.clear()
        # The slopes may not lead f uphill by more than rounding in all.
        if self.is_rounding(f, new_f) and new_f <= self.lowest + 4 * self._tolerance(f):
            return estimate
        return f - new_f

    def accept(self, f: float) -> None:
        """Note the value at a new iterate."""
        if f < self.lowest - 100 * self.noise:
            self.noise /= 2
        self.lowest, self.largest = min(self.lowest, f), max(self.largest, abs(f))
        self.doubts.clear()

    @property
    def gradient_is_wrong(self) -> bool:
        """Whether f keeps rising in proportion to steps that should lower it."""
        return len(self.doubts) >= _PROOF and self._steady(_PROOF)

    def _tolerance(self, f: float) -> float:
        return max(_ROUNDING * self.precision * abs(f), self.noise)

    def _steady(self, count: int) -> bool:
        recent = self.doubts[-count:]
        return math.isclose(min(recent), max(recent), rel_tol=0.3)
