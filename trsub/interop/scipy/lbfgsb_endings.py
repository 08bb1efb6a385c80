"""When SciPy's L-BFGS-B ends a run, and in which words."""

import inspect
import math
from typing import Any, NamedTuple

import numpy as np
import scipy
from scipy.optimize import OptimizeResult

from trsub import _checks
from trsub._checks import EPS
from trsub.optimize.status import Status
from trsub.optimize.step.region import Box

#: L-BFGS-B's default tolerances.
FTOL = 1e7 * EPS
GTOL = 1e-5
# Where differences overstate the slope, L-BFGS-B's line search fails and ends the run; a
# trust region would crawl on to maxfun. So many more steps must have fallen far short of
# their slopes than not. The fewer, the more runs end that finer differences would rescue.
_MOST_SHORTFALLS = 5


class Ending(NamedTuple):
    """A status and its message. Callers search the message, so it is SciPy's own."""

    status: int
    message: str

    def fields(self) -> dict[str, Any]:
        """Return its part of a result."""
        return self._asdict() | {"success": self.status == 0}


if np.lib.NumpyVersion(scipy.__version__) >= "1.15.0":
    SMALL_GRADIENT = Ending(0, "CONVERGENCE: NORM OF PROJECTED GRADIENT <= PGTOL")
    SMALL_REDUCTION = Ending(0, "CONVERGENCE: RELATIVE REDUCTION OF F <= FACTR*EPSMCH")
    MAXITER = Ending(1, "STOP: TOTAL NO. OF ITERATIONS REACHED LIMIT")
    MAXFUN = Ending(1, "STOP: TOTAL NO. OF F,G EVALUATIONS EXCEEDS LIMIT")
    ABNORMAL = Ending(2, "ABNORMAL: ")
else:
    SMALL_GRADIENT = Ending(0, "CONVERGENCE: NORM_OF_PROJECTED_GRADIENT_<=_PGTOL")
    SMALL_REDUCTION = Ending(0, "CONVERGENCE: REL_REDUCTION_OF_F_<=_FACTR*EPSMCH")
    MAXITER = Ending(1, "STOP: TOTAL NO. of ITERATIONS REACHED LIMIT")
    MAXFUN = Ending(1, "STOP: TOTAL NO. of f AND g EVALUATIONS EXCEEDS LIMIT")
    ABNORMAL = Ending(2, "ABNORMAL_TERMINATION_IN_LNSRCH")
#: A callback's stop, as SciPy's minimize reports it.
STOPPED = Ending(99, Status.CALLBACK.message)
#: The same, as its fmin_l_bfgs_b does.
HALTED = Ending(2, "STOP: CALLBACK REQUESTED HALT")


class Judge:
    """L-BFGS-B's tests after a step, in its order; that on ftol is left to the run."""

    def __init__(
        self,
        box: Box,
        gtol: float,
        maxiter: float,
        maxfun: float,
        callback: Any,
        jac: Any,
    ) -> None:
        self._box, self._gtol = box, gtol
        self._is_differenced = not (callable(jac) or jac is True)
        self._is_complex_step = isinstance(jac, str) and jac == "cs"
        self._maxiter, self._maxfun = limit("maxiter", maxiter), limit("maxfun", maxfun)
        self._callback = callback
        self._wants_result = callback is not None and _takes_result(
            _checks.checked_callable("callback", callback)
        )
        self._ending: Ending | None = None
        self._previous: OptimizeResult | None = None
        self._shortfalls = 0

    def after_step(self, intermediate_result: OptimizeResult) -> None:
        """Serve as the run's callback."""
        state = intermediate_result
        if self._is_differenced:
            self._count_shortfalls(state)
        if self._is_stopped_by_callback(state):
            self._ending = STOPPED
        elif state.nit >= self._maxiter:
            self._ending = MAXITER
        elif self.calls(state) > self._maxfun:
            self._ending = MAXFUN
        elif self._has_small_gradient(state):
            self._ending = SMALL_GRADIENT
        elif self._shortfalls >= _MOST_SHORTFALLS:
            self._ending = ABNORMAL
        if self._ending is not None:
            raise StopIteration

    def ending(self, found: OptimizeResult) -> Ending:
        """Return how L-BFGS-B would report the end of the run."""
        if self._ending is not None:
            return self._ending
        if math.isfinite(found.fun) and self._has_small_gradient(found):
            return SMALL_GRADIENT
        return SMALL_REDUCTION if found.success else ABNORMAL

    def calls(self, state: OptimizeResult) -> int:
        """Return the calls of ``fun``, with those that complex steps took."""
        return int(state.nfev) * (1 + self._is_complex_step * len(state.x))

    def _count_shortfalls(self, state: OptimizeResult) -> None:
        previous, self._previous = self._previous, state
        if previous is not None:
            promised = (previous.jac + state.jac) @ (previous.x - state.x) / 2
            is_short = 0 < previous.fun - state.fun < promised / 2
            # At a minimum all differences fail in the end, and that is no abnormality.
            is_short &= promised > FTOL * max(abs(state.fun), 1)
            self._shortfalls = max(self._shortfalls + (1 if is_short else -1), 0)

    def _has_small_gradient(self, state: OptimizeResult) -> bool:
        x, box = state.x, self._box
        projected = np.clip(state.jac, x - box.upper, x - box.lower)
        is_small = np.abs(projected) <= self._gtol
        if self._is_differenced:  # a zero may be a slope that is lost in noise
            is_small &= state.jac != 0
        return bool(np.all(is_small | np.equal(box.lower, box.upper)))

    def _is_stopped_by_callback(self, state: OptimizeResult) -> bool:
        try:
            if self._wants_result:
                shown = OptimizeResult(x=state.x.copy(), fun=np.float64(state.fun))
                self._callback(intermediate_result=shown)
            elif self._callback is not None:
                self._callback(state.x.copy())
        except StopIteration:
            return True
        return False


def limit(name: str, value: float) -> float:
    """Return a number that is only compared with, and so may be infinite."""
    return value if value == math.inf else _checks.number(name, value)


def _takes_result(callback: Any) -> bool:
    return set(inspect.signature(callback).parameters) == {"intermediate_result"}
