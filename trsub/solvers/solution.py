"""What a subproblem solver returns."""

import enum
from typing import Any

import attrs
import numpy as np

#: A solution is reported as the hard case if the lowest eigenvalue of B + multiplier*I is
#: at most this fraction of the multiplier.
HARD_GAP = 1e-6

ROUNDING_MESSAGE = (
    "Rounding errors in B or its products are comparable to the model's decrease, so "
    "the solution is not determined; rescale the variables, regularize B, or use a "
    "smaller radius."
)


class Case(enum.StrEnum):
    """Where a solution lies, and why. Each member is also a plain string.

    Solvers that know the spectrum report the specific cases; the others report
    ``INTERIOR``, ``BOUNDARY`` or ``HARD``. :attr:`Solution.is_hard` holds for all
    three hard cases.

    See Also
    --------
    Solution : Holds a case as ``case``.
    trsub.plot.secular : Draws the case of a problem.
    """

    #: Inside the region, with multiplier 0.
    INTERIOR = "interior"
    #: Inside the region; B is singular, and g orthogonal to its null space.
    SINGULAR_INTERIOR = "singular_interior"
    #: On the boundary.
    BOUNDARY = "boundary"
    #: On the boundary; B is positive definite.
    BOUNDARY_DEFINITE = "boundary_definite"
    #: On the boundary; B is positive semidefinite and singular.
    BOUNDARY_SINGULAR = "boundary_singular"
    #: On the boundary; B is indefinite, but B + multiplier*I is not singular.
    BOUNDARY_INDEFINITE = "boundary_indefinite"
    #: The hard case: the step reaches the boundary by adding a lowest eigenvector.
    HARD = "hard"
    #: The hard case, with the lowest eigenvalue in the stored subspace.
    HARD_STORED = "hard_stored"
    #: The hard case, with gamma as the lowest eigenvalue.
    HARD_GAMMA = "hard_gamma"


@attrs.frozen(eq=False, repr=False)
class Solution:
    """A step, and how it was found.

    Attributes
    ----------
    step : ndarray
        The step p, with the shape of g. It is feasible even if not ``converged``.
    value : float
        The model's value ``g'p + p'Bp/2``, plus the regularization term if there is one.
    multiplier : float or None
        sigma in ``(B + sigma*I) p = -g``, or None if the method has none.
    case : Case
        Where the step lies.
    converged : bool
        Whether the solver reached its documented accuracy. If not, see ``message``.
    iterations : int
        The solver's outer iterations; for OBS, its Newton steps.
    matvecs : int
        All products with B.
    proof_matvecs : int
        The products, among ``matvecs``, that were used to show that the step is a
        global minimizer.
    message : str
        Why the solver did not converge, and what to do about it; else empty.

    See Also
    --------
    solve, solve_regularized : Return a solution.
    certify : Checks that a trust-region solution is global.
    """

    step: Any
    value: float
    multiplier: float | None = None
    case: str = Case.BOUNDARY
    converged: bool = True
    iterations: int = 0
    matvecs: int = 0
    proof_matvecs: int = 0
    message: str = ""

    @property
    def is_hard(self) -> bool:
        """Whether ``case`` is ``HARD``, ``HARD_STORED`` or ``HARD_GAMMA``."""
        return self.case in (Case.HARD, Case.HARD_STORED, Case.HARD_GAMMA)

    def __repr__(self) -> str:
        multiplier = "None" if self.multiplier is None else f"{self.multiplier:.6g}"
        shape = getattr(self.step, "global_shape", None) or np.shape(self.step)
        note = f", message={self.message!r}" if self.message else ""
        return (
            f"Solution(case='{self.case}', value={self.value:.6g}, "
            f"multiplier={multiplier}, converged={self.converged}, "
            f"iterations={self.iterations}, matvecs={self.matvecs}, "
            f"step of shape {tuple(shape)}{note})"
        )
