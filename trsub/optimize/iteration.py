"""The trust-region loop, one evaluation at a time.

It is Algorithm 4.1 of Nocedal and Wright, "Numerical Optimization", second
edition, Springer (2006), doi:10.1007/978-0-387-40065-5.
"""

import math
from typing import Any

import attrs
import numpy as np

from trsub._checks import EPS
from trsub.optimize.local_model import LocalModel, Step
from trsub.optimize.noise import Noise
from trsub.optimize.probe import Probe
from trsub.optimize.progress import Progress
from trsub.optimize.radius import (
    RadiusRule,
    Trial,
    first_radius,
    next_radius,
    widened,
    widened_in_box,
)
from trsub.optimize.region import Iterate, Region
from trsub.optimize.result import Result
from trsub.optimize.status import Status
from trsub.optimize.stopping import GTOL, StoppingRule, Success, has_settled
from trsub.space import Swept, Vector
from trsub.storage.runs import RunRecord

# The radius stays between these, clear of underflow and overflow.
_LEAST_RADIUS, _LARGEST_RADIUS = 1e-290, 1e290
# Trials that meet only noise in g, before the run is stuck: if f has nothing
# left to show either, and in any case.
_FEW_NOISY, _MANY_NOISY = 3, 20
# After so many doubtful trials, a step of this share of the last one shows whether g
# is noise.
_DOUBTFUL, _CHECK_SHARE = 12, 1e-4
# Rounding errors in max|g| vary by this factor from point to point.
_WITHIN_REACH = 100


class Iteration:
    """The state of a run. :meth:`propose` and :meth:`digest` make one trial."""

    def __init__(
        self,
        x0: Vector,
        region: Region,
        model: LocalModel,
        radius_rule: RadiusRule,
        radius: float,
        stopping: StoppingRule,
    ) -> None:
        self.region, self.space, self.model = region, region.space, model
        self.radius_rule, self.stopping = radius_rule, stopping
        self.noise, self.progress = Noise(), Progress()
        self.radius = radius  # NaN while it is yet to be chosen
        self._guesses_radius = math.isnan(radius)
        self.iterate = Iterate(x0, math.nan, None, None, math.inf, math.inf)
        self.nit = self.trials = 0
        self.status: Status | None = None
        self.cause: str | None = None  # more exact than the status's own message
        self.last_was_finite = True
        #: Whether the next evaluation is of the iterate itself.
        self.is_starting = True
        self.step: Step | None = None
        #: What takes the place of the next step: a probe, or the radius of a tiny step.
        self.probe: Probe | None = None
        self._noise_check: float | None = None
        #: The test that the iterate has met, if any.
        self.success: Success | None = None

    @property
    def message(self) -> str:
        """How the run ended, in words."""
        if self.status is None:
            return "The run has not ended."
        met = self.success if self.status is Status.CONVERGED else None
        return self.cause or str(met or self.status.message)

    def propose(self) -> Vector:
        """Return the point to evaluate; the same one until :meth:`digest` is called."""
        if self.is_starting:
            return self.iterate.x
        if self.step is None:
            with np.errstate(all="ignore"):
                if self.probe is None:
                    self.step = self.model.propose(
                        self.iterate, self._noise_check or self.radius
                    )
                else:
                    self.step = self.probe.step(self.iterate, self.region)
        return self.step.point

    @np.errstate(all="ignore")
    def digest(self, f: float, g: Vector, precision: float) -> bool:
        """Take the evaluation at the proposed point; tell whether x has moved."""
        old, step, noise, progress = self.iterate, self.step, self.noise, self.progress
        point = old.x if step is None else step.point
        new, precision = self.region.iterate(point, f, g, precision)
        noise.note_precision(f, precision)
        self.step, self.trials = None, self.trials + 1
        if step is None:
            self._begin(new)
            return False
        if self.probe is not None:
            return self._read_probe(self.probe, new)
        if self._noise_check is not None:
            self._check_for_noise(new)
            return False

        # Judge. Unless f has plainly fallen, the slopes get a say.
        finite = new.is_finite
        reduction = old.f - f if finite else -math.inf
        precise = not abs(reduction) <= noise.tolerance(old.f)
        x_max, ulps = 0.0, math.inf
        plain = precise and 0 < reduction < -10 * step.slope
        if not plain or progress.is_diverging(old):
            slopes, x_max, ulps = self._examine(old, new)
            if finite:
                reduction = noise.reduction(old.f, f, *slopes)
                precise = precise and abs(old.f - f) > noise.level
        if ulps == 0 or not step.predicted > 0:
            self._get_unstuck(Status.STALLED)
            return False
        self.last_was_finite = finite
        length = min(step.length, self.radius)
        trial = Trial(self.radius, length, reduction, step.predicted, step.slope)
        accepted = reduction > 0
        if accepted:
            self.iterate, self.nit, self.success = new, self.nit + 1, None
            noise.accept(f)

        # Learn, from a rejected step too.
        sy, stretch = 0.0, 1.0
        if finite:
            sy, stretch = self.model.learn(step, trial, old, new, precise)
            if accepted and self.nit == 1 and self._guesses_radius:
                trial = widened(trial, sy, f)
            if step.clipped and precise:
                trial = widened_in_box(trial)
        self.radius = min(next_radius(self.radius_rule, trial) * stretch, _LARGEST_RADIUS)
        progress.observe(trial, old, new, sy, precise, ulps)
        if stretch != 1:
            progress.rescale(stretch)

        # Stop.
        success = self._test_point() or self.stopping.test_step(trial, sy, old.f, f)
        if success or self.success:
            self.conclude(success or self.success)
        elif progress.is_unbounded(self.iterate, self.trials, x_max if accepted else 0.0):
            self.status = Status.UNBOUNDED
        elif noise.gradient_is_wrong:
            self._get_unstuck(Status.WRONG_GRADIENT)
        elif progress.is_at_kink(length):
            self._give_up(Status.STALLED)
        elif self._is_stuck():
            self._get_unstuck(Status.STALLED)
        elif progress.doubtful_trials > _DOUBTFUL and self._suspects_noise(precise):
            self._noise_check = _CHECK_SHARE * length * stretch
        return accepted

    def conclude(self, success: Success | None) -> None:
        """End with a test that is met, unless the model knows a way further down."""
        self.success, self.status = success, None
        if success is not None:
            self.probe = self._noise_check = None
            tolerance = self.noise.tolerance(self.iterate.f)
            self.step = self.model.escape(
                self.iterate, self.progress.path_length, tolerance
            )
            if self.step is None:
                self.status = Status.CONVERGED
            else:
                self.radius = self.step.length

    def has_little_left(self) -> bool:
        """Tell whether even a valley as flat as the recent steps would hold little."""
        _, gain = self.progress.remainder(self.model.gradient_norm())
        return gain <= self._rounding() or has_settled(
            self.iterate, self.progress, self.model
        )

    def reevaluate(self) -> None:
        """Ask for the iterate again, because f or its gradient is now another."""
        self.is_starting, self.step, self.radius = True, None, math.nan
        self.status = self.cause = self.success = self.probe = self._noise_check = None

    def start_over(self) -> None:
        """Go on from the iterate, knowing nothing else of f."""
        self.noise, self.progress = Noise(), Progress()
        self.model.forget()
        self.reevaluate()

    def reconsider(self) -> None:
        """Judge a restored run by the present tolerances."""
        if self.is_starting:
            return
        earlier, by_default = self.success, self.stopping.gtol is None
        holds = earlier is Success.FTOL or (earlier is Success.ROUNDING and by_default)
        self.probe = self.probe if by_default else None
        with np.errstate(all="ignore"):
            self.conclude(earlier if holds else self._test_point())

    def result(self, last: bool) -> Result:
        """Return the state as SciPy does; unless ``last``, the run can go on."""
        at, give, status = self.iterate, self.space.give, self.status
        return Result(
            x=give(at.x),
            fun=at.f,
            jac=self.jac(),
            optimality=at.optimality,
            active_mask=self.space.restore(self.region.active(at.x)),
            success=status is Status.CONVERGED,
            status=status,
            message=self.message,
            nit=self.nit,
            nfev=self.trials,
            njev=self.trials,
            radius=self.radius,
            **self.model.report(last),
        )

    def jac(self) -> Any:
        """Return a copy of the gradient, which is NaN before the first evaluation."""
        jac = self.iterate.jac
        return self.space.give(self.space.full(math.nan) if jac is None else jac)

    def settings(self) -> dict[str, Any]:
        """Return the names and numbers that a resumed run must share with this one."""
        return self.model.settings() | {"bounds": self.region.is_bounded}

    def fixed_arrays(self) -> dict[str, Any]:
        """Return the arrays that it must share."""
        region, download = self.region, self.space.download
        given = {"lower": region.lower, "upper": region.upper, "sizes": self.model.sizes}
        return {name: download(v) for name, v in given.items() if v is not None}

    def save(self, record: RunRecord) -> None:
        """Write the run as it stands between two trials."""
        at, download = self.iterate, self.space.download
        record.update(
            "run",
            status=None if self.status is None else int(self.status),
            f=at.f,
            radius=self.radius,
            nit=self.nit,
            trials=self.trials,
            last_was_finite=self.last_was_finite,
            success=None if self.success is None else self.success.name,
            ftol=self.stopping.ftol,
            noise_check=self._noise_check,
            probe=() if self.probe is None else attrs.astuple(self.probe),
        )
        record.arrays.update(x=download(at.x), g=download(at.jac))
        for part in (self.noise, self.progress, self.model):
            part.save(record)

    def load(self, record: RunRecord) -> None:
        """Take it back. This needs all ranks; a fault is raised at the next reduction."""
        space = self.space
        with space.ranks.together(), record.reading():
            saved = record.section("run")
            x, g = (space.upload(record.array(name, (space.n,))) for name in "xg")
            self.status = None if saved["status"] is None else Status(saved["status"])
            self.radius, self.nit = saved["radius"], saved["nit"]
            self.trials, self.last_was_finite = saved["trials"], saved["last_was_finite"]
            self.noise.load(record)
            self.progress = Progress.load(record)
            self.success = None if saved["success"] is None else Success[saved["success"]]
            if self.success is Success.FTOL and saved["ftol"] != self.stopping.ftol:
                self.success = None
            self._noise_check = saved["noise_check"]
            self.probe = Probe(*saved["probe"]) if saved["probe"] else None
        with np.errstate(all="ignore"):
            self.iterate, _ = self.region.iterate(x, saved["f"], g, 0.0)
        self.is_starting = math.isnan(self.radius)
        with space.ranks.together(), record.reading():
            self.model.load(record, self.iterate)

    def _begin(self, at: Iterate) -> None:
        self.iterate, self.is_starting = at, False
        if not at.is_finite:
            self.status = Status.NOT_FINITE_AT_START
            return
        self.noise.accept(at.f)
        self.model.start(at)
        if math.isnan(self.radius):
            self.radius = self.model.natural_radius() or self._first_radius()
        self.progress.begin(at)
        self.conclude(self._test_point())

    def _first_radius(self) -> float:
        at, model = self.iterate, self.model
        return first_radius(at.f, model.gradient_norm(), *model.lengths(at))

    def _test_point(self) -> Success | None:
        at = self.iterate
        if at.optimality > (self.stopping.gtol or GTOL):
            return None
        tolerance = self.noise.tolerance(at.f)
        return self.stopping.test_point(at, self.progress, self.model, tolerance)

    def _examine(self, old: Iterate, new: Iterate) -> tuple[list[float], float, float]:
        """Return the slopes at both ends of the move, max|x|, and the largest move.

        That is in units of the rounding of max|x|, or inf from half its digits on.
        """
        largest, precision = self.space.largest, self.noise.precision

        def kernel(x: Vector, g: Vector, new_x: Vector, new_g: Vector) -> Swept:
            move = new_x - x
            return (), (g @ move, new_g @ move), (largest(new_x), largest(move))

        _, slopes, sizes = self.space.sweep(kernel, old.x, old.g, new.x, new.g)
        x_max, move = map(float, sizes)
        is_far = move > math.sqrt(precision) * x_max
        ulps = math.inf if is_far else move and move / x_max / precision
        return list(map(float, slopes)), x_max, ulps

    def _is_stuck(self) -> bool:
        progress = self.progress
        is_default = self.stopping.gtol is None
        return (
            (progress.noisy_trials >= _FEW_NOISY and is_default and self._is_spent())
            or progress.noisy_trials >= _MANY_NOISY
            or progress.is_idle(self.nit)
            or self.radius < _LEAST_RADIUS
        )

    def _is_spent(self) -> bool:
        """Tell whether f has nothing left to show, and max|g| <= 1e-5 is out of reach."""
        is_exact = self.noise.precision == EPS and self.noise.level == 0
        if is_exact and GTOL < self.iterate.optimality < _WITHIN_REACH * GTOL:
            return False
        return self.progress.remainder(self.model.gradient_norm())[1] <= self._rounding()

    def _suspects_noise(self, precise: bool) -> bool:
        """Tell whether looking for noise in g is worth an evaluation."""
        gtol, progress = self.stopping.gtol, self.progress
        is_close = self.iterate.optimality < 4 * self.stopping.threshold(progress)
        if is_close and progress.doubtful_trials <= 5 * _DOUBTFUL:
            return False  # luck may do the rest
        return gtol is None or precise or self.noise.level > 0

    def _check_for_noise(self, new: Iterate) -> None:
        """End the run if a tiny step has changed g by a good part of itself."""
        at, space, self._noise_check = self.iterate, self.space, None

        def kernel(g: Vector, new_g: Vector, free: Vector | None) -> Swept:
            change = new_g - g if free is None else (new_g - g) * space.cast(free)
            return (), (), (space.largest(change),)

        (change,) = space.sweep(kernel, at.g, new.g, at.free)[2]
        self.progress.doubtful_trials = -self.trials
        if new.is_finite and change > at.optimality / 2:
            (slope, _), _, _ = self._examine(at, new)
            self.noise.note_change(at.f, abs(new.f - at.f), abs(slope))
            self.progress.may_restart = False
            self._get_unstuck(Status.STALLED)

    def _rounding(self) -> float:
        """Return the change in f that noise, or rounding f and x, could cause."""
        at, space = self.iterate, self.space

        def kernel(x: Vector, g: Vector, free: Vector | None) -> Swept:
            g = g if free is None else g * space.cast(free)
            return (), (space.xp.abs(g) @ space.xp.abs(x),), ()

        (effect,) = space.sweep(kernel, at.x, at.g, at.free)[1]
        return self.noise.tolerance(abs(at.f) + float(effect))

    def _get_unstuck(self, status: Status) -> None:
        """Probe for a minimum that rounding hides, or else start afresh."""
        progress = self.progress
        if self.success is not None:  # the way further down has led nowhere
            self.status = Status.CONVERGED
            return
        if self.stopping.gtol is None and self.last_was_finite:
            tolerance, g_norm = self._rounding(), self.model.gradient_norm()
            if tolerance < _LEAST_RADIUS and self.iterate.optimality <= GTOL:
                self.conclude(Success.ROUNDING)  # all has underflowed
                return
            is_last = not progress.may_restart and self.has_little_left()
            if (
                tolerance > 0
                and (is_last or self._is_spent())
                and status is Status.STALLED
            ):
                self.probe = Probe.first(g_norm, progress.largest_curvature, tolerance)
                return
        self._restart(status)

    def _read_probe(self, probe: Probe, new: Iterate) -> bool:
        """Succeed, probe again or restart; a probe that lowers f is a step."""
        old, self.probe = self.iterate, None
        slopes, _, _ = self._examine(old, new)
        rise = new.f - old.f if new.is_finite else math.inf
        if probe.shows_minimum(rise, *slopes):
            if probe.is_relative and self.space.dimension > 1:
                self.probe = Probe(probe.fall, probe.tolerance, is_relative=False)
            else:
                self.conclude(Success.ROUNDING)
        elif rise < -probe.tolerance:
            self.iterate, self.nit = new, self.nit + 1
            self.noise.accept(new.f)
            self.model.start(new)
            self.progress.may_restart |= probe.is_search
            self.probe = probe.longer(*slopes) if new.optimality else None
            self.conclude(self._test_point())
        else:
            self.probe = probe.retry(rise, *slopes)
        if self.probe is None and self.success is None:
            self._restart(Status.STALLED)
        return self.iterate is new

    def _restart(self, status: Status) -> None:
        """Start afresh from the iterate, or give up if that was to no avail."""
        if self.progress.grant_restart():
            self.noise.mismatches.clear()
            self.model.forget()
            self.radius = self._first_radius()
        else:
            self._give_up(status)

    def _give_up(self, status: Status) -> None:
        at, progress = self.iterate, self.progress
        if progress.is_diverging(at) and progress.is_still_steep(at):
            self.status = Status.UNBOUNDED
        elif not self.last_was_finite:
            self.status = Status.NOT_FINITE_NEARBY
        else:
            self.cause = self.model.fault(at, self._first_radius())
            self.status = Status.WRONG_SOLVER if self.cause else status
