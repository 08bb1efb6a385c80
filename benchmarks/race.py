"""One stopping test for every optimizer, applied from inside the objective."""

import contextlib
import math
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize

import trsub
from trsub.optimize.models.choice import default_memory

Objective = Callable[[np.ndarray], Any]
#: The lower and the upper bounds, or None.
Sides = tuple[Any, Any] | None
#: Two runs have reached the same minimum if their decreases of f agree to this fraction.
SAME_DECREASE = 1e-5


def lbfgsb(
    function: Objective,
    x0: np.ndarray,
    sides: Sides = None,
    memory: int = 10,
    **options: Any,
) -> Any:
    return scipy.optimize.minimize(
        function,
        x0,
        jac=True,
        method="L-BFGS-B",
        bounds=sides and scipy.optimize.Bounds(*sides),
        options={"maxcor": memory, "ftol": 0, "gtol": 0} | options,
    )


def lbfgsb_with_our_memory(function: Objective, x0: np.ndarray, sides: Sides) -> Any:
    return lbfgsb(function, x0, sides, default_memory(len(x0)))


def bfgs(function: Objective, x0: np.ndarray, sides: Sides = None, **options: Any) -> Any:
    options = {"gtol": 0, "maxiter": 10**6} | options
    return scipy.optimize.minimize(function, x0, jac=True, method="BFGS", options=options)


def slsqp(function: Objective, x0: np.ndarray, sides: Sides) -> Any:
    return scipy.optimize.minimize(
        function,
        x0,
        jac=True,
        method="SLSQP",
        bounds=sides and scipy.optimize.Bounds(*sides),
        options={"ftol": 0, "maxiter": 10**6},
    )


def nlopt_lbfgs(function: Objective, x0: np.ndarray, sides: Sides) -> None:
    import nlopt

    def objective(x: np.ndarray, gradient: np.ndarray) -> float:
        value, gradient[:] = function(x)
        return float(value)

    optimizer = nlopt.opt(nlopt.LD_LBFGS, len(x0))
    optimizer.set_min_objective(objective)
    optimizer.set_vector_storage(10)
    optimizer.set_param("tolg", 1e-300)  # only the common test may stop it
    if sides is not None:
        optimizer.set_lower_bounds(np.broadcast_to(sides[0], x0.shape).astype(float))
        optimizer.set_upper_bounds(np.broadcast_to(sides[1], x0.shape).astype(float))
    with contextlib.suppress(nlopt.runtime_error, nlopt.RoundoffLimited):
        optimizer.optimize(x0)


def ours(**settings: Any) -> Callable[..., Any]:
    def run(function: Objective, x0: np.ndarray, sides: Sides = None, **more: Any) -> Any:
        bounds = sides and trsub.Box(*sides)
        options = {"jac": True, "gtol": 0, "bounds": bounds} | settings | more
        return trsub.minimize(function, x0, **options)

    return run


SOLVERS: dict[str, Callable[..., Any]] = {
    "L-BFGS-B": lbfgsb,
    "L-BFGS-B, our memory": lbfgsb_with_our_memory,
    "BFGS": bfgs,
    "SLSQP": slsqp,
    "default": ours(),
    "memory=10": ours(memory=10),
    "model=LSR1": ours(model=trsub.LSR1),
    "scaling=None": ours(scaling=None),
    "storage=float32": ours(storage="float32"),
    "NLopt": nlopt_lbfgs,
}


class Cost(NamedTuple):
    """What it took to solve a problem; inf if it was not solved."""

    evaluations: float
    seconds: float
    #: The decrease of f from the start to the point that met the test.
    decrease: float = math.inf


class _Finished(Exception):
    pass


def optimality(x: np.ndarray, gradient: np.ndarray, sides: Sides) -> float:
    """Return max|g|, or with bounds max|clip(x - g) - x|."""
    return np.abs(gradient if sides is None else np.clip(x - gradient, *sides) - x).max()


def cost(
    solver: str | Callable[..., Any],
    function: Objective,
    x0: np.ndarray,
    budget: int,
    sides: Sides = None,
) -> Cost:
    """Run until the optimality is at most 1e-6 * clip(its first value, 1, 1e3).

    A point that is higher than the start does not count: it lies on a plateau.
    The seconds are the optimizer's and the objective's, without those of this test.
    """
    x0 = x0 if sides is None else np.clip(x0, *sides)
    f0, g0 = function(x0)
    tolerance = 1e-6 * np.clip(optimality(x0, g0, sides), 1, 1e3)
    calls, testing, found = 0, 0.0, Cost(math.inf, math.inf)

    def watched(x: np.ndarray) -> Any:
        nonlocal calls, testing, found
        calls += 1
        value, gradient = function(x)
        evaluated = time.perf_counter()
        if -math.inf < value <= f0 and optimality(x, gradient, sides) <= tolerance:
            found = Cost(calls, evaluated - start - testing, float(f0 - value))
        if calls >= min(budget, found.evaluations):
            raise _Finished
        testing += time.perf_counter() - evaluated
        return value, gradient

    with contextlib.suppress(_Finished), np.errstate(all="ignore"):
        start = time.perf_counter()
        SOLVERS.get(solver, solver)(watched, x0, sides)
    return found


def best_costs(
    solvers: Sequence[str],
    function: Objective,
    x0: np.ndarray,
    budget: int,
    sides: Sides,
    repeats: int,
) -> list[Cost]:
    """Return each solver's best cost. They take turns, as first runs are slower."""
    best = [cost(solver, function, x0, budget, sides) for solver in solvers]
    for _ in range(repeats):
        for i, solver in enumerate(solvers):
            if best[i].seconds < 1:
                best[i] = min(best[i], cost(solver, function, x0, budget, sides))
    return best


def reach_the_same_minimum(decreases: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Tell for each run whether two solvers have solved it, with the same decrease."""
    are_solved = np.isfinite(decreases) & np.isfinite(others)
    return are_solved & np.isclose(decreases, others, rtol=SAME_DECREASE, atol=0)


def geometric_mean(values: Sequence[float] | np.ndarray) -> float:
    return float(np.exp(np.mean(np.log(values))))
