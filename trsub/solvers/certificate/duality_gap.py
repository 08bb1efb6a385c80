"""A bound on how far a step's value is above the optimum.

If H = B + sigma*I is positive definite with sigma >= 0, and r = Hp + g, then

    value(p) - optimum <= r'H^-1 r / 2 + sigma * (radius**2 - p'p) / 2,

by weak duality (Conn, Gould and Toint, Trust-Region Methods, 2000, chapter 7).

Any such sigma gives a valid bound. In the hard case, H is singular at the solution's own
multiplier, so sigma is that multiplier plus a small increment.
"""

import math

import attrs

from trsub._checks import EPS, Array
from trsub.solvers.problem.operand import Operand
from trsub.solvers.shifted.base import ShiftedSystems, rounding_limit

# The first increment is tolerance*decrease divided by this, so that the increment itself
# adds less than the tolerance to the bound.
_FIRST_INCREMENT_DIVISOR = 8
# If the bound is too large, the increment is repeatedly multiplied by this factor.
_INCREMENT_GROWTH = 30
# The bound that needs no solve is used alone if it is at most this multiple of the
# increment.
_NO_SOLVE_FACTOR = 6
# If the multiplier is below this fraction of the decrease, 0 is also tried in its place.
_SMALL_MULTIPLIER = 1e-4


@attrs.frozen(eq=False)
class DualityGap:
    """The bound for a step x in the unit ball.

    ``model_gradient`` is ``Bx + g``, and ``value`` is ``g'x + x'Bx/2``.
    """

    B: Operand
    systems: ShiftedSystems
    x: Array
    model_gradient: Array
    value: float
    multiplier: float
    g: Array

    def relative(self, tolerance: float) -> tuple[float, float]:
        """Return a bound on ``(value - optimum)/|optimum|``, and its part from rounding.

        No attempt is made to improve a bound that is already within ``tolerance``.
        """
        decrease = -self.value
        error = self.systems.error(self.x, self.multiplier)
        decrease_is_negligible = -error <= decrease <= error / rounding_limit(EPS)
        if decrease_is_negligible and self.B.norm(self.g) == 0:
            # The optimum may be 0, and then a relative gap has no meaning. The step is
            # optimal if B has no more negative curvature than the step and rounding show.
            slack = 2 * max(decrease, 0.0) + 4 * error
            return (0.0 if self.systems.is_semidefinite(slack) else 1.0), 0.0
        if decrease <= error:
            # The step is not sure to decrease the model at all.
            bound = 1.0 if decrease == error else math.inf
            return bound, (bound if abs(decrease) < error else 0.0)
        increment = max(tolerance / _FIRST_INCREMENT_DIVISOR, 2 * EPS) * decrease
        gap = self._gap(increment, margin=-1) + error / 2
        if gap <= tolerance * decrease:
            return gap / decrease, error / 2 / decrease
        # The gap that remains when every rounding error is assumed to favor the step is
        # due to the step itself.
        rounding = 2 * error + self.systems.projection_error(self.g)
        due_to_step = max(self._gap(increment, margin=1) - rounding, 0.0) / decrease
        while increment < min(gap, decrease):
            increment *= _INCREMENT_GROWTH
            gap = min(gap, self._gap(increment, margin=-1) + error / 2)
        # This is gap / (decrease + gap), in a form that allows an infinite gap.
        bound = 1 / (1 + decrease / gap)
        return bound, max(bound - due_to_step, 0.0)

    def _gap(self, increment: float, margin: int) -> float:
        """Return a bound on ``value - optimum``, from ``multiplier + increment``."""
        gap = self._gap_at(self.multiplier + increment, increment, margin)
        # If B is singular, rounding can give a small multiplier where the true one is 0.
        is_large = gap > _FIRST_INCREMENT_DIVISOR * increment
        if is_large and 0 < self.multiplier < _SMALL_MULTIPLIER * -self.value:
            gap = min(gap, self._gap_at(increment, increment, margin))
        return gap

    def _gap_at(self, sigma: float, increment: float, margin: int) -> float:
        """Return the bound for ``H = B + sigma*I + margin*E``, or inf unless H > 0.

        E is the matrix of rounding errors of the ``systems``.
        """
        B = self.B
        solve = self.systems.factor(sigma, margin)
        if solve is None:
            return math.inf
        residual = self.model_gradient + sigma * self.x
        norm = B.norm(self.x)
        complementarity = max(sigma * (1 - norm) * (1 + norm) / 2, 0.0)
        # No feasible point is further than 1 + ||x|| from x. So by convexity,
        # ||r|| (1 + ||x||) may replace r'H^-1 r / 2, and it needs no solve.
        first_order = B.norm(residual) * (1 + norm)
        if first_order <= _NO_SOLVE_FACTOR * increment:
            return first_order + complementarity
        second_order = abs(B.dot(residual, solve(residual))) / 2
        return min(first_order, second_order) + complementarity
