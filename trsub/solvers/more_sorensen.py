"""The Moré-Sorensen solver.

Moré and Sorensen, "Computing a trust region step", SIAM Journal on Scientific and
Statistical Computing, 1983. For compact operators: Erway and Marcia, "MSS: MATLAB
software for L-BFGS trust-region subproblems", arXiv:1212.1525.
"""

import math

import attrs

from trsub import _checks
from trsub._checks import EPS, Array
from trsub.solvers.base import SubproblemSolver
from trsub.solvers.linalg.lanczos import Product
from trsub.solvers.problem.operand import Operand
from trsub.solvers.problem.scaled_operator import OutOfProducts
from trsub.solvers.problem.unit_problem import EvaluatedPoint, Point, UnitProblem
from trsub.solvers.shifted.base import ShiftedSystems, rounding_limit
from trsub.solvers.shifted.factoring import (
    AFFORDABLE,
    direct_systems,
    is_low_rank,
    systems_from_products,
)
from trsub.solvers.shifted.small_dense import SMALL_LIMIT, solve_small
from trsub.solvers.solution import ROUNDING_MESSAGE, Solution

_INVERSE_ITERATIONS = 3
# A safeguarded trial lies at least this share of the bracket above its lower end.
_INSET = 0.01
# The relative change of the step, as the multiplier falls to 0, that is ignored.
_SETTLED = 1e-6
# A curvature or a multiplier within this many rounding errors counts as 0.
_NULL = 4
# The shift that separates the null space from the rest, in rounding errors.
_REGULARISATION = 300
# Each leaves under a hundredth of the step's part in the null space.
_FILTERINGS = 4
# The cap for systems that must be solved by products; it is SSM's default.
_MAX_PRODUCTS = 100_000


@attrs.frozen
class MoreSorensen(SubproblemSolver):
    r"""The global solution by Newton's method, with a factorisation for each trial.

    It factors dense arrays up to n = 10,000, and sparse matrices whose factor has
    up to 50 million entries. It takes compact operators of any size; for L-BFGS that
    is the MSS method of Erway and Marcia. With a sparse ``norm``, their gamma must
    not be negative.

    Parameters
    ----------
    tol : float, default 1e-12
        Stop when the residual is this share of ``||g|| + multiplier*||p||``,
        and the duality gap this share of the decrease.
    maxiter : int, default 200
        The most factorisations.

    Notes
    -----
    A bracket safeguards the multiplier. Inverse iteration gives a direction of
    least curvature, which raises the bracket's lower end, and in the hard case
    carries the step to the boundary. Every test allows for rounding variable by
    variable, so a matrix may be graded.

    Examples
    --------
    >>> import trsub
    >>> solution = trsub.MoreSorensen().solve([[-2, 0], [0, 1]], [0, 1], 1)
    >>> print(solution.case, round(solution.value, 6))
    hard -1.166667
    """

    distributed = True
    _factors_pencils = True

    tol: float = _checks.setting(_checks.fraction, 1e-12)
    maxiter: int = _checks.setting(_checks.count, 200)

    @classmethod
    def refusal(cls, B: Operand) -> str | None:
        """Refuse what cannot be factored."""
        if is_low_rank(B):
            return None
        if B.dense is not None and B.ranks.size > 1:
            return "it cannot factor a dense array that is split over ranks"
        if _is_small(B):
            return None
        if B.elimination is not None:
            return B.elimination.refusal
        if B.original.has_spectrum:
            # A negative multiplier is found by products.
            return (
                None if B.shift else "with a sparse norm, it needs gamma to be positive"
            )
        return (
            "it needs a dense array or a compact operator, or a sparse matrix on one rank"
        )

    def find_step(self, B: Operand, g: Array, radius: float) -> Solution:
        """Narrow the bracket until a step is stationary."""
        if _is_small(B) and (
            found := solve_small(B.matrix, g, radius, self.tol, self.maxiter)
        ):
            return found
        problem = UnitProblem(B, g, radius, max_matvecs=_MAX_PRODUCTS)
        try:
            return solve_by_factoring(problem, self.tol, self.maxiter, cost=math.inf)
        except OutOfProducts:
            cauchy = problem.at_least_cauchy(EvaluatedPoint(0 * g, 0.0, 0.0, 0.0), 0.0)
            message = f"No solution within {_MAX_PRODUCTS} products; use SSM."
            return problem.solution(cauchy, 0, message)


def _is_small(B: Operand) -> bool:
    return B.dense is not None and B.n <= SMALL_LIMIT


def solve_by_factoring(
    problem: UnitProblem,
    tol: float,
    maxiter: int,
    iterations: int = 0,
    cost: float = AFFORDABLE,
) -> Solution:
    """Run the Moré-Sorensen iteration, counting on from ``iterations``."""
    systems = direct_systems(problem, cost=cost) or systems_from_products(problem)
    search = _MultiplierSearch(problem, systems, tol)
    done = search.is_trivial()
    while not done and search.trials < maxiter:
        done = search.advance()
    found, _ = problem.evaluate(search.best)
    rounding = systems.largest_error + systems.mixing_error(problem.g)
    if done and search.null_error and found.multiplier <= _NULL * rounding:
        # The first level covers all null vectors; the second spares small, graded rows.
        levels = (systems.largest_error, search.null_error)
        shorter = (_shortest(problem, systems, found, level, tol) for level in levels)
        found = next(filter(None, shorter), found)
    allowed = rounding_limit(problem.precision) * problem.decrease(found)
    message = ""
    if allowed and systems.is_uncertain(found.x, found.multiplier, allowed):
        message = ROUNDING_MESSAGE
    elif not done:
        message = f"No solution in maxiter={maxiter} factorisations; raise it, or tol."
    if message:
        found = problem.at_least_cauchy(found, systems.error(found.x, 0.0))
    return problem.solution(found, iterations + search.trials, message)


def _shortest(
    problem: UnitProblem,
    systems: ShiftedSystems,
    found: EvaluatedPoint,
    level: float,
    tol: float,
) -> EvaluatedPoint | None:
    """Return the shortest minimizer of a singular model, if it is as good as ``found``.

    Eigenvalues up to ``level`` count as 0. Iterated Tikhonov regularisation gives the
    step, but for what rounding adds along the null space. That is then filtered out.
    """
    shift = _REGULARISATION * max(level, found.multiplier)
    solve = systems.factor(shift)
    if solve is None:
        return None

    def damped(v: Array) -> Array:
        """Keep what lies in the null space, and shrink the rest."""
        return shift * solve(v)

    x = -solve(problem.g)
    x = x + damped(x + damped(x))
    for _ in range(_FILTERINGS):
        x = x - damped(damped(damped(x)))
    short, _ = problem.evaluate(Point(x, 0.0))
    slack = systems.error(found.x, 0.0) + systems.mixing_error(problem.g)
    slack -= tol * found.value
    is_inside = problem.B.norm(x) < 1
    return short if is_inside and short.value <= found.value + slack else None


class _MultiplierSearch:
    """The state of one solve.

    ``null_error`` is the rounding error along a direction in which that hides B's
    curvature, or 0 if none has been seen.
    """

    def __init__(self, problem: UnitProblem, systems: ShiftedSystems, tol: float) -> None:
        self._problem, self._systems, self._tol = problem, systems, tol
        below, problem.lowest = systems.lowest
        self._low = max(0.0, -problem.lowest, problem.g_norm - systems.highest)
        self._high = max(0.0, problem.g_norm - below) * (1 + 8 * EPS)
        self._high += 4 * systems.largest_error
        # Multipliers closer than this act alike in the direction that matters.
        self._resolution = 0.0
        self._sigma = self._low if self._low > -problem.lowest else self._inside()
        self._zero_is_untried = self._low == 0 < self._sigma and problem.lowest > 0
        self._eigenvector = problem.start
        self._residual = math.inf
        self.best, self.trials = Point(0 * problem.g, 0.0), 0
        self.null_error = 0.0

    def is_trivial(self) -> bool:
        """Tell whether B or g is zero in a way that makes ``best`` the solution."""
        problem, systems = self._problem, self._systems
        if systems.highest == 0 == systems.lowest[0]:
            self.best = Point(-problem.g, problem.g_norm)
            return True
        return problem.g_norm == 0 and systems.is_semidefinite()

    def advance(self) -> bool:
        """Try one multiplier, and tell whether ``best`` is now the solution."""
        problem, B, sigma = self._problem, self._problem.B, self._sigma
        self.trials += 1
        solve = self._systems.factor(sigma)
        if solve is None:
            if sigma >= self._high:  # rounding has spoilt the bracket
                self._high = sigma + 4 * max(self._resolution, sigma - self._low)
            self._low = sigma
            self._sigma = self._inside()
            return False
        x = -solve(problem.g)
        norm = B.norm(x)
        tangent = solve(x / norm) if norm else x
        if norm and sigma <= _NULL * self._systems.largest_error:
            self._examine(x / norm, tangent)
        if norm <= 1 and sigma == 0:
            self.best = Point(x, 0.0)
            return True
        if norm and self._offer(x / norm, problem.g_norm * abs(1 - 1 / norm)):
            return True
        trial = -math.inf
        if norm:
            slope = B.dot(x / norm, tangent)
            trial = sigma + (norm - 1) / slope
            # The change of the multiplier that rounding in the solve amounts to.
            growth, error = B.norm(tangent), self._systems.error
            resolution = math.sqrt(error(tangent / growth, sigma)) * (growth / slope)
            resolution *= math.sqrt(error(x / norm, sigma))
            is_resolved = abs(trial - sigma) <= resolution
            if is_resolved and self._along(x, x / norm, tangent, resolution):
                return True
        if norm > 1:
            self._low = sigma
            trial = max(trial, sigma + resolution / 8)
            self._high = max(self._high, trial + resolution)
        else:
            self._high = sigma
            if self._inside_ball(solve, x, tangent):
                return True
        if trial <= 0 == self._low and self._zero_is_untried:
            self._sigma, self._zero_is_untried = 0.0, False
        else:
            self._sigma = trial if self._low < trial < self._high else self._inside()
        return False

    def _examine(self, v: Array, image: Array) -> tuple[Array, float, float]:
        """Return the direction of the solve with v, its curvature and the error."""
        growth = self._problem.B.norm(image)
        z = image / growth
        quotient = self._problem.B.dot(v, z) / growth - self._sigma
        error = self._systems.error(z, self._sigma)
        if abs(quotient) <= _NULL * error:
            self.null_error = error
        return z, quotient, error

    def _inside(self) -> float:
        low, high = self._low, self._high
        trial = low + _INSET * (high - low)
        if low > -self._problem.lowest + 2 * self._resolution:  # no pole is known at low
            trial = max(trial, math.sqrt(low) * math.sqrt(high))
        return max(trial, low + self._resolution / 4, low * (1 + 2 * EPS))

    def _offer(self, x: Array, residual: float, gap: float = 0.0) -> bool:
        """Keep the boundary step of least residual; tell whether it will do."""
        point, problem = Point(x, self._sigma), self._problem
        done = residual <= self._tol * (problem.g_norm + self._sigma)
        done = done and gap <= self._tol * problem.decrease(point)
        if done or residual < self._residual:
            self.best, self._residual = point, residual
        return done

    def _inside_ball(self, solve: Product, x: Array, tangent: Array) -> bool:
        """Test a short step for the singular interior case, and for the hard case."""
        problem, B, sigma = self._problem, self._problem.B, self._sigma
        image = self._eigenvector
        for _ in range(_INVERSE_ITERATIONS):
            previous = image / B.norm(image)
            image = solve(previous)
        self._eigenvector, quotient, self._resolution = self._examine(previous, image)
        error = self._resolution / 2 + 4 * EPS * sigma
        problem.lowest = min(problem.lowest, quotient + error)
        self._low = max(self._low, -problem.lowest)
        interior = Point(x, 0.0)
        # Then a smaller multiplier would change neither the value nor the step.
        negligible = sigma <= self._tol * problem.decrease(interior)
        negligible = negligible and sigma * B.norm(tangent) <= _SETTLED
        if negligible or sigma <= self._resolution:
            self.best = interior
            return True
        is_indefinite = quotient < -2 * error
        return is_indefinite and self._along(x, previous, image, self._resolution)

    def _along(self, x: Array, v: Array, image: Array, resolution: float) -> bool:
        """Move to the boundary along ``image``, the solve with the unit vector v."""
        B, growth = self._problem.B, self._problem.B.norm(image)
        z, norm = image / growth, B.norm(x)
        along, room = B.dot(x, z), (1 - norm) * (1 + norm)
        if along**2 + room <= 0:
            return False
        distance = room / (along + math.copysign(math.sqrt(along**2 + room), along))
        step = x + distance * z
        step /= B.norm(step)
        residual = abs(distance) / growth
        if residual <= 2 * resolution:
            self.best = Point(step, self._sigma)
            return True
        return self._offer(step, residual, distance**2 * B.dot(v, z) / growth)
