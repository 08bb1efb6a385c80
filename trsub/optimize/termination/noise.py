"""The rounding error and the noise in the values of f.

The noise is measured from 12 values of f at equal distances on a short line. A
polynomial of degree 4 fits a smooth f there to working precision, so the residual of
that fit is noise. This follows Moré and Wild, "Estimating computational noise", SIAM
Journal on Scientific Computing 33 (2011), doi:10.1137/100786125.
"""

import math

import attrs
import numpy as np

from trsub._checks import EPS
from trsub.optimize.measurement.samples import NOISE_MULTIPLE
from trsub.optimize.step.region import Iterate, Region
from trsub.space import Vector

# On the probe's line, differences of this order of a smooth f are below its rounding.
_DIFFERENCE_ORDER = 5
# With fewer points, the differences of noise would often all have one sign by chance,
# and be taken for those of a smooth function.
_PROBE_POINTS = 12
# If the first two values are equal, f is rounded coarsely, and the probe starts again
# on a line that is longer by this factor.
_WIDENING_FACTOR = 100
# It does so at most this number of times. Rounding can make f constant over a distance
# that is far larger than x.
_MAX_WIDENINGS = 5


@attrs.define
class Noise:
    """What is known of the errors in the values of f."""

    #: The machine epsilon of the type in which f or its gradient is returned.
    precision: float = EPS
    #: The standard deviation that the last :class:`NoiseProbe` measured, or 0.
    deviation: float = 0.0
    #: The least value of f at an iterate.
    lowest_f: float = math.inf

    def tolerance(self, f: float) -> float:
        """Return the largest change in f that could be rounding error or noise."""
        rounding, deviation = self.precision * abs(f), self.deviation
        # This is called several times in each trial, and a comparison is faster than max.
        return NOISE_MULTIPLE * (deviation if deviation > rounding else rounding)

    def rounding(self, f: float) -> float:
        """Return the largest change in f that could be rounding error alone."""
        return NOISE_MULTIPLE * self.precision * abs(f)


@attrs.define
class NoiseProbe:
    """Values of f at equal distances on a short line from the iterate.

    The line follows the steepest descent after each variable is divided by its current
    size. So the probe also finds a decrease if the run has neglected a variable in very
    large units. That only withholds some tests for success; the run does not move there.
    """

    values: list[float] = attrs.Factory(list)
    #: The number of times that the line was lengthened.
    widenings: int = 0

    def next_point(self, at: Iterate, region: Region, precision: float) -> Vector:
        """Return the next point. The spacing is that of central differences."""
        space, xp = region.space, region.space.xp
        g_times_x = at.x * (at.g if at.free is None else at.g * at.free)
        (largest,) = space.max_norms(g_times_x)
        spacing = precision ** (1 / 3) * _WIDENING_FACTOR**self.widenings
        relative_length = spacing * _PROBE_POINTS
        if 0 < largest < math.inf and not self.widenings:
            line = -at.x * (g_times_x / largest) * relative_length
        else:
            # Away from the origin, so that no variable changes its sign. No variable
            # moves by more than 1 + |x|, so that f does not overflow.
            line = xp.where(at.x == 0, space.full(1.0), at.x) * relative_length
            line = line / xp.maximum(xp.abs(line) / (1 + xp.abs(at.x)), space.full(1.0))
        line = region.inside(at.x + line) - at.x
        return region.inside(at.x + line * ((len(self.values) + 1) / _PROBE_POINTS))

    def add(self, f: float) -> bool:
        """Take the value at :meth:`next_point`; tell whether the probe is complete."""
        self.values.append(f)
        if self.values == [f, f] and self.widenings < _MAX_WIDENINGS:
            self.values, self.widenings = [], self.widenings + 1
        return len(self.values) == _PROBE_POINTS

    def deviation(self) -> float:
        """Return the standard deviation of the noise, or 0 if the line shows none."""
        differences = np.diff(self.values, _DIFFERENCE_ORDER)
        if not -math.inf < differences.min() <= 0 <= differences.max() < math.inf:
            return 0.0  # the differences of noise would change sign
        t = np.linspace(-1, 1, _PROBE_POINTS)
        changes = np.subtract(self.values, self.values[0])
        residual = changes - np.polyval(np.polyfit(t, changes, _DIFFERENCE_ORDER - 1), t)
        deviation = math.hypot(*residual) / math.sqrt(_PROBE_POINTS - _DIFFERENCE_ORDER)
        # If f rises steeply along the line, the residual may be only the rounding error
        # of those large values, which does not apply at the iterate.
        return deviation if deviation > NOISE_MULTIPLE * EPS * changes.max() else 0.0
