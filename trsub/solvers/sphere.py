"""The subproblem with the constraint ``||p|| == radius``, by any solver for the ball.

On the sphere, the models with B and with ``B - shift*I`` differ by a constant, so they
have the same minimizers. If the shift is above the lowest eigenvalue of B, the shifted
matrix has negative curvature, and those are its minimizers in the ball as well.

Twice any positive Rayleigh quotient of B is such a shift. But a solver's errors are
relative to the shift, so the shift should be small. It is therefore taken from the
Rayleigh quotient of the latest step, and the problem is solved again until the shift no
longer decreases by a large factor.
"""

from collections.abc import Callable
from typing import TypeAlias

import attrs

from trsub._checks import Array
from trsub.solvers.linalg.lanczos import random_direction
from trsub.solvers.problem.operand import Operand
from trsub.solvers.problem.variables import shifted
from trsub.solvers.solution import ROUNDING_MESSAGE, Case, Solution

#: A solver for the ball. It takes B, g and the radius in the forms that users pass.
BallSolver: TypeAlias = Callable[[object, object, float], Solution]

# A step lies on the sphere if ||p||/radius is within this number of epsilons of 1.
_ON_SPHERE_EPSILONS = 100
# The problem is solved again only if the shift decreases by more than this factor. A
# smaller decrease would recover too few digits to be worth another run.
_LEAST_SHIFT_REDUCTION = 16
#: A Rayleigh quotient below this fraction of the size of B counts as 0. This ends the
#: sequence of shifts if they tend to 0.
NEGLIGIBLE_CURVATURE = 1e-70


@attrs.frozen
class _Candidate:
    """A solution for the ball, with its step scaled to lie on the sphere.

    Attributes
    ----------
    solution : Solution
        The scaled step, with its value and multiplier for the unshifted B.
    next_shift : float
        Twice the Rayleigh quotient of the step.
    was_on_boundary : bool
        Whether the step was on the boundary before it was scaled.
    """

    solution: Solution
    next_shift: float
    was_on_boundary: bool


def solve_on_sphere(in_ball: BallSolver, B: Operand, g: Array, radius: float) -> Solution:
    """Return the solution with ``||p|| == radius``, for checked arguments."""
    user_g = B.layout.restore(g)

    def solve_shifted(shift: float) -> Solution:
        return in_ball(shifted(B, shift), user_g, radius)

    first_run = in_ball(B.source, user_g, radius)
    start = first_run
    # With g = 0 the solution is a lowest eigenvector. That is well defined even if
    # rounding hides the value, which a solver reports as a failure.
    g_is_zero = B.norm(g) == 0
    if g_is_zero and not first_run.converged:
        start = Solution(B.space.full(0.0), 0.0, 0.0, Case.INTERIOR)
    if start.case != Case.INTERIOR and _is_on_sphere(B, start.step, radius):
        return start
    best, last, shifted_runs = _reduce_shift(solve_shifted, start, B, g, radius)
    found_eigenvector = (
        g_is_zero and best.was_on_boundary and last.message == ROUNDING_MESSAGE
    )
    runs = [first_run, *shifted_runs]
    return attrs.evolve(
        best.solution,
        converged=last.converged or found_eigenvector,
        message="" if found_eigenvector else last.message,
        iterations=sum(run.iterations for run in runs),
        # Scaling the step of a run to the sphere takes one more product.
        matvecs=sum(run.matvecs + 1 for run in runs),
        proof_matvecs=sum(run.proof_matvecs for run in runs),
    )


def _reduce_shift(
    solve_shifted: Callable[[float], Solution],
    start: Solution,
    B: Operand,
    g: Array,
    radius: float,
) -> tuple[_Candidate, Solution, list[Solution]]:
    """Solve with decreasing shifts, beginning with the one from the step of ``start``.

    Return the best candidate, the last solution (whose status is the one to report),
    and the results of all calls of ``solve_shifted``.
    """
    last, runs = start, []
    best = _scaled_to_sphere(start, B, g, radius)
    negligible_shift = NEGLIGIBLE_CURVATURE * best.next_shift
    needs_another_run = not best.was_on_boundary and best.next_shift > 0
    while last.converged and needs_another_run:
        shift = best.next_shift
        last = solve_shifted(shift)
        runs.append(last)
        candidate = _scaled_to_sphere(last, B, g, radius)
        is_stationary = last.converged and last.multiplier is not None
        if is_stationary and not candidate.was_on_boundary:
            # The shifted matrix is indefinite, unless the shift was lost in rounding.
            last = attrs.evolve(last, converged=False, message=ROUNDING_MESSAGE)
        elif is_stationary or candidate.solution.value < best.solution.value:
            best = candidate
        needs_another_run = (
            negligible_shift < best.next_shift < shift / _LEAST_SHIFT_REDUCTION
        )
    return best, last, runs


def _is_on_sphere(B: Operand, step: object, radius: float) -> bool:
    norm = B.norm(B.space.vector("The step", step))
    return abs(norm - radius) <= _ON_SPHERE_EPSILONS * B.space.epsilon() * radius


def _scaled_to_sphere(
    in_ball: Solution, B: Operand, g: Array, radius: float
) -> _Candidate:
    """Return the candidate with the step ``radius*d``, for the solution's direction d.

    Its multiplier is ``-d'Bd - g'd/radius``. If the step is zero, d is random.
    """
    step = B.space.vector("The step", in_ball.step)
    norm = B.norm(step)
    direction = B.space.divide(step, norm) if norm else random_direction(B.space, 0)
    curvature = B.dot(direction, B.borrow_product(direction))
    slope = B.dot(direction, g)
    has_multiplier = in_ball.multiplier is not None
    solution = attrs.evolve(
        in_ball,
        step=B.layout.restore(B.space.scale(direction, radius)),
        value=(slope + radius * curvature / 2) * radius,
        # Subtracting from 0.0 avoids a multiplier of -0.0.
        multiplier=0.0 - curvature - slope / radius if has_multiplier else None,
        case=in_ball.case if in_ball.is_hard else Case.BOUNDARY,
    )
    was_on_boundary = bool(in_ball.multiplier) or _is_on_sphere(B, step, radius)
    # For a Newton step, d'Bd equals -g'd/||p||. The second form remains positive even if
    # the first is lost to cancellation.
    rayleigh_quotient = max(curvature, -slope / (norm or radius))
    return _Candidate(solution, 2 * rayleigh_quotient, was_on_boundary)
