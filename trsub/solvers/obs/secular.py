"""Newton's method on the secular equation: Section 3.1 and Algorithm 2 of the paper.

The paper is cited in ``trsub.solvers.obs``. The multiplier is the root of its (8)::

    phi(sigma) = 1/||p(sigma)|| - 1/radius.

Above ``least_multiplier``, phi is increasing and concave. So if Newton's method starts
between ``least_multiplier`` and the root, its iterates increase to the root and need no
safeguard, as the proof of Theorem 3 shows.

The code departs from the paper in two ways.

1. The unknown is ``t = (sigma - least_multiplier) * radius / ||g||``. Near the hard case,
   ``lambda_min + sigma`` is far below the rounding error of sigma, but t still has all
   its digits. The scaling makes the radius and ``||g||`` equal to 1. Below, ``a`` is
   ``coordinates / ||g||``, ``gaps`` is ``problem.gaps * radius / ||g||``, v is the v of
   (9) divided by ``-radius``, and phi is (8) times the radius::

       v = a / (gaps + t),
       phi = 1/||v|| - 1,
       phi' = sum(v**2 / (gaps + t)) / ||v||**3,        by (17).

2. Algorithm 2 stops when ``|phi|`` is below a fixed tolerance, which depends on the
   units. Here it stops when ``||v|| <= 1 + EPS``, or when t no longer increases.
"""

import math

import numpy as np

from trsub._checks import EPS
from trsub.solvers.obs.diagonal import DiagonalProblem, DiagonalSolution

# The slowest convergence, on problems that are nearly hard, takes about 45 steps.
MAX_NEWTON_STEPS = 200


@np.errstate(over="ignore")
def solve_on_boundary(
    problem: DiagonalProblem, case: str, max_steps: int = MAX_NEWTON_STEPS
) -> DiagonalSolution:
    """Return the solution, labeled ``case``, of a problem for which ``fits`` is False.

    The step is feasible even if ``max_steps`` Newton steps are not enough.
    """
    # ||g|| / radius may overflow or underflow, so it is kept as mantissa * 2**exponent.
    norm_mantissa, norm_exponent = math.frexp(problem.gradient_norm)
    radius_mantissa, radius_exponent = math.frexp(problem.radius)
    mantissa = norm_mantissa / radius_mantissa
    exponent = norm_exponent - radius_exponent
    a = problem.coordinates / problem.gradient_norm
    # An infinite gap removes a term whose numerator is zero, which could otherwise be
    # 0/0. This gives the paper's continuous extension phi_bar of phi.
    gaps = np.where(a, np.ldexp(problem.gaps, -exponent) / mantissa, np.inf)

    # The initial iterate of Theorem 3, max(0, sigma_hat) with sigma_hat from (18).
    # |v_i| <= 1 at the root, so each |a_i| - gaps_i is a lower bound on t.
    lower_bounds = abs(a) - gaps
    iterates = [max(0.0, lower_bounds.item(lower_bounds.argmax()))]
    while True:
        t = iterates[-1]
        shifted = gaps + t
        v = a / shifted
        squared_norm = float(v.dot(v))
        step_norm = math.sqrt(squared_norm)
        next_t = t + (step_norm - 1) * squared_norm / float(v.dot(v / shifted))
        converged = step_norm - 1 <= EPS or next_t <= t
        if converged or len(iterates) > max_steps:
            break
        iterates.append(next_t)

    least = problem.least_multiplier
    scale = problem.gradient_norm / float(problem.radius)
    multipliers = tuple([least + t * scale if t else least for t in iterates])
    # Unlike negation, subtraction from 0.0 gives no negative zeros.
    step = 0.0 - v * (problem.radius / max(step_norm, 1.0))
    return DiagonalSolution(step, multipliers[-1], case, multipliers, converged)
