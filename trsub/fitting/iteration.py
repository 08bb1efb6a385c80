"""The trust-region iteration for nonlinear least squares, on a stack of fits.

This is Moré's Levenberg-Marquardt method (1978; Nocedal and Wright, Section 10.3). The
region is ``||D p|| <= radius``, where D_i is the largest norm that column i of J has had,
so the iterates do not depend on the units of x or r. Each iteration has these stages:

1. Solve the subproblem, in ``dense_model.py`` or ``krylov_model.py``, within the bounds
   (``steps.py``).
2. Evaluate the residuals at x + p. If the model has predicted the decrease poorly, try a
   second-order correction, which costs one more evaluation and no Jacobian.
3. Accept the step if the cost has decreased enough, and evaluate the Jacobian there.
4. Set the radius from the ratio of the actual to the predicted decrease.
5. Apply the tests in ``termination.py``, and drop the fits that have ended.
"""

import attrs
import numpy as np

from trsub._checks import Array
from trsub.fitting import termination
from trsub.fitting.dense_model import DenseModel
from trsub.fitting.krylov_model import KrylovModel
from trsub.fitting.problem import Linearization, Problem
from trsub.fitting.stacks import ALL, Integers, Rows, norm, replace, rows_where, select
from trsub.fitting.steps import Subproblem, Trial
from trsub.fitting.termination import GOOD_RATIO, POOR_RATIO, RUNNING, Status

# A step is accepted if the cost falls by this fraction of the predicted decrease.
_ACCEPTED_RATIO = 1e-4
# After a poor step, the radius is the first fraction of its length if the cost has
# decreased, and else the second.
_MILD_SHRINKING = 0.5
_STRONG_SHRINKING = 0.25
# After a good step, the radius is at least this multiple of its length.
_GROWTH = 3.0
# A correction is considered if the ratio differs from 1 by more than this.
_CORRECTED_ERROR = 0.1
# The initial radius is ||D x0||, but at least this fraction of ||r||, since x0 may be zero.
_LEAST_INITIAL_RADIUS = 1e-3
# D_i is at most this multiple of both ||J_i|| and ||r|| / |x_i|. Otherwise a start at which
# J is enormous would keep a variable from moving for the rest of the run.
_LARGEST_SCALE_RATIO = 1e4


@attrs.define(eq=False)
class State:
    """What each fit carries from one iteration to the next, besides its model."""

    #: The number of the fit in the :class:`Problem`.
    fits: Integers
    #: The diagonal of D. It is zero for a variable that has had no effect so far.
    scale: Array
    radius: Array
    nfev: Integers
    njev: Integers
    status: Integers


class Run:
    """The fits of a problem that have not ended. Their cost at x0 must be finite."""

    def __init__(self, problem: Problem, fits: Integers, is_batch: bool) -> None:
        self.problem, self._is_batch = problem, is_batch
        x, r, cost = problem.x0[fits], problem.r0[fits], problem.cost0[fits]
        self.at = at = problem.linearize(fits, x, r, cost, None)
        self._model: DenseModel | KrylovModel = (
            DenseModel.start(*x.shape)
            if isinstance(at.J, np.ndarray)
            else KrylovModel(problem.options.ftol)
        )
        scale = self._next_scale(np.zeros(x.shape), at)
        counts = np.ones(len(fits), np.intp)
        status = termination.at_point(problem, fits, at, counts)
        status[~at.is_finite()] = Status.INVALID_START
        radius = self._initial_radius(scale, at)
        self.state = State(fits, scale, radius, counts, counts.copy(), status)

    def remove_ended(self) -> tuple[State, Linearization] | None:
        """Remove the fits that have ended, and return them; None if there are none."""
        has_ended = self.state.status != RUNNING
        rows = rows_where(has_ended)
        if rows is None:
            return None
        ended = select(self.state, rows), select(self.at, rows)
        running = np.flatnonzero(~has_ended)
        self.state = select(self.state, running)
        if len(running):
            self.at, self._model = select(self.at, running), select(self._model, running)
        return ended

    def iterate(self) -> None:
        """Try one step for each fit, and set the status of those that end."""
        problem, state, at = self.problem, self.state, self.at
        bounds = None if problem.bounds is None else problem.bounds[state.fits]
        subproblem = Subproblem(
            self._model, at, state.scale, state.radius, bounds, self._is_batch
        )
        trial = subproblem.solve()
        trial.r, trial.cost, trial.actual = self._evaluate(ALL, trial.x)
        self._model.choose(
            at.cost, trial.actual, trial.by_gauss_newton, trial.second_order
        )
        self._try_correction(subproblem, trial)

        ratio = trial.actual / trial.predicted
        ratio[~(trial.predicted > 0)] = -np.inf
        status = termination.after_trial(problem, state.fits, at, trial, ratio)
        self._accept(trial, ratio)
        self._update_radius(trial.length, ratio)
        state.status = status
        self._handle_stalls(trial, ratio)
        at_point = termination.at_point(problem, state.fits, self.at, state.nfev)
        state.status = np.where(state.status == RUNNING, at_point, state.status)

    def _evaluate(self, rows: Rows, x: Array) -> tuple[Array, Array, Array]:
        """Return r, the cost, and the decrease, which is -inf if r is not finite."""
        problem, at = self.problem, self.at
        r = problem.residuals.at(x, self.state.fits[rows])
        self.state.nfev[rows] += 1
        cost = problem.cost(r)
        return r, cost, np.fmax(at.cost[rows] - cost, -np.inf)

    def _try_correction(self, subproblem: Subproblem, trial: Trial) -> None:
        """Replace trial points by their second-order corrections, if those are better."""
        options = self.problem.options
        error = np.abs(trial.actual - trial.predicted)
        is_wanted = error > _CORRECTED_ERROR * trial.predicted
        if not np.count_nonzero(is_wanted):
            return
        is_wanted &= trial.predicted > options.ftol * self.at.cost
        is_wanted &= self.state.nfev < options.max_nfev
        rows, x = subproblem.corrections(trial, np.flatnonzero(is_wanted))
        if len(rows):
            r, cost, actual = self._evaluate(rows, x)
            is_better = actual > trial.actual[rows]
            rows = rows[is_better]
            trial.x[rows], trial.r[rows] = x[is_better], r[is_better]
            trial.cost[rows], trial.actual[rows] = cost[is_better], actual[is_better]

    def _accept(self, trial: Trial, ratio: Array) -> None:
        """Move the fits whose ratio is large enough, unless their new J is not finite.

        In that case the ratio is set to -inf.
        """
        rows = rows_where(ratio > _ACCEPTED_RATIO)
        if rows is None:
            return
        new = self._linearize(rows, trial.x[rows], trial.r[rows], trial.cost[rows])
        is_finite = new.is_finite()
        if np.count_nonzero(is_finite) < len(is_finite):
            ratio[rows] = np.where(is_finite, ratio[rows], -np.inf)
            rows = rows_where(ratio > _ACCEPTED_RATIO)
            if rows is None:
                return
            new = select(new, np.flatnonzero(is_finite))
        scale = self.state.scale[rows] = self._next_scale(self.state.scale[rows], new)
        self._model.update(rows, self.at, new, scale)
        self.at = replace(self.at, rows, new)

    def _linearize(self, rows: Rows, x: Array, r: Array, cost: Array) -> Linearization:
        least_steps = self.at.least_difference_steps
        least_steps = None if least_steps is None else least_steps[rows]
        self.state.njev[rows] += 1
        return self.problem.linearize(self.state.fits[rows], x, r, cost, least_steps)

    def _update_radius(self, length: Array, ratio: Array) -> None:
        state = self.state
        is_good = ratio > GOOD_RATIO
        state.radius = np.maximum(state.radius, _GROWTH * length * is_good)
        is_poor = ratio < POOR_RATIO
        if np.count_nonzero(is_poor):
            fraction = np.where(ratio > 0, _MILD_SHRINKING, _STRONG_SHRINKING)
            state.radius = np.where(is_poor, fraction * length, state.radius)

    def _handle_stalls(self, trial: Trial, ratio: Array) -> None:
        """Go on with central differences after a fit's first stall, or else end it."""
        problem, state = self.problem, self.state
        has_stalled = state.status == Status.STALLED
        if not np.count_nonzero(has_stalled):
            return
        is_minimum = termination.stall_is_at_minimum(
            problem, state.fits, self.at, state.scale, trial
        )
        state.status[has_stalled & is_minimum] = Status.XTOL
        if problem.options.scheme != "2-point":
            return
        has_budget = state.nfev + 40 < problem.options.max_nfev
        rows = rows_where(has_stalled & has_budget & ~problem.is_central[state.fits])
        if rows is None:
            return
        problem.is_central[state.fits[rows]] = True
        at = self.at
        new = self._linearize(rows, at.x[rows], at.r[rows], at.cost[rows])
        is_finite = new.is_finite()
        rows = np.arange(len(has_stalled))[rows][is_finite]
        if len(rows):
            rows = ALL if len(rows) == len(has_stalled) else rows
            new = select(new, rows_where(is_finite))
            self.at = replace(at, rows, new)
            state.radius[rows] = self._initial_radius(state.scale[rows], new)
            state.status[rows] = RUNNING

    def _next_scale(self, scale: Array, at: Linearization) -> Array:
        fixed, norms = self.problem.options.fixed_scale, at.column_norms
        if fixed is not None:
            return scale * 0 + fixed
        limit = np.maximum(norms, np.sqrt(2 * at.cost)[:, None] / np.abs(at.x))
        return np.maximum(np.fmin(scale, _LARGEST_SCALE_RATIO * limit), norms)

    def _initial_radius(self, scale: Array, at: Linearization) -> Array:
        # The length, in the norm of the region, of a step that changes r by about ||r||.
        reach = np.sqrt(2 * at.cost) / np.fmax.reduce(at.column_norms / scale, axis=1)
        radius = norm(scale * at.x)
        return np.where(radius > 0, np.fmax(radius, _LEAST_INITIAL_RADIUS * reach), reach)
