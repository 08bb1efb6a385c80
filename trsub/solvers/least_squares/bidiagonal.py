"""The projected problem: least squares with the (k+1)-by-k lower bidiagonal matrix B.

The problem is one of

    minimize ||B y - e_1||  subject to  ||y|| <= size,
    minimize ||y||          subject to  ||B y - e_1|| <= size.

Either solution is a Tikhonov solution, ``(B'B + multiplier*I) y = B'e_1``, so only the
multiplier is unknown. An SVD of B would give it, but in O(k^3) time. For large k, the
problem is therefore restricted to y = W z, where W has a few orthonormal columns:

1. Solve the restricted problem by an SVD of B W, which gives a multiplier.
2. Compute the Tikhonov solution for that multiplier in the full space, in O(k) time.
3. Stop if that solution lies in the span of W. Otherwise add it to W, and repeat.
"""

import math

import attrs
import numpy as np
from scipy.linalg.blas import dnrm2
from scipy.linalg.lapack import dgtsv

from trsub._checks import EPS, Array
from trsub.solvers.least_squares.bound import Bound
from trsub.solvers.obs import DiagonalProblem, solve_diagonal

# Up to this number of columns, W is the identity: one SVD of B is then faster than
# several of B W.
_FULL_SVD_COLUMNS = 40
# A unit vector lies in the span of W if its distance from it is at most this.
_SPAN_TOLERANCE = 1e-12
# The iteration on W converges superlinearly, and takes about 10 steps from a poor guess.
_MAX_ITERATIONS = 60


@attrs.frozen(eq=False)
class ProjectedSolution:
    """The solution x = V y for one bound, among the vectors in the span of V.

    ``norm`` is ||y||, ``residual_norm`` is ``||B y - e_1||``, and ``gradient_norm`` is
    the norm of ``(A'A + multiplier*I) x - A'b``.
    """

    y: Array
    multiplier: float
    norm: float
    residual_norm: float
    gradient_norm: float

    @property
    def error_bound(self) -> float:
        """A bound on the relative error of x: ``gradient_norm / (multiplier * norm)``.

        It holds because no eigenvalue of ``A'A + multiplier*I`` is below the multiplier.
        """
        denominator = self.multiplier * self.norm
        return self.gradient_norm / denominator if denominator else math.inf


class Bidiagonal:
    """The matrix B, from the ``entries`` of :class:`GolubKahan`."""

    def __init__(self, entries: list[float]) -> None:
        # The diagonal and the subdiagonal, interleaved: alpha_1, beta_2, ..., beta_(k+1).
        self._entries = np.array(entries[:-1])
        self._next_alpha = entries[-1]
        self._columns = len(entries) // 2

    def solve(self, bound: Bound, guess: float) -> ProjectedSolution:
        """Return the solution for a bound, given a guess of its multiplier."""
        k = self._columns
        if k == 0:
            return ProjectedSolution(np.zeros(0), 0.0, 0.0, 1.0, self._next_alpha)
        if k <= _FULL_SVD_COLUMNS:
            W = np.eye(k)
        else:
            W = _normalized(self._tikhonov(guess)[0])[:, None]
        for _ in range(_MAX_ITERATIONS):
            y, multiplier = self._solve_in_span(W, bound)
            tikhonov, residual = self._tikhonov(multiplier)
            direction = _normalized(tikhonov)
            if dnrm2(direction - W @ (direction @ W)) <= _SPAN_TOLERANCE:
                # The gradient is orthogonal to V, and lies along the next vector v.
                gradient_norm = self._next_alpha * abs(float(residual[-1]))
                return ProjectedSolution(
                    y, multiplier, dnrm2(y), dnrm2(residual), gradient_norm
                )
            W = np.linalg.qr(np.column_stack([W, direction]))[0]
        raise np.linalg.LinAlgError(
            "The multiplier of the projected problem did not converge."
        )

    def decrease(self, y: Array) -> float:
        """Return ``1 - ||B y - e_1||**2``, without cancellation if it is tiny."""
        By = self._times(y[:, None])[:, 0]
        return float(2 * By[0] - By @ By)

    def lowest_eigenvalue(self, multiplier: float) -> float:
        """Estimate the lowest eigenvalue of ``B'B + multiplier*I``."""
        # Take two steps of inverse iteration. The start has the eigenvector's signs,
        # which alternate because the entries of B are positive.
        y: Array = np.resize([1.0, -1.0], self._columns)
        for _ in range(2):
            right_side = np.zeros(2 * self._columns + 1)
            right_side[1::2] = _normalized(y)
            y = self._solve_augmented(multiplier, right_side)[1::2]
        return float(1 / dnrm2(y))

    def _solve_in_span(self, W: Array, bound: Bound) -> tuple[Array, float]:
        """Return the solution y among the combinations of W, and its multiplier."""
        left, s, right = np.linalg.svd(self._times(W), full_matrices=False)
        s = np.maximum(s, EPS**2 * s[0])
        # Split e_1 into its coordinates c in the range of B W, and the rest.
        c = left[0]
        if bound.on_residual:
            rest = -left @ c
            rest[0] += 1
            z, multiplier = _minimize_norm(s, c, dnrm2(rest), bound.size)
        else:
            z, multiplier = _minimize_residual(s, c, bound.size)
        return W @ (z @ right), multiplier

    def _times(self, W: Array) -> Array:
        """Return B W."""
        product = np.zeros((len(W) + 1, W.shape[1]))
        product[:-1] = self._entries[::2, None] * W
        product[1:] += self._entries[1::2, None] * W
        return product

    def _tikhonov(self, multiplier: float) -> tuple[Array, Array]:
        """Return the y with ``(B'B + multiplier*I) y = B'e_1``, and ``e_1 - B y``."""
        right_side = np.zeros(2 * self._columns + 1)
        right_side[0] = 1
        solution = self._solve_augmented(multiplier, right_side)
        return solution[1::2], solution[::2]

    def _solve_augmented(self, multiplier: float, right_side: Array) -> Array:
        """Solve a system with the matrix ``[[I, B], [B', -multiplier*I]]``.

        In the right side and the solution, the first block has the even indices and the
        second block the odd ones. In that order the matrix is tridiagonal, and its signs
        are such that Gaussian elimination has no cancellation. So even tiny entries of
        the solution have full relative accuracy.
        """
        diagonal = np.ones(len(right_side))
        diagonal[1::2] = -multiplier
        solution: Array = dgtsv(self._entries, diagonal, self._entries, right_side)[3]
        return solution


def _normalized(y: Array) -> Array:
    normalized: Array = y / dnrm2(y)
    return normalized


def _solve_subproblem(
    values: Array, gradient: Array, radius: float
) -> tuple[Array, float]:
    """Return the step and the multiplier for the Hessian ``diag(values)``."""
    # The values come from squared singular values, so they are meaningful even far below
    # the rounding error of the largest. With precision=0, none is taken for zero.
    found = solve_diagonal(DiagonalProblem(values, gradient, radius, precision=0.0))
    return found.step, found.multiplier


def _minimize_residual(s: Array, c: Array, radius: float) -> tuple[Array, float]:
    """Minimize ``||s*z - c||`` subject to ``||z|| <= radius``.

    Return z and its multiplier.
    """
    return _solve_subproblem(s * s, -s * c, radius)


def _minimize_norm(s: Array, c: Array, rest: float, bound: float) -> tuple[Array, float]:
    """Minimize ``||z||`` subject to ``||s*z - c||**2 + rest**2 <= bound**2``.

    Return z and its Tikhonov multiplier, or the least-squares solution and 0 if the bound
    cannot be met. In the variable ``r = c - s*z``, this is the trust-region subproblem of
    minimizing ``||(c - r) / s||``, whose multiplier is the reciprocal of the wanted one.
    """
    if bound <= rest:
        return c / s, 0.0
    radius = math.sqrt(bound - rest) * math.sqrt(bound + rest)
    reciprocal = _solve_subproblem(s**-2, -c / s**2, radius)[1]
    multiplier = 1 / max(reciprocal, (EPS / s[0]) ** 2)
    return s * c / (s * s + multiplier), multiplier
