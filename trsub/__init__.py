"""Trust-region subproblems with limited-memory quasi-Newton matrices."""

import importlib as _importlib
import typing as _typing

from trsub import plot
from trsub.fitting.curve_fit import curve_fit
from trsub.fitting.least_squares import least_squares
from trsub.interop.scipy.hessian_update import HessianUpdate
from trsub.operators.archive import load
from trsub.operators.compact import CompactMatrix
from trsub.operators.lbfgs import LBFGS
from trsub.operators.lsr1 import LSR1
from trsub.operators.quasi_newton import CompactQuasiNewton
from trsub.operators.spectrum import Spectrum
from trsub.optimize.covariance import covariance
from trsub.optimize.minimize import minimize
from trsub.optimize.models.limited_memory.preconditioned_inverse import (
    PreconditionedInverse as _PreconditionedInverse,  # noqa: F401
)
from trsub.optimize.models.limited_memory.scaling import LearnedDiagonal, Scaling
from trsub.optimize.models.self_scaled import SelfScaledBFGS
from trsub.optimize.status import Status
from trsub.optimize.step.radius import QuickRadius, RadiusRule, Trial
from trsub.optimize.step.region import Box
from trsub.optimize.trust_region import TrustRegion
from trsub.solvers.base import SubproblemSolver
from trsub.solvers.certificate.conditions import Certificate, certify
from trsub.solvers.dispatch import solve
from trsub.solvers.least_squares.solution import LeastSquaresSolution
from trsub.solvers.least_squares.solver import solve_least_squares
from trsub.solvers.matrix_free.lstrs import LSTRS
from trsub.solvers.matrix_free.ssm import SSM
from trsub.solvers.more_sorensen import MoreSorensen
from trsub.solvers.obs import OBS
from trsub.solvers.obs.shape_changing import ShapeChanging
from trsub.solvers.preconditioned import PreconditionedQuasiNewton
from trsub.solvers.problem.operand import Operand
from trsub.solvers.regularized.solver import solve_regularized
from trsub.solvers.solution import Case, Solution
from trsub.solvers.steihaug import Steihaug
from trsub.storage.pickles import new_object as _new_object  # noqa: F401
from trsub.storage.pickles import public_class as _public_class  # noqa: F401
from trsub.storage.public_names import publish as _publish
from trsub.updates.gamma import (
    FixedGamma,
    GammaRule,
    LargestGamma,
    LatestGamma,
    SafeGamma,
)

__version__ = "0.4.0"

__all__ = [
    "LBFGS",
    "LSR1",
    "LSTRS",
    "OBS",
    "SSM",
    "Box",
    "Case",
    "Certificate",
    "CompactMatrix",
    "CompactQuasiNewton",
    "FixedGamma",
    "GammaRule",
    "HessianUpdate",
    "LargestGamma",
    "LatestGamma",
    "LearnedDiagonal",
    "LeastSquaresSolution",
    "MoreSorensen",
    "Operand",
    "PreconditionedQuasiNewton",
    "QuickRadius",
    "RadiusRule",
    "SafeGamma",
    "Scaling",
    "SelfScaledBFGS",
    "ShapeChanging",
    "Solution",
    "Spectrum",
    "Status",
    "Steihaug",
    "SubproblemSolver",
    "Trial",
    "TrustRegion",
    "certify",
    "covariance",
    "curve_fit",
    "least_squares",
    "load",
    "minimize",
    "plot",
    "solve",
    "solve_least_squares",
    "solve_regularized",
]

_publish(__name__)

# Type checkers would take any name for an attribute of a module that has __getattr__.
if not _typing.TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        """Import ``trsub.scipy`` or ``trsub.testing`` when it is first used."""
        if name in ("scipy", "testing"):
            return _importlib.import_module(f"trsub.{name}")
        raise AttributeError(f"module 'trsub' has no attribute {name!r}")
