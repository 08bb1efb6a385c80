"""The OBS method, and the diagonal subproblem at its heart."""

from trsub.solvers.obs.cases import (
    DEFAULT_HANDLERS,
    BoundaryDefinite,
    BoundaryIndefinite,
    BoundarySingular,
    CaseHandler,
    HardGamma,
    HardStored,
    Interior,
    SingularInterior,
    solve_diagonal,
)
from trsub.solvers.obs.diagonal import DiagonalProblem, DiagonalSolution
from trsub.solvers.obs.solver import OBS
from trsub.storage.public_names import publish as _publish

__all__ = [
    "DEFAULT_HANDLERS",
    "OBS",
    "BoundaryDefinite",
    "BoundaryIndefinite",
    "BoundarySingular",
    "CaseHandler",
    "DiagonalProblem",
    "DiagonalSolution",
    "HardGamma",
    "HardStored",
    "Interior",
    "SingularInterior",
    "solve_diagonal",
]

_publish(__name__)
