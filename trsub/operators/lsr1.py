"""The limited-memory symmetric rank-one matrix.

The update and the rule for skipping it are in section 6.2 of J. Nocedal and
S. J. Wright, "Numerical Optimization", 2nd edition, Springer (2006).
"""

import math

import numpy as np

from trsub._checks import EPS, Array
from trsub.operators.quasi_newton import CompactQuasiNewton
from trsub.updates.gamma import MIN_COSINE, LargestGamma, SafeGamma


class LSR1(CompactQuasiNewton):
    r"""The limited-memory SR1 matrix, which may be indefinite.

    The parameters are those of :class:`CompactQuasiNewton`. The default gamma
    rule is :class:`LargestGamma`; in :func:`minimize` and :class:`HessianUpdate`
    it is :class:`SafeGamma` with a margin of 1.25 and a limit of 2.5.

    Notes
    -----
    With :math:`r = y - Bs`, an update adds :math:`r r^T / r^T s`. It is skipped
    if ``|r's| <= 1e-8 ||r|| ||s||``, or if :math:`r^T s` is no larger
    than its own rounding error.

    Examples
    --------
    >>> import trsub
    >>> B = trsub.LSR1(3, gamma=1.0)
    >>> B.update([1, 0, 0], [-2, 0, 0])
    True
    >>> B.spectrum().min
    -2.0
    """

    default_gamma = LargestGamma()
    descent_gamma = SafeGamma(margin=1.25, limit=2.5)

    def admits(self, B: Array, s: Array, y: Array) -> bool:
        """Tell whether the denominator is safely away from zero."""
        residual = y - B @ s
        size = math.sqrt(y @ y) + math.sqrt(np.vdot(B, B) * (s @ s))
        rounding = max(32 * EPS, 4 * self._engine.basis.space.epsilon()) * size
        least = max(MIN_COSINE * math.sqrt(residual @ residual), rounding)
        return bool(abs(residual @ s) > least * math.sqrt(s @ s))

    def correction(self, B: Array, s: Array, y: Array, earlier: Array) -> Array:
        """Return the rank-one correction."""
        residual = y - B @ s
        return np.outer(residual, residual / (residual @ s))
