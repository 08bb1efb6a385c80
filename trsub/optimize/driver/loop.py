"""Runs the iteration to its end, with budgets, reports and checkpoints."""

import contextlib
import signal
import threading
import warnings
from collections.abc import Iterator
from typing import Any

from trsub.optimize.driver.checkpoint import Checkpoint
from trsub.optimize.driver.reporting import Reporter
from trsub.optimize.iteration import TrustRegionLoop
from trsub.optimize.objective.function import Objective, OutOfCalls
from trsub.optimize.status import Status
from trsub.storage.runs import RunRecord

# The signals that are held back until the run is saved, if these still handle them.
_DEFAULT_HANDLERS = {
    signal.SIGINT: signal.default_int_handler,
    signal.SIGTERM: signal.SIG_DFL,
}


class _Terminated(BaseException):
    """SIGTERM has arrived."""


class Driver:
    """Feeds a run with evaluations."""

    def __init__(
        self,
        run: TrustRegionLoop,
        objective: Objective,
        reporter: Reporter,
        checkpoint: Checkpoint | None,
    ) -> None:
        self._run, self._objective = run, objective
        self._reporter, self._checkpoint = reporter, checkpoint
        self._ranks = run.space.ranks
        # Whether the run is between trials, so that it can be saved or interrupted.
        self._at_rest = True
        self._signal = 0
        # The objective's state at the last rest, if the file does not have it yet.
        self._unsaved: RunRecord | None = None

    def drive(self, maxiter: int, maxfev: int) -> None:
        """Go on until the run has a status."""
        run = self._run
        if self._checkpoint is not None:
            self._reporter.rows.extend(self._checkpoint.resume(run, self._objective))
        try:
            with self._orderly_signals():
                limit = self._loop_and_save(maxiter, maxfev)
            if limit is not None:
                run.status, run.specific_message = limit, None
        except _Terminated:
            signal.raise_signal(signal.SIGTERM)
            raise SystemExit(128 + signal.SIGTERM) from None  # if it is blocked
        finally:
            self._reporter.close(run, self._objective.counts.nfev)

    def _loop_and_save(self, maxiter: int, maxfev: int) -> Status | None:
        try:
            limit = self._loop(maxiter, maxfev)
        except BaseException as error:
            # Other ranks could not join in the save after an error on one.
            is_signal = isinstance(error, KeyboardInterrupt | _Terminated)
            if self._at_rest and (self._ranks.size == 1 or is_signal):
                self._save_at_the_end()
            raise
        self._save_at_the_end()
        return limit

    def _loop(self, maxiter: int, maxfev: int) -> Status | None:
        """Return the limit that was reached, or None if the run ended by itself."""
        run, objective, reporter = self._run, self._objective, self._reporter
        checkpoint, ranks = self._checkpoint, self._ranks
        stopped = False
        while True:
            if stopped:
                return Status.CALLBACK
            if run.status is not None:
                return None
            if run.nit >= maxiter and not run.evaluates_iterate:
                return Status.MAXITER
            if objective.counts.nfev >= maxfev:
                return Status.MAXFEV
            try:
                evaluation = objective.evaluate(run.next_point(), run)
            except OutOfCalls:
                return Status.MAXFEV
            self._at_rest = False
            moved, first = run.take_evaluation(*evaluation), not reporter.rows
            del evaluation
            if moved or first:
                reporter.record(run, objective.counts.nfev)
            if checkpoint is not None:
                self._unsaved = objective.state()
            self._at_rest = True
            stopped = moved and reporter.asks_to_stop(run)
            due = checkpoint is not None and (first or checkpoint.is_due)
            if ranks.size > 1:
                flags = ranks.gather([stopped, due, self._signal]).max(axis=0)
                stopped, due, self._signal = bool(flags[0]), bool(flags[1]), int(flags[2])
            self._raise_signal()
            if due:
                self._save()

    def _save(self) -> None:
        if self._checkpoint is None or self._unsaved is None:
            return
        if self._run.status is not Status.NOT_FINITE_AT_START:
            self._at_rest = False
            self._checkpoint.save(self._run, self._unsaved, self._reporter.rows)
            self._at_rest, self._unsaved = True, None

    def _save_at_the_end(self) -> None:
        """Save, but let no failure to do so cost the caller a result or an error."""
        try:
            self._save()
        except OSError as error:
            message = f"The last checkpoint was not saved: {error}"
            warnings.warn(message, RuntimeWarning, stacklevel=5)

    def _raise_signal(self) -> None:
        if self._signal:
            raise KeyboardInterrupt if self._signal == signal.SIGINT else _Terminated

    @contextlib.contextmanager
    def _orderly_signals(self) -> Iterator[None]:
        """Hold back Ctrl-C and SIGTERM until the run is saved, by all ranks together."""
        ours = {}
        is_main = threading.current_thread() is threading.main_thread()
        if self._checkpoint is not None and is_main:
            ours = {
                n: h for n, h in _DEFAULT_HANDLERS.items() if signal.getsignal(n) is h
            }

        def hold(number: int, frame: Any) -> None:
            self._signal = max(self._signal, number)
            if self._at_rest and self._ranks.size == 1:
                self._raise_signal()

        for number in ours:
            signal.signal(number, hold)
        try:
            yield
        finally:
            for number, handler in ours.items():
                signal.signal(number, handler)
            if self._signal == signal.SIGTERM:  # whatever else was raised meanwhile
                raise _Terminated
        if self._ranks.size == 1:
            self._raise_signal()
