"""The function that users and SciPy call."""

import math
import os
import sys
import warnings
from collections.abc import Callable
from typing import Any

from scipy.optimize import OptimizeResult, OptimizeWarning

from trsub import _checks
from trsub.operators.lbfgs import LBFGS
from trsub.operators.quasi_newton import CompactQuasiNewton
from trsub.optimize import setup
from trsub.optimize.checkpoint import Checkpoint
from trsub.optimize.driver import Driver
from trsub.optimize.iteration import TrustRegion
from trsub.optimize.objective import Differences, Hessian, Objective
from trsub.optimize.radius import RadiusRule
from trsub.optimize.reporting import Reporter
from trsub.solvers.base import SubproblemSolver
from trsub.space import Layout, Ranks
from trsub.space.layout import comm_of, flatten, is_distributed

_SCHEMES = ("2-point", "3-point")
_RENAMED = {"maxcor": "memory", "maxfun": "maxfev", "iprint": "progress"}


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    jac: Any = None,
    *,
    model: type[CompactQuasiNewton] | CompactQuasiNewton = LBFGS,
    memory: int | None = None,
    solver: SubproblemSolver | None = None,
    scaling: Any = "auto",
    gtol: float | None = None,
    maxiter: int | None = 15_000,
    maxfev: int | None = 15_000,
    callback: Callable[..., Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    comm: Any = None,
    hess: Callable[..., Any] | None = None,
    hessp: Callable[..., Any] | None = None,
    radius_rule: RadiusRule | None = None,
    initial_radius: float | None = None,
    checkpoint_interval: float = 60.0,
    progress: str | None = None,
    history: bool = False,
    tol: float | None = None,
    disp: bool = False,
    bounds: Any = None,
    constraints: Any = (),
    **unknown_options: Any,
) -> OptimizeResult:
    """Minimize a smooth function with a limited-memory trust-region method.

    It also serves as ``scipy.optimize.minimize(..., method=trsub.minimize)``,
    where the keyword arguments go into ``options``.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args)`` returns a number. x is a new float64 array like x0.
    x0 : array_like
        The start, of any shape, or a ``pylops_mpi.DistributedArray``.
    args : tuple, optional
        Further arguments for ``fun``, ``jac``, ``hess`` and ``hessp``.
    jac : callable or bool, optional
        The gradient, or True if ``fun`` returns it too. Without it, each point
        costs n + 1 calls of ``fun``, and 2n + 1 near the end.
    model : type or instance of CompactQuasiNewton, default LBFGS
        An instance is copied, with its memory, gamma rule and pairs.
    memory : int, default 10
        The pairs to keep, if ``model`` is a class.
    solver : SubproblemSolver, optional
        By default OBS. With a Hessian it is Steihaug, or MoreSorensen for a
        dense array.
    scaling : "auto", None, array_like or Scaling, default "auto"
        Learn a diagonal scaling; use none; or use these typical sizes of the
        variables. With a Hessian nothing is learnt.
    gtol : float, default 1e-5
        Succeed when ``max|g| <= gtol``. There is no other test for success.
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
    hess, hessp : callable, optional
        ``hess(x, *args)`` returns the Hessian as a matrix or operator, or
        ``hessp(x, v, *args)`` its product with v. Either replaces ``model``.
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
    bounds, constraints
        Not supported; they must be None or empty.
    **unknown_options
        Ignored, with an OptimizeWarning.

    Returns
    -------
    scipy.optimize.OptimizeResult
        ``x``, ``fun``, ``jac`` and ``optimality`` (max|g|) belong to the best
        point. ``success``, ``status`` (a :class:`Status`) and ``message`` say
        how the run ended; ``nit``, ``nfev``, ``njev`` and ``nhev`` what it took.
        ``model`` is the operator of the last pairs in the unscaled variables,
        and ``hess_inv`` its inverse if it has one. ``history`` has the arrays
        ``nit``, ``nfev``, ``fun``, ``optimality`` and ``radius``.

    Examples
    --------
    >>> import trsub
    >>> from scipy.optimize import rosen, rosen_der
    >>> result = trsub.minimize(rosen, [-1.2, 1.0], jac=rosen_der)
    >>> result.success, result.x.round(4)
    (True, array([1., 1.]))
    """
    _warn_of(unknown_options)
    args = args if isinstance(args, tuple) else (args,)
    with Ranks(comm_of(x0) if comm is None else comm).together():
        if bounds is not None or constraints not in (None, (), []):
            raise ValueError(
                "bounds and constraints are not supported; use scipy.optimize.minimize "
                "with method='trust-constr' and hess=trsub.HessianUpdate(trsub.LBFGS)."
            )
        if gtol is None:
            gtol = 1e-5 if tol is None else _checks.nonnegative("tol", tol)
        hessian = None if hess is None and hessp is None else Hessian(hess, hessp, args)
    run = TrustRegion(
        x0,
        model=model,
        memory=memory,
        solver=solver,
        scaling=scaling,
        radius_rule=radius_rule,
        initial_radius=initial_radius,
        gtol=gtol,
        hessian=hessian,
        comm=comm,
    )
    ranks = run._ranks
    with ranks.together():
        maxiter, maxfev = _budget("maxiter", maxiter, 0), _budget("maxfev", maxfev, 1)
        objective = _objective(fun, jac, args, run, scaling)
        if objective.cost > maxfev:
            raise ValueError(
                f"maxfev is {maxfev}, but without jac one gradient takes "
                f"{objective.cost} calls of fun; pass jac, or raise maxfev."
            )
        reporter = Reporter(
            progress or ("table" if disp else None), callback, ranks.rank > 0
        )
        saver = (
            None if checkpoint is None else Checkpoint(checkpoint, checkpoint_interval)
        )
        ranks.expect_equal(maxiter=maxiter, maxfev=maxfev, checkpoint=saver is not None)
    Driver(run, objective, reporter, saver).drive(maxiter, maxfev)
    result = run._result(keep_going=False)
    result.update(nfev=objective.nfev, njev=objective.njev)
    if history:
        result.history = reporter.history()
    return result


def _warn_of(options: dict[str, Any]) -> None:
    if options:
        names = (f"{k} (use {_RENAMED[k]})" if k in _RENAMED else k for k in options)
        message = f"Unknown solver options: {', '.join(names)}"
        warnings.warn(message, OptimizeWarning, stacklevel=3)


def _budget(name: str, value: Any, least: int) -> int:
    if value is None:
        return 15_000
    return sys.maxsize if value == math.inf else _checks.count(name, value, least)


def _objective(
    fun: Any, jac: Any, args: Any, run: TrustRegion, scaling: Any
) -> Objective:
    fun = setup.checked_callable("fun", fun)
    if jac is True or callable(jac):
        return Objective(fun, jac, args, run._ranks)
    if not (jac is None or jac is False or (isinstance(jac, str) and jac in _SCHEMES)):
        raise TypeError(
            f"jac is {jac!r}; pass a function, True, None, '2-point' or '3-point'."
        )
    x0 = run.x
    if run._ranks.size > 1 or is_distributed(x0):
        raise ValueError(
            "jac is missing, and finite differences cannot run over MPI; pass jac."
        )
    sizes = setup.checked_scaling(scaling, Layout.of("x0", x0))[0]
    objective = Differences(fun, args, flatten("x0", x0), sizes, run.gtol)
    objective.central = jac == "3-point"
    return objective
