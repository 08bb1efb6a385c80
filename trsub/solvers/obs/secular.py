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
# A number between this and its inverse has suffered no underflow or overflow.
_LEAST_SAFE_RATIO = 1e-300


def solve_on_boundary(
    problem: DiagonalProblem, case: str, max_steps: int = MAX_NEWTON_STEPS
) -> DiagonalSolution:
    """Return the solution, labeled ``case``, of a problem for which ``fits`` is False.

    The step is feasible even if ``max_steps`` Newton steps are not enough.
    """
    terms = _scaled_terms(problem)

    # The initial iterate of Theorem 3, max(0, sigma_hat) with sigma_hat from (18).
    # |v_i| <= 1 at the root, so each |a_i| - gaps_i is a lower bound on t.
    t = 0.0
    for a_i, gap in terms:
        if abs(a_i) - gap > t:
            t = abs(a_i) - gap
    iterates = [t]
    while True:
        squared_norm = derivative = 0.0
        for a_i, gap in terms:  # on a few entries, floats are faster than arrays
            shifted = gap + t
            v_i = a_i / shifted
            square = v_i * v_i
            squared_norm += square
            derivative += square / shifted
        step_norm = math.sqrt(squared_norm)
        excess = step_norm - 1
        next_t = t + excess * squared_norm / derivative if excess > EPS else t
        converged = next_t <= t
        if converged or len(iterates) > max_steps:
            break
        t = next_t
        iterates.append(t)

    least = problem.least_multiplier
    scale = problem.gradient_norm / float(problem.radius)
    multipliers = tuple([least + t * scale if t else least for t in iterates])
    factor = -float(problem.radius) / max(step_norm, 1.0)
    step = np.array([a_i / (gap + t) * factor + 0.0 for a_i, gap in terms])  # no -0.0
    return DiagonalSolution(step, multipliers[-1], case, multipliers, converged)


def _scaled_terms(problem: DiagonalProblem) -> list[tuple[float, float]]:
    """Return each entry of a with its gap, for a radius of 1 and ``||g|| = 1``.

    An infinite gap removes a term whose numerator is zero, which could otherwise be 0/0.
    This gives the paper's continuous extension phi_bar of phi.
    """
    norm, radius = problem.gradient_norm, float(problem.radius)
    ratio, terms = radius / norm, problem.terms
    if not _LEAST_SAFE_RATIO < ratio < 1 / _LEAST_SAFE_RATIO:
        # The ratio overflows or underflows, so its power of two is applied separately.
        norm_mantissa, norm_exponent = math.frexp(norm)
        radius_mantissa, radius_exponent = math.frexp(radius)
        ratio = radius_mantissa / norm_mantissa
        with np.errstate(over="ignore"):
            gaps = np.ldexp(problem.gaps, radius_exponent - norm_exponent).tolist()
        terms = [(a, value, gap) for (a, value, _), gap in zip(terms, gaps, strict=True)]
    return [(a / norm, gap * ratio if a else math.inf) for a, _, gap in terms]
