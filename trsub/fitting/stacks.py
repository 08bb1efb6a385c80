"""Operations on arrays whose first axis runs over independent fits."""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import attrs
import numpy as np
from numpy.typing import NDArray

from trsub._checks import Array

Mask: TypeAlias = NDArray[np.bool_]
Integers: TypeAlias = NDArray[np.intp]
#: Some of the fits of a stack: their positions, or :data:`ALL`.
Rows: TypeAlias = Integers | slice
Product: TypeAlias = Callable[[Array, Array], Array]
Record = TypeVar("Record")

#: Selects every fit. Unlike an array of positions, it does so without a copy.
ALL = slice(None)

#: The inner products along the last axis.
dot: Product = np.vecdot
#: ``M v`` and ``v'M`` for each fit. NumPy has its own, faster ones since version 2.2.
matvec: Product = getattr(np, "matvec", lambda M, v: (M @ v[:, :, None])[:, :, 0])
vecmat: Product = getattr(np, "vecmat", lambda v, M: (v[:, None] @ M)[:, 0])


def rows_where(mask: Mask) -> Rows | None:
    """Return the fits for which ``mask`` is true, or None if there are none."""
    count = np.count_nonzero(mask)
    if count == len(mask):
        return ALL
    return mask.nonzero()[0] if count else None


def norm(v: Array) -> Array:
    """Return the 2-norms along the last axis."""
    return np.sqrt(dot(v, v))


def outer(v: Array) -> Array:
    """Return ``v v'`` for each fit."""
    return v[:, :, None] * v[:, None]


def select(record: Record, rows: Rows) -> Record:
    """Return an attrs instance like ``record`` whose arrays hold only the given fits."""
    if rows is ALL:
        return record
    kind: Any = type(record)
    values = (getattr(record, field.name) for field in attrs.fields(kind))
    part: Record = kind(*(None if value is None else value[rows] for value in values))
    return part


def replace(record: Record, rows: Rows, part: Record) -> Record:
    """Return an attrs instance with the given fits overwritten by those of ``part``."""
    if rows is ALL:
        return part
    kind: Any = type(record)
    for field in attrs.fields(kind):
        if (value := getattr(record, field.name)) is not None:
            value[rows] = getattr(part, field.name)
    return record
