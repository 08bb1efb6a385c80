"""Replacements for SciPy's L-BFGS-B, with its arguments, defaults and results."""

import contextlib
import functools
import inspect
import math
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeAlias, TypeVar

import numpy as np
import scipy.optimize
from numpy.typing import ArrayLike
from scipy.optimize import LbfgsInvHessProduct, OptimizeResult, OptimizeWarning

from trsub import _checks
from trsub._checks import EPS, Array
from trsub.interop.scipy.lbfgsb_endings import (
    ABNORMAL,
    CALLBACK_IN_FMIN,
    DEFAULT_FTOL,
    DEFAULT_GTOL,
    StoppingTests,
    number_or_infinity,
)
from trsub.optimize.minimize import minimize
from trsub.optimize.models.choice import DefaultModel
from trsub.optimize.result import Deferred, Result
from trsub.optimize.status import Status
from trsub.optimize.step.region import Box, Region
from trsub.space import space_of

__all__ = ["fmin_l_bfgs_b", "lbfgsb", "replace_lbfgsb"]

# L-BFGS-B's default for eps, the absolute step of the finite differences.
_DEFAULT_EPS = 1e-8
# The length of L-BFGS-B's first step. Callers rely on the first step staying near a
# warm start.
_INITIAL_RADIUS = 1.0
# The default of m in fmin_l_bfgs_b. It equals SciPy's 10, but is a distinct object, so
# that an identity test tells whether the caller has passed m.
_UNSPECIFIED_MEMORY: Any = np.int64(10)
# The options of SciPy's minimize and of L-BFGS-B that are accepted but have no effect.
_IGNORED_OPTIONS = ("hess", "hessp", "constraints", "maxls", "disp", "iprint")
# All versions of SciPy agree on this number of positional arguments of fmin_l_bfgs_b.
_COMMON_POSITIONS = 10
# The remaining ones, in the versions that have dropped iprint and disp.
_LATER_POSITIONS = ("maxfun", "maxiter", "callback", "maxls")
_SCIPY_LACKS_IPRINT = (
    "iprint" not in inspect.signature(scipy.optimize.fmin_l_bfgs_b).parameters
)

_Parameters = ParamSpec("_Parameters")
_Returned = TypeVar("_Returned")

# The private function that implements SciPy's L-BFGS-B.
_SCIPY_FUNCTION = "_minimize_lbfgsb"
# The modules of scipy.optimize that call that function.
_SCIPY_MODULES = ("_minimize", "_lbfgsb_py")

# Values for attributes of SciPy's modules and functions, by (owner, attribute name).
_Patch: TypeAlias = dict[tuple[Any, str], Any]
# SciPy's original values, followed by the patch of each open replace_lbfgsb block. The
# last entry is in effect. The list is empty if no block is open.
_patches: list[_Patch] = []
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

    Pass it to ``scipy.optimize.minimize`` in place of ``method="L-BFGS-B"``.
    The steps are those of :func:`trsub.minimize`; see :doc:`/migrating`.

    Parameters
    ----------
    fun, x0, args, jac, bounds, callback
        As for ``scipy.optimize.minimize``.
    tol : float, optional
        The default for both ``ftol`` and ``gtol``.
    ftol : float, default 2.2e-9
        Succeed when a step decreases f by at most ``ftol * max(|f|, 1)``.
    gtol : float, default 1e-5
        Succeed when no entry of the projected gradient exceeds ``gtol`` in size.
    maxiter, maxfun : float, default 15000
        Stop after the step that reaches ``maxiter``, or during which the number of
        calls of ``fun`` exceeds ``maxfun``.
    maxcor : int, optional
        The number of pairs to keep; by default that of :func:`trsub.minimize`.
    eps : float or array_like, default 1e-8
        The absolute step of the finite differences, which are used without ``jac``.
    finite_diff_rel_step : float or array_like, optional
        The step relative to x. As in SciPy, it is used in place of ``eps`` only if
        ``jac`` is "2-point" or "3-point".
    workers, scaling : optional
        As for :func:`trsub.minimize`.
    **ignored
        ``hess``, ``hessp``, ``maxls``, ``disp`` and ``iprint`` do nothing.
        Constraints and unknown options cause a warning.

    Returns
    -------
    scipy.optimize.OptimizeResult
        With L-BFGS-B's fields. ``status`` is 0 for success, 1 at either limit, 99
        if the callback raised StopIteration, and 2 in any other case.

    See Also
    --------
    replace_lbfgsb : Puts this method under other libraries.
    trsub.minimize : The optimizer with its own stopping rule.

    Examples
    --------
    >>> import trsub.scipy
    >>> from scipy.optimize import minimize, rosen, rosen_der
    >>> result = minimize(rosen, [-1.2, 1.0], jac=rosen_der, method=trsub.scipy.lbfgsb)
    >>> result.status, result.x.round(3)
    (0, array([1., 1.]))
    """
    _check_ignored_options(ignored)
    args = args if isinstance(args, tuple) else (args,)
    start = _checks.real_array("x0", x0).ravel()
    box = _as_box(bounds, start)
    x = np.clip(start.astype(np.float64), box.lower, box.upper)
    if not _is_valid_start(x):
        return _result_for_invalid_x0(x)

    # L-BFGS-B calls fun with the dtype of x0, unless it has clipped x0 to bounds.
    is_float32 = start.dtype == np.float32 and bounds is None
    if is_float32:
        fun, jac = _with_float32_arguments(fun, jac)
    if callable(jac):
        jac = functools.partial(_call_jac, jac)
    elif jac is True:
        fun = functools.partial(_call_fun_with_gradient, fun)
    uses_differences = not (callable(jac) or jac is True)
    uses_complex_step = isinstance(jac, str) and jac == "cs"
    ftol = _tolerance("ftol", ftol, tol, DEFAULT_FTOL)
    gtol = _tolerance("gtol", gtol, tol, DEFAULT_GTOL)
    model = _model_with_memory(maxcor)
    stopping = StoppingTests(
        box,
        gtol,
        maxiter,
        maxfun,
        callback,
        uses_differences=uses_differences,
        uses_complex_step=uses_complex_step,
    )
    difference_options: dict[str, Any] = {}
    if uses_differences:
        difference_options = _difference_options(
            x, is_float32, jac, eps, finite_diff_rel_step
        )
    result = minimize(
        fun,
        x,
        args,
        functools.partial(_complex_step_gradient, fun) if uses_complex_step else jac,
        bounds=None if bounds is None else box,
        model=model,
        initial_radius=_INITIAL_RADIUS,
        scaling=scaling,
        ftol=ftol,
        gtol=gtol,
        # The callback enforces both limits, in the way that L-BFGS-B does.
        maxiter=sys.maxsize,
        maxfev=sys.maxsize,
        callback=stopping.after_step,
        workers=workers,
        **difference_options,
    )
    if uses_differences:
        # SciPy reports NaN as the derivative by a variable that the bounds fix.
        result.jac[np.equal(box.lower, box.upper)] = math.nan
    return Result(
        x=result.x,
        fun=np.float64(result.fun),
        jac=result.jac,
        nit=result.nit,
        nfev=stopping.function_calls(result),
        njev=result.njev,
        hess_inv=Deferred(functools.partial(_inverse_hessian, result)),
        **stopping.exit_status(result).result_fields(),
    )


def _in_order_of_installed_scipy(
    fmin: Callable[_Parameters, _Returned],
) -> Callable[_Parameters, _Returned]:
    """Let fmin_l_bfgs_b take positional arguments without iprint and disp.

    From SciPy 1.18 on, the arguments after ``epsilon`` are ``maxfun``, ``maxiter``,
    ``callback`` and ``maxls``. With that SciPy, a call is read in this order unless it
    fits only the earlier one.
    """

    @functools.wraps(fmin)
    def wrapper(*args: Any, **keywords: Any) -> _Returned:
        common, rest = args[:_COMMON_POSITIONS], args[_COMMON_POSITIONS:]
        named = dict(zip(_LATER_POSITIONS, rest, strict=False))
        callback = named.get("callback")
        fits_later_order = (
            0 < len(rest) <= len(_LATER_POSITIONS)
            and (rest[0] or 0) > 1  # a smaller number is an iprint, and not a maxfun
            and (callback is None or callable(callback))
            and keywords.keys().isdisjoint(named)
        )
        if _SCIPY_LACKS_IPRINT and fits_later_order:
            args, keywords = common, keywords | named
        return fmin(*args, **keywords)

    return wrapper


@_in_order_of_installed_scipy
def fmin_l_bfgs_b(
    func: Callable[..., Any],
    x0: ArrayLike,
    fprime: Callable[..., Any] | None = None,
    args: Any = (),
    approx_grad: int = 0,
    bounds: Any = None,
    m: int = _UNSPECIFIED_MEMORY,
    factr: float = 1e7,
    pgtol: float = 1e-5,
    epsilon: ArrayLike = _DEFAULT_EPS,
    iprint: int = -1,
    maxfun: float = 15_000,
    maxiter: float = 15_000,
    disp: int | None = None,
    callback: Callable[..., Any] | None = None,
    maxls: int = 20,
) -> tuple[Array, float, dict[str, Any]]:
    """Run :func:`lbfgsb` with the arguments of ``scipy.optimize.fmin_l_bfgs_b``.

    Unless ``m`` is passed, the memory is that of :func:`trsub.minimize`. SciPy 1.18 has
    dropped ``iprint`` and ``disp``. If that is installed, positional arguments follow its
    order, so it is safest to pass those after ``epsilon`` by name.

    Returns
    -------
    x : ndarray
    f : float
    d : dict
        ``grad``, ``task``, ``funcalls``, ``nit`` and ``warnflag``, as in SciPy.

    See Also
    --------
    lbfgsb : The same method for ``scipy.optimize.minimize``.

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
        func = functools.partial(_value_and_gradient, func)
        jac = True
    result = _lbfgsb_as_fmin(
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
        "grad": result.jac,
        "task": result.message,
        "funcalls": result.nfev,
        "nit": result.nit,
        "warnflag": result.status,
    }
    return result.x, result.fun, details


@contextlib.contextmanager
def replace_lbfgsb(*, scaling: Any = "auto") -> Iterator[None]:
    """Run :func:`lbfgsb` wherever SciPy's L-BFGS-B is called, within a ``with`` block.

    This holds for all threads of the process, until the last open block ends. A worker
    process, such as joblib's, must open its own block; see :doc:`/migrating`.

    Parameters
    ----------
    scaling : default "auto"
        As for :func:`trsub.minimize`. The block that was opened last takes precedence.

    Raises
    ------
    RuntimeError
        If SciPy no longer has the private function that this replaces.

    See Also
    --------
    lbfgsb, fmin_l_bfgs_b : The functions that it puts in place.

    Examples
    --------
    >>> import trsub.scipy
    >>> from scipy.optimize import minimize, rosen
    >>> with trsub.scipy.replace_lbfgsb():
    ...     result = minimize(rosen, [0, 0], bounds=[(0, 0.5), (0, 1)])
    >>> result.x.round(3)
    array([0.5 , 0.25])
    """
    patch = _make_patch(scaling)
    with _lock:
        if not _patches:
            originals = {(owner, name): getattr(owner, name) for owner, name in patch}
            _patches.append(originals)
        _patches.append(patch)
        _apply_patch(patch)
    try:
        yield
    finally:
        # Blocks in different threads need not end in the reverse order of their start.
        with _lock:
            _patches.remove(patch)
            _apply_patch(_patches[-1])
            if len(_patches) == 1:  # only SciPy's original values are left
                _patches.clear()


def _apply_patch(patch: _Patch) -> None:
    for (owner, name), value in patch.items():
        setattr(owner, name, value)


def _make_patch(scaling: Any) -> _Patch:
    """Return the patch that makes SciPy call :func:`lbfgsb` with this scaling."""
    modules = [getattr(scipy.optimize, name, None) for name in _SCIPY_MODULES]
    if not all(hasattr(module, _SCIPY_FUNCTION) for module in modules):
        raise RuntimeError(
            f"replace_lbfgsb cannot work with SciPy {scipy.__version__}, which does not "
            f"call its L-BFGS-B as {_SCIPY_FUNCTION}; upgrade trsub, or pass "
            "method=trsub.scipy.lbfgsb to SciPy's minimize."
        )
    replacement = functools.partial(_minimize_lbfgsb, scaling=scaling)
    patch: _Patch = {(module, _SCIPY_FUNCTION): replacement for module in modules}
    # SciPy's fmin_l_bfgs_b passes its default m on as if the caller had chosen it, so
    # that default is replaced by one that can be recognized.
    fmin = inspect.unwrap(scipy.optimize.fmin_l_bfgs_b)
    patch[fmin, "__defaults__"] = tuple(
        _UNSPECIFIED_MEMORY if name == "m" else parameter.default
        for name, parameter in inspect.signature(fmin).parameters.items()
        if parameter.default is not parameter.empty
    )
    return patch


def _minimize_lbfgsb(
    *problem: Any, callback: Any = None, **options: Any
) -> OptimizeResult:
    """Run :func:`lbfgsb` in place of SciPy's private function of this name.

    ``callback`` is SciPy's wrapper around the user's callback. The wrapper always takes
    an OptimizeResult. SciPy's minimize reads its attribute ``stop_iteration`` afterward,
    to learn whether the callback has stopped the run.
    """

    def call_wrapper(intermediate_result: OptimizeResult) -> None:
        try:
            callback(intermediate_result)
        except StopIteration:
            callback.stop_iteration = True
            raise

    return _lbfgsb_as_fmin(
        *problem, callback=None if callback is None else call_wrapper, **options
    )


def _lbfgsb_as_fmin(
    fun: Any, x0: Any, args: Any = (), jac: Any = None, bounds: Any = None, **options: Any
) -> OptimizeResult:
    """Run :func:`lbfgsb` with the defaults and the statuses of fmin_l_bfgs_b."""
    specified = {
        name: value for name, value in options.items() if value is not _UNSPECIFIED_MEMORY
    }
    args = () if args is None else tuple(args)
    result = lbfgsb(fun, x0, args, jac, bounds, **specified)
    if result.status == Status.CALLBACK:
        result.update(CALLBACK_IN_FMIN.result_fields())
    return result


def _check_ignored_options(options: dict[str, Any]) -> None:
    """Raise or warn as SciPy does, for the options that :func:`lbfgsb` does not use."""
    if not options.get("maxls", 1) > 0:
        raise ValueError("maxls must be positive.")
    # The warnings point past this function, lbfgsb and SciPy's minimize, to its caller.
    if options.get("constraints"):
        message = "Method L-BFGS-B cannot handle constraints."
        warnings.warn(message, RuntimeWarning, stacklevel=4)
    if unknown := [name for name in options if name not in _IGNORED_OPTIONS]:
        message = f"Unknown solver options: {', '.join(unknown)}"
        warnings.warn(message, OptimizeWarning, stacklevel=4)


def _tolerance(
    name: str, value: float | None, tol: float | None, default: float
) -> float:
    """Return the first of value, tol and default that is not None.

    The result is clipped to be nonnegative and finite.
    """
    if value is None:
        name = "tol"
        value = default if tol is None else tol
    return min(max(number_or_infinity(name, value), 0.0), sys.float_info.max)


def _model_with_memory(maxcor: int | None) -> Any:
    """Return the ``model`` for minimize: its default, keeping maxcor pairs if given."""
    return None if maxcor is None else DefaultModel(_checks.count("maxcor", maxcor))


def _as_box(bounds: Any, x0: Array) -> Box:
    """Return bounds of any accepted form as a Box, in which missing ones are infinite."""
    if bounds is None:
        return Box(-math.inf, math.inf)
    region = Region(space_of("x0", x0), bounds)
    return Box(
        -math.inf if region.lower is None else region.lower,
        math.inf if region.upper is None else region.upper,
    )


def _value_and_gradient(function: Callable[..., Any], *arguments: Any) -> tuple[Any, Any]:
    """Return the first two items of ``function(*arguments)``, and ignore any others."""
    value, gradient, *_ = function(*arguments)
    return value, gradient


def _call_jac(jac: Callable[..., Any], x: Array, *args: Any) -> Any:
    return _as_real_vector(jac(x, *args))


def _call_fun_with_gradient(fun: Callable[..., Any], x: Array, *args: Any) -> Any:
    pair = fun(x, *args)
    if isinstance(pair, tuple | list) and len(pair) == 2:
        return pair[0], _as_real_vector(pair[1])
    return pair  # minimize raises the error


def _as_real_vector(gradient: Any) -> Any:
    """Return a gradient of any shape as a vector, and a complex one as its real part.

    As in SciPy, an imaginary part that is not zero causes a ComplexWarning.
    """
    if gradient is None or _checks.is_plain_vector(gradient):
        return gradient
    vector = _checks.real_array("The gradient", gradient, allow_complex=True).ravel()
    if np.iscomplexobj(vector) and vector.imag.any():
        return vector.astype(vector.real.dtype)
    return vector.real


def _with_float32_arguments(
    fun: Callable[..., Any], jac: Any
) -> tuple[Callable[..., Any], Any]:
    """Return fun, and jac if it is a function, wrapped to get x in single precision."""
    if callable(jac):
        jac = functools.partial(_call_in_float32, jac)
    return functools.partial(_call_in_float32, fun), jac


def _call_in_float32(function: Callable[..., Any], x: Any, *args: Any) -> Any:
    return function(x.astype(np.complex64 if np.iscomplexobj(x) else np.float32), *args)


def _difference_options(
    x0: Array, is_float32: bool, jac: Any, eps: Any, relative_step: Any
) -> dict[str, Any]:
    """Return the arguments of minimize that select SciPy's finite-difference steps.

    If jac names a scheme, such as "3-point", the step is ``relative_step`` or else the
    scheme's default. Otherwise it is the absolute step eps, except for variables so
    large that rounding would lose it, which get the default of forward differences.
    """
    names_scheme = isinstance(jac, str)
    if relative_step is not None and names_scheme:
        return {"finite_diff_rel_step": relative_step}
    machine_epsilon = float(np.finfo(np.float32).eps) if is_float32 else EPS
    magnitudes = np.maximum(np.abs(x0), 1)
    exponent = 1 / 3 if jac == "3-point" else 1 / 2
    scheme_steps = magnitudes * machine_epsilon**exponent
    absolute_steps = (
        _DEFAULT_EPS if eps is None else space_of("x0", x0).broadcast("eps", eps)
    )
    if names_scheme:
        return {"eps": scheme_steps}
    is_above_rounding = abs(absolute_steps) > machine_epsilon * magnitudes
    return {"eps": np.where(is_above_rounding, absolute_steps, scheme_steps)}


def _complex_step_gradient(fun: Callable[..., Any], x: Array, *args: Any) -> Array:
    """Return the gradient with the entries ``Im fun(x + 1j * h_i * e_i) / h_i``.

    The formula has no subtraction, so the steps ``h_i = EPS * max(|x_i|, 1)`` can be
    tiny without any cancellation.
    """
    steps = EPS * np.maximum(np.abs(x), 1)
    gradient = np.empty(len(x))
    for i, step in enumerate(steps):
        point = x.astype(complex)
        point[i] += 1j * step
        gradient[i] = np.imag(fun(point, *args)).item() / step
    return gradient


def _inverse_hessian(result: OptimizeResult) -> LbfgsInvHessProduct:
    """Return SciPy's L-BFGS inverse Hessian for the pairs in ``result.model``."""
    S, Y = result.model.pairs()
    return LbfgsInvHessProduct(S.T, Y.T)


def _is_valid_start(x: Array) -> bool:
    return len(x) > 0 and bool(np.isfinite(x).all())


def _result_for_invalid_x0(x: Array) -> OptimizeResult:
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
        **ABNORMAL.result_fields(),
    )
