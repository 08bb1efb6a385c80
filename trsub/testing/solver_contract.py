"""What every subproblem solver must do, as a check that users can run."""

from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

from trsub._checks import Array
from trsub.operators.compact import CompactMatrix
from trsub.solvers.base import Refusal, SubproblemSolver
from trsub.solvers.solution import Solution
from trsub.testing._require import require
from trsub.testing.experiments import EXPERIMENTS, paper_experiment
from trsub.testing.ill_conditioned import INTEGRAL_EQUATIONS, ill_posed
from trsub.testing.ill_conditioned import graded as graded_problem
from trsub.testing.problems import shifted_laplacian

# Each pair (f_unit, x_unit) multiplies the values and the steps of a problem.
_ALL_UNITS = ((1.0, 1.0), (1e-12, 1.0), (1e12, 1.0), (1e60, 1e-60), (1e-60, 1e60))
_TWO_UNITS = ((1.0, 1.0), (1e60, 1e-60))
_FLOAT32_UNITS = ((1.0, 1.0), (1e-12, 1.0))

# The relative error allowed in the required decrease, if no accuracy is asked for.
_CAUCHY_TOLERANCE = 1e-12
# The relative error always allowed in a value from products in single precision.
_FLOAT32_TOLERANCE = 1e-5
# The relative error always allowed in the optimal value in an ellipsoidal norm.
_ELLIPSOID_TOLERANCE = 1e-11
# The error always allowed in the step of an ill-posed problem, relative to the radius.
_STEP_TOLERANCE = 1e-4
# A step may be longer than the radius by this fraction.
_RADIUS_TOLERANCE = 1e-12
# The relative error allowed in the value that a solver reports for its own step.
_REPORTED_VALUE_TOLERANCE = 1e-10
# The rounding error of p'Bp, as a fraction of the size of its terms.
_ROUNDING = 1e-14

# The reference solution bisects the logarithm of the multiplier between these bounds.
_LEAST_MULTIPLIER, _LARGEST_MULTIPLIER = 1e-100, 1e100
# This number of bisections reaches full precision.
_BISECTIONS = 70


@attrs.frozen(eq=False)
class _Example:
    """A test problem, with the units and the checks that apply to it."""

    name: str
    B: Array
    g: Array
    radius: float
    units: tuple[tuple[float, float], ...] = _TWO_UNITS
    #: Whether rounding errors are allowed relative to each entry of B, and not its norm.
    is_graded: bool = False
    #: Whether the step and the multiplier are checked, as well as the value.
    is_ill_posed: bool = False
    #: Whether the products are rounded to single precision.
    is_float32: bool = False


def _examples() -> Iterator[_Example]:
    for name, B, g, radius in _well_scaled():
        yield _Example(name, B, g, radius, _ALL_UNITS)
    for values, gradient, radius in [
        ([1e17, 1, 1], [1, 1, 1], 10.0),
        ([1e14, -1, -1], [1, 0.1, 0], 1.0),
        ([1e16, -1, -1], [1, 0, 0], 1.0),
    ]:
        B = np.diag(np.array(values, float))
        yield _Example(
            f"diag{tuple(values)}", B, np.array(gradient, float), radius, is_graded=True
        )
    for definite, radius in [(True, 0.1), (True, 100.0), (False, 3.0)]:
        problem = graded_problem(6, 1e10, definite, radius)
        name = f"a graded matrix, definite={definite}, radius={radius}"
        yield _Example(name, problem.B, problem.g, radius, is_graded=True)
    for name in INTEGRAL_EQUATIONS:
        problem = ill_posed(name, 20, 1e-4)
        yield _Example(name, problem.B, problem.g, problem.radius, is_ill_posed=True)
    grid = shifted_laplacian(4)
    yield _Example(
        "float32", grid.B.toarray(), grid.g, 2.0, _FLOAT32_UNITS, is_float32=True
    )


def _well_scaled() -> Iterator[tuple[str, Array, Array, float]]:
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


def _as_operators(B: Array, example: _Example) -> dict[str, Any]:
    """Return B as each kind of operator that suits the example, by the kind's name."""
    import pylops

    if example.is_float32:
        return {"function": lambda v: (B @ v).astype(np.float32)}
    values, vectors = np.linalg.eigh(B)
    gamma = float(np.median(values))
    stored = values != gamma if example.is_graded else np.full(len(B), True)
    offsets = np.diag(values[stored] - gamma)
    by_kind = {
        "compact": CompactMatrix(gamma, vectors[:, stored], offsets),
        "dense": B.copy(),
        "sparse": scipy.sparse.csr_array(B),
        "SciPy operator": scipy.sparse.linalg.aslinearoperator(B),
        "PyLops operator": pylops.MatrixMult(B),
        "function": lambda v: B @ v,
    }
    if example.is_graded and np.triu(B, 1).any():
        del by_kind["compact"]  # its eigenvectors would lose the grading
    return by_kind


def _optimum(B: Array, g: Array, radius: float) -> tuple[float, Array, float]:
    """Return the optimal value, the step and the multiplier, without trsub's solvers.

    Bisection finds the least sigma for which ``B + sigma*I`` is positive definite and
    ``p = -(B + sigma*I)^-1 g`` is feasible. The value is that of the dual function,
    ``(g'p - sigma * radius**2) / 2``, which is right even in the hard case, where p is
    too short. Cholesky factors are accurate on graded matrices; eigenvalues are not.
    """

    def feasible_step(sigma: float) -> Array | None:
        try:
            factor = scipy.linalg.cho_factor(B + sigma * np.eye(len(B)))
        except np.linalg.LinAlgError:
            return None
        step: Array = -scipy.linalg.cho_solve(factor, g)
        return step if np.linalg.norm(step) <= radius else None

    low, high = _LEAST_MULTIPLIER, _LARGEST_MULTIPLIER
    for _ in range(_BISECTIONS):
        middle = float(np.sqrt(low * high))
        if feasible_step(middle) is None:
            low = middle
        else:
            high = middle
    step = feasible_step(high)
    assert step is not None
    multiplier = high if low > _LEAST_MULTIPLIER else 0.0
    return float(g @ step - multiplier * radius**2) / 2, step, multiplier


def _cauchy_value(B: Array, g: Array, radius: float) -> float:
    """Return the model's least value along -g within the radius."""
    slope = float(np.linalg.norm(g))
    if slope == 0:
        return 0.0
    curvature = float(g @ B @ g) / slope**2
    t = min(radius, slope / curvature) if curvature > 0 else radius
    return t * (t * curvature / 2 - slope)


def check_solver(
    solver: SubproblemSolver,
    accuracy: float | None = 1e-8,
    *,
    euclidean: bool = True,
    graded: bool = True,
) -> list[str]:
    """Check a solver on every kind of operator; raise AssertionError if it fails.

    The solver gets easy, interior, singular, hard and nearly hard problems in five
    systems of units, and graded, ill-posed and single-precision problems in two. A
    global solver also gets ellipsoidal regions. Problems that it refuses are skipped.

    Parameters
    ----------
    solver : SubproblemSolver
    accuracy : float or None, default 1e-8
        The relative error allowed in the optimal value. On the ill-posed problems,
        its square root (but at least 1e-4) is allowed in the step. None asks only
        for the decrease of the Cauchy step, and leaves out the graded problems.
    euclidean : bool, default True
        False for a region that contains the Euclidean ball, but is larger.
    graded : bool, default True
        False leaves out only the graded problems. A solver whose errors are relative
        to the norm of B, such as one that uses ``eigh``, cannot solve them.

    Returns
    -------
    list of str
        The kinds of operator that the solver accepts.

    See Also
    --------
    check_quasi_newton : The same for a quasi-Newton type.

    Examples
    --------
    >>> import trsub, trsub.testing
    >>> trsub.testing.check_solver(trsub.OBS(), accuracy=1e-13)
    ['compact']
    """
    accepted_kinds: list[str] = []
    for example in _examples():
        if example.is_graded and (accuracy is None or not graded):
            continue
        accepted_kinds += _check_example(solver, example, accuracy, euclidean)
    require(accepted_kinds, "The solver refuses every kind of operator.")
    if accuracy is not None and euclidean:
        _check_ellipsoidal_norms(solver, accuracy)
    return list(dict.fromkeys(accepted_kinds))


def _check_example(
    solver: SubproblemSolver, example: _Example, accuracy: float | None, euclidean: bool
) -> list[str]:
    """Check one example in each of its units and with each kind of operator.

    Return the kind of operator of each problem that the solver has accepted.
    """
    B, g, radius = example.B, example.g, example.radius
    optimal_value, optimal_step, multiplier = _optimum(B, g, radius)
    required_value = _required_value(example, optimal_value, accuracy)
    largest_norm = radius if euclidean else np.inf
    accepted_kinds = []
    for f_unit, x_unit in example.units:
        for kind, operator in _as_operators(B * (f_unit / x_unit**2), example).items():
            scaled_g = g * (f_unit / x_unit)
            try:
                solution = solver.solve(operator, scaled_g, radius * x_unit)
            except Refusal:
                continue
            accepted_kinds.append(kind)
            where = (
                f"On {example.name} with a {kind} B, in units f={f_unit:g} and "
                f"x={x_unit:g}: "
            )
            g_is_unchanged = np.array_equal(scaled_g, g * (f_unit / x_unit))
            require(g_is_unchanged, where + "g was changed.")
            failure = _failure(
                solution, example, largest_norm, required_value, f_unit, x_unit
            )
            require(not failure, where + failure)
            if example.is_ill_posed and accuracy is not None and euclidean:
                error = np.linalg.norm(solution.step / x_unit - optimal_step) / radius
                require(
                    error <= max(accuracy**0.5, _STEP_TOLERANCE),
                    where + f"the step is off by {error:.1e} of the radius.",
                )
                require(
                    solution.multiplier != 0 or multiplier == 0,
                    where + f"the multiplier is 0, but should be {multiplier}.",
                )
            if f_unit == 1:
                column_step = solver.solve(operator, scaled_g[:, None], radius).step
                require(
                    np.array_equal(column_step, solution.step[:, None]),
                    where + "a second solve, with g as a column, gave another step.",
                )
    return accepted_kinds


def _required_value(
    example: _Example, optimal_value: float, accuracy: float | None
) -> float:
    """Return the highest value of the model that passes the check."""
    value = optimal_value
    if accuracy is None:
        value = _cauchy_value(example.B, example.g, example.radius)
    tolerance = accuracy or _CAUCHY_TOLERANCE
    tolerance = max(tolerance, _FLOAT32_TOLERANCE if example.is_float32 else 0.0)
    return value + abs(value) * tolerance


def _check_ellipsoidal_norms(solver: SubproblemSolver, accuracy: float) -> None:
    """Check a hard case in variables z with p = R z, whose norm has the matrix R'R."""
    grid = shifted_laplacian(4, hard=True)
    B, g, radius = grid.B.toarray(), grid.g, grid.radius
    example = _Example("hard", B, g, radius)
    optimal_value = _optimum(B, g, radius)[0]
    required_value = optimal_value * (1 - max(accuracy, _ELLIPSOID_TOLERANCE))
    weights = np.linspace(0.5, 3, len(g))
    for name, R in [
        ("equal weights", 3 * np.eye(len(g))),
        ("weights", np.diag(weights)),
        ("a matrix", np.diag(weights) + 0.3 * np.eye(len(g), k=1)),
    ]:
        for kind, operator in _as_operators(R.T @ B @ R, example).items():
            try:
                solution = solver.solve(operator, R.T @ g, radius, norm=R.T @ R)
            except Refusal:
                continue
            solution = attrs.evolve(solution, step=R @ solution.step)
            failure = _failure(solution, example, radius, required_value, 1.0, 1.0)
            require(not failure, f"With {name} as the norm and a {kind} B: {failure}")


def _failure(
    solution: Solution,
    example: _Example,
    radius: float,
    required_value: float,
    f_unit: float,
    x_unit: float,
) -> str:
    """Return what is wrong with a solution of the example in these units, if anything."""
    B, g, p = example.B, example.g, solution.step / x_unit
    if p.shape != g.shape or not np.isfinite(p).all():
        return "the step is not finite, or not of the shape of g."
    value = g @ p + p @ B @ p / 2
    norm = np.linalg.norm(p)
    if example.is_graded:
        rounding = _ROUNDING * np.abs(p) @ np.abs(B) @ np.abs(p)
    else:
        rounding = _ROUNDING * np.abs(B).max() * norm**2
    if norm > radius * (1 + _RADIUS_TOLERANCE):
        return f"the step is {norm / radius} times as long as the radius."
    if not solution.converged:
        return f"the solver gave up. {solution.message}"
    reported = solution.value / f_unit
    tolerance = _FLOAT32_TOLERANCE if example.is_float32 else _REPORTED_VALUE_TOLERANCE
    if not abs(reported - value) <= tolerance * abs(value) + rounding:
        return f"the reported value is {reported}, but the step's is {value}."
    if value > required_value + rounding:
        return f"the value is {value}, but {required_value} or less is due."
    return ""
