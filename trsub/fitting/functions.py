"""Calls the user's residual function and Jacobian for one fit, and checks the results."""

import functools
import itertools
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import scipy.sparse

from trsub import _checks
from trsub._checks import EPS, Array
from trsub.fitting.patterns import Take
from trsub.fitting.stacks import Integers
from trsub.optimize.objective.values import Map

# Workers get this number of points at a time, so that the memory is linear in n.
_POINTS_AT_ONCE = 256


class Functions:
    """The :class:`Residuals` of ``least_squares``. ``fun`` and ``jac`` take x alone."""

    def __init__(self, fun: Callable[[Array], Any], jac: Any, map: Map) -> None:
        self._fun, self._jac, self._map = fun, jac, map
        self.precision = EPS
        #: The number of residuals, once it is known.
        self._m = 0
        self._is_dense: bool | None = None

    def at(self, x: Array, fits: Integers) -> Array:
        """Return the residuals, as a new array of shape (1, m)."""
        return self._checked(self._fun(x[0].copy()), x).copy()

    def at_each(self, points: Iterable[Array], fits: Integers, take: Take) -> None:
        """Call ``take(i, residuals)`` for each point, which ``fun`` may overwrite."""
        if self._map is map:
            for i, x in enumerate(points):
                take(i, self._checked(self._fun(x[0]), x))
            return
        numbered = enumerate(points)
        while some := list(itertools.islice(numbered, _POINTS_AT_ONCE)):
            results = self._map(self._fun, [x[0] for _, x in some])
            for (i, x), result in zip(some, results, strict=True):
                take(i, self._checked(result, x))

    def jacobian(self, x: Array, fits: Integers) -> Any:
        """Return a new array of shape (1, n, m), a new sparse matrix, or an operator."""
        J = checked_jacobian(self._jac(x[0].copy()), self._m, x.shape[1])
        is_dense = isinstance(J, np.ndarray)
        if self._is_dense not in (None, is_dense):
            raise TypeError("jac returned an array in only some calls; keep to one type.")
        self._is_dense = is_dense
        return np.array(J.T[None], np.float64, order="C") if is_dense else J

    def _checked(self, result: Any, x: Array) -> Array:
        if (
            type(result) is np.ndarray
            and result.dtype is x.dtype
            and result.shape == (self._m,)
        ):
            return result[None]
        r = checked_values("fun", result, x)
        self.precision = max(self.precision, _checks.precision(r))
        if r.ndim > 1 or r.size == 0:
            raise ValueError(
                f"fun returned the shape {r.shape}; return a vector with at least one "
                "residual, as with .ravel()."
            )
        if self._m not in (0, r.size):
            raise ValueError(
                f"fun returned {r.size} residuals after {self._m}; return the same "
                "number at every x."
            )
        self._m = r.size
        return np.asarray(r, x.dtype).reshape(1, -1)


def checked_jacobian(J: Any, m: int, n: int) -> Any:
    """Return the user's J as an array, a new CSR matrix or an operator, or raise."""
    if scipy.sparse.issparse(J):
        if J.dtype.kind == "c":
            raise _checks.not_real("The Jacobian")
        J = J.tocsr().astype(np.float64)
    elif not hasattr(J, "matvec"):
        J = _checks.real_array("The Jacobian", J)
        if J.ndim < 2 and 1 in (m, n) and J.size == m * n:
            J = J.reshape(m, n)
    shape = tuple(getattr(J, "shape", ()))
    if shape != (m, n):
        raise ValueError(
            f"jac returned the shape {shape}, but there are {m} residuals and {n} "
            f"variables; return the shape {(m, n)}."
        )
    return J


def checked_values(name: str, result: Any, x: Array) -> Any:
    """Return what the function ``name`` gave for x as an array, complex only if x is."""
    is_complex_step = x.dtype.kind == "c"
    values = _checks.real_array(
        f"The result of {name}", result, allow_complex=is_complex_step
    )
    if is_complex_step and values.dtype.kind != "c":
        raise TypeError(
            f"{name} returned real values for complex variables, so jac='cs' cannot "
            "work; pass jac='3-point'."
        )
    return values


def with_arguments(
    fun: Callable[..., Any], args: Any, kwargs: Any
) -> Callable[[Array], Any]:
    """Return ``x -> fun(x, *args, **kwargs)``, which can be pickled if ``fun`` can."""
    if len(args) == 0 and not kwargs:
        return fun
    return functools.partial(_call, fun, tuple(args), dict(kwargs or {}))


def _call(
    fun: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any], x: Array
) -> Any:
    return fun(x, *args, **kwargs)
