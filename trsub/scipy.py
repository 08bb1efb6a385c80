"""trsub in the place of SciPy's L-BFGS-B, for code that was written against that."""

import contextlib
import functools
import inspect
import math
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.optimize
from numpy.typing import ArrayLike
from scipy.optimize import LbfgsInvHessProduct, OptimizeResult, OptimizeWarning

from trsub import _checks
from trsub._checks import EPS, Array
from trsub.interop.scipy.lbfgsb_endings import ABNORMAL, FTOL, GTOL, HALTED, Judge, limit
from trsub.optimize.minimize import minimize
from trsub.optimize.models.choice import DefaultModel
from trsub.optimize.result import Deferred, Result
from trsub.optimize.status import Status
from trsub.optimize.step.region import Box, Region
from trsub.space import space_of

__all__ = ["fmin_l_bfgs_b", "lbfgsb", "replace_lbfgsb"]

# L-BFGS-B's default for eps.
_STEP = 1e-8
# The length of its first step. Callers count on a warm start's not being thrown far.
_FIRST_STEP = 1.0
# The default memory of fmin_l_bfgs_b, as an object that can be told from a caller's 10.
_M: Any = np.int64(10)

# The modules of SciPy that call its L-BFGS-B, and the private name by which they do.
_CALLERS = ("_minimize", "_lbfgsb_py")
_ENTRY = "_minimize_lbfgsb"
# SciPy's own, and then what each open block has put in its place.
_installed: list[dict[tuple[Any, str], Any]] = []
_lock = threading.Lock()


def lbfgsb(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    jac: Any = None,
    bounds: Any = None,
    *,
    callback: Callable[..., Any] | None = None,
    tol: float | None = None,
    ftol: float | None = None,
    gtol: float | None = None,
    maxiter: float = 15_000,
    maxfun: float = 15_000,
    maxcor: int | None = None,
    eps: ArrayLike | None = None,
    finite_diff_rel_step: ArrayLike | None = None,
    workers: Any = None,
    scaling: Any = "auto",
    **ignored: Any,
) -> OptimizeResult:
    """Minimize with L-BFGS-B's options, defaults, statuses and messages.

    Pass it to ``scipy.optimize.minimize`` in the place of ``method="L-BFGS-B"``.
    The steps are those of :func:`trsub.minimize`; see :doc:`/migrating`.

    Parameters
    ----------
    fun, x0, args, jac, bounds, callback
        As for ``scipy.optimize.minimize``.
    tol : float, optional
        The default for both ``ftol`` and ``gtol``.
    ftol : float, default 2.2e-9
        Succeed when a step lowers f by at most ``ftol * max(|f|, 1)``.
    gtol : float, default 1e-5
        Succeed when no entry of the projected gradient is larger.
    maxiter, maxfun : float, default 15000
        Stop after the step that reaches ``maxiter``, or that takes the calls of
        ``fun`` past ``maxfun``.
    maxcor : int, optional
        The pairs to keep; by default as many as :func:`trsub.minimize` keeps.
    eps : float or array_like, default 1e-8
        The step of the differences, without ``jac``.
    finite_diff_rel_step, workers, scaling : optional
        As for :func:`trsub.minimize`.
    **ignored
        ``hess``, ``hessp``, ``maxls``, ``disp`` and ``iprint`` do nothing.
        Constraints and unknown options are warned of.

    Returns
    -------
    scipy.optimize.OptimizeResult
        With L-BFGS-B's fields. ``status`` is 0 for success, 1 at either limit, 99
        if the callback raised StopIteration, and 2 for any other end.

    Examples
    --------
    >>> import trsub.scipy
    >>> from scipy.optimize import minimize, rosen, rosen_der
    >>> result = minimize(rosen, [-1.2, 1.0], jac=rosen_der, method=trsub.scipy.lbfgsb)
    >>> result.status, result.x.round(3)
    (0, array([1., 1.]))
    """
    _check_ignored(ignored)
    args = args if isinstance(args, tuple) else (args,)
    start = _checks.real_array("x0", x0).ravel()
    box = _box(bounds, start)
    x = np.clip(start.astype(np.float64), box.lower, box.upper)
    if not (len(x) and np.isfinite(x).all()):
        return _without_a_run(x)

    # L-BFGS-B keeps the type of x0, unless it has clipped x0 to bounds.
    is_single = start.dtype == np.float32 and bounds is None
    if is_single:
        fun = functools.partial(_in_float32, fun)
        jac = functools.partial(_in_float32, jac) if callable(jac) else jac
    is_complex_step = isinstance(jac, str) and jac == "cs"
    ftol = _tolerance("ftol", ftol, tol, FTOL)
    gtol = _tolerance("gtol", gtol, tol, GTOL)
    model: Any = None if maxcor is None else DefaultModel(_checks.count("maxcor", maxcor))
    judge = Judge(box, gtol, maxiter, maxfun, callback, jac)
    found = minimize(
        fun,
        x,
        args,
        functools.partial(_complex_step, fun) if is_complex_step else jac,
        bounds=None if bounds is None else box,
        model=model,
        initial_radius=_FIRST_STEP,
        scaling=scaling,
        ftol=ftol,
        gtol=gtol,
        maxiter=sys.maxsize,
        maxfev=sys.maxsize,
        callback=judge.after_step,
        workers=workers,
        **_difference_steps(x, is_single, jac, eps, finite_diff_rel_step),
    )
    if not (callable(jac) or jac is True):
        found.jac[np.equal(box.lower, box.upper)] = math.nan
    return Result(
        x=found.x,
        fun=np.float64(found.fun),
        jac=found.jac,
        nit=found.nit,
        nfev=judge.calls(found),
        njev=found.njev,
        hess_inv=Deferred(functools.partial(_inverse_hessian, found)),
        **judge.ending(found).fields(),
    )


def fmin_l_bfgs_b(
    func: Callable[..., Any],
    x0: ArrayLike,
    fprime: Callable[..., Any] | None = None,
    args: Any = (),
    approx_grad: int = 0,
    bounds: Any = None,
    m: int = _M,
    factr: float = 1e7,
    pgtol: float = 1e-5,
    epsilon: ArrayLike = _STEP,
    iprint: int = -1,
    maxfun: float = 15_000,
    maxiter: float = 15_000,
    disp: int | None = None,
    callback: Callable[..., Any] | None = None,
    maxls: int = 20,
) -> tuple[Array, float, dict[str, Any]]:
    """Run :func:`lbfgsb` with the arguments of ``scipy.optimize.fmin_l_bfgs_b``.

    Unless ``m`` is passed, the memory is that of :func:`trsub.minimize`.

    Returns
    -------
    x : ndarray
    f : float
    d : dict
        ``grad``, ``task``, ``funcalls``, ``nit`` and ``warnflag``, as in SciPy.

    Examples
    --------
    >>> from scipy.optimize import rosen, rosen_der
    >>> from trsub.scipy import fmin_l_bfgs_b
    >>> x, f, d = fmin_l_bfgs_b(rosen, [0, 0], rosen_der, bounds=[(0, 0.5), (0, 1)])
    >>> x.round(3), d["warnflag"]
    (array([0.5 , 0.25]), 0)
    """
    jac: Any = None if approx_grad else fprime
    if not approx_grad and fprime is None:
        func, jac = functools.partial(_first_two, func), True
    found = _for_fmin(
        func,
        x0,
        args,
        jac,
        bounds,
        callback=callback,
        ftol=factr * EPS,
        gtol=pgtol,
        maxiter=maxiter,
        maxfun=maxfun,
        maxcor=m,
        eps=epsilon,
        maxls=maxls,
    )
    details = {
        "grad": found.jac,
        "task": found.message,
        "funcalls": found.nfev,
        "nit": found.nit,
        "warnflag": found.status,
    }
    return found.x, found.fun, details


@contextlib.contextmanager
def replace_lbfgsb(*, scaling: Any = "auto") -> Iterator[None]:
    """Run :func:`lbfgsb` wherever SciPy's L-BFGS-B is called, within a ``with`` block.

    This holds for all threads of the process, until the last open block ends. A worker
    process, such as joblib's, needs a block of its own; see :doc:`/migrating`.

    Parameters
    ----------
    scaling : default "auto"
        As for :func:`trsub.minimize`. The block that was opened last decides.

    Raises
    ------
    RuntimeError
        If SciPy no longer has the private function that this replaces.

    Examples
    --------
    >>> import trsub.scipy
    >>> from scipy.optimize import minimize, rosen
    >>> with trsub.scipy.replace_lbfgsb():
    ...     result = minimize(rosen, [0, 0], bounds=[(0, 0.5), (0, 1)])
    >>> result.x.round(3)
    array([0.5 , 0.25])
    """
    ours = _replacements(scaling)
    with _lock:
        if not _installed:
            _installed.append({place: getattr(*place) for place in ours})
        _installed.append(ours)
        _install(ours)
    try:
        yield
    finally:
        # Blocks in different threads need not end in the reverse order of their start.
        with _lock:
            _installed.remove(ours)
            _install(_installed[-1])
            if len(_installed) == 1:
                _installed.clear()


def _install(values: dict[tuple[Any, str], Any]) -> None:
    for (owner, name), value in values.items():
        setattr(owner, name, value)


def _replacements(scaling: Any) -> dict[tuple[Any, str], Any]:
    """Return the new value for each attribute, by its owner and name."""
    modules = [getattr(scipy.optimize, name, None) for name in _CALLERS]
    if not all(hasattr(module, _ENTRY) for module in modules):
        raise RuntimeError(
            f"replace_lbfgsb cannot work with SciPy {scipy.__version__}, which does not "
            f"call its L-BFGS-B as {_ENTRY}; upgrade trsub, or pass "
            "method=trsub.scipy.lbfgsb to SciPy's minimize."
        )
    stand_in = functools.partial(_for_scipy, scaling=scaling)
    values: dict[tuple[Any, str], Any] = {(m, _ENTRY): stand_in for m in modules}
    # SciPy's fmin_l_bfgs_b passes its default memory on as if the caller had chosen it.
    fmin = inspect.unwrap(scipy.optimize.fmin_l_bfgs_b)
    values[fmin, "__defaults__"] = tuple(
        _M if name == "m" else parameter.default
        for name, parameter in inspect.signature(fmin).parameters.items()
        if parameter.default is not parameter.empty
    )
    return values


def _for_scipy(*problem: Any, callback: Any = None, **options: Any) -> OptimizeResult:
    """Stand for SciPy's private function, whose callback SciPy has wrapped."""

    def relay(intermediate_result: OptimizeResult) -> None:
        try:
            callback(intermediate_result)
        except StopIteration:
            callback.stop_iteration = True
            raise

    return _for_fmin(*problem, callback=None if callback is None else relay, **options)


def _for_fmin(
    fun: Any, x0: Any, args: Any = (), jac: Any = None, bounds: Any = None, **options: Any
) -> OptimizeResult:
    """Run :func:`lbfgsb` with the defaults and the statuses of fmin_l_bfgs_b."""
    named = {k: v for k, v in options.items() if v is not _M}
    result = lbfgsb(fun, x0, () if args is None else tuple(args), jac, bounds, **named)
    if result.status == Status.CALLBACK:
        result.update(HALTED.fields())
    return result


def _check_ignored(options: dict[str, Any]) -> None:
    if not options.get("maxls", 1) > 0:
        raise ValueError("maxls must be positive.")
    if options.get("constraints"):
        message = "Method L-BFGS-B cannot handle constraints."
        warnings.warn(message, RuntimeWarning, stacklevel=4)
    known = ("hess", "hessp", "constraints", "maxls", "disp", "iprint")
    if unknown := [name for name in options if name not in known]:
        message = f"Unknown solver options: {', '.join(unknown)}"
        warnings.warn(message, OptimizeWarning, stacklevel=4)


def _tolerance(name: str, value: float | None, tol: float | None, usual: float) -> float:
    if value is None:
        name, value = "tol", usual if tol is None else tol
    return min(max(limit(name, value), 0.0), sys.float_info.max)


def _box(bounds: Any, x0: Array) -> Box:
    """Return any form of bounds as a Box without None."""
    if bounds is None:
        return Box(-math.inf, math.inf)
    region = Region(space_of("x0", x0), bounds)
    return Box(
        -math.inf if region.lower is None else region.lower,
        math.inf if region.upper is None else region.upper,
    )


def _first_two(function: Callable[..., Any], *arguments: Any) -> tuple[Any, Any]:
    value, gradient, *_ = function(*arguments)
    return value, gradient


def _in_float32(function: Callable[..., Any], x: Any, *args: Any) -> Any:
    return function(x.astype(np.complex64 if np.iscomplexobj(x) else np.float32), *args)


def _difference_steps(
    x0: Array, is_single: bool, jac: Any, eps: Any, relative: Any
) -> dict[str, Any]:
    """Return SciPy's steps, as arguments of minimize."""
    if callable(jac) or jac is True:
        return {}
    # A scheme's name goes with the relative step, but SciPy hides it from a method.
    is_scheme = isinstance(jac, str)
    if relative is not None and (is_scheme or eps is None):
        return {"finite_diff_rel_step": relative}
    ulp = float(np.finfo(np.float32).eps) if is_single else EPS
    sizes = np.maximum(np.abs(x0), 1)
    usual = sizes * ulp ** (1 / 3 if jac == "3-point" else 1 / 2)
    given = _STEP if eps is None else space_of("x0", x0).spread("eps", eps)
    return {
        "eps": usual if is_scheme else np.where(abs(given) > ulp * sizes, given, usual)
    }


def _complex_step(fun: Callable[..., Any], x: Array, *args: Any) -> Array:
    """Return the gradient as Im f(x + ih) / h, in which nothing cancels."""
    steps, gradient = EPS * np.maximum(np.abs(x), 1), np.empty(len(x))
    for i, step in enumerate(steps):
        point = x.astype(complex)
        point[i] += 1j * step
        gradient[i] = np.imag(fun(point, *args)).item() / step
    return gradient


def _inverse_hessian(found: OptimizeResult) -> LbfgsInvHessProduct:
    S, Y = found.model.pairs()
    return LbfgsInvHessProduct(S.T, Y.T)


def _without_a_run(x: Array) -> OptimizeResult:
    """Return the failure that L-BFGS-B reports for an empty or non-finite x0."""
    no_pairs = np.empty((0, len(x)))
    return OptimizeResult(
        x=x,
        fun=np.float64(math.nan),
        jac=np.full(len(x), math.nan),
        nit=0,
        nfev=0,
        njev=0,
        hess_inv=LbfgsInvHessProduct(no_pairs, no_pairs),
        **ABNORMAL.fields(),
    )
