"""Runs the iteration to its end, with budgets, reports and checkpoints."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np

from trsub.optimize.checkpoint import Checkpoint
from trsub.optimize.iteration import TrustRegion
from trsub.optimize.objective import Objective
from trsub.optimize.reporting import Reporter
from trsub.optimize.status import Status


@attrs.define
class Driver:
    """Feeds a run with evaluations."""

    run: TrustRegion
    objective: Objective
    reporter: Reporter
    checkpoint: Checkpoint | None
    # Whether the run is between trials, so that it can be saved or interrupted.
    _at_rest: bool = attrs.field(init=False, default=True)
    _interrupted: bool = attrs.field(init=False, default=False)
    _counts: dict[str, int] = attrs.field(init=False, factory=dict)

    def drive(self, maxiter: int, maxfev: int) -> None:
        """Go on until the run has a status."""
        run = self.run
        if self.checkpoint and (saved := self.checkpoint.resume(run)):
            self._counts, self.reporter.rows = saved
            vars(self.objective).update(self._counts)
        try:
            with self._orderly_interrupts():
                stop = self._loop(maxiter, maxfev)
                self._save()
            run.status = stop or run.status
        except BaseException as error:
            # Other ranks could not join in the save after an error on one.
            alone = run._ranks.size == 1
            if self._at_rest and (alone or isinstance(error, KeyboardInterrupt)):
                self._save()
            raise
        finally:
            self.reporter.close(run)

    def _loop(self, maxiter: int, maxfev: int) -> Status | None:
        """Return the limit that was reached, or None if the run ended by itself."""
        run, objective, reporter = self.run, self.objective, self.reporter
        stopped = False
        while True:
            limit = objective.review(run, maxfev)
            if reporter.rows and not limit:
                self._counts = objective.counts()
            if stopped:
                return Status.CALLBACK
            if limit or run.status is not None:
                return limit
            if reporter.rows and run.nit >= maxiter:
                return Status.MAXITER
            if objective.nfev + objective.cost > maxfev:
                return Status.MAXFEV
            f, g = objective.evaluate(run.ask())
            self._at_rest = False
            moved, first = run.tell(f, g), not reporter.rows
            del f, g
            self._counts = objective.counts()
            if moved or first:
                reporter.record(run, objective.nfev)
            self._at_rest = True
            stopped = moved and reporter.asks_to_stop(run)
            due = self.checkpoint is not None and (first or self.checkpoint.is_due)
            flags = run._ranks.gather([stopped, due, self._interrupted]).any(axis=0)
            stopped, due, interrupted = map(bool, np.ravel(flags))
            if interrupted:
                raise KeyboardInterrupt
            if due:
                self._save()

    def _save(self) -> None:
        unstarted = self.run.status is Status.NOT_FINITE_AT_START or not self._counts
        if self.checkpoint is not None and not unstarted:
            self._at_rest = False
            self.checkpoint.save(self.run, self._counts, self.reporter.rows)
            self._at_rest = True

    @contextlib.contextmanager
    def _orderly_interrupts(self) -> Iterator[None]:
        """Hold back Ctrl-C until the run can be saved, by all ranks together."""
        ours = (
            self.checkpoint is not None
            and threading.current_thread() is threading.main_thread()
            and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        )
        if not ours:
            yield
            return

        def hold(number: int, frame: Any) -> None:
            if self._at_rest and self.run._ranks.size == 1:
                raise KeyboardInterrupt
            self._interrupted = True

        signal.signal(signal.SIGINT, hold)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)
        if self._interrupted and self.run._ranks.size == 1:
            raise KeyboardInterrupt
