"""Chooses the length of each step of the second differences.

A step that is too short measures only rounding error or noise, and one that is too long
measures higher derivatives. The right length cannot follow from x, whose units and
origin are arbitrary. So each step v is scaled until its curvature ``v'Hv`` is near a
*target*, a small change of f. If the curvatures from two lengths then disagree, shorter
and longer steps are tried, as in Gill, Murray, Saunders and Wright, "Computing
forward-difference intervals for numerical optimization", SIAM Journal on Scientific and
Statistical Computing 4 (1983), doi:10.1137/0904025.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from trsub._checks import Array
from trsub.optimize.measurement.differences import SHORTER, SecondDifferences
from trsub.optimize.measurement.samples import Point, Procedure

#: A step changes no variable by more than this fraction of its size. Further away, f may
#: be undefined, and says little about x.
MAX_RELATIVE_STEP = 0.5
#: A second derivative is accurate if its relative error is below this. That gives
#: variances to 1%.
SMALL_ERROR = 3e-3
#: With an error above this it is useless, and f is not taken to be quadratic at all.
#: These two also serve as the margins "negligibly" and "clearly" in other comparisons.
LARGEST_ERROR = 0.1
# A curvature within this factor of the target is near enough. It is also the most that
# a step changes at a time, since f may be far from quadratic at the new length.
_TARGET_FACTOR = 100
# A step is scaled at most this number of times, which spans 32 orders of magnitude.
_MAX_SCALINGS = 16


def target_change(point: Point, scale: float, axis_curvatures: Array) -> float:
    """Return the curvature ``v'Hv`` that balances truncation against rounding and noise.

    It is the geometric mean of the noise and of ``scale``, the change of f over which f
    may stop being quadratic. ``axis_curvatures`` is an estimate of the diagonal of H.
    """
    # sum(H_ii x_i^2) estimates the terms that cancel within f, whose rounding matters
    # even where f is zero. The power 1.25 below makes a step there epsilon**0.625 of x.
    terms = float(axis_curvatures @ point.x**2)
    if point.g is None:
        noise = point.noise + point.precision * math.sqrt(abs(point.f)) * math.sqrt(terms)
    else:  # a constant in f does not affect the gradient
        noise = point.noise * (scale / abs(point.f)) if point.f else 0.0
    return max(math.sqrt(noise) * math.sqrt(scale), point.precision**1.25 * terms)


def typical_distances(x: Array, change: float, largest_gradient: Array) -> Array:
    """Return a distance that is typical of a run, for each variable.

    It is |x|. For a variable near 0, it is the distance over which that variable's
    largest slope in the run would make this change of f, but at most 1.
    """
    return np.asarray(np.fmax(np.abs(x), np.fmin(change / largest_gradient, 1.0)))


def shortened(V: Array, longest: Array) -> Array:
    """Return the steps, shortened so that no entry is larger than that of ``longest``."""
    excess = np.where(V == 0, 0.0, np.abs(V) / longest).max(axis=1, initial=1.0)
    return np.asarray(V / excess[:, None])


def scale_to_target(
    curvatures: Callable[[Array], Procedure[Array]],
    V: Array,
    target: float,
    limit: Callable[[Array], Array],
    roughly: bool = False,
) -> Procedure[Array]:
    """Return the steps, scaled so that the size of each curvature is near the target.

    ``limit`` shortens steps to what is allowed, so some may stay below the target.
    ``roughly`` squares the factor by which a curvature may miss the target.
    """
    V, unsettled = limit(V), np.arange(len(V))
    # The step and the curvature before the last change, if that made the step shorter.
    longer, longer_size = V.copy(), np.full(len(V), math.inf)
    for _ in range(_MAX_SCALINGS):
        sizes = np.abs((yield from curvatures(V[unsettled])))
        # After a step was shortened, its curvature is only noise if it has not halved,
        # and only rounding error if it has vanished.
        was_shortened = longer_size[unsettled] < math.inf
        is_noise = was_shortened & ((sizes > longer_size[unsettled] / 2) | (sizes == 0))
        V[unsettled[is_noise]] = longer[unsettled[is_noise]]
        factors = np.clip(np.sqrt(target / sizes), 1 / _TARGET_FACTOR, _TARGET_FACTOR)
        factors[np.isnan(sizes)] = 1 / _TARGET_FACTOR  # outside the domain of f
        scaled = limit(V[unsettled] * factors[:, None])
        achieved = np.abs(scaled).sum(axis=1) / np.abs(V[unsettled]).sum(axis=1)
        near = _TARGET_FACTOR if roughly else math.sqrt(_TARGET_FACTOR)
        is_far = (factors >= near) | (factors <= 1 / near)
        can_change = (achieved > 2) | ((achieved > 0) & (factors < 1))
        changes = is_far & can_change & ~is_noise
        longer[unsettled] = V[unsettled]
        longer_size[unsettled] = np.where(factors < 1, sizes, math.inf)
        unsettled = unsettled[changes]
        V[unsettled] = scaled[changes]
        if not len(unsettled):
            break
    return V


def quadratic_length(
    differences: SecondDifferences,
    v: Array,
    limit: Callable[[Array], Array],
    powers: Sequence[int] = (0, -1, 1, -2, 2, -3, 3),
) -> Procedure[tuple[Array, float]]:
    """Return the multiple of v over which f is most nearly quadratic, and its mismatch.

    The multiples are the given powers of 10. Short steps cure truncation, and long ones
    noise. The search ends at the first that is accurate.
    """
    best, least = v, math.inf
    for power in powers:
        step = limit(v[None] * 10.0**power)
        mismatch = float((yield from differences.mismatches(step))[0])
        if power and mismatch < least:
            # Among many lengths, noise would give one small mismatch by chance.
            shorter = differences.rounded(-SHORTER * step)
            mismatch = max(
                mismatch, float((yield from differences.mismatches(shorter))[0])
            )
        if mismatch < least:
            best, least = step[0], mismatch
        if least <= SMALL_ERROR / 2:
            break
    return best, least
