"""``curve_fit``: SciPy's interface for fitting a model to data, also in batches."""

import functools
import inspect
import warnings
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeWarning

from trsub import _checks
from trsub._checks import EPS, Array
from trsub.fitting import covariance, observations, single
from trsub.fitting.batch import Batch, broadcast_arguments, fit_batch
from trsub.fitting.curves import Curve, CurveFunctions, default_start, name_of_parameter
from trsub.fitting.iteration import Run
from trsub.fitting.options import (
    NO_BOUNDS,
    check_choice,
    checked_bounds,
    checked_options,
    checked_start,
    sides_of,
)
from trsub.fitting.problem import Problem
from trsub.fitting.termination import MESSAGES
from trsub.optimize.objective.values import parallel_map

# The options that need a single fit.
_NOT_FOR_BATCHES = ("callback", "workers", "jac_sparsity", "tr_solver")
_OPTIONS = {
    *inspect.signature(checked_options).parameters,
    "verbose",
    *_NOT_FOR_BATCHES,
} - {"n"}


def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: ArrayLike,
    p0: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = NO_BOUNDS,
    method: str | None = None,
    jac: str | Callable[..., Any] | None = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    batch: bool = False,
    progress: str | None = None,
    **kwargs: Any,
) -> tuple[Any, ...]:
    """Fit ``f(xdata, *p)`` to ``ydata`` by least squares, once or for a whole batch.

    The arguments and the results are those of ``scipy.optimize.curve_fit``. See
    :doc:`/fitting`, which also gives the shapes for :ref:`a batch <fit-batches>`.

    Parameters
    ----------
    f : callable
        The model. It takes ``xdata``, and then each parameter as its own argument.
    xdata : array_like or object
        An array, list or tuple of numbers is converted to float64. Any other object is
        passed to f as it is.
    ydata : array_like
        The observations. A masked entry counts as NaN.
    p0 : array_like, optional
        The start. By default the signature of f gives the number of parameters, and each
        starts at 1, in the middle of its two bounds, or 1 inside its only bound.
    sigma : array_like, optional
        The standard deviation of ydata, as a number or one for each observation; or, for
        a single fit, its covariance matrix.
    absolute_sigma : bool, default False
        If false, only the relative sizes in sigma count: pcov is multiplied by the
        weighted sum of squares over the degrees of freedom.
    check_finite : bool, optional
        Whether to refuse NaN and inf in xdata and ydata. By default true, unless
        ``nan_policy`` is given. In a batch, it concerns xdata alone.
    bounds : (lower, upper) or scipy.optimize.Bounds
    method : {'trf', 'dogbox', 'lm'}, optional
        As for :func:`least_squares`. By default 'lm' without bounds, and else 'trf'.
    jac : callable or {'2-point', '3-point', 'cs'}, optional
        A function with the arguments of f returns the derivatives of f, with a row for
        each observation and a column for each parameter.
    full_output : bool, default False
        Whether to return ``infodict``, ``mesg`` and ``ier`` too.
    nan_policy : {None, 'raise', 'omit'}
        With 'omit', an observation is left out if it has NaN in xdata or ydata.
    batch : bool, default False
        Whether each leading index of ydata is a fit of its own.
    progress : {None, 'bar', 'table'}
        How to display the progress. A batch has only a bar, which counts the fits.
    **kwargs
        Options of :func:`least_squares`; or ``maxfev``, ``epsfcn``, ``diag``,
        ``col_deriv``, ``Dfun`` and ``factor`` (ignored) of ``scipy.optimize.leastsq``.

    Returns
    -------
    popt : ndarray, shape (n,)
        The parameters.
    pcov : ndarray, shape (n, n)
        Their covariance, from the inverse of J'J. It takes no account of a bound, except
        that a parameter with equal bounds has zero variance.
    infodict : dict
        ``fvec``, the weighted residuals, and ``nfev``. A single fit by 'lm' also has
        MINPACK's ``fjac``, ``ipvt`` and ``qtf``.
    mesg : str
    ier : int
        The :ref:`status <fit-status>`.

    Raises
    ------
    RuntimeError
        If a single fit does not converge.

    Warns
    -----
    scipy.optimize.OptimizeWarning
        If the covariance cannot be estimated, and is filled with inf; or once for a
        batch, if that is so for any fit or any fit has failed.

    Examples
    --------
    >>> import numpy as np
    >>> import trsub
    >>> def decay(t, height, rate):
    ...     return height * np.exp(-rate * t)
    >>> t = np.linspace(0, 2, 20)
    >>> trsub.curve_fit(decay, t, decay(t, 5, 2))[0].round(6)
    array([5., 2.])
    >>> curves = [decay(t, 5, 2), decay(t, 3, 0.5)]
    >>> trsub.curve_fit(decay, t, curves, batch=True)[0].round(6)
    array([[5. , 2. ],
           [3. , 0.5]])
    """
    _checks.checked_callable("f", f)
    lower, upper = sides_of(bounds)
    start = default_start(f, lower, upper) if p0 is None else _checks.real_array("p0", p0)
    if method is None:
        method = "trf" if np.isfinite(lower).any() or np.isfinite(upper).any() else "lm"
    given = _least_squares_options(kwargs, jac) | {"method": method}
    xdata, ydata, kept = observations.checked(
        xdata, ydata, check_finite, nan_policy, batch
    )
    with np.errstate(all="ignore"):
        if batch:
            sigma = None if sigma is None else _checks.real_array("sigma", sigma)
            if sigma is not None and sigma.ndim <= 1 and nan_policy != "omit":
                observations.check_deviations(sigma)
            views = broadcast_arguments(ydata, sigma, start, lower, upper)
            fits = Batch(
                f, given["jac"], xdata, ydata, *views, kept, nan_policy == "omit"
            )
            results, warning = _fit_batch(
                fits, given, absolute_sigma, full_output, progress
            )
        else:
            curve = Curve(
                f, given["jac"], xdata, *observations.of_one_fit(ydata, sigma, kept)
            )
            run = _run_one(
                curve, checked_start("p0", start), (lower, upper), given, progress
            )
            results, warning = _results_of_one(
                f, run, absolute_sigma, full_output and method == "lm"
            )
    if warning:
        warnings.warn(warning, OptimizeWarning, stacklevel=2)
    return results if full_output else results[:2]


def _least_squares_options(kwargs: dict[str, Any], jac: Any) -> dict[str, Any]:
    """Return the options, with those of ``leastsq`` translated."""
    given = dict(kwargs)
    if "args" in given or "kwargs" in given:
        raise ValueError(
            "curve_fit takes no args or kwargs; bind them with functools.partial."
        )
    given.pop("factor", None)
    if maxfev := given.pop("maxfev", None):
        given.setdefault("max_nfev", maxfev)
    if epsfcn := given.pop("epsfcn", None):
        given.setdefault("diff_step", max(_checks.number("epsfcn", epsfcn), EPS) ** 0.5)
    if (diag := given.pop("diag", None)) is not None:
        given.setdefault("x_scale", 1 / _checks.real_array("diag", diag))
    derivatives = given.pop("Dfun", None) if jac is None else jac
    if given.pop("col_deriv", False) and callable(derivatives):
        derivatives = functools.partial(_transposed, derivatives)
    if unknown := sorted(given.keys() - _OPTIONS):
        raise TypeError(
            f"curve_fit got an unexpected keyword argument {unknown[0]!r}; pass only its "
            "own arguments and the options of least_squares."
        )
    return given | {"jac": "2-point" if derivatives is None else derivatives}


def _transposed(jac: Callable[..., Any], *arguments: Any) -> Any:
    return np.atleast_2d(jac(*arguments)).mT


def _run_one(
    curve: Curve, p0: Array, bounds: Any, given: dict[str, Any], progress: str | None
) -> Run:
    """Return the run of a single fit, or raise if it has failed."""
    reporter = single.Reporter(
        given.pop("verbose", 0), progress, given.pop("callback", None)
    )
    workers = given.pop("workers", None)
    options, box = checked_options(len(p0), **given), checked_bounds(bounds, p0, "p0")
    _checks.refuse_large_dense("pcov", len(p0), "call least_squares instead")
    with parallel_map(workers if options.scheme else None) as mapped:
        problem = Problem(CurveFunctions(curve, mapped), p0[None], box, options)
        if given["method"] == "lm" and curve.m < len(p0):
            raise TypeError(
                f"The number of func parameters={len(p0)} must not exceed the number of "
                f"data points={curve.m}; use more data or fewer parameters."
            )
        run = single.solve(problem, reporter, "p0")
    status = int(run.state.status[0])
    if status <= 0:
        raise RuntimeError(f"Optimal parameters not found: {MESSAGES[status]}")
    return run


def _results_of_one(
    f: Callable[..., Any], run: Run, absolute_sigma: bool, has_qr_factors: bool
) -> tuple[tuple[Any, ...], str]:
    """Return the five results of a single fit, and its warning or ""."""
    at, state = run.at, run.state
    count = np.array([at.r.shape[1]])
    pcov, is_undetermined = covariance.of_parameters(
        run.problem, state.fits, at, count, absolute_sigma
    )
    warning = ""
    if pcov[0, 0, 0] == np.inf:
        names = functools.partial(name_of_parameter, f)
        warning = covariance.failure_message(names, is_undetermined[0])
    infodict = {"fvec": at.r[0], "nfev": int(state.nfev[0])}
    if has_qr_factors and isinstance(at.J, np.ndarray):
        Q, R, permutation = scipy.linalg.qr(at.J[0].T, mode="economic", pivoting=True)
        fjac = np.zeros_like(at.J[0])
        fjac[:, : len(R)] = R.T
        infodict.update(fjac=fjac, ipvt=permutation, qtf=at.r[0] @ Q)
    status = int(state.status[0])
    return (at.x[0], pcov[0], infodict, MESSAGES[status], status), warning


def _fit_batch(
    batch: Batch,
    given: dict[str, Any],
    absolute_sigma: bool,
    full_output: bool,
    progress: str | None,
) -> tuple[tuple[Any, ...], str]:
    """Return the five results of a batch, and its warning or ""."""
    check_choice("progress", progress, None, "bar", remedy=" with batch=True")
    for name in _NOT_FOR_BATCHES:
        if given.pop(name, None) is not None:
            raise ValueError(f"{name} is for a single fit; leave it out with batch=True.")
    shows_bar = bool(given.pop("verbose", 0) or progress)
    options = attrs.evolve(
        checked_options(batch.p0.shape[-1], **given), prefers_krylov=False
    )
    found = fit_batch(batch, options, absolute_sigma, full_output, shows_bar)

    def shaped(rows: Any) -> Any:
        return rows.reshape(batch.ydata.shape[:-1] + rows.shape[1:])

    infodict = (
        {"fvec": shaped(found.fvec), "nfev": shaped(found.nfev)} if full_output else {}
    )
    warning = found.report(batch.f)
    message = warning or "All fits have converged."
    return (
        shaped(found.popt),
        shaped(found.pcov),
        infodict,
        message,
        shaped(found.status),
    ), warning
