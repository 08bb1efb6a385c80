"""Which model of f the settings ask for."""

import functools
import math
import zlib
from typing import Any

import attrs
import numpy as np

from trsub.operators.description import plain_values
from trsub.operators.lbfgs import LBFGS
from trsub.operators.models import own_operator
from trsub.operators.quasi_newton import CompactQuasiNewton
from trsub.optimize.models.limited_memory.diagonal import DiagonalMetric
from trsub.optimize.models.limited_memory.formulas import StepFormula, formula_for
from trsub.optimize.models.limited_memory.memory import PairMemory
from trsub.optimize.models.limited_memory.model import DefaultFor, QuasiNewtonModel
from trsub.optimize.models.limited_memory.preconditioned import PreconditionedMetric
from trsub.optimize.models.limited_memory.scaling import LearnedDiagonal, Learner, Scaling
from trsub.optimize.models.limited_memory.self_correcting import (
    SelfCorrectingBFGS,
    covering_memory,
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

# The default memory, up to each number of variables. Beyond, it is _SHORT_MEMORY.
# A trial reads all pairs twice, which costs little beside Python while n is small.
_MEMORIES = {300: 100, 2_500: 40, 200_000: 20}
# With no more pairs than this, y'y/s'y is the better gamma.
_SHORT_MEMORY = 10


@attrs.frozen
class DefaultModel:
    """Stands for the default method, with this memory."""

    memory: int


def default_memory(dimension: int) -> int:
    """Return the number of pairs that the default model keeps."""
    affordable = (memory for most, memory in _MEMORIES.items() if dimension <= most)
    useful = max(covering_memory(dimension), _SHORT_MEMORY + 2)
    return min(next(affordable, _SHORT_MEMORY), useful)


def build_model(region: Region, settings: Settings) -> LocalModel:
    """Check the settings that concern the model, and return it."""
    space, ranks = region.space, region.space.ranks
    hessian, preconditioner = settings.hessian, settings.preconditioner
    with ranks.together():
        sizes, learning = checked_scaling(settings.scaling, space)
        dtype = _checked_storage(settings.storage, space)
        solver = checked_solver(settings.solver)
        _check_combination(solver, settings.scaling, preconditioner, hessian)
    _check_same_on_all_ranks(
        ranks,
        preconditioner=preconditioner is not None,
        hess=hessian is not None,
        model=_kind(settings.model),
        memory=settings.memory,
        solver=solver and _kind(solver),
        scaling=_kind(learning) if sizes is None else "fixed sizes",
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
        P, sizes, learning = Preconditioner(preconditioner, space), None, None
    if hessian is not None:
        return NewtonModel(region, hessian, solver, sizes, P)
    model = settings.model
    if model is None and settings.memory is None and solver is None:
        # When a bound is met or left, each pair costs a product with P.
        is_costly = P is not None and region.is_bounded
        model = DefaultModel(
            _SHORT_MEMORY if is_costly else default_memory(space.dimension)
        )
    B, formula, default_for = _quasi_newton(space, model, settings.memory, solver)
    memory = PairMemory(region, B.memory, dtype)
    if P is not None:
        metric = PreconditionedMetric(memory, P)
        return QuasiNewtonModel(B, formula, metric, None, default_for)
    diagonal = DiagonalMetric(memory, sizes)
    learner = None if learning is None else Learner(learning, diagonal)
    return QuasiNewtonModel(B, formula, diagonal, learner, default_for)


def _quasi_newton(
    space: Space, model: Any, memory: int | None, solver: SubproblemSolver | None
) -> tuple[CompactQuasiNewton, StepFormula, DefaultFor | None]:
    """Return the operator and its formula; for the default, also their maker."""
    if isinstance(model, DefaultModel):
        default_for = functools.partial(_default, space)
        return *default_for(model.memory), default_for
    B = _operator(space, LBFGS if model is None else model, memory)
    return B, formula_for(B, solver), None


def _default(space: Space, memory: int) -> tuple[CompactQuasiNewton, StepFormula]:
    B = _operator(space, LBFGS, memory)
    formula = formula_for(B, None)
    if memory > _SHORT_MEMORY:
        formula = SelfCorrectingBFGS(formula.recursion)
    return B, formula


def _operator(space: Space, model: Any, memory: int | None) -> CompactQuasiNewton:
    B = own_operator(model, memory, space.n, space.ranks, library=space.library.outer)
    _check_same_on_all_ranks(
        space.ranks, model=(type(B).__name__, B.memory, B.n_pairs, _kind(B.gamma_rule))
    )
    return B


def _kind(thing: Any) -> str:
    """Describe a setting in words that do not depend on the process."""
    if isinstance(thing, type):
        return thing.__name__
    if attrs.has(type(thing)):
        return f"{type(thing).__name__}{plain_values(attrs.asdict(thing, recurse=False))}"
    return "None" if thing is None else f"an instance of {type(thing).__name__}"


def _check_same_on_all_ranks(ranks: Ranks, **settings: object) -> None:
    """Raise on every rank, before they could start on different reductions."""
    if ranks.size == 1:
        return
    marks = ranks.gather([zlib.crc32(str(value).encode()) for value in settings.values()])
    for (name, value), of_ranks in zip(settings.items(), marks.T, strict=True):
        if len(set(of_ranks)) > 1:
            raise ValueError(
                f"{name} differs between ranks: rank {ranks.rank} has {value}; pass the "
                "same on every rank."
            )


def checked_scaling(scaling: Any, space: Space) -> tuple[Vector | None, Scaling | None]:
    """Return fixed typical sizes, or a rule that learns them, or neither."""
    if scaling is None or isinstance(scaling, Scaling):
        return None, scaling
    if isinstance(scaling, str | bool):
        if scaling == "auto":
            return None, LearnedDiagonal()
        raise ValueError(
            f"scaling is {scaling!r}; pass 'auto', None, a Scaling instance, or the "
            "typical sizes of the variables."
        )
    sizes = space.spread("scaling", scaling) * space.full(1.0)
    if not bool(space.xp.all((sizes > 0) & (sizes < math.inf))):
        raise ValueError(
            "scaling holds a size that is zero, negative or not finite; pass each "
            "variable's typical magnitude."
        )
    return sizes, None


def _checked_storage(storage: Any, space: Space) -> Any:
    if storage is None:
        return space.dtype
    for name in ("float32", "float64"):
        own = getattr(space.xp, name)
        if storage in (name, getattr(space.library.outer.xp, name), np.dtype(name)):
            # The pairs gain nothing from more digits than x has.
            return own if name == "float32" else space.dtype
    raise ValueError(f"storage is {storage!r}; pass 'float64', 'float32' or None.")


def _check_combination(solver: Any, scaling: Any, P: Any, hessian: Any) -> None:
    has_own = getattr(solver, "preconditioner", None) is not None
    if has_own and hessian is None:
        raise ValueError(
            "solver has a preconditioner, but a quasi-Newton model is solved in its "
            "own small basis; pass scaling= or preconditioner= instead, or pass hessp."
        )
    if P is None:
        return
    if isinstance(scaling, Scaling):
        raise ValueError(
            "scaling is a rule that learns a diagonal, but preconditioner takes the "
            "place of that; leave one of them out."
        )
    takes_P = solver is None or (isinstance(solver, Steihaug) and not has_own)
    if hessian is not None and not takes_P:
        raise ValueError(
            f"solver is a {type(solver).__name__} that cannot use preconditioner with "
            "a Hessian; leave solver out, or pass a Steihaug with none of its own."
        )
