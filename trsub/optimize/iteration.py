"""The trust-region loop, one evaluation at a time."""

import math
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
from scipy.optimize import OptimizeResult

from trsub import _checks
from trsub._checks import Array
from trsub.operators.lbfgs import LBFGS
from trsub.operators.models import own_operator
from trsub.operators.quasi_newton import CompactQuasiNewton
from trsub.optimize import setup
from trsub.optimize.evidence import Evidence
from trsub.optimize.local_model import LocalModel, Proposal
from trsub.optimize.newton_model import NewtonModel
from trsub.optimize.quasi_newton_model import QuasiNewtonModel
from trsub.optimize.radius import RadiusRule, Trial
from trsub.optimize.status import Status
from trsub.solvers.base import SubproblemSolver
from trsub.solvers.dispatch import checked_solver
from trsub.solvers.obs import OBS
from trsub.space import Layout, Ranks, kernels
from trsub.space.layout import comm_of, flatten

# f has plunged once it is this many times lower than its size at the start.
_PLUNGE = 1e10
# A plunge past either of these is unbounded; soon after, products would overflow.
_FARTHEST, _DEEPEST = 1e100, -1e250
# So is one that has not flattened the gradient in this many trials.
_CRAWL = 1000
# Trials that improve neither f nor max|g|, before the run counts as stalled.
_PATIENCE = 100
# The radius and the gradient stay within these, clear of overflow and underflow.
_TINY, _HUGE = 1e-290, 1e290


@attrs.define
class Progress:
    """The numbers that a run carries from one trial to the next."""

    f: float = math.nan
    peak: float = math.inf  # max|g|
    radius: float = math.nan
    nit: int = 0
    trials: int = 0  # the start is the first
    least_peak: float = math.inf
    idle: float = 0.0  # trials since f or max|g| last improved
    may_restart: bool = False
    last_was_finite: bool = True
    first_fall: float = 0.0  # the size of f's changes near the start
    first_peak: float = 0.0

    @property
    def has_plunged(self) -> bool:
        """Whether f is negative, and far beyond its size at the start."""
        return self.f < -_PLUNGE * self.first_fall < 0


class TrustRegion:
    """The iteration of :func:`minimize`, for users who own the loop.

    Call :meth:`ask` for a point, evaluate f and its gradient there by any
    means, and pass both to :meth:`tell`, until ``status`` is set. The loop's
    budget is yours to keep. The object can be pickled between calls.

    Parameters
    ----------
    x0, model, memory, solver, scaling, radius_rule, initial_radius, gtol, comm
        As for :func:`minimize`.
    hessian : callable, optional
        ``hessian(x)`` returns the Hessian as anything that :func:`solve` takes,
        which then replaces the quasi-Newton model.

    Attributes
    ----------
    status : Status or None
        None while the run goes on.

    Examples
    --------
    >>> import trsub
    >>> run = trsub.TrustRegion([3.0, 4.0])
    >>> while run.status is None and run.nit < 100:
    ...     x = run.ask()
    ...     accepted = run.tell(((x - 1) ** 2).sum(), 2 * (x - 1))
    >>> run.result().x.round(6)
    array([1., 1.])
    """

    def __init__(
        self,
        x0: Any,
        *,
        model: type[CompactQuasiNewton] | CompactQuasiNewton = LBFGS,
        memory: int | None = None,
        solver: SubproblemSolver | None = None,
        scaling: Any = "auto",
        radius_rule: RadiusRule | None = None,
        initial_radius: float | None = None,
        gtol: float = 1e-5,
        hessian: Callable[[Any], Any] | None = None,
        comm: Any = None,
    ) -> None:
        self._ranks = Ranks(comm_of(x0) if comm is None else comm)
        with self._ranks.together():
            self._layout, self._x = Layout.of("x0", x0), flatten("x0", x0).copy()
            if not kernels.is_finite(self._x):
                raise _checks.not_finite("x0")
            if self._ranks.size == 1 and len(self._x) == 0:
                raise ValueError("x0 is empty; pass at least 1 variable.")
            self.gtol = _checks.nonnegative("gtol", gtol)
            self._rule = setup.checked_radius_rule(radius_rule)
            self._progress = Progress(radius=setup.checked_radius(initial_radius))
            sizes, learning = setup.checked_scaling(scaling, self._layout)
            solver = checked_solver(solver)
            if hessian is None:
                setup.check_works_in_basis(solver)
            self._ranks.expect_equal(gtol=self.gtol)
        self._model: LocalModel
        if hessian is None:
            B = own_operator(model, memory, len(self._x), self._ranks)
            self._model = QuasiNewtonModel(B, solver or OBS(), sizes, learning)
        else:
            self._model = NewtonModel(hessian, solver, sizes, self._layout, self._ranks)
        self._g = np.full(len(self._x), np.nan)
        self._evidence = Evidence(math.inf, 0.0)
        self._pending: tuple[Array, Proposal | None] | None = (self._x, None)
        self.status: Status | None = None

    @property
    def x(self) -> Any:
        """A copy of the iterate, which is the best point so far, like x0 in form."""
        return self._layout.restore(self._x.copy())

    @property
    def fun(self) -> float:
        """The value at the iterate."""
        return self._progress.f

    @property
    def jac(self) -> Any:
        """A copy of the gradient at the iterate."""
        return self._layout.restore(self._g.copy())

    @property
    def optimality(self) -> float:
        """max|g| at the iterate."""
        return self._progress.peak

    @property
    def radius(self) -> float:
        """The radius, in the scaled variables."""
        return self._progress.radius

    @property
    def nit(self) -> int:
        """The number of steps taken."""
        return self._progress.nit

    def ask(self) -> Any:
        """Return the point to evaluate; the same one until :meth:`tell` is called."""
        if self.status is not None:
            raise RuntimeError(
                f"The run has ended, so call result(). {self.status.message}"
            )
        if self._pending is None:
            with np.errstate(over="ignore", invalid="ignore"):
                self._pending = self._model.propose(self._x, self._progress.radius)
        return self._layout.restore(self._pending[0].copy())

    def tell(self, f: float, g: Any) -> bool:
        """Take the value and gradient at the point of :meth:`ask`.

        NaN or inf in either shrinks the radius; with such an f, g may be None.
        g is copied. Returns whether a step was taken.
        """
        if self._pending is None:
            raise RuntimeError("tell has no point to refer to; call ask first.")
        point, proposal = self._pending
        f, g, precision = setup.checked_evaluation(f, g, self._layout, self._ranks)
        with np.errstate(over="ignore", invalid="ignore"):
            # Where f moves as it should, the size of x and of the move do not matter.
            usual = math.isfinite(f) and not self._evidence.is_rounding(self.fun, f)
            lengths = (0.0, math.inf)
            if not usual or self._progress.has_plunged:
                lengths = kernels.reach_and_move(point, self._x)
            own = [kernels.largest(g), *lengths]
            sums = [] if proposal is None else self._model.measure(self._g, g)
            table = self._ranks.gather([precision, *own, *sums])
            precision, peak, reach, move = table[:, :4].max(axis=0).tolist()
            self._pending, self._evidence.precision = None, precision
            self._progress.trials += 1
            if proposal is None:
                self._begin(f, g, peak)
                return False
            if move == 0 or not proposal.predicted > 0:
                self._get_unstuck()
                return False
            trial = self._judge(point, proposal, f, g, peak, table[:, 4:].sum(axis=0))
        # Long steps may be progress that neither f nor max|g| shows yet.
        striding = trial.accepted and move > math.sqrt(precision) * reach
        self._progress.idle += 0.1 if striding else 1.0
        self._check_for_the_end(reach if trial.accepted else 0.0)
        return trial.accepted

    def result(self) -> OptimizeResult:
        """Return the state as :func:`minimize` does; the run can still go on."""
        return self._result(keep_going=True)

    def _begin(self, f: float, g: Array, peak: float) -> None:
        progress = self._progress
        self._g, progress.f, progress.peak = g, f, peak
        if not math.isfinite(f) or not math.isfinite(peak):
            self.status = Status.NOT_FINITE_AT_START
            return
        progress.first_peak = progress.first_peak or peak
        self._evidence.accept(f)
        self._model.start(g)
        if math.isnan(progress.radius):
            progress.radius = self._model.natural_radius() or self._first_radius()
        if peak <= self.gtol:
            self.status = Status.CONVERGED

    def _first_radius(self) -> float:
        """Guess a length from x, and from a parabola whose least value is 0."""
        reach, slope = self._model.norms(self._x)
        to_zero = 2 * abs(self._progress.f) / slope if slope else 0.0
        if to_zero and reach:
            return min(max(to_zero, 1e-6 * reach), 0.9 * reach)
        # From the origin, a large constant in f must not send the first step far
        # away. A guess that is too short costs only a few evaluations.
        return 0.9 * reach or min(to_zero, 1e3) or 1.0

    def _judge(
        self, point: Array, step: Proposal, f: float, g: Array, peak: float, sums: Array
    ) -> Trial:
        """Accept or reject the step, then update the model and the radius."""
        progress, evidence = self._progress, self._evidence
        progress.last_was_finite = math.isfinite(f) and peak < _HUGE
        reduction, precise = -math.inf, not evidence.is_rounding(progress.f, f)
        if progress.last_was_finite:
            new_slope = self._model.observe(g, sums.tolist())
            reduction = evidence.reduction(progress.f, f, step.slope, new_slope)
        length = min(step.length, progress.radius)
        trial = Trial(progress.radius, length, reduction, step.predicted, step.slope)
        if trial.accepted:
            if precise or peak < progress.least_peak:
                progress.idle, progress.least_peak = 0.0, peak
            progress.may_restart |= precise
            progress.first_fall = progress.first_fall or max(abs(progress.f), reduction)
            self._x, self._g, progress.f, progress.peak = point, g, f, peak
            progress.nit += 1
            evidence.accept(f)
        radius = setup.next_radius(self._rule, trial)
        if progress.last_was_finite:
            radius *= self._model.learn(trial, self._g, precise)
        progress.radius = min(radius, _HUGE)
        return trial

    def _check_for_the_end(self, reach: float) -> None:
        progress = self._progress
        crawling = progress.trials > _CRAWL and progress.peak > progress.first_peak / 10
        runaway = progress.f < _DEEPEST or reach > _FARTHEST or crawling
        if progress.peak <= self.gtol:
            self.status = Status.CONVERGED
        elif runaway and progress.has_plunged:
            self.status = Status.UNBOUNDED
        elif self._evidence.gradient_is_wrong:
            self._get_unstuck(Status.WRONG_GRADIENT)
        elif progress.idle > _PATIENCE + progress.nit / 4 or progress.radius < _TINY:
            self._get_unstuck()

    def _get_unstuck(self, cause: Status = Status.STALLED) -> None:
        """Start afresh from the iterate, or give up if that was to no avail."""
        progress = self._progress
        if progress.may_restart:
            progress.may_restart, progress.idle = False, 0.0
            self._evidence.doubts.clear()
            self._model.forget(self._g)
            progress.radius = self._first_radius()
        elif progress.has_plunged and progress.peak > progress.first_peak / 10:
            self.status = Status.UNBOUNDED
        else:
            self.status = cause if progress.last_was_finite else Status.NOT_FINITE_NEARBY

    def _result(self, keep_going: bool) -> OptimizeResult:
        return OptimizeResult(
            x=self.x,
            fun=self.fun,
            jac=self.jac,
            optimality=self.optimality,
            success=self.status is Status.CONVERGED,
            status=self.status,
            message="The run has not ended."
            if self.status is None
            else self.status.message,
            nit=self.nit,
            nfev=self._progress.trials,
            njev=self._progress.trials,
            radius=self.radius,
            **self._model.report(keep_going),
        )

    @property
    def _gradient_is_in_doubt(self) -> bool:
        return bool(self._evidence.doubts) or self._progress.idle > 5

    def _reevaluate(self) -> None:
        """Ask for the iterate again, because a better gradient is to be had."""
        self._pending, self.status = (self._x, None), None
        self._progress.radius, self._progress.idle = math.nan, 0.0

    def _resume(self, status: Status | None) -> None:
        """Go on from a restored state, under the present gtol."""
        self._pending = None
        self.status = None if status is Status.CONVERGED else status
        if math.isnan(self._progress.radius):
            self._reevaluate()
        elif self._progress.peak <= self.gtol and status is not Status.COARSE_DIFFERENCES:
            self.status = Status.CONVERGED
