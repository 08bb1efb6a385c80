"""The Moré-Sorensen solver."""

import math

import attrs
import numpy as np

from trsub import _checks
from trsub._checks import DENSE_LIMIT, Array
from trsub.solvers.base import SubproblemSolver
from trsub.solvers.lanczos import Product
from trsub.solvers.operand import Operand
from trsub.solvers.shifted_systems import ShiftedSystems, by_cholesky, by_woodbury
from trsub.solvers.solution import Solution
from trsub.solvers.unit_problem import Point, UnitProblem

_INVERSE_ITERATIONS = 3
# A safeguarded trial lies at least this share of the bracket above its lower end.
_INSET = 0.01


@attrs.frozen
class MoreSorensen(SubproblemSolver):
    r"""The global solution by Newton's method, with a factorisation for each trial.

    It takes dense arrays up to n = 10,000, which it factors by Cholesky, and
    compact operators of any size, through ``B.solve``. For L-BFGS that is the
    MSS method of Erway and Marcia.

    Parameters
    ----------
    tol : float, default 1e-12
        Stop when the residual is this share of ``||g|| + multiplier*||p||``.
    maxiter : int, default 200
        The most factorisations.

    Notes
    -----
    A bracket safeguards the multiplier. Inverse iteration gives a direction of
    least curvature, which raises the bracket's lower end, and in the hard case
    carries the step to the boundary.

    Examples
    --------
    >>> import trsub
    >>> solution = trsub.MoreSorensen().solve([[-2, 0], [0, 1]], [0, 1], 1)
    >>> print(solution.case, round(solution.value, 6))
    hard -1.166667
    """

    distributed = True

    tol: float = _checks.setting(_checks.fraction, 1e-12)
    maxiter: int = _checks.setting(_checks.count, 200)

    @classmethod
    def refusal(cls, B: Operand) -> str | None:
        """Refuse what cannot be factored."""
        if B.has_shifted_solves:
            return None
        if B.dense is None:
            return "it needs a dense array or a compact operator"
        if B.ranks.size > 1:
            return "it cannot factor a dense array that is split over ranks"
        if B.n > DENSE_LIMIT:
            return f"it factors dense arrays only up to the limit n = {DENSE_LIMIT}"
        return None

    def find_step(self, B: Operand, g: Array, radius: float) -> Solution:
        """Narrow the bracket until a step is stationary."""
        problem = UnitProblem(B, g, radius, self.tol)
        systems = (
            by_woodbury(problem) if B.dense is None else by_cholesky(problem, B.dense)
        )
        if problem.size == 0:
            return problem.solution(Point(-problem.g, problem.g_norm), 0)
        search = _Search(problem, systems)
        for iteration in range(1, self.maxiter + 1):
            if search.advance():
                return problem.solution(search.best, iteration)
        message = (
            f"No solution in maxiter={self.maxiter} factorisations; raise it, or tol."
        )
        return problem.solution(search.best, self.maxiter, message)


class _Search:
    """The state of one solve."""

    def __init__(self, problem: UnitProblem, systems: ShiftedSystems) -> None:
        self._problem, self._factor = problem, systems.factor
        below, above = systems.lowest
        problem.lowest = min(problem.lowest, above)
        # Multipliers closer than this give the same factorisation.
        self._resolution = 4 * problem.rounding
        self._low = max(0.0, -problem.lowest, problem.g_norm - systems.highest)
        self._high = max(0.0, problem.g_norm - below) + 2 * self._resolution
        self._sigma = self._low if self._low > -problem.lowest else self._inside()
        self._zero_is_untried = self._sigma > 0
        self._flattest = problem.start
        self._error = math.inf
        self.best = Point(-problem.g * min(1, 1 / (systems.highest + self._high)), 0.0)

    def advance(self) -> bool:
        """Try one multiplier, and tell whether ``best`` is now the solution."""
        problem, sigma = self._problem, self._sigma
        solve = self._factor(sigma)
        if solve is None:
            self._low = sigma
            self._high = max(self._high, sigma + 2 * self._resolution)
            self._sigma = self._inside()
            return False
        x = -solve(problem.g)
        reach = problem.B.norm(x)
        if reach <= 1 and sigma <= max(self._resolution, problem.slack(Point(x, 0.0))):
            self.best = Point(x, 0.0)
            return True
        if reach and self._offer(x / reach, problem.g_norm * abs(1 - 1 / reach)):
            return True
        trial = -math.inf
        if reach:
            trial = sigma + (reach - 1) / problem.B.dot(x / reach, solve(x / reach))
        stuck = abs(trial - sigma) <= self._resolution
        if reach > 1:
            self._low = sigma
            trial = max(trial, sigma + self._resolution / 8)
        else:
            self._high = sigma
        if (reach < 1 or stuck) and self._along_flattest(solve, x, reach):
            return True
        if trial <= 0 == self._low and self._zero_is_untried:
            self._sigma, self._zero_is_untried = 0.0, False
        else:
            self._sigma = trial if self._low < trial < self._high else self._inside()
        return False

    def _inside(self) -> float:
        low, high = self._low, self._high
        trial = low + _INSET * (high - low)
        if low > -self._problem.lowest + self._resolution:  # no pole is known at low
            trial = max(trial, math.sqrt(low * high))
        return max(trial, low + self._resolution / 4)

    def _offer(self, x: Array, error: float) -> bool:
        """Keep the boundary step of least residual; tell whether it will do."""
        if error < self._error:
            self.best, self._error = Point(x, self._sigma), error
        tol, sigma = self._problem.tol, self._sigma
        return error <= tol * (self._problem.g_norm + sigma)

    def _along_flattest(self, solve: Product, x: Array, reach: float) -> bool:
        """Move to the boundary along a direction of least curvature."""
        problem, B, z = self._problem, self._problem.B, self._flattest
        for _ in range(_INVERSE_ITERATIONS):
            previous, z = z, solve(z)
            stretch = B.norm(z)
            z /= stretch
        self._flattest = z
        curvature = B.dot(previous, z) / stretch
        problem.lowest = min(problem.lowest, curvature - self._sigma)
        self._low = max(self._low, -problem.lowest)
        # Where the lowest eigenvalue is multiple, x already points the best way.
        if reach > 1:
            z = solve(x / reach)
            stretch = B.norm(z)
            z /= stretch
        along, room = B.dot(x, z), (1 - reach) * (1 + reach)
        if along**2 + room <= 0:
            return False
        distance = room / (along + np.copysign(math.sqrt(along**2 + room), along))
        error = abs(distance) / stretch
        step = x + distance * z
        return self._offer(step / B.norm(step), error) or error <= 2 * self._resolution
