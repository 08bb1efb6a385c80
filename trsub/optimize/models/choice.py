"""Checks the settings that concern the model of f, and builds that model."""

import functools
import math
import zlib
from typing import Any

import attrs
import numpy as np

from trsub.operators.description import plain_values
from trsub.operators.lbfgs import LBFGS
from trsub.operators.models import operator_from_model
from trsub.operators.quasi_newton import CompactQuasiNewton, recursion_of
from trsub.optimize.models.limited_memory.diagonal import DiagonalMetric
from trsub.optimize.models.limited_memory.formulas import StepFormula
from trsub.optimize.models.limited_memory.memory import PairMemory
from trsub.optimize.models.limited_memory.model import DefaultFactory, QuasiNewtonModel
from trsub.optimize.models.limited_memory.preconditioned import PreconditionedMetric
from trsub.optimize.models.limited_memory.scaling import (
    LearnedDiagonal,
    Scaling,
    ScalingLearner,
)
from trsub.optimize.models.limited_memory.self_correcting import (
    SelfCorrectingBFGS,
    sr1_memory,
)
from trsub.optimize.models.newton import NewtonModel
from trsub.optimize.models.preconditioner import Preconditioner
from trsub.optimize.models.self_scaled import (
    SelfScaledModel,
    check_self_scaled,
    is_self_scaled,
)
from trsub.optimize.settings import Settings
from trsub.optimize.step.local_model import LocalModel
from trsub.optimize.step.region import Region
from trsub.solvers.base import SubproblemSolver
from trsub.solvers.dispatch import checked_solver
from trsub.solvers.steihaug import Steihaug
from trsub.space import Ranks, Space, Vector

# For up to each number of variables, the largest default memory. For more variables it
# is _SHORT_MEMORY. A trial reads all pairs twice, which for small n costs little
# compared with the overhead of Python.
_MEMORY_LIMITS = {300: 100, 2_500: 40, 200_000: 20}
# With at most this number of pairs, y'y/s'y is a better gamma than the self-correcting
# one, so the default model is then the same as ``model=LBFGS``.
_SHORT_MEMORY = 10
# Even for very few variables, the default keeps this number of pairs. It is above
# _SHORT_MEMORY, so that those problems get the self-correcting model.
_LEAST_MEMORY_FOR_SMALL_N = _SHORT_MEMORY + 2


@attrs.frozen
class DefaultModel:
    """A value for ``model`` that selects the default method with this memory."""

    memory: int


def default_memory(dimension: int) -> int:
    """Return the number of pairs that the default model keeps."""
    limits = (memory for n, memory in _MEMORY_LIMITS.items() if dimension <= n)
    useful = max(sr1_memory(dimension), _LEAST_MEMORY_FOR_SMALL_N)
    return min(next(limits, _SHORT_MEMORY), useful)


def build_model(region: Region, settings: Settings) -> LocalModel:
    """Check the settings that concern the model, and return the model."""
    space, ranks = region.space, region.space.ranks
    hessian, preconditioner = settings.hessian, settings.preconditioner
    with ranks.raising_on_all_ranks():
        sizes, scaling_rule = checked_scaling(settings.scaling, space)
        dtype = _checked_storage(settings.storage, space)
        solver = checked_solver(settings.solver)
        _check_preconditioners(solver, settings.scaling, preconditioner, hessian)
    _check_same_on_all_ranks(
        ranks,
        preconditioner=preconditioner is not None,
        hess=hessian is not None,
        model=_description(settings.model),
        memory=settings.memory,
        solver=solver and _description(solver),
        scaling=_description(scaling_rule) if sizes is None else "fixed sizes",
        storage=space.xp.finfo(dtype).bits,
    )
    if is_self_scaled(settings.model):
        check_self_scaled(
            space,
            {
                "bounds": region.is_bounded,
                "memory": settings.memory is not None,
                "solver": solver is not None,
                "preconditioner": preconditioner is not None,
                "storage": dtype != space.dtype,
                "a rule for scaling": isinstance(settings.scaling, Scaling),
                "a Hessian": hessian is not None,
            },
        )
        return SelfScaledModel(space, sizes)
    P = None
    if preconditioner is not None:
        P = Preconditioner(preconditioner, space)
        sizes = scaling_rule = None  # the preconditioner replaces any scaling
    if hessian is not None:
        return NewtonModel(region, hessian, solver, sizes, P)
    B, formula, make_default = _operator_and_formula(region, settings, solver)
    memory = PairMemory(region, B.memory, dtype)
    # Coordinates that come from a Gram matrix have half of its correct digits.
    formula.recursion.precision = math.sqrt(memory.rounding)
    if P is not None:
        metric = PreconditionedMetric(memory, P)
        return QuasiNewtonModel(B, formula, metric, None, make_default)
    diagonal = DiagonalMetric(memory, sizes)
    learner = None if scaling_rule is None else ScalingLearner(scaling_rule, diagonal)
    return QuasiNewtonModel(B, formula, diagonal, learner, make_default)


def _operator_and_formula(
    region: Region, settings: Settings, solver: SubproblemSolver | None
) -> tuple[CompactQuasiNewton, StepFormula, DefaultFactory | None]:
    """Return the quasi-Newton operator and its step formula.

    For the default model, the third value is a function that builds both for another
    memory. For any other model it is None.
    """
    space, model = region.space, settings.model
    if model is None and settings.memory is None and solver is None:
        # Whenever the free variables change, each pair costs a product with P.
        pairs_are_expensive = settings.preconditioner is not None and region.is_bounded
        model = DefaultModel(
            _SHORT_MEMORY if pairs_are_expensive else default_memory(space.dimension)
        )
    if isinstance(model, DefaultModel):
        make_default = functools.partial(_make_default, space)
        return *make_default(model.memory), make_default
    B = _make_operator(space, LBFGS if model is None else model, settings.memory)
    return B, StepFormula(recursion_of(B), solver), None


def _make_default(space: Space, memory: int) -> tuple[CompactQuasiNewton, StepFormula]:
    """Return the operator and the formula of the default model with this memory."""
    B = _make_operator(space, LBFGS, memory)
    if memory > _SHORT_MEMORY:
        return B, SelfCorrectingBFGS(recursion_of(B))
    return B, StepFormula(recursion_of(B), None)


def _make_operator(space: Space, model: Any, memory: int | None) -> CompactQuasiNewton:
    """Return an operator for the argument ``model``, and check that the ranks agree."""
    B = operator_from_model(
        model, memory, space.n, space.ranks, library=space.library.user_library
    )
    summary = (type(B).__name__, B.memory, B.n_pairs, _description(B.gamma_rule))
    _check_same_on_all_ranks(space.ranks, model=summary)
    return B


def _description(setting: Any) -> str:
    """Return a description of a setting that is the same in every process."""
    kind = type(setting)
    if isinstance(setting, type):
        return setting.__name__
    if attrs.has(kind):
        return f"{kind.__name__}{plain_values(attrs.asdict(setting, recurse=False))}"
    return "None" if setting is None else f"an instance of {kind.__name__}"


def _check_same_on_all_ranks(ranks: Ranks, **settings: object) -> None:
    """Raise on every rank if a setting differs between ranks.

    Otherwise the ranks would go on to call different MPI reductions.
    """
    if ranks.size == 1:
        return
    checksums = [zlib.crc32(str(value).encode()) for value in settings.values()]
    gathered = ranks.gather(checksums)
    for (name, value), per_rank in zip(settings.items(), gathered.T, strict=True):
        if len(set(per_rank)) > 1:
            raise ValueError(
                f"{name} differs between ranks: rank {ranks.rank} has {value}; pass the "
                "same on every rank."
            )


def checked_scaling(scaling: Any, space: Space) -> tuple[Vector | None, Scaling | None]:
    """Return the fixed sizes and the rule in ``scaling``; one or both are None."""
    if scaling is None or isinstance(scaling, Scaling):
        return None, scaling
    if isinstance(scaling, str | bool):
        if scaling == "auto":
            return None, LearnedDiagonal()
        raise ValueError(
            f"scaling is {scaling!r}; pass 'auto', None, a Scaling instance, or the "
            "typical sizes of the variables."
        )
    sizes = space.broadcast("scaling", scaling) * space.full(1.0)
    if not bool(space.xp.all((sizes > 0) & (sizes < math.inf))):
        raise ValueError(
            "scaling holds a size that is zero, negative or not finite; pass each "
            "variable's typical magnitude."
        )
    return sizes, None


def _checked_storage(storage: Any, space: Space) -> Any:
    """Return the dtype in which to store the pairs, given the argument ``storage``."""
    if storage is None:
        return space.dtype
    for name in ("float32", "float64"):
        dtype = getattr(space.xp, name)
        user_dtype = getattr(space.library.user_library.xp, name)
        if storage in (name, user_dtype, np.dtype(name)):
            # The pairs need no more digits than x has.
            return dtype if name == "float32" else space.dtype
    raise ValueError(f"storage is {storage!r}; pass 'float64', 'float32' or None.")


def _check_preconditioners(solver: Any, scaling: Any, P: Any, hessian: Any) -> None:
    """Raise if P or the solver's own preconditioner conflicts with another setting."""
    solver_has_preconditioner = getattr(solver, "preconditioner", None) is not None
    if solver_has_preconditioner and hessian is None:
        raise ValueError(
            "solver has a preconditioner, but a quasi-Newton model is solved in the "
            "span of its pairs; pass scaling= or preconditioner= instead, or pass hessp."
        )
    if P is None:
        return
    if isinstance(scaling, Scaling):
        raise ValueError(
            "scaling is a rule that learns a diagonal, but preconditioner takes the "
            "place of that; leave one of them out."
        )
    solver_can_use_P = isinstance(solver, Steihaug) and not solver_has_preconditioner
    if hessian is not None and solver is not None and not solver_can_use_P:
        raise ValueError(
            f"solver is a {type(solver).__name__} that cannot use preconditioner with "
            "a Hessian; leave solver out, or pass a Steihaug with none of its own."
        )
