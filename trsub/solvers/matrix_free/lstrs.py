"""The LSTRS iteration and its stopping tests.

Let lambda be the lowest eigenvalue of the bordered matrix [[alpha, g'], [g, B]], with the
eigenvector (nu, u). Then ``x = u / nu`` solves ``(B - lambda*I) x = -g``. No eigenvalue
of B is below lambda, so ``B - lambda*I`` is positive semidefinite. The iteration adjusts
alpha until one of these holds:

- Boundary: lambda < 0 and ||x|| = 1. Then x is the solution, with sigma = -lambda.
- Interior: lambda >= 0 and ||x|| <= 1. Then conjugate gradients solve ``B x = -g``.
- Quasi-optimal: a combination of the two lowest eigenvectors gives a step of norm 1 with
  a small residual. This covers the hard case, in which nu can be zero.
- The minimizer in the span of the latest eigenvectors is stationary, and its multiplier
  is at least -lambda.

Rojas, Santos and Sorensen, "A new matrix-free algorithm for the large-scale
trust-region subproblem", SIAM Journal on Optimization 11, 2000.
"""

import math

import attrs
import numpy as np
from scipy.sparse.linalg import ArpackError

from trsub import _checks
from trsub._checks import Array
from trsub.solvers.base import SubproblemSolver
from trsub.solvers.linalg.conjugate_gradients import truncated_cg
from trsub.solvers.matrix_free.bordered import BorderedMatrix, Eigenpair
from trsub.solvers.matrix_free.ending import finish
from trsub.solvers.matrix_free.parameter import Bracket, Sample
from trsub.solvers.matrix_free.problem import KrylovProblem
from trsub.solvers.matrix_free.subspace import Subspace
from trsub.solvers.problem.operand import Operand
from trsub.solvers.problem.scaled_operator import OutOfProducts
from trsub.solvers.problem.unit_problem import Point
from trsub.solvers.solution import Solution

# An inner computation gets this fraction of the tolerance of the test that uses it, so
# that its error cannot make that test fail.
_INNER_TOLERANCE_FRACTION = 0.1
# Bisection replaces interpolation after this number of consecutive iterations that halve
# neither the bracket nor the residual.
_STALLED_ITERATIONS_BEFORE_BISECTION = 3
# At this iteration, the solver checks whether factoring would be faster.
_FACTORING_CHECK_ITERATION = 40
# The largest dimension of the subspace in which the best step is sought.
_SUBSPACE_CAPACITY = 6
# Before it is extended, a subspace of a higher dimension is reduced to the last two
# minimizers and one Ritz vector.
_REDUCED_DIMENSION = 3


@attrs.frozen
class LSTRS(SubproblemSolver):
    r"""The global solution from products alone, as a sequence of eigenproblems.

    Parameters
    ----------
    tol, verify, max_matvecs, seed
        As for :class:`SSM`. The seed also fixes ARPACK's start.
    maxiter : int, default 100
        The largest number of eigenproblems.

    See Also
    --------
    SSM : Finds the same solution, usually with far fewer products.

    Notes
    -----
    The method of Rojas, Santos and Sorensen. An eigenvector :math:`(1, p)` of
    :math:`\begin{pmatrix} \alpha & g^T \\ g & B \end{pmatrix}` with eigenvalue
    :math:`\lambda` solves :math:`(B - \lambda I) p = -g`. Rational
    interpolation adjusts :math:`\alpha` until the lowest eigenpair gives a step on
    the boundary, shows the solution to be interior, or combines with the second
    lowest to a quasi-optimal step, as it does in the hard case. A badly scaled B
    is treated as in :class:`SSM`.

    Examples
    --------
    >>> import trsub
    >>> solution = trsub.LSTRS().solve(lambda v: [-2, 1] * v, [0.0, 1.0], 1.0)
    >>> print(solution.case, round(solution.value, 6))
    hard -1.166667
    """

    _factors_pencils = True

    tol: float = _checks.setting(_checks.fraction, 1e-8)
    verify: bool = True
    max_matvecs: int = _checks.setting(_checks.matvec_limit, 100_000)
    seed: int = _checks.setting(_checks.nonnegative_integer, 0)
    maxiter: int = _checks.setting(_checks.count, 100)

    def find_step(self, B: Operand, g: Array, radius: float) -> Solution:
        """Adjust alpha until a stopping test holds."""
        problem = KrylovProblem(B, g, radius, self.tol, self.seed, self.max_matvecs)
        search = _ParameterSearch(problem, self.seed, self.verify)
        message = f"LSTRS did not converge within maxiter={self.maxiter} eigenproblems; "
        message += "increase maxiter or tol, or use SSM."
        iteration, point = 0, None
        may_factor = True
        try:
            search.minimize_in_subspace()
            while iteration < self.maxiter:
                iteration += 1
                point = None  # in case the products run out before there is a new one
                if iteration == _FACTORING_CHECK_ITERATION:
                    problem.stop_if_factoring_is_better()
                point = search.advance()
                if point is None:
                    continue
                direction = problem.negative_curvature(point) if self.verify else None
                if direction is not None:
                    search.restart(direction)
                # The Lanczos run may have found a lower eigenvalue, which tightens the
                # tolerance.
                elif search.is_stationary(point):
                    return finish(problem, point, iteration, "", self.verify)
            may_factor = False
        except OutOfProducts:
            message = problem.out_of_products_message(stationary=point is not None)
        except ArpackError as error:
            message = f"ARPACK failed ({error}); try another seed, or use SSM."
        point = point or search.best
        return finish(problem, point, iteration, message, self.verify, may_factor)


class _ParameterSearch:
    """The search for alpha in one solve. ``best`` is the best step found so far."""

    def __init__(self, problem: KrylovProblem, seed: int, verify: bool) -> None:
        self._problem, self._verify = problem, verify
        self._bordered = BorderedMatrix(problem, seed)
        self._subspace = Subspace(problem, _SUBSPACE_CAPACITY)
        self.best = Point(np.zeros(problem.B.n), 0.0)
        self._reset()

    def _reset(self) -> None:
        problem = self._problem
        self._bracket = Bracket(-math.inf, problem.lowest_upper_bound + problem.g_norm)
        self._alpha = min(0.0, self._bracket.high)
        # The least residual norm and the bracket's width when either was last halved.
        self._residual_at_progress = self._width_at_progress = math.inf
        self._stalled_iterations = 0
        self._needs_second_pair = False

    def restart(self, direction: Array) -> None:
        """Start again, with an eigenvector of B that ARPACK has missed."""
        self._bordered.add_to_start(direction)
        self._reset()

    def minimize_in_subspace(self, *directions: Array) -> tuple[Point, float]:
        """Add directions to the subspace; return its minimizer and the residual's norm.

        If the subspace holds a nearly stationary step and a lowest eigenvector of B,
        this is the correction for the hard case.
        """
        if len(self._subspace) > _REDUCED_DIMENSION:
            self._subspace.shrink(ritz_vectors=1)
        for direction in directions:
            self._subspace.add(direction)
        self.best, residual = self._subspace.minimize()
        return self.best, self._problem.B.norm(residual)

    def advance(self) -> Point | None:
        """Solve one eigenproblem, and return a stationary point if it gives one.

        Otherwise prepare the next iteration, and return None.
        """
        problem = self._problem
        for_equation = problem.tol * (
            problem.g_norm + max(-problem.lowest_upper_bound, 0.0)
        )
        for_step = problem.residual_for_accurate_step(self.best.multiplier)
        wanted = min(for_equation, for_step)
        tolerance = _INNER_TOLERANCE_FRACTION * (wanted + problem.rounding)
        pairs = self._bordered.lowest_eigenpairs(
            self._alpha, _INNER_TOLERANCE_FRACTION * tolerance, self._needs_second_pair
        )
        if not pairs:
            # Clustered eigenvalues stall ARPACK, but not the Lanczos run that verifies an
            # interior step.
            interior = self._interior_step()
            return interior if self._verify and self.is_stationary(interior) else None

        first = pairs[0]
        minimizer, residual_norm = self.minimize_in_subspace(*(pair.u for pair in pairs))
        curvature_tolerance = problem.curvature_tolerance(minimizer)
        if first.value >= -curvature_tolerance and first.step_norm <= 1 + problem.tol:
            point: Point | None = self._interior_step()
        else:
            point = self._boundary_step(pairs, tolerance)
        if point is not None and self.is_stationary(point):
            return point
        # No eigenvalue of B is below first.value, so B + sigma*I is then semidefinite.
        is_global = minimizer.multiplier + first.value >= -curvature_tolerance
        if is_global and residual_norm <= problem.residual_tolerance(minimizer):
            return minimizer

        self._narrow_bracket(first, tolerance)
        # If the eigenvalue has reached the lowest one of B, this may be the hard case.
        self._needs_second_pair |= first.value > problem.lowest_upper_bound - tolerance
        self._choose_next_alpha(pairs, residual_norm)
        return None

    def is_stationary(self, point: Point) -> bool:
        """Tell whether the point's residual is within its tolerance, by one product."""
        problem, x, sigma = self._problem, point.x, point.multiplier
        residual_norm = problem.B.norm(problem.times(x) + sigma * x + problem.g)
        return residual_norm <= problem.residual_tolerance(point)

    def _narrow_bracket(self, first: Eigenpair, tolerance: float) -> None:
        """Update the bracket from the lowest eigenpair for the current alpha."""
        problem, bracket = self._problem, self._bracket
        if first.step_norm < 1:  # the norm of the step increases with alpha
            bracket.low = self._alpha
        else:
            bracket.high = self._alpha
        # The optimal alpha is within ||g|| of the lowest eigenvalue of B, which lies
        # between first.value and problem.lowest_upper_bound.
        bracket.low = max(bracket.low, first.value - problem.g_norm - tolerance)
        bracket.high = min(
            bracket.high, problem.lowest_upper_bound + problem.g_norm + tolerance
        )

    def _choose_next_alpha(self, pairs: list[Eigenpair], residual_norm: float) -> None:
        """Interpolate, or bisect if progress has stalled or no eigenpair gives a step."""
        bracket = self._bracket
        width = bracket.high - bracket.low
        residual_has_halved = residual_norm < self._residual_at_progress / 2
        if residual_has_halved or width < self._width_at_progress / 2:
            self._residual_at_progress = min(residual_norm, self._residual_at_progress)
            self._width_at_progress = width
            self._stalled_iterations = 0
        else:
            self._stalled_iterations += 1

        has_stalled = self._stalled_iterations >= _STALLED_ITERATIONS_BEFORE_BISECTION
        usable = next((pair for pair in pairs if pair.gives_step), None)
        if usable is None or has_stalled:
            self._alpha = bracket.middle
        else:
            sample = Sample(self._alpha, usable.value, usable.step_norm)
            self._alpha = bracket.next_alpha(sample, self._problem.lowest_upper_bound)

    def _interior_step(self) -> Point:
        """Return the step of truncated conjugate gradients, with the multiplier 0."""
        problem = self._problem
        relative = problem.residual_tolerance(self.best) / (problem.g_norm or 1.0)
        rtol = _INNER_TOLERANCE_FRACTION * min(relative, problem.tol)
        maxiter = max(problem.products_left, 1)
        found = truncated_cg(
            problem.times, problem.g, 1.0, problem.B.space, rtol, maxiter
        )
        if problem.products_left > 1:
            self.minimize_in_subspace(found.step)
        return Point(found.step, 0.0)

    def _boundary_step(self, pairs: list[Eigenpair], tolerance: float) -> Point | None:
        """Return a step that passes the boundary or the quasi-optimal test, or None."""
        first, second = pairs[0], pairs[-1]
        if first.value >= 0:
            return None
        # Scaling the step x to norm 1 leaves the residual (1 - 1/||x||) g.
        norm = first.step_norm
        if norm and abs(1 - 1 / norm) * self._problem.g_norm <= tolerance:
            return Point(first.u / np.linalg.norm(first.u), -first.value)

        # A unit vector (nu, u) gives a step of norm 1 if nu = 1/sqrt(2). Look for one of
        # the form cos(angle) * first + sin(angle) * second.
        largest_nu = math.hypot(first.nu, second.nu)
        if second is first or 2 * largest_nu**2 < 1:
            return None
        angle_of_largest_nu = math.atan2(second.nu, first.nu)
        angle = angle_of_largest_nu - math.acos(min(0.5**0.5 / largest_nu, 1.0))
        eigenvector_residual = abs(math.sin(angle)) * (second.value - first.value)
        if eigenvector_residual > tolerance:
            return None
        x = math.cos(angle) * first.u + math.sin(angle) * second.u
        return Point(x / np.linalg.norm(x), -first.value)
