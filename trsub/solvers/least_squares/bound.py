"""The user's bound on ``||x||`` or on ``||A x - b||``, in the scaled problem."""

import math

import attrs

from trsub.solvers.least_squares.system import System

# A smaller scaled radius might underflow, so it is replaced by this one. Steps this short
# are all parallel to A'b, so the result only needs to be scaled down.
_LEAST_RADIUS = 1e-40


@attrs.frozen
class Bound:
    """The bound ``||B y - e_1|| <= size`` if ``on_residual``, else ``||y|| <= size``.

    The user's x is ``step_unit * V y``.
    """

    size: float
    on_residual: bool
    step_unit: float

    @classmethod
    def of(cls, given: float, on_residual: bool, system: System) -> "Bound":
        """Return the scaled form of the user's radius or residual norm ``given``."""
        if on_residual and given >= system.b_unit:
            # x = 0 meets the bound, so this is the same as a radius of zero.
            given, on_residual = 0.0, False
        step_unit = system.b_unit / system.A_unit
        if not on_residual and given <= _LEAST_RADIUS * step_unit:
            return cls(_LEAST_RADIUS, False, given / _LEAST_RADIUS)
        if step_unit == math.inf:
            raise ValueError("b is so large for A that x would overflow; scale b down.")
        unit = system.b_unit if on_residual else step_unit
        return cls(given / unit if unit else math.inf, on_residual, step_unit)

    def unscaled_multiplier(self, scaled: float, system: System) -> float:
        """Return the multiplier ``scaled`` of the scaled problem in the user's units."""
        if scaled == 0:
            return 0.0
        if self.step_unit == 0:
            return math.inf
        return scaled * system.A_unit * (system.b_unit / self.step_unit)
