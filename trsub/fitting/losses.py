"""Robust loss functions.

With ``z = (r / f_scale)**2``, the cost is ``f_scale**2 * sum(rho(z)) / 2``. Its gradient
is ``J'(rho' * r)``, and its Hessian, without the second derivatives of r, is

    J' diag(rho') J  +  J' diag(2 z rho'') J.

The first term is the matrix of iteratively reweighted least squares. The second term is
negative semidefinite for each of the named losses.
"""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from trsub import _checks
from trsub._checks import EPS, Array


def _soft_l1(z: Array) -> tuple[Array, ...]:
    root = np.sqrt(1 + z)
    return 2 * z / (root + 1), 1 / root, -0.5 / root**3


def _huber(z: Array) -> tuple[Array, ...]:
    is_outlier, root = z > 1, np.sqrt(np.maximum(z, 1))
    return np.where(is_outlier, 2 * root - 1, z), 1 / root, is_outlier * -0.5 / root**3


def _cauchy(z: Array) -> tuple[Array, ...]:
    return np.log1p(z), 1 / (1 + z), -1 / (1 + z) ** 2


def _arctan(z: Array) -> tuple[Array, ...]:
    return np.arctan(z), 1 / (1 + z**2), -2 * z / (1 + z**2) ** 2


_NAMED = {"soft_l1": _soft_l1, "huber": _huber, "cauchy": _cauchy, "arctan": _arctan}


@attrs.frozen
class Loss:
    """A function that returns rho, rho' and rho'' for a vector z, and its ``f_scale``."""

    function: Callable[[Array], Any]
    f_scale: float

    @classmethod
    def of(cls, loss: Any, f_scale: Any) -> "Loss | None":
        """Return the loss for the user's arguments, or None for plain least squares."""
        if not (callable(loss) or loss in ("linear", *_NAMED)):
            names = ", ".join(map(repr, ("linear", *_NAMED)))
            raise ValueError(f"loss is {loss!r}; pass one of {names}, or a function.")
        if loss == "linear":
            return None
        if _checks.number("f_scale", f_scale) <= 0:
            raise ValueError(f"f_scale is {f_scale}; pass a positive number.")
        function = loss if callable(loss) else _NAMED[loss]
        return cls(function, _checks.number("f_scale", f_scale))

    def cost(self, r: Array) -> Array:
        """Return the cost of each fit, or NaN if one of its residuals is not finite."""
        total = self._derivatives(r)[0].sum(axis=1) * (self.f_scale**2 / 2)
        return np.where(np.isfinite(r).all(axis=1), total, np.nan)

    def weights(self, r: Array) -> tuple[Array, Array]:
        """Return ``rho'`` and ``2 z rho''``."""
        _, first, second = self._derivatives(r)
        return first, 2 * second * (r / self.f_scale) ** 2

    def row_factors(self, r: Array) -> Array:
        """Return the factors for the rows of J that make J'J approximate the Hessian.

        Negative curvature is replaced by the machine epsilon, as in SciPy's result.
        """
        first, second = self.weights(r)
        factors: Array = np.sqrt(np.maximum(first + second, EPS))
        return factors

    def _derivatives(self, r: Array) -> Array:
        z = (r.reshape(-1) / self.f_scale) ** 2
        rho = np.array(self.function(z), dtype=np.float64)
        if rho.shape != (3, z.size):
            raise ValueError(
                f"loss returned the shape {rho.shape}; return rho(z) and its first two "
                f"derivatives as an array of shape (3, {z.size})."
            )
        return rho.reshape(3, *r.shape)
