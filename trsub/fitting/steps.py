"""Trial steps that stay within the bounds, and their second-order corrections.

As in ``optimize/step/region.py``, a variable is *held* if it lies on a bound and the
gradient points out of the box. The subproblem is solved for the other variables, and the
step is projected onto the box. If the projection has lost much of the predicted
decrease, the variables that it moved are fixed at their bounds, and the subproblem is
solved again for the rest. This is the subspace minimization of Lin and Moré (1999).

At a trial point, the residuals differ from their linear model by
``e = r(x + p) - r - J p``. The *second-order correction* c solves the step's own linear
system with e in place of r. It removes the part of e that J can reach, so that the step
follows a curved valley (Nocedal and Wright, Section 15.6). To second order,

    r(x + t p + t**2 c) = r + t J p + t**2 (e + J c),

and the corrected point is the one on that curve for which this predicts the least cost.
"""

import attrs
import numpy as np

from trsub._checks import EPS, Array
from trsub.fitting import jacobians
from trsub.fitting.dense_model import DenseModel
from trsub.fitting.dense_subproblem import Step
from trsub.fitting.krylov_model import KrylovModel
from trsub.fitting.problem import Linearization
from trsub.fitting.stacks import (
    ALL,
    Integers,
    Mask,
    Rows,
    dot,
    matvec,
    norm,
    replace,
    rows_where,
    select,
    vecmat,
)

# A variable counts as on its bound if going there would change r by less than this
# fraction, for rounding would then hide the decrease.
_NEGLIGIBLE_CHANGE = 16 * EPS
# Its bound is reported as active if, besides, it is within this fraction of x0.
_ACTIVE_DISTANCE = 1e-12
# In this number of first steps, a variable that would cross a bound goes only halfway to
# it. Otherwise a poor start often sets an amplitude to zero, after which the position and
# width of its peak have no effect, and the fit ends there.
_HALFWAY_STEPS = 3
# The subproblem is solved again while the projected step has less than this fraction of
# the predicted decrease of the unprojected one, but at most this number of times.
_SUFFICIENT_FRACTION = 0.9
_MAX_REPEATS = 3
# For the radius, a projected step counts as at least this fraction of the unprojected
# one. A bound that is very near should not make the region collapse.
_LEAST_PROJECTED_FRACTION = 0.1
# A correction is tried only if it is shorter than this fraction of the step.
_LONGEST_CORRECTION = 0.5
# It must also promise this fraction of the step's own decrease, or of the remaining cost.
_LEAST_GAIN = 0.05
# The candidates for t, from 1/4 to 2, and their first four powers.
_STEP_FACTORS = 2.0 ** (np.arange(-16, 9) / 8)
_POWERS = _STEP_FACTORS ** np.arange(1, 5)[:, None]


@attrs.define(eq=False)
class Prediction:
    """A point x + p, and what the model predicts there."""

    x: Array
    Jp: Array
    #: The decrease by the Gauss-Newton model, and the term ``p'A p / 2``.
    by_gauss_newton: Array
    second_order: Array
    #: The decrease by the model in use.
    predicted: Array


@attrs.define(eq=False)
class Trial(Prediction):
    """A trial point for each fit. The iteration fills in the last three fields."""

    #: The solution of the subproblem before any projection, and its predicted decrease.
    step: Step
    unprojected_decrease: Array
    #: Whether the model in use has the term A.
    uses_A: Mask
    #: ``||D p||``.
    length: Array
    r: Array = attrs.field(init=False)
    cost: Array = attrs.field(init=False)
    #: The actual decrease; -inf if the residuals are not finite.
    actual: Array = attrs.field(init=False)

    def ratio(self) -> Array:
        """Return the actual over the predicted decrease; -inf if none is predicted."""
        return np.where(self.predicted > 0, self.actual / self.predicted, -np.inf)


def held_variables(at: Linearization, bounds: Array) -> Mask:
    """Tell which variables lie on a bound while the gradient points out of the box."""
    lower, upper = bounds[:, 0], bounds[:, 1]
    distance = np.where(at.g > 0, at.x - lower, upper - at.x)
    is_near = distance * at.column_norms <= _NEGLIGIBLE_CHANGE * at.r_norm[:, None]
    return np.asarray((is_near & (at.g != 0)) | (lower == upper))


def active_bounds(at: Linearization, bounds: Array, x0: Array) -> Integers:
    """Return -1 for a variable on its lower bound, 1 on its upper bound, and else 0."""
    allowed = _ACTIVE_DISTANCE * np.abs(x0) * held_variables(at, bounds)
    is_on = np.abs(bounds - at.x[:, None]) <= allowed[:, None]
    return np.where(is_on[:, 0], -1, is_on[:, 1])


class Subproblem:
    """The trust-region subproblems of one iteration. ``bounds`` is (k, 2, n), or None."""

    def __init__(
        self,
        model: DenseModel | KrylovModel,
        at: Linearization,
        scale: Array,
        radius: Array,
        bounds: Array | None,
        njev: Integers,
        is_batch: bool,
    ) -> None:
        self._model, self._at, self._scale, self._radius = model, at, scale, radius
        self._bounds, self._is_batch = bounds, is_batch
        self._inverse_scale = 1 / scale
        if np.count_nonzero(scale) < scale.size:
            self._inverse_scale[scale == 0] = 0.0
        if bounds is not None:
            self._inverse_scale[held_variables(at, bounds)] = 0.0
            is_early = (njev <= _HALFWAY_STEPS)[:, None, None]
            #: Where a variable is put if its step crosses its lower or upper bound.
            self._stops = np.where(is_early, (bounds + at.x[:, None]) / 2, bounds)

    def solve(self) -> Trial:
        """Return the trial points."""
        at, scale = self._at, self._scale
        step = self._model.solve(
            at, ALL, self._inverse_scale, self._radius, None, self._is_batch
        )
        best = self._predict(ALL, at.x + step.p, step.p)
        unprojected_decrease, length = best.predicted, norm(scale * step.p)
        if self._bounds is not None:
            unprojected_decrease = unprojected_decrease.copy()
            best = self._within_bounds(best, unprojected_decrease)
            projected_length = np.minimum(norm(scale * (best.x - at.x)), length)
            length = np.maximum(projected_length, _LEAST_PROJECTED_FRACTION * length)
        return Trial(
            best.x,
            best.Jp,
            best.by_gauss_newton,
            best.second_order,
            best.predicted,
            step,
            unprojected_decrease,
            self._model.uses_A,
            length,
        )

    def corrections(self, trial: Trial, rows: Integers) -> tuple[Integers, Array]:
        """Return the fits among ``rows`` that are worth correcting, and their points."""
        at, step = self._at, trial.step
        if step.W is None or step.values is None or not len(rows):
            return rows[:0], trial.x[:0]
        r, Jp, J, W = at.r[rows], trial.Jp[rows], at.J[rows], step.W[rows]
        e = trial.r[rows] - r - Jp
        # The step's linear system has the inverse W diag(1 / (values + multiplier)) W'.
        v = vecmat(matvec(J, at.weighted(e, rows)), W)
        v /= step.values[rows] + step.multiplier[rows, None]
        c = -matvec(W, v)

        t, actual = _STEP_FACTORS, trial.actual[rows]
        q = e + vecmat(c, J)
        decreases = _decreases(r, Jp, q, at.weighted(Jp, rows), at.weighted(q, rows))
        relative_length = norm(self._scale[rows] * c) / trial.length[rows]
        is_short = t * relative_length[:, None] < _LONGEST_CORRECTION
        # A step is lengthened only if it has gained more than was predicted.
        is_allowed = is_short & ((t <= 1) | (actual > trial.predicted[rows])[:, None])
        decreases = np.where(is_allowed, decreases, -np.inf)
        actual = np.maximum(actual, 0.0)
        least_gain = _LEAST_GAIN * np.minimum(actual, trial.cost[rows])
        is_promising = decreases.max(axis=1) > actual + least_gain

        x, t = at.x[rows], t[decreases.argmax(axis=1), None]
        x = self._projected(rows, x + t * (trial.x[rows] - x) + t**2 * c)
        return rows[is_promising], x[is_promising]

    def _predict(self, rows: Rows, x: Array, p: Array) -> Prediction:
        at = self._at
        Jp = jacobians.times(at.J if rows is ALL else at.J[rows], p)
        by_gauss_newton = -dot(at.g[rows], p) - dot(Jp, at.weighted(Jp, rows)) / 2
        second_order = self._model.second_order_change(at, rows, p, Jp)
        predicted = by_gauss_newton - self._model.uses_A[rows] * second_order
        return Prediction(x, Jp, by_gauss_newton, second_order, predicted)

    def _projected(self, rows: Rows, x: Array) -> Array:
        if self._bounds is None:
            return x
        bounds, stops = self._bounds[rows], self._stops[rows]
        x = np.where(x < bounds[:, 0], stops[:, 0], x)
        return np.where(x > bounds[:, 1], stops[:, 1], x)

    def _within_bounds(self, best: Prediction, unprojected_decrease: Array) -> Prediction:
        """Return the best projected step. ``best`` starts as the unprojected one."""
        at = self._at
        x = self._projected(ALL, best.x)
        is_fixed = x != best.x
        is_projected = is_fixed.any(axis=1)
        rows = rows_where(is_projected)
        if rows is None:
            return best
        best = replace(best, rows, self._predict(rows, x[rows].copy(), (x - at.x)[rows]))
        for _ in range(_MAX_REPEATS):
            is_poor = best.predicted < _SUFFICIENT_FRACTION * unprojected_decrease
            rows = rows_where(is_projected & is_poor)
            if rows is None:
                break
            inverse_scale = (self._inverse_scale * ~is_fixed)[rows]
            offset = ((x - at.x) * is_fixed)[rows]
            step = self._model.solve(
                at, rows, inverse_scale, self._radius[rows], offset, self._is_batch
            )
            unprojected = np.where(is_fixed, x, at.x)[rows] + step.p
            x[rows] = self._projected(rows, unprojected)
            is_newly_fixed = x[rows] != unprojected
            is_fixed[rows] |= is_newly_fixed
            is_projected[rows] = is_newly_fixed.any(axis=1)

            candidate = self._predict(rows, x[rows].copy(), (x - at.x)[rows])
            better = rows_where(candidate.predicted > best.predicted[rows])
            if better is not None:
                kept = replace(select(best, rows), better, select(candidate, better))
                best = replace(best, rows, kept)
        return best


def _decreases(
    r: Array, Jp: Array, q: Array, weighted_Jp: Array, weighted_q: Array
) -> Array:
    """Return for each t the decrease if the residuals become ``r + t Jp + t**2 q``."""
    coefficients = np.empty((len(r), 1, 4))
    coefficients[:, 0, 0] = dot(r, weighted_Jp)
    coefficients[:, 0, 1] = dot(r, weighted_q) + dot(Jp, weighted_Jp) / 2
    coefficients[:, 0, 2] = dot(Jp, weighted_q)
    coefficients[:, 0, 3] = dot(q, weighted_q) / 2
    return -(coefficients @ _POWERS)[:, 0]
