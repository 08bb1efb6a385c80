"""Chooses the probe that examines an iterate, and tells it what the run knows."""

import math

import attrs
import numpy as np
from numpy.typing import NDArray

from trsub._checks import Array
from trsub.optimize.confirmation.gradient_history import GradientHistory
from trsub.optimize.confirmation.probes import ExaminationProbe, LineProbe, Probe
from trsub.optimize.measurement.examination import Examination
from trsub.optimize.measurement.samples import Point
from trsub.optimize.measurement.whole_vectors import WholeVectors
from trsub.optimize.step.local_model import LocalModel
from trsub.optimize.step.region import Iterate, Region
from trsub.optimize.termination.monitor import Monitor

#: The Hessian is measured for up to this number of variables. That costs about as many
#: gradients, which is then a small part of a usual run.
MAX_MEASURED_VARIABLES = 20


def free_variables(iterate: Iterate, whole: WholeVectors) -> NDArray[np.bool_]:
    """Return a flag for each variable of all ranks: whether no bound holds it."""
    if iterate.free is None:
        return np.ones(whole.space.dimension, bool)
    return whole.gather(iterate.free) > 0


@attrs.frozen(eq=False)
class ProbeChoice:
    """The parts of a run, at the iterate that is to be examined."""

    iterate: Iterate
    region: Region
    model: LocalModel
    monitor: Monitor
    history: GradientHistory
    whole: WholeVectors

    def probe(self, suspects_kink: bool) -> Probe | None:
        """Return the probe, or None if no evaluation could show more than is known."""
        iterate, monitor = self.iterate, self.monitor
        if suspects_kink or (self._is_small and not self._users_hessian_confirms()):
            return ExaminationProbe(self._examination(suspects_kink), self.whole)
        direction = None if self._is_small else self.history.neglected_direction(iterate)
        if direction is None:
            return None
        negligible = monitor.negligible_change(iterate.f, seems_converged=True)
        is_exact = monitor.gradient_is_exact
        return LineProbe(iterate, direction, self.region, negligible, is_exact)

    @property
    def _is_small(self) -> bool:
        return self.region.space.dimension <= MAX_MEASURED_VARIABLES

    def _users_hessian_confirms(self) -> bool:
        """Tell whether the user's Hessian is definite, and leaves nothing to gain."""
        subproblem, whole = self.model.exact_subproblem(self.iterate), self.whole
        if subproblem is None:
            return False
        times, g = subproblem
        identity = np.eye(whole.space.dimension)
        H = np.array([whole.gather(times(whole.scatter(e))) for e in identity])
        roots = np.sqrt(np.maximum(H.diagonal(), 0.0))
        H, g = H / roots / roots[:, None], whole.gather(g) / roots
        least = math.sqrt(self.monitor.precision)
        if not (np.isfinite(H).all() and np.linalg.eigvalsh(H)[0] > least):
            return False
        negligible = self.monitor.negligible_change(self.iterate.f, seems_converged=True)
        return bool(g @ np.linalg.solve(H, g) / 2 <= negligible)

    def _examination(self, suspects_kink: bool) -> Examination:
        whole, monitor, f = self.whole, self.monitor, self.iterate.f
        gradient = whole.gather(self.iterate.g)
        point = Point(
            whole.gather(self.iterate.x),
            f,
            gradient if monitor.gradient_is_exact else None,
            whole.gather_bound(self.region.lower, -math.inf),
            whole.gather_bound(self.region.upper, math.inf),
            whole.dtype,
            monitor.precision,
            monitor.noise_tolerance(f),
        )
        S, Y = self._pairs()
        return Examination(
            point=point,
            is_free=free_variables(self.iterate, whole),
            scale=monitor.scale_of_f(f),
            negligible=monitor.negligible_change(f),
            nearby=monitor.nearby_change(f),
            negligible_at_kink=monitor.negligible_change(f, seems_converged=True),
            largest_gradient=whole.gather(self.history.largest),
            gradient=gradient,
            S=S,
            Y=Y,
            nearby_gradients=[whole.gather(g) for g in monitor.nearby_gradients()],
            is_noisy=monitor.gradient_may_be_noisy(f),
            has_stalled=monitor.noise_deviation > 0,
            suspects_kink=suspects_kink,
            may_measure_hessian=self._is_small,
        )

    def _pairs(self) -> tuple[Array, Array]:
        pairs = self.model.pairs() if self._is_small else None
        if pairs is None:
            no_rows = np.zeros((0, self.whole.space.dimension))
            return no_rows, no_rows
        return self.whole.gather(pairs[0]), self.whole.gather(pairs[1])
