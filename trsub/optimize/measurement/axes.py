"""The first, rough look along each coordinate axis, before the Hessian is measured.

It finds how noisy f is, the units of each variable, and which variables a bound holds.
The differences are one-sided, toward the side of x that has more room in the box.
"""

import math

import numpy as np
from numpy.typing import NDArray

from trsub._checks import Array
from trsub.optimize.measurement.differences import SecondDifferences
from trsub.optimize.measurement.samples import NOISE_MULTIPLE, Procedure
from trsub.optimize.measurement.step_lengths import (
    LARGEST_ERROR,
    MAX_RELATIVE_STEP,
    SMALL_ERROR,
    quadratic_length,
    scale_to_target,
    shortened,
    target_change,
)

# A variable's size is the step that meets the target, over this fraction, unless |x| is
# larger. In double precision, f changes by about its own size over that distance.
_STEP_OVER_SIZE = 1e-4
# If f is not quadratic along any axis, the steps are changed by these powers of 10. A
# constant that was subtracted from f can hide that much rounding error.
_POWERS = sorted(range(-8, 9), key=abs)


class Axes:
    """The axes through one point. No step along them is longer than ``longest``."""

    def __init__(self, differences: SecondDifferences, longest: Array) -> None:
        self._differences, point = differences, differences.point
        below, above = point.x - point.lower, point.upper - point.x
        self._sides = np.where(above >= below, 1.0, -1.0)
        self._distances = np.minimum(below, above)
        self._allowed, self._room = longest, np.maximum(below, above) / 2
        self._longest = np.minimum(longest, self._room)
        resolution = np.spacing(np.abs(point.x).astype(point.dtype))
        self._is_movable = self._longest > resolution / SMALL_ERROR
        # The first step is short, since f may have a narrow minimum far from the origin.
        relative = math.sqrt(point.precision) * np.abs(point.x)
        first = np.where(point.x, relative, _STEP_OVER_SIZE)
        self._V = self._limit(np.diag(self._sides * first)[self._is_movable])

    def choose_target(self, scale: float) -> Procedure[tuple[float, float]]:
        """Return the target for the curvatures, and the change in f that may be noise.

        It is the usual target, unless f is quadratic along no axis at that length.
        """
        differences, point = self._differences, self._differences.point
        first = np.nan_to_num(np.abs((yield from self._curvatures(self._V))))
        diagonal = np.zeros(len(point.x))
        diagonal[self._is_movable] = np.nan_to_num(first / self._V.sum(axis=1) ** 2)
        # At x = 0 with f = 0, only the first steps give any scale.
        target = target_change(point, scale, diagonal) or first.max(initial=0.0) or 1.0
        self._V = yield from scale_to_target(
            self._curvatures, self._V, target, self._limit
        )
        V = self._centrally_limited(self._V)
        V = V[np.abs(V).sum(axis=1) > np.abs(self._V).sum(axis=1) / 2]
        sizes = np.abs((yield from differences.curvatures(V)))
        V = V[sizes > SMALL_ERROR * target]  # f may not depend on some variables
        if not len(V):
            return target, point.noise
        noise = yield from differences.noise(V)
        if (yield from differences.mismatches(V)).min() > SMALL_ERROR:
            step, mismatch = yield from quadratic_length(
                differences, V[0], self._centrally_limited, _POWERS
            )
            if mismatch <= LARGEST_ERROR:
                target = abs(float((yield from differences.curvatures(step[None]))[0]))
                noise = yield from differences.noise(step[None])
                noise = max(noise, NOISE_MULTIPLE * mismatch * target)
        return target, noise

    def examine(self, target: float) -> Procedure[tuple[Array, Array, NDArray[np.bool_]]]:
        """Return each variable's step and size, and whether no bound holds it."""
        differences, x = self._differences, self._differences.point.x
        V = yield from scale_to_target(self._curvatures, self._V, target, self._limit)
        V = yield from self._lengthened(V, target)
        steps, slopes, curvatures = np.ones(len(x)), np.zeros(len(x)), np.zeros(len(x))
        movable = self._is_movable
        steps[movable] = np.abs(V.sum(axis=1))
        (
            slopes[movable],
            curvatures[movable],
        ) = yield from differences.one_sided_curvatures(V)
        sizes = np.where(
            np.abs(curvatures) > SMALL_ERROR * target, steps / _STEP_OVER_SIZE, 1.0
        )
        sizes = np.maximum(
            np.abs(x), np.minimum(sizes, self._allowed / MAX_RELATIVE_STEP)
        )
        is_held = _is_held(self._distances / steps, slopes, np.abs(curvatures), target)
        # If they are not quite on their bounds, this shows how much lower f is there.
        to_bounds = np.where(is_held & movable, -self._sides * self._distances, 0.0)
        yield from differences.changes(to_bounds[None])
        return np.minimum(steps, MAX_RELATIVE_STEP * sizes), sizes, movable & ~is_held

    def _lengthened(self, V: Array, target: float) -> Procedure[Array]:
        """Let a step go past its limit if f is plainly quadratic along it, but too flat.

        The variable is then in larger units than x has shown.
        """
        curvatures = np.abs((yield from self._curvatures(V)))
        is_weak = (curvatures > 0) & (curvatures < SMALL_ERROR * target)
        is_weak[is_weak] = (
            yield from self._differences.mismatches(V[is_weak])
        ) < SMALL_ERROR
        wanted = np.abs(V[is_weak]).T @ np.sqrt(target / curvatures[is_weak])
        self._allowed = np.maximum(self._allowed, wanted / _STEP_OVER_SIZE)
        self._longest = np.minimum(self._allowed, self._room)
        return (yield from scale_to_target(self._curvatures, V, target, self._limit))

    def _curvatures(self, V: Array) -> Procedure[Array]:
        return (yield from self._differences.one_sided_curvatures(V))[1]

    def _limit(self, V: Array) -> Array:
        return self._differences.rounded(shortened(V, self._longest))

    def _centrally_limited(self, V: Array) -> Array:
        longest = np.minimum(self._longest, self._distances)
        return self._differences.rounded(shortened(V, longest))


def _is_held(
    distances: Array, slopes: Array, curvatures: Array, target: float
) -> NDArray[np.bool_]:
    """Tell which variables a bound holds, from their derivatives away from that bound.

    All arguments are per step. A variable on its bound is held unless it clearly slopes
    inward. Interior-point methods stop slightly short of a bound, so a variable is also
    held if its minimum lies far beyond the bound, and f is hardly lower on the bound.
    """
    minimum_is_beyond = slopes > curvatures * np.maximum(distances / LARGEST_ERROR, 1.0)
    is_close = slopes * distances <= target / SMALL_ERROR
    on_bound = (distances == 0) & ~(slopes < -LARGEST_ERROR * curvatures)
    return np.asarray(on_bound | (minimum_is_beyond & is_close & (distances < math.inf)))
