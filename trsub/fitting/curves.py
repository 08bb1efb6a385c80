"""The residuals ``(f(xdata, *p) - ydata) / sigma`` of one fit, or of a batch."""

from collections.abc import Callable, Iterable
from typing import Any

import attrs
import numpy as np
import scipy.linalg
import scipy.sparse

from trsub import _checks, _signatures
from trsub._checks import EPS, Array
from trsub.fitting.functions import Functions, checked_jacobian, checked_values
from trsub.fitting.patterns import Take
from trsub.fitting.stacks import Integers
from trsub.optimize.objective.values import Map

# The values of one fit may depend on the other fits by this fraction, as they do if an
# ODE solver takes the same adaptive steps for all.
_LARGEST_COUPLING = 1e-2
# They may also differ by this multiple of the difference between two equal calls.
_NOISE_MARGIN = 10


@attrs.define(eq=False)
class Curve:
    """The function and Jacobian that ``curve_fit`` minimizes for one fit.

    ``sigma`` is None, a vector of standard deviations, or the lower Cholesky factor of a
    covariance matrix.
    """

    f: Callable[..., Any]
    jac: Any
    xdata: Any
    ydata: Array
    sigma: Array | None
    #: The machine epsilon of the values of f, and their number, once they are known.
    precision: float = EPS
    m: int = 0

    def residuals(self, p: Array) -> Array:
        """Return the weighted residuals."""
        values, y = self.f(self.xdata, *p), self.ydata
        if not (
            type(values) is np.ndarray
            and values.dtype is p.dtype
            and values.shape == y.shape
        ):
            values = self._checked(values, p)
        r = (values - y).reshape(-1)
        self.m = len(r)
        return r if self.sigma is None else self._whitened(r)

    def jacobian(self, p: Array) -> Any:
        """Return the Jacobian of the weighted residuals, as an array."""
        J = checked_jacobian(self.jac(self.xdata, *p), self.m, len(p))
        if hasattr(J, "matvec"):
            raise TypeError(
                "jac returned an operator, from which curve_fit cannot compute pcov; "
                "return an array, or call least_squares."
            )
        J = J.toarray() if scipy.sparse.issparse(J) else J
        return J if self.sigma is None else self._whitened(J)

    def _whitened(self, rows: Any) -> Array:
        assert self.sigma is not None
        if self.sigma.ndim == 1:
            return np.asarray((rows.T / self.sigma).T)
        solve = scipy.linalg.solve_triangular
        return np.asarray(solve(self.sigma, rows, lower=True, check_finite=False))

    def _checked(self, result: Any, p: Array) -> Any:
        """Return the values of f in a shape that matches ydata."""
        values, y = checked_values("f", result, p), self.ydata
        self.precision = max(self.precision, _checks.precision(values))
        if 1 in (values.size, y.size):
            return values
        if values.shape != (y.size,) and values.squeeze().shape != y.squeeze().shape:
            remedy = ", or pass batch=True for many fits" if y.ndim > 1 else ""
            raise ValueError(
                f"f returned the shape {values.shape}, but ydata has {y.shape}; "
                f"return a value for each observation{remedy}."
            )
        return values.reshape(y.shape)


class CurveFunctions(Functions):
    """The :class:`Residuals` of one curve, whose precision is that of the values of f."""

    def __init__(self, curve: Curve, map: Map) -> None:
        super().__init__(curve.residuals, curve.jacobian, map)
        self._curve = curve

    def at(self, x: Array, fits: Integers) -> Array:
        """Return the weighted residuals, as a new array of shape (1, m)."""
        r = super().at(x, fits)
        self.precision = self._curve.precision
        return r


@attrs.define(eq=False)
class Curves:
    """The :class:`Residuals` of a batch. ``ydata`` and ``weights`` have the shape (k, m).

    ``weights`` is ``1 / sigma``, with zero for an omitted observation; None stands for 1.
    """

    f: Callable[..., Any]
    jac: Any
    xdata: Any
    ydata: Array
    weights: Array | None
    precision: float = EPS
    #: The fits of the latest call, with their data and weights. Differences reuse them.
    _latest: tuple[Any, ...] = (None, None, None)

    def at(self, x: Array, fits: Integers) -> Array:
        """Return the weighted residuals."""
        if fits is not self._latest[0]:
            weights = None if self.weights is None else self.weights[fits]
            self._latest = fits, self.ydata[fits], weights
        _, y, weights = self._latest
        values = checked_values("f", self.f(self.xdata, *_columns(x)), x)
        self.precision = max(self.precision, _checks.precision(values))
        r: Array = _broadcast("f", values, y.shape) - y
        if weights is not None:
            r *= weights
        return r

    def at_each(self, points: Iterable[Array], fits: Integers, take: Take) -> None:
        """Call ``take(i, residuals)`` for each of the points."""
        for i, x in enumerate(points):
            take(i, self.at(x, fits))

    def check_independence(self, x: Array) -> None:
        """Raise if the values of f for the last row of x depend on the other rows."""
        m = self.ydata.shape[1]
        together, alone, again = (
            _broadcast(
                "f", np.array(self.f(self.xdata, *_columns(rows))), (len(rows), m)
            )[-1]
            for rows in (x, x[-1:], x[-1:])
        )
        if np.abs(together - alone).max() > (
            _LARGEST_COUPLING * np.abs(alone).max()
            + _NOISE_MARGIN * np.abs(again - alone).max()
        ):
            raise ValueError(
                "f gives other values for a fit in the batch than for that fit alone. "
                "With batch=True each parameter is a column, so a sum, mean or maximum "
                "within f needs axis=-1 and keepdims=True."
            )

    def jacobian(self, x: Array, fits: Integers) -> Array:
        """Return the transposed Jacobians of the weighted residuals."""
        J = _checks.real_array("The Jacobian", self.jac(self.xdata, *_columns(x)))
        J = _broadcast("jac", J, (len(x), self.ydata.shape[1], x.shape[1]))
        J = np.array(J.mT, np.float64, order="C")
        if self.weights is not None:
            J *= self.weights[fits, None]
        return J


def _columns(x: Array) -> Array:
    """Return a copy of the parameters, each as a column of shape (k, 1)."""
    return x.T.copy()[:, :, None]


def _broadcast(name: str, values: Any, shape: tuple[int, ...]) -> Any:
    if values.shape == shape:
        return values
    try:
        if name == "f" or values.shape[-1:] == shape[-1:]:
            return np.broadcast_to(values, shape)
    except ValueError:
        pass
    raise ValueError(
        f"{name} returned the shape {values.shape} for {shape[0]} fits of {shape[1]} "
        f"observations; return the shape {shape}. With batch=True, the last axis of "
        "ydata holds the observations, and each parameter is a column of shape (fits, 1)."
    )


def parameter_names(f: Callable[..., Any]) -> list[str]:
    """Return the names of the positional parameters of f after the first."""
    try:
        parameters = _signatures.parameters(f).values()
    except (TypeError, ValueError):
        return []
    return [p.name for p in parameters if p.kind <= p.POSITIONAL_OR_KEYWORD][1:]


def name_of_parameter(f: Callable[..., Any], i: int) -> str:
    """Return the name of parameter i in the signature of f, or else its place in popt."""
    names = parameter_names(f)
    return names[i] if i < len(names) else f"popt[{i}]"


def default_start(f: Callable[..., Any], lower: Array, upper: Array) -> Array:
    """Return SciPy's start: 1, the middle of two bounds, or 1 inside a single bound."""
    n = len(parameter_names(f))
    if n == 0:
        raise ValueError(
            "Unable to determine number of fit parameters from the signature of f; write "
            "it as f(xdata, a, b, ...), or pass p0."
        )
    has_lower, has_upper = np.isfinite(lower), np.isfinite(upper)
    if not (has_lower.any() or has_upper.any()):
        return np.ones(n)
    try:
        shape = np.broadcast_shapes(lower.shape, upper.shape, (n,))
    except ValueError:
        shape = ()
    if shape[-1:] != (n,):
        return np.ones(n)  # the bounds are refused later, with their own message
    start = np.where(has_lower, lower + 1, np.where(has_upper, upper - 1, 1.0))
    with np.errstate(invalid="ignore"):
        start = np.where(has_lower & has_upper, lower / 2 + upper / 2, start)
    return np.broadcast_to(start, shape)
