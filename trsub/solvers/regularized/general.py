"""The regularized subproblem for a matrix, or for an operator that only gives products.

If B is factored, each trial of the search for the radius is a run of the Moré-Sorensen
method. Otherwise SSM finds the right radius by itself, and the search accepts that first
trial. But the Moré-Sorensen iteration takes over from SSM if B is badly scaled, or if B
can be factored and SSM fails or becomes the more expensive. The radius is then not yet
accurate, and the search continues with that iteration.
"""

import contextlib
import functools
from collections.abc import Callable

import attrs
import numpy as np

from trsub._checks import Array
from trsub.solvers.dispatch import direct_solver
from trsub.solvers.matrix_free.ending import solve_by_factoring_instead
from trsub.solvers.matrix_free.problem import KrylovProblem
from trsub.solvers.matrix_free.ssm import SSM, solve_in_subspaces
from trsub.solvers.more_sorensen import MoreSorensen
from trsub.solvers.obs import DiagonalProblem
from trsub.solvers.problem.operand import Operand
from trsub.solvers.problem.scaled_operator import OutOfProducts
from trsub.solvers.regularized.diagonal import solve_regularized_diagonal
from trsub.solvers.regularized.krylov import (
    FactoringIsCheaper,
    RegularizedProblem,
    factoring_is_cheaper,
)
from trsub.solvers.regularized.radius import Trial, find_radius, within_range
from trsub.solvers.regularized.term import Regularization
from trsub.solvers.shifted.small_dense import MAX_SMALL_SIZE
from trsub.solvers.solution import Solution

_MORE_SORENSEN, _SSM = MoreSorensen(), SSM()
#: The limit on the products with B, for each trial.
MAX_PRODUCTS = _SSM.max_matvecs
# The tolerance of the search with MoreSorensen, a little above that solver's own.
_FACTORING_TOLERANCE = 10 * _MORE_SORENSEN.tol


def solve_without_spectrum(B: Operand, g: Array, term: Regularization) -> Solution:
    """Return the trust-region solution that minimizes the regularized model.

    Its value is that of the quadratic model. After a failure, the step is the best one
    that was found, and is at least as good as the minimizer along ``-g``.
    """
    cauchy = _cauchy_point(B, g, term)
    # If g is zero, the first trial finds the lowest eigenvalue whatever its radius.
    first, in_ball, tol = _start(B, g, B.norm(cauchy.step) or 1.0, term)

    def solve_in_ball(radius: float) -> Trial[Solution]:
        return _trial(B, g, in_ball(g, radius))

    accepted, trials = find_radius(solve_in_ball, _trial(B, g, first), term, tol)
    if accepted and any(trial.multiplier == 0 for trial in trials):
        # A solver gives the multiplier 0 if the rest of the ball gives no significant
        # decrease. A much longer step may still be better. So the search starts again
        # from the length at which the regularization term reaches the tolerance.
        radius = term.length_for_value(tol * -accepted.found.value)
        if radius > accepted.length:
            longer = solve_in_ball(within_range(radius))
            trials.append(longer)
            if longer.multiplier > term.multiplier(longer.length) or not longer.converged:
                accepted, later = find_radius(solve_in_ball, longer, term, tol)
                trials += later[1:]
    solutions = [trial.found for trial in trials]

    def regularized_value(solution: Solution) -> float:
        return solution.value + term.value(B.norm(solution.step))

    return attrs.evolve(
        accepted.found if accepted else min([cauchy, *solutions], key=regularized_value),
        converged=accepted is not None,
        iterations=sum(solution.iterations for solution in solutions),
        proof_matvecs=sum(solution.proof_matvecs for solution in solutions),
        message=solutions[-1].message,
    )


def _cauchy_point(B: Operand, g: Array, term: Regularization) -> Solution:
    """Return the minimizer along ``-g``. The global minimizer is at least as long."""
    g_norm = B.norm(g)
    if g_norm == 0:
        return Solution(B.space.full(0.0), 0.0)
    direction = g / -g_norm
    curvature = B.dot(direction, B.borrow_product(direction))
    length = within_range(term.minimizer_on_line(g_norm, curvature, unit=1.0))
    term.check_range(length, B.space.library)
    return Solution(length * direction, (length * curvature / 2 - g_norm) * length)


def _start(
    B: Operand, g: Array, radius: float, term: Regularization
) -> tuple[Solution, Callable[[Array, float], Solution], float]:
    """Return a first solution, a solver for any g and radius, and a tolerance."""
    solver = direct_solver(B)
    if solver is None and not factoring_is_cheaper(B):
        problem = RegularizedProblem(B, g, radius, term, _SSM)
        with contextlib.suppress(FactoringIsCheaper):
            solution = solve_in_subspaces(problem, _SSM.tol, _SSM.verify)
            if solution.converged or B.matrix is None or _MORE_SORENSEN.refusal(B):
                return solution, functools.partial(_solve_after_ssm, B), problem.tol
        radius = problem.radius
    elif B.dense is not None and B.n > MAX_SMALL_SIZE:
        radius = _radius_from_eigenvalues(B.dense, g, term) or radius
    in_ball = functools.partial((solver or _MORE_SORENSEN).find_step, B)
    return in_ball(g, radius), in_ball, _FACTORING_TOLERANCE


def _radius_from_eigenvalues(B: Array, g: Array, term: Regularization) -> float:
    """Return the length of the minimizer in B's eigenbasis, or 0 if B may be singular.

    An eigendecomposition costs about as much as one trial, and usually makes the first
    trial the last. Its step is not used, because that is inaccurate if the rows of B
    differ widely in scale.
    """
    values, vectors = np.linalg.eigh(B)
    problem_for = functools.partial(DiagonalProblem, values, g @ vectors)
    if problem_for(1.0).is_singular:
        return 0.0
    accepted, _ = solve_regularized_diagonal(problem_for, term)
    return accepted.length if accepted else 0.0


def _solve_after_ssm(B: Operand, g: Array, radius: float) -> Solution:
    """Return the trust-region solution by the iteration that takes over from SSM."""
    limit = B.matvecs + MAX_PRODUCTS
    problem = KrylovProblem(B, g, radius, _SSM.tol, _SSM.seed, limit)
    try:
        return solve_by_factoring_instead(problem, iterations=0)
    except OutOfProducts:
        return Solution(B.space.full(0.0), 0.0, converged=False)


def _trial(B: Operand, g: Array, solution: Solution) -> Trial[Solution]:
    length = B.norm(solution.step)
    slope = -B.dot(g, solution.step / length) / length if length else 0.0
    return Trial(solution, length, solution.multiplier or 0.0, slope, solution.converged)
