"""When a run ends, and why."""

import math

import attrs

from trsub.optimize.radius import Trial
from trsub.optimize.region import Iterate
from trsub.optimize.status import Status
from trsub.storage.runs import RunRecord

# f is diverging once it is this many times lower than its size at the start.
_DIVERGENCE = 1e10
# Past either of these it is then unbounded; soon after, products would overflow.
_FARTHEST, _DEEPEST = 1e100, -1e250
# So it is if the gradient has not flattened in this many trials.
_LONG_RUN = 1000
# Trials that improve neither f nor max|g|, before the run counts as stalled.
_PATIENCE = 100
_LEAST_RADIUS = 1e-290


@attrs.define
class StoppingRule:
    """Watches the trials for success, for a stall, and for an f without a minimum."""

    gtol: float
    least_optimality: float = math.inf
    first_optimality: float = 0.0
    f_scale: float = 0.0  # the size of f's changes near the start
    idle: float = 0.0  # trials since f or max|g| last improved
    may_restart: bool = False

    def begin(self, at: Iterate) -> Status | None:
        """Judge a point from which the run starts, or starts again."""
        self.first_optimality = self.first_optimality or at.optimality
        self.idle = 0.0
        return Status.CONVERGED if at.optimality <= self.gtol else None

    def resume(self, at: Iterate, status: Status | None) -> Status | None:
        """Judge a restored run, which may have had another tolerance."""
        return Status.CONVERGED if at.optimality <= self.gtol else None

    def renewed(self) -> "StoppingRule":
        """Return the same rule, without what it has seen."""
        return StoppingRule(self.gtol)

    def observe(
        self, trial: Trial, old: Iterate, new: Iterate, precise: bool, far: bool
    ) -> None:
        """Note a trial, in which f changed beyond rounding, or x moved far."""
        if trial.accepted:
            if precise or new.optimality < self.least_optimality:
                self.idle, self.least_optimality = 0.0, new.optimality
            self.may_restart |= precise
            self.f_scale = self.f_scale or max(abs(old.f), trial.reduction)
        # Long steps may be progress that neither f nor max|g| shows yet.
        self.idle += 0.1 if trial.accepted and far else 1.0

    def verdict(
        self, at: Iterate, nit: int, trials: int, radius: float, x_max: float
    ) -> Status | None:
        """Return CONVERGED, UNBOUNDED or STALLED, or None to go on."""
        if at.optimality <= self.gtol:
            return Status.CONVERGED
        if self.is_diverging(at) and (
            at.f < _DEEPEST
            or x_max > _FARTHEST
            or (trials > _LONG_RUN and self.is_still_steep(at))
        ):
            return Status.UNBOUNDED
        if self.idle > _PATIENCE + nit / 4 or radius < _LEAST_RADIUS:
            return Status.STALLED
        return None

    def is_diverging(self, at: Iterate) -> bool:
        """Tell whether f is negative, and far beyond its size at the start."""
        return at.f < -_DIVERGENCE * self.f_scale < 0

    def is_still_steep(self, at: Iterate) -> bool:
        """Tell whether the gradient is nearly as large as at the start."""
        return at.optimality > self.first_optimality / 10

    def grant_restart(self) -> bool:
        """Allow a stuck run a fresh start, if f has fallen since the last one."""
        granted, self.may_restart = self.may_restart, False
        if granted:
            self.idle = 0.0
        return granted

    def save(self, record: RunRecord) -> None:
        """Write what has been seen."""
        record.update(
            "stopping",
            least_optimality=self.least_optimality,
            first_optimality=self.first_optimality,
            f_scale=self.f_scale,
            idle_trials=self.idle,
            may_restart=self.may_restart,
        )

    def load(self, record: RunRecord) -> None:
        """Take it back."""
        saved = record.section("stopping")
        self.least_optimality = saved["least_optimality"]
        self.first_optimality = saved["first_optimality"]
        self.f_scale, self.idle = saved["f_scale"], saved["idle_trials"]
        self.may_restart = saved["may_restart"]
