"""``curve_fit`` for many fits with one model, in chunks of bounded size."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any

import attrs
import numpy as np

from trsub._checks import Array
from trsub.fitting import covariance
from trsub.fitting.curves import Curves, name_of_parameter
from trsub.fitting.iteration import Run, State
from trsub.fitting.options import Options, checked_bounds, checked_start
from trsub.fitting.problem import Linearization, Problem
from trsub.fitting.single import LEAST_RESIDUAL
from trsub.fitting.stacks import Integers, Mask, rows_where, select
from trsub.fitting.termination import MESSAGES, Status

# A chunk has as many fits as make its Jacobians and n-by-n matrices hold this number of
# entries. Smaller chunks spend more time in Python, and larger ones leave the cache.
_ENTRIES_PER_CHUNK = 2**18


@attrs.frozen(eq=False)
class Batch:
    """The arguments of all fits. Each array has the axes of the batch, and one more.

    The arrays are views of the user's, so only one chunk of each is ever copied.
    """

    f: Callable[..., Any]
    jac: Any
    xdata: Any
    ydata: Any
    sigma: Any
    p0: Any
    lower: Any
    upper: Any
    #: The observations that are used; None for all.
    kept: Mask | None
    omits_nan: bool

    def chunk(self, places: Integers) -> tuple[Array, Array | None, Array, Array]:
        """Return ydata, ``1 / sigma``, p0 and the bounds of the fits at these places."""
        index = np.unravel_index(places, self.ydata.shape[:-1] or (1,))

        def rows(array: Any) -> Array:
            taken = array[index] if array.ndim > 1 else array[None]
            return np.ascontiguousarray(np.ma.filled(taken.astype(np.float64), np.nan))

        y, weights = (
            rows(self.ydata),
            None if self.sigma is None else 1 / rows(self.sigma),
        )
        if self.kept is not None:
            y, weights = (
                y[:, self.kept],
                None if weights is None else weights[:, self.kept],
            )
        if self.omits_nan:
            is_missing = np.isnan(y)
            weights = np.where(is_missing, 0.0, 1.0 if weights is None else weights)
            y[is_missing] = 0.0
        bounds = np.stack([rows(self.lower), rows(self.upper)], axis=1)
        return y, weights, rows(self.p0), bounds


def broadcast_arguments(
    ydata: Any, sigma: Any, p0: Any, lower: Any, upper: Any
) -> tuple[Any, Any, Any, Any]:
    """Return sigma, p0 and the bounds as views with the batch's shape, or raise."""
    if ydata.ndim == 0:
        raise ValueError("ydata is a number; pass the observations along its last axis.")
    p0 = np.atleast_1d(p0)
    if max(p0.ndim, lower.ndim, upper.ndim) == 1:
        checked_bounds((lower, upper), checked_start("p0", p0), "p0")
    elif max(lower.ndim, upper.ndim) <= 1:
        # A start on the bounds is feasible, so this checks only the bounds themselves.
        checked_bounds(
            (lower, upper), np.resize(np.nan_to_num(lower), p0.shape[-1]), "p0"
        )

    def view(name: str, array: Any, shape: tuple[int, ...], last: str) -> Any:
        try:
            return np.broadcast_to(array, shape)
        except ValueError:
            raise ValueError(
                f"{name} has shape {array.shape}, which does not broadcast to {shape}; "
                f"with batch=True, pass the axes of the batch first and the {last} last."
            ) from None

    shape = (*ydata.shape[:-1], p0.shape[-1])
    return (
        None if sigma is None else view("sigma", sigma, ydata.shape, "observations"),
        view("p0", p0, shape, "parameters"),
        view("The lower bound", lower, shape, "parameters"),
        view("The upper bound", upper, shape, "parameters"),
    )


class BatchResults:
    """The results of all fits, with one row for each. A failed fit has NaN."""

    def __init__(self, count: int, n: int, m: int | None) -> None:
        self.popt, self.pcov = np.full((count, n), np.nan), np.full((count, n, n), np.nan)
        self.status = np.full(count, Status.INVALID_START)
        self.nfev = np.zeros(count, int)
        #: The residuals, if their number m was given.
        self.fvec = None if m is None else np.full((count, m), np.nan)
        #: The parameters that are undetermined in any fit, and the fits without a pcov.
        self.is_undetermined = np.zeros(n, bool)
        self.without_covariance = 0

    def store(
        self,
        places: Integers,
        problem: Problem,
        state: State,
        at: Linearization,
        observations: Integers,
        absolute_sigma: bool,
    ) -> None:
        """Store the fits that have just ended, in the rows ``places``."""
        self.status[places], self.nfev[places] = state.status, state.nfev
        rows = rows_where(state.status > 0)
        if rows is None:
            return
        places, at = places[rows], select(at, rows)
        pcov, is_undetermined = covariance.of_parameters(
            problem, state.fits[rows], at, observations[rows], absolute_sigma
        )
        self.popt[places], self.pcov[places] = at.x, pcov
        if self.fvec is not None:
            self.fvec[places] = at.r
        self.is_undetermined |= is_undetermined.any(axis=0)
        self.without_covariance += int(np.count_nonzero(pcov[:, 0, 0] == np.inf))

    def report(self, f: Callable[..., Any]) -> str:
        """Return what has gone wrong in the batch, or "" if nothing has."""
        total, sentences = len(self.status), []
        for status in (Status.INVALID_START, Status.MAX_NFEV, Status.STALLED):
            if count := np.count_nonzero(self.status == status):
                sentences.append(
                    f"{count} of {total} fits failed with status {status}, and give "
                    f"NaN. {MESSAGES[status]}"
                )
        if self.without_covariance:
            reason = covariance.failure_message(
                lambda i: name_of_parameter(f, i), self.is_undetermined
            )
            sentences.append(
                f"{self.without_covariance} of {total} fits have a pcov of inf. {reason}"
            )
        return "\n".join(sentences)


def fit_batch(
    batch: Batch,
    options: Options,
    absolute_sigma: bool,
    keeps_residuals: bool,
    shows_bar: bool,
) -> BatchResults:
    """Run all fits, one chunk at a time."""
    *shape, m = batch.ydata.shape
    m = m if batch.kept is None else int(batch.kept.sum())
    count, n = math.prod(shape), batch.p0.shape[-1]
    results = BatchResults(count, n, m if keeps_residuals else None)
    size = max(_ENTRIES_PER_CHUNK // (n * (m + n)), 1)
    with _progress_bar(count, shows_bar) as advance:
        for start in range(0, count, size):
            stop = min(start + size, count)
            _fit_chunk(batch, np.arange(start, stop), options, absolute_sigma, results)
            advance(stop - start)
    return results


@contextlib.contextmanager
def _progress_bar(count: int, is_shown: bool) -> Iterator[Callable[[int], Any]]:
    """Provide the function that advances the bar by a number of fits."""
    if not is_shown:
        yield lambda fits: None
        return
    from tqdm.auto import tqdm

    with tqdm(desc="curve_fit", total=count, unit=" fits") as bar:
        yield bar.update


def _fit_chunk(
    batch: Batch,
    places: Integers,
    options: Options,
    absolute_sigma: bool,
    results: BatchResults,
) -> None:
    """Run the consecutive fits with the numbers ``places``, and store their results."""
    y, weights, p0, bounds = batch.chunk(places)
    # The model is never called for a fit whose data or start are unusable.
    is_usable = (np.isfinite(p0) & (bounds[:, 0] <= p0) & (p0 <= bounds[:, 1])).all(
        axis=1
    )
    is_usable &= np.isfinite(y if weights is None else y * weights).all(axis=1)
    observations = (
        np.full(len(y), y.shape[1])
        if weights is None
        else np.count_nonzero(weights, axis=1)
    )
    is_usable &= observations > 0
    if not is_usable.any():
        return
    places, observations, bounds = (
        places[is_usable],
        observations[is_usable],
        bounds[is_usable],
    )
    weights = None if weights is None else weights[is_usable]
    curves = Curves(batch.f, batch.jac, batch.xdata, y[is_usable], weights)
    box = bounds if np.isfinite(bounds).any() else None
    problem = Problem(curves, p0[is_usable], box, options)
    # The squares of residuals below LEAST_RESIDUAL would underflow.
    largest = np.abs(problem.r0).max(axis=1)
    fits = np.flatnonzero(
        np.isfinite(problem.cost0) & ((largest == 0) | (largest >= LEAST_RESIDUAL))
    )
    if not len(fits):
        return
    run, latest = Run(problem, fits, is_batch=True), problem.x0.copy()
    while len(run.state.fits):
        if ended := run.remove_ended():
            state, at = ended
            latest[state.fits] = at.x
            results.store(
                places[state.fits],
                problem,
                state,
                at,
                observations[state.fits],
                absolute_sigma,
            )
        if len(run.state.fits):
            run.iterate()
    if len(fits) > 1:
        # At the solutions the fits differ, which a shared start would hide.
        curves.check_independence(latest[fits])
