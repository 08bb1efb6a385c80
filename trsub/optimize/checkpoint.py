"""A run's state in a file."""

import os
import time
from typing import Any

import attrs
import numpy as np

from trsub import _checks
from trsub.optimize.evidence import Evidence
from trsub.optimize.iteration import Progress, TrustRegion
from trsub.optimize.reporting import COLUMNS
from trsub.optimize.status import Status
from trsub.storage import files

Saved = tuple[dict[str, int], list[list[float]]]


class Checkpoint:
    """Saves a run to one path, and resumes from it."""

    def __init__(self, path: str | os.PathLike[str], interval: float) -> None:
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
        self, run: TrustRegion, counts: dict[str, int], history: list[list[float]]
    ) -> None:
        """Write the run as it stands between two trials."""
        model, arrays = run._model.export()
        header = {
            "shape": list(run._layout.shape),
            "status": run.status,
            "progress": attrs.asdict(run._progress),
            "evidence": attrs.asdict(run._evidence),
            "counts": counts,
            "model": model,
        }
        arrays |= {"x": run._x, "g": run._g, "history": np.array(history, dtype=float)}
        files.write(self._path, run._ranks, "run", header, arrays)
        self._saved_at = time.monotonic()

    def resume(self, run: TrustRegion) -> Saved | None:
        """Put the saved state into a new run; None if there is no file yet."""
        ranks = run._ranks
        if not ranks.total(ranks.rank == 0 and self._path.exists()):
            return None
        stored = files.read(self._path, ranks, "run")
        with ranks.together(), stored.reading():
            header, n = stored.header, len(run._x)
            if np.prod(header["shape"]) != n:
                raise stored.mismatch(
                    f"is from a problem of another size: its x has shape "
                    f"{tuple(header['shape'])}, but x0 has shape {run._layout.shape}"
                )
            run._model.restore(header["model"], stored)
            run._x, run._g = stored.array("x", (n,)), stored.array("g", (n,))
            run._progress = _rebuilt(Progress(), header["progress"])
            run._evidence = _rebuilt(Evidence(0.0, 0.0), header["evidence"])
            status = None if header["status"] is None else Status(header["status"])
            counts = {
                key: int(header["counts"][key]) for key in ("nfev", "njev", "central")
            }
            table = stored.array("history", (None, len(COLUMNS)), finite=False)
        run._resume(status)
        return counts, table.tolist()


def _rebuilt(example: Any, fields: dict[str, Any]) -> Any:
    """Return an object like ``example``, with each field's stored value and type."""
    kinds = {name: type(value) for name, value in attrs.asdict(example).items()}
    return type(example)(**{name: kind(fields[name]) for name, kind in kinds.items()})
