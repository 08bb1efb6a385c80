"""``least_squares``: SciPy's interface to one nonlinear least-squares problem."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult, OptimizeWarning
from scipy.sparse.linalg import aslinearoperator

from trsub import _checks
from trsub.fitting import covariance, single
from trsub.fitting.functions import Functions, with_arguments
from trsub.fitting.iteration import Run
from trsub.fitting.options import (
    DEFAULT_FTOL,
    DEFAULT_XTOL,
    NO_BOUNDS,
    checked_bounds,
    checked_options,
    checked_start,
)
from trsub.fitting.problem import Problem
from trsub.fitting.steps import active_bounds
from trsub.fitting.termination import MESSAGES
from trsub.optimize.objective.values import Map, parallel_map


def least_squares(
    fun: Callable[..., Any],
    x0: ArrayLike,
    jac: str | Callable[..., Any] = "2-point",
    bounds: Any = NO_BOUNDS,
    method: str = "trf",
    ftol: float | None = DEFAULT_FTOL,
    xtol: float | None = DEFAULT_XTOL,
    gtol: float | None = 0.0,
    x_scale: ArrayLike | str | None = None,
    loss: str | Callable[..., Any] = "linear",
    f_scale: float = 1.0,
    diff_step: ArrayLike | None = None,
    tr_solver: str | None = None,
    tr_options: Mapping[str, Any] | None = None,
    jac_sparsity: Any = None,
    max_nfev: int | None = None,
    verbose: int = 0,
    args: tuple[Any, ...] = (),
    kwargs: Mapping[str, Any] | None = None,
    callback: Callable[..., Any] | None = None,
    workers: int | Map | None = None,
    *,
    progress: str | None = None,
) -> OptimizeResult:
    """Minimize half the sum of squares of ``fun(x)``, within bounds.

    The arguments and the result are those of ``scipy.optimize.least_squares``. See
    :doc:`/fitting` for the method and the differences.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args, **kwargs)`` returns the vector of m residuals. If one is not
        finite at a trial point, the step is shortened.
    x0 : array_like, shape (n,)
        The start, within the bounds.
    jac : {'2-point', '3-point', 'cs'} or callable
        Forward differences, central differences, complex steps, or a function like
        ``fun`` that returns the m-by-n Jacobian: an array, a sparse matrix, or a SciPy or
        PyLops operator.
    bounds : (lower, upper) or scipy.optimize.Bounds
        Each side is a number or a vector. No function is called outside the bounds.
        Equal bounds fix a variable.
    method : {'trf', 'dogbox', 'lm'}
        All three run the same method. Only the meaning of ``gtol`` follows the choice.
    ftol : float or None, default 1e-8
        Stop if a full step would lower the cost by less than this fraction.
    xtol : float or None, default 1e-10
        Stop if a full step would change each variable by less than this fraction.
    gtol : float or None, default 0
        Stop if ``optimality`` is at most this. With ``method='lm'``, it bounds instead
        the cosines between the residuals and the columns of the Jacobian.
    x_scale : array_like or 'jac', optional
        The trust region is a ball in ``x / x_scale``. By default, and with 'jac', the
        scales follow the inverse column norms of the Jacobian.
    loss : {'linear', 'soft_l1', 'huber', 'cauchy', 'arctan'} or callable
        The cost is ``f_scale**2 * sum(rho(z)) / 2`` with ``z = (fun(x) / f_scale)**2``.
        The named rho are z, ``2 (sqrt(1 + z) - 1)``, z up to 1 and then
        ``2 sqrt(z) - 1``, ``log(1 + z)`` and ``arctan(z)``. A function returns rho and
        its first two derivatives, in the shape (3, len(z)).
    f_scale : float, default 1
        The size of a residual beyond which a robust loss treats it as an outlier.
    diff_step : array_like, optional
        The difference steps as fractions of ``abs(x)``. The default suits residuals that
        are exact to rounding.
    tr_solver : {None, 'exact', 'lsmr'}
        'lsmr' has a dense Jacobian treated like a sparse one.
    tr_options : dict, optional
        Accepted and ignored.
    jac_sparsity : array_like or sparse matrix, shape (m, n), optional
        Nonzero wherever the Jacobian may be. Differences then move many variables at
        once, and give a sparse Jacobian.
    max_nfev : int, default 500 + 100 n
        The limit on ``nfev``.
    verbose : {0, 1, 2}
        1 prints how the run ended, and 2 also a line for each step.
    args : tuple
    kwargs : dict, optional
        Further arguments for ``fun`` and ``jac``.
    callback : callable, optional
        Called after each step as ``callback(x)``. If its only parameter is named
        ``intermediate_result``, it gets ``x``, ``fun``, ``cost``, ``nit`` and ``nfev``.
        It may raise StopIteration to end the run.
    workers : int or callable, optional
        Evaluate the differences in this number of processes, or by this map.
    progress : {None, 'bar', 'table'}
        How to display the progress.

    Returns
    -------
    scipy.optimize.OptimizeResult
        ``x``, ``cost``, ``fun`` (the residuals), ``jac``, ``grad``
            The solution and the values there. With a robust loss, the rows of ``jac``
            are scaled so that ``jac.T @ jac`` approximates the Hessian of the cost.
        ``optimality``, ``active_mask``
            The largest ``abs(grad)`` among the variables that no bound holds; and -1
            for a variable on its lower bound, 1 on its upper bound, else 0.
        ``nfev``, ``njev``
            The evaluations of ``fun``, not counting differences, and of the Jacobian.
        ``status``, ``message``, ``success``
            A positive status is a success; see :ref:`the table <fit-status>`.

    Warns
    -----
    scipy.optimize.OptimizeWarning
        If the Jacobian at the solution is rank deficient. It names the variables.

    Examples
    --------
    >>> import trsub
    >>> def rosenbrock(x):
    ...     return [10 * (x[1] - x[0] ** 2), 1 - x[0]]
    >>> result = trsub.least_squares(rosenbrock, [-1.2, 1], bounds=(-2, [0.5, 2]))
    >>> result.x.round(6), result.active_mask
    (array([0.5 , 0.25]), array([1, 0]))
    """
    start = checked_start("x0", x0)
    options = checked_options(
        len(start),
        jac=jac,
        method=method,
        ftol=ftol,
        xtol=xtol,
        gtol=gtol,
        x_scale=x_scale,
        loss=loss,
        f_scale=f_scale,
        diff_step=diff_step,
        tr_solver=tr_solver,
        jac_sparsity=jac_sparsity,
        max_nfev=max_nfev,
    )
    box = checked_bounds(bounds, start, "x0")
    reporter = single.Reporter(verbose, progress, callback)
    fun = with_arguments(_checks.checked_callable("fun", fun), args, kwargs)
    jac = with_arguments(jac, args, kwargs) if callable(jac) else jac
    with (
        parallel_map(None if callable(jac) else workers) as mapped,
        np.errstate(all="ignore"),
    ):
        problem = Problem(Functions(fun, jac, mapped), start[None], box, options)
        run = single.solve(problem, reporter, "x0")
        result = _result(run)
        is_undetermined = (
            covariance.undetermined_at_end(run) if result.success else np.zeros(0, bool)
        )
    if np.count_nonzero(is_undetermined):
        message = covariance.rank_message("x[{}]".format, is_undetermined)
        warnings.warn(message, OptimizeWarning, stacklevel=2)
    return result


def _result(run: Run) -> OptimizeResult:
    at, state, bounds = run.at, run.state, run.problem.bounds
    x, status = at.x[0], int(state.status[0])
    active_mask = np.zeros(len(x), int)
    if bounds is not None:
        active_mask = active_bounds(at, bounds, run.problem.x0)[0]
    return OptimizeResult(
        x=x,
        cost=at.cost[0],
        fun=at.r[0],
        jac=_jacobian(run),
        grad=at.g[0],
        optimality=single.optimality_of(run),
        active_mask=active_mask,
        nfev=int(state.nfev[0]),
        njev=int(state.njev[0]),
        status=status,
        message=MESSAGES[status],
        success=status > 0,
    )


def _jacobian(run: Run) -> Any:
    """Return J in the user's form, with its rows scaled for a robust loss."""
    at, loss = run.at, run.problem.options.loss
    J = at.J[0].T if isinstance(at.J, np.ndarray) else at.J.matrix
    if loss is None:
        return J
    factors = loss.row_factors(at.r)[0]
    if isinstance(J, np.ndarray):
        return J * factors[:, None]
    if scipy.sparse.issparse(J):
        return J.multiply(factors[:, None]).tocsr()
    return aslinearoperator(scipy.sparse.diags_array(factors)) @ aslinearoperator(J)
