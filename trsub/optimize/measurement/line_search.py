"""Finds how far f decreases along a direction, from a first step that may be tiny."""

import math

import attrs
import numpy as np

from trsub._checks import Array
from trsub.optimize.measurement.samples import Point, Procedure, Samples

#: The step grows by this factor at a time.
EXPANSION = 10
# After this number of evaluations, a run goes on from the lowest point so far.
_MAX_EVALUATIONS = 60
# Bisection ends when the values in the bracket differ by this fraction of the decrease.
_REMAINING_FRACTION = 0.02


@attrs.define
class ExpandingSearch:
    """A search over the multiples t of a step, by the changes ``f(x + t s) - f(x)``.

    The multiple grows tenfold for as long as that at least doubles the decrease, so the
    search does not run on over a plateau. A minimum that has been bracketed is then
    located by bisection, which unlike interpolation also works at a kink.
    """

    #: A decrease up to this size is not worth locating.
    negligible: float
    #: The multiples that have been tried, and the change of f at each.
    multiples: list[float] = attrs.Factory(list)
    changes: list[float] = attrs.Factory(list)

    def next_multiple(self) -> float | None:
        """Return the multiple to try next, or None if the search has ended."""
        if not self.multiples:
            return 1.0
        if len(self.multiples) >= _MAX_EVALUATIONS:
            return None
        t, change = np.array([[0.0, *self.multiples], [0.0, *self.changes]])
        order = np.argsort(t)
        t, change = t[order], change[order]
        if change[-1] < 2 * change[-2] and change[-1] == change.min():
            return float(EXPANSION * t[-1])
        best = int(change.argmin())
        if not (change[best] < -self.negligible and 0 < best < len(t) - 1):
            return None
        higher = best - 1 if change[best - 1] > change[best + 1] else best + 1
        if change[higher] - change[best] <= -change[best] * _REMAINING_FRACTION:
            return None
        return float(t[best] + t[higher]) / 2

    def add(
        self, multiple: float, change: float, slope: float, new_slope: float, noise: float
    ) -> None:
        """Record the change of f at a multiple. NaN and inf count as an increase.

        The slopes are g's at x and at x + s, for the step s that was taken; or NaN unless
        g is exact. If they agree, they show a change below the ``noise`` of the values.
        """
        if abs(change) <= noise and abs(new_slope - slope) < -slope / 2:
            change = slope
        self.multiples.append(multiple)
        self.changes.append(change if math.isfinite(change) else math.inf)

    def best(self) -> tuple[float, float]:
        """Return the multiple with the lowest value so far, and its change of f."""
        change, multiple = min(zip(self.changes, self.multiples, strict=True))
        return multiple, change


def search_along(
    step: Array, point: Point, samples: Samples, negligible: float
) -> Procedure[None]:
    """Search along a step from the point; ``samples`` then knows the lowest value."""
    search = ExpandingSearch(negligible)
    while (multiple := search.next_multiple()) is not None:
        points = point.moved(multiple * step[None])
        (f,), (g,) = yield from samples.at(points)
        taken = points[0] - point.x
        slope = math.nan if point.g is None else float(point.g @ taken)
        search.add(multiple, float(f) - point.f, slope, float(g @ taken), point.noise)
