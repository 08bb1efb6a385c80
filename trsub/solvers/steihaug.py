"""The Steihaug-Toint solver.

Conjugate gradients are applied to ``B p = -g``, starting from p = 0. The first iterate is
the Cauchy point; the later ones are longer and have lower values. If an iterate would
leave the region, or a search direction d has ``d'Bd <= 0``, the step follows d to the
boundary and the iteration ends.

Steihaug, "The conjugate gradient method and trust regions in large scale
optimization", SIAM Journal on Numerical Analysis, 1983.
"""

from typing import Any

import attrs

from trsub import _checks
from trsub._checks import EPS, Array
from trsub.solvers.base import SubproblemSolver, reason_region_is_not_a_ball
from trsub.solvers.linalg.conjugate_gradients import truncated_cg
from trsub.solvers.problem.operand import Operand
from trsub.solvers.safeguard import value_by_product
from trsub.solvers.solution import ROUNDING_MESSAGE, Case, Solution

# One more product checks the value if its largest term exceeds it by this factor, because
# cancellation may then have made it inaccurate.
_MAX_CANCELLATION = 1e4
# The two values must agree to this fraction. It is large because the precision of a
# user's products is not known.
_VALUE_TOLERANCE = 1e-2
# By default, maxiter is this multiple of n,
_DEFAULT_PRODUCTS_PER_VARIABLE = 10
# but at least this.
_LEAST_DEFAULT_PRODUCTS = 1000


@attrs.frozen
class Steihaug(SubproblemSolver):
    """Truncated conjugate gradients: cheap, but not a global solver.

    It stops at the boundary or at negative curvature, with at least the
    decrease of the Cauchy step. It has no multiplier, and for g = 0 it returns 0.
    If the value was computed with heavy cancellation, one more product checks it.

    Parameters
    ----------
    tol : float, default 1e-8
        Inside the region, stop when the residual is this fraction of ``||g||``. In
        float32, ``tol`` is at least the machine epsilon.
    maxiter : int, optional
        The maximum number of products; by default ``10*n``, and at least 1000.
    preconditioner : operator, matrix or callable, optional
        Applies the inverse of a positive definite M that resembles B, as ``M``
        does in SciPy's ``cg``. The region is then ``p'Mp <= radius**2``, and
        residuals are measured in the norm of the inverse. The object is not copied.

    See Also
    --------
    SSM : The global solution, also from products alone.

    Examples
    --------
    >>> import trsub
    >>> trsub.Steihaug().solve(lambda v: [2, 4] * v, [2.0, 4.0], 10.0).step
    array([-1., -1.])
    """

    distributed = array_api = True

    tol: float = _checks.setting(_checks.fraction, 1e-8)
    maxiter: int | None = _checks.setting(_checks.count, None)
    preconditioner: Any = attrs.field(default=None, eq=id)

    def find_step(self, B: Operand, g: Array, radius: float) -> Solution:
        """Run conjugate gradients from zero."""
        space = B.space
        tol = self.tol if space.epsilon() == EPS else max(self.tol, space.epsilon())
        precondition = None
        if self.preconditioner is not None:
            with B.ranks.raising_on_all_ranks():
                inverse = Operand(
                    self.preconditioner, B.layout, B.ranks, "preconditioner"
                )
            precondition = inverse.borrow_product
        maxiter = self.maxiter or max(
            _DEFAULT_PRODUCTS_PER_VARIABLE * space.dimension, _LEAST_DEFAULT_PRODUCTS
        )
        result = truncated_cg(
            B.borrow_product, g, radius, space, tol, maxiter, precondition
        )
        message = ""
        if not result.converged:
            message = (
                f"The residual is above tol after {maxiter} products; increase maxiter, "
                "pass a preconditioner, or check that B is symmetric."
            )
        value, iterations = result.value, result.iterations
        if result.largest_term > _MAX_CANCELLATION * abs(value):
            value = value_by_product(B, g, result.step)
            discrepancy = abs(value - result.value)
            if discrepancy > _VALUE_TOLERANCE * abs(value):
                message = ROUNDING_MESSAGE
                # Return the Cauchy point, unless the step is certainly as good.
                cauchy = truncated_cg(
                    B.borrow_product, g, radius, space, tol, 1, precondition
                )
                uncertainty = max(discrepancy, B.precision * result.largest_term)
                if value + uncertainty > cauchy.value:
                    result, value = cauchy, cauchy.value
        case = Case.BOUNDARY if result.on_boundary else Case.INTERIOR
        return Solution(
            result.step, value, None, case, not message, iterations, message=message
        )


@reason_region_is_not_a_ball.register
def _(solver: Steihaug) -> str | None:
    if solver.preconditioner is None:
        return None
    return "its preconditioner already defines the region, so pass only one of the two"
