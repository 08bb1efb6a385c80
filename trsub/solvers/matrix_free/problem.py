"""The tolerances and stopping tests of SSM and LSTRS.

A feasible step x with a multiplier sigma >= 0, which is zero unless ||x|| = 1, is the
global solution if

    (B + sigma*I) x = -g,    and    B + sigma*I is positive semidefinite.

A point is called *stationary* if it meets the first condition to within
:meth:`KrylovProblem.residual_tolerance`. The second is tested by a Lanczos run from a
random vector, in :meth:`KrylovProblem.negative_curvature`.

B is *graded* if its rows differ greatly in size, and scaling them makes B well
conditioned. Krylov methods are then slow or inaccurate, so this module also decides when
the Moré-Sorensen iteration should take over.
"""

import math

from trsub._checks import EPS, Array
from trsub.solvers.linalg import lanczos
from trsub.solvers.obs import DiagonalProblem, DiagonalSolution, solve_diagonal
from trsub.solvers.problem.operand import Operand
from trsub.solvers.problem.scaled_operator import OutOfProducts
from trsub.solvers.problem.unit_problem import Point, UnitProblem
from trsub.solvers.shifted.factoring import is_low_rank

#: B counts as graded if the sizes of its rows differ by more than this factor.
GRADED_SPREAD = 1e6
# Products count as faulty if their relative error exceeds both this and tol.
_LARGEST_NOISE = 5e-6
# Measuring that error takes this number of products.
_PRODUCTS_TO_MEASURE_NOISE = 3
# After this number of products, the solver checks whether factoring would be faster.
_PRODUCTS_BEFORE_FACTORING_CHECK = 2000
# The tolerance for the step assumes that B + sigma*I has no eigenvalue below this
# fraction of sigma. Otherwise it would tend to zero near the hard case.
_LEAST_RELATIVE_GAP = 1e-3
# A row counts as large if its size exceeds this fraction of the largest.
_LARGE_ROW_FRACTION = 1e-3
# The large rows cancel if a direction among them has a curvature below this fraction of
# their size.
_CANCELLATION_FRACTION = 1e-6
# The search for such a direction may take half as many products as have been used so far,
# or this number if that is more.
_LEAST_CANCELLATION_PRODUCTS = 40
# If B = A'A and a column of A is zero except for rounding, its row of B is below this
# fraction of the largest. Such a row should not make B count as graded.
_NEGLIGIBLE_ROW_FRACTION = 1e-24

NOISE_MESSAGE = (
    "The residual stays above tol, so the products with B are probably noisy, not "
    "linear or not symmetric; check the products, or increase tol."
)


class KrylovProblem(UnitProblem):
    """A :class:`UnitProblem` with tolerances, whose errors are relative to ||B||."""

    def __init__(
        self, B: Operand, g: Array, radius: float, tol: float, seed: int, max_matvecs: int
    ) -> None:
        super().__init__(B, g, radius, seed, max_matvecs)
        self._tol, self._seed = tol, seed
        self._noise_is_measured = False
        self._products_are_faulty = False
        self._next_factoring_check: float = _PRODUCTS_BEFORE_FACTORING_CHECK

    @property
    def tol(self) -> float:
        """The user's tolerance, or the relative error of a product if that is larger."""
        return max(self._tol, self._relative_product_error)

    @property
    def rounding(self) -> float:
        """An estimate of the error in B v, for a unit vector v."""
        return self._relative_product_error * self.norm_lower_bound

    @property
    def eigenvalue_rounding(self) -> float:
        """The magnitude up to which an eigenvalue cannot be told from rounding."""
        return 4 * self.rounding

    @property
    def _relative_product_error(self) -> float:
        return max(16 * EPS, 4 * self.precision)

    def times(self, v: Array) -> Array:
        """Return B v in the problem's units, as a new array."""
        if self.B.matvecs >= self._next_factoring_check:
            self.stop_if_factoring_is_better()
        return super().times(v)

    def minimize_in_eigenbasis(
        self, values: Array, coordinates: Array, size: float
    ) -> DiagonalSolution:
        """Return the minimizer in a subspace, in the basis of its Ritz vectors.

        The arguments are those of ``DiagonalProblem``.
        """
        return solve_diagonal(DiagonalProblem(values, coordinates, 1.0, size=size))

    def radial_curvature(self, sigma: float) -> float:
        """Return c, for which Newton's method has the matrix ``B + sigma*I + c x x'``.

        On the boundary c is infinite, which makes the Newton step tangent to the sphere.
        """
        return math.inf if sigma > 0 else 0.0

    def bound_on_minimizer(self, sigma: float) -> float:
        """Return a bound on ||x|| at the solution, if ``B + sigma*I`` is semidefinite."""
        return 1.0

    def value_in_subspace(self, point: Point) -> float:
        """Return the model's value at a minimizer in a subspace, without a product."""
        return (self.B.dot(point.x, self.g) - point.multiplier) / 2

    def stop_if_factoring_is_better(self) -> None:
        """Raise ``OutOfProducts`` to end a slow iteration, if factoring will do better.

        If B may not be formed yet, the check is repeated once it may.
        """
        if self.prefers_factoring(GRADED_SPREAD):
            raise OutOfProducts
        if not self.may_form_matrix:
            self._next_factoring_check = self.products_before_forming

    def stop_checking_for_factoring(self) -> None:
        """Keep later products from calling :meth:`stop_if_factoring_is_better`."""
        self._next_factoring_check = math.inf

    def prefers_factoring(self, spread: float) -> bool:
        """Tell whether the Moré-Sorensen iteration should take over.

        It should if B is compact, if B can be formed from the remaining products, or if
        B is graded with rows whose sizes differ by more than the factor ``spread``.
        """
        self.stop_checking_for_factoring()  # The products below must not start a check.
        if self._products_are_faulty:
            return False
        if is_low_rank(self.B):
            return True
        if self.may_form_matrix:
            return self.products_left > 2 * self.B.n
        sizes = self.row_sizes
        # A tiny row is ignored only if it is also too small to change the model's value.
        cauchy_decrease = (
            self.g_norm * self.g_norm / (self.norm_lower_bound + self.g_norm or 1.0)
        )
        tiny = _NEGLIGIBLE_ROW_FRACTION * self.ranks.max_norm(sizes)
        negligible = min(tiny, EPS * cauchy_decrease)
        rows_differ = (
            self.largest_to_smallest_ratio(sizes * (sizes > negligible)) > spread
        )
        return rows_differ and not self._large_rows_cancel()

    def _large_rows_cancel(self) -> bool:
        """Tell whether a direction of low curvature lies among the largest rows.

        That happens with a term such as ``1e18 * u u'``. B is then ill conditioned but
        not graded: scaling would not reduce the rounding errors, and would spread out
        eigenvalues that were clustered.
        """
        sizes = self.row_sizes
        largest = self.ranks.max_norm(sizes)
        max_products = max(_LEAST_CANCELLATION_PRODUCTS, self.B.matvecs // 2)
        start = self.start * (sizes > _LARGE_ROW_FRACTION * largest)
        start /= self.B.norm(start)
        bound = _CANCELLATION_FRACTION * _LARGE_ROW_FRACTION * largest
        search = lanczos.search_below(
            self.times, start, self.B.space, bound, max_products, refine=False
        )
        z = search.eigenvector()
        z /= self.B.norm(z)
        mean_row_size = self.B.dot(z, sizes * z)
        lies_in_large_rows = mean_row_size > _LARGE_ROW_FRACTION * largest
        has_low_curvature = abs(search.lowest) < _CANCELLATION_FRACTION * mean_row_size
        return lies_in_large_rows and has_low_curvature

    def measure_noise(self) -> None:
        """Measure the error of the products once, and adapt the tolerances to it."""
        if self._noise_is_measured or self.products_left < _PRODUCTS_TO_MEASURE_NOISE:
            return
        self._noise_is_measured = True
        noise = self.nonlinearity(self.times, self.norm_lower_bound)
        self._products_are_faulty = noise > max(_LARGEST_NOISE, self._tol)
        self.noise = 0.0 if self._products_are_faulty else noise

    def residual_for_accurate_step(self, sigma: float) -> float:
        """Return the residual norm that leaves an error of about sqrt(tol) in the step.

        That is sqrt(tol) times the lowest eigenvalue of ``B + sigma*I``.
        """
        curvature = max(self.lowest_upper_bound + sigma, _LEAST_RELATIVE_GAP * sigma)
        return math.sqrt(self.tol) * curvature

    def residual_tolerance(self, point: Point) -> float:
        """Return the largest norm of the residual at which ``point`` is stationary.

        The residual must be small beside the terms of its equation, and small enough for
        an accurate value and an accurate step. The rounding error of B x is added.
        """
        tol, sigma = self.tol, point.multiplier
        x_norm = self.B.norm(point.x)
        allowed_value_error = tol * self.decrease(point)
        for_equation = tol * (self.g_norm + sigma * x_norm)
        # A residual of norm r changes the value by about min(r, r**2 / curvature).
        # The factors 1/4, 0.1 and 1/10 are safety margins.
        curvature = max(self.lowest_upper_bound + sigma, 0.0)
        for_value = max(
            allowed_value_error / 4, 0.1 * math.sqrt(allowed_value_error * curvature)
        )
        for_step = self.residual_for_accurate_step(sigma) / 10
        return min(for_equation, for_value, for_step) + self.rounding * x_norm

    def curvature_tolerance(self, point: Point) -> float:
        """Return how far below zero an eigenvalue of ``B + sigma*I`` may lie.

        Such an eigenvalue changes the optimal value by no more than a part of the error
        that tol allows, or cannot be told from rounding.
        """
        for_value = self.tol / 4 * min(self.decrease(point), self.norm_lower_bound)
        return for_value + self.eigenvalue_rounding

    def negative_curvature(self, point: Point) -> Array | None:
        """Return a direction of negative curvature of ``B + sigma*I``, or None.

        None shows that a stationary ``point`` is the global solution. That conclusion is
        wrong with a probability of at most ``lanczos.MISS_PROBABILITY``.
        """
        if self.norm_lower_bound == 0:
            return None
        matvecs_before = self.B.matvecs
        bound = -point.multiplier - self.curvature_tolerance(point)
        try:
            search = lanczos.search_below(
                self.times, self.start, self.B.space, bound, self.products_left
            )
            self.lowest_upper_bound = min(self.lowest_upper_bound, search.lowest)
            if search.is_ruled_out:
                return None
            direction: Array = search.eigenvector()
            # The next point will depend on this start vector, so the test of that point
            # needs an independent one.
            self._seed += 1
            self.start = lanczos.random_direction(self.B.space, self._seed)
            return direction
        finally:
            self.proof_matvecs += self.B.matvecs - matvecs_before

    def out_of_products_message(self, stationary: bool) -> str:
        """Return the message for a solver that has reached ``max_matvecs``."""
        if stationary:
            return (
                f"The step is stationary, but max_matvecs={self.max_matvecs} products "
                "were too few to show that it is a global minimizer; increase "
                "max_matvecs, or pass verify=False if B is positive semidefinite."
            )
        return (
            f"No solution was found within max_matvecs={self.max_matvecs} products, so B "
            "is probably ill conditioned; increase max_matvecs or tol."
        )
