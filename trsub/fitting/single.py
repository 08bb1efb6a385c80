"""Runs one fit to its end, with its progress display and callback."""

import contextlib
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from trsub import _checks
from trsub._signatures import takes_result
from trsub.fitting.iteration import Run
from trsub.fitting.options import check_choice
from trsub.fitting.problem import Problem
from trsub.fitting.termination import MESSAGES, RUNNING, Status, free_gradient

#: Residuals whose largest entry is below this would underflow when they are squared.
LEAST_RESIDUAL = 1e-140


class Reporter:
    """Shows each iterate if asked, and calls the callback."""

    def __init__(
        self, verbose: int = 0, progress: str | None = None, callback: Any = None
    ) -> None:
        check_choice("verbose", verbose, 0, 1, 2)
        check_choice("progress", progress, None, "bar", "table")
        self._style = progress or ("table" if verbose == 2 else None)
        self._shows_message = bool(verbose or progress)
        self._callback = callback
        if callback is not None:
            self._wants_result = takes_result(
                _checks.checked_callable("callback", callback)
            )
        self._bar: Any = None

    def show(self, run: Run, nit: int) -> None:
        """Show the start or a new iterate."""
        if self._style is None:
            return
        cost, nfev, optimality = run.at.cost[0], run.state.nfev[0], optimality_of(run)
        if self._style == "table":
            if nit == 0:
                print(f"{'nit':>6} {'nfev':>7} {'cost':>22} {'optimality':>10}")
            print(f"{nit:6d} {nfev:7d} {cost:22.14e} {optimality:10.2e}", flush=True)
            return
        if self._bar is None:
            from tqdm.auto import tqdm

            self._bar = tqdm(desc="least squares", unit=" steps")
        self._bar.set_postfix_str(f"cost={cost:.8g}", refresh=False)
        self._bar.update(nit - self._bar.n)

    def asks_to_stop(self, run: Run, nit: int) -> bool:
        """Call the callback for the latest iterate; True if it raised StopIteration."""
        if self._callback is None:
            return False
        x, r, cost = run.at.x[0].copy(), run.at.r[0].copy(), float(run.at.cost[0])
        state = OptimizeResult(
            x=x, fun=r, cost=cost, nit=nit, nfev=int(run.state.nfev[0])
        )
        try:
            if self._wants_result:
                self._callback(intermediate_result=state)
            else:
                self._callback(x)
        except StopIteration:
            return True
        return False

    def show_ending(self, run: Run) -> None:
        """Print how the run ended, if any display was asked for."""
        if self._shows_message:
            print(MESSAGES[int(run.state.status[0])])
            print(
                f"The cost went from {run.problem.cost0[0]:.4e} to {run.at.cost[0]:.4e} "
                f"in {run.state.nfev[0]} evaluations."
            )

    def close(self) -> None:
        """Finish the bar."""
        if self._bar is not None:
            self._bar.close()


def optimality_of(run: Run) -> float:
    """Return the largest ``|g_i|`` among the variables that no bound holds."""
    return float(free_gradient(run.problem, run.state.fits, run.at).max())


def solve(problem: Problem, reporter: Reporter, start_name: str) -> Run:
    """Return the finished run. ``start_name`` is what the user calls x0."""
    _check_start(problem, start_name)
    run = Run(problem, np.arange(1), is_batch=False)
    if run.state.status[0] == Status.INVALID_START:
        raise _checks.NotFinite(
            f"The Jacobian is not finite at {start_name}, or so large that its square "
            "overflows; start where the residuals are differentiable."
        )
    with contextlib.closing(reporter):
        nit = 0
        reporter.show(run, nit)
        while run.state.status[0] == RUNNING:
            previous_cost = run.at.cost[0]
            run.iterate()
            if run.at.cost[0] < previous_cost:
                nit += 1
                reporter.show(run, nit)
                if reporter.asks_to_stop(run, nit):
                    run.state.status[0] = Status.CALLBACK
    reporter.show_ending(run)
    return run


def _check_start(problem: Problem, name: str) -> None:
    r, pattern = problem.r0[0], problem.options.sparsity
    largest = np.abs(r).max()
    if not np.isfinite(largest):
        failed = np.flatnonzero(~np.isfinite(r))
        raise _checks.NotFinite(
            f"Residuals are not finite in the initial point: {len(failed)} of {len(r)}, "
            f"of which the first has index {failed[0]}. Check the data, or pass "
            f"another {name}."
        )
    if 0 < largest < LEAST_RESIDUAL or not np.isfinite(problem.cost0[0]):
        raise ValueError(
            f"The largest residual at {name} is {largest:.1e}, so that the cost is "
            "outside the range of float64; rescale the residuals, or pass another "
            f"{name}."
        )
    if pattern is not None and pattern.shape[0] != len(r):
        raise ValueError(
            f"jac_sparsity has shape {pattern.shape}, but there are {len(r)} residuals; "
            "pass a row for each."
        )
