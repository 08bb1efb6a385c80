"""The limited-memory BFGS matrix.

Starting from ``gamma*I``, each stored pair (s, y) makes the update::

    B <- B + y y' / s'y - (Bs)(Bs)' / s'Bs.

J. Nocedal, "Updating quasi-Newton matrices with limited storage", Math. Comp. 35
(1980).
"""

import math
from typing import Any

import numpy as np

from trsub._checks import EPS, Array
from trsub.operators.quasi_newton import CompactQuasiNewton
from trsub.updates.compact_forms import BFGSForm
from trsub.updates.pairs import MIN_COSINE, ScaledGram

# The rounding error of s'Bs is taken to be this fraction of sum(B_ii * s_i**2).
_CURVATURE_ERROR = 32 * EPS


class LBFGS(CompactQuasiNewton):
    r"""The limited-memory BFGS matrix, which is positive definite.

    The parameters are those of :class:`CompactQuasiNewton`. The default gamma
    rule is :class:`LatestGamma`, and a fixed gamma must be positive.

    See Also
    --------
    LSR1 : May be indefinite.
    CompactQuasiNewton : The parameters, and how to add another formula.
    PreconditionedQuasiNewton : Starts from another matrix than ``gamma*I``.

    Notes
    -----
    An update adds :math:`y y^T / s^T y - B s s^T B / s^T B s`. It is skipped if
    ``s'y <= 1e-8 ||s|| ||y||``.

    Examples
    --------
    >>> import trsub
    >>> B = trsub.LBFGS(2)
    >>> B.update([1, 0], [2, 1]), B.update([0, 1], [0, -1])
    (True, False)
    >>> B @ [1, 0]
    array([2., 1.])
    """

    needs_positive_gamma = True

    def admits(self, B: Array, s: Array, y: Array) -> bool:
        """Tell whether the curvature condition ``s'y > 1e-8 ||s|| ||y||`` holds."""
        return float(s.dot(y)) > MIN_COSINE * math.sqrt(s.dot(s)) * math.sqrt(y.dot(y))

    def correction(self, B: Array, s: Array, y: Array, earlier: Array) -> Array:
        """Return ``y y' / s'y - (Bs)(Bs)' / s'Bs``."""
        Bs = B.dot(s)
        curvature = float(s.dot(Bs))
        # The second term removes B's curvature along s. If s'Bs is only rounding error,
        # there is nothing to remove, and dividing by it would magnify that error.
        if not curvature > _CURVATURE_ERROR * float(B.diagonal().dot(s * s)) > 0:
            curvature = math.inf
        vectors = np.array([y, Bs])
        return np.asarray((vectors.T / (float(s.dot(y)), -curvature)).dot(vectors))

    def _compact_form_from_gram(self, gram: ScaledGram) -> Any:
        """Return the form with ``Psi = [S, Y]``, of Byrd, Nocedal and Schnabel."""
        return BFGSForm(gram)
