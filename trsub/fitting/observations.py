"""Checks xdata, ydata and sigma for ``curve_fit``, and omits missing observations."""

import contextlib
from typing import Any

import numpy as np

from trsub import _checks
from trsub._checks import Array
from trsub.fitting.stacks import Mask

# A covariance matrix may be asymmetric by this fraction of sqrt(C_ii C_jj).
_SYMMETRY_TOLERANCE = 1e-5


def checked(
    xdata: Any,
    ydata: Any,
    check_finite: bool | None,
    nan_policy: str | None,
    is_batch: bool,
) -> tuple[Any, Any, Mask | None]:
    """Return xdata for f, ydata as an array, and which observations to keep.

    The third result is None if all are kept. xdata has lost the others, but ydata has
    not. In a batch, the NaN in ydata are left for each fit to deal with.
    """
    if nan_policy == "propagate":
        raise ValueError(
            "`nan_policy='propagate'` is not supported by this function. Pass 'omit' to "
            "leave out the observations with NaN."
        )
    if nan_policy not in (None, "raise", "omit"):
        raise ValueError(
            f"nan_policy must be one of {{None, 'raise', 'omit'}}, not {nan_policy!r}."
        )
    y = _checks.real_array("ydata", np.ma.getdata(ydata) if np.ma.isMA(ydata) else ydata)
    if np.ma.is_masked(ydata):
        y = ydata if is_batch else np.where(ydata.mask, np.nan, y)
    if (y.shape[-1:] == (0,)) if is_batch else (y.size == 0):
        raise ValueError("ydata is empty; pass at least one observation.")
    x = _as_numbers(xdata)
    if x is not None and (is_batch or isinstance(xdata, list | tuple | np.ndarray)):
        xdata = xdata if hasattr(xdata, "columns") else x

    if nan_policy == "raise" and any(_has_nan(data) for data in (x, y)):
        raise ValueError(
            "The input contains nan values; pass nan_policy='omit' to skip them."
        )
    if check_finite or (check_finite is None and nan_policy is None):
        for name, data in (("xdata", x), ("ydata", None if is_batch else y)):
            if data is not None and not np.isfinite(data).all():
                raise _checks.NotFinite(
                    f"{name} must not contain infs or NaNs, or be masked; remove those "
                    "entries, or pass nan_policy='omit' for NaN and masked ones."
                )
    if nan_policy != "omit":
        return xdata, y, None
    return _without_nan(xdata, x, y, is_batch)


def _as_numbers(xdata: Any) -> Array | None:
    """Return xdata as an array of float64, or None if it is no array of real numbers."""
    if not (isinstance(xdata, list | tuple) or hasattr(xdata, "__array__")):
        return None
    try:
        x = np.asanyarray(xdata)
        if x.dtype.kind in "mM":  # as in SciPy, a time counts in its own unit
            return np.where(np.isnat(x), np.nan, x.astype(np.float64))
        if x.dtype.kind not in "biufO":
            return None
        return np.asarray(np.ma.filled(x.astype(np.float64, copy=False), np.nan))
    except (TypeError, ValueError, RuntimeError):
        return None


def _has_nan(data: Any) -> bool:
    return (
        data is not None
        and data.size > 0
        and bool(np.ma.is_masked(data) or np.isnan(data.min()))
    )


def _without_nan(
    xdata: Any, x: Array | None, y: Any, is_batch: bool
) -> tuple[Any, Any, Mask | None]:
    if not _has_nan(x) and (is_batch or not _has_nan(y)):
        return xdata, y, None
    m = y.shape[-1] if is_batch else y.size
    if x is not None and x.size == m:
        x = x.reshape(-1)
    if x is None or x.shape[-1:] != (m,):
        raise ValueError(
            f"nan_policy='omit' needs xdata as an array with its {m} observations along "
            "the last axis; pass one, or remove the NaN yourself."
        )
    kept = ~np.asarray(np.isnan(x).reshape(-1, m).any(axis=0))
    if not is_batch:
        kept &= ~np.isnan(y).reshape(-1)
    if not kept.any():
        raise ValueError(
            "Every observation has NaN in xdata or ydata; nothing is left to fit."
        )
    return x[..., kept], y, kept


def of_one_fit(ydata: Any, sigma: Any, kept: Mask | None) -> tuple[Array, Array | None]:
    """Return the kept ydata, and ``sigma`` as a :class:`Curve` takes it."""
    m = ydata.size
    y = np.asarray(ydata, np.float64)
    y = y if kept is None else y.reshape(-1)[kept]
    if sigma is None:
        return y, None
    sigma = _checks.real_array("sigma", sigma).astype(np.float64)
    if (
        sigma.size == 1
        or sigma.shape == (m,)
        or sigma.squeeze().shape == ydata.squeeze().shape
    ):
        sigma = sigma.reshape(-1)
        sigma = sigma if kept is None or sigma.size == 1 else sigma[kept]
        check_deviations(sigma)
        return y, sigma
    if sigma.shape != (m, m):
        raise ValueError(
            f"sigma has shape {sigma.shape}, but ydata has {m} observations; pass a "
            f"number, {m} standard deviations, or a covariance matrix of shape {(m, m)}."
        )
    return y, _cholesky_factor(sigma if kept is None else sigma[np.ix_(kept, kept)])


def check_deviations(sigma: Array) -> None:
    """Raise if a standard deviation is zero or NaN. Its sign has no effect."""
    if not (np.abs(sigma) > 0).all():
        raise ValueError("sigma contains zero or NaN; pass positive standard deviations.")


def _cholesky_factor(C: Array) -> Array:
    deviations = np.sqrt(C.diagonal())
    if (np.abs(C - C.T) <= _SYMMETRY_TOLERANCE * np.outer(deviations, deviations)).all():
        with contextlib.suppress(np.linalg.LinAlgError):
            return np.asarray(np.linalg.cholesky(C))
    raise ValueError(
        "sigma is a matrix, but not finite, symmetric and positive definite; pass the "
        "covariance matrix of ydata, or its standard deviations as a vector."
    )
