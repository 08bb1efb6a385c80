"""The stopping tests of SciPy's L-BFGS-B, with its statuses and messages.

After each accepted step, :class:`StoppingTests` stops the run at the first of these
conditions that holds. The first four are in L-BFGS-B's order.

1. The user's callback has raised StopIteration.
2. ``nit >= maxiter``.
3. The number of calls of ``fun`` exceeds ``maxfun``.
4. ``max|x - P(x - g)| <= gtol``, where P is the projection onto the bounds.
5. Finite differences have repeatedly overestimated the decrease of f. This stands for
   the failure of L-BFGS-B's line search.

The test on ``ftol`` is not here, because :func:`trsub.minimize` applies it.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy
from scipy.optimize import OptimizeResult

from trsub import _checks
from trsub._checks import EPS
from trsub._signatures import takes_result
from trsub.optimize.status import Status
from trsub.optimize.step.region import Box

#: L-BFGS-B's default tolerances.
DEFAULT_FTOL = 1e7 * EPS
DEFAULT_GTOL = 1e-5
# If finite differences overestimate the slope, L-BFGS-B's line search fails and ends the
# run, whereas a trust-region method would go on with tiny steps until maxfun. So the run
# stops when the steps with an overestimated decrease outnumber the others by this number.
# A smaller number would stop more runs that would converge with better difference steps.
_MAX_OVERESTIMATES = 5


class ExitStatus(NamedTuple):
    """A status code and its message.

    Client libraries search the message for phrases, so it must be exactly SciPy's.
    """

    status: int
    message: str

    def result_fields(self) -> dict[str, Any]:
        """Return the entries ``status``, ``message`` and ``success`` of a result."""
        return self._asdict() | {"success": self.status == 0}


if np.lib.NumpyVersion(scipy.__version__) >= "1.15.0":
    SMALL_GRADIENT = ExitStatus(0, "CONVERGENCE: NORM OF PROJECTED GRADIENT <= PGTOL")
    SMALL_REDUCTION = ExitStatus(
        0, "CONVERGENCE: RELATIVE REDUCTION OF F <= FACTR*EPSMCH"
    )
    MAXITER = ExitStatus(1, "STOP: TOTAL NO. OF ITERATIONS REACHED LIMIT")
    MAXFUN = ExitStatus(1, "STOP: TOTAL NO. OF F,G EVALUATIONS EXCEEDS LIMIT")
    ABNORMAL = ExitStatus(2, "ABNORMAL: ")
else:
    SMALL_GRADIENT = ExitStatus(0, "CONVERGENCE: NORM_OF_PROJECTED_GRADIENT_<=_PGTOL")
    SMALL_REDUCTION = ExitStatus(0, "CONVERGENCE: REL_REDUCTION_OF_F_<=_FACTR*EPSMCH")
    MAXITER = ExitStatus(1, "STOP: TOTAL NO. of ITERATIONS REACHED LIMIT")
    MAXFUN = ExitStatus(1, "STOP: TOTAL NO. of f AND g EVALUATIONS EXCEEDS LIMIT")
    ABNORMAL = ExitStatus(2, "ABNORMAL_TERMINATION_IN_LNSRCH")
#: How SciPy's minimize reports that the callback raised StopIteration.
CALLBACK_IN_MINIMIZE = ExitStatus(99, Status.CALLBACK.message)
#: How SciPy's fmin_l_bfgs_b reports that the callback raised StopIteration.
CALLBACK_IN_FMIN = ExitStatus(2, "STOP: CALLBACK REQUESTED HALT")


class StoppingTests:
    """Applies L-BFGS-B's stopping tests to one run, and calls the user's callback."""

    def __init__(
        self,
        box: Box,
        gtol: float,
        maxiter: float,
        maxfun: float,
        callback: Any,
        *,
        uses_differences: bool,
        uses_complex_step: bool,
    ) -> None:
        self._box = box
        self._gtol = gtol
        self._uses_differences = uses_differences
        self._uses_complex_step = uses_complex_step
        self._maxiter = number_or_infinity("maxiter", maxiter)
        self._maxfun = number_or_infinity("maxfun", maxfun)
        self._callback = callback
        self._callback_takes_result = callback is not None and takes_result(
            _checks.checked_callable("callback", callback)
        )
        self._exit_status: ExitStatus | None = None
        self._previous_state: OptimizeResult | None = None
        self._overestimates = 0

    def after_step(self, intermediate_result: OptimizeResult) -> None:
        """Raise StopIteration if a test is met. This is the callback of ``minimize``."""
        state = intermediate_result
        if self._uses_differences:
            self._count_overestimates(state)
        if self._callback_requests_stop(state):
            self._exit_status = CALLBACK_IN_MINIMIZE
        elif state.nit >= self._maxiter:
            self._exit_status = MAXITER
        elif self.function_calls(state) > self._maxfun:
            self._exit_status = MAXFUN
        elif self._projected_gradient_is_small(state):
            self._exit_status = SMALL_GRADIENT
        elif self._overestimates >= _MAX_OVERESTIMATES:
            self._exit_status = ABNORMAL
        if self._exit_status is not None:
            raise StopIteration

    def exit_status(self, result: OptimizeResult) -> ExitStatus:
        """Return L-BFGS-B's status for the run that ``minimize`` ended with result."""
        if self._exit_status is not None:
            return self._exit_status
        if math.isfinite(result.fun) and self._projected_gradient_is_small(result):
            return SMALL_GRADIENT
        return SMALL_REDUCTION if result.success else ABNORMAL

    def function_calls(self, state: OptimizeResult) -> int:
        """Return the number of calls of ``fun``, counting n per complex-step gradient."""
        return int(state.nfev) * (1 + self._uses_complex_step * len(state.x))

    def _count_overestimates(self, state: OptimizeResult) -> None:
        """Count up if the gradients overestimated the step's decrease, and else down.

        For a step s from a point with the gradient g0 to one with g1, the trapezoidal
        rule predicts the decrease ``-(g0 + g1)'s / 2``. That is an overestimate if the
        actual decrease is positive, but less than half as large.
        """
        previous = self._previous_state
        self._previous_state = state
        if previous is None:
            return
        predicted = (previous.jac + state.jac) @ (previous.x - state.x) / 2
        is_overestimate = 0 < previous.fun - state.fun < predicted / 2
        # Close enough to a minimum, finite differences are always inaccurate. Steps with
        # a negligible prediction must not count, or a converged run would end abnormally.
        is_overestimate &= predicted > DEFAULT_FTOL * max(abs(state.fun), 1)
        change = 1 if is_overestimate else -1
        self._overestimates = max(self._overestimates + change, 0)

    def _projected_gradient_is_small(self, state: OptimizeResult) -> bool:
        """Tell whether ``|x - P(x - g)| <= gtol`` for all variables but fixed ones."""
        x, box = state.x, self._box
        projected = np.clip(state.jac, x - box.upper, x - box.lower)
        is_small = np.abs(projected) <= self._gtol
        if self._uses_differences:
            # A difference of exactly zero may mean that rounding has hidden the slope.
            is_small &= state.jac != 0
        return bool(np.all(is_small | np.equal(box.lower, box.upper)))

    def _callback_requests_stop(self, state: OptimizeResult) -> bool:
        """Call the user's callback, and tell whether it raised StopIteration."""
        try:
            if self._callback_takes_result:
                result = OptimizeResult(x=state.x.copy(), fun=np.float64(state.fun))
                self._callback(intermediate_result=result)
            elif self._callback is not None:
                self._callback(state.x.copy())
        except StopIteration:
            return True
        return False


def number_or_infinity(name: str, value: float) -> float:
    """Return a checked limit or tolerance, for which infinity is a valid value."""
    return value if value == math.inf else _checks.number(name, value)
