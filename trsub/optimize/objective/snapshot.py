"""Detects changes in the data that a Python function can reach.

A function that JAX has compiled keeps the values that the Python function read while it
was traced. Tracing again would show whether those have changed, but comparing checksums
is quicker. The checksum is the CRC-32 of a pickle that is never stored or loaded. Unlike
an ordinary pickle, it includes what functions and classes refer to: closures, default
arguments, global variables and class attributes.
"""

import pickle
import sys
import types
import zlib
from collections.abc import Iterator
from typing import Any

# The globals and classes of these packages are assumed to hold no data of the user's,
# and so are not searched.
_LIBRARIES = {"equinox", "flax", "jax", "jaxlib", "numpy", "scipy"}
_LIBRARIES |= sys.stdlib_module_names


class Snapshot:
    """A checksum of some objects, and of all that is reachable from them.

    Attributes
    ----------
    checksum : int or None
        None if some object could not be pickled.
    """

    def __init__(self, *objects: object) -> None:
        file = _ChecksumFile()
        pickler = _DeepPickler(file)
        try:
            pickler.dump(objects)
            self.checksum: int | None = file.value
        except Exception:  # an object's own pickling methods may raise anything
            self.checksum = None
        # The checksum contains the ids of these objects. If one were freed, a different
        # object could get the same id, and the change would go unnoticed.
        self._kept_alive = pickler.objects_pickled_by_id

    def matches(self, other: "Snapshot") -> bool:
        """Tell whether both snapshots have a checksum, and the two are equal."""
        return self.checksum is not None and self.checksum == other.checksum


class _ChecksumFile:
    """A file that keeps only the CRC-32 of the bytes that are written to it."""

    value = 0

    def write(self, data: Any) -> None:
        self.value = zlib.crc32(pickle.PickleBuffer(data).raw(), self.value)


class _DeepPickler(pickle.Pickler):
    """Pickles functions and classes by what they refer to, instead of by name."""

    def __init__(self, file: _ChecksumFile) -> None:
        super().__init__(file, protocol=5)
        self.objects_pickled_by_id: list[object] = []

    def persistent_id(self, obj: Any) -> int | None:
        """Return ``id(obj)`` if it is to be pickled in place of obj, and else None.

        The id is used for modules, and for what is taken to be immutable: JAX's
        objects, such as its arrays, and the classes of libraries.
        """
        is_immutable = _package_of(type(obj)) in ("jax", "jaxlib") or (
            isinstance(obj, type) and _package_of(obj) in _LIBRARIES
        )
        if is_immutable or isinstance(obj, types.ModuleType):
            self.objects_pickled_by_id.append(obj)
            return id(obj)
        return None

    def reducer_override(self, obj: Any) -> Any:
        """Reduce a class, function or method to the objects that it refers to."""
        if isinstance(obj, type):
            user_classes = (
                base for base in obj.__mro__ if _package_of(base) not in _LIBRARIES
            )
            parts = [part for base in user_classes for part in _class_members(base)]
        elif isinstance(obj, types.FunctionType):
            parts = list(_function_references(obj))
        elif isinstance(obj, types.MethodType):
            parts = [obj.__func__, obj.__self__]
        else:
            return NotImplemented
        # The parts are given as the state, which pickle writes after it has memoized obj.
        # As arguments, parts that refer back to obj would cause an infinite recursion.
        return object, (), tuple(parts)


def _class_members(cls: type) -> Iterator[object]:
    """Yield the attributes that a class defines, with methods as plain functions.

    Special attributes other than ``__call__`` are left out, and so is Python's own
    bookkeeping for slots and abstract classes. A property is represented by its getter.
    """
    for name, member in vars(cls).items():
        if name.startswith("__") and name != "__call__":
            continue
        if isinstance(member, types.MemberDescriptorType) or name == "_abc_impl":
            continue
        value = member.fget if isinstance(member, property) else member
        yield getattr(value, "__func__", value)  # unwraps static and class methods


def _function_references(function: types.FunctionType) -> Iterator[object]:
    """Yield a function's code id, closure and defaults, and the globals that it uses."""
    yield id(function.__code__)
    referenced = [cell.cell_contents for cell in function.__closure__ or ()]
    if _package_of(function) in _LIBRARIES:
        # A library's function matters only if it is a wrapper around one of the user's.
        yield from filter(callable, referenced)
        return
    names = sorted(set(_names_used_by(function.__code__)))
    namespace = function.__globals__
    referenced += [namespace[name] for name in names if name in namespace]
    yield from referenced
    yield from (function.__defaults__, function.__kwdefaults__, vars(function))
    # A module is pickled by its id, so a change of ``config.weight`` would be missed.
    # Therefore yield the attributes of the user's modules whose names the code uses.
    for obj in referenced:
        if isinstance(obj, types.ModuleType) and _package_of(obj) not in _LIBRARIES:
            yield from (vars(obj)[name] for name in names if name in vars(obj))


def _names_used_by(code: types.CodeType) -> Iterator[str]:
    """Yield the names of globals and attributes in code and in its nested functions."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names_used_by(constant)


def _package_of(obj: type | types.FunctionType | types.ModuleType) -> str:
    """Return the top-level package in which a module, function or class was defined."""
    if isinstance(obj, types.FunctionType):  # functools.wraps overwrites __module__
        name = obj.__globals__.get("__name__")
    else:
        name = obj.__name__ if isinstance(obj, types.ModuleType) else obj.__module__
    return str(name).partition(".")[0]
