"""How far f really fell, where rounding or a wrong gradient may mislead."""

import math

import attrs

from trsub._checks import EPS
from trsub.storage.runs import RunRecord

# The rounding error assumed in f, in units of its precision.
_ROUNDING = 16
# Noise is believed up to this share of |f|, or of the largest |f| so far.
_NOISE_LIMIT = (1e-4, 1e-12)
# So many trials with one and the same mismatch prove the gradient wrong.
_PROOF = 4


@attrs.define
class Noise:
    """Weighs the change in f against the slopes at both ends of each step."""

    lowest: float = math.inf
    largest: float = 0.0
    precision: float = EPS
    level: float = 0.0
    # For each trial in a row where f rose against two like slopes: rise/slope.
    mismatches: list[float] = attrs.Factory(list)

    def tolerance(self, f: float) -> float:
        """Return the change in f that could be rounding error or noise."""
        return max(_ROUNDING * self.precision * abs(f), self.level)

    def reduction(self, f: float, new_f: float, slope: float, new_slope: float) -> float:
        """Return the fall in f, by the trapezoid rule where f cannot show it."""
        estimate = -(slope + new_slope) / 2
        straight = slope < 0 and abs(new_slope - slope) < -0.5 * slope
        if straight and new_f - f > self.tolerance(f):
            self.mismatches.append((new_f - f) / estimate)
            limit = max(_NOISE_LIMIT[0] * abs(f), _NOISE_LIMIT[1] * self.largest)
            if len(self.mismatches) > 1 and not self._steady(2) and new_f - f < limit:
                self.level = 2 * (new_f - f)
        else:
            self.mismatches.clear()
        tolerance = self.tolerance(f)
        # The slopes may not lead f uphill by more than rounding in all.
        if abs(f - new_f) <= tolerance and new_f <= self.lowest + 4 * tolerance:
            return estimate
        return f - new_f

    def accept(self, f: float) -> None:
        """Note the value at a new iterate."""
        if f < self.lowest - 100 * self.level:
            self.level /= 2
        self.lowest, self.largest = min(self.lowest, f), max(self.largest, abs(f))
        self.mismatches.clear()

    @property
    def gradient_is_wrong(self) -> bool:
        """Whether f keeps rising in proportion to steps that should lower it."""
        return len(self.mismatches) >= _PROOF and self._steady(_PROOF)

    def save(self, record: RunRecord) -> None:
        """Write what is known of the noise."""
        record.update(
            "noise",
            lowest_f=self.lowest,
            largest_f=self.largest,
            precision=self.precision,
            level=self.level,
            mismatches=self.mismatches,
        )

    def load(self, record: RunRecord) -> None:
        """Take it back."""
        saved = record.section("noise")
        self.lowest, self.largest = saved["lowest_f"], saved["largest_f"]
        self.precision, self.level = saved["precision"], saved["level"]
        self.mismatches = saved["mismatches"]

    def _steady(self, count: int) -> bool:
        recent = self.mismatches[-count:]
        return math.isclose(min(recent), max(recent), rel_tol=0.3)
