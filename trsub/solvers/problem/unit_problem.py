"""The subproblem, scaled so that the radius is 1 and B and g are of order at most 1.

With ``p = length_unit * x``, the model divided by ``unit * length_unit**2`` has the
matrix ``B / unit`` and the gradient ``g / (unit * length_unit)``. The length unit is
normally the radius, and ``unit`` is the larger of ``||g|| / length_unit`` and an estimate
of ``||B||``.
"""

import math

import attrs
import numpy as np

from trsub._checks import EPS, Array
from trsub.solvers.linalg import lanczos
from trsub.solvers.problem.operand import Operand
from trsub.solvers.problem.scaled_operator import ScaledOperator
from trsub.solvers.solution import HARD_GAP, Case, Solution

# The length unit is at most this multiple of ||g||/||B||. Beyond it, a larger radius only
# scales up a step on the boundary.
_MAX_RELATIVE_RADIUS = 1e40
# A step is reported as on the boundary if its length is within this fraction of 1.
_BOUNDARY_TOLERANCE = 1e-12

_RADIUS_TOO_LARGE = (
    f"B is singular, and the radius is over {_MAX_RELATIVE_RADIUS:g} times ||g||/||B||, "
    "so the step stops short of the boundary; use a smaller radius."
)


@attrs.frozen(eq=False)
class Point:
    """A step and a multiplier in the units of a :class:`UnitProblem`."""

    x: Array
    multiplier: float


@attrs.frozen(eq=False)
class EvaluatedPoint(Point):
    """A feasible point, with ``slope = g'x`` and ``curvature = x'Bx``."""

    slope: float
    curvature: float

    @property
    def value(self) -> float:
        """The model's value ``g'x + x'Bx/2``."""
        return self.slope + self.curvature / 2


class UnitProblem(ScaledOperator):
    """The scaled problem of MoreSorensen, SSM and LSTRS.

    Attributes
    ----------
    g : ndarray
        The scaled gradient, of length ``g_norm``.
    start : ndarray
        A seeded random unit vector.
    norm_lower_bound : float
        A lower bound on the norm of the scaled B, which solvers may raise.
    lowest_upper_bound : float
        An upper bound on the lowest eigenvalue of the scaled B, which solvers may lower.
    curvature_along_g : float or None
        The Rayleigh quotient of g, once a solver has computed it.
    proof_matvecs : int
        The products that were used to show that a step is a global minimizer.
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
        B_norm_estimate, g_norm = B.norm(product), B.norm(g)
        self._radius = self._length_unit = radius
        if B_norm_estimate and g_norm:
            largest_radius = _MAX_RELATIVE_RADIUS * (g_norm / B_norm_estimate)
            self._length_unit = min(radius, largest_radius) or radius
        g_per_length = g_norm / self._length_unit
        super().__init__(B, max(B_norm_estimate, g_per_length) or 1.0, max_matvecs)
        self.g_norm = 1.0 if g_per_length >= self.unit else g_per_length / self.unit
        self.g = g / (g_norm or 1.0) * self.g_norm
        self.norm_lower_bound = B_norm_estimate / self.unit
        self.lowest_upper_bound = B.dot(self.start, product) / self.unit
        self.curvature_along_g: float | None = None
        self.proof_matvecs = 0

    def decrease(self, point: Point) -> float:
        """Return ``(|g'x| + sigma)/2``, the model's decrease at a stationary point."""
        return (abs(self.B.dot(self.g, point.x)) + point.multiplier) / 2

    def evaluate(self, point: Point) -> tuple[EvaluatedPoint, Array]:
        """Return the point, scaled into the ball, and ``(B + sigma*I) x + g`` there.

        This takes one product.
        """
        B, sigma = self.B, point.multiplier
        x = point.x / max(B.norm(point.x), 1.0)
        product = self.unbudgeted_times(x)
        evaluated = EvaluatedPoint(x, sigma, B.dot(x, self.g), B.dot(x, product))
        return evaluated, product + sigma * x + self.g

    def better_of_point_and_cauchy(
        self, point: EvaluatedPoint, uncertainty: float
    ) -> EvaluatedPoint:
        """Return ``point`` if it beats the Cauchy point by ``uncertainty``.

        Otherwise return the Cauchy point, the minimizer along ``-g`` in the ball.
        """
        direction = self.g / -(self.g_norm or 1.0)
        curvature = self.curvature_along_g
        if curvature is None:
            curvature = self.B.dot(direction, self.unbudgeted_times(direction))
        if curvature > self.g_norm:
            t = self.g_norm / curvature
        else:
            t = 1.0 if self.g_norm > 0 else 0.0
        sigma = self.g_norm - curvature if t == 1 else 0.0
        cauchy = EvaluatedPoint(t * direction, sigma, -t * self.g_norm, t * t * curvature)
        return point if point.value + uncertainty <= cauchy.value else cauchy

    def solution(
        self, point: EvaluatedPoint, iterations: int, message: str = ""
    ) -> Solution:
        """Return the point as a solution in the user's units; a message means failure."""
        sigma, norm = point.multiplier, self.B.norm(point.x)
        length = self._length_unit
        # If the length unit is less than the radius, a step that is not well inside the
        # unit ball must be scaled up. That is valid only if its curvature is negative
        # and so large that g'x is negligible.
        if norm > 0.5:
            if point.curvature < point.slope / EPS:
                length = self._radius
            elif length < self._radius:
                message = message or _RADIUS_TOO_LARGE
        slope = point.slope * (self.unit * self._length_unit)
        is_on_boundary = sigma > 0 or norm > 1 - _BOUNDARY_TOLERANCE
        case = Case.BOUNDARY if is_on_boundary else Case.INTERIOR
        if (
            sigma > 0
            and self.lowest_upper_bound + sigma <= HARD_GAP * sigma
            and not message
        ):
            case = Case.HARD
        return Solution(
            np.multiply(point.x, length),
            (slope + length * (point.curvature * self.unit) / 2) * length,
            sigma * self.unit,
            case,
            not message,
            iterations,
            proof_matvecs=self.proof_matvecs,
            message=message,
        )
