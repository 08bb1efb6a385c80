"""The Jacobian by finite differences or complex steps, within the bounds.

Let e be the relative precision of the residuals. The step for variable i is normally
``h = e**(1/2) |x_i|`` for a forward difference, and ``e**(1/3) |x_i|`` for a central one
(Nocedal and Wright, Section 8.1). That does not depend on the units of x, but it fails
if x_i is zero or nearly so, for the change ``h ||J_i||`` is then lost in rounding.

The rounding error of r is about ``e * S``, where S is the size of the terms from which r
is computed; ``problem.py`` estimates it. So a step is lengthened until the change is
at least a fixed fraction of ``e**(1/2) S``, or of ``e**(1/3) S``. That takes ``||J_i||``,
which comes from the previous Jacobian. A column is computed again if its norm shows that
its step was far from right.

Such steps are too long if r varies over a distance that is far below |x_i|, as for the
position of a narrow peak. A central difference reveals this, since its two one-sided
slopes then disagree. Its step is shortened until truncation and rounding errors balance.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import attrs
import numpy as np

from trsub._checks import Array
from trsub.fitting.patterns import DensePattern, Evaluate, SparsePattern
from trsub.fitting.stacks import ALL, Integers, Rows, rows_where
from trsub.optimize.objective.stencil import points_within_bounds

# The fixed fraction above. A forward difference then has about six correct digits.
_LEAST_CHANGE = 1e-2
# A column is computed again if its step is too short or too long by these factors.
_TOO_SHORT = 30
_TOO_LONG = 1000
# A step grows by at most this factor at a time, since a zero column gives no estimate.
_LARGEST_GROWTH = 1e4
# A step grows to at most this fraction of max(|x_i|, 1), lest it leave the domain of r.
_LONGEST_STEP = 1e-3
# A column is computed at most this number of times.
_MAX_ROUNDS = 5
# A central difference is shortened if its relative truncation error exceeds this, and is
# at least the second number times its rounding error.
_ALLOWED_TRUNCATION = 1e-6
_TRUNCATION_OVER_ROUNDING = 10
# Above this error the step is longer than the features of r, and so the error does not
# tell how much too long. The step is then multiplied by the second number.
_SATURATED_ERROR = 0.1
_BLIND_SHORTENING = 1e-2
# A shorter step is kept only if it divides the error by this, which it cannot for noise.
_LEAST_ERROR_REDUCTION = 4
# A complex step has no cancellation, so it can be this small relative to |x_i|.
_COMPLEX_STEP = 1e-30


class Differences(NamedTuple):
    """A Jacobian by differences. All fields but the first have the shape of x."""

    entries: Array
    steps: Array
    #: The least steps for the next Jacobian.
    least_steps: Array
    #: The estimated relative error of a central difference that is not from rounding.
    truncation_errors: Array


@attrs.define(eq=False)
class Stencil:
    """The points near x at which the residuals of some fits are evaluated.

    ``bounds`` has the shape (k, 2, n), or is None.
    """

    evaluate: Evaluate
    pattern: DensePattern | SparsePattern
    fits: Integers
    x: Array
    r: Array
    bounds: Array | None

    def by_complex_steps(self) -> Array:
        """Return the entries of J, exact to rounding if the residuals are analytic."""
        steps = _COMPLEX_STEP * np.where(self.x == 0, 1.0, np.abs(self.x))
        moved: Any = self.x + 1j * steps
        changes = self.pattern.changes(self.evaluate, self.fits, self.x, self.r, moved)
        return changes.imag / self.pattern.per_entry(steps)

    def by_differences(
        self,
        order: int,
        precision: float,
        relative_step: Array | None,
        least_steps: Array,
        term_size: Callable[[Array], Array],
    ) -> Differences:
        """Return J by forward or central differences.

        ``order`` is 1 for forward differences, and 2 for central ones. ``relative_step``
        replaces the default one. ``term_size`` gives S from the column norms.
        """
        sizes, default_step = np.abs(self.x), precision ** (1 / (order + 1))
        usual_steps = sizes * (default_step if relative_step is None else relative_step)
        steps = np.maximum(usual_steps, least_steps)
        if np.count_nonzero(steps) < steps.size:
            steps[steps == 0] = default_step
        entries, errors = self._quotients(ALL, steps, order)
        for rounds in range(1, _MAX_ROUNDS + 1):
            norms = self.pattern.column_norms(entries)
            is_finite = np.isfinite(norms)
            if np.count_nonzero(is_finite) < norms.size:
                norms[~is_finite] = 0.0
            least_change = term_size(norms) * (_LEAST_CHANGE * default_step)
            least_steps = least_change[:, None] / norms
            wanted = np.maximum(usual_steps, least_steps)
            is_right = (wanted <= _TOO_SHORT * steps) & (steps <= _TOO_LONG * wanted)
            if np.count_nonzero(is_right) == is_right.size:
                break

            longer = np.maximum(_LARGEST_GROWTH * steps, (norms == 0) * default_step)
            longer = np.minimum(longer, _LONGEST_STEP * np.maximum(sizes, 1.0))
            wanted = np.fmin(wanted, np.maximum(longer, steps))
            is_repeated = ~is_right & (wanted > 0) & (wanted != steps)
            # Where r is not finite, try each side of x alone, with the shortest step.
            has_failed = ~is_finite
            shorter = np.maximum(usual_steps, steps / _LARGEST_GROWTH)
            wanted = np.where(has_failed, shorter, wanted)
            sides = has_failed * (-1.0) ** rounds
            is_repeated |= has_failed

            rows = rows_where(is_repeated.any(axis=1))
            if rows is None or rounds == _MAX_ROUNDS:
                break
            again, new_errors = self._quotients(
                rows, (wanted * is_repeated)[rows], order, sides[rows]
            )
            new_norms = self.pattern.column_norms(again)
            # A shorter step is no better if r does not respond to it.
            is_resolved = (new_norms > 0) | (norms[rows] == 0)
            is_better = (np.isfinite(new_norms) & is_resolved) | has_failed[rows]
            is_taken = is_repeated[rows] & is_better
            entries[rows] = np.where(
                self.pattern.per_entry(is_taken), again, entries[rows]
            )
            steps[rows] = np.where(is_taken, wanted[rows], steps[rows])
            errors[rows] = np.where(is_taken, new_errors, errors[rows])
        found = Differences(entries, steps, least_steps, errors)
        if np.count_nonzero(is_right) < is_right.size:
            least_steps[~is_right] = 0.0
        if order == 2:
            self._shorten_long_steps(found, precision, term_size)
        return found

    def _shorten_long_steps(
        self, found: Differences, precision: float, term_size: Callable[[Array], Array]
    ) -> None:
        """Replace the central differences whose truncation errors are too large."""
        if not np.count_nonzero(found.truncation_errors > _ALLOWED_TRUNCATION):
            return
        steps, errors = found.steps.copy(), found.truncation_errors.copy()
        for _ in range(_MAX_ROUNDS):
            norms = self.pattern.column_norms(found.entries)
            rounding = precision * term_size(norms)[:, None] / (steps * norms)
            is_saturated = errors > _SATURATED_ERROR
            limit = np.maximum(_ALLOWED_TRUNCATION, _TRUNCATION_OVER_ROUNDING * rounding)
            is_long: Any = is_saturated | (errors > limit)
            if (rows := rows_where(is_long.any(axis=1))) is None:
                return
            # The truncation error is proportional to h**2, and the rounding error to 1/h.
            factors = np.where(
                is_saturated, _BLIND_SHORTENING, np.cbrt(rounding / errors)
            )
            steps = np.where(is_long, steps * factors, steps)
            again, new_errors = self._quotients(rows, (steps * is_long)[rows], 2)
            errors[rows] = np.where(is_long[rows], new_errors, 0.0)
            best = np.minimum(found.truncation_errors, _SATURATED_ERROR)
            is_better = is_long & (errors < best / _LEAST_ERROR_REDUCTION)
            is_taken = self.pattern.per_entry(is_better[rows])
            found.entries[rows] = np.where(is_taken, again, found.entries[rows])
            found.steps[is_better] = steps[is_better]
            found.truncation_errors[is_better] = errors[is_better]

    def _quotients(
        self, rows: Rows, steps: Array, order: int, sides: Array | None = None
    ) -> tuple[Array, Array]:
        """Return the entries and their errors. A step of zero gives a zero column."""
        x, r, fits = self.x, self.r, self.fits
        if rows is not ALL:
            x, r, fits = x[rows], r[rows], fits[rows]
        slopes, offsets = [], []
        for moved in self._points(rows, steps, order, sides):
            offset = moved - x
            if np.count_nonzero(offset) < offset.size:
                offset[offset == 0] = 1.0
            changes = self.pattern.changes(self.evaluate, fits, x, r, moved)
            changes /= self.pattern.per_entry(offset)
            slopes.append(changes)
            offsets.append(offset)
        if order == 1:
            return slopes[0], np.zeros(x.shape)
        # The slope at x of the parabola through x and the two points.
        a, b = offsets
        weight = self.pattern.per_entry(np.where(a == b, 0.0, a / (a - b)))
        change = slopes[1] - slopes[0]
        # If the slope changes by a fraction c over a step, the error is about c**2.
        norms = self.pattern.column_norms
        return slopes[0] + weight * change, (norms(change) / norms(slopes[0])) ** 2

    def _points(
        self, rows: Rows, steps: Array, order: int, sides: Array | None
    ) -> Iterable[Array]:
        """Return ``order`` values of each variable; on one side if ``sides`` is not 0."""
        x = self.x[rows]
        lower: Any = -np.inf
        upper: Any = np.inf
        if self.bounds is not None:
            lower, upper = self.bounds[rows, 0], self.bounds[rows, 1]
        elif sides is None:
            return (x + steps,) if order == 1 else (x + steps, x - steps)
        if sides is not None:
            lower, upper = np.where(sides > 0, x, lower), np.where(sides < 0, x, upper)
        points = points_within_bounds(
            x.ravel(), steps.ravel(), order, lower.ravel(), upper.ravel()
        )
        return np.where(steps == 0, x, points.reshape(order, *x.shape))
