"""A run's history, and what is shown while it goes on."""

import array
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from trsub._checks import checked_callable
from trsub._signatures import takes_result
from trsub.optimize.iteration import TrustRegionLoop

COLUMNS = ("nit", "nfev", "fun", "optimality", "radius")
# The table repeats its header after this number of lines, about once on each screen.
_LINES_PER_HEADER = 25


class Reporter:
    """Records each iterate, shows it if asked, and calls the callback."""

    def __init__(
        self, progress: str | None, callback: Any, silent: bool, keeps_history: bool
    ) -> None:
        if progress not in (None, "bar", "table"):
            raise ValueError(f"progress is {progress!r}; pass None, 'bar' or 'table'.")
        #: The COLUMNS of every iterate in turn; without a history, of the last only.
        self.rows = array.array("d")
        self._keeps_history = keeps_history
        self._style = None if silent else progress
        self._callback = (
            None if callback is None else checked_callable("callback", callback)
        )
        self._wants_result = self._callback is not None and takes_result(self._callback)
        self._bar: Any = None
        self._lines = 0

    def record(self, run: TrustRegionLoop, nfev: int) -> None:
        """Record the start or a new iterate, and show it if that was asked for."""
        at = run.iterate
        if not self._keeps_history:
            del self.rows[:]
        self.rows.extend([run.nit, nfev, at.f, at.optimality, run.radius])
        if self._style == "table":
            self._print_line(run, nfev)
        elif self._style == "bar":
            if self._bar is None:
                from tqdm.auto import tqdm

                self._bar = tqdm(desc="minimize", unit=" steps", initial=run.nit)
            text = f"f={at.f:.8g}, max|g|={at.optimality:.1e}"
            self._bar.set_postfix_str(text, refresh=False)
            self._bar.update(run.nit - self._bar.n)

    def asks_to_stop(self, run: TrustRegionLoop) -> bool:
        """Call the callback for the latest iterate; True if it raised StopIteration."""
        if self._callback is None:
            return False
        x = run.space.give(run.iterate.x)
        try:
            if self._wants_result:
                last = self.rows[-len(COLUMNS) :]
                state = OptimizeResult(zip(COLUMNS, last, strict=True))
                state.update(x=x, jac=run.jac(), nit=run.nit, nfev=int(state.nfev))
                self._callback(intermediate_result=state)
            else:
                self._callback(x)
        except StopIteration:
            return True
        return False

    def close(self, run: TrustRegionLoop, nfev: int) -> None:
        """Finish the display."""
        if self._bar is not None:
            self._bar.close()
        if self._lines and nfev > self.rows[1 - len(COLUMNS)]:
            self._print_line(run, nfev)  # the last trials have not moved x
        if self._style and run.status is not None:
            print(run.message)

    def history(self) -> OptimizeResult:
        """Return each column as an array, with an entry for each iterate."""
        table = np.array(self.rows, dtype=np.float64).reshape(-1, len(COLUMNS))
        history = OptimizeResult(zip(COLUMNS, table.T, strict=True))
        history.update(nit=history.nit.astype(int), nfev=history.nfev.astype(int))
        return history

    def _print_line(self, run: TrustRegionLoop, nfev: int) -> None:
        if self._lines % _LINES_PER_HEADER == 0:
            print(f"{'nit':>6} {'nfev':>7} {'f':>22} {'max|g|':>10} {'radius':>10}")
        self._lines += 1
        at = run.iterate
        numbers = f"{at.f:22.14e} {at.optimality:10.2e} {run.radius:10.2e}"
        print(f"{run.nit:6d} {nfev:7d} {numbers}", flush=True)
