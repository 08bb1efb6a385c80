"""What the pickle of a public object holds: plain data, under fixed keys.

An object without private state is pickled as its public fields. Any other derives from
:class:`Recorded`, and converts itself to a *record*, which is a dictionary with a
version number. In both cases the attributes that a user's subclass adds are pickled
too. ``public_names.py`` explains how a pickle names the class.
"""

import functools
import importlib
import inspect
import operator
from types import ModuleType
from typing import Any, ClassVar, cast

import attrs
import numpy as np

from trsub.space import NUMPY, Layout, Library, Ranks, library_of

#: The version of the records. An entry with a default needs no new one.
VERSION = 1
#: The key of the record in an object's state.
RECORD = "__trsub__"

Record = dict[str, Any]

#: The public module and the name of each public class.
PUBLIC_NAMES: dict[type, tuple[str, str]] = {}


def public_class(module: str, name: str) -> Any:
    """Return a class by its public name. Pickles call this as ``trsub._public_class``."""
    return getattr(importlib.import_module(module), name)


def new_object(module: str, name: str, *arguments: Any) -> Any:
    """Return an instance of a public class, without calling ``__init__``.

    Pickles call this as ``trsub._new_object``. Only an enumeration takes an argument,
    the value of its member.
    """
    kind = public_class(module, name)
    return kind(*arguments) if arguments else kind.__new__(kind)


# Pickles name these two by the attributes of the package, which will never move.
for _function in (public_class, new_object):
    _function.__module__ = "trsub"
    _function.__qualname__ = f"_{_function.__name__}"


class Recorded:
    """An object that is pickled and copied as a record."""

    __slots__ = ()

    #: The attributes that the record replaces, or None if it replaces all. Any other
    #: attribute belongs to a subclass, and is pickled as it is.
    _RECORDED: ClassVar[frozenset[str] | None] = None

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if (own := vars(cls).get("__setstate__")) is None:
            return

        # A subclass's __setstate__ need not call the base class's, so the record is
        # restored before it runs.
        @functools.wraps(own)
        def setstate(self: Recorded, state: object) -> None:
            own(self, self._take_record(state) if isinstance(state, dict) else state)

        cls.__setstate__ = setstate  # type: ignore[method-assign]

    def __getstate__(self) -> dict[str, Any]:
        own = _attributes(self)
        added = {k: v for k, v in own.items() if k not in (self._RECORDED or own)}
        return added | {RECORD: {"version": VERSION} | self._record()}

    def __setstate__(self, state: object) -> None:
        _set_attributes(self, self._take_record(_merged(state)))

    def _record(self) -> Record:
        raise NotImplementedError

    def _restore(self, record: Record) -> None:
        raise NotImplementedError

    @staticmethod
    def _record_from_legacy_state(state: dict[str, Any]) -> Record | None:
        """Remove an earlier release's fields from ``state``; return their record."""
        return None

    def _take_record(self, state: dict[str, Any]) -> dict[str, Any]:
        """Restore from the record in ``state``, and return the other entries."""
        rest = dict(state)
        record = rest.pop(RECORD, None) or self._record_from_legacy_state(rest)
        if record is not None:
            check_version(record.get("version", 1), VERSION)
            self._restore(record)
        return rest


def check_version(version: int, newest: int) -> None:
    """Raise if a pickle's record is of a later release."""
    if version > newest:
        raise ValueError("This pickle is from a later release; upgrade trsub.")


@attrs.frozen
class _Shared:
    """A value that is pickled as itself, but that a deep copy does not copy."""

    value: object

    def __deepcopy__(self, memo: dict[int, Any]) -> "_Shared":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return operator.getitem, ([self.value], 0)


def comm_entry(ranks: Ranks) -> Any:
    """Return the record's entry for a communicator, which a deep copy must share."""
    return None if ranks.comm is None else _Shared(ranks.comm)


def comm_of_entry(entry: object) -> Any:
    """Return the communicator, given what :func:`comm_entry` returned."""
    return entry.value if isinstance(entry, _Shared) else entry


@attrs.frozen
class _ClassByName:
    """A public class that is pickled by its public name, and unpickled as the class."""

    kind: type

    def __reduce__(self) -> tuple[Any, ...]:
        return public_class, PUBLIC_NAMES[self.kind]


def model_entry(model: object) -> object:
    """Return the record's entry for the argument ``model``, which may be a class."""
    is_public_class = isinstance(model, type) and model in PUBLIC_NAMES
    return _ClassByName(cast(type, model)) if is_public_class else model


def model_of_entry(entry: object) -> Any:
    """Return the model, given what :func:`model_entry` returned."""
    return entry.kind if isinstance(entry, _ClassByName) else entry


def entries(thing: object, keys: dict[str, str]) -> Record:
    """Return an object's attributes under their keys, from a table in ``keys.py``."""
    return {key: getattr(thing, name) for name, key in keys.items()}


def fields(record: Record, keys: dict[str, str]) -> dict[str, Any]:
    """Return by their attributes' names those entries of a table that a record has."""
    return {name: record[key] for name, key in keys.items() if key in record}


def layout_entries(layout: Layout, ranks: Ranks) -> Record:
    """Return the record's entries for a layout and its ranks.

    The layout is stored as an example: a zero vector in the form of the user's.
    """
    like = layout.restore(layout.library.upload(np.zeros(layout.size)))
    return {"like": like, "xp": xp_name(layout.library), "comm": comm_entry(ranks)}


def layout_and_ranks(record: Record) -> tuple[Layout, Ranks]:
    """Return the layout and the ranks, given what :func:`layout_entries` returned."""
    layout = Layout.of("like", record["like"], xp_named(record["xp"]), True)
    return layout, Ranks(comm_of_entry(record["comm"]))


def library_holding(array: object) -> Library:
    """Return the library of an array, with its device and precision."""
    if NUMPY.owns(array):
        return NUMPY
    import array_api_compat

    return library_of(array_api_compat.array_namespace(array), array)


def xp_name(library: Library) -> str | None:
    """Return the module that a user would pass as ``xp``, by its name."""
    name: str = library.user_library.xp.__name__.removeprefix("array_api_compat.")
    return None if name == "numpy" else name


def xp_named(name: str | None) -> ModuleType | None:
    """Return the module, given what :func:`xp_name` returned."""
    return None if name is None else importlib.import_module(name)


def pickle_by_fields(kind: Any) -> None:
    """Let an attrs class be pickled as a dictionary of its attributes."""
    # The methods that attrs generates would lose a subclass's attributes.
    kind.__getstate__, kind.__setstate__ = _attributes, _set_attributes
    # A pickle lacks the fields that were added after it was written. Their defaults are
    # filled in on first access, since attrs replaces __setstate__ in each subclass.
    if any(field.default is not attrs.NOTHING for field in attrs.fields(kind)):
        kind.__getattr__ = vars(kind).get("__getattr__", _default)


def _default(thing: Any, name: str) -> Any:
    """Set and return the default of a field that the object's pickle did not have."""
    field = attrs.fields_dict(type(thing)).get(name)
    if field is None or field.default is attrs.NOTHING:
        return object.__getattribute__(thing, name)  # which raises the usual error
    default: Any = field.default
    if isinstance(default, attrs.Factory):  # type: ignore[arg-type]
        default = default.factory(thing) if default.takes_self else default.factory()
    object.__setattr__(thing, name, default)
    return default


def _merged(state: object) -> dict[str, Any]:
    """Return as one dictionary what Python gives as the attributes and the slots."""
    parts = state if isinstance(state, tuple) else (state,)
    return {name: value for part in parts for name, value in (part or {}).items()}


def _attributes(thing: object) -> dict[str, Any]:
    return _merged(object.__getstate__(thing))


def _set_attributes(thing: object, attributes: dict[str, Any]) -> None:
    for name, value in attributes.items():
        if inspect.ismemberdescriptor(getattr(type(thing), name, None)):
            object.__setattr__(thing, name, value)
        else:
            vars(thing)[name] = value
