"""The limited-memory symmetric rank-one matrix.

Starting from ``gamma*I``, each stored pair (s, y) makes the update (3) of the paper (see
``trsub.operators``)::

    B <- B + r r' / r's,        r = y - Bs.

The result equals the compact representation (4), which is used where no pair is skipped.
The paper skips an update if ``r's = 0``. The code skips it if r's is small, by the rule
in section 6.2 of J. Nocedal and S. J. Wright, "Numerical Optimization", 2nd edition,
Springer (2006), and also if r's is only rounding error.
"""

import math
from typing import Any

import numpy as np

from trsub._checks import EPS, Array
from trsub.operators.quasi_newton import CompactQuasiNewton
from trsub.updates.compact_forms import SR1Form
from trsub.updates.gamma import LargestGamma, SafeGamma
from trsub.updates.pairs import MIN_COSINE, ScaledGram

# The rounding error of y - Bs is taken to be this fraction of ||y|| + ||B||_F ||s||.
_RESIDUAL_ERROR = 32 * EPS
# That fraction is raised to this number of machine epsilons of the stored vectors, which
# is the larger of the two in single precision.
_STORAGE_ERROR_EPSILONS = 4


class LSR1(CompactQuasiNewton):
    r"""The limited-memory SR1 matrix, which may be indefinite.

    The parameters are those of :class:`CompactQuasiNewton`. The default gamma
    rule is :class:`LargestGamma`; in :func:`minimize` and :class:`HessianUpdate`
    it is :class:`SafeGamma` with a margin of 1.25 and a limit of 2.5.

    See Also
    --------
    LBFGS : Is positive definite.
    CompactQuasiNewton : The parameters, and how to add another formula.
    PreconditionedQuasiNewton : Starts from another matrix than ``gamma*I``.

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
        """Tell whether the denominator ``(y - Bs)'s`` is safely away from zero."""
        residual, s_norm = y - B.dot(s), math.sqrt(s.dot(s))
        size = math.sqrt(y.dot(y)) + math.sqrt(np.vdot(B, B)) * s_norm
        storage_error = _STORAGE_ERROR_EPSILONS * self._engine.basis.space.library.epsilon
        rounding_error = max(_RESIDUAL_ERROR, storage_error) * size
        threshold = max(MIN_COSINE * math.sqrt(residual.dot(residual)), rounding_error)
        return abs(float(residual.dot(s))) > threshold * s_norm

    def correction(self, B: Array, s: Array, y: Array, earlier: Array) -> Array:
        """Return ``r r' / r's`` for ``r = y - Bs``."""
        residual = y - B.dot(s)
        return np.asarray(residual[:, None].dot((residual / residual.dot(s))[None]))

    def _compact_form_from_gram(self, gram: ScaledGram) -> Any:
        """Return the form with ``Psi = Y - S``, which is equation (4) of the paper."""
        # In single precision, admits skips pairs that this form would not detect.
        is_double = self._engine.basis.space.library.epsilon == EPS
        return SR1Form(gram) if is_double else None
