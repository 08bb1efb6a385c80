"""Measures the Hessian by finite differences, in a way that does not depend on units.

Differences along the coordinate axes lose the small eigenvalues of an ill-conditioned
Hessian H. So the differences are taken along general steps, the rows of V, which are
improved in rounds:

1. Scale each step v so that ``v'Hv`` is near a small target (``step_lengths.py``).
2. Measure the matrix ``V H V'`` and its error (``differences.py``).
3. If each eigenvalue is far larger than the error, stop. Otherwise make the steps
   conjugate with respect to that matrix, and repeat.

A run starts from the steps that its quasi-Newton matrix suggests, and one round usually
suffices. Otherwise the rounds start again from the axes, with more care:

- A variable that a bound holds is left out. One that is merely near a bound is moved
  inward by a few steps, so that no point lies outside the bounds.
- A step along which f is not quadratic at any length, or not convex, is *singular*,
  and is left out of the matrix. Examples are the steps along ``x**4`` at 0, along a
  plateau, and along a valley of minima. ``valleys.py`` tells these apart.
"""

import math

import attrs
import numpy as np
from numpy.typing import NDArray

from trsub._checks import Array
from trsub.optimize.measurement.axes import Axes
from trsub.optimize.measurement.conjugate_steps import ConjugateSteps, eliminate
from trsub.optimize.measurement.differences import (
    Quadratic,
    SecondDifferences,
    second_differences,
)
from trsub.optimize.measurement.measured_hessian import MeasuredHessian
from trsub.optimize.measurement.samples import NOISE_MULTIPLE, Point, Procedure, Samples
from trsub.optimize.measurement.step_lengths import (
    LARGEST_ERROR,
    MAX_RELATIVE_STEP,
    SMALL_ERROR,
    quadratic_length,
    scale_to_target,
    shortened,
    target_change,
)
from trsub.optimize.measurement.valleys import Valleys

# Each round resolves eigenvalues that are about 1e5 times smaller, so this number of
# rounds reaches the limit of double precision with one to spare.
_MAX_ROUNDS = 5
# From a model's steps, this allows one retry for noise and one for a poor model.
_MAX_QUICK_ROUNDS = 3
# One-sided differences of the gradient have an error of first order in the step, and
# little rounding error. They aim at this fraction of the usual target.
_ONE_SIDED_FRACTION = 1e-3


def measure_quickly(
    point: Point, samples: Samples, scale: float, V: Array, diagonal: Array
) -> Procedure[MeasuredHessian | None]:
    """Measure from the steps of a model B; return None if that fails.

    ``V B V' = I``, and ``diagonal`` is that of B. ``scale`` is as for
    :func:`target_change`.
    """
    is_free = np.asarray(V.any(axis=0))
    if not len(V):
        return _result(point, ConjugateSteps.empty(len(is_free)), is_free, [], [])
    differences = second_differences(point, samples)
    limit = _StepLimit(differences, np.maximum(np.abs(point.x), 1.0))
    if point.g is None:
        target = target_change(point, scale, diagonal)
        allowed = min(max(SMALL_ERROR, point.noise / target), LARGEST_ERROR)
    else:
        target = target_change(point, scale * _ONE_SIDED_FRACTION, diagonal)
        allowed = SMALL_ERROR
    V, units = V * math.sqrt(target), np.where(is_free, diagonal**-0.5, 1.0)
    usual_target = target_change(point, scale, diagonal)
    earlier_error = math.inf
    for _ in range(_MAX_QUICK_ROUNDS):
        # With a gradient, a step that misses the target seldom needs measuring again.
        roughly = point.g is not None
        V = yield from scale_to_target(differences.curvatures, V, target, limit, roughly)
        quadratic = yield from differences.quadratic(V, is_quick=True)
        if quadratic.error <= allowed:
            system, noise = (
                ConjugateSteps.of(V, quadratic),
                (yield from differences.noise(V)),
            )
            if system.error <= max(allowed, 2 * quadratic.error):
                if system.curvatures.min() < 0:
                    return None
                return attrs.evolve(_result(point, system, is_free, [], []), noise=noise)
            system = eliminate(V, quadratic, units)
            # A poor model may have made the target far larger than the noise requires.
            small = min(usual_target, noise / SMALL_ERROR**2) or usual_target
            valleys = Valleys(differences, limit.sizes, diagonal, small, noise)
            hessian = yield from _if_flat_where_singular(system, quadratic, valleys)
            if hessian is not None:
                return attrs.evolve(hessian, noise=noise)
            V = system.scaled_steps(target)
            continue
        # If the cause is noise, longer steps cure it. Any other cause needs more care.
        if not quadratic.error < earlier_error / 2:
            break
        earlier_error = quadratic.error
        growth = 2 * min(quadratic.error, 1.0) / allowed
        growth = math.sqrt(growth) if point.g is None else min(growth, LARGEST_ERROR**-2)
        mixture = limit(V.sum(axis=0, keepdims=True) * (growth / math.sqrt(len(V))))
        if not (yield from differences.mismatches(mixture))[0] < min(
            quadratic.error, LARGEST_ERROR
        ):
            break
        target = float(np.median(np.abs(quadratic.matrix.diagonal()))) * growth**2
        V, allowed = V * growth, LARGEST_ERROR
    return None


def _if_flat_where_singular(
    system: ConjugateSteps, quadratic: Quadratic, valleys: Valleys
) -> Procedure[MeasuredHessian | None]:
    """Return the result, if f is constant along each step whose curvature has cancelled.

    A model with redundant variables is common, and this spares it further rounds.
    """
    fractions_left = system.curvatures / np.abs(quadratic.matrix.diagonal())
    is_regular = fractions_left > quadratic.error / SMALL_ERROR
    if is_regular.all() or not is_regular.any():
        return None
    least = float(fractions_left[is_regular].min())
    variation = (
        quadratic.variation / least / math.sqrt(system.curvatures[is_regular].min())
    )
    regular = system.subset(is_regular)._replace(
        error=quadratic.error / least, variation=variation
    )
    flat = []
    for v in system.subset(~is_regular).scaled_steps(LARGEST_ERROR * valleys.target):
        found = yield from valleys.follow(v, regular)
        if found is None:
            return None
        flat.append(found.step)
    is_free = np.asarray(system.V.any(axis=0))
    return _result(valleys.differences.point, regular, is_free, flat, flat)


def measure_carefully(
    point: Point, samples: Samples, scale: float, longest: Array
) -> Procedure[MeasuredHessian]:
    """Measure from the axes. No step along an axis is longer than ``longest``.

    ``scale`` is as for :func:`target_change`.
    """
    axes = Axes(second_differences(point, samples), longest)
    target, noise = yield from axes.choose_target(scale)
    steps, sizes, is_free = yield from axes.examine(target)
    centre = yield from _away_from_bounds(point, samples, np.where(is_free, steps, 0.0))
    differences = second_differences(centre, samples)
    limit = _StepLimit(differences, sizes)
    V = np.diag(steps)[is_free]
    system, singular, doubtful = yield from _refine(differences, V, target, limit, steps)

    is_convex = system.curvatures > 0
    concave, system = list(system.V[~is_convex]), system.subset(is_convex)
    valleys = Valleys(differences, sizes, target / steps**2, target, noise)
    system, flat_doubtful = yield from valleys.remove_flat(doubtful, system)
    if flat_doubtful or concave:  # their errors must not count against the other steps
        system, more, _ = yield from _refine(differences, system.V, target, limit, steps)
        singular += [*more, *system.V[system.curvatures <= 0]]
        system = system.subset(system.curvatures > 0)
    flat_singular = yield from valleys.flat_steps(singular, system)
    flat_concave = yield from valleys.flat_steps(concave, system)
    yield from valleys.look_for_saddle(singular)
    flat = flat_doubtful + flat_singular + flat_concave

    # The slopes were measured at the centre, but are wanted at x.
    shift = system.coefficients(point.x - centre.x, steps)
    system = system._replace(slopes=system.slopes + system.curvatures * shift)
    result = _result(point, system, is_free, singular + concave + flat, flat)
    is_concave = len(flat_concave) < len(concave)
    return attrs.evolve(result, has_negative_curvature=is_concave, noise=noise)


@attrs.frozen(eq=False)
class _StepLimit:
    """Shortens steps to a finite step, and so that ``x +- 2v`` is within the bounds."""

    differences: SecondDifferences
    sizes: Array

    def __call__(self, V: Array) -> Array:
        point = self.differences.point
        room = np.minimum(point.x - point.lower, point.upper - point.x) / 2
        return self.differences.rounded(
            shortened(V, np.minimum(MAX_RELATIVE_STEP * self.sizes, room))
        )


def _away_from_bounds(point: Point, samples: Samples, steps: Array) -> Procedure[Point]:
    """Return the nearest point that leaves room for these steps on both sides."""
    margin = np.minimum(4 * steps, (point.upper - point.lower) / 2)
    inside = np.clip(point.x, point.lower + margin, point.upper - margin)
    points = point.moved((inside - point.x)[None])
    values, gradients = yield from samples.at(points)
    g = None if point.g is None else gradients[0]
    return attrs.evolve(point, x=points[0], f=float(values[0]), g=g)


def _refine(
    differences: SecondDifferences,
    V: Array,
    target: float,
    limit: _StepLimit,
    steps: Array,
) -> Procedure[tuple[ConjugateSteps, list[Array], list[Array]]]:
    """Carry out the rounds.

    Returns the last conjugate steps, the singular steps, and the *doubtful* steps: those
    that meet the target, but over which f is quadratic only once they are shortened.
    """
    singular: list[Array] = []
    for _ in range(_MAX_ROUNDS):
        V = yield from scale_to_target(differences.curvatures, V, target, limit)
        regular, doubtful = [], []
        yield from differences.mismatches(V)  # all at once, for parallel evaluation
        # A step that is far below the target is as long as it may be. Its curvature may
        # be only the rounding error of f, or of terms of the size that the axes show.
        epsilon = differences.point.precision
        cancellation = epsilon * np.square(V / steps).sum(axis=1)
        least = target * np.clip(cancellation, math.sqrt(epsilon), SMALL_ERROR)
        has_no_curvature = np.abs((yield from differences.curvatures(V))) <= least
        singular += list(V[has_no_curvature])
        for v in V[~has_no_curvature]:
            step, mismatch = yield from quadratic_length(differences, v, limit)
            if mismatch > LARGEST_ERROR:
                singular.append(v)
                continue
            regular.append(step)
            if np.abs(step).max() < np.abs(v).max() / 2:
                doubtful.append(v)
        if not regular:
            break
        V = np.array(regular)
        quadratic = yield from differences.quadratic(V, is_quick=False)
        if not math.isfinite(quadratic.error + quadratic.matrix.sum()):
            singular += regular
            break
        system = ConjugateSteps.of(V, quadratic)
        if system.error <= max(SMALL_ERROR, 2 * quadratic.error):
            return system, singular, doubtful  # another round could not do better
        V = eliminate(V, quadratic, steps).scaled_steps(target)
    else:
        return system, singular, doubtful
    return ConjugateSteps.empty(len(steps)), singular, []


def _resolution(point: Point, system: ConjugateSteps, V: Array) -> float:
    """Return the decrease that errors in the slopes, or the rounding of x, can feign."""
    slope_errors = system.error**2 * system.curvatures.sum()
    deviations = np.linalg.norm(V, axis=0)
    moves = deviations > 0
    inverse = np.linalg.pinv(V[:, moves] / deviations[moves], rcond=0.0)
    last_digits = np.spacing(point.x.astype(point.dtype))[moves] / deviations[moves]
    rounding = np.square(inverse * last_digits[:, None]).sum()
    return NOISE_MULTIPLE * float(slope_errors + rounding)


def _result(
    point: Point,
    system: ConjugateSteps,
    is_free: NDArray[np.bool_],
    singular: list[Array],
    flat: list[Array],
) -> MeasuredHessian:
    roots = np.sqrt(system.curvatures)
    V = np.ascontiguousarray(system.V / roots[:, None])
    # A singular step may contain parts of the other steps, up to about their length.
    contamination = np.linalg.norm(V, axis=0) * roots.max(initial=0.0)

    def variables_of(steps: list[Array]) -> NDArray[np.bool_]:
        found = np.zeros(len(point.x), bool)
        for step in steps:
            ratios = np.where(step == 0, 0.0, np.abs(step) / contamination)
            found |= (ratios >= min(1 / LARGEST_ERROR, ratios.max())) & is_free
        return found

    return MeasuredHessian(
        x=point.x,
        V=V,
        slopes=system.slopes / roots,
        step_length=float(roots.min()) if len(roots) else 0.0,
        is_free=is_free,
        is_singular=variables_of(singular),
        is_undetermined=variables_of(flat),
        has_negative_curvature=False,
        error=system.error,
        variation=system.variation,
        resolution=_resolution(point, system, V),
        noise=point.noise,
    )
