"""The gradient by finite differences."""

from collections.abc import Callable
from typing import Any

import numpy as np

from trsub._checks import Array
from trsub.optimize.iteration import Iteration
from trsub.optimize.objective import Objective, checked_value
from trsub.optimize.status import Status

# The share of gtol that rounding in a central difference may take.
_ROUNDING_SHARE = 0.125
# Enough eightfold steps to cross the range of float64.
_MAX_WIDENINGS = 360


class Differences(Objective):
    """A function whose gradient is found by finite differences.

    Forward differences serve while they can. Convergence is only ever declared
    from central ones, after their error has been measured.
    """

    def __init__(
        self,
        fun: Callable[..., Any],
        args: tuple[Any, ...],
        run: Iteration,
        sizes: Array | None,
        central: bool,
    ) -> None:
        super().__init__(fun, None, args, run.space)
        x0, self.central = run.iterate.x, central
        self._n, self._gtol = len(x0), run.stopping.gtol
        self._sizes = (min(np.abs(x0).max(), 1.0) or 1.0) if sizes is None else sizes

    @property
    def cost(self) -> int:
        """The calls of ``fun`` that the next point takes."""
        return 1 + self._n * (2 if self.central else 1)

    def evaluate(self, x: Array) -> tuple[float, Array, float]:
        """Return f, its difference quotients, and its machine epsilon."""
        f, precision = checked_value(self._call(x))
        if not np.isfinite(f):
            return f, np.full(self._n, np.nan), precision
        self.njev += 1
        g = np.empty(self._n)
        for i, step in enumerate(self._steps(x, f, precision)):
            ahead, high = self._shifted(x, i, step)
            behind, low = self._shifted(x, i, -step) if self.central else (x.flat[i], f)
            g[i] = (high - low) / float(ahead - behind)
        return f, g, precision

    def sample(self, x: Array) -> tuple[float, None]:
        """Return f, without counting the call."""
        return checked_value(self._fun(self._space.give(x), *self._args))[0], None

    def state(self) -> dict[str, Any]:
        """Return the counts, and the kind of differences in use."""
        return super().state() | {"central_differences": self.central}

    def restore(self, state: dict[str, Any]) -> None:
        """Take them back."""
        super().restore(state)
        self.central = state["central_differences"]

    def review(self, run: Iteration, maxfev: int) -> Status | None:
        """Switch to central differences when needed, and verify convergence."""
        lost = run.status in (Status.STALLED, Status.WRONG_GRADIENT)
        if not self.central:
            doubted = bool(run.noise.mismatches) or run.stopping.idle > 5
            blurred = run.status is None and doubted
            if lost or blurred or run.status is Status.CONVERGED:
                self.central = True
                run.reevaluate()
        elif lost:
            run.status = Status.COARSE_DIFFERENCES
        elif run.status is Status.CONVERGED:
            error = self._error(run, maxfev)
            if error is None:
                return Status.MAXFEV
            if not error.max() <= self._gtol / 2:
                run.status = Status.COARSE_DIFFERENCES
            elif (np.abs(run.iterate.g) + error).max() > self._gtol:
                run.status = None
        return None

    def _steps(self, x: Array, f: float, precision: float) -> Array:
        lengths = np.abs(x.ravel())
        share = precision ** (1 / 3 if self.central else 1 / 2)
        steps: Array = share * np.maximum(lengths, self._sizes)
        if self.central and self._gtol:
            needed = precision * abs(f) / (_ROUNDING_SHARE * self._gtol)
            steps = np.maximum(steps, np.minimum(needed, np.maximum(lengths, 1.0)))
        return steps

    def _error(self, run: Iteration, maxfev: int) -> Array | None:
        """Return each entry's error at the iterate, or None if the calls run out."""
        x, f, precision = run.iterate.x, run.iterate.f, run.noise.precision
        steps = self._steps(x, f, precision)
        error = precision * abs(f) / steps
        for i, slope in enumerate(run.iterate.g):
            step, widest = 2 * steps[i], max(abs(x.flat[i]), 1.0)
            # f may be rounded more coarsely than its type shows, so where it
            # does not change at all, look further until it does.
            for _ in range(_MAX_WIDENINGS):
                if self.nfev + 2 > maxfev:
                    return None
                high, low = (self._shifted(x, i, h)[1] for h in (step, -step))
                if not high == f == low or step > widest:
                    break
                step *= 8
            if step > 2 * steps[i]:
                error[i] += max(abs(high - f), abs(low - f)) / step
            else:  # doubling the step multiplies the truncation error by 4
                error[i] += abs((high - low) / (2 * step) - slope) / 3
        return error

    def _call(self, x: Any) -> Any:
        self.nfev += 1
        return self._fun(self._space.give(x), *self._args)

    def _shifted(self, x: Any, index: int, step: float) -> tuple[float, float]:
        point = x.copy()
        point.flat[index] += step
        return point.flat[index], checked_value(self._call(point))[0]
