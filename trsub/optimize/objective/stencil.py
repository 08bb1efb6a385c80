"""Finite differences along the coordinate axes, of order 1 to 3, within bounds.

Along each variable, f is evaluated at ``order`` points a few steps h from x. The
polynomial through those values and f(x) gives the *differences* ``h f'``, ``h^2 f''``
and ``h^3 f'''``. One point gives the forward difference, and two the central one.
"""

from collections.abc import Iterator

import attrs
import numpy as np
from numpy.typing import NDArray

from trsub._checks import Array
from trsub.optimize.measurement.samples import NOISE_MULTIPLE
from trsub.optimize.objective.values import Values

# The points, in steps from x, if the bounds leave room on both sides of x.
_CENTRAL = np.array([1.0, -1.0, 2.0])
# The points if there is room on one side only.
_ONE_SIDED = np.array([1.0, 2.0, 3.0])
# At a maximum along a variable, the slope is taken from this number of steps away. It is
# then large enough that no test for success mistakes the point for a minimum.
_STEPS_FROM_MAXIMUM = 100


@attrs.frozen(eq=False)
class PolynomialFit:
    """The step h of each variable, and in row k - 1 the differences ``h^k f^(k)``."""

    steps: Array
    differences: Array

    def slopes(self) -> Array:
        """Return the first derivatives."""
        return np.asarray(self.differences[0] / self.steps)

    def slopes_off_maxima(self, noise: float) -> Array:
        """Return the same, but at a maximum the slope a little to one side."""
        first = self.differences[0]
        if len(self.differences) > 1:
            # At a maximum the slope is zero, although f decreases on either side.
            second = self.differences[1]
            is_maximum = -second / 2 > np.maximum(np.abs(first), NOISE_MULTIPLE * noise)
            first = np.where(
                is_maximum, np.copysign(_STEPS_FROM_MAXIMUM * second, first), first
            )
        return np.asarray(first / self.steps)


@attrs.frozen(eq=False)
class Stencil:
    """The points around x that differ from it in one variable, within the box."""

    values: Values
    x: Array
    f: float
    lower: Array
    upper: Array

    def fit(self, chosen: NDArray[np.intp], steps: Array, order: int) -> PolynomialFit:
        """Evaluate f at ``order`` points along each chosen variable."""
        x, lower, upper = self.x[chosen], self.lower[chosen], self.upper[chosen]
        points = points_within_bounds(x, steps, order, lower, upper)
        values = self._evaluate(chosen, points)
        # Where f is not finite, x is at the edge of its domain, as if at a bound.
        lower = np.where(np.any(~np.isfinite(values) & (points < x), axis=0), x, lower)
        upper = np.where(np.any(~np.isfinite(values) & (points > x), axis=0), x, upper)
        again = ~np.isfinite(values).all(axis=0) & (lower < upper)
        if again.any():
            points = np.where(
                again, points_within_bounds(x, steps, order, lower, upper), points
            )
            values[:, again] = self._evaluate(chosen[again], points[:, again])
        steps = np.abs(points[0] - x)
        with np.errstate(all="ignore"):
            return PolynomialFit(
                steps, _derivatives((points - x) / steps, values - self.f)
            )

    def _evaluate(self, chosen: NDArray[np.intp], points: Array) -> Array:
        def shifted() -> Iterator[Array]:
            for row in points:
                for index, entry in zip(chosen, row, strict=True):
                    point = self.x.copy()
                    point[index] = entry
                    yield point

        return np.reshape(self.values.at_each(shifted(), points.size), points.shape)


def points_within_bounds(
    x: Array, steps: Array, order: int, lower: Array, upper: Array
) -> Array:
    """Return each variable's values at the points, one point a row, within bounds."""
    above, below = upper - x, x - lower
    steps = np.maximum(steps, 2 * np.spacing(np.abs(x)))
    steps = np.minimum(steps, np.maximum(above, below) / order)
    side = np.where(above >= np.minimum(order * steps, below), steps, -steps)
    is_central = np.minimum(above, below) >= steps
    multiples = np.where(is_central, _CENTRAL[:order, None], _ONE_SIDED[:order, None])
    points: Array = np.clip(x + side * multiples, lower, upper)
    return points


def _derivatives(nodes: Array, changes: Array) -> Array:
    """Return the derivatives at 0 of the polynomials through (0, 0) and the points."""
    orders = np.arange(1, len(nodes) + 1)
    taylor = nodes.T[:, :, None] ** orders / np.cumprod(orders)
    return np.asarray(np.linalg.solve(taylor, changes.T[:, :, None])[:, :, 0].T, float)
