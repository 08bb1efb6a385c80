"""The cases of Section 3 of the paper, each with a handler that detects and solves it.

The paper is cited in ``trsub.solvers.obs``. Its Algorithm 1 branches on the signs of
lambda_min and of ``phi_bar(max(0, -lambda_min))``. The latter is nonnegative if and only
if ``problem.fits``::

    Handler             lambda_min     fits   The paper          sigma
    Interior            > 0            yes    p_u                0
    BoundaryDefinite    > 0            no     Case (i)           Algorithm 2
    SingularInterior    = 0            yes    Case (ii), (12)    0
    BoundarySingular    = 0            no     Case (ii)          Algorithm 2
    BoundaryIndefinite  < 0            no     Case (iii)         Algorithm 2
    HardStored          lambda_1 < 0   yes    Case (iii), (14)   -lambda_min
    HardGamma           gamma < 0      yes    Case (iii), (14)   -lambda_min

``Interior`` is the first branch of Algorithm 1, ``SingularInterior`` and the two hard
cases are its second branch, and the three boundary cases are its last.

The table holds in exact arithmetic. In the code, an eigenvalue within rounding error of
zero counts as zero, and a problem that ``is_degenerate`` counts as one whose step fits,
because only rounding errors in g can make that step too long. If it is indefinite and
does not fit, it is labeled hard but solved by Algorithm 2, so that sigma may slightly
exceed -lambda_min. A negative gamma is exact, and never counts as zero. ``Interior``
takes even a tiny positive lambda_min, if the step fits and the problem is not
degenerate.
"""

import abc
import math
from collections.abc import Iterable
from typing import ClassVar

import attrs

from trsub._floats import length
from trsub.solvers.obs.diagonal import DiagonalProblem, DiagonalSolution
from trsub.solvers.obs.secular import solve_on_boundary
from trsub.solvers.solution import Case


class CaseHandler(abc.ABC):
    """Recognizes and solves one case of a :class:`DiagonalProblem`.

    A subclass defines :meth:`applies` and :meth:`solve`. Give an instance to
    :class:`~trsub.OBS` ahead of ``DEFAULT_HANDLERS``, which cover every problem.

    See Also
    --------
    DiagonalProblem, DiagonalSolution : What a handler receives and returns.
    solve_diagonal : Runs the first handler that applies.

    Examples
    --------
    If B is zero, the solution is the steepest descent step to the boundary.

    >>> import trsub
    >>> from trsub.solvers import obs
    >>> class LinearModel(obs.CaseHandler):
    ...     def applies(self, problem):
    ...         return not problem.values.any() and problem.gradient_norm > 0
    ...     def solve(self, problem):
    ...         multiplier = problem.gradient_norm / problem.radius
    ...         step = -problem.coordinates / multiplier
    ...         return obs.DiagonalSolution(step, multiplier, case="linear")
    >>> solver = trsub.OBS(handlers=[LinearModel(), *obs.DEFAULT_HANDLERS])
    >>> B = trsub.CompactMatrix(0.0, [[1.0], [0.0]], [[0.0]])
    >>> solution = solver.solve(B, [3.0, 4.0], radius=10.0)
    >>> print(solution.case, solution.step, solution.multiplier)
    linear [-6. -8.] 0.5
    """

    @abc.abstractmethod
    def applies(self, problem: DiagonalProblem) -> bool:
        """Tell whether the problem is of this case."""

    @abc.abstractmethod
    def solve(self, problem: DiagonalProblem) -> DiagonalSolution:
        """Return the solution of a problem to which this handler applies."""


@attrs.frozen
class Interior(CaseHandler):
    """B is positive definite, and the unconstrained minimizer lies in the region.

    This is the unconstrained minimizer in Section 3 of Brust, Erway and Marcia.

    See Also
    --------
    BoundaryDefinite : The same B, with a smaller radius.
    """

    def applies(self, problem: DiagonalProblem) -> bool:
        """Tell whether the problem is of this case."""
        return problem.lowest > 0 and problem.fits and not problem.is_degenerate

    def solve(self, problem: DiagonalProblem) -> DiagonalSolution:
        """Return the minimizer ``-a / values``, with the multiplier 0."""
        return DiagonalSolution(problem.shortest_step, 0.0, Case.INTERIOR)


@attrs.frozen
class SingularInterior(CaseHandler):
    """B is singular and semidefinite, and a minimizer of the model lies in the region.

    Then g is in the range of B. This is Case (ii) of Brust, Erway and Marcia with the
    multiplier 0, and the step is their equation (12).

    See Also
    --------
    BoundarySingular : The other case for a singular, semidefinite B.
    """

    def applies(self, problem: DiagonalProblem) -> bool:
        """Tell whether the problem is of this case."""
        return problem.is_singular and (
            problem.is_degenerate or (problem.lowest <= 0 and problem.fits)
        )

    def solve(self, problem: DiagonalProblem) -> DiagonalSolution:
        """Return the minimizer of least norm, ``-pinv(B) @ g``, in coordinates."""
        step = problem.regular_step if problem.is_degenerate else problem.shortest_step
        return DiagonalSolution(step, 0.0, Case.SINGULAR_INTERIOR)


class _Boundary(CaseHandler):
    """A case in which the multiplier is a root of the secular equation (8)."""

    case: ClassVar[Case]

    def solve(self, problem: DiagonalProblem) -> DiagonalSolution:
        """Return the step on the boundary, with the multiplier from Newton's method."""
        return solve_on_boundary(problem, self.case)


def _has_secular_root(problem: DiagonalProblem) -> bool:
    """Tell whether the secular equation has a root above ``least_multiplier``.

    A root that is due only to rounding errors in g does not count.
    """
    return not problem.fits and not problem.is_degenerate


@attrs.frozen
class BoundaryDefinite(_Boundary):
    """B is positive definite, and the unconstrained minimizer lies outside the region.

    This is Case (i) of Brust, Erway and Marcia.

    See Also
    --------
    Interior : The same B, with a larger radius.
    """

    case = Case.BOUNDARY_DEFINITE

    def applies(self, problem: DiagonalProblem) -> bool:
        """Tell whether the problem is of this case."""
        return problem.is_definite and not problem.fits


@attrs.frozen
class BoundarySingular(_Boundary):
    """B is singular and semidefinite, and no minimizer of the model lies in the region.

    This is Case (ii) of Brust, Erway and Marcia with a positive multiplier.

    See Also
    --------
    SingularInterior : The other case for a singular, semidefinite B.
    """

    case = Case.BOUNDARY_SINGULAR

    def applies(self, problem: DiagonalProblem) -> bool:
        """Tell whether the problem is of this case."""
        return problem.is_singular and _has_secular_root(problem)


@attrs.frozen
class BoundaryIndefinite(_Boundary):
    """B is indefinite, and the secular equation has a root above ``-lambda_min``.

    This is Case (iii) of Brust, Erway and Marcia, other than the hard case.

    See Also
    --------
    HardStored, HardGamma : The other cases for an indefinite B.
    """

    case = Case.BOUNDARY_INDEFINITE

    def applies(self, problem: DiagonalProblem) -> bool:
        """Tell whether the problem is of this case."""
        return problem.is_indefinite and _has_secular_root(problem)


class _Hard(CaseHandler):
    """The hard case: equation (14) and Theorem 2 of the paper.

    B is indefinite, g is orthogonal to the eigenspace of lambda_min, and the step p_hat
    for ``sigma = -lambda_min`` lies in the region. With a unit vector u_min in that
    eigenspace, the solution is::

        p = p_hat + alpha * u_min,        alpha = sqrt(radius**2 - ||p_hat||**2).

    Either sign of alpha is optimal. The paper treats ``||p_hat|| = radius`` separately;
    here it is the hard case with ``alpha = 0``.
    """

    case: ClassVar[Case]

    def applies(self, problem: DiagonalProblem) -> bool:
        """Tell whether the problem is of this case."""
        if not problem.is_indefinite or _has_secular_root(problem):
            return False
        gamma_is_lowest = problem.gamma_last and problem.gaps[-1] == 0
        return bool(gamma_is_lowest) == (self.case == Case.HARD_GAMMA)

    def solve(self, problem: DiagonalProblem) -> DiagonalSolution:
        """Return ``shortest_step``, continued to the boundary along an eigenvector.

        The eigenvector is one of the lowest eigenvalue.
        """
        if not problem.fits:
            # g is orthogonal to the eigenspace only to within rounding error, so the
            # secular equation does have a root. That root solves the problem as given.
            return solve_on_boundary(problem, self.case)
        step = problem.shortest_step.copy()
        fraction_of_radius = length(step) / problem.radius
        relative_alpha = math.sqrt((1 - fraction_of_radius) * (1 + fraction_of_radius))
        step[problem.gaps.argmin()] = problem.radius * relative_alpha
        return DiagonalSolution(step, problem.least_multiplier, self.case)


@attrs.frozen
class HardStored(_Hard):
    """The hard case, with a stored eigenvalue that is strictly the lowest.

    This is equation (14) of Brust, Erway and Marcia with ``lambda_min = lambda_1``.

    See Also
    --------
    HardGamma, BoundaryIndefinite : The other cases for an indefinite B.
    """

    case = Case.HARD_STORED


@attrs.frozen
class HardGamma(_Hard):
    """The hard case, with gamma as the lowest eigenvalue.

    This is equation (14) of Brust, Erway and Marcia with ``lambda_min = gamma``. It also
    takes the case, which they exclude, that a stored eigenvalue equals this gamma. The
    step then follows that stored eigenvector.

    See Also
    --------
    HardStored, BoundaryIndefinite : The other cases for an indefinite B.
    """

    case = Case.HARD_GAMMA


#: Exactly one of these applies to each problem.
DEFAULT_HANDLERS: tuple[CaseHandler, ...] = (
    Interior(),
    BoundaryDefinite(),
    BoundaryIndefinite(),
    BoundarySingular(),
    SingularInterior(),
    HardStored(),
    HardGamma(),
)


def solve_diagonal(
    problem: DiagonalProblem, handlers: Iterable[CaseHandler] = DEFAULT_HANDLERS
) -> DiagonalSolution:
    """Return the solution from the first of the handlers that applies to the problem.

    See Also
    --------
    CaseHandler : The base class of the handlers.
    trsub.OBS : Reduces a subproblem to a diagonal one, and calls this function.
    """
    for handler in handlers:
        if handler.applies(problem):
            return handler.solve(problem)
    raise ValueError(
        f"None of the handlers applies to this problem (lowest eigenvalue "
        f"{problem.lowest:.6g}); add trsub.solvers.obs.DEFAULT_HANDLERS after your own."
    )
