"""Operators as plain data, and back. A file names classes, but never imports them."""

import inspect
import os
from typing import Any

import attrs
import numpy as np

from trsub._checks import Array
from trsub.basis import Basis, Frame
from trsub.operators.compact import CompactMatrix
from trsub.operators.lbfgs import LBFGS
from trsub.operators.lsr1 import LSR1
from trsub.operators.quasi_newton import CompactQuasiNewton
from trsub.operators.symmetric import SymmetricOperator
from trsub.small.gamma import (
    FixedGamma,
    GammaRule,
    LargestGamma,
    LatestGamma,
    SafeGamma,
)
from trsub.small.window import Window
from trsub.space import Ranks
from trsub.storage import files

_CLASSES = {kind.__name__: kind for kind in (CompactMatrix, LSR1, LBFGS)}
_RULES = {
    kind.__name__: kind for kind in (FixedGamma, LatestGamma, LargestGamma, SafeGamma)
}
_Plain = bool | int | float | str | None
# Whatever else an instance holds was added by a subclass.
_OWN_ATTRIBUTES = frozenset(vars(LSR1(1)))


def _describe(thing: Any, built_in: dict[str, Any]) -> dict[str, Any]:
    name = type(thing).__name__
    return {"name": name, "built_in": built_in.get(name) is type(thing)}


def _describe_rule(rule: Any) -> dict[str, Any]:
    described = _describe(rule, _RULES)
    return described | {"settings": attrs.asdict(rule) if described["built_in"] else {}}


def identity(B: CompactQuasiNewton) -> dict[str, Any]:
    """Return the settings that a resumed run must share with the saved one."""
    rule = _describe_rule(B.gamma_rule)
    return {
        "model": type(B).__name__,
        "memory": B.memory,
        "gamma": [rule["name"], rule["settings"]],
        "attributes": _settings(B, _OWN_ATTRIBUTES),
        "gamma_attributes": {} if rule["built_in"] else _settings(B.gamma_rule),
    }


def _settings(thing: Any, ignored: frozenset[str] = frozenset()) -> dict[str, Any]:
    """Return the numbers, strings and flags that a user's class or instance adds."""
    found: dict[str, Any] = {}
    for kind in reversed(type(thing).__mro__):
        if kind.__module__.partition(".")[0] not in ("builtins", "scipy", "trsub"):
            for name, value in vars(kind).items():
                is_slot = inspect.ismemberdescriptor(value)
                found[name] = getattr(thing, name, None) if is_slot else value
    found |= getattr(thing, "__dict__", {})
    settings = {}
    for name in sorted(found.keys() - ignored):
        value = found[name]
        if isinstance(value, np.generic | np.ndarray) and value.ndim == 0:
            value = value.item()
        if isinstance(value, _Plain) and not name.startswith(("__", "_is_protocol")):
            settings[name] = value if value == value else "nan"
    return settings


def export(B: CompactMatrix) -> tuple[dict[str, Any], dict[str, Array]]:
    """Return the operator's header and arrays."""
    frame = B._basis.frame
    added = {
        name: value.item() if isinstance(value, np.generic) else value
        for name, value in vars(B).items()
        if name not in _OWN_ATTRIBUTES
    }
    plain = {k: v for k, v in added.items() if isinstance(v, _Plain)}
    header = {
        "class": _describe(B, _CLASSES),
        "attributes": plain,
        "unsaved": sorted(added.keys() - plain.keys()),
        "dimension": frame.dimension,
        "gamma": B.gamma,
    }
    arrays = {"rows": frame.rows, "transform": frame.transform, "core": B._core}
    if isinstance(B, CompactQuasiNewton):
        header |= {
            "memory": B.memory,
            "rule": _describe_rule(B.gamma_rule),
            "rule_is_default": B._given_rule is None,
            "in_use": list(B._window.in_use),
        }
        arrays |= {"S": B._window.S, "Y": B._window.Y}
    return header, arrays


def restore(B: CompactMatrix, header: dict[str, Any], stored: files.Stored) -> None:
    """Put the stored state into an operator of the right class and size."""
    rows = stored.array("rows", (None, B.shape[0]))
    k, dimension, gamma = len(rows), int(header["dimension"]), float(header["gamma"])
    if B._ranks.size == 1 and dimension != B.shape[0]:
        raise ValueError(f"the dimension is {dimension}")
    frame = Frame(rows, stored.array("transform", (k, k)), B._ranks, dimension)
    core = stored.array("core", (k, k))
    if isinstance(B, CompactQuasiNewton):
        S = stored.array("S", (k, None))
        in_use = tuple(range(S.shape[1])[int(j)] for j in header["in_use"])
        B._clear(dimension)
        B._adopt(frame, Window(S, stored.array("Y", S.shape), gamma, core, in_use))
    else:
        B._basis = Basis(B.shape[0], B._ranks, dimension)
        B._set(gamma, core)
    B._basis.hold(frame)
    for name, value in header["attributes"].items():
        if name in _OWN_ATTRIBUTES or hasattr(CompactQuasiNewton, name):
            raise ValueError(f"it sets the attribute {name}")
        setattr(B, name, value)


def load(
    path: str | os.PathLike[str],
    model: type[CompactMatrix] | CompactMatrix | None = None,
    *,
    gamma: GammaRule | None = None,
    comm: Any = None,
) -> Any:
    """Return the operator that ``B.save(path)`` wrote, exactly as it was.

    Nothing that the file names is imported or run.

    Parameters
    ----------
    path : path
    model : type or instance, optional
        Needed if B was of your own subclass. Its numbers, strings and flags are
        restored; if it holds anything else, pass an instance to copy that from.
    gamma : GammaRule, optional
        Needed if B had a gamma rule of your own.
    comm : mpi4py communicator, optional
        Needed if B had one, and of the same size.

    Raises
    ------
    ValueError
        If the file is damaged, is of a newer format, or needs one of the above.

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
    stored = files.read(files.checked_path("path", path), ranks, "operator")
    with ranks.together(), stored.reading():
        header = stored.header
        B = _blank(stored, model)
        SymmetricOperator.__init__(B, stored.array("rows", (None, None)).shape[1], ranks)
        if isinstance(B, CompactQuasiNewton):
            B._memory = int(header["memory"])
            rule = _rule(
                stored, [gamma, getattr(B, "_given_rule", None), B.default_gamma]
            )
            is_default = header["rule_is_default"] and rule == B.default_gamma
            B._given_rule = None if is_default else rule
        restore(B, header, stored)
    return B


def _blank(stored: files.Stored, model: Any) -> Any:
    name, unsaved = stored.header["class"]["name"], stored.header["unsaved"]
    if model is None and stored.header["class"]["built_in"]:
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


def _rule(stored: files.Stored, candidates: list[GammaRule | None]) -> GammaRule:
    described = stored.header["rule"]
    name = described["name"]
    if described["built_in"]:
        rule: GammaRule = _RULES[name](**described["settings"])
        return rule
    for candidate in candidates:
        if candidate is not None and type(candidate).__name__ == name:
            return candidate
    raise stored.mismatch(f"uses the gamma rule {name}", f"pass gamma={name}(...)")
