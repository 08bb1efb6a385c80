"""Examines whether a point at which a run would end is a minimum.

1. If f has a kink at the point, gradient sampling decides (``gradient_sampling.py``).
2. Otherwise the Hessian is measured (``hessian.py``). If one of its evaluations was lower
   than its convex part explains, a line search follows that step. This is how negative
   curvature, and a slope along a flat direction, are followed.
"""

import math

import attrs
import numpy as np
from numpy.typing import NDArray

from trsub._checks import Array
from trsub.optimize.measurement.differences import ValueDifferences
from trsub.optimize.measurement.gradient_sampling import TRIAL_DECREASE, GradientSampling
from trsub.optimize.measurement.hessian import measure_carefully, measure_quickly
from trsub.optimize.measurement.line_search import EXPANSION, search_along
from trsub.optimize.measurement.measured_hessian import MeasuredHessian
from trsub.optimize.measurement.samples import Point, Procedure, Samples
from trsub.optimize.measurement.step_lengths import (
    MAX_RELATIVE_STEP,
    scale_to_target,
    shortened,
    typical_distances,
)


@attrs.frozen(eq=False)
class Finding:
    """What an examination has found. At most one of the fields is set."""

    #: A point where f is lower by more than a negligible amount.
    lower_point: Array | None = None
    hessian: MeasuredHessian | None = None
    #: At a kink, whether the gradients around it prove a minimum.
    kink_is_minimum: bool | None = None
    #: Whether a suspected kink is none, where there are too many variables for a Hessian.
    is_smooth: bool = False


@attrs.frozen(eq=False, kw_only=True)
class Examination:
    """A point, and what the run knows about f there."""

    point: Point
    is_free: NDArray[np.bool_]
    #: The size of f, or its change in the run if that is smaller.
    scale: float
    #: The largest decrease of f that is negligible, and the largest change of f between
    #: points that count as near each other.
    negligible: float
    nearby: float
    #: The negligible decrease at a kink, which stays positive if f tends to zero.
    negligible_at_kink: float
    #: The largest size of each entry of the gradient in the run.
    largest_gradient: Array
    #: The gradient that the run has at the point, which may come from differences.
    gradient: Array
    #: The run's latest steps and changes of the gradient, as rows, oldest first.
    S: Array
    Y: Array
    #: Exact gradients at nearby points.
    nearby_gradients: list[Array]
    #: Whether f has errors that are not negligible, and that may affect the gradient.
    is_noisy: bool
    has_stalled: bool
    suspects_kink: bool
    may_measure_hessian: bool

    def run(self) -> Procedure[Finding]:
        """Return what was found."""
        samples = Samples(self.point)
        if not self.may_measure_hessian:
            return (yield from self._examine_kink_only(samples))
        # Without a gradient, testing for a kink is far cheaper than a failed measurement.
        is_test_due = self.has_stalled and self.point.g is None
        has_kink = is_test_due and (yield from self._has_kink(samples))
        hessian = None
        if not (self.suspects_kink or has_kink):
            hessian = yield from self._measure_quickly(samples)
        if hessian is None and (yield from self._has_kink(samples)):
            return (yield from self._sample_gradients(samples))
        if hessian is None:
            # Without a gradient, the one-sided differences go twice as far as their step.
            longest = (
                MAX_RELATIVE_STEP * self._default_sizes() / (1 + (self.point.g is None))
            )
            hessian = yield from measure_carefully(
                self.point, samples, self.scale, longest
            )
        if (yield from self._finds_lower_point(hessian, samples)):
            return Finding(lower_point=samples.lowest_x)
        return Finding(hessian=hessian)

    def _examine_kink_only(self, samples: Samples) -> Procedure[Finding]:
        # Near a smooth minimum, the errors of differences also scatter around zero.
        if self.point.g is None and not (yield from self._has_kink(samples)):
            return Finding(is_smooth=True)
        return (yield from self._sample_gradients(samples))

    def _finds_lower_point(
        self, hessian: MeasuredHessian, samples: Samples
    ) -> Procedure[bool]:
        """Search for a significant decrease that Newton's steps would not achieve."""
        point, noise = self.point, hessian.noise
        if not hessian.is_conclusive():  # then kinks may have been taken for noise
            noise = min(noise, self.nearby)
        significant = max(self.negligible, noise)
        if point.g is not None and hessian.is_undetermined.any():
            yield from self._follow_slope(hessian.is_undetermined, samples)
        if point.f - samples.lowest_f > max(noise, 2 * hessian.newton_decrease()):
            step = samples.lowest_x - point.x
            yield from search_along(step, point, samples, significant)
            if point.f - samples.lowest_f > significant:
                return True
        if hessian.is_conclusive() or hessian.newton_decrease() <= significant:
            return False
        yield from search_along(hessian.newton_step(), point, samples, significant)
        return point.f - samples.lowest_f > significant

    def _follow_slope(
        self, is_flat: NDArray[np.bool_], samples: Samples
    ) -> Procedure[None]:
        """Search along variables whose slope is too small for the values to show."""
        sizes = self._default_sizes()
        relative = np.where(is_flat, -self.gradient * sizes, 0.0)
        if relative.any():
            step = relative * (MAX_RELATIVE_STEP * sizes / np.abs(relative).max())
            yield from search_along(step, self.point, samples, self.negligible)

    def _default_sizes(self) -> Array:
        """Return |x|, or 1 if that is more: a variable near 0 shows no units."""
        return np.asarray(np.maximum(np.abs(self.point.x), 1.0))

    def _typical_distances(self) -> Array:
        change = max(self.scale, self.nearby)
        return typical_distances(self.point.x, change, self.largest_gradient)

    def _measure_quickly(self, samples: Samples) -> Procedure[MeasuredHessian | None]:
        point, free = self.point, self.is_free
        # If a held variable has no clear slope, f may curve downward from its bound.
        slopes = np.abs(self.gradient) * self._default_sizes()
        if np.any(~free & (point.lower < point.upper) & (slopes <= self.negligible)):
            return None
        V, diagonal = np.zeros((free.sum(), len(free))), np.zeros(len(free))
        # With noise, the pairs (s, y) are used only for a diagonal scaling.
        trusts_pairs = not self.is_noisy
        if free.any():
            factor = _inverse_factor(self.S[:, free], self.Y[:, free], trusts_pairs)
            if factor is None:
                return None
            V[:, free], diagonal[free] = factor
        return (yield from measure_quickly(point, samples, self.scale, V, diagonal))

    def _has_kink(self, samples: Samples) -> Procedure[bool]:
        """Tell whether a second difference grows in proportion to its step.

        For a smooth f it grows with the square of the step, and noise does not grow.
        """
        point, differences = self.point, ValueDifferences(self.point, samples)
        room = np.minimum(point.x - point.lower, point.upper - point.x)
        longest = np.minimum(MAX_RELATIVE_STEP * self._default_sizes(), room) / EXPANSION
        weights = np.random.default_rng(0).uniform(-1, 1, len(room))
        distances = np.where(room > 0, self._typical_distances(), 0.0)
        # The kink may be as far from x as a negligible decrease is.
        least = TRIAL_DECREASE * self.negligible_at_kink
        v = (weights * distances * math.sqrt(point.precision))[None]
        if not (v.any() and least > 0):
            return False
        v = yield from scale_to_target(
            differences.curvatures,
            v,
            EXPANSION**2 * least,
            lambda V: shortened(V, longest),
        )
        short, long = yield from differences.curvatures(np.vstack([v, EXPANSION * v]))
        return bool(short > least and EXPANSION**0.5 < long / short < EXPANSION**1.5)

    def _sample_gradients(self, samples: Samples) -> Procedure[Finding]:
        point = self.point
        sizes = np.where(point.lower < point.upper, self._typical_distances(), 0.0)
        negligible = self.negligible_at_kink
        sampling = GradientSampling(point, samples, sizes, negligible, self.nearby)
        known = [] if point.g is None else [*self.nearby_gradients, point.g]
        is_minimum = yield from sampling.run(known)
        if samples.lowest_f < point.f - negligible:
            return Finding(lower_point=samples.lowest_x)
        return Finding(kink_is_minimum=is_minimum)


def _inverse_factor(S: Array, Y: Array, updates: bool) -> tuple[Array, Array] | None:
    """Return V with ``V'V = B^-1``, and the diagonal of B, for BFGS on these pairs.

    The initial matrix is diagonal, and without ``updates`` it is B. Returns
    None if some variable has never moved.
    """
    sy = (S * Y).sum(axis=1)
    S, Y = (pairs[sy > 0] / np.sqrt(sy[sy > 0])[:, None] for pairs in (S, Y))
    V = np.diag(np.sqrt(np.abs(S).sum(axis=0) / np.abs(Y).sum(axis=0)))
    try:
        for s, y in zip(S, Y, strict=True) if updates else ():
            # With s'y = 1, the update (I - sy')V'V(I - ys') + ss' is of rank one in V.
            z = np.linalg.solve(V.T, s)
            V += np.outer(z / np.linalg.norm(z) - V @ y, s)
        diagonal = np.square(np.linalg.inv(V)).sum(axis=1)
        # With orthogonal rows, an eigenvalue that noise has spoiled affects only one.
        V = np.linalg.svd(V * np.sqrt(diagonal))[0].T @ V
    except np.linalg.LinAlgError:
        return None
    return (V, diagonal) if np.isfinite(diagonal + V).all() else None
