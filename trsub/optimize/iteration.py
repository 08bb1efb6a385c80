"""The trust-region loop, one evaluation at a time.

This is Algorithm 4.1 of Nocedal and Wright, "Numerical Optimization", second edition,
Springer (2006), doi:10.1007/978-0-387-40065-5. At the iterate x, with gradient g,

1. the model computes a step s that nearly minimizes g's + s'Bs/2 for ||s|| <= radius;
2. the caller evaluates f and g at x + s;
3. the actual decrease is measured, and the step is accepted if that is positive;
4. the model is updated with s and y = g(x + s) - g(x), also after a rejection,
   provided that g(x + s) is known and finite;
5. the radius is updated;
6. the monitor says whether to go on, to try a remedy, or to end.

The loop never calls f itself, so that ``minimize``, ``TrustRegion`` and the torch
optimizer can share it. They alternate between :meth:`TrustRegionLoop.next_point`, which
is part 1, and :meth:`TrustRegionLoop.take_evaluation`, which is parts 3 to 6. A remedy
may need evaluations too, and :class:`Stage` says what the next one is for. The stopping
rule is described in ``termination/monitor.py``.
"""

import enum
import math
from typing import Any

import attrs
import numpy as np

from trsub._checks import Array
from trsub.optimize.confirmation.probes import LineProbe, Probe
from trsub.optimize.confirmation.review import Confirmation
from trsub.optimize.models.measured import MeasuredModel
from trsub.optimize.result import Result
from trsub.optimize.status import Status, Success
from trsub.optimize.step.initial_sizes import sizes_from_start
from trsub.optimize.step.local_model import LocalModel, Step
from trsub.optimize.step.measures import IterateMeasures
from trsub.optimize.step.outcome import TrialOutcome
from trsub.optimize.step.radius import Trial
from trsub.optimize.step.radius_controller import (
    LARGEST_RADIUS,
    RadiusController,
    crosses_minimum,
    guessed_radius,
)
from trsub.optimize.step.region import Iterate, Region
from trsub.optimize.termination.monitor import Monitor, Remedy, Verdict
from trsub.optimize.termination.noise import NoiseProbe
from trsub.optimize.termination.tolerances import Tolerances
from trsub.space import SweepResult, Vector
from trsub.storage.runs import RunRecord

# When f is replaced, as by a new mini-batch, max|g| may jump. Past this factor, the
# radius and the model are from too different a function to be kept unchecked.
_GRADIENT_JUMP = 100
# The old model is then kept only if it predicts a decrease of this number of times the
# noise in f. Otherwise its curvature is so large that its steps would show nothing.
_MEASURABLE_DECREASE = 100
# The failures that a wrong subproblem solver would cause too.
_MAY_BE_SOLVERS_FAULT = (Status.STALLED, Status.WRONG_GRADIENT, Status.COARSE_DIFFERENCES)


class Stage(enum.StrEnum):
    """What the next evaluation is for. The values are part of the saved format."""

    #: f and g at the iterate itself, to start the run.
    START = "start"
    #: f and g at the end of a trial step.
    STEP = "step"
    #: f at a point of a :class:`NoiseProbe`.
    MEASURE_NOISE = "survey"
    #: g at the iterate again, by finite differences whose steps are being tuned.
    TUNE_DIFFERENCES = "refine"


@attrs.define(eq=False, slots=False)
class _LoopState:
    """The loop's own fields that are saved."""

    stage: Stage = Stage.START
    #: The number of accepted steps, and of evaluations of any stage.
    nit: int = 0
    evaluations: int = 0
    #: How the run has ended, or None while it goes on.
    status: Status | None = None
    #: A message that is more specific than that of the status, if there is one.
    specific_message: str | None = None
    #: The test for success that the iterate has met. If ``status`` is still None, the
    #: Hessian has negative curvature there, and a step along that is being tried.
    success_test: Success | None = None
    #: ``ftol`` at that time. A resumed run with another one does not keep that success.
    ftol_at_success: float | None = None


@attrs.frozen
class _SavedIterate:
    f: float
    radius: float


class TrustRegionLoop(_LoopState):
    """One run of the trust-region method."""

    def __init__(
        self,
        x0: Vector,
        region: Region,
        model: LocalModel,
        radius_controller: RadiusController,
        monitor: Monitor,
    ) -> None:
        super().__init__()
        self.region, self.space = region, region.space
        #: The user's model, and the one that computes the steps. They differ once a
        #: measured Hessian has taken over.
        self.model = self._active_model = model
        self.monitor, self._confirmation = monitor, Confirmation(region, monitor)
        self.iterate = Iterate(x0, math.nan, None, None, math.inf, math.inf)
        self._controller = radius_controller
        self._noise_probe = NoiseProbe()
        #: The step to the point whose evaluation is awaited, unless that is the iterate.
        self._step: Step | None = None

    @property
    def radius(self) -> float:
        """The radius for the next step; NaN while it is yet to be chosen."""
        return self._controller.radius

    @property
    def tolerances(self) -> Tolerances:
        """The user's tolerances."""
        return self.monitor.tolerances

    @property
    def evaluates_iterate(self) -> bool:
        """Whether the next evaluation is at the iterate itself."""
        return self.stage in (Stage.START, Stage.TUNE_DIFFERENCES)

    @property
    def takes_no_step(self) -> bool:
        """Whether the next evaluation is of the iterate, or only examines it."""
        probe = self._confirmation.probe
        return self.evaluates_iterate or (probe is not None and not probe.is_done)

    @property
    def message(self) -> str:
        """How the run ended, in words."""
        if self.status is None:
            return "The run has not ended."
        test = self.success_test if self.status is Status.CONVERGED else None
        return self.specific_message or (test or self.status).message

    # One evaluation.

    @np.errstate(all="ignore")
    def next_point(self) -> Vector:
        """Return the point to evaluate; the same one until its evaluation is taken."""
        if self._step is None and self.success_test is not None:
            # The run was saved before a step along negative curvature. Find it again.
            self._end_with_success(self.success_test)
        if self._step is None:
            self._step = self._compute_step()
        return self.iterate.x if self._step is None else self._step.point

    def needs_gradient(self, f: float) -> bool:
        """Tell whether the gradient at the next point is needed, given f there.

        Finite differences ask this, to save their cost on a step that will be rejected.
        """
        if self.stage is not Stage.STEP:
            return self.evaluates_iterate
        if (probe := self._confirmation.probe) is not None:
            return probe.is_done  # then the next point is the lower one
        monitor, old_f = self.monitor, self.iterate.f
        may_be_accepted = f < old_f or monitor.slopes_should_decide(old_f, f)
        return may_be_accepted or monitor.has_many_rejections()

    def set_calls_left(self, calls: int) -> None:
        """Note the budget, so that no examination starts early that could not finish."""
        self._confirmation.calls_left = calls

    def independent_points(self) -> list[Vector]:
        """Return the next points, if several values can be computed in parallel."""
        probe = self._confirmation.probe
        return [] if probe is None or probe.is_done else probe.pending_points()

    def difference_steps(self) -> Array | None:
        """Return steps for finite differences, as rows, if a measurement suggests any."""
        return self._confirmation.difference_steps(self.iterate.f)

    @np.errstate(all="ignore")
    def take_evaluation(
        self,
        f: Any,
        g: Vector | None,
        precision: float,
        gradient_error: float = 0.0,
        cost: float = 1.0,
        is_clear_corner: bool = False,
        reported_g: Vector | None = None,
    ) -> bool:
        """Take f and g at :meth:`next_point`, and tell whether a step was accepted.

        g is None if it was not computed. ``precision`` is the machine epsilon of the
        evaluation, ``gradient_error`` is the error that tuning the differences has
        estimated, and ``cost`` is in units of one gradient. For the last two, see
        :class:`Evaluation`.
        """
        step, nit = self._step, self.nit
        x = self.iterate.x if step is None else step.point
        gradient = self.space.full(math.nan) if g is None else g
        point, precision = self.region.iterate(x, f, gradient, precision)
        if reported_g is not None:
            point.jac = reported_g
        self._step, self.evaluations = None, self.evaluations + 1
        if (probe := self._confirmation.probe) is not None:
            self._take_evaluation_for_probe(probe, point)
            return self.nit > nit
        self.monitor.record_evaluation(precision, cost, is_clear_corner)
        if step is None:
            verdict = self._take_evaluation_of_iterate(point, gradient_error)
        elif self.stage is Stage.MEASURE_NOISE:
            verdict = self._take_value_for_noise_probe(point.f)
        else:
            verdict = self._take_trial(step, point, was_gradient_computed=g is not None)
        if self.stage is Stage.STEP:
            self._review_and_follow(verdict)
        else:
            self._follow_verdict(verdict)
        return self.nit > nit

    def _compute_step(self) -> Step | None:
        """Return the step to the next point, or None if that is the iterate."""
        at = self.iterate
        if (probe := self._confirmation.probe) is not None:
            x = probe.lower_point if probe.is_done else probe.next_point()
            return Step(x, 0.0, 0.0, 0.0)
        if self.stage is Stage.STEP:
            return self._active_model.compute_step(at, self._controller.radius)
        if self.stage is Stage.MEASURE_NOISE:
            x = self._noise_probe.next_point(at, self.region, self.monitor.precision)
            return Step(x, 0.0, 0.0, 0.0)
        return None

    def _take_evaluation_of_iterate(self, at: Iterate, gradient_error: float) -> Verdict:
        was_tuned = self.stage is Stage.TUNE_DIFFERENCES
        if was_tuned and not at.is_finite:
            return Status.NOT_FINITE_NEARBY
        self._set_iterate(at)
        if not at.is_finite:
            return Status.NOT_FINITE_AT_START
        self._active_model.set_iterate(at)
        if self.evaluations <= 1 and not self.nit and math.isnan(self.radius):
            self._guess_sizes(at)
        self._controller.choose_if_unset(self._active_model, at)
        if was_tuned:
            self._controller.choose_for_new_gradient(self._active_model, at)
            return self.monitor.judge_tuned_gradient(gradient_error, self._measures())
        return self.monitor.judge_iterate(self._measures())

    def _guess_sizes(self, at: Iterate) -> None:
        """Take the units from the start. A user's own radius would depend on them."""
        sizes = sizes_from_start(at, self.space)
        if sizes is not None:
            self.model.set_sizes(sizes)

    def _take_value_for_noise_probe(self, f: float) -> Verdict:
        probe = self._noise_probe
        if not probe.add(f):
            return None
        self.stage, self._noise_probe = Stage.STEP, NoiseProbe()
        return self.monitor.judge_noise_probe(probe, self._measures())

    # The stages of a trial step.

    def _take_trial(
        self, step: Step, new: Iterate, was_gradient_computed: bool
    ) -> Verdict:
        """Carry out parts 3 to 6 for the step from the iterate to ``new``."""
        old = self.iterate
        value_decrease = _decrease_of_values(old, new, was_gradient_computed)
        is_above_noise = not abs(value_decrease) <= self.monitor.noise_tolerance(old.f)
        decrease = value_decrease if is_above_noise else self._small_decrease(old, new)
        if decrease is None or not _is_descent_step(step):
            return self.monitor.handle_stall(self._measures())
        radius = self._controller.radius
        length = min(step.length, radius)
        trial = Trial(radius, length, decrease, step.predicted, step.slope)

        if trial.accepted:
            self._accept_step(new)
        outcome, norm_change = self._update_model(
            step, trial, old, new, value_decrease, is_above_noise
        )
        self._update_radius(outcome, step.clipped and is_above_noise, norm_change)
        if norm_change != 1:
            self._convert_to_new_norm(outcome, norm_change)
        measures = self._measures()
        self._confirmation.record_trial(measures)
        return self.monitor.judge_trial(outcome, measures, new)

    def _small_decrease(self, old: Iterate, new: Iterate) -> float | None:
        """Return the actual decrease, for values of f that differ only by their noise.

        Where the monitor trusts the slopes, it is ``-(g_old + g_new)'s / 2``, which is
        exact for a quadratic. Returns None if the step was lost in the rounding of x.
        """
        if not (new.is_finite and self.monitor.slopes_should_decide(old.f, new.f)):
            return old.f - new.f
        block_dot = self.space.block_dot

        def kernel(x: Vector, g: Vector, new_x: Vector, new_g: Vector) -> SweepResult:
            s = new_x - x  # the step as it was taken, after rounding
            return (), (block_dot(g, s), block_dot(new_g, s)), ()

        slopes = self.space.sweep(kernel, old.x, old.g, new.x, new.g)[1]
        old_slope, new_slope = map(float, slopes)
        return None if old_slope == 0 else -(old_slope + new_slope) / 2

    def _accept_step(self, new: Iterate) -> None:
        self.nit, self.success_test = self.nit + 1, None
        self._set_iterate(new)

    def _update_model(
        self,
        step: Step,
        trial: Trial,
        old: Iterate,
        new: Iterate,
        value_decrease: float,
        is_above_noise: bool,
    ) -> tuple[TrialOutcome, float]:
        """Return the outcome, and the factor by which lengths grew in the new norm."""
        if new.is_finite:
            sy, norm_change = self._active_model.update(
                step, trial, old, new, is_above_noise
            )
            return TrialOutcome(trial, value_decrease, sy, True), norm_change
        sy_of_parabola = -2 * (value_decrease + step.slope)
        return TrialOutcome(trial, value_decrease, sy_of_parabola, False), 1.0

    def _update_radius(
        self, outcome: TrialOutcome, is_clipped: bool, norm_change: float
    ) -> None:
        f, monitor = self.iterate.f, self.monitor
        is_first_step = self.nit == 1 and outcome.has_gradient and outcome.trial.accepted
        self._controller.update(
            outcome,
            f_after_first_step=f if is_first_step else None,
            is_clipped=is_clipped and outcome.has_gradient,
            slopes_are_exact=monitor.gradient_is_exact,
            crosses_minimum_nearby=crosses_minimum(outcome)
            and monitor.is_near(outcome, f),
            norm_change=norm_change,
        )

    def _convert_to_new_norm(self, outcome: TrialOutcome, norm_change: float) -> None:
        """Convert the lengths that the monitor uses, after the scaling has changed."""
        self.monitor.rescale(norm_change)
        length = outcome.trial.length * norm_change
        outcome.trial = attrs.evolve(outcome.trial, length=length)

    # Examining the iterate before the run ends.

    def _review_and_follow(self, verdict: Verdict) -> None:
        """Follow the monitor's verdict, unless an examination has to confirm it."""
        confirmation = self._confirmation
        if self.success_test is None and confirmation.needs_to_see(verdict):
            verdict = confirmation.review(verdict, self.iterate, self._measures())
        self._follow_verdict(verdict)

    def _start_examination(self) -> None:
        # Going on with another model would hide that the user's solver caused the stall.
        if not self._confirmation.has_suspended_success() and self._solver_error():
            self._end_with_failure(Status.STALLED)
            return
        self._confirmation.start_probe(self.iterate, self._active_model)
        probe = self._confirmation.probe
        if probe is None or (probe.is_done and probe.lower_point is None):
            self._end_examination()

    def _take_evaluation_for_probe(self, probe: Probe, point: Iterate) -> None:
        if not probe.is_done:
            probe.add(point)
            if probe.is_done and probe.lower_point is None:
                self._end_examination()
        elif point.is_finite and point.f < self.iterate.f:
            self._move_to_lower_point(point, isinstance(probe, LineProbe))
        else:  # the lower value was only noise
            self._end_examination()

    def _end_examination(self) -> None:
        """Go on from the iterate with Newton's steps, or return to the verdict."""
        confirmation, at = self._confirmation, self.iterate
        confirmation.end_probe(has_moved=False)
        if not confirmation.has_conclusive_hessian():
            self._return_to_users_model()
            self._review_and_follow(confirmation.suspended_verdict())
            return
        if (g := confirmation.measured_gradient(at)) is not None:
            self.iterate, _ = self.region.iterate(at.x, at.f, g, 0.0)
        self._active_model = measured = self._measured_model()
        measured.set_iterate(self.iterate)
        self.model.add_pairs(*measured.pairs(), self.iterate)
        self._controller.unset()
        self._controller.choose_if_unset(self._active_model, self.iterate)
        measures = self._measures()
        confirmation.start_newton_steps(measures)
        self._review_and_follow(None)

    def _move_to_lower_point(self, point: Iterate, was_neglected: bool) -> None:
        """Accept the point that a probe has found, and start the model anew there."""
        decrease = self.iterate.f - point.f
        self._confirmation.end_probe(has_moved=True)
        self._accept_step(point)
        self._active_model = self.model
        self.model.reset()
        self.model.set_iterate(point)
        if was_neglected:
            self.model.set_sizes(self._confirmation.history.sizes())
        self.monitor.forget_lengths()
        self._controller.guess_again(self.model, point)
        self.monitor.record_move(decrease, self._measures())
        self._review_and_follow(self.monitor.judge_iterate(self._measures()))

    def _measured_model(self) -> MeasuredModel:
        hessian, whole = self._confirmation.hessian, self._confirmation.whole
        assert hessian is not None
        return MeasuredModel(hessian.V, self.region, whole, self.model)

    def _return_to_users_model(self) -> None:
        if self._active_model is not self.model:
            self._active_model = self.model
            self.model.set_iterate(self.iterate)
            self.monitor.forget_lengths()
            self._controller.guess_again(self.model, self.iterate)

    @np.errstate(all="ignore")
    def end_at_limit(self, limit: Status, can_resume: bool) -> None:
        """End because of a budget or the callback, unless only a confirmation was left.

        A run that ``can_resume`` reports the limit, so that it is resumed and confirmed.
        """
        test = None
        if limit is not Status.CALLBACK and self.stage is Stage.STEP and not can_resume:
            test = self._confirmation.success_at_limit(self.iterate, self._measures())
        self.status, self.specific_message = limit, None
        if test is not None:
            self.status, self.success_test = Status.CONVERGED, test
            self.specific_message = self._confirmation.message_on_undetermined()

    # Acting on the monitor's verdict.

    def _follow_verdict(self, verdict: Verdict) -> None:
        if self.success_test is not None:
            self._after_failed_curvature_step(self.success_test, verdict)
        elif verdict is None:
            return
        elif isinstance(verdict, Success):
            self._end_with_success(verdict)
        elif isinstance(verdict, Status):
            self._end_with_failure(verdict)
        else:
            self._start_remedy(verdict)

    def _end_with_success(self, test: Success) -> None:
        """End the run, unless the model has a step along negative curvature to try."""
        at, monitor = self.iterate, self.monitor
        self.success_test, self.ftol_at_success = test, self.tolerances.ftol
        self._step = self._active_model.negative_curvature_step(
            at, monitor.path_length, monitor.noise_tolerance(at.f)
        )
        if self._step is None:
            self.status = Status.CONVERGED
            self.specific_message = self._confirmation.message_on_undetermined()
        else:
            self._controller.set_to(self._step.length)

    def _after_failed_curvature_step(self, test: Success, verdict: Verdict) -> None:
        """Try a shorter step; but end with the success on any remedy or failure."""
        if verdict is None or isinstance(verdict, Success):
            self._end_with_success(test)
        else:
            self.status = Status.CONVERGED

    def _end_with_failure(self, status: Status) -> None:
        """End the run, after checking whether the user's solver is the real cause."""
        if status in _MAY_BE_SOLVERS_FAULT:
            self.specific_message = self._solver_error()
        self.status = Status.WRONG_SOLVER if self.specific_message else status

    def _solver_error(self) -> str | None:
        model, at = self._active_model, self.iterate
        return model.solver_error(at, guessed_radius(model, at))

    def _start_remedy(self, remedy: Remedy) -> None:
        match remedy:
            case Remedy.MEASURE_NOISE:
                self.stage = Stage.MEASURE_NOISE
            case Remedy.TUNE_DIFFERENCES:
                self.stage = Stage.TUNE_DIFFERENCES
            case Remedy.RESET_AND_TUNE_DIFFERENCES:
                self._active_model.reset()
                self.stage = Stage.TUNE_DIFFERENCES
            case Remedy.RESTART:
                self._restart_in_relative_variables()
            case Remedy.EXAMINE:
                self._start_examination()

    def _restart_in_relative_variables(self) -> None:
        """Discard the model and the radius, and scale each variable by its own size."""
        model = self._active_model
        model.reset()
        least_size = self.monitor.shortest_length_scale()
        if model.take_sizes_from(self.iterate.x, least_size):
            self.monitor.forget_lengths()
        self._controller.guess_again(model, self.iterate)

    def _set_iterate(self, at: Iterate) -> None:
        self.iterate, self.stage = at, Stage.STEP
        self.monitor.record_iterate(at.f)
        self._confirmation.record_iterate(at, self.nit)

    def _measures(self) -> IterateMeasures:
        at = self.iterate
        return IterateMeasures(at, self._active_model, self.space, at.f, at.optimality)

    # Going on after the tolerances or the function have changed.

    @np.errstate(all="ignore")
    def judge_again(self) -> None:
        """Judge the iterate by the present tolerances, even if the run had ended."""
        if self.stage is not Stage.STEP:
            return
        earlier_test = self.success_test if self._success_still_holds() else None
        self.status = self.success_test = self.specific_message = None
        if earlier_test is not None:
            self._follow_verdict(earlier_test)
        elif self._confirmation.probe is None or not self._confirmation.is_enabled:
            self._confirmation.drop_probe()
            self._review_and_follow(self.monitor.judge_iterate(self._measures()))

    def start_over(self) -> None:
        """Start a new run from the iterate, and keep only the counts and the scaling."""
        self._reset_stopping_rule()
        self.model.reset()
        self._controller.unset()

    @np.errstate(all="ignore")
    def continue_with_new_function(self, at: Iterate, precision: float) -> None:
        """Go on from a finite evaluation of another f, with the same model and radius."""
        old, is_first_evaluation = self.iterate, self.evaluates_iterate
        has_failed = self.status not in (None, Status.CONVERGED)
        self._reset_stopping_rule()
        self.monitor.record_evaluation(precision, cost=0.0)
        if is_first_evaluation:
            self._follow_verdict(self._take_evaluation_of_iterate(at, 0.0))
            return
        self._set_iterate(at)
        self.model.replace_iterate(at)
        if has_failed:
            self._controller.guess_again(self.model, at)
        if at.optimality > _GRADIENT_JUMP * old.optimality:
            self._adapt_to_steeper_function()
        self._follow_verdict(self.monitor.judge_iterate(self._measures()))

    def _success_still_holds(self) -> bool:
        """Tell whether the test that was met is one that the present tolerances use.

        ``GTOL`` is cheap to apply again, and so is never carried over.
        """
        if self.success_test is Success.FTOL:
            return self.ftol_at_success == self.tolerances.ftol
        return self.tolerances.gtol is None and self.success_test is not Success.GTOL

    def _reset_stopping_rule(self) -> None:
        self.monitor, self._noise_probe = self.monitor.renewed(), NoiseProbe()
        self._confirmation = Confirmation(self.region, self.monitor)
        self._active_model, self.stage, self._step = self.model, Stage.START, None
        self.status = self.specific_message = self.success_test = None

    def _adapt_to_steeper_function(self) -> None:
        """Enlarge the radius, and discard a model whose steps would be far too short."""
        at, model = self.iterate, self.model
        self._controller.enlarge_to_guess(model, at)
        measurable = _MEASURABLE_DECREASE * self.monitor.noise_tolerance(at.f)
        if model.compute_step(at, self.radius).predicted < measurable:
            model.reset()

    # Results and saving.

    def result(self, last: bool) -> Result:
        """Return the state in SciPy's form. Unless ``last``, the run can still go on."""
        at, give, status = self.iterate, self.space.give, self.status
        return Result(
            x=give(at.x),
            fun=at.f,
            jac=self.jac(),
            optimality=at.optimality,
            active_mask=self.region.active(at.x),
            success=status is Status.CONVERGED,
            status=status,
            message=self.message,
            nit=self.nit,
            nfev=self.evaluations,
            njev=self.evaluations,
            radius=self.radius,
            **self._model_fields(last),
        )

    @np.errstate(all="ignore")
    def _model_fields(self, last: bool) -> dict[str, Any]:
        fields = self.model.result_fields(last)
        if "hess_inv" in fields:
            fields |= self._confirmation.measured_inverse(self.iterate, self.model)
        return fields

    def jac(self) -> Any:
        """Return a copy of the gradient, which is NaN before the first evaluation."""
        jac = self.iterate.jac
        return self.space.give(self.space.full(math.nan) if jac is None else jac)

    def settings(self) -> dict[str, Any]:
        """Return the names and numbers that a resumed run must share with this one."""
        space, bits = self.space, self.space.xp.finfo(self.space.dtype).bits
        kind = f"complex{2 * bits}" if space.layout.is_complex else f"float{bits}"
        own = {"bounds": self.region.is_bounded, "variables": kind}
        return self.model.settings() | own

    def fixed_arrays(self) -> dict[str, Any]:
        """Return the bounds and the fixed sizes, which a resumed run must share too."""
        region, download = self.region, self.space.download
        given = {"lower": region.lower, "upper": region.upper, "sizes": self.model.sizes}
        return {name: download(v) for name, v in given.items() if v is not None}

    def save(self, record: RunRecord) -> None:
        """Write the state between two evaluations into a record."""
        at, download = self.iterate, self.space.download
        record.put("loop", self)
        record.put("iterate", _SavedIterate(at.f, self.radius))
        record.put("noise probe", self._noise_probe)
        record.arrays.update(x=download(at.x), g=download(at.jac))
        if at.g is not at.jac:
            record.arrays["model_g"] = download(at.g)
        self.monitor.save(record)
        self._confirmation.save(record)
        self.model.save(record)
        if self._active_model is not self.model:
            self._active_model.save(record)

    def load(self, record: RunRecord) -> None:
        """Restore the state that :meth:`save` wrote. All MPI ranks must call this."""
        space = self.space
        with space.ranks.raising_on_all_ranks(), record.reading():
            x, g = record.array("x", (space.n,)), record.array("g", (space.n,), False)
            x, g = space.upload(x), space.upload(g)
            saved = record.get("iterate", _SavedIterate)
            self._controller.set_to(saved.radius)
            record.fill("loop", self)
            record.fill("noise probe", self._noise_probe)
            self.monitor.load(record)
            self._confirmation.load(record)
            model_g = g
            if "model_g" in record.arrays:
                model_g = space.upload(record.array("model_g", (space.n,), False))
        with np.errstate(all="ignore"):
            self.iterate, _ = self.region.iterate(x, saved.f, model_g, 0.0)
            self.iterate.jac = g
        with space.ranks.raising_on_all_ranks(), record.reading():
            self.model.load(record, self.iterate)
        with record.reading(), np.errstate(all="ignore"):
            self._load_examination(record)

    def _load_examination(self, record: RunRecord) -> None:
        if "measured_model" in record.arrays:
            self._active_model = self._measured_model()
            self._active_model.load(record, self.iterate)
        if self._confirmation.is_probe_pending():
            self._confirmation.start_probe(self.iterate, self._active_model)
            probe = self._confirmation.probe
            if probe is not None:
                probe.load(record)
            if probe is None or (probe.is_done and probe.lower_point is None):
                self._end_examination()


def _decrease_of_values(old: Iterate, new: Iterate, was_gradient_computed: bool) -> float:
    """Return ``f(old) - f(new)``, or -inf if anything evaluated at new is not finite."""
    decrease = old.f - new.f
    if new.is_finite or (math.isfinite(decrease) and not was_gradient_computed):
        return decrease
    return -math.inf


def _is_descent_step(step: Step) -> bool:
    """Tell whether a step predicts a decrease, and has not shrunk to nothing."""
    return step.predicted > 0 and step.length > 1 / LARGEST_RADIUS
