"""The LSTRS iteration and its stopping tests.

Rojas, Santos and Sorensen, "A new matrix-free algorithm for the large-scale
trust-region subproblem", SIAM Journal on Optimization 11, 2000.
"""

import math

import attrs
import numpy as np
from scipy.sparse.linalg import ArpackError

from trsub import _checks
from trsub._checks import Array
from trsub.solvers.base import SubproblemSolver
from trsub.solvers.linalg.conjugate_gradients import truncated_cg
from trsub.solvers.matrix_free.bordered import Bordered, Eigenpair
from trsub.solvers.matrix_free.ending import finish
from trsub.solvers.matrix_free.parameter import Bracket, Sample
from trsub.solvers.matrix_free.problem import KrylovProblem
from trsub.solvers.matrix_free.subspace import Subspace
from trsub.solvers.problem.operand import Operand
from trsub.solvers.problem.scaled_operator import OutOfProducts
from trsub.solvers.problem.unit_problem import Point
from trsub.solvers.solution import Solution

# The stopping tests leave this share of the target to the eigensolver's error.
_MARGIN = 0.1
# Trials without halving the bracket or the error, before one bisection.
_PATIENCE = 3
# With this many eigenproblems, the iteration counts as slow.
_SLOW = 40


@attrs.frozen
class LSTRS(SubproblemSolver):
    r"""The global solution from products alone, as a sequence of eigenproblems.

    Parameters
    ----------
    tol, verify, max_matvecs, seed
        As for :class:`SSM`. The seed also fixes ARPACK's start.
    maxiter : int, default 100
        The most eigenproblems.

    Notes
    -----
    The method of Rojas, Santos and Sorensen. An eigenvector :math:`(1, p)` of
    :math:`\begin{pmatrix} \alpha & g^T \\ g & B \end{pmatrix}` with eigenvalue
    :math:`\lambda` solves :math:`(B - \lambda I) p = -g`. Rational
    interpolation adjusts :math:`\alpha` until the lowest one gives a step on the
    boundary, shows the solution to be interior, or combines with the second
    lowest to a quasi-optimal step, as it does in the hard case. A badly scaled B
    is treated as in :class:`SSM`.

    Examples
    --------
    >>> import trsub
    >>> solution = trsub.LSTRS().solve(lambda v: [-2, 1] * v, [0.0, 1.0], 1.0)
    >>> print(solution.case, round(solution.value, 6))
    hard -1.166667
    """

    _factors_pencils = True

    tol: float = _checks.setting(_checks.fraction, 1e-8)
    verify: bool = True
    max_matvecs: int = _checks.setting(_checks.product_limit, 100_000)
    seed: int = _checks.setting(_checks.natural, 0)
    maxiter: int = _checks.setting(_checks.count, 100)

    def find_step(self, B: Operand, g: Array, radius: float) -> Solution:
        """Adjust alpha until a stopping test holds."""
        problem = KrylovProblem(B, g, radius, self.tol, self.seed, self.max_matvecs)
        search = _ParameterSearch(problem, self.seed, self.verify)
        message = f"No stopping test held in maxiter={self.maxiter} eigenproblems; "
        message += "raise maxiter or tol, or use SSM."
        iteration, point, may_factor = 0, None, True
        try:
            search.improve()
            while iteration < self.maxiter:
                iteration, point = iteration + 1, None
                if iteration == _SLOW:
                    problem.review()
                point = search.advance()
                if point is None:
                    continue
                direction = problem.negative_curvature(point) if self.verify else None
                if direction is not None:
                    search.restart(direction)
                elif search.is_stationary(point):  # by what the proof has shown
                    return finish(problem, point, iteration, "", self.verify)
            may_factor = False
        except OutOfProducts:
            message = problem.out_of_products(stationary=point is not None)
        except ArpackError as error:
            message = f"ARPACK failed ({error}); try another seed, or use SSM."
        point = point or search.best
        return finish(problem, point, iteration, message, self.verify, may_factor)


class _ParameterSearch:
    """The state of one solve."""

    def __init__(self, problem: KrylovProblem, seed: int, verified: bool) -> None:
        self._problem, self._verified = problem, verified
        self._bordered = Bordered(problem, seed)
        self._subspace = Subspace(problem, 6)
        self.best = Point(np.zeros(problem.B.n), 0.0)
        self._begin()

    def _begin(self) -> None:
        problem = self._problem
        self._bracket = Bracket(-math.inf, problem.lowest + problem.g_norm)
        self._alpha = min(0.0, self._bracket.high)
        self._error, self._width, self._stalled = math.inf, math.inf, 0
        self._need_both = False

    def restart(self, direction: Array) -> None:
        """Start again, with an eigenvector that ARPACK overlooked."""
        self._bordered.include(direction)
        self._begin()

    def improve(self, *directions: Array) -> tuple[Point, float]:
        """Improve the best step by these directions; return it and its residual.

        With a nearly solving step and a lowest eigenvector, this is the
        hard-case correction.
        """
        if len(self._subspace) > 3:
            self._subspace.shrink(1)
        for direction in directions:
            self._subspace.add(direction)
        self.best, residual = self._subspace.minimize()
        return self.best, self._problem.B.norm(residual)

    def advance(self) -> Point | None:
        """Solve one eigenproblem; return a stationary point, or choose a new alpha."""
        problem, bracket, alpha = self._problem, self._bracket, self._alpha
        scale = problem.g_norm + max(-problem.lowest, 0.0)
        wanted = min(problem.tol * scale, problem.step_target(self.best.multiplier))
        allowed = _MARGIN * (wanted + problem.rounding)
        pairs = self._bordered.lowest(alpha, _MARGIN * allowed, self._need_both)
        if not pairs:
            # Close eigenvalues stall ARPACK, but not the test of an interior step.
            guess = self._interior()
            return guess if self._verified and self.is_stationary(guess) else None
        first = pairs[0]
        corrected, error = self.improve(*(pair.u for pair in pairs))
        slack = problem.slack(corrected)
        inside = first.value >= -slack and first.norm <= 1 + problem.tol
        point = self._interior() if inside else self._on_boundary(pairs, allowed)
        if point is not None and self.is_stationary(point):
            return point
        # The correction counts once the lowest eigenvalue shows it to be global.
        is_global = corrected.multiplier + first.value >= -slack
        if is_global and error <= problem.target(corrected):
            return corrected

        if first.norm < 1:
            bracket.low = alpha
        else:
            bracket.high = alpha
        bracket.low = max(bracket.low, first.value - problem.g_norm - allowed)
        bracket.high = min(bracket.high, problem.lowest + problem.g_norm + allowed)
        self._stalled += 1
        if error < self._error / 2 or bracket.high - bracket.low < self._width / 2:
            self._error, self._stalled = min(error, self._error), 0
            self._width = bracket.high - bracket.low
        regular = next((pair for pair in pairs if pair.is_regular), None)
        self._need_both |= first.value > problem.lowest - allowed
        if regular is None or self._stalled >= _PATIENCE:
            self._alpha = bracket.middle
        else:
            sample = Sample(alpha, regular.value, regular.norm)
            self._alpha = bracket.next_alpha(sample, problem.lowest)
        return None

    def is_stationary(self, point: Point) -> bool:
        """Tell whether the point's residual meets the target."""
        problem, x, sigma = self._problem, point.x, point.multiplier
        error = problem.B.norm(problem.times(x) + sigma * x + problem.g)
        return error <= problem.target(point)

    def _interior(self) -> Point:
        """Return the step of conjugate gradients, as one with multiplier 0."""
        problem = self._problem
        share = problem.target(self.best) / (problem.g_norm or 1.0)
        rtol, maxiter = _MARGIN * min(share, problem.tol), max(problem.products_left, 1)
        found = truncated_cg(
            problem.times, problem.g, 1.0, problem.B.space, rtol, maxiter
        )
        if problem.products_left > 1:
            self.improve(found.step)
        return Point(found.step, 0.0)

    def _on_boundary(self, pairs: list[Eigenpair], allowed: float) -> Point | None:
        """Apply the boundary test, and then the quasi-optimal one."""
        first, second = pairs[0], pairs[-1]
        if first.value >= 0:
            return None
        if first.norm and abs(1 - 1 / first.norm) * self._problem.g_norm <= allowed:
            return Point(first.u / np.linalg.norm(first.u), -first.value)
        # A unit mix of the eigenvectors with the head 1/sqrt(2) has a step of length 1.
        heads = math.hypot(first.nu, second.nu)
        if second is first or 2 * heads**2 < 1:
            return None
        angle = math.atan2(second.nu, first.nu) - math.acos(min(0.5**0.5 / heads, 1.0))
        if abs(math.sin(angle)) * (second.value - first.value) > allowed:
            return None
        x = math.cos(angle) * first.u + math.sin(angle) * second.u
        return Point(x / np.linalg.norm(x), -first.value)
