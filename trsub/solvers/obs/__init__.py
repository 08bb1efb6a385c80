"""The OBS method, and the diagonal subproblem at its heart."""

from trsub.solvers.obs.cases import DEFAULT_HANDLERS, CaseHandler, solve_diagonal
from trsub.solvers.obs.diagonal import DiagonalProblem, DiagonalSolution
from trsub.solvers.obs.solver import OBS

__all__ = [
    "DEFAULT_HANDLERS",
    "OBS",
    "CaseHandler",
    "DiagonalProblem",
    "DiagonalSolution",
    "solve_diagonal",
]
