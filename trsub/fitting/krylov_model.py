"""The Gauss-Newton model of one fit whose Jacobian is used only through products.

The subproblem, to minimize ``||J p + r||`` subject to ``||D p|| <= radius``, is solved
inexactly in a Krylov subspace. The subspace serves every radius, so a rejected step
costs few new products.

There is no use in solving it more accurately than the model describes the cost. So the
forcing term (Nocedal and Wright, Section 7.1) follows the relative error of the last
predicted decrease, as in Eisenstat and Walker's first choice (1996).
"""

import attrs
import numpy as np
from scipy.sparse.linalg import LinearOperator

from trsub._checks import Array
from trsub.fitting.dense_subproblem import Step
from trsub.fitting.problem import Linearization
from trsub.fitting.stacks import Mask, Rows
from trsub.solvers.least_squares.inexact import InexactSolver

# The forcing term starts at the first value, and stays between the two.
_LARGEST_FORCING_TERM = 0.1
_LEAST_FORCING_TERM = 1e-16
# A subproblem is solved to within this fraction of what the stopping tests would ignore.
_FRACTION_OF_IGNORED = 0.1
# The radius grows as far as would make the relative error of the prediction this large,
# if that error were proportional to the step; but by no more than the second number. Each
# step that the radius cuts short costs a Krylov subspace.
_TOLERATED_ERROR = 0.1
_LARGEST_GROWTH = 30


@attrs.define(eq=False)
class KrylovModel:
    """Has the methods of :class:`DenseModel`, with a second-order term of zero."""

    ftol: float
    #: The stopping tests ignore a change of r below this fraction of its terms.
    resolution: float
    uses_A: Mask = attrs.Factory(lambda: np.zeros(1, bool))
    #: A factor by which the radius may grow after a good step.
    growth: float = 1.0
    _forcing_term: float = _LARGEST_FORCING_TERM
    #: The linearization of the latest subproblem without an offset, and its solver.
    _latest: tuple[Linearization, InexactSolver] | None = None

    def solve(
        self,
        at: Linearization,
        rows: Rows,
        inverse_scale: Array,
        radius: Array,
        offset: Array | None,
        is_batch: bool,
    ) -> Step:
        """Minimize the model at ``offset + p``, subject to ``||D p|| <= radius``."""
        if offset is not None:
            solver = _solver(at, inverse_scale[0], at.r[0] + at.J.times(offset[0]))
        elif self._latest is not None and self._latest[0] is at:
            solver = self._latest[1]
        else:
            self._latest = None  # frees the previous basis before the next one grows
            solver = _solver(at, inverse_scale[0], at.r[0])
            self._latest = at, solver
        # A decrease that the stopping tests would ignore is not worth further products.
        least_change = self.resolution * at.term_size()[0] / at.r_norm[0]
        ignored = _FRACTION_OF_IGNORED * max(self.ftol, least_change**2)
        v, multiplier = solver.solve(float(radius[0]), self._forcing_term, ignored)
        return Step(v * inverse_scale, np.array([multiplier]))

    def second_order_change(
        self, at: Linearization, rows: Rows, p: Array, Jp: Array
    ) -> Array:
        """Return zero."""
        return np.zeros(1)

    def choose(
        self,
        at: Linearization,
        actual: Array,
        by_gauss_newton: Array,
        second_order: Array,
    ) -> None:
        """Choose the next forcing term, from the actual and the predicted decrease."""
        error = np.fmin(abs(actual[0] / by_gauss_newton[0] - 1), _LARGEST_FORCING_TERM)
        self._forcing_term = max(float(error), _LEAST_FORCING_TERM)
        self.growth = min(_TOLERATED_ERROR / self._forcing_term, _LARGEST_GROWTH)

    def update(
        self, rows: Rows, old: Linearization, new: Linearization, scale: Array
    ) -> None:
        """Do nothing, since the model keeps no record of earlier steps."""

    def forget(self, rows: Rows) -> None:
        """Do nothing, for the same reason."""


def _solver(at: Linearization, inverse_scale: Array, r: Array) -> InexactSolver:
    """Return a solver for ``J inverse(D) v = -r``, with the weights of a robust loss."""
    J, root_weights = at.J, 1.0 if at.weights is None else np.sqrt(at.weights[0])
    scaled = LinearOperator(
        J.matrix.shape,
        matvec=lambda v: root_weights * J.times(inverse_scale * v),
        rmatvec=lambda u: inverse_scale * J.adjoint_times(root_weights * u),
        dtype=np.float64,
    )
    return InexactSolver(scaled, -root_weights * r, "The Jacobian")
