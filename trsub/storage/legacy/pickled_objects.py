"""From the private fields that releases 0.1 and 0.2 pickled to the records of their time.

Each function takes an object's state. It removes the old fields and returns their
record, or returns None if there are none. The nested objects are ``Fields``.
"""

import operator
from typing import Any

from trsub._checks import EPS
from trsub.space import NUMPY, Layout, Library, Ranks
from trsub.storage.legacy.names import Fields
from trsub.storage.pickles import Record, layout_entries, library_holding

State = dict[str, Any]

# SciPy's private classes for combined operators, and what makes each from its args.
_SCIPY_OPERATORS: dict[str, Any] = {
    "_SumLinearOperator": operator.add,
    "_ProductLinearOperator": operator.matmul,
    "_ScaledLinearOperator": operator.mul,
    "_PowerLinearOperator": operator.pow,
    "_AdjointLinearOperator": operator.attrgetter("H"),
    "_TransposedLinearOperator": operator.attrgetter("T"),
}
# The rounding error of a diagonal problem's eigenvalues was so many epsilons.
_EIGENVALUE_EPSILONS = 32


def compact(state: State) -> Record | None:
    """Convert a compact operator."""
    if "_basis" not in state:
        return None
    _drop_operator_fields(state, "_spectrum")
    record = _frame(state.pop("_basis").state[1])
    record["header"]["gamma"] = state.pop("_gamma")
    record["arrays"]["core"] = state.pop("_core")
    if "_window" in state:
        window, record["rule"] = state.pop("_window"), state.pop("_given_rule")
        record["header"] |= {"memory": state.pop("_memory"), "in_use": window.in_use}
        record["arrays"] |= {"S": window.S, "Y": window.Y}
    return record


def spectrum(state: State) -> Record | None:
    """Convert a Spectrum."""
    if "_frame" not in state:
        return None
    record = _frame(state.pop("_frame"))
    record["header"]["gamma"] = state.pop("gamma")
    record["arrays"]["values"] = state.pop("values")
    return record


def inverse(state: State) -> tuple[Any, float]:
    """Return the spectrum and the shift of an inverse."""
    return state["_spectrum"], state["_shift"]


def combination(state: State) -> tuple[Any, Any]:
    """Return a sum or product, made anew by today's SciPy, and its comm."""

    def rebuilt(part: Any) -> Any:
        function = _SCIPY_OPERATORS.get(type(part).__name__)
        return part if function is None else function(*map(rebuilt, part.args))

    return rebuilt(state["_inner"]), state["_ranks"].comm


def hessian_update(state: State) -> Record | None:
    """Convert a HessianUpdate."""
    if type(state.get("_held")).__name__ != "_HeldPairs":
        return None
    names = ("model", "memory", "gamma", "inverted", "operator")
    record = {name: state.pop(f"_{name}") for name in names}
    if hasattr(type(record["model"]), "matvec"):
        record["memory"] = None  # 0.1 kept its default beside an instance
    return record | {"held": vars(state.pop("_held"))}


def diagonal_problem(state: State) -> Record | None:
    """Convert a DiagonalProblem to the arguments of its constructor."""
    if "_rounding" not in state:
        return None
    share = state.pop("_share", _EIGENVALUE_EPSILONS * EPS)
    state.pop("_max_ignored", None)
    given = [state[name] for name in ("values", "coordinates", "radius", "gamma_last")]
    size, precision = state.pop("_rounding") / share, share / _EIGENVALUE_EPSILONS
    return {"arguments": (*given, size, precision)}


def operand(state: State) -> Record | None:
    """Convert an Operand."""
    if "_multiply" not in state:
        return None
    old = state.pop("layout")
    kept = ("source", "name", "matvecs", "precision")
    record = {name: state.pop(name) for name in kept}
    space = state.get("space")
    library = NUMPY if space is None else _library(space.library)
    record |= layout_entries(layout_of(old, library), Ranks(state.pop("ranks").comm))
    for name in ("space", "n", "dense", "matrix", "_is_plain", "_multiply"):
        state.pop(name, None)
    return record


def _drop_operator_fields(state: State, *others: str) -> None:
    for name in ("dtype", "shape", "ndim", "_xp", "_ranks", *others):
        state.pop(name, None)


def _frame(frame: Fields) -> Record:
    place = getattr(frame, "space", frame)  # 0.1 had no spaces
    return {
        "header": {"dimension": getattr(place, "dimension", frame.rows.shape[1])},
        "arrays": {"rows": frame.rows, "transform": frame.transform},
        "comm": place.ranks.comm,
    }


def _library(old: Fields | Library) -> Library:
    if isinstance(old, Library):
        return old
    return library_holding(old.data) if hasattr(old, "data") else NUMPY


def layout_of(old: Fields | Layout, library: Library) -> Layout:
    """Return today's layout for an old one."""
    template = operator.attrgetter("_template")(old)
    return Layout(old.shape, template, library, getattr(old, "is_complex", False))
