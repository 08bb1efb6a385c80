"""Converts the private fields that releases 0.1 and 0.2 pickled to records.

``storage/pickles.py`` explains records. Each function here takes an object's state,
which is the dictionary of its pickled attributes. Most remove the old fields from it and
return the equivalent record, or return None if the state has no old fields. The objects
nested in the state are ``Fields``; see ``names.py``.
"""

import operator
from typing import Any

from trsub._checks import EPS
from trsub.space import NUMPY, Layout, Library, Ranks
from trsub.storage.legacy.names import Fields
from trsub.storage.pickles import Record, layout_entries, library_holding

State = dict[str, Any]

# SciPy's private classes for sums, products and the like of operators, each with the
# function that rebuilds an instance from its ``args``.
_SCIPY_OPERATORS: dict[str, Any] = {
    "_SumLinearOperator": operator.add,
    "_ProductLinearOperator": operator.matmul,
    "_ScaledLinearOperator": operator.mul,
    "_PowerLinearOperator": operator.pow,
    "_AdjointLinearOperator": operator.attrgetter("H"),
    "_TransposedLinearOperator": operator.attrgetter("T"),
}
# Those releases took the relative rounding error of a diagonal problem's eigenvalues to
# be this multiple of the machine epsilon.
_EIGENVALUE_EPSILONS = 32


def compact(state: State) -> Record | None:
    """Return the record of an old CompactMatrix or quasi-Newton matrix."""
    if "_basis" not in state:
        return None
    _drop_operator_fields(state, "_spectrum")
    record = _frame_record(state.pop("_basis").state[1])
    record["header"]["gamma"] = state.pop("_gamma")
    record["arrays"]["core"] = state.pop("_core")
    if "_window" in state:
        window, record["rule"] = state.pop("_window"), state.pop("_given_rule")
        record["header"] |= {"memory": state.pop("_memory"), "in_use": window.in_use}
        record["arrays"] |= {"S": window.S, "Y": window.Y}
    return record


def spectrum(state: State) -> Record | None:
    """Return the record of an old Spectrum."""
    if "_frame" not in state:
        return None
    record = _frame_record(state.pop("_frame"))
    record["header"]["gamma"] = state.pop("gamma")
    record["arrays"]["values"] = state.pop("values")
    return record


def inverse(state: State) -> tuple[Any, float]:
    """Return the spectrum and the shift of an old ShiftedInverse."""
    return state["_spectrum"], state["_shift"]


def combination(state: State) -> tuple[Any, Any]:
    """Return an old sum or product, rebuilt by today's SciPy, and its communicator."""

    def rebuilt(part: Any) -> Any:
        function = _SCIPY_OPERATORS.get(type(part).__name__)
        return part if function is None else function(*map(rebuilt, part.args))

    return rebuilt(state["_inner"]), state["_ranks"].comm


def hessian_update(state: State) -> Record | None:
    """Return the record of an old HessianUpdate."""
    if type(state.get("_held")).__name__ != "_HeldPairs":
        return None
    names = ("model", "memory", "gamma", "inverted", "operator")
    record = {name: state.pop(f"_{name}") for name in names}
    if hasattr(type(record["model"]), "matvec"):
        # The model is an operator, with its own memory. Release 0.1 stored the default
        # of ``memory`` even then.
        record["memory"] = None
    return record | {"held": vars(state.pop("_held"))}


def diagonal_problem(state: State) -> Record | None:
    """Return the record of an old DiagonalProblem: its constructor's arguments."""
    if "_rounding" not in state:
        return None
    # "_share" was the relative error of the eigenvalues, and "_rounding" the absolute.
    relative_error = state.pop("_share", _EIGENVALUE_EPSILONS * EPS)
    state.pop("_max_ignored", None)
    given = [state[name] for name in ("values", "coordinates", "radius", "gamma_last")]
    size = state.pop("_rounding") / relative_error
    precision = relative_error / _EIGENVALUE_EPSILONS
    return {"arguments": (*given, size, precision)}


def operand(state: State) -> Record | None:
    """Return the record of an old Operand."""
    if "_multiply" not in state:
        return None
    old_layout = state.pop("layout")
    kept = ("source", "name", "matvecs", "precision")
    record = {name: state.pop(name) for name in kept}
    space = state.get("space")
    library = NUMPY if space is None else _library(space.library)
    ranks = Ranks(state.pop("ranks").comm)
    record |= layout_entries(layout_of(old_layout, library), ranks)
    for name in ("space", "n", "dense", "matrix", "_is_plain", "_multiply"):
        state.pop(name, None)
    return record


def _drop_operator_fields(state: State, *others: str) -> None:
    """Remove from the state the attributes that today's constructor sets anew."""
    for name in ("dtype", "shape", "ndim", "_xp", "_ranks", *others):
        state.pop(name, None)


def _frame_record(frame: Fields) -> Record:
    """Return the entries of a record that describe an orthonormal basis."""
    # Release 0.1 had no spaces, and its frames held the ranks themselves.
    space = getattr(frame, "space", frame)
    return {
        "header": {"dimension": getattr(space, "dimension", frame.rows.shape[1])},
        "arrays": {"rows": frame.rows, "transform": frame.transform},
        "comm": space.ranks.comm,
    }


def _library(old: Fields | Library) -> Library:
    """Return today's library for an old one."""
    if isinstance(old, Library):
        return old
    return library_holding(old.data) if hasattr(old, "data") else NUMPY


def layout_of(old: Fields | Layout, library: Library) -> Layout:
    """Return today's layout for an old one."""
    template = operator.attrgetter("_template")(old)
    return Layout(old.shape, template, library, getattr(old, "is_complex", False))
