"""Detects that f has no minimum.

No finite run can tell a very distant minimum from none. But on the way to a distant
minimum, f falls geometrically until the curvature is felt, and the slope then flattens.
Without a minimum, f either falls until it would overflow, or rounding stops the run
while the slope is as steep as ever. If f is linear from 0 to x, then ``g'x = f``.
"""

import math

import attrs

from trsub.optimize.step.measures import IterateMeasures
from trsub.optimize.termination.progress import STALL_TRIALS

# The first three constants are factors by which a negative f exceeds its initial size,
# which is the larger of |f| at the start and the first decrease.
# No practical minimum is this far down, and overflow is still far away.
_CERTAIN_FACTOR = 1e50
# This one is enough for a run that has stalled with a steep slope.
_FACTOR_IF_STALLED = 1e10
# This one is enough if f is still linear when the run stalls, or when |f| has not
# doubled in STALL_TRIALS trials.
_FACTOR_IF_LINEAR = 1e5
# f counts as linear if g'x is within this fraction of f. A minimum along that line would
# be at least five times further away.
_LINEAR_TOLERANCE = 0.1


@attrs.define
class UnboundednessTest:
    """f when it last doubled in size while negative, and the trials since then."""

    f_at_doubling: float = 0.0
    trials_since_doubling: int = 0

    def after_trial(self, at: IterateMeasures, initial_size: float) -> bool:
        """Record a trial; tell whether f is unbounded although the run could go on."""
        if not at.f < -_FACTOR_IF_LINEAR * initial_size < 0:
            return False
        self.trials_since_doubling += 1
        if at.f < 2 * self.f_at_doubling:
            self.f_at_doubling, self.trials_since_doubling = at.f, 0
        has_slowed = self.trials_since_doubling >= STALL_TRIALS
        return at.f < -_CERTAIN_FACTOR * initial_size or (has_slowed and _is_linear(at))

    def at_end(self, at: IterateMeasures, initial_size: float) -> bool:
        """Tell whether f is unbounded, when the run can get no further."""
        if not at.f < -_FACTOR_IF_LINEAR * initial_size < 0:
            return False
        is_steep = at.max_g_times_x > -_LINEAR_TOLERANCE * at.f
        return _is_linear(at) or (is_steep and at.f < -_FACTOR_IF_STALLED * initial_size)


def _is_linear(at: IterateMeasures) -> bool:
    return math.isclose(at.slope_from_origin, at.f, rel_tol=_LINEAR_TOLERANCE)
