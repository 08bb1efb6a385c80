"""One stopping test for every optimizer, applied from inside the objective."""

import contextlib
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.optimize

import trsub

Objective = Callable[[np.ndarray], Any]


def lbfgsb(function: Objective, x0: np.ndarray, **options: Any) -> Any:
    options = {"maxcor": 10, "ftol": 0, "gtol": 0} | options
    return scipy.optimize.minimize(function, x0, (), "L-BFGS-B", True, options=options)


def ours(**settings: Any) -> Callable[..., Any]:
    return lambda f, x0, **more: trsub.minimize(
        f, x0, jac=True, gtol=0, **settings, **more
    )


SOLVERS: dict[str, Callable[..., Any]] = {
    "L-BFGS-B": lbfgsb,
    "default": ours(),
    "model=LSR1": ours(model=trsub.LSR1),
    "scaling=None": ours(scaling=None),
}


class _Finished(Exception):
    pass


def evaluations(solver: str, function: Objective, x0: np.ndarray, budget: int) -> float:
    """Count evaluations until max|g| <= 1e-6 * clip(max|g0|, 1, 1e3); inf if never."""
    tolerance = 1e-6 * np.clip(np.abs(function(x0)[1]).max(), 1, 1e3)
    calls, reached = 0, math.inf

    def watched(x: np.ndarray) -> Any:
        nonlocal calls, reached
        calls += 1
        with np.errstate(all="ignore"):
            value, gradient = function(x)
        if np.isfinite(value) and np.abs(gradient).max() <= tolerance:
            reached = calls
        if calls >= min(budget, reached):
            raise _Finished
        return value, gradient

    with contextlib.suppress(_Finished):
        SOLVERS[solver](watched, x0)
    return reached


def geometric_mean(values: Sequence[float] | np.ndarray) -> float:
    return float(np.exp(np.mean(np.log(values))))
