"""The stopping rule: when a run ends, and why.

After each evaluation the loop asks the :class:`Monitor` for a *verdict*. That is a
:class:`Success`, a :class:`Status` of failure, a :class:`Remedy` to try first, or None
to go on. The monitor only decides; the loop in ``iteration.py`` acts. The budgets
``maxiter`` and ``maxfev`` are not part of this rule, but of ``driver/loop.py``.

Terms
-----
``remaining_decrease.py`` defines the *estimated decrease*, which is an estimate of all
the decrease that remains. Changes of f are compared with

===================  ================================================================
negligible           1e-8 of the scale of f. While the run is converging, at least
                     1e-12 of the total decrease, for the thresholds marked (*).
noise tolerance      16 times the measured noise, or the rounding error of f.
negligible or noise  The larger of those two. The estimated decrease is *small* if
                     it is below this, or if f has converged to zero.
nearby change (*)    1000 times negligible. A trial is *near* the iterate if its
                     slopes allow no more change than this or the noise tolerance.
significant (*)      Decreases are added up, and are significant once their sum is
                     more than negligible, and more than the measured noise allows.
===================  ================================================================

*Progress* is a significant decrease. If ``gtol`` is given or the run is converging, a
smaller ``max|g|`` is progress too.

States
------
descending
    The estimated decrease is not small.
converging
    The estimated decrease is small.
stalled
    The run has made no progress for a number of trials, not counting those that were
    simply too long; or the gradient is zero, or disagrees with the values of f; or the
    run has spent its final budget (``progress.py``). The loop also reports a stall if a
    step predicts no decrease or does not change x.

Tests for success
-----------------
After each evaluation, and before the test for a stall:

``GTOL``
    ``gtol`` is given, and ``max|g|`` plus its error is at most ``gtol``.
``SMALL_GRADIENT``
    No ``gtol`` is given, the estimated decrease has been small three times in a row,
    and ``max|g| <= 1e-5``. An exact gradient of zero is enough by itself. So is a *clear
    corner*: bounds hold every variable, each by a difference far above the noise.
``FTOL``
    ``ftol`` is given, and the last step has met L-BFGS-B's test (``tolerances.py``).
    This replaces any remedy or failure, unless untuned differences are failing.

After a stall, if no ``gtol`` is given and the last rejected trial was finite:

``KINK``
    The gradients near the iterate have zero in their convex hull (``kinks.py``), and
    are larger than the known noise could make them. Also, either the noise probe
    found no decrease, or the first form of ``SMALL_DECREASE`` holds.
``SMALL_DECREASE``
    The estimated decrease is small. The second form applies if no remedy is left and the
    noise probe found no decrease. It also accepts that f or the gradient is zero.

Finite differences are tuned (``gradient_accuracy.py``) as soon as the estimate is small
or ``gtol`` seems to be met, and the tuned gradient counts as one more evaluation. The
tuning expires with a noise probe, or with a significant decrease while descending.
Before either ``SMALL_`` test is believed, an expired tuning is repeated, and noise that
is not negligible is measured again if f has decreased since it was measured.

Remedies
--------
A stalled run that meets no test tries these in order.

1. ``MEASURE_NOISE``. With finite differences, if the noise is far from what was assumed,
   ``RESET_AND_TUNE_DIFFERENCES`` follows. Otherwise the run is judged again at once.
2. ``TUNE_DIFFERENCES``, if the gradient comes from finite differences.
3. ``RESTART``, if f has decreased at all and the gradient is not zero.

The last two give the run a full number of new trials. Each remedy is tried once, and all
are available again when f has decreased by more than "negligible or noise" since the
noise was measured. After the final budget only the first is tried.

Failures
--------
When no remedy is left, the status is the first that applies of ``UNBOUNDED``,
``NOT_FINITE_NEARBY``, ``COARSE_DIFFERENCES``, ``WRONG_GRADIENT`` and ``STALLED``.
``UNBOUNDED`` can also end a run earlier (``unboundedness.py``). ``COARSE_DIFFERENCES``
also replaces a ``SMALL_`` success if the tuning could not separate g from the noise.

Under the default rule, a verdict is then reviewed by ``confirmation/review.py``, which
may measure the Hessian first.

The loop adds three more things. It ends with ``NOT_FINITE_AT_START`` without asking the
monitor. It turns a failure into ``WRONG_SOLVER`` if the user's solver is at fault. And
it postpones a success while the user's Hessian has negative curvature to follow.
"""

import enum
import math
from typing import TypeAlias

import attrs

from trsub._checks import EPS
from trsub.optimize.measurement.samples import NOISE_MULTIPLE
from trsub.optimize.status import Status, Success
from trsub.optimize.step.measures import IterateMeasures
from trsub.optimize.step.outcome import TrialOutcome
from trsub.optimize.step.region import Iterate
from trsub.optimize.termination.gradient_accuracy import GradientAccuracy
from trsub.optimize.termination.gradient_check import GradientCheck
from trsub.optimize.termination.kinks import NearbyGradients
from trsub.optimize.termination.noise import Noise, NoiseProbe
from trsub.optimize.termination.progress import ProgressCounters
from trsub.optimize.termination.remaining_decrease import RemainingDecrease
from trsub.optimize.termination.tolerances import DEFAULT_GTOL, Tolerances
from trsub.optimize.termination.unboundedness import UnboundednessTest
from trsub.space import Space, Vector
from trsub.storage.runs import RunRecord

# The estimated decrease must be negligible in this number of consecutive trials. One
# small estimate may only mean that no step has met a direction of low curvature yet.
_CONFIRMING_TRIALS = 3
# After more trials without progress than this, untuned differences are taken to be wrong.
_TRIALS_UNTIL_DIFFERENCES_FAIL = 3
# A trial is near the iterate if it can change f by at most this number of negligible
# decreases. With a smaller factor, too few gradients would be collected around a kink.
_NEARBY_FACTOR = 1e3
# If the measured noise differs from the assumed noise by this factor, the decisions that
# were based on the assumed noise are revised.
_NOISE_REVISION_FACTOR = 1e3
# After this number of rejected trials f may have kinks. The gradients at rejected points
# are then worth their cost in finite differences, since the test for a kink needs them.
_MANY_REJECTIONS = 6


class Remedy(enum.Enum):
    """What a run may try before it ends."""

    #: Evaluate a :class:`NoiseProbe`, and pass it to :meth:`Monitor.judge_noise_probe`.
    MEASURE_NOISE = enum.auto()
    #: Compute the gradient at the iterate again, with tuned steps for the differences,
    #: choose the radius anew, and call :meth:`Monitor.judge_tuned_gradient`.
    TUNE_DIFFERENCES = enum.auto()
    #: The same, but first discard the model, which wrong gradients built.
    RESET_AND_TUNE_DIFFERENCES = enum.auto()
    #: Discard the model and the radius, and divide each variable by its current size.
    RESTART = enum.auto()
    #: Examine the iterate. Only ``confirmation/`` asks for this.
    EXAMINE = enum.auto()


#: None means that the run goes on.
Verdict: TypeAlias = Remedy | Success | Status | None


@attrs.define
class _Findings:
    """What has been found or tried near the iterate."""

    #: The number of consecutive trials after which the estimated decrease was
    #: negligible. The run is converging while this is positive.
    consecutive_small_estimates: int = 0
    #: f at the iterate when the noise was last measured.
    f_at_noise_probe: float = math.inf
    #: Whether that probe met a value that is lower by more than a negligible amount.
    probe_found_decrease: bool = False
    #: Whether the run has restarted since that probe.
    has_restarted: bool = False


class Monitor:
    """Records the trials of one run, and returns a verdict on each.

    In every method, ``at`` stands for the current iterate.
    """

    def __init__(
        self, tolerances: Tolerances, accuracy: GradientAccuracy, space: Space
    ) -> None:
        self.tolerances = tolerances
        self._accuracy, self._space = accuracy, space
        self._noise = Noise()
        self._remaining = RemainingDecrease()
        self._progress = ProgressCounters()
        self._gradient_check = GradientCheck()
        self._unboundedness = UnboundednessTest()
        self._nearby_gradients = NearbyGradients(space)
        self._findings = _Findings()
        self._is_clear_corner = False

    def renewed(self) -> "Monitor":
        """Return a monitor with the same settings that has seen no trial."""
        return Monitor(self.tolerances, type(self._accuracy)(), self._space)

    # The verdicts.

    def judge_trial(
        self, outcome: TrialOutcome, at: IterateMeasures, trial_point: Iterate
    ) -> Verdict:
        """Record a trial step, and judge the iterate that the run is at afterwards."""
        self._record_trial(outcome, at, trial_point)
        if self._is_clear_corner and _confirms_gradient(outcome):
            return (
                Success.SMALL_GRADIENT if self.tolerances.gtol is None else Success.GTOL
            )
        verdict = self.judge_iterate(at)
        if self.tolerances.meets_ftol(outcome, at.f) and not self._differences_fail():
            return verdict if isinstance(verdict, Success) else Success.FTOL
        if self._unboundedness.after_trial(at, self._remaining.initial_f_size):
            return Status.UNBOUNDED
        return verdict

    def judge_iterate(self, at: IterateMeasures) -> Verdict:
        """Apply the tests on the gradient, and then see whether the run has stalled."""
        gtol = self.tolerances.gtol
        verdict = self._test_default(at) if gtol is None else self._test_gtol(at, gtol)
        if verdict is None and self._has_stalled(at):
            return self.handle_stall(at)
        return verdict

    def handle_stall(self, at: IterateMeasures) -> Verdict:
        """Return a success if a test is met, else the next remedy, else a failure."""
        remedy = self._next_remedy(at)
        if self.tolerances.gtol is None and self._progress.last_rejection_was_finite:
            verdict = self._test_stalled_run(at, has_remedy=remedy is not None)
            if verdict is not None:
                return verdict
        if remedy is Remedy.RESTART:
            self._findings.has_restarted = True
            self._restart_counts(at)
        return remedy or self.failure_status(at)

    def judge_noise_probe(self, probe: NoiseProbe, at: IterateMeasures) -> Verdict:
        """Take the noise from a complete probe, and judge the iterate again."""
        noise, findings = self._noise, self._findings
        assumed = noise.tolerance(at.f)
        noise.deviation = probe.deviation()
        findings.f_at_noise_probe, findings.has_restarted = at.f, False
        findings.probe_found_decrease = min(
            probe.values
        ) < at.f - self._negligible_or_noise(at.f)
        self._accuracy.is_tuned_nearby = False
        smaller, larger = sorted([assumed, noise.tolerance(at.f)])
        if larger > _NOISE_REVISION_FACTOR * smaller:
            # With less noise, the latest decreases may count as progress after all.
            self._record_progress(0.0, at)
            if not self._accuracy.is_exact:
                self._remaining.curvatures = []
                return Remedy.RESET_AND_TUNE_DIFFERENCES
        return self.judge_iterate(at)

    def judge_tuned_gradient(self, error: float, at: IterateMeasures) -> Verdict:
        """Judge the iterate again, by a new gradient whose entries have this error."""
        self._accuracy.record_tuning(error)
        if self._is_clear_corner and self.tolerances.gtol is None:
            return Success.SMALL_GRADIENT
        self._progress.insignificant_decrease = 0.0
        self._restart_counts(at)
        self._count_small_estimates(at)
        if self._accuracy.is_unresolved() and not self._noise_was_measured_here(at):
            return Remedy.MEASURE_NOISE
        return self.judge_iterate(at)

    # What the loop tells the monitor between verdicts.

    def record_evaluation(
        self, precision: float, cost: float, is_clear_corner: bool = False
    ) -> None:
        """Note an evaluation's machine epsilon, and its cost in units of one gradient.

        ``is_clear_corner`` says that bounds hold every variable, each by a finite
        difference that is far above the known noise.
        """
        self._is_clear_corner = is_clear_corner
        self._noise.precision = precision
        self._progress.cost += cost

    def record_iterate(self, f: float) -> None:
        """Note the value at a new iterate."""
        if f < self._noise.lowest_f:
            self._noise.lowest_f = f

    def rescale(self, norm_change: float) -> None:
        """Follow the model to a norm in which lengths are this factor larger."""
        self._remaining.rescale(norm_change)

    def forget_lengths(self) -> None:
        """Discard what was measured in the model's norm, after that was replaced."""
        self._remaining.curvatures, self._remaining.path_length = [], 0.0

    def record_move(self, decrease: float, at: IterateMeasures) -> None:
        """Note that a probe has led to a new iterate, and that the model starts anew."""
        self._remaining.add_decrease(decrease, at.f)
        self._findings = _Findings()
        self._nearby_gradients.clear()
        self._accuracy.is_tuned_nearby = False
        self._progress.add_decrease(at.f, math.inf, 0.0)
        self._restart_counts(at)

    def record_measured_hessian(self, at: IterateMeasures, noise: float) -> None:
        """Note that the model's norm is now that of the Hessian, whose curvature is 1."""
        self._remaining.start_newton_steps()
        self._findings.consecutive_small_estimates = 0
        self._nearby_gradients.clear()
        self._progress.add_decrease(at.f, math.inf, 0.0)
        self._restart_counts(at)
        if not self._accuracy.is_exact:
            self._accuracy.record_tuning(0.0)
            # A noise probe along a steep line overestimates the noise at the iterate.
            self._noise.deviation = min(self._noise.deviation, noise / NOISE_MULTIPLE)

    # What the confirmation asks the monitor.

    @property
    def is_converging(self) -> bool:
        """Whether the estimated decrease is small."""
        return self._findings.consecutive_small_estimates > 0

    def seems_converged(self, at: IterateMeasures) -> bool:
        """Tell whether the estimated decrease is small, without regard to the noise."""
        # Where f is mostly a constant, an exact gradient can lead below its rounding.
        negligible = self._remaining.negligible_decrease(at.f)
        uses_differences = not self._accuracy.is_exact
        return (
            self.is_converging
            and not self._accuracy.needs_tuning()
            and self._remaining.estimate_is_negligible(at, negligible, uses_differences)
        )

    def is_unbounded(self, at: IterateMeasures) -> bool:
        """Tell whether a run that can get no further has found f to have no minimum."""
        return self._unboundedness.at_end(at, self._remaining.initial_f_size)

    def scale_of_f(self, f: float) -> float:
        """Return |f|, or the change of f in the run if that is smaller and not zero."""
        return self._remaining.scale_of_f(f) or abs(f)

    def negligible_change(self, f: float, seems_converged: bool = False) -> float:
        """Return the largest decrease that is negligible, vanishing or within noise."""
        remaining = self._remaining
        negligible = remaining.negligible_decrease(f, seems_converged)
        return max(negligible, remaining.vanishing_decrease(), self._noise.tolerance(f))

    def gradient_may_be_noisy(self, f: float) -> bool:
        """Tell whether f has errors that are not negligible, and that g may share."""
        # The rounding of the value itself does not affect an exact gradient.
        noise = self._noise.tolerance(0.0 if self._accuracy.is_exact else f)
        return noise > self._remaining.negligible_decrease(f, seems_converged=True)

    def nearby_change(self, f: float) -> float:
        """Return the largest change in f over a step that stays near the iterate."""
        return _NEARBY_FACTOR * self.negligible_change(f, seems_converged=True)

    def negligible_newton_decrease(self, f: float, is_near_zero: bool) -> float:
        """Return the largest decrease that Newton's method need not pursue."""
        # Newton's method converges so fast that a zero residual is found to rounding.
        rounding = (_NEARBY_FACTOR * EPS) ** 2 * self.total_decrease
        vanishing = rounding if is_near_zero else 0.0
        return max(self._remaining.negligible_decrease(f), vanishing)

    def tends_to_zero(self, f: float, decrease: float) -> bool:
        """Tell whether a remaining decrease is tiny in the run, but not beside |f|."""
        return self._remaining.is_nearly_at_zero(f, decrease)

    def nearby_gradients(self) -> list[Vector]:
        """Return the gradients at the trial points near the iterate."""
        return self._nearby_gradients.unnormalized()

    # What the loop, the finite differences and the checkpoint ask the monitor.

    @property
    def gradient_is_exact(self) -> bool:
        """False if the gradient comes from finite differences."""
        return self._accuracy.is_exact

    @property
    def precision(self) -> float:
        """The machine epsilon of the latest evaluation."""
        return self._noise.precision

    @property
    def noise_deviation(self) -> float:
        """The standard deviation of the noise in f, or 0 if none was measured."""
        return self._noise.deviation

    @property
    def total_decrease(self) -> float:
        """The sum of the decreases of the accepted steps."""
        return self._remaining.total_decrease

    @property
    def path_length(self) -> float:
        """The sum of the lengths of the accepted steps."""
        return self._remaining.path_length

    def noise_tolerance(self, f: float) -> float:
        """Return the largest change in f that could be rounding error or noise."""
        return self._noise.tolerance(f)

    def shortest_length_scale(self) -> float:
        """Return the shortest distance over which f could make its total decrease."""
        return self._remaining.shortest_length_scale()

    def is_near(self, outcome: TrialOutcome, f: float) -> bool:
        """Tell whether the slopes at both ends of a trial allow little change in f."""
        slope_change = abs(outcome.sy) if outcome.has_finite_value else 0.0
        allowed = max(self._nearby_change(f), self._noise.tolerance(f))
        return max(-outcome.trial.slope, slope_change) <= allowed

    def slopes_should_decide(self, f: float, new_f: float) -> bool:
        """Tell whether a step from f to ``new_f`` is better judged by its slopes.

        It is if the values differ by less than their uncertainty. Increases must not add
        up, so ``new_f`` is compared with the lowest value of the run.
        """
        uncertainty = self._accuracy.value_uncertainty(self._noise, f)
        return f - uncertainty <= new_f <= max(self._noise.lowest_f + uncertainty, f)

    def has_many_rejections(self) -> bool:
        """Tell whether many trials of the whole run were rejected, as at kinks."""
        return self._progress.rejections >= _MANY_REJECTIONS

    def save(self, record: RunRecord) -> None:
        """Write the state into a record."""
        for name, part in self._saved_parts().items():
            record.put(name, part)
        self._nearby_gradients.save(record)

    def load(self, record: RunRecord) -> None:
        """Restore the state that :meth:`save` wrote."""
        for name, part in self._saved_parts().items():
            record.fill(name, part)
        self._nearby_gradients.load(record)

    def _saved_parts(self) -> dict[str, attrs.AttrsInstance]:
        return {
            "noise": self._noise,
            "remaining decrease": self._remaining,
            "progress": self._progress,
            "gradient check": self._gradient_check,
            "unboundedness": self._unboundedness,
            "monitor": self._findings,
            "gradient accuracy": self._accuracy,
        }

    # Recording a trial.

    def _record_trial(
        self, outcome: TrialOutcome, at: IterateMeasures, trial_point: Iterate
    ) -> None:
        trial, is_near = outcome.trial, self.is_near(outcome, at.f)
        is_accepted = trial.accepted
        uncertainty = self._accuracy.value_uncertainty(self._noise, at.f)
        self._progress.count_trial(outcome, is_accepted)
        self._gradient_check.record(outcome, uncertainty)
        if outcome.has_finite_value:
            sy = self._accuracy.reliable_sy(outcome, uncertainty)
            self._remaining.record(trial, sy, at, is_near)
        if is_near:
            self._keep_gradient(outcome, trial_point)
        elif is_accepted:
            self._nearby_gradients.clear()
        self._count_small_estimates(at)
        if is_accepted or is_near or self._differences_may_have_misled(outcome):
            # Any other trial was simply too long, which is no sign of a stall.
            self._progress.trials_without_progress += 1
        if is_accepted:
            # A decrease from the slopes counts only as far as the values allow it.
            decrease = min(trial.reduction, outcome.value_decrease + uncertainty)
            self._record_progress(decrease, at)

    def _keep_gradient(self, outcome: TrialOutcome, trial_point: Iterate) -> None:
        """Keep the gradient of a nearby point, if the test for a kink can use it."""
        if outcome.has_gradient and self.tolerances.gtol is None:
            self._nearby_gradients.add(trial_point)

    def _count_small_estimates(self, at: IterateMeasures) -> None:
        findings = self._findings
        if self._estimate_is_negligible(at):
            findings.consecutive_small_estimates += 1
        else:
            findings.consecutive_small_estimates = 0

    def _record_progress(self, decrease: float, at: IterateMeasures) -> None:
        """Restart the counts if the decrease, or the new gradient, is progress."""
        has_gtol = self.tolerances.gtol is not None
        is_converging = self._findings.consecutive_small_estimates > 0
        wants_small_gradient = is_converging or has_gtol
        negligible = self._remaining.negligible_decrease(
            at.f, seems_converged=is_converging and not has_gtol
        )
        # The tolerance at f = 0 is the measured noise, without the rounding of f.
        threshold = max(negligible, self._noise.tolerance(0.0))
        if self._progress.add_decrease(at.f, decrease, threshold):
            self._restart_counts(at)
            if not is_converging:
                self._accuracy.is_tuned_nearby = False
        elif wants_small_gradient and at.optimality < self._progress.least_optimality:
            self._restart_counts(at)

    def _restart_counts(self, at: IterateMeasures) -> None:
        """Give the run its full number of trials before it counts as stalled."""
        self._progress.restart_count(at.optimality)
        self._gradient_check.count = 0

    # The tests for success.

    def _test_gtol(self, at: IterateMeasures, gtol: float) -> Verdict:
        if at.optimality <= gtol and self._accuracy.needs_tuning():
            return Remedy.TUNE_DIFFERENCES
        return Success.GTOL if at.optimality + self._accuracy.error <= gtol else None

    def _test_default(self, at: IterateMeasures) -> Verdict:
        """Apply the test ``SMALL_GRADIENT``."""
        if at.optimality == 0 and self._accuracy.is_exact:
            return Success.SMALL_GRADIENT
        small_estimates = self._findings.consecutive_small_estimates
        if small_estimates and self._accuracy.has_default_steps():
            return Remedy.TUNE_DIFFERENCES
        if small_estimates < _CONFIRMING_TRIALS or not at.optimality <= DEFAULT_GTOL:
            return None
        return self._confirmed(Success.SMALL_GRADIENT, at)

    def _test_stalled_run(self, at: IterateMeasures, has_remedy: bool) -> Verdict:
        """Apply the tests ``KINK`` and ``SMALL_DECREASE``."""
        probe_found_no_decrease = (
            self._noise_was_measured_here(at) and not self._findings.probe_found_decrease
        )
        is_stationary = self._is_nearly_stationary(at)
        if (is_stationary or probe_found_no_decrease) and self._is_at_kink(at):
            return Success.KINK
        all_remedies_failed = probe_found_no_decrease and not has_remedy
        if is_stationary or (all_remedies_failed and self._may_be_stationary(at)):
            return self._confirmed(Success.SMALL_DECREASE, at)
        return None

    def _confirmed(self, success: Success, at: IterateMeasures) -> Verdict:
        """Return the success, or first the remedy that checks what it relies on."""
        # Noise matters here if even one standard deviation of it is not negligible.
        negligible = self._remaining.negligible_decrease(at.f, seems_converged=True)
        if self._noise.deviation > negligible and not self._noise_was_measured_here(at):
            return Remedy.MEASURE_NOISE
        if self._accuracy.needs_tuning():
            return Remedy.TUNE_DIFFERENCES
        return Status.COARSE_DIFFERENCES if self._accuracy.is_unresolved() else success

    def _is_nearly_stationary(self, at: IterateMeasures) -> bool:
        """Tell whether the estimated decrease is small.

        A gradient of exactly zero does not count, as differences can vanish by rounding.
        """
        return at.optimality != 0 and self._estimate_is_negligible(at)

    def _may_be_stationary(self, at: IterateMeasures) -> bool:
        """Tell whether any of the weaker signs of a minimum is present."""
        return (
            at.optimality == 0 or self._estimate_is_negligible(at) or self._f_is_zero(at)
        )

    def _estimate_is_negligible(self, at: IterateMeasures) -> bool:
        return self._remaining.estimate_is_negligible(
            at,
            self._negligible_or_noise(at.f),
            uses_differences=not self._accuracy.is_exact,
        )

    def _is_at_kink(self, at: IterateMeasures) -> bool:
        """Tell whether nearby gradients surround zero, beyond the known noise."""
        noise = self._noise
        rounding_in_g = math.sqrt(noise.precision) * self._remaining.largest_optimality
        allowed_noise = self._accuracy.noise_allowed_at_kink(self._nearby_change(at.f))
        return (
            at.optimality > rounding_in_g
            and noise.tolerance(at.f) <= allowed_noise
            and self._nearby_gradients.hull_contains_zero()
        )

    def _f_is_zero(self, at: IterateMeasures) -> bool:
        """Tell whether |f| is below the rounding error of the total decrease."""
        return abs(at.f) <= self._noise.precision * self._remaining.total_decrease

    # Stalls, remedies and failures.

    def _has_stalled(self, at: IterateMeasures) -> bool:
        stall_trials = self._accuracy.stall_trials(self.has_many_rejections())
        return (
            at.optimality == 0
            or self._progress.has_timed_out(stall_trials)
            or self._gradient_check.gradient_disagrees_with_values()
            or self._has_spent_final_budget()
        )

    def _has_spent_final_budget(self) -> bool:
        # A user who gives gtol wants that gradient, whatever it costs.
        return self.tolerances.gtol is None and self._progress.has_spent_final_budget()

    def _next_remedy(self, at: IterateMeasures) -> Remedy | None:
        if not self._noise_was_measured_here(at):
            return Remedy.MEASURE_NOISE
        if self._has_spent_final_budget():
            return None
        if self._accuracy.needs_tuning():
            return Remedy.TUNE_DIFFERENCES
        restart_may_help = self._remaining.total_decrease > 0 and at.optimality > 0
        if restart_may_help and not self._findings.has_restarted:
            return Remedy.RESTART
        return None

    def failure_status(self, at: IterateMeasures) -> Status:
        """Return the status of a stalled run that has no remedy left."""
        if self.is_unbounded(at):
            return Status.UNBOUNDED
        if not self._progress.last_rejection_was_finite:
            return Status.NOT_FINITE_NEARBY
        # At f = 0 the values are mostly rounding error, and prove nothing against g.
        disagrees = self._gradient_check.gradient_disagrees_with_values()
        return self._accuracy.failure_status(disagrees and not self._f_is_zero(at))

    def _differences_may_have_misled(self, outcome: TrialOutcome) -> bool:
        """Tell whether a step may have raised f because untuned differences are wrong."""
        return not outcome.has_gradient and self._accuracy.has_default_steps()

    def _differences_fail(self) -> bool:
        """Tell whether untuned differences have given several trials without progress.

        A small decrease is then due to their error, and must not meet ``ftol``.
        """
        trials = self._progress.trials_without_progress
        return (
            self._accuracy.has_default_steps() and trials > _TRIALS_UNTIL_DIFFERENCES_FAIL
        )

    # Thresholds on changes of f.

    def _negligible_or_noise(self, f: float) -> float:
        """Return the largest decrease that is negligible or within the noise."""
        return max(self._remaining.negligible_decrease(f), self._noise.tolerance(f))

    def _nearby_change(self, f: float) -> float:
        """Return the largest change in f over a trial that is near the iterate."""
        is_converging = self._findings.consecutive_small_estimates > 0
        return _NEARBY_FACTOR * self._remaining.negligible_decrease(f, is_converging)

    def _noise_was_measured_here(self, at: IterateMeasures) -> bool:
        """Tell whether f has decreased only negligibly since the last noise probe."""
        return at.f >= self._findings.f_at_noise_probe - self._negligible_or_noise(at.f)


def _confirms_gradient(outcome: TrialOutcome) -> bool:
    """Tell whether f has decreased by half of what the slope promised.

    A gradient that is mostly noise is far too large for that.
    """
    return outcome.value_decrease >= -outcome.trial.slope / 2
