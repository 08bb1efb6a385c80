"""Runs the trust-region loop to its end, with budgets, reports and checkpoints.

Besides the stopping rule, three things end a run: ``maxiter`` accepted steps, ``maxfev``
calls of the function, and a callback that raises StopIteration. As in SciPy, the callback
decides the status even if the same step has met a test for success.
"""

import contextlib
import signal
import warnings
from collections.abc import Iterator
from typing import Any

from trsub.optimize.driver import signals
from trsub.optimize.driver.checkpoint import Checkpoint
from trsub.optimize.driver.reporting import Reporter
from trsub.optimize.iteration import TrustRegionLoop
from trsub.optimize.objective.function import Objective, OutOfCalls
from trsub.optimize.status import Status
from trsub.storage.runs import RunRecord


class _Terminated(BaseException):
    """SIGTERM has arrived."""


class Driver:
    """Evaluates the objective at each point that a run asks for."""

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
        # False while the run is being changed or saved, when it must not be interrupted.
        self._is_consistent = True
        # The number of a signal that has arrived and is deferred, or 0.
        self._signal = 0
        # The objective's state after the last evaluation, unless the file has it already.
        self._unsaved: RunRecord | None = None

    def drive(self, maxiter: int, maxfev: int) -> None:
        """Go on until the run has a status."""
        run = self._run
        if self._checkpoint is not None:
            self._reporter.rows.extend(self._checkpoint.resume(run, self._objective))
        try:
            with self._deferred_signals():
                limit = self._loop_and_save(maxiter, maxfev)
            if limit is not None:
                run.end_at_limit(limit, can_resume=self._checkpoint is not None)
        except _Terminated:
            signal.raise_signal(signal.SIGTERM)
            raise SystemExit(128 + signal.SIGTERM) from None  # if SIGTERM is blocked
        finally:
            self._reporter.close(run, self._objective.counts.nfev)

    def _loop_and_save(self, maxiter: int, maxfev: int) -> Status | None:
        try:
            limit = self._loop(maxiter, maxfev)
        except BaseException as error:
            # Other ranks could not join in the save after an error on one.
            is_signal = isinstance(error, KeyboardInterrupt | _Terminated)
            if self._is_consistent and (self._ranks.size == 1 or is_signal):
                self._save_at_the_end()
            raise
        self._save_at_the_end()
        return limit

    def _loop(self, maxiter: int, maxfev: int) -> Status | None:
        """Return the limit that was reached, or None if the run ended by itself."""
        run = self._run
        limit = self._iterate(maxiter, maxfev)
        # Each further round needs a new step, so maxiter limits their number.
        while self._objective.has_changed(run, has_ended=True):
            self._start_over()
            if limit is Status.CALLBACK:
                self._iterate(run.nit, maxfev)  # evaluates the iterate, and takes no step
            else:
                limit = self._iterate(maxiter, maxfev)
        return limit

    def _start_over(self) -> None:
        self._is_consistent = False
        self._run.start_over()
        self._is_consistent = True

    def _iterate(self, maxiter: int, maxfev: int) -> Status | None:
        """Evaluate points until a limit is reached, or for None until the run ends."""
        run, objective, reporter = self._run, self._objective, self._reporter
        while run.status is None:
            if run.nit >= maxiter and not run.takes_no_step:
                return Status.MAXITER
            if objective.counts.nfev >= maxfev:
                return Status.MAXFEV
            if self._checkpoint is None:  # else the run can go on after its budget
                run.set_calls_left(maxfev - objective.counts.nfev)
            is_first = not reporter.rows
            try:
                was_accepted = self._evaluate_next_point(is_first)
            except OutOfCalls:
                return Status.MAXFEV
            must_stop = was_accepted and reporter.asks_to_stop(run)
            if self._between_evaluations(is_first, must_stop):
                return Status.CALLBACK
            if was_accepted and objective.has_changed(run, has_ended=False):
                self._start_over()
        return None

    def _evaluate_next_point(self, is_first: bool) -> bool:
        """Give the run one evaluation, and tell whether it has accepted a step."""
        run, objective = self._run, self._objective
        evaluation = objective.evaluate(run.next_point(), run)
        self._is_consistent = False
        was_accepted = run.take_evaluation(*evaluation)
        del evaluation  # the gradient may be large
        if was_accepted or is_first:
            self._reporter.record(run, objective.counts.nfev)
        if self._checkpoint is not None:
            self._unsaved = objective.state()
        self._is_consistent = True
        return was_accepted

    def _between_evaluations(self, is_first: bool, must_stop: bool) -> bool:
        """Act on a signal and save if due. Tell whether any rank's callback said stop."""
        checkpoint = self._checkpoint
        must_save = checkpoint is not None and (is_first or checkpoint.is_due)
        if self._ranks.size > 1:  # all ranks must do the same
            flags = self._ranks.gather([must_stop, must_save, self._signal]).max(axis=0)
            must_stop, must_save = bool(flags[0]), bool(flags[1])
            self._signal = int(flags[2])
        self._raise_signal()
        if must_save:
            self._save()
        return must_stop

    def _save(self) -> None:
        if self._checkpoint is None or self._unsaved is None:
            return
        if self._run.status is not Status.NOT_FINITE_AT_START:
            self._is_consistent = False
            self._checkpoint.save(self._run, self._unsaved, self._reporter.rows)
            self._is_consistent, self._unsaved = True, None

    def _save_at_the_end(self) -> None:
        """Save, but only warn on failure, so that the caller gets the result or error."""
        try:
            self._save()
        except OSError as error:
            message = f"The last checkpoint was not saved: {error}"
            warnings.warn(message, RuntimeWarning, stacklevel=5)

    def _raise_signal(self) -> None:
        if self._signal:
            raise KeyboardInterrupt if self._signal == signal.SIGINT else _Terminated

    @contextlib.contextmanager
    def _deferred_signals(self) -> Iterator[None]:
        """Defer Ctrl-C and SIGTERM until all ranks can save the run together."""

        def defer(number: int, frame: Any) -> None:
            self._signal = max(self._signal, number)
            if self._is_consistent and self._ranks.size == 1:
                self._raise_signal()

        has_checkpoint = self._checkpoint is not None
        try:
            with (
                signals.handled_by(defer) if has_checkpoint else contextlib.nullcontext()
            ):
                yield
        finally:
            if self._signal == signal.SIGTERM:  # whatever else was raised meanwhile
                raise _Terminated
        if self._ranks.size == 1:
            self._raise_signal()
