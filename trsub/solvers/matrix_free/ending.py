"""The last stage of SSM and LSTRS: check the accuracy, and improve it if necessary.

Let r be the norm of the residual ``(B + sigma*I) x + g``, and c the lowest eigenvalue of
``B + sigma*I``. The error in the model's value is estimated as ``min(r, r**2 / c)``, plus
the rounding error of the products.

A Krylov basis mixes all variables, so its rounding errors are relative to the norm of B.
If they are too large, the Moré-Sorensen iteration takes over. It solves linear systems
whose errors are relative to the size of each row of B.
"""

import contextlib
import math

import attrs

from trsub._checks import EPS, Array
from trsub.solvers.matrix_free.problem import GRADED_SPREAD, NOISE_MESSAGE, KrylovProblem
from trsub.solvers.more_sorensen import solve_by_factoring
from trsub.solvers.problem.scaled_operator import OutOfProducts
from trsub.solvers.problem.unit_problem import EvaluatedPoint, Point
from trsub.solvers.shifted.base import rounding_limit
from trsub.solvers.solution import ROUNDING_MESSAGE, Solution

# The noise of the products is measured if the true residual exceeds this multiple of its
# tolerance, although the solver has converged.
_SUSPICIOUS_RESIDUAL_FACTOR = 2
# The solve has failed if the residual exceeds this multiple of the tolerance even after
# the tolerance has been adapted to that noise.
_FAILED_RESIDUAL_FACTOR = 100
# B + sigma*I counts as positive definite if its lowest eigenvalue exceeds this multiple
# of the rounding error of a product.
_DEFINITE_MARGIN = 100
# If B + sigma*I may be singular, the optimal value is taken to be uncertain by this
# multiple of the rounding error of a product.
_ROUNDING_FACTOR_IF_SINGULAR = 4
# The estimates of rounding errors are divided by this before they count as a failure.
_ROUNDING_MARGIN = 4
# If even the value is inaccurate, rows whose sizes differ by this factor already justify
# the Moré-Sorensen iteration.
_MILDLY_GRADED_SPREAD = 1e3
# That iteration gets a tolerance that is smaller by this factor.
_FACTORING_TOLERANCE_DIVISOR = 100
# It may take at most this number of factorizations.
_MAX_FACTORIZATIONS = 200


@attrs.frozen
class _ValueErrors:
    """The model's decrease at a step, and estimates of its errors."""

    decrease: float
    #: The error that is due to the residual.
    from_residual: float
    #: The error that is due to rounding, in the optimal value and in the step's own.
    rounding_of_optimum: float
    rounding_at_step: float


def finish(
    problem: KrylovProblem,
    point: Point,
    iterations: int,
    message: str,
    verified: bool,
    may_factor: bool = True,
) -> Solution:
    """Return the solution for a solver's last point, or for a more accurate one.

    ``message`` is empty if the solver has converged, and else says why it has not.
    ``verified`` tells whether the solver searches for negative curvature, and
    ``may_factor`` whether the Moré-Sorensen iteration may take over.
    """
    found, residual = problem.evaluate(point)
    residual_norm, sigma = problem.B.norm(residual), found.multiplier
    message = _message_after_noise_check(problem, found, residual_norm, message)
    is_unverified_interior = not verified and not sigma
    if is_unverified_interior and not message:
        _update_lowest_eigenvalue(problem, residual, residual_norm)

    errors = _value_errors(problem, found, residual_norm)
    # Less is asked of noisy products, since factoring cannot remove their noise.
    products_are_noisy = problem.precision > EPS
    tol = problem.tol if problem.precision == EPS else math.sqrt(problem.tol)
    value_error = errors.from_residual + errors.rounding_of_optimum
    value_is_accurate = not message and value_error <= tol * errors.decrease
    step_is_accurate = residual_norm <= problem.residual_for_accurate_step(sigma)
    if value_is_accurate and (step_is_accurate or products_are_noisy):
        return problem.solution(found, iterations)

    if may_factor:
        factored = _solution_by_factoring(problem, iterations, value_is_accurate)
        if factored is not None:
            return factored
    return _unimproved_solution(problem, found, errors, iterations, message)


def _message_after_noise_check(
    problem: KrylovProblem, found: EvaluatedPoint, residual_norm: float, message: str
) -> str:
    """Return the solver's message, or that for noise if the true residual is too large.

    The solvers compute the residual from earlier products. If the products are noisy,
    the true residual can be much larger.
    """
    if message:
        suspects_noise = message == NOISE_MESSAGE
    else:
        tolerance = problem.residual_tolerance(found)
        suspects_noise = residual_norm > _SUSPICIOUS_RESIDUAL_FACTOR * tolerance
    if suspects_noise:
        with contextlib.suppress(OutOfProducts):
            problem.measure_noise()
        if residual_norm > _FAILED_RESIDUAL_FACTOR * problem.residual_tolerance(found):
            return NOISE_MESSAGE
    return message


def _update_lowest_eigenvalue(
    problem: KrylovProblem, residual: Array, residual_norm: float
) -> None:
    """Lower ``problem.lowest_upper_bound`` to the residual's Rayleigh quotient, if less.

    Without a search for negative curvature, that bound may be far too high, and the
    errors would then be underestimated.
    """
    if residual_norm and problem.products_left > 0:
        direction = residual / residual_norm
        quotient = problem.B.dot(direction, problem.unbudgeted_times(direction))
        problem.lowest_upper_bound = min(problem.lowest_upper_bound, quotient)


def _value_errors(
    problem: KrylovProblem, found: EvaluatedPoint, residual_norm: float
) -> _ValueErrors:
    """Return the decrease at ``found``, with the estimates of its errors."""
    decrease = problem.decrease(found)
    rounding_at_step = problem.rounding * problem.B.dot(found.x, found.x)
    curvature = problem.lowest_upper_bound + found.multiplier
    if curvature > _DEFINITE_MARGIN * problem.rounding:
        from_residual = min(residual_norm, residual_norm * (residual_norm / curvature))
        return _ValueErrors(decrease, from_residual, rounding_at_step, rounding_at_step)
    # B + sigma*I may be singular, so the optimum may lie anywhere in a ball.
    radius = problem.bound_on_minimizer(found.multiplier)
    rounding_in_ball = _ROUNDING_FACTOR_IF_SINGULAR * problem.rounding * radius * radius
    return _ValueErrors(decrease, residual_norm, rounding_in_ball, rounding_at_step)


def _solution_by_factoring(
    problem: KrylovProblem, iterations: int, value_is_accurate: bool
) -> Solution | None:
    """Return the result of the Moré-Sorensen iteration, or None to keep the Krylov step.

    A Krylov step whose value is accurate is replaced only by a converged result.
    """
    spread = GRADED_SPREAD if value_is_accurate else _MILDLY_GRADED_SPREAD
    with contextlib.suppress(OutOfProducts):
        if problem.prefers_factoring(spread):
            factored = solve_by_factoring_instead(problem, iterations)
            if factored.converged or not value_is_accurate:
                return factored
    return None


def solve_by_factoring_instead(problem: KrylovProblem, iterations: int) -> Solution:
    """Return the result of the Moré-Sorensen iteration, or raise ``OutOfProducts``.

    ``iterations`` is the number that the Krylov method has taken.
    """
    problem.stop_checking_for_factoring()
    tol = max(problem.tol / _FACTORING_TOLERANCE_DIVISOR, problem.precision)
    return solve_by_factoring(problem, tol, _MAX_FACTORIZATIONS, iterations)


def _unimproved_solution(
    problem: KrylovProblem,
    found: EvaluatedPoint,
    errors: _ValueErrors,
    iterations: int,
    message: str,
) -> Solution:
    """Return a step that misses the tolerance, as a failure if its error is large.

    After a failure, the Cauchy point is returned unless the step is certainly better.
    """
    largest_relative_error = max(rounding_limit(problem.precision), problem.tol)
    error = errors.from_residual + errors.rounding_of_optimum / _ROUNDING_MARGIN
    error_is_large = errors.decrease and error > largest_relative_error * errors.decrease
    if error_is_large and not message:
        message = ROUNDING_MESSAGE
    if message:
        found = problem.better_of_point_and_cauchy(
            found, errors.rounding_at_step / _ROUNDING_MARGIN
        )
    return problem.solution(found, iterations, message)
