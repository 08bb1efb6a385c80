"""Newton's method on the secular equation 1/||p(sigma)|| = 1/radius."""

import math

import numpy as np

from trsub._checks import EPS
from trsub.solvers.obs.diagonal import DiagonalProblem, DiagonalSolution

# The slowest approach, at the edge of the hard case, takes about 45 steps.
MAX_NEWTON_STEPS = 200


def solve_on_boundary(
    problem: DiagonalProblem, case: str, max_steps: int = MAX_NEWTON_STEPS
) -> DiagonalSolution:
    """Return the boundary solution of a problem whose shortest step does not fit.

    The unknown is ``t = sigma - least_multiplier``, in units where the radius
    and the norm of g are 1. Near the hard case t is far below the rounding
    error of sigma, but still has all its digits.
    """
    norm, norm_exponent = math.frexp(problem.gradient_norm)
    radius, radius_exponent = math.frexp(problem.radius)
    unit, exponent = norm / radius, norm_exponent - radius_exponent
    active = problem.coordinates != 0
    a = problem.coordinates[active] / problem.gradient_norm
    with np.errstate(over="ignore"):
        gaps = np.ldexp(problem.gaps[active], -exponent) / unit
        # The paper's Theorem 3: from here the iterates rise to the root.
        iterates = [max(0.0, float((np.abs(a) - gaps).max()))]
        while True:
            t = iterates[-1]
            shifted = gaps + t
            v = a / shifted
            squares = float(v @ v)
            step_norm = math.sqrt(squares)
            following = t + (step_norm - 1) * squares / float(v @ (v / shifted))
            converged = step_norm - 1 <= EPS or following <= t
            if converged or len(iterates) > max_steps:
                break
            iterates.append(following)
        multipliers = problem.least_multiplier + np.ldexp(
            np.array(iterates) * unit, exponent
        )
    step = np.zeros(len(active))
    step[active] = v * (-problem.radius / max(step_norm, 1.0))
    visited = tuple(multipliers.tolist())
    return DiagonalSolution(step, visited[-1], case, visited, converged)
