"""The matrix M of a region ``p'Mp <= radius**2``, with its Cholesky factor."""

import math
from typing import Any

import attrs

from trsub._checks import Array
from trsub.solvers.linalg import lanczos
from trsub.solvers.linalg.cholesky import Elimination, TriangularFactor
from trsub.space import Ranks, flat_space

# The number of Lanczos steps that estimate a largest eigenvalue.
_LANCZOS_STEPS = 10
# Lanczos underestimates that eigenvalue, so the estimate is multiplied by this.
_SAFETY_FACTOR = 4
_LANCZOS_SEED = 2**31 + 2


@attrs.frozen(eq=False)
class Ellipsoid:
    """The user's M, checked and written as ``unit**2 * R'R``.

    Attributes
    ----------
    unit : float
        The scale that was taken out of M, so that the diagonal of R'R is centered on 1.
    weights : ndarray or None
        The diagonal of R'R, or None if M is a multiple of the identity.
    matrix : ndarray, sparse array or None
        R'R, or None if M is diagonal.
    root : TriangularFactor
        The Cholesky factor R.
    elimination : Elimination or None
        The method by which ``matrix`` was factored.
    """

    unit: float
    weights: Array | None
    matrix: Any
    root: TriangularFactor
    elimination: Elimination | None = None

    def eigenvalue_bound(self, diagonal: Array) -> float:
        """Return an estimated upper bound on ``||R'^-1 diag(diagonal) R^-1||``."""
        root, space = self.root, flat_space(len(diagonal), Ranks())
        start = lanczos.random_direction(space, _LANCZOS_SEED)

        def times(v: Array) -> Array:
            return root.transposed_solve(diagonal * root.solve(v))

        _, norm = lanczos.lowest_ritz_value_and_norm(times, start, space, _LANCZOS_STEPS)
        return _SAFETY_FACTOR * norm

    def ball_radius(self, radius: float) -> float:
        """Return ``radius/unit``, the radius of the ball in the variables ``y = R p``."""
        scaled = radius / self.unit
        if radius and not 0 < scaled < math.inf:
            raise ValueError(
                f"radius is {radius} and norm has entries near {self.unit**2:.1e}, so "
                "the step is outside the range of float64; rescale the variables."
            )
        return scaled
