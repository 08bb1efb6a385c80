"""A run as plain data: a JSON header and named arrays.

Each part of a run keeps its saved numbers in an attrs class, and ``keys.RUN`` says where
in the header each field goes. A later release may add an entry that has a default, or
a section, to the same version of the format. Any other change needs a new version, and
a migration in ``legacy/run_files.py``.
"""

import enum
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar, get_args, get_origin

import attrs
import numpy as np

from trsub.storage import keys
from trsub.storage.files import Stored
from trsub.storage.legacy import run_files

VERSION = 3

_Part = TypeVar("_Part", bound=attrs.AttrsInstance)


@attrs.define(eq=False)
class RunRecord:
    """A run in the newest version of the format, to be written or just read."""

    header: dict[str, Any] = attrs.Factory(dict)
    arrays: dict[str, Any] = attrs.Factory(dict)
    #: The file from which the record was read, if any.
    stored: Stored | None = None

    @classmethod
    def of(cls, stored: Stored) -> "RunRecord":
        """Return the contents of a file of any version."""
        return cls(stored.header, stored.arrays, stored).migrated(stored.version)

    def migrated(self, version: int) -> "RunRecord":
        """Return the contents, which are in the given version, in the newest one."""
        header, arrays = run_files.to_newest(version, self.header, self.arrays)
        return RunRecord(header, arrays, self.stored)

    def put(self, part: str, state: attrs.AttrsInstance) -> None:
        """Write the fields of ``state``, under the keys that ``keys.RUN[part]`` gives."""
        for field, section, entry in _fields_and_keys(part, type(state)):
            value = _as_type(field.type, getattr(state, field.name))
            plain = value.value if isinstance(value, enum.Enum) else value
            self.header.setdefault(section, {})[entry] = plain

    def get(self, part: str, kind: type[_Part]) -> _Part:
        """Return a new object with the saved fields, and defaults for the missing."""
        return kind(**self._saved_fields(part, kind))

    def fill(self, part: str, state: attrs.AttrsInstance) -> None:
        """Set those fields of ``state`` for which the header has an entry."""
        for name, value in self._saved_fields(part, type(state)).items():
            setattr(state, name, value)

    def array(self, name: str, shape: tuple[int | None, ...], finite: bool = True) -> Any:
        """Return a saved array, after checking its shape; None matches any length."""
        array = self.arrays[name]
        sizes = zip(shape, array.shape, strict=True)
        if array.dtype.kind != "f" or any(want not in (None, n) for want, n in sizes):
            raise ValueError(f"{name} has type {array.dtype} and shape {array.shape}")
        extremes = [array.min(initial=0.0), array.max(initial=0.0)]
        if finite and not np.isfinite(extremes).all():
            raise ValueError(f"{name} is not finite")
        return array

    def reading(self) -> AbstractContextManager[None]:
        """Return a context that reports any error within it as damage to the file."""
        return nullcontext() if self.stored is None else self.stored.reading()

    def _saved_fields(self, part: str, kind: type[Any]) -> dict[str, Any]:
        return {
            field.name: _as_type(field.type, self.header[section][entry])
            for field, section, entry in _fields_and_keys(part, kind)
            if entry in self.header.get(section, {})
        }


def _fields_and_keys(part: str, kind: type[Any]) -> Iterator[tuple[Any, str, str]]:
    """Yield each field of an attrs class, with its section and entry in the header."""
    for field in attrs.fields(attrs.resolve_types(kind)):
        section, entry = keys.RUN[part][field.name].split(".")
        yield field, section, entry


def _as_type(kind: Any, value: Any) -> Any:
    """Convert a value to a plain type ``T``, to ``list[T]`` or to ``T | None``."""
    if get_origin(kind) is dict:
        return dict(value)
    if not get_args(kind):
        return kind(value)
    inner = get_args(kind)[0]
    if get_origin(kind) is list:
        return [_as_type(inner, entry) for entry in value]
    return None if value is None else _as_type(inner, value)
