"""The second half of the stopping rule: extra evaluations check the monitor's verdict.

The *monitor* (``termination/monitor.py``) applies the tests that need no extra
evaluations. Its *verdict* is a success, a failure, a remedy such as a restart, or None to
go on. The success ``KINK`` claims a minimum at which f is not differentiable.

A quasi-Newton model knows only the directions in which the run has moved, and so do the
monitor's tests. They cannot see a decrease in another direction, where the curvature is
far lower. So unless the user has given ``gtol`` or ``ftol``, the iterate is *examined*
before the run ends, by a :class:`Probe`, which is a sequence of extra evaluations:

up to 20 variables
    The Hessian is measured, or the gradients are sampled if f has a kink
    (``measurement/examination.py``). This also precedes a restart or a failure. It
    starts as soon as the run seems to have converged, without waiting for a small max|g|.
more variables
    A success at a kink is checked by sampling the gradients. Any other is checked by a
    line search along the variables that the run has neglected (``gradient_history.py``).

What follows depends on what was found:

a lower point
    The run moves there, and goes on.
a Hessian
    The run goes on from Newton's step, with a :class:`MeasuredModel`. While x stays near,
    it succeeds once Newton's method predicts a negligible decrease, and either
    ``max|g| <= 1e-5`` or the last step has not helped (``newton_steps.py``).
    If x moves on, the monitor's tests
    apply as before, and the Hessian is measured again when they are met.
a kink
    The run succeeds if the gradients prove a minimum. Otherwise the monitor's verdict
    stands, except that an unproven ``KINK`` becomes a failure.
nothing
    The monitor's verdict stands. So it does if the budget ends before the probe does,
    unless it is a ``KINK``, or an earlier examination has shown the monitor to be wrong.

The iterate is examined again only after f has decreased by more than a negligible
amount. Until then, a success of the monitor is not withdrawn.
"""

import enum
import math
from typing import Any

import attrs
import numpy as np

from trsub._checks import Array
from trsub.optimize.confirmation.choice import (
    MAX_MEASURED_VARIABLES,
    ProbeChoice,
    free_variables,
)
from trsub.optimize.confirmation.gradient_history import GradientHistory
from trsub.optimize.confirmation.newton_steps import NewtonSteps
from trsub.optimize.confirmation.probes import Probe
from trsub.optimize.measurement.examination import Finding
from trsub.optimize.measurement.measured_hessian import (
    MeasuredHessian,
    active_set_null_space,
    gradient_from_slopes,
)
from trsub.optimize.measurement.names import variable_names
from trsub.optimize.measurement.step_lengths import SMALL_ERROR
from trsub.optimize.measurement.whole_vectors import WholeVectors
from trsub.optimize.status import Status, Success
from trsub.optimize.step.local_model import LocalModel
from trsub.optimize.step.measures import IterateMeasures
from trsub.optimize.step.region import Iterate, Region
from trsub.optimize.termination.monitor import Monitor, Remedy, Verdict
from trsub.space import Vector
from trsub.storage.runs import RunRecord

# A usual measurement, with the Newton steps after it, costs n gradients and this number.
_SPARE_GRADIENTS = 5
# A measured Hessian applies at another point if it changes by less than this fraction on
# the way there.
_LARGEST_CHANGE = 0.03
# The failures of a stalled run that a measurement may overcome.
_STALLS = (Status.STALLED, Status.COARSE_DIFFERENCES)


class _Outcome(enum.StrEnum):
    """What the last examination has shown. The values are part of the saved format."""

    #: The probe is still at work.
    PENDING = "pending"
    #: A Hessian, each of whose singular directions leaves f unchanged.
    HESSIAN = "hessian"
    KINK_MINIMUM = "kink"
    UNPROVEN_KINK = "unproven kink"
    #: No kink, but no Hessian either.
    SMOOTH = "smooth"
    NOTHING = "nothing"
    LOWER_POINT = "lower point"


@attrs.define
class _State:
    outcome: _Outcome | None = None
    #: f at the iterate that was examined.
    examined_f: float = math.inf
    #: The monitor's verdict at that time: a success, a failure, a restart, or none.
    success: Success | None = None
    failure: Status | None = None
    restart: bool = False
    #: Whether an examination may start before the monitor has a verdict.
    may_start_early: bool = True
    #: Whether any examination of the run has found a lower point.
    has_found_lower_point: bool = False


class Confirmation:
    """Reviews the monitor's verdicts, and holds the probe and the measured Hessian."""

    def __init__(self, region: Region, monitor: Monitor) -> None:
        self._region, self._space, self._monitor = region, region.space, monitor
        self._is_small = self._space.dimension <= MAX_MEASURED_VARIABLES
        self._state, self._newton = _State(), NewtonSteps()
        self.history = GradientHistory(self._space)
        #: The probe whose evaluations the run is making, if any.
        self.probe: Probe | None = None
        #: The last measurement, unless the run has since moved to a lower point.
        self.hessian: MeasuredHessian | None = None
        #: The calls of the function that the budget still allows.
        self.calls_left = math.inf
        self._whole: WholeVectors | None = None

    @property
    def is_enabled(self) -> bool:
        """Whether the run has the default stopping rule."""
        tolerances = self._monitor.tolerances
        return tolerances.gtol is None and tolerances.ftol is None

    @property
    def whole(self) -> WholeVectors:
        """Gathers and scatters vectors. All ranks must first read this together."""
        if self._whole is None:
            self._whole = WholeVectors(self._space)
        return self._whole

    # Verdicts.

    def needs_to_see(self, verdict: Verdict) -> bool:
        """Tell whether :meth:`review` could change the verdict. This is quick."""
        if verdict is None and not self._newton.decreases:
            return self._is_small and self._monitor.is_converging and self.is_enabled
        return self.is_enabled

    def review(self, verdict: Verdict, iterate: Iterate, at: IterateMeasures) -> Verdict:
        """Return the verdict that holds, or ``Remedy.EXAMINE`` if that is not known."""
        applies = self._hessian_applies(iterate)
        if self._newton.decreases and (success := self._newton_success(at, applies)):
            return success
        if not self._calls_for_examination(verdict, at):
            return verdict
        if verdict is not Success.KINK and self._monitor.is_unbounded(at):
            return Status.UNBOUNDED
        negligible = self._monitor.negligible_change(at.f)
        if applies or at.f >= self._state.examined_f - negligible:
            return self._verdict_after_examination(verdict, at)
        self._suspend(verdict, at.f)
        return Remedy.EXAMINE

    def record_iterate(self, iterate: Iterate, nit: int) -> None:
        """Add the gradient of a new iterate to the history.

        With many variables, that costs a pass. It is then made only after 0, 1, 2, 4, ...
        steps, since the largest gradients come early.
        """
        if (self._is_small or nit.bit_count() <= 1) and self.is_enabled:
            self.history.add(iterate.g)

    def record_trial(self, at: IterateMeasures) -> None:
        """Note the decrease that the measured Hessian predicts after a trial."""
        self._newton.record_trial(at)

    def success_at_limit(self, iterate: Iterate, at: IterateMeasures) -> Success | None:
        """Return the success that holds if the budget ends the run now, if any."""
        state = self._state
        if self.probe is not None:
            if self.probe.is_done or not self.has_suspended_success():
                return None
            needs_proof = state.success is Success.KINK or state.has_found_lower_point
            return None if needs_proof else Success.UNCONFIRMED
        is_minimum = self._hessian_applies(iterate) and self._newton_decrease_is_small(at)
        return Success.SMALL_DECREASE if is_minimum else None

    def _suspend(self, verdict: Verdict, f: float) -> None:
        """Keep the monitor's verdict until an examination has ended."""
        if self._newton.decreases and self.hessian and self.hessian.is_singular.any():
            # Newton's steps left out the singular directions, so the verdict is void.
            verdict = (
                None
                if verdict is None or isinstance(verdict, Success)
                else Remedy.RESTART
            )
        self._newton = NewtonSteps()
        self._state = _State(
            _Outcome.PENDING,
            f,
            verdict if isinstance(verdict, Success) else None,
            verdict if isinstance(verdict, Status) else None,
            verdict is Remedy.RESTART,
            self._state.may_start_early,
            self._state.has_found_lower_point,
        )

    def _calls_for_examination(self, verdict: Verdict, at: IterateMeasures) -> bool:
        if verdict is None:
            may_start = (
                self._is_small and self._state.may_start_early and self._has_room()
            )
            return may_start and self._monitor.seems_converged(at)
        is_stall = verdict in _STALLS or verdict is Remedy.RESTART
        return isinstance(verdict, Success) or (is_stall and self._is_small)

    def _has_room(self) -> bool:
        """Tell whether the budget allows twice the usual cost of a measurement."""
        n = self._space.dimension
        gradient_cost = 1 if self._monitor.gradient_is_exact else n + 1
        return self.calls_left >= 2 * (n + _SPARE_GRADIENTS) * gradient_cost

    def _newton_success(self, at: IterateMeasures, applies: bool) -> Success | None:
        """Return a success that the measured Hessian shows."""
        if applies and self._newton_decrease_is_small(at):
            return self._newton.success_at_small_decrease(at)
        return self._newton.success_near_zero(at, self._state.examined_f)

    def _newton_decrease_is_small(self, at: IterateMeasures) -> bool:
        hessian, monitor = self.hessian, self._monitor
        assert hessian is not None
        noise = hessian.resolution
        if len(self._newton.decreases) == 1:
            # The resolution is only a bound. A decrease that the values of f could show
            # is worth trying one Newton step for.
            noise = min(noise, hessian.noise)
        # An exact gradient allows progress below the noise in f. That is required
        # only until the monitor reports a success.
        if self._state.success is not None or not monitor.gradient_is_exact:
            noise = max(noise, hessian.noise)
        return self._newton.decrease_is_small(at.f, noise, monitor)

    def _verdict_after_examination(
        self, verdict: Verdict, at: IterateMeasures
    ) -> Verdict:
        """Return the verdict on an iterate whose examination found nothing lower."""
        outcome, success = self._state.outcome, self._state.success
        if outcome is _Outcome.KINK_MINIMUM:
            return success or Success.KINK
        if verdict is None:
            return None
        if not isinstance(verdict, Success):
            verdict = success or verdict
        if verdict is Success.KINK and outcome is _Outcome.UNPROVEN_KINK:
            return self._monitor.failure_status(at)
        is_smooth = outcome in (_Outcome.HESSIAN, _Outcome.SMOOTH)
        return (
            Success.SMALL_DECREASE if verdict is Success.KINK and is_smooth else verdict
        )

    def _hessian_applies(self, iterate: Iterate) -> bool:
        """Tell whether a conclusive measurement was made near enough to the iterate."""
        hessian = self.hessian
        if hessian is None or self._state.outcome is not _Outcome.HESSIAN:
            return False
        x = self.whole.gather(iterate.x)
        if np.array_equal(x, hessian.x):
            return True
        if np.any(free_variables(iterate, self.whole) & ~hessian.is_free):
            return False
        return hessian.distance_to(x) * hessian.variation <= _LARGEST_CHANGE

    # The examination.

    def start_probe(self, iterate: Iterate, model: LocalModel) -> None:
        """Set :attr:`probe` for the examination that :meth:`review` has asked for."""
        self.history.add(iterate.g)
        parts = self._region, model, self._monitor, self.history, self.whole
        suspects_kink = self._state.success is Success.KINK
        self.probe = ProbeChoice(iterate, *parts).probe(suspects_kink)

    def end_probe(self, has_moved: bool) -> None:
        """Record what the probe has found, and whether the run has moved as a result."""
        state, finding = self._state, self.probe.finding if self.probe else Finding()
        self.probe, self.hessian = None, finding.hessian
        state.outcome = _Outcome.SMOOTH if finding.is_smooth else _Outcome.NOTHING
        if has_moved:
            self._state = _State(
                _Outcome.LOWER_POINT, may_start_early=False, has_found_lower_point=True
            )
            return
        if finding.kink_is_minimum is not None:
            is_minimum = finding.kink_is_minimum
            state.outcome = (
                _Outcome.KINK_MINIMUM if is_minimum else _Outcome.UNPROVEN_KINK
            )
        elif self.hessian is not None and self.hessian.is_conclusive():
            state.outcome = _Outcome.HESSIAN
        state.may_start_early &= state.outcome is _Outcome.HESSIAN

    def drop_probe(self) -> None:
        """Give up an examination that the tolerances no longer call for."""
        if self.probe is not None:
            self.probe, self._state = None, _State()

    def measured_gradient(self, iterate: Iterate) -> Vector | None:
        """Return the gradient by the measurement's differences, if that is better."""
        hessian = self.hessian
        if (
            hessian is None
            or self._monitor.gradient_is_exact
            or hessian.is_singular.any()
        ):
            return None
        g = self.whole.gather(iterate.g)
        g[hessian.is_free] = gradient_from_slopes(hessian.V, hessian.slopes)
        return self.whole.scatter(g)

    def has_conclusive_hessian(self) -> bool:
        """Tell whether the run should go on in the variables of the measured Hessian."""
        return self._state.outcome is _Outcome.HESSIAN

    def start_newton_steps(self, at: IterateMeasures) -> None:
        """Note that the run now has a :class:`MeasuredModel`."""
        hessian, largest = self.hessian, self.whole.gather(self.history.largest)
        assert hessian is not None
        self._monitor.record_measured_hessian(at, hessian.noise)
        self._newton = NewtonSteps.start(hessian, at, self._monitor, largest)

    def has_suspended_success(self) -> bool:
        """Tell whether the examination was started by a success, or in place of one."""
        return not (self._state.failure or self._state.restart)

    def suspended_verdict(self) -> Verdict:
        """Return the monitor's verdict at the start of the examination."""
        state = self._state
        return Remedy.RESTART if state.restart else state.success or state.failure

    # Results and saving.

    def measured_inverse(self, iterate: Iterate, model: LocalModel) -> dict[str, Any]:
        """Return the result's ``hess_inv``, if a measurement holds at the iterate."""
        hessian, is_kept = self.hessian, self._newton.was_near_zero
        if hessian is None or not (is_kept or self._hessian_applies(iterate)):
            return {}
        if hessian.is_undetermined.any():
            return {"hess_inv": None}
        is_held = ~free_variables(iterate, self.whole)
        V = active_set_null_space(hessian.V, is_held).T @ hessian.V * ~is_held
        return {"hess_inv": model.inverse_from_factor(V, self.whole.scatter)}

    def difference_steps(self, f: float) -> Array | None:
        """Return steps for finite differences, as rows, if a measurement suggests any."""
        hessian = self.hessian
        if hessian is None or hessian.is_singular.any() or not self._newton.decreases:
            return None
        # As f tends to zero, shorter steps keep the error of truncation below the slope.
        length = hessian.step_length
        return hessian.V * min(max(math.sqrt(abs(f)), SMALL_ERROR * length), length)

    def message_on_undetermined(self) -> str | None:
        """Return the message of a success at which f does not determine all of x."""
        if self.hessian is None or not self.hessian.is_undetermined.any():
            return None
        names = variable_names(self.hessian.is_undetermined, self._space)
        return (
            f"Converged, but the minimum is not unique or lies on a plateau. These "
            f"variables are not determined by f: {names}. Remove a redundant variable, "
            "or start elsewhere."
        )

    def save(self, record: RunRecord) -> None:
        """Write the state into a record."""
        record.put("confirmation", self._state)
        record.put("Newton steps", self._newton)
        self.history.save(record)
        if self.hessian is not None:
            self.hessian.save(record)
        if self.probe is not None:
            self.probe.save(record)

    def load(self, record: RunRecord) -> None:
        """Restore what :meth:`save` wrote, except for the probe."""
        record.fill("confirmation", self._state)
        record.fill("Newton steps", self._newton)
        self.history.load(record)
        self.hessian = MeasuredHessian.load(record, self._space.dimension)

    def is_probe_pending(self) -> bool:
        """Tell whether the run was saved during an examination."""
        return self._state.outcome is _Outcome.PENDING
