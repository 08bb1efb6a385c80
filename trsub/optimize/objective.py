"""The user's function and its derivatives."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from trsub._checks import Array
from trsub.optimize import setup
from trsub.optimize.iteration import TrustRegion
from trsub.optimize.status import Status
from trsub.space import Layout, Ranks
from trsub.space.layout import flatten

# The share of gtol that rounding in a central difference may take.
_ROUNDING_SHARE = 0.125
# Enough eightfold steps to cross the range of float64.
_MAX_WIDENINGS = 360


class Objective:
    """A function that comes with its gradient."""

    def __init__(
        self, fun: Callable[..., Any], jac: Any, args: tuple[Any, ...], ranks: Ranks
    ) -> None:
        self._fun, self._jac, self._args, self._ranks = fun, jac, args, ranks
        self.nfev = self.njev = 0
        self.central = False

    @property
    def cost(self) -> int:
        """The calls of ``fun`` that the next point takes."""
        return 1

    def evaluate(self, x: Any) -> tuple[Any, Any]:
        """Return f and the gradient, which is None if f is not finite."""
        self.nfev += 1
        if self._jac is True:
            self.njev += 1
            both = self._fun(x, *self._args)
            if isinstance(both, tuple | list) and len(both) == 2:
                return both[0], both[1]
            self._ranks.defer(
                TypeError(
                    f"fun returned a {type(both).__name__}, but with jac=True it must "
                    "return the pair (value, gradient)."
                )
            )
            return np.nan, None
        # fun may write to its argument.
        f = self._fun(Layout.of("x", x).restore(flatten("x", x).copy()), *self._args)
        if isinstance(f, float) and not np.isfinite(f):
            return f, None
        self.njev += 1
        return f, self._jac(x, *self._args)

    def counts(self) -> dict[str, int]:
        """Return the attributes that a checkpoint keeps."""
        return {"nfev": self.nfev, "njev": self.njev, "central": self.central}

    def review(self, run: TrustRegion, maxfev: int) -> Status | None:
        """Overrule a status that is not borne out; return MAXFEV if that must wait."""
        return None


class Differences(Objective):
    """A function whose gradient is found by finite differences.

    Forward differences serve while they can. Convergence is only ever declared
    from central ones, after their error has been measured.
    """

    def __init__(
        self,
        fun: Callable[..., Any],
        args: tuple[Any, ...],
        x0: Array,
        sizes: Array | None,
        gtol: float,
    ) -> None:
        super().__init__(fun, None, args, Ranks())
        self._n, self._gtol = len(x0), gtol
        self._sizes = (min(np.abs(x0).max(), 1.0) or 1.0) if sizes is None else sizes

    @property
    def cost(self) -> int:
        """The calls of ``fun`` that the next point takes."""
        return 1 + self._n * (2 if self.central else 1)

    def evaluate(self, x: Any) -> tuple[Any, Any]:
        """Return f and its difference quotients."""
        given = self._call(x.copy())
        f, precision = setup.checked_value(given)
        if not np.isfinite(f):
            return f, None
        self.njev += 1
        g = np.empty(self._n)
        for i, step in enumerate(self._steps(x, f, precision)):
            ahead, high = self._shifted(x, i, step)
            behind, low = self._shifted(x, i, -step) if self.central else (x.flat[i], f)
            g[i] = (high - low) / float(ahead - behind)
        return given, g

    def review(self, run: TrustRegion, maxfev: int) -> Status | None:
        """Switch to central differences when needed, and verify convergence."""
        lost = run.status in (Status.STALLED, Status.WRONG_GRADIENT)
        if not self.central:
            blurred = run.status is None and run._gradient_is_in_doubt
            if lost or blurred or run.status is Status.CONVERGED:
                self.central = True
                run._reevaluate()
        elif lost:
            run.status = Status.COARSE_DIFFERENCES
        elif run.status is Status.CONVERGED:
            error = self._error(run, maxfev)
            if error is None:
                return Status.MAXFEV
            if not error.max() <= self._gtol / 2:
                run.status = Status.COARSE_DIFFERENCES
            elif (np.abs(run.jac.ravel()) + error).max() > self._gtol:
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

    def _error(self, run: TrustRegion, maxfev: int) -> Array | None:
        """Return each entry's error at the iterate, or None if the calls run out."""
        x, f, precision = run.x, run.fun, run._evidence.precision
        steps = self._steps(x, f, precision)
        error = precision * abs(f) / steps
        for i, slope in enumerate(run.jac.ravel()):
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
        return self._fun(x, *self._args)

    def _shifted(self, x: Any, index: int, step: float) -> tuple[float, float]:
        point = x.copy()
        point.flat[index] += step
        return point.flat[index], setup.checked_value(self._call(point))[0]


class Hessian:
    """``hess`` or ``hessp`` as a function of x alone."""

    def __init__(self, hess: Any, hessp: Any, args: tuple[Any, ...]) -> None:
        name, given = ("hessp", hessp) if hess is None else ("hess", hess)
        if not callable(given):
            raise TypeError(
                f"{name} is {given!r}; pass a function, or leave it out to use the "
                "quasi-Newton model."
            )
        self._hess, self._hessp, self._args = hess, hessp, args

    def __call__(self, x: Any) -> Any:
        """Return the Hessian at x, in a form that solvers take."""
        if self._hess is not None:
            return self._hess(x, *self._args)
        return functools.partial(self._product, x, Layout.of("x", x))

    def _product(self, x: Any, layout: Layout, v: Any) -> Any:
        return self._hessp(x, layout.restore(flatten("v", v)), *self._args)
