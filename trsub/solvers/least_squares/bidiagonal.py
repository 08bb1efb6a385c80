"""The small problem: a bound on ``||y||`` or on ``||B y - e_1||``, for a bidiagonal B."""

import math

import attrs
import numpy as np
from scipy.linalg.blas import dnrm2
from scipy.linalg.lapack import dgtsv

from trsub._checks import EPS, Array
from trsub.solvers.least_squares.bound import Bound
from trsub.solvers.obs import DiagonalProblem, solve_diagonal

# Up to this many columns, one SVD of B is quicker than several of its projections.
_WHOLE = 40
# A vector lies in a subspace if no more than this share of it is outside.
_OUTSIDE = 1e-12
# The projections converge superlinearly; even from a poor guess they take about 10.
_MAX_PROJECTIONS = 60


@attrs.frozen(eq=False)
class ProjectedSolution:
    """The solution for one bound, in the span of V.

    ``gradient`` is the norm of ``(A'A + multiplier*I) x - A'b`` at x = V y.
    """

    y: Array
    multiplier: float
    norm: float
    residual: float
    gradient: float

    @property
    def error(self) -> float:
        """A bound on the relative error of x, from the problem's strong convexity."""
        modulus = self.multiplier * self.norm
        return self.gradient / modulus if modulus else math.inf


class Bidiagonal:
    """B, from the entries of :class:`GolubKahan`. All work is linear in its size."""

    def __init__(self, entries: list[float]) -> None:
        self._chain, self._next_alpha = np.array(entries[:-1]), entries[-1]
        self._columns = len(entries) // 2

    def fit(self, bound: Bound, guess: float) -> ProjectedSolution:
        """Return the solution for a bound, given a guess of its multiplier.

        An SVD of B would take cubic time. So the problem is solved in a subspace,
        to which the Tikhonov solution for the multiplier that came out is added
        until it is there already.
        """
        k = self._columns
        if k == 0:
            return ProjectedSolution(np.zeros(0), 0.0, 0.0, 1.0, self._next_alpha)
        solve = _least_norm if bound.on_residual else _least_residual
        W = np.eye(k) if k <= _WHOLE else _unit(self._tikhonov(guess)[0])[:, None]
        for _ in range(_MAX_PROJECTIONS):
            left, s, right = np.linalg.svd(self._times(W), full_matrices=False)
            s = np.maximum(s, EPS**2 * s[0])
            outside = -left @ left[0]
            outside[0] += 1
            z, multiplier = solve(s, left[0], dnrm2(outside), bound.size)
            y = W @ (z @ right)
            exact, residual = self._tikhonov(multiplier)
            new = _unit(exact)
            if dnrm2(new - W @ (new @ W)) <= _OUTSIDE:
                gradient = self._next_alpha * abs(float(residual[-1]))
                return ProjectedSolution(
                    y, multiplier, dnrm2(y), dnrm2(residual), gradient
                )
            W = np.linalg.qr(np.column_stack([W, new]))[0]
        raise np.linalg.LinAlgError("The multiplier of the small problem did not settle.")

    def least_curvature(self, multiplier: float) -> float:
        """Estimate the least eigenvalue of ``B'B + multiplier*I``."""
        y: Array = np.resize([1.0, -1.0], self._columns)  # the signs of its eigenvector
        for _ in range(2):  # of inverse iteration
            right = np.zeros(2 * self._columns + 1)
            right[1::2] = _unit(y)
            y = self._solve_augmented(multiplier, right)[1::2]
        return float(1 / dnrm2(y))

    def _times(self, W: Array) -> Array:
        product = np.zeros((len(W) + 1, W.shape[1]))
        product[:-1] = self._chain[::2, None] * W
        product[1:] += self._chain[1::2, None] * W
        return product

    def _tikhonov(self, multiplier: float) -> tuple[Array, Array]:
        """Return the solution for a multiplier, and its residual."""
        right = np.zeros(2 * self._columns + 1)
        right[0] = 1
        solution = self._solve_augmented(multiplier, right)
        return solution[1::2], solution[::2]

    def _solve_augmented(self, multiplier: float, right: Array) -> Array:
        """Solve with ``[[I, B], [B', -multiplier*I]]``, its two parts interleaved.

        That is tridiagonal, and its signs are such that elimination never cancels.
        So even tiny entries of the solution have all their digits.
        """
        diagonal = np.ones(len(right))
        diagonal[1::2] = -multiplier
        solution: Array = dgtsv(self._chain, diagonal, self._chain, right)[3]
        return solution


def _unit(y: Array) -> Array:
    unit: Array = y / dnrm2(y)
    return unit


def _solve_exactly(values: Array, gradient: Array, radius: float) -> tuple[Array, float]:
    # Squares of singular values keep their digits far below the largest one's rounding.
    found = solve_diagonal(DiagonalProblem(values, gradient, radius, precision=0.0))
    return found.step, found.multiplier


def _least_residual(s: Array, c: Array, _: float, radius: float) -> tuple[Array, float]:
    """Minimize ``||s*z - c||`` subject to ``||z|| <= radius``."""
    return _solve_exactly(s * s, -s * c, radius)


def _least_norm(s: Array, c: Array, rest: float, bound: float) -> tuple[Array, float]:
    """Minimize ``||z||`` subject to ``||s*z - c||**2 + rest**2 <= bound**2``.

    In the residual ``c - s*z`` this is a trust-region subproblem too, with the
    reciprocal multiplier.
    """
    if bound <= rest:
        return c / s, 0.0
    radius = math.sqrt(bound - rest) * math.sqrt(bound + rest)
    reciprocal = _solve_exactly(s**-2, -c / s**2, radius)[1]
    multiplier = 1 / max(reciprocal, (EPS / s[0]) ** 2)
    return s * c / (s * s + multiplier), multiplier
