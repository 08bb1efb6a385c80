"""Operations on arrays whose first axis runs over independent fits."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from trsub._checks import Array

Mask: TypeAlias = NDArray[np.bool_]
Integers: TypeAlias = NDArray[np.intp]
#: Some of the fits of a stack: their positions, or :data:`ALL`.
Rows: TypeAlias = Integers | slice

#: Selects every fit. Unlike an array of positions, it does so without a copy.
ALL = slice(None)


def rows_where(mask: Mask) -> Rows | None:
    """Return the fits for which ``mask`` is true, or None if there are none."""
    count = np.count_nonzero(mask)
    if count == len(mask):
        return ALL
    return np.flatnonzero(mask) if count else None


def dot(u: Array, v: Array) -> Array:
    """Return the inner products along the last axis."""
    products: Array = np.vecdot(u, v)
    return products


def norm(v: Array) -> Array:
    """Return the 2-norms along the last axis."""
    norms: Array = np.sqrt(np.vecdot(v, v))
    return norms


def matrix_times(M: Array, v: Array) -> Array:
    """Return ``M v`` for each fit."""
    return (M @ v[:, :, None])[:, :, 0]


def transpose_times(M: Array, v: Array) -> Array:
    """Return ``M'v`` for each fit."""
    return (v[:, None] @ M)[:, 0]


def outer(v: Array) -> Array:
    """Return ``v v'`` for each fit."""
    return v[:, :, None] * v[:, None]


def select(record: Any, rows: Rows) -> Any:
    """Return a copy of an attrs instance whose arrays hold only the given fits."""
    if rows is ALL:
        return record
    values = (getattr(record, field.name) for field in record.__attrs_attrs__)
    return type(record)(*(None if value is None else value[rows] for value in values))


def replace(record: Any, rows: Rows, part: Any) -> Any:
    """Return an attrs instance with the given fits overwritten by those of ``part``."""
    if rows is ALL:
        return part
    for field in record.__attrs_attrs__:
        if (value := getattr(record, field.name)) is not None:
            value[rows] = getattr(part, field.name)
    return record
