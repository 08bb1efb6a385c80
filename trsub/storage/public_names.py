"""Makes pickles independent of the file in which a public class is defined.

Python's pickle names a class by its ``__module__``, which here is the true, private
module, so that ``inspect.getsource`` finds it. Two things keep pickles loading when
a class moves to another file:

- An instance of a public class is pickled as a call of ``trsub._new_object`` with the
  public name, such as ``("trsub", "OBS")``.
- Pickle has no such hook for a class itself, as in ``{"model": trsub.LSR1}``. So every
  module that has ever defined a public class stays importable, with that class in it.
  :data:`LOCATIONS` lists today's modules, and ``legacy/names.py`` the earlier ones.

A function's source is found without ``__module__``, so for public functions that
attribute simply names the public module.
"""

import copyreg
import enum
import inspect
import sys
from types import ModuleType
from typing import Any

import attrs

from trsub.storage import pickles
from trsub.storage.legacy import names as legacy_names

#: For each public module, the modules in trsub that define its classes. A test keeps
#: this complete. When a class moves, its old entry goes to ``legacy.names.PUBLIC``.
LOCATIONS = {
    "trsub": {
        "interop.scipy.hessian_update": "HessianUpdate",
        "operators.compact": "CompactMatrix",
        "operators.lbfgs": "LBFGS",
        "operators.lsr1": "LSR1",
        "operators.quasi_newton": "CompactQuasiNewton",
        "operators.spectrum": "Spectrum",
        "optimize.models.limited_memory.scaling": "LearnedDiagonal Scaling",
        "optimize.models.self_scaled": "SelfScaledBFGS",
        "optimize.status": "Status",
        "optimize.step.radius": "QuickRadius RadiusRule Trial",
        "optimize.step.region": "Box",
        "optimize.trust_region": "TrustRegion",
        "solvers.base": "SubproblemSolver",
        "solvers.certificate.conditions": "Certificate",
        "solvers.least_squares.solution": "LeastSquaresSolution",
        "solvers.matrix_free.lstrs": "LSTRS",
        "solvers.matrix_free.ssm": "SSM",
        "solvers.more_sorensen": "MoreSorensen",
        "solvers.obs.shape_changing": "ShapeChanging",
        "solvers.preconditioned": "PreconditionedQuasiNewton",
        "solvers.problem.operand": "Operand",
        "solvers.solution": "Case Solution",
        "solvers.steihaug": "Steihaug",
        "updates.gamma": "FixedGamma GammaRule LargestGamma LatestGamma SafeGamma",
    },
    "trsub.solvers.obs": {
        "solvers.obs.cases": (
            "BoundaryDefinite BoundaryIndefinite BoundarySingular CaseHandler "
            "HardGamma HardStored Interior SingularInterior"
        ),
        "solvers.obs.diagonal": "DiagonalProblem DiagonalSolution",
        "solvers.obs.solver": "OBS",
    },
    "trsub.testing": {
        "testing.experiments": "Experiment",
        "testing.problems": "Deblurring Problem",
    },
    "trsub.torch": {"torch": "TrustRegion"},
}


def publish(module_name: str) -> None:
    """Prepare the pickling of all that a public module exports, in ``__all__``."""
    module = sys.modules[module_name]
    for name in module.__all__:
        thing = getattr(module, name)
        if inspect.isfunction(thing):
            thing.__module__ = module_name
        elif inspect.isclass(thing) and thing not in pickles.PUBLIC_NAMES:
            _publish_class(thing, module_name, name)
    for table in (LOCATIONS, legacy_names.PUBLIC):
        for location, names in table.get(module_name, {}).items():
            for name in names.split():
                _make_importable(location, name, getattr(module, name))
    for location, name, replacement in legacy_names.private_classes(module_name):
        _make_importable(location, name, replacement)


def _publish_class(kind: type, module_name: str, name: str) -> None:
    pickles.PUBLIC_NAMES[kind] = module_name, name
    # copyreg applies to exactly this class. A user's subclass is pickled as usual.
    copyreg.pickle(kind, _reduce_by_public_name)
    if attrs.has(kind) and not issubclass(kind, pickles.Recorded):
        pickles.pickle_by_fields(kind)


def _reduce_by_public_name(thing: Any) -> tuple[Any, ...]:
    """Return ``thing.__reduce_ex__``, with the class replaced by its public name."""
    public_name = pickles.PUBLIC_NAMES[type(thing)]
    if isinstance(thing, enum.Enum):
        return pickles.new_object, (*public_name, thing.value)
    # From protocol 2 on, the first two entries stand for ``cls.__new__(cls)``.
    _, _, *state = thing.__reduce_ex__(2)
    return pickles.new_object, public_name, *state


def _make_importable(location: str, name: str, thing: object) -> None:
    """Make ``from trsub.<location> import <name>`` work, unless it does already."""
    path = "trsub"
    for part in location.split("."):  # Python imports each parent of a module first
        path += f".{part}"
        module = sys.modules.get(path) or sys.modules.setdefault(path, ModuleType(path))
    vars(module).setdefault(name, thing)
