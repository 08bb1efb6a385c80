"""``trsub.minimize``: checks the arguments, builds a run, and drives it to its end."""

import functools
import inspect
import math
import os
import sys
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np
from scipy.optimize import OptimizeResult, OptimizeWarning

from trsub import _checks
from trsub.operators.models import Model
from trsub.optimize import setup
from trsub.optimize.driver.checkpoint import Checkpoint
from trsub.optimize.driver.loop import Driver
from trsub.optimize.driver.reporting import Reporter
from trsub.optimize.iteration import TrustRegionLoop
from trsub.optimize.models.choice import checked_scaling
from trsub.optimize.models.self_scaled import SelfScaledBFGS
from trsub.optimize.objective import autodiff
from trsub.optimize.objective.differences import Differences
from trsub.optimize.objective.function import (
    SCHEMES,
    Hessian,
    Objective,
    WithGradient,
    asks_for_differences,
)
from trsub.optimize.objective.values import Map, Values, parallel_map
from trsub.optimize.settings import Settings
from trsub.optimize.step.radius import RadiusRule
from trsub.solvers.base import SubproblemSolver
from trsub.space import Space, Vector, space_of

# L-BFGS-B's default for both maxiter and maxfun.
_DEFAULT_BUDGET = 15_000
# Options of L-BFGS-B that have no counterpart here, and are ignored without a warning.
_IGNORED = {"maxls", "iprint"}


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    jac: Any = None,
    *,
    bounds: Any = None,
    model: Model | type[SelfScaledBFGS] | None = None,
    memory: int | None = None,
    solver: SubproblemSolver | None = None,
    scaling: Any = "auto",
    preconditioner: Any = None,
    storage: Any = None,
    gtol: float | None = None,
    ftol: float | None = None,
    maxiter: int | None = 15_000,
    maxfev: int | None = None,
    callback: Callable[..., Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    comm: Any = None,
    xp: Any = None,
    hess: Callable[..., Any] | None = None,
    hessp: Callable[..., Any] | None = None,
    use_hessian: bool = True,
    workers: int | Map | None = None,
    radius_rule: RadiusRule | None = None,
    initial_radius: float | None = None,
    checkpoint_interval: float = 60.0,
    progress: str | None = None,
    history: bool = False,
    tol: float | None = None,
    disp: bool = False,
    maxcor: int | None = None,
    maxfun: int | None = None,
    eps: Any = None,
    finite_diff_rel_step: Any = None,
    constraints: Any = (),
    options: Mapping[str, Any] | None = None,
    **unknown_options: Any,
) -> OptimizeResult:
    """Minimize a smooth function with a limited-memory trust-region method.

    It also serves as ``scipy.optimize.minimize(..., method=trsub.minimize)``,
    where the keyword arguments go into ``options``.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args)`` returns a number. x is a new array like x0; without
        ``xp`` it is of NumPy, in float64 or complex128.
    x0 : array_like or pytree
        The start, of any shape; a pytree, such as a dictionary of arrays (see
        :doc:`/arrays`); or a ``pylops_mpi.DistributedArray``. If it is
        complex, the gradient is ``df/dRe + 1j * df/dIm``.
    args : tuple, optional
        Further arguments for ``fun``, ``jac``, ``hess`` and ``hessp``.
    jac : callable, bool or "auto", optional
        The gradient; or True if ``fun`` returns it too; or "auto", with ``xp``, for the
        automatic differentiation of torch or JAX. Without it, each point
        costs n + 1 calls of ``fun``, and 2n + 1 near the end.
    bounds : sequence of (low, high), scipy.optimize.Bounds or Box, optional
        None, NaN or inf means no bound. A start outside is moved inside, and
        ``fun`` is never called outside.
    model : type, instance or factory of CompactQuasiNewton, optional
        By default L-BFGS with a memory that follows n, a gamma that corrects itself,
        and steps by L-SR1 where that predicts better; see :doc:`/models`.
        An instance is copied, with its memory, gamma rule and pairs.
        :class:`SelfScaledBFGS` is a dense alternative for small networks.
    memory : int, optional
        The number of pairs to keep, if ``model`` is a class. If you pass ``memory``,
        ``model`` or ``solver``, the textbook update replaces the default model, with 10
        pairs by default. A scaling is still learnt, unless you pass ``scaling=None``.
    solver : SubproblemSolver, optional
        By default L-BFGS and L-SR1 are solved in closed form, and other models by
        OBS. With a Hessian it is Steihaug, or MoreSorensen for a dense array.
    scaling : "auto", None, array_like or Scaling, default "auto"
        Learn a diagonal scaling; use none; or use these typical sizes of the
        variables. With a Hessian nothing is learnt.
    preconditioner : operator, matrix or callable, optional
        A positive definite approximation of the inverse Hessian, of any scale,
        like ``M`` in SciPy's ``cg``. It takes the place of ``scaling``. It is
        kept, not copied.
    storage : {"float64", "float32"}, optional
        The precision in which the pairs are kept; by default that of x.
    gtol : float, optional
        Succeed when ``max|g| <= gtol``. By default the run succeeds once about 1e-8
        of f is all the decrease that remains, in any units. With up to 20 variables,
        it measures the Hessian to confirm that; see :doc:`/minimizing`.
    ftol : float, optional
        Also succeed when a step lowers f by at most ``ftol * max(|f|, 1)``.
    maxiter, maxfev : int, default 15000
        The most steps taken, and the most calls of ``fun``.
    callback : callable, optional
        Called after each step, with x or, if its only parameter is named
        ``intermediate_result``, with an OptimizeResult. It may raise StopIteration.
    checkpoint : path, optional
        Save the run here, and resume from here if the file exists.
    comm : mpi4py communicator, optional
        x0 and the gradient hold this rank's entries; ``fun`` returns the
        total, the same on every rank.
    xp : module, optional
        The array library, such as ``torch`` or ``jax.numpy``, in which ``fun`` gets x,
        on the device and in the precision of x0; see :doc:`/arrays`.
    hess, hessp : callable, optional
        ``hess(x, *args)`` returns the Hessian as a matrix or operator, or
        ``hessp(x, v, *args)`` its product with v. Either replaces ``model``.
    use_hessian : bool, default True
        False ignores ``hess`` and ``hessp``, which some libraries pass unasked.
    workers : int or callable, optional
        Without ``jac``, evaluate the differences in this number of processes (-1 for
        one on each core), or by this map, such as ``pool.map``. The result is the same.
    radius_rule : RadiusRule, optional
        By default :class:`QuickRadius`.
    initial_radius : float, optional
        In the scaled variables. By default it follows from x0, f and g.
    checkpoint_interval : float, default 60
        The seconds between saves; 0 saves after every evaluation.
    progress : {None, "bar", "table"}
        What to show during the run.
    history : bool, default False
        Whether the result carries ``history``.
    tol, disp
        SciPy's names for ``gtol`` and for ``progress="table"``.
    maxcor, maxfun
        L-BFGS-B's names for ``memory`` and ``maxfev``.
    eps, finite_diff_rel_step : float or array_like, optional
        The step of the first differences, absolute or relative to x, as in L-BFGS-B.
    constraints
        Not supported; it must be None or empty.
    options : dict, optional
        Any of the keywords above, as in SciPy: ``options={"maxiter": 100}``.
    **unknown_options
        Ignored; with an OptimizeWarning, unless L-BFGS-B has them.

    Returns
    -------
    scipy.optimize.OptimizeResult
        ``x``, ``fun``, ``jac`` and ``optimality`` (max|g|) belong to the best
        point. ``active_mask`` is -1 where x is on its lower bound, 1 where it is
        on its upper one, and else 0; ``optimality`` leaves out the entries that a
        bound holds. ``success``, ``status`` (a :class:`Status`) and ``message`` say
        how the run ended; ``nit``, ``nfev``, ``njev`` and ``nhev`` what it took.
        ``model`` is an operator of the last pairs in the unscaled variables.
        ``hess_inv`` is the inverse of the Hessian if the run has measured that, and
        otherwise of the quasi-Newton matrix, which starts from any ``preconditioner``
        or fixed ``scaling``. It is None if singular. ``history`` has the arrays
        ``nit``, ``nfev``, ``fun``, ``optimality`` and ``radius``.

    See Also
    --------
    least_squares : For a sum of squared residuals.
    covariance : Standard errors at the minimum.
    TrustRegion : The same iteration, one step at a time.

    Examples
    --------
    >>> import trsub
    >>> from scipy.optimize import rosen, rosen_der
    >>> result = trsub.minimize(rosen, [-1.2, 1.0], jac=rosen_der)
    >>> result.success, result.x.round(4)
    (True, array([1., 1.]))
    """
    if options is not None:
        return minimize(**_with_options(dict(locals())))
    _warn_of_unknown(unknown_options)
    args = args if isinstance(args, tuple) else (args,)
    space = space_of("x0", x0, comm, xp, allow_complex=True)
    ranks = space.ranks
    with ranks.raising_on_all_ranks():
        _refuse_constraints(constraints)
        gtol = setup.tolerance("tol", tol) if gtol is None else gtol
        memory = _either("memory", memory, "maxcor", maxcor)
        maxfev = _either("maxfev", maxfev, "maxfun", maxfun)
        hessian = _hessian(hess, hessp, args) if use_hessian else None
    settings = Settings(
        bounds=bounds,
        model=model,
        memory=memory,
        solver=solver,
        scaling=scaling,
        preconditioner=preconditioner,
        storage=storage,
        radius_rule=radius_rule,
        initial_radius=initial_radius,
        gtol=gtol,
        ftol=ftol,
        hessian=hessian,
        uses_differences=asks_for_differences(jac),
    )
    run = setup.build_run(space, x0, settings)
    with ranks.raising_on_all_ranks():
        maxiter, maxfev = _budget("maxiter", maxiter, 0), _budget("maxfev", maxfev, 1)
        _checks.checked_callable("fun", fun)
        _check_jac(jac, space)
        checkpointer = None
        if checkpoint is not None:
            checkpointer = Checkpoint(checkpoint, checkpoint_interval, maxcor is not None)
        # A file holds the history, since the run that resumes from it may ask for that.
        keeps_history = history or checkpointer is not None
        style = _progress_style(progress, disp)
        reporter = Reporter(style, callback, ranks.rank > 0, keeps_history)
        ranks.expect_equal(
            maxiter=maxiter, maxfev=maxfev, checkpoint=checkpointer is not None
        )
    with parallel_map(workers if settings.uses_differences else None) as mapped:
        objective: Objective
        if settings.uses_differences:
            values = Values(fun, args, space, maxfev, mapped)
            objective = _differences(values, run, scaling, jac, eps, finite_diff_rel_step)
        elif jac == "auto":
            objective = _differentiated(fun, args, space, callback is not None)
        else:
            objective = WithGradient(fun, jac, args, space)
        Driver(run, objective, reporter, checkpointer).drive(maxiter, maxfev)
    result = run.result(last=True)
    result.update(attrs.asdict(objective.counts))
    if history:
        _add_history(result, reporter)
    return result


def _with_options(arguments: dict[str, Any]) -> dict[str, Any]:
    """Return the arguments of :func:`minimize`, with those in ``options`` among them."""
    options, unknown = arguments.pop("options"), dict(arguments.pop("unknown_options"))
    if not isinstance(options, Mapping):
        raise TypeError(
            f"options is {options!r}; pass a dictionary, such as {{'maxiter': 100}}."
        )
    parameters = inspect.signature(minimize).parameters
    for name, value in options.items():
        if name not in arguments:
            unknown[name] = value
            continue
        given = arguments[name]
        if not (_is_same(given, parameters[name].default) or _is_same(given, value)):
            raise ValueError(
                f"{name} is {given!r}, but options[{name!r}] is {value!r}; pass only one "
                "of them."
            )
        arguments[name] = value
    _warn_of_unknown(unknown, stacklevel=4)
    return arguments


def _is_same(a: Any, b: Any) -> bool:
    """Tell whether a and b are one object, or equal numbers or strings."""
    return a is b or (np.isscalar(a) and np.isscalar(b) and bool(a == b))


def _differentiated(
    fun: Callable[..., Any], args: tuple[Any, ...], space: Space, has_callback: bool
) -> Objective:
    """Return the objective for ``jac="auto"``."""
    if autodiff.differentiating_library(space) == "jax":
        from trsub.optimize.objective.jax_function import JaxObjective

        return JaxObjective(fun, args, space, has_callback)
    both = functools.partial(autodiff.torch_value_and_gradient, fun, space)
    return WithGradient(both, True, args, space)


def _add_history(result: OptimizeResult, reporter: Reporter) -> None:
    result.history = reporter.history()
    if result.success:  # confirming the success may have taken further calls
        result.history.nfev[-1] = result.nfev


def _warn_of_unknown(options: dict[str, Any], stacklevel: int = 3) -> None:
    unknown = [name for name in options if name not in _IGNORED]
    if unknown:
        message = f"Unknown solver options: {', '.join(map(str, unknown))}"
        warnings.warn(message, OptimizeWarning, stacklevel=stacklevel)


def _refuse_constraints(constraints: Any) -> None:
    if constraints not in (None, (), []):
        raise ValueError(
            "constraints other than bounds are not supported; use SciPy's minimize "
            "with method='trust-constr' and hess=trsub.HessianUpdate(trsub.LBFGS)."
        )


def _hessian(hess: Any, hessp: Any, args: tuple[Any, ...]) -> Hessian | None:
    return None if hess is None and hessp is None else Hessian(hess, hessp, args)


def _progress_style(progress: str | None, disp: bool) -> str | None:
    return progress or ("table" if disp else None)


def _either(name: str, value: Any, alias: str, other: Any) -> Any:
    """Return the count that was given under either of its names."""
    if other is None:
        return value
    if value is not None and value != other:
        raise ValueError(
            f"{name} is {value}, but {alias}, which is another name for it, is {other}; "
            "pass only one of them."
        )
    return other if other == math.inf else _checks.count(alias, _whole(other), 1)


def _budget(name: str, value: Any, least: int) -> int:
    if value is None:
        return _DEFAULT_BUDGET
    return sys.maxsize if value == math.inf else _checks.count(name, _whole(value), least)


def _whole(value: Any) -> Any:
    """Round up a count that a caller has computed in floating point."""
    is_float = isinstance(value, float | np.floating) and math.isfinite(value)
    return math.ceil(value) if is_float else value


def _check_jac(jac: Any, space: Space) -> None:
    if jac is True or callable(jac) or (isinstance(jac, str) and jac == "auto"):
        return
    if not asks_for_differences(jac):
        raise TypeError(
            f"jac is {jac!r}; pass a function, True, None, 'auto', '2-point' or "
            "'3-point'."
        )
    if space.ranks.size > 1 or space.layout.global_size is not None:
        raise ValueError(
            "jac is missing, and finite differences cannot run over MPI; pass jac."
        )
    if not space.library.is_numpy:
        raise ValueError(
            "jac is missing, and finite differences need NumPy; with xp, pass jac='auto' "
            "or a gradient."
        )


def _differences(
    values: Values, run: TrustRegionLoop, scaling: Any, jac: Any, eps: Any, relative: Any
) -> Differences:
    space = run.space
    # As in SciPy, a scheme's name goes with the relative step.
    if relative is not None and (eps is None or jac in SCHEMES):
        steps = {"relative": _checked_step("finite_diff_rel_step", relative, space)}
    else:
        steps = {} if eps is None else {"absolute": _checked_step("eps", eps, space)}
    sizes = checked_scaling(scaling, space)[0]
    differences = Differences(values, run, sizes, jac == "3-point", **steps)
    if differences.first_cost > values.maxfev:
        raise ValueError(
            f"maxfev is {values.maxfev}, but without jac one gradient takes "
            f"{differences.first_cost} calls of fun; pass jac, or raise maxfev."
        )
    return differences


def _checked_step(name: str, value: Any, space: Space) -> Vector:
    step = space.broadcast(name, value)
    if not space.is_finite(step + space.full(0.0)):
        raise _checks.not_finite(name)
    return step
