"""What the least-squares solver returns."""

from typing import Any

import attrs


@attrs.frozen(eq=False)
class LeastSquaresSolution:
    """A regularized solution of ``A x = b``, and how it was found.

    Attributes
    ----------
    step : ndarray or DistributedArray
        x, in the shape of ``A.H @ b``. It is within the radius even if not ``converged``.
    multiplier : float
        The Tikhonov parameter: ``(A.H @ A + multiplier*I) x = A.H @ b``. It is the
        square of LSQR's ``damp``; 0 for a least-squares solution, and inf where the
        bound makes x zero.
    step_norm, residual_norm : float
        ``||x||`` and ``||A x - b||``.
    converged : bool
        Whether the step meets the bound and has its documented accuracy. If not, see
        ``message``.
    matvecs : int
        The number of products with A and with its adjoint, for all bounds of the call.
    message : str
        Why the solver gave up, and what to do about it. Empty if ``converged``.
    """

    step: Any = attrs.field(repr=False)
    multiplier: float
    step_norm: float
    residual_norm: float
    converged: bool
    matvecs: int
    message: str
