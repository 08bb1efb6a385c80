"""A subproblem in units where the radius, and the larger of B and g, are 1."""

import math

import attrs
import numpy as np

from trsub._checks import EPS, Array
from trsub.solvers.linalg import lanczos
from trsub.solvers.problem.operand import Operand
from trsub.solvers.problem.scaled_operator import ScaledOperator
from trsub.solvers.solution import HARD_GAP, Case, Solution

# Past this multiple of |g|/|B|, a larger radius only stretches a boundary step.
_WIDEST = 1e40

_TOO_WIDE = (
    f"B is singular, and the radius is over {_WIDEST:g} times ||g||/||B||, so the step "
    "stops short of the boundary; use a smaller radius."
)


@attrs.frozen(eq=False)
class Point:
    """A step and a multiplier in the units of a :class:`UnitProblem`."""

    x: Array
    multiplier: float


@attrs.frozen(eq=False)
class EvaluatedPoint(Point):
    """A feasible point with g'x and x'Bx."""

    slope: float
    curvature: float

    @property
    def value(self) -> float:
        """The model's value."""
        return self.slope + self.curvature / 2


class UnitProblem(ScaledOperator):
    """What the iterative global solvers share: the units, and the way back.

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
    curvature_along_g : float or None
        The Rayleigh quotient of g, once a solver has it.
    """

    def __init__(
        self,
        B: Operand,
        g: Array,
        radius: float,
        seed: int = 0,
        max_matvecs: float = math.inf,
    ) -> None:
        self.start = lanczos.random_direction(B.space, seed)
        product = B.borrow_product(self.start)
        probe, g_norm = B.norm(product), B.norm(g)
        self._radius = self._length_unit = radius
        if probe and g_norm:
            self._length_unit = min(radius, _WIDEST * (g_norm / probe)) or radius
        slope = g_norm / self._length_unit
        super().__init__(B, max(probe, slope) or 1.0, max_matvecs)
        self.g_norm = 1.0 if slope >= self.unit else slope / self.unit
        self.g = g / (g_norm or 1.0) * self.g_norm
        self.size = probe / self.unit
        self.lowest = B.dot(self.start, product) / self.unit
        self.curvature_along_g: float | None = None
        self.proof_matvecs = 0

    def decrease(self, point: Point) -> float:
        """Return the model's decrease, if the point is stationary."""
        return (abs(self.B.dot(self.g, point.x)) + point.multiplier) / 2

    def evaluate(self, point: Point) -> tuple[EvaluatedPoint, Array]:
        """Return the point made feasible, and its residual, by one product."""
        B, sigma = self.B, point.multiplier
        x = point.x / max(B.norm(point.x), 1.0)
        product = self.unbudgeted_times(x)
        found = EvaluatedPoint(x, sigma, B.dot(x, self.g), B.dot(x, product))
        return found, product + sigma * x + self.g

    def at_least_cauchy(
        self, found: EvaluatedPoint, uncertainty: float
    ) -> EvaluatedPoint:
        """Return ``found`` if it surely beats the Cauchy point, else that point."""
        direction, curvature = self.g / -(self.g_norm or 1.0), self.curvature_along_g
        if curvature is None:
            curvature = self.B.dot(direction, self.unbudgeted_times(direction))
        t = self.g_norm / curvature if curvature > self.g_norm else float(self.g_norm > 0)
        sigma = self.g_norm - curvature if t == 1 else 0.0
        cauchy = EvaluatedPoint(t * direction, sigma, -t * self.g_norm, t * t * curvature)
        return found if found.value + uncertainty <= cauchy.value else cauchy

    def solution(
        self, found: EvaluatedPoint, iterations: int, message: str = ""
    ) -> Solution:
        """Return the solution in the user's units; a message means failure."""
        sigma, norm = found.multiplier, self.B.norm(found.x)
        length = self._length_unit
        if norm > 0.5 and found.curvature < found.slope / EPS:  # g plays no part
            length = self._radius
        elif norm > 0.5 and length < self._radius:
            message = message or _TOO_WIDE
        slope = found.slope * (self.unit * self._length_unit)
        case = Case.BOUNDARY if sigma > 0 or norm > 1 - 1e-12 else Case.INTERIOR
        if sigma > 0 and self.lowest + sigma <= HARD_GAP * sigma and not message:
            case = Case.HARD
        return Solution(
            np.multiply(found.x, length),
            (slope + length * (found.curvature * self.unit) / 2) * length,
            sigma * self.unit,
            case,
            not message,
            iterations,
            proof_matvecs=self.proof_matvecs,
            message=message,
        )
