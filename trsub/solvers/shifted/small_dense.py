"""Newton's method on the secular equation of a small dense matrix, with little overhead.

The problem is scaled to minimize ``x'Ax/2 - b'x`` in the unit ball. With
``x = (A + sigma*I)^-1 b``, Newton's method on ``1/||x|| = 1`` is

    sigma <- sigma + (||x|| - 1) ||x|| / (x'tangent),
    where tangent = (A + sigma*I)^-1 x/||x||.

With a few dozen variables, the safeguards of the Moré-Sorensen iteration cost far more
than its factorizations. Started to the left of the root, Newton's method needs no
safeguards. If rounding makes its result doubtful, the caller uses that iteration instead.
"""

import math

import numpy as np
from scipy.linalg import blas, lapack

from trsub._checks import EPS, Array
from trsub.solvers.solution import HARD_GAP, Case, Solution

#: Up to this n, the overhead of Python calls costs more than the arithmetic.
MAX_SMALL_SIZE = 40
# From the left, Newton's method rarely takes a dozen steps unless rounding stalls it.
_MAX_STEPS = 20
# A + sigma*I must remain positive definite when its diagonal is reduced by this fraction.
# The errors of a Cholesky factorization are relative to the diagonal, so they are then
# too small to matter, however widely the rows differ in scale.
_DEFINITENESS_MARGIN = 1e-10
# The error of a computed eigenvalue is less than this fraction of the matrix's norm.
_EIGENVALUE_ERROR = 8 * EPS
# If ||g||/radius is less than this fraction of ||B||, squares may underflow.
_LEAST_RELATIVE_GRADIENT = 1e-100
# A longer x is rejected, to keep its square far from overflow.
_MAX_STEP_NORM = 1 / _LEAST_RELATIVE_GRADIENT


def solve_small(
    B: Array, g: Array, radius: float, tol: float, maxiter: int
) -> Solution | None:
    """Return the solution, or None if the problem needs the safeguarded iteration."""
    g_per_length = blas.dnrm2(g) / radius
    unit = g_per_length + blas.dnrm2(B.ravel())
    if not 0 < _LEAST_RELATIVE_GRADIENT * unit < g_per_length:
        return None
    # A is the symmetric part of B/unit. It is shifted in place, through this view of its
    # diagonal.
    A, b = B / (2 * unit), g / radius / -unit
    A += A.T.copy()
    diagonal = A.ravel("K")[:: len(b) + 1]
    unshifted = diagonal.copy()
    result = _newton_iteration(A, b, diagonal, unshifted, tol, maxiter)
    if result is None:
        return None
    x, sigma, lowest, steps = result
    if sigma:
        x /= blas.dnrm2(x)
    # A now includes sigma*I, which adds sigma/2 to the value on the boundary.
    value = blas.ddot(x, A @ x) / 2 - blas.ddot(x, b) - sigma / 2
    # Errors relative to ||A|| are harmless if they are below tol*sigma. Otherwise the
    # shifted matrix must be positive definite with a margin.
    if not tol * sigma > _EIGENVALUE_ERROR:
        diagonal -= _DEFINITENESS_MARGIN * (abs(unshifted) + sigma)
        if sigma < 0 or lapack.dpotrf(A)[1]:
            return None
    if lowest + sigma <= HARD_GAP * sigma:
        case = Case.HARD
    else:
        case = Case.BOUNDARY if sigma else Case.INTERIOR
    value *= unit * radius
    return Solution(x * radius, value * radius, sigma * unit, case, iterations=steps)


def _newton_iteration(
    A: Array, b: Array, diagonal: Array, unshifted: Array, tol: float, maxiter: int
) -> tuple[Array, float, float, int] | None:
    """Return x, sigma, the lowest eigenvalue of A and the number of steps, or None.

    The eigenvalue is not computed if A is positive definite, and inf is returned for it.
    ``diagonal`` is a view of the diagonal of A, and is left as ``unshifted + sigma``.
    """
    sigma, lowest = 0.0, math.inf
    factor, x, failed = lapack.dposv(A, b)
    if failed:
        values, vectors, *_ = lapack.dsyevr(A, range="I", il=1, iu=1)
        lowest, z = float(values[0]), vectors[:, 0]
        # At this multiplier, the component of x along the eigenvector z alone has length
        # 1, so the multiplier is to the left of the root. The exception is the hard case,
        # in which z'b is about 0.
        sigma = max(abs(blas.ddot(z, b)), _EIGENVALUE_ERROR) - min(lowest, 0.0)
        diagonal += sigma
        factor, x, failed = lapack.dposv(A, b)
    for steps in range(1, min(maxiter, _MAX_STEPS) + 1):
        norm = math.inf if failed else blas.dnrm2(x)
        if not 0 < norm < _MAX_STEP_NORM:
            return None
        if norm <= 1 and sigma == 0:
            return x, sigma, lowest, steps
        is_hard_case = norm < 1 and lowest + sigma <= -tol * lowest
        if is_hard_case and tol * sigma > _EIGENVALUE_ERROR:
            # Move along z to the nearer point on the boundary.
            xz, one_minus_xx = blas.ddot(x, z), (1 - norm) * (1 + norm)
            x += z * (math.copysign(math.sqrt(xz * xz + one_minus_xx), xz) - xz)
            return x, sigma, lowest, steps
        tangent = lapack.dpotrs(factor, x / norm)[0]
        change = (norm - 1) * norm / blas.ddot(x, tangent)
        sigma += change
        np.add(unshifted, sigma, out=diagonal)
        # A first-order update of x saves the last factorization. Its error is about the
        # square of its length.
        if abs(change) * blas.dnrm2(tangent) <= math.sqrt(tol):
            x -= (change * norm) * tangent
            return x, sigma, lowest, steps
        factor, x, failed = lapack.dposv(A, b)
    return None
