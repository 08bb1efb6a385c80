"""Inexact solutions of ``min ||A x - b||`` with ``||x|| <= radius``, for Gauss-Newton.

:func:`solve_least_squares` bounds the error of x. An outer iteration needs less: most of
the decrease ``q = ||b||**2 - ||A x - b||**2`` that is possible. If q_k is the decrease in
the Krylov subspace of dimension k, the subspace grows until

    k (q_k - q_(k-1)) <= forcing_term * q_k,

and the gradient has shrunk. Nash and Sofer, "Assessing a search direction within a
truncated-Newton method", Operations Research Letters 9, 1990.
"""

import sys
from typing import Any

import numpy as np

from trsub._checks import Array
from trsub.solvers.least_squares.bidiagonal import Bidiagonal
from trsub.solvers.least_squares.bound import Bound
from trsub.solvers.least_squares.golub_kahan import GolubKahan
from trsub.solvers.least_squares.system import System
from trsub.space import Ranks

# The memory for the basis. Vectors that do not fit are computed a second time.
_MAX_BYTES = 2**28
# The subspace may have this multiple of the dimension that suffices in exact arithmetic.
_MAX_DIMENSION_FACTOR = 4
# The projected problem is solved again whenever the subspace has grown by this fraction.
_GROWTH_BETWEEN_SOLVES = 0.1
# The gradient must fall below this fraction of its norm at x = 0.
_GRADIENT_FRACTION = 0.1
# The relative mismatch that the dot test allows. The products of a Jacobian may come from
# differences or from an iterative solver, and the outer iteration tolerates their errors.
_DOT_TOLERANCE = 1e-2


class InexactSolver:
    """One Krylov subspace for a real A and b, which serves every radius.

    ``name`` is what an error message calls A.
    """

    def __init__(self, A: Any, b: Array, name: str) -> None:
        self._system = System(A, b, Ranks(None), name, _DOT_TOLERANCE)
        self._max_steps = _MAX_DIMENSION_FACTOR * min(A.shape)
        self._golub_kahan = GolubKahan(
            self._system,
            _MAX_BYTES,
            sys.maxsize,
            lambda: None,
            prefers_fewest_products=False,
        )

    def solve(
        self, radius: float, forcing_term: float, negligible: float
    ) -> tuple[Array, float]:
        """Return x, and the multiplier of the bound.

        A further decrease below the fraction ``negligible`` of ``||b||**2``
        is not pursued, whatever the forcing term.
        """
        golub_kahan, system = self._golub_kahan, self._system
        bound = Bound.of(radius, False, system)
        initial_gradient = golub_kahan.entries[0]
        multiplier, previous_steps, previous_decrease = 0.0, 0, 0.0
        if golub_kahan.steps == 0:
            golub_kahan.advance(1)
        while True:
            B, steps = Bidiagonal(golub_kahan.entries), golub_kahan.steps
            projected = B.solve(bound, multiplier)
            multiplier, decrease = projected.multiplier, B.decrease(projected.y)
            is_exhausted = not golub_kahan.can_advance or steps >= self._max_steps
            if is_exhausted or projected.residual_norm**2 <= negligible:
                break
            latest_gain = (decrease - previous_decrease) / (steps - previous_steps)
            allowed = max(forcing_term * decrease, negligible)
            gradient_has_shrunk = (
                projected.gradient_norm <= _GRADIENT_FRACTION * initial_gradient
            )
            if gradient_has_shrunk and steps * latest_gain <= allowed:
                break
            previous_steps, previous_decrease = steps, decrease
            golub_kahan.advance(1 + int(_GROWTH_BETWEEN_SOLVES * steps))
        if golub_kahan.basis_is_stored:
            x = golub_kahan.expand(projected.y[None])
        else:
            x = golub_kahan.solve_by_second_pass(
                np.sqrt([multiplier]), np.array([np.inf])
            )[0]
        return x[0] * bound.step_unit, bound.unscaled_multiplier(multiplier, system)
