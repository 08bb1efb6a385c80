"""One handler for each case of the diagonal subproblem."""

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
    """Recognises and solves one case of a :class:`DiagonalProblem`."""

    @abc.abstractmethod
    def applies(self, problem: DiagonalProblem) -> bool:
        """Tell whether the problem is of this case."""

    @abc.abstractmethod
    def solve(self, problem: DiagonalProblem) -> DiagonalSolution:
        """Solve a problem to which this handler applies."""


@attrs.frozen
class Interior(CaseHandler):
    """B is positive definite, and the Newton step fits."""

    def applies(self, problem: DiagonalProblem) -> bool:
        """Tell whether the problem is of this case."""
        return problem.lowest > 0 and problem.fits and not problem.is_degenerate

    def solve(self, problem: DiagonalProblem) -> DiagonalSolution:
        """Return the Newton step."""
        return DiagonalSolution(problem.shortest_step, 0.0, Case.INTERIOR)


@attrs.frozen
class SingularInterior(CaseHandler):
    """B is singular, g is in its range, and the pseudoinverse step fits."""

    def applies(self, problem: DiagonalProblem) -> bool:
        """Tell whether the problem is of this case."""
        return problem.is_singular and (
            problem.is_degenerate or (problem.lowest <= 0 and problem.fits)
        )

    def solve(self, problem: DiagonalProblem) -> DiagonalSolution:
        """Return the shortest minimizer."""
        step = problem.regular_step if problem.is_degenerate else problem.shortest_step
        return DiagonalSolution(step, 0.0, Case.SINGULAR_INTERIOR)


class _Boundary(CaseHandler):
    case: ClassVar[Case]

    def solve(self, problem: DiagonalProblem) -> DiagonalSolution:
        """Find the multiplier by Newton's method."""
        return solve_on_boundary(problem, self.case)


def _has_root(problem: DiagonalProblem) -> bool:
    return not problem.fits and not problem.is_degenerate


@attrs.frozen
class BoundaryDefinite(_Boundary):
    """B is positive definite, and the Newton step is too long."""

    case = Case.BOUNDARY_DEFINITE

    def applies(self, problem: DiagonalProblem) -> bool:
        """Tell whether the problem is of this case."""
        return problem.is_definite and not problem.fits


@attrs.frozen
class BoundarySingular(_Boundary):
    """B is singular and semidefinite, and no minimizer of the model fits."""

    case = Case.BOUNDARY_SINGULAR

    def applies(self, problem: DiagonalProblem) -> bool:
        """Tell whether the problem is of this case."""
        return problem.is_singular and _has_root(problem)


@attrs.frozen
class BoundaryIndefinite(_Boundary):
    """B is indefinite, and the secular equation has a root right of every pole."""

    case = Case.BOUNDARY_INDEFINITE

    def applies(self, problem: DiagonalProblem) -> bool:
        """Tell whether the problem is of this case."""
        return problem.is_indefinite and _has_root(problem)


class _Hard(CaseHandler):
    case: ClassVar[Case]

    def applies(self, problem: DiagonalProblem) -> bool:
        """Tell whether the problem is of this case."""
        if not problem.is_indefinite or _has_root(problem):
            return False
        gamma_is_lowest = problem.gamma_last and problem.gaps[-1] == 0
        return bool(gamma_is_lowest) == (self.case == Case.HARD_GAMMA)

    def solve(self, problem: DiagonalProblem) -> DiagonalSolution:
        """Go on to the boundary along a lowest eigenvector."""
        if not problem.fits:
            # g has a part of rounding size there, and following it is exact.
            return solve_on_boundary(problem, self.case)
        step = problem.shortest_step.copy()
        share = length(step) / problem.radius
        rest = math.sqrt((1 - share) * (1 + share))
        step[problem.gaps.argmin()] = problem.radius * rest
        return DiagonalSolution(step, problem.least_multiplier, self.case)


@attrs.frozen
class HardStored(_Hard):
    """The hard case, with the lowest eigenvector in the stored subspace."""

    case = Case.HARD_STORED


@attrs.frozen
class HardGamma(_Hard):
    """The hard case, with gamma as the lowest eigenvalue."""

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
    """Solve the problem with the first handler that applies."""
    for handler in handlers:
        if handler.applies(problem):
            return handler.solve(problem)
    raise ValueError(
        f"None of the handlers applies to this problem (lowest eigenvalue "
        f"{problem.lowest:.6g}); end them with trsub.solvers.obs.DEFAULT_HANDLERS."
    )
