"""Saves a run to a file, and resumes it after checking that the problem is the same."""

import json
import math
import os
import time
import warnings
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
from scipy.optimize import OptimizeWarning

from trsub import _checks
from trsub.optimize.driver.reporting import COLUMNS
from trsub.optimize.iteration import TrustRegionLoop
from trsub.optimize.objective.function import Objective
from trsub.optimize.status import Status
from trsub.space import Vector
from trsub.storage import files, runs
from trsub.storage.legacy import run_files
from trsub.storage.runs import RunRecord

# Another order of summation, as with another number of threads, may change f by this
# number of machine epsilons.
_SUMMATION_EPSILONS = 1e4
# In single precision that would be too generous, so the relative change is capped here.
_LARGEST_RELATIVE_CHANGE = 1e-4
# The gradient has more cancellation than f, and may change by this fraction.
_RELATIVE_GRADIENT_CHANGE = 1e-3
# If the change is larger, up to this number of calls show how much a noisy f scatters.
_MAX_SAMPLES = 8
# The saved value is from another function if it is this factor outside that scatter.
_SCATTER_FACTOR = 3


@attrs.frozen
class _Problem:
    """What a resumed run must share with the saved one."""

    shape: list[int]
    settings: dict[str, Any]


class Checkpoint:
    """Saves a run to one path, and resumes from it."""

    def __init__(
        self, path: str | os.PathLike[str], interval: float, has_maxcor: bool
    ) -> None:
        self._has_maxcor = has_maxcor
        self._path = files.checked_path("checkpoint", path)
        self._interval = _checks.nonnegative("checkpoint_interval", interval)
        self._saved_at = time.monotonic()
        if not self._path.parent.is_dir():
            raise FileNotFoundError(
                f"checkpoint is {self._path}, but its folder does not exist; create it."
            )

    @property
    def is_due(self) -> bool:
        """Whether the interval has passed since the last save."""
        return time.monotonic() - self._saved_at >= self._interval

    def save(
        self, run: TrustRegionLoop, objective: RunRecord, history: Sequence[float]
    ) -> None:
        """Write the state between two evaluations; ``objective`` is that part of it."""
        record, space = RunRecord(), run.space
        record.put("problem", _Problem(list(space.layout.shape), run.settings()))
        record.header |= objective.header
        record.arrays |= objective.arrays | run.fixed_arrays()
        record.arrays["history"] = np.reshape(history, (-1, len(COLUMNS)))
        run.save(record)
        header, arrays = record.header, record.arrays
        files.write(self._path, space.ranks, "run", header, arrays, version=runs.VERSION)
        self._saved_at = time.monotonic()

    def resume(self, run: TrustRegionLoop, objective: Objective) -> Sequence[float]:
        """Load the file, if it exists, into a new run; return the saved history."""
        ranks = run.space.ranks
        if not files.exists(self._path, ranks):
            return []
        stored = files.read(self._path, ranks, "run")
        with ranks.raising_on_all_ranks(), stored.reading():
            record = RunRecord.of(stored)
            if self._has_maxcor:
                saved_settings = record.header["problem"]["settings"]
                run_files.allow_for_maxcor(stored.version, saved_settings)
            _check_same_problem(run, record, stored)
            objective.load(record)
            history = record.array("history", (None, len(COLUMNS)), finite=False)
        run.load(record)
        self._check_objective(run, objective)
        return list(history.ravel().tolist())

    def _check_objective(self, run: TrustRegionLoop, objective: Objective) -> None:
        """Evaluate at the saved x, and go on from the true values if they differ."""
        at = run.iterate
        f, same_f, same_g = _compare(run, objective)
        has_failed = run.status not in (None, Status.CONVERGED)
        if math.isfinite(f) and not (same_f and (same_g or has_failed)):
            differs = "its gradient differs" if same_f else f"f is {f}, not {at.f}"
            warnings.warn(
                f"{self._path} seems to be from another objective: at its x, {differs}. "
                "The run goes on from that x with the true values; delete the file to "
                "start from x0.",
                OptimizeWarning,
                stacklevel=5,
            )
        if has_failed or not (same_f and same_g):
            run.start_over()
            objective.forget()
        else:
            run.judge_again()


def _compare(run: TrustRegionLoop, objective: Objective) -> tuple[float, bool, bool]:
    """Return f at the saved x, and whether f and the gradient equal the saved ones."""
    at, space = run.iterate, run.space

    def sample() -> tuple[float, Vector]:
        f, g = objective.sample(at.x)
        # This replaces an infinite slope into a bound, as was done for the saved g.
        with np.errstate(all="ignore"):
            return f, at.g if g is None else run.region.iterate(at.x, f, g, 0.0)[0].g

    f_tolerance, g_tolerance = _rounding_tolerances(run)
    f, g = sample()
    f_change, g_change = abs(f - at.f), space.norm(g - at.g)
    for _ in range(_MAX_SAMPLES - 1):
        same_f = not space.totals([not f_change <= f_tolerance])[0]  # on every rank
        same_g = g_change <= g_tolerance
        if (same_f and same_g) or not math.isfinite(f):
            break
        other_f, other_g = sample()
        if other_f == f and space.norm(other_g - g) == 0:
            break  # there is no noise
        f_tolerance = max(f_tolerance, _SCATTER_FACTOR * abs(other_f - f))
        g_tolerance = max(g_tolerance, _SCATTER_FACTOR * space.norm(other_g - g))
    return f, same_f, same_g


def _rounding_tolerances(run: TrustRegionLoop) -> tuple[float, float]:
    """Return the changes in f and in g that another order of summation could cause."""
    at, monitor = run.iterate, run.monitor
    decrease, precision = monitor.total_decrease, monitor.precision
    fraction = min(_SUMMATION_EPSILONS * precision, _LARGEST_RELATIVE_CHANGE)
    noise = monitor.noise_tolerance(at.f)
    f_tolerance = max(fraction * abs(at.f), precision * decrease, noise)
    # Near a minimum g is mostly rounding error, so the run's mean slope sets a floor.
    least = fraction * decrease / (monitor.path_length or math.inf)
    return f_tolerance, max(_RELATIVE_GRADIENT_CHANGE * run.space.norm(at.g), least)


def other_setting(settings: dict[str, Any], run: TrustRegionLoop) -> str | None:
    """Describe the first of the saved settings that the run does not share."""
    run.model.adopt_settings(settings)
    saved, given = run_files.comparable_settings(
        settings, json.loads(json.dumps(run.settings()))
    )
    for name, value in given.items():
        if saved.get(name, value) != value:
            return f"is from a run with {name} {saved[name]}, not {value}"
    return None


def _check_same_problem(
    run: TrustRegionLoop, record: RunRecord, stored: files.Stored
) -> None:
    problem, layout = record.get("problem", _Problem), run.space.layout
    if math.prod(problem.shape) != layout.entries:
        raise stored.mismatch(
            f"is from a problem of another size: its x has shape "
            f"{tuple(problem.shape)}, but x0 has shape {layout.shape}"
        )
    difference = other_setting(problem.settings, run)
    if difference:
        raise stored.mismatch(difference)
    arrays = run.fixed_arrays()
    for name in arrays.keys() | (record.arrays.keys() & {"lower", "upper"}):
        if not np.array_equal(record.arrays.get(name, ()), arrays.get(name, ())):
            what = "sizes for scaling" if name == "sizes" else f"{name} bounds"
            raise stored.mismatch(f"is from a run with other {what}")
