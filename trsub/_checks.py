"""Checks and converts the user's arguments, with errors that give cause and remedy.

The argument ``name`` is what the error message calls the value.
"""

import math
import operator
import sys
from collections.abc import Callable
from typing import Any, TypeAlias

import attrs
import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]

EPS = float(np.finfo(np.float64).eps)

_FLOAT64 = np.dtype(np.float64)
_CONTIGUOUS_STRIDES = (_FLOAT64.itemsize,)

#: The largest n for which a dense n-by-n array is formed. It takes 800 MB in float64.
DENSE_LIMIT = 10_000


class NotFinite(ValueError):
    """An argument, or the result of a user's function, contains NaN or inf."""


def refuse_traced(name: str, value: Any) -> None:
    """Raise if value is a JAX tracer, which replaces an array in jit, vmap or grad."""
    jax = sys.modules.get("jax")
    if jax is not None and isinstance(value, jax.core.Tracer):
        raise TypeError(
            f"{name} is being traced, but trsub branches on numbers and cannot run under "
            "jax.jit, vmap or grad; call it outside them, and jit only your function."
        ) from None


def real_array(name: str, value: Any, allow_complex: bool = False) -> NDArray[Any]:
    """Return ``value`` as a NumPy array of real numbers; an array is not copied."""
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; fill them first.")
    try:
        array = np.asarray(value)
        if array.dtype.kind == "O" and value is not None:
            array = array.astype(np.float64)
    except (TypeError, ValueError, RuntimeError) as error:
        refuse_traced(name, value)
        if hasattr(value, "__dlpack__") and not isinstance(value, np.ndarray):
            raise TypeError(
                f"{name} is a {type(value).__name__} that NumPy cannot read ({error}); "
                "pass its library as xp=, such as xp=torch, or pass a NumPy array."
            ) from None
        raise TypeError(
            f"{name} is a {type(value).__name__} that is not a regular array of real "
            f"numbers ({error}); pass a dense array or equally long lists."
        ) from None
    if array.dtype.kind == "c" and not allow_complex:
        raise not_real(name)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} holds {array.dtype} values; pass real numbers.")
    return array


def is_plain_vector(value: Any) -> bool:
    """Tell quickly whether ``value`` is a contiguous, flat ndarray of float64."""
    return (
        type(value) is np.ndarray
        and value.dtype is _FLOAT64
        and value.strides == _CONTIGUOUS_STRIDES
    )


def vector(name: str, value: Any, n: int | None = None) -> Array:
    """Return ``value`` as a contiguous float64 vector of length n, possibly a view."""
    if is_plain_vector(value) and n in (None, len(value)):
        return value  # type: ignore[no-any-return]
    array = real_array(name, value)
    if n is not None and array.size != n:
        raise wrong_size(name, array.shape, n)
    return np.ascontiguousarray(array, dtype=np.float64).reshape(-1)


def wrong_size(name: str, shape: tuple[int, ...], n: int) -> ValueError:
    """Return the error for a vector that does not have n entries."""
    return ValueError(
        f"{name} has shape {tuple(shape)}, but the problem has {n} variables; "
        f"pass an array of size {n}."
    )


def precision(array: Any) -> float:
    """Return the machine epsilon of an array's type, but at least float64's."""
    is_float = array.dtype.kind in "fc"
    return max(float(np.finfo(array.dtype).eps), EPS) if is_float else EPS


def not_real(name: str) -> ValueError:
    """Return the error for a complex argument."""
    return ValueError(
        f"{name} is complex, but only real problems are supported; "
        "treat real and imaginary parts as separate variables."
    )


def not_finite(name: str) -> NotFinite:
    """Return the error for an argument that contains NaN or inf."""
    return NotFinite(
        f"{name} contains NaN or inf, but must be finite; "
        "check the computation that produced it."
    )


def number(name: str, value: Any) -> float:
    """Return ``value`` as one finite float."""
    if not isinstance(value, float):
        array = real_array(name, value)
        if array.size != 1:
            raise ValueError(f"{name} has shape {array.shape}; pass a single number.")
        value = array.item()
    if not math.isfinite(value):
        raise ValueError(f"{name} is {value}; pass a finite number.")
    return float(value)


def nonnegative(name: str, value: Any) -> float:
    """Return ``value`` as one finite float that is zero or more."""
    result = number(name, value)
    if result < 0:
        raise ValueError(f"{name} is negative ({result}); pass zero or more.")
    return result


def count(name: str, value: Any, least: int = 1) -> int:
    """Return ``value`` as an int of at least ``least``; 1e6 is accepted."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"{name} is {value!r}; pass an integer.")
    if value < least:
        raise ValueError(f"{name} is {value}; pass at least {least}.")
    return operator.index(value)


def refuse_large_dense(what: str, n: int, remedy: str) -> None:
    """Raise if the operation ``what`` needs an n-by-n array with n > DENSE_LIMIT."""
    if n > DENSE_LIMIT:
        raise ValueError(
            f"{what} needs a dense {n}-by-{n} array, and the limit is "
            f"n = {DENSE_LIMIT}; {remedy}."
        )


def fraction(name: str, value: Any) -> float:
    """Return ``value`` as a float strictly between 0 and 1."""
    result = number(name, value)
    if not 0 < result < 1:
        raise ValueError(f"{name} is {result}; pass a number between 0 and 1.")
    return result


def setting(check: Callable[[str, Any], Any], default: Any) -> Any:
    """Return an attrs field whose value is converted by ``check(field name, value)``.

    If the default is None, then None is accepted without a check.
    """

    def convert(value: Any, field: Any) -> Any:
        return None if value is None and default is None else check(field.name, value)

    converter = attrs.Converter(convert, takes_field=True)
    return attrs.field(default=default, converter=converter)


def nonnegative_integer(name: str, value: Any) -> int:
    """Return ``value`` as an int that is zero or more."""
    return count(name, value, least=0)


def matvec_limit(name: str, value: Any) -> int:
    """Return ``value`` as a limit on the number of matrix-vector products.

    The limit must allow three: one to estimate the size of B, one for a step, and one
    for the model's value at that step.
    """
    return count(name, value, least=3)


def checked_callable(name: str, value: Any) -> Callable[..., Any]:
    """Return ``value`` if it is callable, and else raise TypeError."""
    if not callable(value):
        raise TypeError(f"{name} is {value!r}; pass a function.")
    return value  # type: ignore[no-any-return]
