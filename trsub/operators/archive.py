"""Loads a saved operator, and describes an operator's settings as plain data.

A file names the classes of the operator and of its gamma rule, but loading never imports
them. The package's own classes are looked up in a table, and the user passes any others.
"""

import os
from types import ModuleType
from typing import Any

import numpy as np

from trsub import _checks
from trsub.operators.compact import (
    OWN_ATTRIBUTES,
    CompactMatrix,
    attach,
    engine_of,
    file_contents,
    move_to,
)
from trsub.operators.description import describe_rule, user_settings
from trsub.operators.engine import restored_engine
from trsub.operators.lbfgs import LBFGS
from trsub.operators.lsr1 import LSR1
from trsub.operators.quasi_newton import CompactQuasiNewton
from trsub.operators.spectral import OVERRIDABLE_NAMES
from trsub.space import Ranks, flat_space, library_of
from trsub.storage import files, pickles
from trsub.storage.legacy.operator_files import NAMES_UNRESERVED_IN_0_1
from trsub.updates.gamma import (
    FixedGamma,
    GammaRule,
    LargestGamma,
    LatestGamma,
    SafeGamma,
)

_CLASSES = {kind.__name__: kind for kind in (CompactMatrix, LSR1, LBFGS)}
_RULES = {
    kind.__name__: kind for kind in (FixedGamma, LatestGamma, LargestGamma, SafeGamma)
}

# The public name of a class that this module cannot import, since it is in a later layer.
_PRECONDITIONED = ("trsub", "PreconditionedQuasiNewton")


def save_preconditioned(
    path: str | os.PathLike[str], model: CompactMatrix, initial: dict[str, Any]
) -> None:
    """Write a model, and the arrays of the initial matrix that belongs to it."""
    path = files.checked_path("path", path)
    header, arrays = file_contents(model)
    # An earlier release refuses this class, and so cannot ignore the initial matrix.
    wrapper = {"name": _PRECONDITIONED[1], "built_in": True}
    header |= {"class": wrapper, "model_class": header["class"]}
    files.write(path, Ranks(), "operator", header, arrays | initial)


def resume_settings(B: CompactQuasiNewton) -> dict[str, Any]:
    """Return the settings that a resumed run must share with the saved one."""
    rule = describe_rule(B.gamma_rule)
    return {
        "model": type(B).__name__,
        "memory": B.memory,
        "gamma": [rule["name"], rule["settings"]],
        "attributes": user_settings(B, OWN_ATTRIBUTES),
        "gamma_attributes": {} if rule["built_in"] else user_settings(B.gamma_rule),
    }


def load(
    path: str | os.PathLike[str],
    model: type[CompactMatrix] | CompactMatrix | None = None,
    *,
    gamma: GammaRule | None = None,
    comm: Any = None,
    xp: ModuleType | None = None,
) -> Any:
    """Return the operator that ``B.save(path)`` wrote, exactly as it was.

    Nothing that the file names is imported or run.

    Parameters
    ----------
    path : path
    model : type or instance, optional
        Needed if B was of your own subclass. Its numbers, strings and flags are
        restored; if it holds anything else, pass an instance to copy that from. For a
        :class:`PreconditionedQuasiNewton`, this refers to the model that it wraps.
    gamma : GammaRule, optional
        Needed if B had a gamma rule of your own.
    comm : mpi4py communicator, optional
        Needed if B had one, and of the same size.
    xp : module, optional
        The array library of the result, on whose default device it is put. By
        default NumPy, whatever B was in. If that library cannot hold the precision
        that was saved, the basis is orthogonalized again in the library's precision.

    Raises
    ------
    ValueError
        If the file is damaged, is of a newer format, or needs one of the above.

    See Also
    --------
    CompactMatrix.save, PreconditionedQuasiNewton.save

    Examples
    --------
    >>> import pathlib, tempfile, trsub
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder) / "B.npz"
    ...     trsub.LBFGS.from_pairs([1.0, 0.0], [2.0, 1.0]).save(path)
    ...     trsub.load(path)
    LBFGS(n=2, pairs=1 of 1, gamma=2.5)
    """
    ranks = Ranks(comm)
    wrapper = pickles.public_class(*_PRECONDITIONED)
    if model is wrapper or isinstance(model, wrapper):
        model = None if model is wrapper else model.model
    stored = files.read(files.checked_path("path", path), ranks, "operator")
    with ranks.raising_on_all_ranks(), stored.reading():
        stored.check_version(1)
        header = stored.header
        B = _uninitialized_operator(stored, model)
        arrays = _checked_arrays(stored, isinstance(B, CompactQuasiNewton))
        rows, dimension = arrays["rows"], int(header["dimension"])
        if ranks.size == 1 and dimension != rows.shape[1]:
            raise ValueError(f"the dimension is {dimension}")
        rule = None
        if isinstance(B, CompactQuasiNewton):
            model_rule = (
                model.gamma_rule if isinstance(model, CompactQuasiNewton) else None
            )
            rule = _saved_gamma_rule(stored, [gamma, model_rule, B.default_gamma])
            if header["rule_is_default"] and rule == B.default_gamma:
                rule = None
        space = flat_space(rows.shape[1], ranks, dimension=dimension)
        arrays["rows"] = rows.astype(np.float64, copy=False)
        attach(B, restored_engine(header, arrays, space, rule))
        _set_attributes(B, header["attributes"])
    move_to(B, library_of(xp, rows), _checks.precision(rows))
    return _with_initial(B, stored) if "model_class" in header else B


def _with_initial(model: CompactMatrix, stored: files.Stored) -> Any:
    """Return the PreconditionedQuasiNewton of a model and a file's initial matrix."""
    B = pickles.new_object(*_PRECONDITIONED)
    with stored.reading():
        if not engine_of(model).basis.space.library.is_numpy:
            raise stored.mismatch("has an initial matrix, which needs NumPy", "omit xp")
        arrays = {
            name: stored.array(name, (None,) * array.ndim)
            for name, array in stored.arrays.items()
            if name.startswith("initial")
        }
        B.__setstate__({pickles.RECORD: {"model": model, "arrays": arrays}})
    return B


def _checked_arrays(stored: files.Stored, has_pairs: bool) -> dict[str, Any]:
    """Return a file's arrays, with checked shapes; the rows keep their precision."""
    is_single = stored.arrays["rows"].dtype.itemsize == 4
    rows = stored.array("rows", (None, None), dtype=np.float32 if is_single else float)
    k = len(rows)
    arrays = {name: stored.array(name, (k, k)) for name in ("transform", "core")}
    if has_pairs:
        S = stored.array("S", (k, None))
        arrays |= {"S": S, "Y": stored.array("Y", S.shape)}
        if "recursion_gamma" in stored.header:
            arrays["recursion_core"] = stored.array("recursion_core", (k, k))
    return arrays | {"rows": rows}


def _set_attributes(B: CompactMatrix, attributes: dict[str, Any]) -> None:
    """Restore a subclass's attributes; raise if one would replace the package's own."""
    for name, value in attributes.items():
        is_reserved = name in OWN_ATTRIBUTES or hasattr(CompactQuasiNewton, name)
        if is_reserved and name not in (*NAMES_UNRESERVED_IN_0_1, *OVERRIDABLE_NAMES):
            raise ValueError(f"it sets the attribute {name}")
        setattr(B, name, value)


def _uninitialized_operator(stored: files.Stored, model: Any) -> Any:
    """Return an instance of the saved class, without calling its constructor.

    If ``model`` is an instance, the result starts with copies of its attributes.
    """
    described = stored.header.get("model_class", stored.header["class"])
    name, unsaved = described["name"], stored.header["unsaved"]
    if model is None and described["built_in"]:
        model = _CLASSES[name]
    kind = model if isinstance(model, type) else type(model)
    if kind.__name__ != name or not issubclass(kind, CompactMatrix):
        raise stored.mismatch(
            f"holds an operator of the class {name}", f"pass model={name}"
        )
    B: Any = kind.__new__(kind)
    if model is not kind:
        vars(B).update(vars(model.copy()))
    elif unsaved:
        raise stored.mismatch(
            f"lacks the attributes {unsaved} of {name}", "pass an instance as model"
        )
    return B


def _saved_gamma_rule(
    stored: files.Stored, candidates: list[GammaRule | None]
) -> GammaRule:
    """Return the saved built-in rule, or the first candidate of the saved class name."""
    described = stored.header["rule"]
    name = described["name"]
    if described["built_in"]:
        rule: GammaRule = _RULES[name](**described["settings"])
        return rule
    for candidate in candidates:
        if candidate is not None and type(candidate).__name__ == name:
            return candidate
    raise stored.mismatch(f"uses the gamma rule {name}", f"pass gamma={name}(...)")
