"""The regularized subproblem in an eigenbasis, by the case handlers of OBS."""

import math
from collections.abc import Callable

from trsub._checks import EPS
from trsub.solvers.obs import DiagonalProblem, DiagonalSolution, solve_diagonal
from trsub.solvers.regularized.radius import Trial, find_radius, within_range
from trsub.solvers.regularized.term import Regularization

# The tolerance of the search, a little above the rounding error of a multiplier.
_TOLERANCE = 16 * EPS


def solve_regularized_diagonal(
    problem_for: Callable[[float], DiagonalProblem], term: Regularization
) -> tuple[Trial[DiagonalSolution] | None, list[Trial[DiagonalSolution]]]:
    """Return the accepted trial or None, and all trials, as ``find_radius`` does.

    ``problem_for(radius)`` returns the trust-region subproblem with that radius.
    """

    def solve_in_ball(radius: float) -> Trial[DiagonalSolution]:
        problem = problem_for(radius)
        found = solve_diagonal(problem)
        step = found.step.tolist()
        length, slope = math.hypot(*step), 0.0
        if length:
            for v, (a, _, _) in zip(step, problem.terms, strict=True):
                slope -= a * (v / length) / length
        return Trial(found, length, found.multiplier, slope, found.converged)

    first = solve_in_ball(_first_radius(problem_for(1.0), term))
    return find_radius(solve_in_ball, first, term, _TOLERANCE)


def _first_radius(problem: DiagonalProblem, term: Regularization) -> float:
    """Return a lower bound on the minimizer's length, which is exact in the hard case.

    The minimizer is at least as long as that along g, and its multiplier is at least
    ``least_multiplier``.
    """
    g_norm = problem.gradient_norm
    curvature = sum([(a / g_norm) ** 2 * value for a, value, _ in problem.terms if a])
    along_g = term.minimizer_on_line(g_norm, curvature, unit=1.0)
    negative_eigenvalue = problem.least_multiplier if problem.is_indefinite else 0.0
    return within_range(max(along_g, term.length(negative_eigenvalue)))
