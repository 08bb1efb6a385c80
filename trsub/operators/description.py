"""Classes and their settings as plain data, for the headers of files."""

import inspect
from collections.abc import Collection
from typing import Any

import attrs
import numpy as np

_Plain = bool | int | float | str | None


def _package(kind: type) -> str:
    """Return the name of the top-level package that defines a class."""
    return kind.__module__.partition(".")[0]


def describe_class(instance: object) -> dict[str, Any]:
    """Return the name of an object's class, and whether it is one of the package's."""
    kind = type(instance)
    return {"name": kind.__name__, "built_in": _package(kind) == "trsub"}


def describe_rule(rule: Any) -> dict[str, Any]:
    """Return a gamma rule's class, and its arguments if it is one of the package's."""
    described = describe_class(rule)
    return described | {"settings": attrs.asdict(rule) if described["built_in"] else {}}


def plain_values(values: dict[str, Any]) -> dict[str, Any]:
    """Return those entries that are numbers, strings, flags or None."""
    items = {k: v.item() if isinstance(v, np.generic) else v for k, v in values.items()}
    return {name: value for name, value in items.items() if isinstance(value, _Plain)}


def user_settings(instance: object, ignored: Collection[str] = ()) -> dict[str, Any]:
    """Return the plain-valued attributes of an instance and of its user-defined classes.

    Names in ``ignored``, and those that start with two underscores, are left out.
    """
    found: dict[str, Any] = {}
    for kind in reversed(type(instance).__mro__):
        if _package(kind) not in ("builtins", "scipy", "trsub"):
            for name, value in vars(kind).items():
                is_slot = inspect.ismemberdescriptor(value)
                found[name] = getattr(instance, name, None) if is_slot else value
    found |= getattr(instance, "__dict__", {})
    # Indexing with () turns an array of no dimensions into a scalar.
    chosen = {
        name: value[()] if isinstance(value, np.ndarray) else value
        for name, value in sorted(found.items())
        if not (name in ignored or name.startswith("__"))
    }
    # NaN would differ from itself when the settings are compared.
    return {k: v if v == v else "nan" for k, v in plain_values(chosen).items()}
