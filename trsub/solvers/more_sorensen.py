"""The Moré-Sorensen solver.

The problem is first scaled so that the radius is 1. Let ``x = -(B + sigma*I)^-1 g``. The
solution has a multiplier ``sigma >= max(0, -lambda_min)``, and either sigma = 0 or
``||x|| = 1``. Newton's method on the secular equation ``1/||x|| = 1`` is

    sigma <- sigma + (||x|| - 1) / (u' (B + sigma*I)^-1 u),  where u = x/||x||.

Each trial value of sigma takes one factorization, and narrows a bracket [low, high] on
the multiplier. A Newton iterate outside the bracket is replaced by a point inside it.

In the hard case, ``||x|| < 1`` for every sigma above ``-lambda_min``. Inverse iteration
then gives an approximate lowest eigenvector z, and the step is ``x + tau*z``, with tau
chosen to reach the boundary.

Moré and Sorensen, "Computing a trust region step", SIAM Journal on Scientific and
Statistical Computing, 1983. For compact operators: Erway and Marcia, "MSS: MATLAB
software for L-BFGS trust-region subproblems", arXiv:1212.1525.
"""

import math

import attrs

from trsub import _checks
from trsub._checks import EPS, Array
from trsub.solvers.base import SubproblemSolver
from trsub.solvers.linalg.lanczos import Product
from trsub.solvers.problem.operand import Operand
from trsub.solvers.problem.scaled_operator import OutOfProducts
from trsub.solvers.problem.unit_problem import EvaluatedPoint, Point, UnitProblem
from trsub.solvers.shifted.base import ShiftedSystems, rounding_limit
from trsub.solvers.shifted.factoring import (
    MAX_FACTORIZATION_COST,
    direct_systems,
    is_low_rank,
    systems_from_products,
)
from trsub.solvers.shifted.small_dense import MAX_SMALL_SIZE, solve_small
from trsub.solvers.solution import ROUNDING_MESSAGE, Solution

# The steps of inverse iteration for each trial whose step lies inside the ball.
_INVERSE_ITERATIONS = 3
# A safeguarded trial lies at least this fraction of the bracket above its lower end.
_LEAST_BRACKET_FRACTION = 0.01
# A multiplier counts as 0 only if reducing it to 0 changes the step by at most this
# fraction of its length.
_NEGLIGIBLE_STEP_CHANGE = 1e-6
# A curvature or a multiplier counts as 0 if it is at most this multiple of its rounding
# error.
_ZERO_IN_ROUNDING_ERRORS = 4
# The Tikhonov shift that separates the null space of B from the other eigenvectors, as a
# multiple of the largest eigenvalue that counts as 0.
_TIKHONOV_FACTOR = 300
# The number of passes that remove the step's component in the null space. With the shift
# above, each pass leaves less than a hundredth of that component.
_FILTER_PASSES = 4
# The limit on products, if the shifted systems are solved iteratively. It equals the
# default of SSM.
_MAX_PRODUCTS = 100_000


@attrs.frozen
class MoreSorensen(SubproblemSolver):
    r"""The global solution by Newton's method, with a factorization for each trial.

    It factors dense arrays up to n = 10,000, and sparse matrices whose factor has
    up to 50 million entries. It takes compact operators of any size; for L-BFGS that
    is the MSS method of Erway and Marcia. It takes a
    :class:`PreconditionedQuasiNewton` too. If ``norm`` or the initial matrix is sparse,
    gamma must not be negative.

    Parameters
    ----------
    tol : float, default 1e-12
        Stop when the residual is this fraction of ``||g|| + multiplier*||p||``,
        and the duality gap this fraction of the decrease.
    maxiter : int, default 200
        The maximum number of factorizations.

    See Also
    --------
    OBS : Faster for a compact operator in the 2-norm.
    SSM : For an operator that only gives products.

    Notes
    -----
    A bracket safeguards the multiplier. Inverse iteration gives a direction of
    least curvature, which raises the bracket's lower end. In the hard case, the step
    follows that direction to the boundary. Every test estimates the rounding error of
    each variable separately, so the rows of B may differ widely in scale.

    Examples
    --------
    >>> import trsub
    >>> solution = trsub.MoreSorensen().solve([[-2, 0], [0, 1]], [0, 1], 1)
    >>> print(solution.case, round(solution.value, 6))
    hard -1.166667
    """

    distributed = True
    _factors_pencils = True

    tol: float = _checks.setting(_checks.fraction, 1e-12)
    maxiter: int = _checks.setting(_checks.count, 200)

    @classmethod
    def refusal(cls, B: Operand) -> str | None:
        """Return why ``B + sigma*I`` cannot be factored, or None if it can."""
        if is_low_rank(B):
            return None
        if B.dense is not None and B.ranks.size > 1:
            return "it cannot factor a dense array that is split over ranks"
        if _is_small_and_dense(B):
            return None
        if B.elimination is not None:
            return B.elimination.refusal
        if B.original.has_spectrum or B.preconditioned is not None:
            # M or the initial matrix is sparse. With equality=True, B may have been
            # shifted to find a negative multiplier. Those systems are solved iteratively.
            if B.shift:
                return None
            sparse = "norm" if B.preconditioned is None else "norm or initial matrix"
            too_large = B.initial_elimination and B.initial_elimination.refusal
            return too_large or f"with a sparse {sparse}, it needs gamma to be positive"
        return (
            "it needs a dense array or a compact operator, or a sparse matrix on one rank"
        )

    def find_step(self, B: Operand, g: Array, radius: float) -> Solution:
        """Return the global solution, by a safeguarded search for the multiplier."""
        if _is_small_and_dense(B):
            solution = solve_small(B.matrix, g, radius, self.tol, self.maxiter)
            if solution is not None:
                return solution
        problem = UnitProblem(B, g, radius, max_matvecs=_MAX_PRODUCTS)
        try:
            return solve_by_factoring(problem, self.tol, self.maxiter, max_cost=math.inf)
        except OutOfProducts:
            origin = EvaluatedPoint(0 * g, 0.0, 0.0, 0.0)
            cauchy = problem.better_of_point_and_cauchy(origin, 0.0)
            message = f"No solution within {_MAX_PRODUCTS} products; use SSM."
            return problem.solution(cauchy, 0, message)


def _is_small_and_dense(B: Operand) -> bool:
    return B.dense is not None and B.n <= MAX_SMALL_SIZE


def solve_by_factoring(
    problem: UnitProblem,
    tol: float,
    maxiter: int,
    iterations: int = 0,
    max_cost: float = MAX_FACTORIZATION_COST,
) -> Solution:
    """Return the solution from at most ``maxiter`` trials of the Moré-Sorensen method.

    ``iterations`` is the number that another solver has already taken; it is added to
    the reported count. If a factorization would cost more than ``max_cost`` products,
    the shifted systems come from products instead.
    """
    systems = direct_systems(problem, max_cost=max_cost) or systems_from_products(problem)
    search = _MultiplierSearch(problem, systems, tol)
    converged = search.solve_if_trivial()
    while not converged and search.trials < maxiter:
        converged = search.try_multiplier()
    point, _ = problem.evaluate(search.best)
    rounding = systems.error_norm + systems.projection_error(problem.g)
    multiplier_is_zero = point.multiplier <= _ZERO_IN_ROUNDING_ERRORS * rounding
    if converged and search.null_vector_error and multiplier_is_zero:
        # B is singular. The first threshold covers every null vector. If it gives a
        # worse value, the second preserves the small eigenvalues of a graded matrix.
        for threshold in (systems.error_norm, search.null_vector_error):
            shortest = _minimum_norm_solution(problem, systems, point, threshold, tol)
            if shortest is not None:
                point = shortest
                break
    allowed_error = rounding_limit(problem.precision) * problem.decrease(point)
    message = ""
    if allowed_error and systems.optimum_is_uncertain(
        point.x, point.multiplier, allowed_error
    ):
        message = ROUNDING_MESSAGE
    elif not converged:
        message = f"No solution in maxiter={maxiter} factorizations; raise it, or tol."
    if message:
        point = problem.better_of_point_and_cauchy(point, systems.error(point.x, 0.0))
    return problem.solution(point, iterations + search.trials, message)


def _minimum_norm_solution(
    problem: UnitProblem,
    systems: ShiftedSystems,
    minimizer: EvaluatedPoint,
    threshold: float,
    tol: float,
) -> EvaluatedPoint | None:
    """Return the shortest minimizer of a singular model.

    Eigenvalues up to ``threshold`` count as 0. The result is None unless the step lies
    inside the ball, with a value as low as that of ``minimizer`` up to rounding and tol.

    The matrix ``D = shift * (B + shift*I)^-1`` leaves null vectors unchanged, and shrinks
    the eigenvectors whose eigenvalues are far above the shift. Three steps of iterated
    Tikhonov regularization give ``x = -(I + D + D**2) (B + shift*I)^-1 g``. Rounding adds
    a component in the null space to x, which products with ``I - D**3`` then remove.
    """
    shift = _TIKHONOV_FACTOR * max(threshold, minimizer.multiplier)
    solve = systems.factor(shift)
    if solve is None:
        return None

    def D(v: Array) -> Array:
        return shift * solve(v)

    x = -solve(problem.g)
    x = x + D(x + D(x))
    for _ in range(_FILTER_PASSES):
        x = x - D(D(D(x)))
    shortest, _ = problem.evaluate(Point(x, 0.0))
    slack = systems.error(minimizer.x, 0.0) + systems.projection_error(problem.g)
    slack -= tol * minimizer.value
    is_inside = problem.B.norm(x) < 1
    return shortest if is_inside and shortest.value <= minimizer.value + slack else None


class _MultiplierSearch:
    """The state of the safeguarded Newton iteration on the multiplier sigma.

    In the methods, x is ``-(B + sigma*I)^-1 g`` for the current sigma, and ``tangent`` is
    ``(B + sigma*I)^-1 x/||x||``, which equals ``-(dx/dsigma)/||x||``. A ``resolution`` is
    the smallest change of sigma that is not hidden by the rounding errors of a solve.

    Attributes
    ----------
    best : Point
        The solution, or until that is found, the boundary step of least residual.
    trials : int
        The number of multipliers that have been tried.
    null_vector_error : float
        The rounding error of z'Bz, for the latest unit vector z whose curvature z'Bz
        could not be distinguished from 0. It is 0 if there has been no such vector.
    """

    def __init__(self, problem: UnitProblem, systems: ShiftedSystems, tol: float) -> None:
        self._problem, self._systems, self._tol = problem, systems, tol
        lowest_lower_bound, lowest_upper_bound = systems.lowest_bounds
        problem.lowest_upper_bound = lowest_upper_bound
        # On the boundary, ||g|| - lambda_max <= sigma <= ||g|| - lambda_min. The upper
        # end is raised by a few rounding errors.
        self._low = max(
            0.0, -problem.lowest_upper_bound, problem.g_norm - systems.highest_bound
        )
        self._high = max(0.0, problem.g_norm - lowest_lower_bound) * (1 + 8 * EPS)
        self._high += 4 * systems.error_norm
        self._eigenvector = problem.start
        # The resolution along that approximate lowest eigenvector.
        self._resolution = 0.0
        low_may_be_definite = self._low > -problem.lowest_upper_bound
        self._sigma = self._low if low_may_be_definite else self._safeguarded_trial()
        self._zero_is_untried = (
            self._low == 0 < self._sigma and problem.lowest_upper_bound > 0
        )
        self.best = Point(0 * problem.g, 0.0)
        self._best_residual = math.inf
        self.trials = 0
        self.null_vector_error = 0.0

    def solve_if_trivial(self) -> bool:
        """Tell whether B = 0, or g = 0 with B semidefinite; ``best`` then solves it."""
        problem, systems = self._problem, self._systems
        if systems.highest_bound == 0 == systems.lowest_bounds[0]:
            # In the problem's units, ||g|| is then 1 or 0.
            self.best = Point(-problem.g, problem.g_norm)
            return True
        return problem.g_norm == 0 and systems.is_semidefinite()

    def try_multiplier(self) -> bool:
        """Try the current sigma, and tell whether ``best`` is now the solution."""
        problem, B, sigma = self._problem, self._problem.B, self._sigma
        self.trials += 1
        solve = self._systems.factor(sigma)
        if solve is None:
            self._increase_after_failed_factorization()
            return False
        x = -solve(problem.g)
        norm = B.norm(x)
        tangent = solve(x / norm) if norm else x
        if norm and sigma <= _ZERO_IN_ROUNDING_ERRORS * self._systems.error_norm:
            # If B is singular, the tangent may be close to a null vector. Record that.
            self._rayleigh_quotient(x / norm, tangent)
        if norm <= 1 and sigma == 0:
            self.best = Point(x, 0.0)
            return True
        newton_sigma, resolution = -math.inf, 0.0
        if norm:
            residual = problem.g_norm * abs(1 - 1 / norm)
            if self._test_boundary_step(x / norm, residual):
                return True
            newton_sigma, resolution = self._newton_iterate(x, norm, tangent)
            # If rounding hides the change of sigma, apply the change to x instead.
            is_hidden = abs(newton_sigma - sigma) <= resolution
            if is_hidden and self._move_to_boundary(x, x / norm, tangent, resolution):
                return True
        return self._update_bracket(solve, x, norm, tangent, newton_sigma, resolution)

    def _increase_after_failed_factorization(self) -> None:
        """Make sigma the lower end of the bracket, since B + sigma*I is not definite."""
        sigma = self._sigma
        if sigma >= self._high:
            # Rounding has made the upper end too low, so widen the bracket.
            self._high = sigma + 4 * max(self._resolution, sigma - self._low)
        self._low = sigma
        self._sigma = self._safeguarded_trial()

    def _newton_iterate(
        self, x: Array, norm: float, tangent: Array
    ) -> tuple[float, float]:
        """Return Newton's next sigma and its resolution; ``norm`` is ``||x||``."""
        B, sigma, error = self._problem.B, self._sigma, self._systems.error
        slope = B.dot(x / norm, tangent)
        newton_sigma = sigma + (norm - 1) / slope
        # To first order, an error E in B changes ||x|| as much as a change of sigma by
        # tangent'E u / slope does, with u = x/||x||. Cauchy-Schwarz bounds that change.
        tangent_norm = B.norm(tangent)
        tangent_error = error(tangent / tangent_norm, sigma)
        resolution = math.sqrt(tangent_error) * (tangent_norm / slope)
        resolution *= math.sqrt(error(x / norm, sigma))
        return newton_sigma, resolution

    def _update_bracket(
        self,
        solve: Product,
        x: Array,
        norm: float,
        tangent: Array,
        newton_sigma: float,
        resolution: float,
    ) -> bool:
        """Narrow the bracket and choose the next sigma; ``norm`` is ``||x||``.

        Return True instead if x is inside the ball and leads to the solution.
        """
        sigma, trial = self._sigma, newton_sigma
        if norm > 1:
            self._low = sigma
            # From the left, Newton's iterates do not pass the root. So the bracket must
            # contain the trial, which must differ from sigma despite rounding.
            trial = max(trial, sigma + resolution / 8)
            self._high = max(self._high, trial + resolution)
        else:
            self._high = sigma
            if self._test_interior_and_hard_cases(solve, x, tangent):
                return True
        if trial <= 0 == self._low and self._zero_is_untried:
            self._sigma = 0.0
            self._zero_is_untried = False
        elif self._low < trial < self._high:
            self._sigma = trial
        else:
            self._sigma = self._safeguarded_trial()
        return False

    def _safeguarded_trial(self) -> float:
        """Return a multiplier above the bracket's lower end, to replace Newton's.

        It is close to the lower end if that may be ``-lambda_min``, as in the hard case.
        Otherwise it is at least the geometric mean of the two ends.
        """
        low, high = self._low, self._high
        trial = low + _LEAST_BRACKET_FRACTION * (high - low)
        if low > -self._problem.lowest_upper_bound + 2 * self._resolution:
            trial = max(trial, math.sqrt(low) * math.sqrt(high))
        # The trial must differ from the lower end despite rounding.
        return max(trial, low + self._resolution / 4, low * (1 + 2 * EPS))

    def _rayleigh_quotient(self, v: Array, w: Array) -> tuple[Array, float, float]:
        """Return ``z = w/||w||``, z'Bz and its error, for ``w = (B + sigma*I)^-1 v``.

        If z'Bz counts as 0, the error is also stored as ``null_vector_error``.
        """
        w_norm = self._problem.B.norm(w)
        z = w / w_norm
        quotient = self._problem.B.dot(v, z) / w_norm - self._sigma
        error = self._systems.error(z, self._sigma)
        if abs(quotient) <= _ZERO_IN_ROUNDING_ERRORS * error:
            self.null_vector_error = error
        return z, quotient, error

    def _test_boundary_step(self, step: Array, residual: float, gap: float = 0.0) -> bool:
        """Tell whether a step on the boundary meets the tolerance.

        ``residual`` is ``||(B + sigma*I) step + g||``, and ``gap`` bounds the duality
        gap. The step becomes ``best`` if it passes, or has the least residual so far.
        """
        point, problem = Point(step, self._sigma), self._problem
        is_stationary = residual <= self._tol * (problem.g_norm + self._sigma)
        converged = is_stationary and gap <= self._tol * problem.decrease(point)
        if converged or residual < self._best_residual:
            self.best, self._best_residual = point, residual
        return converged

    def _test_interior_and_hard_cases(
        self, solve: Product, x: Array, tangent: Array
    ) -> bool:
        """Tell whether an x inside the ball leads to the solution, and set ``best``.

        Inverse iteration first improves the eigenvector, and with it the upper bound on
        lambda_min and the lower end of the bracket.
        """
        problem, B, sigma = self._problem, self._problem.B, self._sigma
        w = self._eigenvector
        for _ in range(_INVERSE_ITERATIONS):
            v = w / B.norm(w)
            w = solve(v)
        self._eigenvector, quotient, self._resolution = self._rayleigh_quotient(v, w)
        quotient_error = self._resolution / 2 + 4 * EPS * sigma
        problem.lowest_upper_bound = min(
            problem.lowest_upper_bound, quotient + quotient_error
        )
        self._low = max(self._low, -problem.lowest_upper_bound)
        interior = Point(x, 0.0)
        # Sigma is negligible if reducing it to 0 would change neither the value nor x.
        sigma_is_negligible = (
            sigma <= self._tol * problem.decrease(interior)
            and sigma * B.norm(tangent) <= _NEGLIGIBLE_STEP_CHANGE
        )
        if sigma_is_negligible or sigma <= self._resolution:
            self.best = interior
            return True
        is_indefinite = quotient < -2 * quotient_error
        return is_indefinite and self._move_to_boundary(x, v, w, self._resolution)

    def _move_to_boundary(self, x: Array, v: Array, w: Array, resolution: float) -> bool:
        """Tell whether ``x + tau*z``, on the boundary, is the solution; update ``best``.

        Here v is a unit vector, ``w = (B + sigma*I)^-1 v`` and ``z = w/||w||``. Of the
        two roots of ``||x + tau*z|| = 1``, tau is the one of smaller magnitude. The
        residual of the step is ``tau*v/||w||``.
        """
        B = self._problem.B
        w_norm = B.norm(w)
        z = w / w_norm
        norm = B.norm(x)
        xz = B.dot(x, z)
        one_minus_xx = (1 - norm) * (1 + norm)
        discriminant = xz**2 + one_minus_xx
        if discriminant <= 0:
            return False
        tau = one_minus_xx / (xz + math.copysign(math.sqrt(discriminant), xz))
        step = x + tau * z
        step /= B.norm(step)
        residual = abs(tau) / w_norm
        if residual <= 2 * resolution:  # Rounding allows no smaller residual.
            self.best = Point(step, self._sigma)
            return True
        gap = tau**2 * B.dot(v, z) / w_norm  # tau**2 * z'(B + sigma*I)z
        return self._test_boundary_step(step, residual, gap)
