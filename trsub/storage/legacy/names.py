"""The modules and names by which the pickles of releases 0.1 and 0.2 refer to classes.

A public name leads to today's class or function. A private name leads to a subclass of
:class:`Fields`, which only collects the pickled attributes. ``pickled_objects.py`` and
``pickled_runs.py`` then convert those.

If a class of today has both the module and the name of an entry in :data:`PRIVATE`, it
is used in place of ``Fields``, and receives the old attributes. The classes in
``trsub.space`` allow for that. No other class may have such a module and name.
"""

import enum
import sys
from collections.abc import Iterator
from typing import Any

_GAMMA_RULES = "GammaRule FixedGamma LatestGamma LargestGamma SafeGamma"
_CASE_HANDLERS = (
    "CaseHandler Interior SingularInterior BoundaryDefinite BoundarySingular "
    "BoundaryIndefinite HardStored HardGamma"
)

#: For each public module, the modules in trsub that once defined its exports.
PUBLIC = {
    "trsub": {
        "interop.hessian_update": "HessianUpdate",
        "operators.archive": "load",
        "operators.compact": "CompactMatrix",
        "operators.gamma": _GAMMA_RULES,
        "operators.lbfgs": "LBFGS",
        "operators.lsr1": "LSR1",
        "operators.quasi_newton": "CompactQuasiNewton",
        "operators.spectrum": "Spectrum",
        "optimize.iteration": "TrustRegion",
        "optimize.minimize": "minimize",
        "optimize.radius": "QuickRadius RadiusRule Trial",
        "optimize.region": "Box",
        "optimize.scaling": "LearnedDiagonal Scaling",
        "optimize.self_scaled": "SelfScaledBFGS",
        "optimize.status": "Status",
        "optimize.trust_region": "TrustRegion",
        "small.gamma": _GAMMA_RULES,
        "solvers.base": "SubproblemSolver",
        "solvers.certificate": "Certificate certify",
        "solvers.dispatch": "solve",
        "solvers.lstrs": "LSTRS",
        "solvers.lstrs.solver": "LSTRS",
        "solvers.more_sorensen": "MoreSorensen",
        "solvers.obs.solver": "OBS",
        "solvers.operand": "Operand",
        "solvers.shape_changing": "ShapeChanging",
        "solvers.solution": "Case Solution",
        "solvers.ssm": "SSM",
        "solvers.steihaug": "Steihaug",
    },
    "trsub.solvers.obs": {
        "solvers.obs.cases": f"{_CASE_HANDLERS} solve_diagonal",
        "solvers.obs.diagonal": "DiagonalProblem DiagonalSolution",
    },
    "trsub.testing": {
        "testing.experiments": "Experiment paper_experiment",
        "testing.problems": "Deblurring Problem deblurring shifted_laplacian",
        "testing.quasi_newton_contract": "check_quasi_newton",
        "testing.solver_contract": "check_solver",
    },
}

#: For each public module, the private classes that pickles of its objects contain.
PRIVATE = {
    "trsub": {
        "basis.frame": "Frame Split",
        "basis.layout": "Layout",
        "basis.ranks": "Ranks",
        "basis.store": "Basis",
        "interop.hessian_update": "_HeldPairs",
        "operators.window": "Window",
        "optimize.evidence": "Evidence",
        "optimize.formulas": "ClosedBFGS ClosedSR1 Formula",
        "optimize.iteration": "Iteration Progress",
        "optimize.local_model": "Proposal Step",
        "optimize.memory": "Move PairMemory",
        "optimize.newton_model": "NewtonModel",
        "optimize.noise": "Noise",
        "optimize.preconditioned": "PreconditionedMemory Preconditioner",
        "optimize.probe": "Probe",
        "optimize.progress": "Progress",
        "optimize.quasi_newton_model": "QuasiNewtonModel",
        "optimize.region": "Iterate Region",
        "optimize.scaling": "Learner",
        "optimize.self_scaled": "SelfScaledModel _Direction",
        "optimize.stopping": "StoppingRule Success",
        "small.window": "Recursion Window",
        "space.device": "DeviceRows DeviceSpace",
        "space.layout": "Layout",
        "space.library": "DeviceLibrary Library",
        "space.ranks": "Ranks",
        "space.rows": "Rows",
        "space.vectors": "Space",
    },
    "trsub.torch": {"interop.parameters": "FlatParameters", "torch": "_Training"},
}

# Private classes whose objects users hold, and which therefore need working replacements.
# For each old module: the old class's name, and the module and name of today's class.
_SUCCESSORS = {
    "operators.algebra": ("_Combination", "operators.algebra", "Combination"),
    "operators.inverse": ("ShiftedInverse", "operators.spectrum", "ShiftedInverse"),
}


class Fields:
    """The attributes of an old private object, and none of its behavior."""

    def __init__(self, data: Any) -> None:
        self.data = data  # rows and libraries were pickled as a call with one array

    def __setstate__(self, state: object) -> None:
        vars(self).update(state if isinstance(state, dict) else {"state": state})

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"An old pickle's {type(self).__name__} has no {name}.")


class _Success(enum.StrEnum):
    """The success tests of release 0.2. A pickle may hold a member's name or value."""

    GTOL = "Converged: max|g| is at most gtol."
    FTOL = "Converged: the relative fall of f in the last step is at most ftol."
    SETTLED = "Converged: max|g| is at most 1e-5, and x and f have settled."
    ROUNDING = "Converged: what is left to gain is below the rounding or noise in f."


def private_classes(public_module: str) -> Iterator[tuple[str, str, type]]:
    """Yield the module, the name and the replacement of each former private class."""
    for location, names in PRIVATE.get(public_module, {}).items():
        for name in names.split():
            kind = _Success if name == "Success" else type(name, (Fields,), {})
            yield location, name, kind
    if public_module == "trsub":
        for location, (name, new_location, successor) in _SUCCESSORS.items():
            yield location, name, getattr(sys.modules[f"trsub.{new_location}"], successor)
