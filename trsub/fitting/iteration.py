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
5. Apply the tests in ``termination.py``, and drop the fits that have ended. A fit whose
   forward differences are in doubt restarts once with central ones instead.
"""

import attrs
import numpy as np

from trsub._checks import Array
from trsub.fitting import termination
from trsub.fitting.dense_model import DenseModel
from trsub.fitting.krylov_model import KrylovModel
from trsub.fitting.problem import Linearization, Problem
from trsub.fitting.stacks import (
    ALL,
    Integers,
    Mask,
    Rows,
    norm,
    replace,
    rows_where,
    select,
)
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
# The initial radius is ||D x0||, but enough to change r by this fraction of its norm.
_LEAST_INITIAL_CHANGE = 1e-3
# D_i is at most this multiple of the larger of ||J_i|| and ||r|| / |x_i|. Otherwise a
# start at which J is enormous would keep a variable from moving for the rest of the run.
_LARGEST_SCALE_RATIO = 1e4
# Central differences are tried only if this number of evaluations is left.
# The radius may need as many to shrink again.
_RESTART_EVALUATIONS = 40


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
        self._model: DenseModel | KrylovModel
        if isinstance(at.J, np.ndarray):
            self._model = DenseModel(np.zeros(len(fits), bool), np.zeros(len(fits), bool))
        else:
            self._model = KrylovModel(
                problem.options.ftol, termination.resolution(problem, at)
            )
        scale = self._next_scale(np.zeros(x.shape), at)
        counts = np.ones(len(fits), np.intp)
        status = np.where(at.is_finite(), RUNNING, Status.INVALID_START)
        termination.check_point(status, problem, fits, at, counts)
        radius = _initial_radius(scale, at)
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
            self._model, at, state.scale, state.radius, bounds, state.njev, self._is_batch
        )
        trial = subproblem.solve()
        trial.r, trial.cost, trial.actual = self._evaluate(ALL, trial.x)
        state.nfev += 1
        self._model.choose(at, trial.actual, trial.by_gauss_newton, trial.second_order)
        self._try_correction(subproblem, trial)
        ratio = trial.ratio()
        may_end = termination.check_trial(
            state.status, problem, state.fits, at, trial, ratio
        )
        has_stalled = self._judge_stalls(trial) if may_end else None
        any_running = not may_end or np.count_nonzero(state.status == RUNNING) > 0
        self._accept(trial, ratio, bool(any_running))
        if any_running:
            self._update_radius(trial.length, ratio)
        if has_stalled is not None:
            self._review_endings(has_stalled)
        termination.check_point(state.status, problem, state.fits, self.at, state.nfev)

    def _evaluate(self, rows: Rows, x: Array) -> tuple[Array, Array, Array]:
        """Return r, the cost, and the decrease, which is -inf if r is not finite."""
        r = self.problem.residuals.at(x, self.state.fits[rows])
        cost = self.problem.cost(r)
        return r, cost, np.fmax(self.at.cost[rows] - cost, -np.inf)

    def _try_correction(self, subproblem: Subproblem, trial: Trial) -> None:
        """Replace trial points by their second-order corrections, if those are better."""
        options = self.problem.options
        error = np.abs(trial.actual - trial.predicted)
        is_wanted = error > _CORRECTED_ERROR * trial.predicted
        if not np.count_nonzero(is_wanted):
            return
        is_wanted &= trial.predicted > options.ftol * self.at.cost
        is_wanted &= self.state.nfev < options.max_nfev
        rows, x = subproblem.corrections(trial, is_wanted.nonzero()[0])
        if len(rows):
            r, cost, actual = self._evaluate(rows, x)
            self.state.nfev[rows] += 1
            is_better = actual > trial.actual[rows]
            rows = rows[is_better]
            trial.x[rows], trial.r[rows] = x[is_better], r[is_better]
            trial.cost[rows], trial.actual[rows] = cost[is_better], actual[is_better]

    def _accept(self, trial: Trial, ratio: Array, any_running: bool) -> None:
        """Move the fits whose ratio is large enough, unless their new J is not finite.

        In that case the trial counts as one whose residuals are not finite. Unless
        ``any_running`` is true, the scale and the model are of no further use.
        """
        is_accepted = ratio > _ACCEPTED_RATIO
        moved = self._linearize(is_accepted, trial)  # which may clear flags in it
        if moved is None or moved[0] is not ALL:
            has_failed = (ratio > _ACCEPTED_RATIO) & ~is_accepted
            ratio[has_failed] = trial.actual[has_failed] = -np.inf
        if moved is not None:
            rows, new = moved
            if any_running:
                scale = self._next_scale(self.state.scale[rows], new)
                self.state.scale[rows] = scale
                self._model.update(rows, self.at, new, scale)
            self.at = replace(self.at, rows, new)

    def _linearize(
        self, is_chosen: Mask, point: Trial | Linearization
    ) -> tuple[Rows, Linearization] | None:
        """Return the chosen fits and their linearization at the point; None for no fit.

        A fit whose Jacobian is not finite is left out, and cleared in ``is_chosen``.
        """
        if (rows := rows_where(is_chosen)) is None:
            return None
        self.state.njev += is_chosen
        least_steps = self.at.least_difference_steps
        new = self.problem.linearize(
            self.state.fits[rows],
            point.x[rows],
            point.r[rows],
            point.cost[rows],
            None if least_steps is None else least_steps[rows],
        )
        is_finite = new.is_finite()
        if (finite_rows := rows_where(is_finite)) is ALL:
            return rows, new
        is_chosen[rows] = is_finite
        if finite_rows is None:
            return None
        return np.flatnonzero(is_chosen), select(new, finite_rows)

    def _update_radius(self, length: Array, ratio: Array) -> None:
        state = self.state
        radius, is_good = (
            np.maximum(state.radius, max(_GROWTH, self._model.growth) * length),
            ratio > GOOD_RATIO,
        )
        if np.count_nonzero(is_good) < len(is_good):
            shrunk = np.where(ratio > 0, _MILD_SHRINKING, _STRONG_SHRINKING) * length
            not_grown = np.where(ratio < POOR_RATIO, shrunk, state.radius)
            radius = np.where(is_good, radius, not_grown)
        state.radius = radius

    def _judge_stalls(self, trial: Trial) -> Mask:
        """Turn each stall at a minimum into a success. Tell which fits have stalled."""
        state = self.state
        has_stalled: Mask = state.status == Status.STALLED
        if np.count_nonzero(has_stalled):
            is_minimum = termination.stall_is_at_minimum(
                self.problem,
                state.fits,
                self.at,
                state.scale,
                trial,
                self._is_at_kink(has_stalled, trial),
            )
            state.status[has_stalled & is_minimum] = Status.XTOL
        return has_stalled

    def _is_at_kink(self, has_stalled: Mask, trial: Trial) -> Mask:
        """Tell which fits have stalled at a kink of the residuals.

        An error in the user's Jacobian looks the same, until the opposite step is
        evaluated. If that step leaves the bounds, no kink is assumed.
        """
        problem, state, at = self.problem, self.state, self.at
        is_kink = has_stalled & termination.may_be_kink(at, trial)
        if problem.options.scheme is not None:
            return is_kink
        is_kink &= state.nfev < problem.options.max_nfev
        opposite = 2 * at.x - trial.x
        if problem.bounds is not None:
            lower, upper = problem.bounds[state.fits].transpose(1, 0, 2)
            is_kink &= ((lower <= opposite) & (opposite <= upper)).all(axis=1)
        if (rows := rows_where(is_kink)) is not None:
            opposite_r = self._evaluate(rows, opposite[rows])[0]
            state.nfev[rows] += 1
            is_kink[rows] = termination.is_kink_rather_than_wrong_jacobian(
                at.r[rows], trial.r[rows], trial.Jp[rows], opposite_r
            )
        return is_kink

    def _review_endings(self, is_doubtful: Mask) -> None:
        """Restart with central differences the fits that forward ones may have misled.

        Those are the doubtful ones, and those that end where J is ill conditioned, or
        where the step of a difference may be far too long.
        """
        problem, state = self.problem, self.state
        if problem.options.scheme != "2-point":
            return
        if (ended := rows_where(state.status != RUNNING)) is None:
            return
        is_doubtful[ended] |= termination.has_distant_origin(self.at)[ended]
        if isinstance(self.at.J, np.ndarray):
            is_doubtful[ended] |= termination.is_ill_conditioned(self.at.J[ended])
        if not np.count_nonzero(is_doubtful):
            return
        has_budget = state.nfev + _RESTART_EVALUATIONS <= problem.options.max_nfev
        is_restarted = is_doubtful & has_budget & ~problem.is_central[state.fits]
        problem.is_central[state.fits[is_restarted]] = True
        if restarted := self._linearize(is_restarted, self.at):
            rows, new = restarted
            self.at = replace(self.at, rows, new)
            state.scale[rows] = self._next_scale(np.zeros(new.x.shape), new)
            state.radius[rows] = _initial_radius(state.scale[rows], new)
            state.status[rows] = RUNNING
            self._model.forget(rows)

    def _next_scale(self, scale: Array, at: Linearization) -> Array:
        fixed, norms = self.problem.options.fixed_scale, at.column_norms
        if fixed is not None:
            return np.full(scale.shape, fixed)
        if np.count_nonzero(scale > _LARGEST_SCALE_RATIO * norms):
            limit = np.maximum(norms, at.r_norm[:, None] / np.abs(at.x))
            scale = np.fmin(scale, _LARGEST_SCALE_RATIO * limit)
        return np.maximum(scale, norms)


def _initial_radius(scale: Array, at: Linearization) -> Array:
    # The length, in the norm of the region, of a step that changes r by about ||r||.
    length = at.r_norm / np.fmax.reduce(at.column_norms / scale, axis=1)
    radius = norm(scale * at.x)
    least = np.where(radius > 0, _LEAST_INITIAL_CHANGE, 1.0) * length
    return np.asarray(np.fmax(radius, least))
