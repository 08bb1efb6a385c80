"""Finds out along which singular steps f does not change over a finite distance.

The Hessian is singular both at the minimum of ``x**4``, which f determines, and on a
plateau or in a valley of minima, which it does not. So f is evaluated some way off on
each side. A valley may be curved, as when only the product of two variables matters, so
f is first minimized over the other steps there.
"""

import math

import attrs
import numpy as np

from trsub._checks import Array
from trsub.optimize.measurement.conjugate_steps import ConjugateSteps
from trsub.optimize.measurement.differences import SecondDifferences
from trsub.optimize.measurement.samples import Procedure
from trsub.optimize.measurement.step_lengths import (
    LARGEST_ERROR,
    MAX_RELATIVE_STEP,
    SMALL_ERROR,
    shortened,
)

# The most lengths at which a step is tried.
_MAX_LENGTHS = 8
# The most Newton steps that are taken to find the floor of a curved valley.
_MAX_CORRECTIONS = 5


@attrs.frozen(eq=False)
class FlatStep:
    """A step that leaves f unchanged."""

    step: Array
    #: Whether it is as long as the sizes of the variables allow, and raises f by far less
    #: than the errors of f could.
    shows_plateau: bool


@attrs.frozen(eq=False)
class Valleys:
    """The tests, at one point."""

    differences: SecondDifferences
    sizes: Array
    #: The diagonal of the Hessian.
    axis_curvatures: Array
    #: The curvature ``v'Hv`` that the steps were scaled to.
    target: float
    #: The change in f that the differences have shown to be within its errors.
    noise: float

    def flat_steps(
        self, candidates: list[Array], others: ConjugateSteps
    ) -> Procedure[list[Array]]:
        """Return a step that leaves f unchanged, for each candidate that has one."""
        flat = []
        for v in candidates:
            step = yield from self._flat_step(v, others)
            flat += [] if step is None else [step]
        return flat

    def remove_flat(
        self, candidates: list[Array], system: ConjugateSteps
    ) -> Procedure[tuple[ConjugateSteps, list[Array]]]:
        """Do the same for steps within the system; return the rest of the system too.

        Slightly off the floor of a curved valley of minima, the Hessian is not singular.
        """
        flat: list[Array] = []
        if self.differences.point.noise > self.target:
            return system, flat  # the values could not show that these steps curve
        for v in candidates:
            others = system.conjugate_to(v, self.axis_curvatures**-0.5)
            if (step := (yield from self._flat_step(v, others))) is not None:
                system = others
                flat.append(step)
        return system, flat

    def look_for_saddle(self, steps: list[Array]) -> Procedure[None]:
        """Evaluate f at sums of singular steps: ``x * y`` is flat along each axis."""
        if (count := len(steps)) > 1:
            signs = np.random.default_rng(0).choice([-1, 1], (2 * count + 4, count))
            yield from self.differences.changes(signs @ np.array(steps) / count)

    def follow(self, v: Array, others: ConjugateSteps) -> Procedure[FlatStep | None]:
        """Return a finite step on the side of v that leaves f unchanged, if there is one.

        The step grows along the floor until it is as long as the variables allow, or
        until a straight step would raise f by about the target. From much further, the
        floor of a curved valley could not be found again.
        """
        differences = self.differences
        newton_step = -(others.slopes / others.curvatures) @ others.V
        floor = min(float((yield from differences.changes(newton_step[None]))[0]), 0.0)
        if -floor > self.target / LARGEST_ERROR:
            return None  # x is too far from the floor to tell
        for _ in range(_MAX_LENGTHS):
            step = shortened(v[None], MAX_RELATIVE_STEP * self.sizes)[0]
            has_max_length = not np.array_equal(step, v)
            if not self._fits(step):
                break
            rise = float((yield from differences.changes(step[None]))[0])
            if not rise > self.target / LARGEST_ERROR:
                step, change = yield from self._correct(
                    step, others, floor, has_max_length
                )
                if not abs(change) <= 1:
                    break
                if has_max_length or rise > self.target * LARGEST_ERROR:
                    flat = FlatStep(step, has_max_length and change <= LARGEST_ERROR)
                    return None if self._has_slope(step) else flat
            # Off a curved floor, f rises with the fourth power of the step.
            growth = (self.target / abs(rise)) ** 0.25 if rise else math.inf
            v = step * min(growth, 1 / SMALL_ERROR)
        return None

    def _flat_step(self, v: Array, others: ConjugateSteps) -> Procedure[Array | None]:
        """Follow both sides, since f may be flat on one and decrease on the other."""
        # The step may have been kept very short by noise, or by the edge of the domain.
        if (
            not abs((yield from self.differences.curvatures(v[None]))[0])
            > SMALL_ERROR * self.target
        ):
            v = v * (2 / np.max(np.abs(v) / (MAX_RELATIVE_STEP * self.sizes)))
        forward = yield from self.follow(v, others)
        backward = yield from self.follow(-v, others)
        if forward is not None and backward is not None:
            return forward.step
        # One side is enough on a plateau. But a short step along a curved valley also
        # leaves f unchanged if it crosses the valley's only minimum.
        flat = forward or backward
        return flat.step if flat and flat.shows_plateau else None

    def _has_slope(self, step: Array) -> bool:
        """Tell whether the gradient contradicts that f is constant along the step."""
        point = self.differences.point
        allowed = max(point.noise, self.target / SMALL_ERROR)
        return point.g is not None and bool(abs(point.g @ step) > allowed)

    def _fits(self, step: Array) -> bool:
        point = self.differences.point
        return bool(
            np.all((point.lower <= point.x + step) & (point.x + step <= point.upper))
        )

    def _correct(
        self, step: Array, others: ConjugateSteps, floor: float, has_max_length: bool
    ) -> Procedure[tuple[Array, float]]:
        """Minimize over the other steps from ``x + step``.

        Returns the new step, and its change of f as a multiple of what counts as none.
        ``floor`` is the change of f that the same minimization gives from x.
        """
        differences, point = self.differences, self.differences.point
        excess = float((yield from differences.changes(step[None]))[0]) - floor
        # If f is a sum of terms that cancel, its rounding error grows with those terms.
        terms, more_terms = np.square([point.x, step]) @ self.axis_curvatures
        cancellation = min(
            point.precision * more_terms, self.noise * (1 + more_terms / terms)
        )
        # Over a short step, a curved valley that does have one minimum is nearly flat.
        no_change = (
            SMALL_ERROR * self.target if has_max_length else SMALL_ERROR**2 * excess
        )
        tolerance = max(point.noise, cancellation, no_change, math.ulp(0.0))
        for _ in range(_MAX_CORRECTIONS):
            slopes = yield from differences.slopes_at(step, others.V)
            predicted = others.newton_decrease(slopes)
            if not 0 < predicted < math.inf:
                break
            corrected = step - (slopes / others.curvatures) @ others.V
            if predicted <= LARGEST_ERROR * max(excess, tolerance):
                return corrected, excess / tolerance
            new = float((yield from differences.changes(corrected[None]))[0]) - floor
            if not new < excess:
                break
            step, excess = corrected, new
        return step, excess / tolerance
