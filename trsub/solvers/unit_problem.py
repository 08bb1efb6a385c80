"""A subproblem in units where the radius, and the larger of B and g, are 1."""

import math

import attrs
import numpy as np

from trsub._checks import Array
from trsub.solvers import lanczos
from trsub.solvers.operand import Operand
from trsub.solvers.solution import Case, Solution

# Past this multiple of |g|/|B|, a larger radius only stretches a boundary step.
_WIDEST = 1e40
# The rounding error of a product, in units of the operator's precision.
_ROUNDING = 16
# B + multiplier*I counts as singular, in the reported case, below this share.
_HARD = 1e-6

NOISY = (
    "The residual stays above tol, so the products with B are probably noisy, not "
    "linear or not symmetric; check them, or raise tol."
)


class OutOfProducts(Exception):
    """The solver has used its ``max_matvecs``."""


@attrs.frozen(eq=False)
class Point:
    """A step and a multiplier in the units of a :class:`UnitProblem`."""

    x: Array
    multiplier: float


class UnitProblem:
    """What the iterative global solvers share: units, tests and the way back.

    Attributes
    ----------
    g : ndarray
        The gradient in these units, of length ``g_norm``.
    start : ndarray
        A seeded random unit vector.
    size : float
        A lower bound on the norm of B, which solvers may raise.
    lowest : float
        An upper bound on its lowest eigenvalue, which solvers may lower.
    """

    def __init__(
        self,
        B: Operand,
        g: Array,
        radius: float,
        tol: float,
        seed: int = 0,
        max_matvecs: float = math.inf,
    ) -> None:
        self.B, self.ranks, self.tol = B, B.ranks, tol
        self._max_matvecs, self._proof_matvecs = max_matvecs, 0
        self._seed = seed
        self.dimension = int(B.ranks.total(B.n))
        self.start = lanczos.random_direction(B.n, B.ranks, seed)
        product = B.borrow_product(self.start)
        probe, g_norm = B.norm(product), B.norm(g)
        self._radius = self._reach = radius
        if probe and g_norm:
            self._reach = min(radius, _WIDEST * (g_norm / probe)) or radius
        slope = g_norm / self._reach
        self.unit = max(probe, slope) or 1.0
        self.g_norm = 1.0 if slope >= self.unit else slope / self.unit
        self.g = g / (g_norm or 1.0) * self.g_norm
        self.size = probe / self.unit
        self.lowest = B.dot(self.start, product) / self.unit

    @property
    def products_left(self) -> int:
        """How many products remain, with one set aside for the final value."""
        return int(min(self._max_matvecs - self.B.matvecs - 1, 2**31))

    @property
    def rounding(self) -> float:
        """The error of a product with a unit vector."""
        return _ROUNDING * self.B.precision * self.size

    def times(self, v: Array) -> Array:
        """Return B v in these units, as a new array."""
        if self.products_left <= 0:
            raise OutOfProducts
        return self.B.borrow_product(v) / self.unit

    def target(self, point: Point) -> float:
        """Return the residual at which a point is stationary."""
        tol, sigma = max(self.tol, _ROUNDING * self.B.precision), point.multiplier
        reach, loss = self.B.norm(point.x), tol * self._decrease(point)
        # A residual r costs up to r in value, or r*r over the least curvature.
        harmless = max(loss, 0.1 * math.sqrt(loss * max(self.lowest + sigma, 0.0)))
        return min(tol * (self.g_norm + sigma * reach), harmless) + self.rounding * reach

    def slack(self, point: Point) -> float:
        """Return how negative B + multiplier*I may be, at little cost in value."""
        tol = max(self.tol / 4, self.B.precision)
        return tol * min(self._decrease(point), self.size) + 4 * self.rounding

    def _decrease(self, point: Point) -> float:
        return (abs(self.B.dot(self.g, point.x)) + point.multiplier) / 2

    def refutation(self, point: Point) -> Array | None:
        """Return a direction that shows a stationary point not to be global.

        None means that there is none, but for ``lanczos.MISS_PROBABILITY``.
        """
        if self.size == 0:
            return None
        before = self.B.matvecs
        bound = -point.multiplier - self.slack(point)
        try:
            search = lanczos.search_below(
                self.times, self.start, self.ranks, bound, self.products_left
            )
            self.lowest = min(self.lowest, search.lowest)
            if search.cleared:
                return None
            direction = search.eigenvector()
            # The next point depends on this start, so its test needs another.
            self._seed += 1
            self.start = lanczos.random_direction(self.B.n, self.ranks, self._seed)
            return direction
        finally:
            self._proof_matvecs += self.B.matvecs - before

    def out_of_products(self, stationary: bool) -> str:
        """Return the message for a solver that has used its products."""
        if stationary:
            return (
                f"The step is stationary, but max_matvecs={self._max_matvecs} did not "
                "suffice to show that it is global; raise it, or pass verify=False if "
                "B is known to be positive semidefinite."
            )
        return (
            f"No solution within max_matvecs={self._max_matvecs}; B is probably ill "
            "conditioned, so raise max_matvecs or tol."
        )

    def solution(self, point: Point, iterations: int, message: str = "") -> Solution:
        """Return a feasible solution in the user's units; a message means failure."""
        x, sigma = point.x, point.multiplier
        reach = self.B.norm(x)
        if reach > 1:
            x = x / reach
        length = self._radius if reach > 0.5 else self._reach
        product = self.B.borrow_product(x)
        bend = self.B.dot(x, product)
        # Solvers track the residual by recurrences, which noise deceives.
        error = self.B.norm(product / self.unit + sigma * x + self.g)
        if error > 100 * self.target(point):
            message = message or NOISY
        slope = self.B.dot(x, self.g) * (self.unit * self._reach)
        case = Case.BOUNDARY if sigma > 0 or reach > 1 - 1e-12 else Case.INTERIOR
        if sigma > 0 and self.lowest + sigma <= _HARD * sigma:
            case = Case.HARD
        return Solution(
            np.multiply(x, length),
            (slope + length * bend / 2) * length,
            sigma * self.unit,
            case,
            not message,
            iterations,
            proof_matvecs=self._proof_matvecs,
            message=message,
        )
