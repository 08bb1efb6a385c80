"""The trust-region loop, one evaluation at a time.

It is Algorithm 4.1 of Nocedal and Wright, "Numerical Optimization", second
edition, Springer (2006), doi:10.1007/978-0-387-40065-5.
"""

import math
from typing import Any

import numpy as np

from trsub.optimize.local_model import LocalModel, Step
from trsub.optimize.noise import Noise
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
from trsub.optimize.stopping import StoppingRule
from trsub.space import Swept, Vector
from trsub.storage.runs import RunRecord

# The radius stays below this, clear of overflow.
_LARGEST_RADIUS = 1e290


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
        self.radius_rule, self.stopping, self.noise = radius_rule, stopping, Noise()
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

    @property
    def message(self) -> str:
        """How the run ended, in words."""
        if self.status is None:
            return "The run has not ended."
        return self.cause or self.status.message

    def propose(self) -> Vector:
        """Return the point to evaluate; the same one until :meth:`digest` is called."""
        if self.is_starting:
            return self.iterate.x
        if self.step is None:
            with np.errstate(all="ignore"):
                self.step = self.model.propose(self.iterate, self.radius)
        return self.step.point

    @np.errstate(all="ignore")
    def digest(self, f: float, g: Vector, precision: float) -> bool:
        """Take the evaluation at the proposed point; tell whether x has moved."""
        old, step, noise, stopping = self.iterate, self.step, self.noise, self.stopping
        point = old.x if step is None else step.point
        new, noise.precision = self.region.iterate(point, f, g, precision)
        self.step, self.trials = None, self.trials + 1
        if step is None:
            self._begin(new)
            return False

        # Judge. Unless f has plainly fallen, the slopes get a say.
        finite = new.is_finite
        reduction = old.f - f if finite else -math.inf
        precise = not abs(reduction) <= noise.tolerance(old.f)
        x_max, move = 0.0, math.inf
        if not (precise and reduction > 0) or stopping.is_diverging(old):
            slopes, x_max, move = self._examine(old, new)
            if finite:
                reduction = noise.reduction(old.f, f, *slopes)
        if move == 0 or not step.predicted > 0:
            self._get_unstuck(Status.STALLED)
            return False
        self.last_was_finite = finite
        length = min(step.length, self.radius)
        trial = Trial(self.radius, length, reduction, step.predicted, step.slope)
        accepted = reduction > 0
        if accepted:
            self.iterate, self.nit = new, self.nit + 1
            noise.accept(f)

        # Learn, from a rejected step too.
        stretch = 1.0
        if finite:
            curvature, stretch = self.model.learn(step, trial, old, new, precise)
            if accepted and self.nit == 1 and self._guesses_radius:
                trial = widened(trial, curvature, f)
            if step.clipped and precise:
                trial = widened_in_box(trial)
        self.radius = min(next_radius(self.radius_rule, trial) * stretch, _LARGEST_RADIUS)

        # Stop.
        far = move > math.sqrt(noise.precision) * x_max
        stopping.observe(trial, old, new, precise, far)
        status = stopping.verdict(
            self.iterate, self.nit, self.trials, self.radius, x_max if accepted else 0.0
        )
        if status in (Status.CONVERGED, Status.UNBOUNDED):
            self.status = status
        elif noise.gradient_is_wrong:
            self._get_unstuck(Status.WRONG_GRADIENT)
        elif status is not None:
            self._get_unstuck(status)
        return accepted

    def reevaluate(self) -> None:
        """Ask for the iterate again, because f or its gradient is now another."""
        self.is_starting, self.step, self.radius = True, None, math.nan
        self.status = self.cause = None

    def start_over(self) -> None:
        """Go on from the iterate, knowing nothing else of f."""
        self.noise, self.stopping = Noise(), self.stopping.renewed()
        self.model.forget()
        self.reevaluate()

    def reconsider(self) -> None:
        """Judge a restored run by the present tolerances."""
        if not self.is_starting:
            self.status = self.stopping.resume(self.iterate, self.status)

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
        )
        record.arrays.update(x=download(at.x), g=download(at.jac))
        for part in (self.noise, self.stopping, self.model):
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
            self.stopping.load(record)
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
        self.status = self.stopping.begin(at)

    def _first_radius(self) -> float:
        at, model = self.iterate, self.model
        return first_radius(at.f, model.gradient_norm(), *model.lengths(at))

    def _examine(self, old: Iterate, new: Iterate) -> tuple[list[float], float, float]:
        """Return the slopes at both ends of the move, max|x|, and the largest move."""
        largest = self.space.largest

        def kernel(x: Vector, g: Vector, new_x: Vector, new_g: Vector) -> Swept:
            move = new_x - x
            return (), (g @ move, new_g @ move), (largest(new_x), largest(move))

        _, slopes, (x_max, move) = self.space.sweep(kernel, old.x, old.g, new.x, new.g)
        return list(map(float, slopes)), float(x_max), float(move)

    def _get_unstuck(self, status: Status) -> None:
        """Start afresh from the iterate, or give up if that was to no avail."""
        at, stopping = self.iterate, self.stopping
        if stopping.grant_restart():
            self.noise.mismatches.clear()
            self.model.forget()
            self.radius = self._first_radius()
        elif stopping.is_diverging(at) and stopping.is_still_steep(at):
            self.status = Status.UNBOUNDED
        elif not self.last_was_finite:
            self.status = Status.NOT_FINITE_NEARBY
        else:
            self.cause = self.model.fault(at, self._first_radius())
            self.status = Status.WRONG_SOLVER if self.cause else status
