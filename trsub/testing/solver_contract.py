"""What every subproblem solver must do, as a check that users can run."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg

from trsub._checks import Array
from trsub.operators.compact import CompactMatrix
from trsub.solvers.base import SubproblemSolver
from trsub.solvers.solution import Solution
from trsub.testing._require import require
from trsub.testing.experiments import EXPERIMENTS, paper_experiment
from trsub.testing.problems import shifted_laplacian

# The units of f and of x.
_UNITS = ((1.0, 1.0), (1e-12, 1.0), (1e12, 1.0), (1e60, 1e-60), (1e-60, 1e60))


def _problems() -> Iterator[tuple[str, Array, Array, float]]:
    yield "diag(0, -20, 0)", np.diag([0.0, -20, 0]), np.array([1.0, 0, -1]), 1.0
    yield "diag(-2, 1)", np.diag([-2.0, 1]), np.array([0.0, 1]), 1.0
    yield "B = 0, g = 0", np.zeros((3, 3)), np.zeros(3), 1.0
    yield "B = 0", np.zeros((3, 3)), np.array([1.0, 2, 2]), 1.0
    yield "B = -I, g = 0", -np.eye(5), np.zeros(5), 1.0
    yield "B = I, g = 0", np.eye(5), np.zeros(5), 1.0
    yield "n = 1", np.array([[-3.0]]), np.array([2.0]), 0.5
    for name in EXPERIMENTS:
        experiment = paper_experiment(name, 40)
        yield (
            f"experiment {name}",
            experiment.B.todense(),
            experiment.g,
            experiment.radius,
        )
    for hard in (False, True):
        grid = shifted_laplacian(6, hard)
        yield f"Laplacian, hard={hard}", grid.B.toarray(), grid.g, grid.radius
    B = grid.B.toarray()
    for distance in (1e-4, 1e-10):
        g = grid.g + distance * np.linalg.eigh(B)[1][:, 0]
        yield f"nearly hard at {distance}", B, g, grid.radius
    yield "a tiny radius", B, grid.g, 1e-12
    yield "a huge radius", B + 6 * np.eye(len(B)), grid.g, 1e12


def _forms(B: Array) -> dict[str, Any]:
    import pylops

    values, vectors = np.linalg.eigh(B)
    gamma = float(np.median(values))
    return {
        "compact": CompactMatrix(gamma, vectors, np.diag(values - gamma)),
        "dense": B.copy(),
        "sparse": scipy.sparse.csr_array(B),
        "SciPy operator": scipy.sparse.linalg.aslinearoperator(B),
        "PyLops operator": pylops.MatrixMult(B),
        "function": lambda v: B @ v,
    }


def _optimum(B: Array, g: Array, radius: float) -> float:
    """Return the optimal value as the dual's maximum, without any of our solvers."""
    values, vectors = np.linalg.eigh(B)
    a, least = g @ vectors, max(0.0, -values[0])
    gaps = values + least

    def excess(log_t: float) -> float:
        return float(np.linalg.norm(a / (gaps + np.exp(log_t))) - radius)

    log_t = np.log(1e-14 * min(np.linalg.norm(g) / radius, 1.0) or 1e-100)
    if excess(log_t) > 0:
        log_t = scipy.optimize.brentq(excess, log_t, np.log(2 * np.abs(a).sum() / radius))
    t = np.exp(log_t)
    dual = a @ (a / (gaps + t)) + least * radius**2
    return -float(dual + t * np.sum((a / (gaps + t)) ** 2)) / 2


def _cauchy_value(B: Array, g: Array, radius: float) -> float:
    slope = float(np.linalg.norm(g))
    if slope == 0:
        return 0.0
    bend = float(g @ B @ g) / slope**2
    t = min(radius, slope / bend) if bend > 0 else radius
    return t * (t * bend / 2 - slope)


def check_solver(
    solver: SubproblemSolver, accuracy: float | None = 1e-8, *, euclidean: bool = True
) -> list[str]:
    """Check a solver on every kind of operator; raise AssertionError on a fault.

    The problems are easy, interior, singular, hard and nearly hard ones, each in
    five systems of units. A kind of operator that the solver refuses is left out.

    Parameters
    ----------
    solver : SubproblemSolver
    accuracy : float or None, default 1e-8
        The relative error allowed in the optimal value. None asks only for the
        decrease of the Cauchy step.
    euclidean : bool, default True
        False for a region that contains the Euclidean ball, but is larger.

    Returns
    -------
    list of str
        The kinds of operator that the solver accepts.

    Examples
    --------
    >>> import trsub, trsub.testing
    >>> trsub.testing.check_solver(trsub.OBS(), accuracy=1e-13)
    ['compact']
    """
    accepted: dict[str, None] = {}
    for name, B, g, radius in _problems():
        goal = (_cauchy_value if accuracy is None else _optimum)(B, g, radius)
        goal += abs(goal) * (accuracy or 1e-12)
        for f, x in _UNITS:
            for kind, form in _forms(B * (f / x**2)).items():
                given = g * (f / x)
                try:
                    solution = solver.solve(form, given, radius * x)
                except TypeError as error:
                    if "cannot use this B" not in str(error):
                        raise
                    continue
                accepted[kind] = None
                where = f"On {name} with a {kind} B, in units f={f:g} and x={x:g}: "
                require(np.array_equal(given, g * (f / x)), where + "g was changed.")
                limit = radius if euclidean else np.inf
                fault = _fault(solution, B, g, limit, goal, f, x)
                require(not fault, where + fault)
                if f == 1:
                    again = solver.solve(form, given[:, None], radius).step
                    require(
                        np.array_equal(again, solution.step[:, None]),
                        where + "a second solve, with g as a column, gave another step.",
                    )
    require(accepted, "The solver refuses every kind of operator.")
    return list(accepted)


def _fault(
    solution: Solution, B: Array, g: Array, radius: float, goal: float, f: float, x: float
) -> str:
    p = solution.step / x
    if p.shape != g.shape or not np.isfinite(p).all():
        return "the step is not finite, or not of the shape of g."
    value, reach = g @ p + p @ B @ p / 2, np.linalg.norm(p)
    rounding = 1e-14 * np.abs(B).max() * reach**2
    if reach > radius * (1 + 1e-12):
        return f"the step is {reach / radius} times as long as the radius."
    if not solution.converged:
        return f"the solver gave up. {solution.message}"
    if not abs(solution.value / f - value) <= 1e-10 * abs(value) + rounding:
        return f"the reported value is {solution.value / f}, but the step's is {value}."
    if value > goal + rounding:
        return f"the value is {value}, but {goal} or less is due."
    return ""
