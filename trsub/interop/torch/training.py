"""Runs the trust-region iteration on torch's parameters.

As in torch, a *step* is one call of the optimizer's ``step``. It evaluates the loss at
the current parameters, and then makes several trust-region iterations. One *run* of the
trust-region method, with its model and radius, continues through all steps. Between two
steps the user may change the closure or the parameters. So each step compares its first
evaluation with the run's iterate, and tells the run if the objective is a new one.
"""

from __future__ import annotations  # the manual can be built with a mock of torch

import json
import math
import sys
from collections.abc import Mapping
from typing import TypeAlias, TypedDict

import attrs
import numpy as np
import torch
from torch import Tensor

from trsub import _checks
from trsub.interop.torch.closure import Closure, warn_at_caller
from trsub.interop.torch.parameters import FlatParameters
from trsub.interop.torch.replicas import Replicas
from trsub.optimize.driver.checkpoint import other_setting
from trsub.optimize.objective.function import value_in
from trsub.optimize.settings import Settings
from trsub.optimize.setup import build_run
from trsub.optimize.status import Status
from trsub.optimize.step.region import Iterate
from trsub.space import Vector, space_of
from trsub.storage import runs
from trsub.storage.runs import RunRecord

# The default max_eval is at least this, so that a small max_iter leaves enough
# evaluations for rejected trials.
_MIN_DEFAULT_EVALUATIONS = 25
# Two calls at one point may differ by rounding, since a GPU sums in no fixed order. A
# loss that differs by more than this number of machine epsilons is taken to be random.
_ROUNDING_EPSILONS = 10

#: The loss, the gradient, and the larger of their machine epsilons.
LossAndGradient: TypeAlias = "tuple[float | Tensor, Vector, float]"


class SavedRun(TypedDict):
    """What a ``state_dict`` holds under "run"."""

    version: int
    header: str
    arrays: dict[str, Tensor]


def indices_and_memory(saved: SavedRun) -> tuple[list[int], int | None]:
    """Return the ``indices`` and ``memory`` of the :class:`Training` that was saved."""
    if saved["version"] > runs.VERSION:
        raise ValueError("state_dict is from a later release; upgrade trsub.")
    section = json.loads(saved["header"])["torch"]
    return section["places"], section["memory"]


@attrs.frozen
class Options:
    """The options that all groups share, since they share one model."""

    max_iter: int
    max_eval: int | None
    memory: int | None
    gtol: float
    tolerance_change: float

    @classmethod
    def from_group(cls, group: Mapping[str, object]) -> Options:
        """Return the checked options of a parameter group."""
        max_eval, memory = group["max_eval"], group["memory"]
        max_eval = None if max_eval is None else _limit("max_eval", max_eval, least=1)
        memory = None if memory is None else _checks.count("memory", memory)
        # torch's users switch a tolerance off by making it negative.
        gtol, tolerance_change = (
            max(_checks.number(name, group[name]), 0.0)
            for name in ("gtol", "tolerance_change")
        )
        max_iter = _limit("max_iter", group["max_iter"], least=0)
        return cls(max_iter, max_eval, memory, gtol, tolerance_change)

    @property
    def max_trials(self) -> int:
        """The largest number of calls of the closure in a step, besides the first."""
        # torch's LBFGS also defaults to 1.25 evaluations per iteration.
        max_eval = self.max_eval or max(self.max_iter * 5 // 4, _MIN_DEFAULT_EVALUATIONS)
        return max(max_eval - 1, 1)


def _limit(name: str, value: object, least: int) -> int:
    """Return a limit as an integer. As in torch, 12.5 means 13, and inf means no limit.

    A fraction below 1 is refused. It is likely to be a learning rate, which is the second
    positional argument of torch's LBFGS.
    """
    if isinstance(value, float | np.floating) and value > 1:
        return sys.maxsize if value == math.inf else math.ceil(value)
    return _checks.count(name, value, least)


class Training:
    """A trust-region run, together with the parameters that it optimizes.

    Attributes
    ----------
    flat : FlatParameters
        The trained parameters.
    indices : list of int
        Their positions in the list of the parameters of all groups.
    memory : int or None
        The value of the option ``memory`` for which the run was built.
    is_consistent : bool
        False while the run's state is being changed. It stays False if an exception
        such as KeyboardInterrupt arrives meanwhile, and the run must then be discarded.
    """

    def __init__(
        self,
        flat: FlatParameters,
        indices: list[int],
        memory: int | None,
        settings: Settings,
        replicas: Replicas | None,
    ) -> None:
        self.flat, self.indices, self.memory = flat, indices, memory
        self.is_consistent = True
        self._replicas = replicas
        # A parameter may be uninitialized until the first step, which reads it again.
        x = torch.nan_to_num(flat.read().detach(), posinf=0.0, neginf=0.0)
        settings = attrs.evolve(settings, bounds=flat.box())
        self._run = build_run(space_of("params", x, xp=torch), x, settings)
        self._library = self._run.space.library
        #: The loss at which the run was last resumed after a failure, on this objective.
        self._f_at_last_retry = math.inf

    @property
    def has_begun(self) -> bool:
        """Whether the run has taken its first evaluation."""
        return not self._run.evaluates_iterate

    def project_parameters(self) -> Vector:
        """Project the parameters onto their bounds, and return them as a vector.

        If they equal the run's iterate, the result is the iterate's own array.
        """
        if self.flat.are_equal_to(self._library.export(self._run.iterate.x)):
            return self._run.iterate.x
        x = self.flat.read()
        if not torch.isfinite(x).all():
            raise _checks.not_finite("A parameter")
        x = self._run.region.inside(self._library.array("params", x))
        self.flat.write(self._library.export(x))
        return x

    def read_evaluation(self, x: Vector, loss: object) -> LossAndGradient:
        """Return f and g, just after the closure was called at x and returned ``loss``.

        With a process group, both are averaged over the ranks.
        """
        shape = tuple(getattr(loss, "shape", ()))
        if loss is None or isinstance(loss, tuple) or math.prod(shape) != 1:
            given = f"shape {shape}" if shape else type(loss).__name__
            raise TypeError(f"closure returned {given}; it must return the loss.")
        f, precision = value_in(self._run.space, loss)
        g = self.flat.gradient()
        precision = max(precision, self.flat.precision)
        if self._replicas is not None:
            point = self._library.export(x)
            f, g, precision = self._replicas.average(point, float(f), g, precision)
        return f, self._library.array("The gradient", g), precision

    def step(
        self,
        x: Vector,
        first_evaluation: LossAndGradient,
        closure: Closure[object],
        options: Options,
    ) -> Status:
        """Iterate from x, where the closure gave ``first_evaluation``.

        The result is the reason for stopping. The parameters are left at the last
        accepted iterate, even if the closure raises.
        """
        run = self._run
        start, precision = run.region.iterate(x, *first_evaluation)
        if not start.is_finite:
            if math.isfinite(start.f):
                warn_at_caller(
                    "The gradient is not finite, so this step changes nothing."
                )
            return Status.NOT_FINITE_AT_START
        if start.g_max == 0:
            self._warn_if_backward_is_missing(closure)
        self.is_consistent = False
        self._begin_step(start, precision, options.gtol)
        self.is_consistent = True
        nit_limit = run.nit + options.max_iter
        # The point to which the parameters and their grad belong, or None if unknown.
        last_point = x
        try:
            will_iterate = run.status is None and options.max_iter > 0
            if will_iterate and self._has_unexplained_draws(x, closure):
                last_point = None
                self._test_for_random_draws(start, closure)
            for _ in range(options.max_trials):
                if run.status is not None or run.nit >= nit_limit:
                    break
                previous_f = run.iterate.f
                last_point = self._next_point()
                if self._try_point(last_point, closure):
                    closure.accepted_trials += 1
                    if abs(previous_f - run.iterate.f) < options.tolerance_change:
                        return Status.CONVERGED
        finally:
            self._restore_iterate(last_point, closure)
        if run.status is not None:
            return run.status
        return Status.MAXITER if run.nit >= nit_limit else Status.MAXFEV

    def save(self) -> SavedRun | None:
        """Return a copy of the run on the CPU, or None if it has not begun."""
        if not self.has_begun:
            return None
        record = RunRecord()
        self._run.save(record)
        section = {
            "places": self.indices,
            "memory": self.memory,
            "retried_at": self._f_at_last_retry,
            "settings": self._run.settings(),
        }
        return SavedRun(
            version=runs.VERSION,
            header=json.dumps(record.header | {"torch": section}),
            arrays={k: torch.tensor(a, device="cpu") for k, a in record.arrays.items()},
        )

    def load(self, saved: SavedRun) -> None:
        """Restore the state that :meth:`save` returned.

        This object must have been built for ``indices_and_memory(saved)``.
        """
        run = self._run
        header = json.loads(saved["header"])
        section = header.pop("torch")
        saved_x = saved["arrays"]["x"]
        current_x = self._library.export(run.iterate.x)
        if saved_x.shape != current_x.shape:
            raise ValueError(
                f"state_dict is for {len(saved_x)} trained entries, but the parameters "
                f"have {len(current_x)}; load it into an optimizer of the same network."
            )
        if saved_x.dtype != current_x.dtype:
            return  # the run starts from scratch, as after any change of precision
        difference = other_setting(section["settings"], run)
        if difference:
            raise ValueError(f"state_dict {difference}; pass the same arguments.")
        # The arrays are copied, since the run writes to them and the caller may load
        # the same state again.
        arrays = {k: a.numpy(force=True).copy() for k, a in saved["arrays"].items()}
        run.load(RunRecord(header, arrays).migrated(saved["version"]))
        self._f_at_last_retry = section["retried_at"]

    def _warn_if_backward_is_missing(self, closure: Closure[object]) -> None:
        """Warn if the gradient is zero only because the closure has not computed it."""
        if self._run.evaluates_iterate:
            # At the start, a grad of zeros may be left over from an earlier optimizer.
            has_gradient = closure.has_set_a_gradient()
        else:
            # Later in the run, a grad of zeros may well be the true gradient.
            has_gradient = self.flat.has_gradient()
        if not has_gradient:
            warn_at_caller(
                "No parameter has a gradient; the closure must call loss.backward()."
            )

    def _begin_step(self, start: Iterate, precision: float, gtol: float) -> None:
        """Prepare the run for a step whose first evaluation is ``start``.

        If x, f or g differ from those of the run's iterate, the run continues as with a
        new objective. If they are the same, a run that has not failed stays as it is. A
        run that has failed is resumed, unless its last resumption did not decrease f.
        """
        run, iterate = self._run, self._run.iterate
        gtol_has_changed = run.tolerances.gtol != gtol
        run.tolerances.gtol = gtol
        is_unchanged = (
            start.x is iterate.x
            and start.f == iterate.f
            and bool((start.jac == iterate.jac).all())
        )
        if not is_unchanged:
            self._f_at_last_retry = math.inf
        elif run.status in (None, Status.CONVERGED):
            if gtol_has_changed:
                run.judge_again()
            return
        elif run.status in (Status.STALLED, Status.WRONG_GRADIENT):
            # Once rounding errors prevent any further decrease, every step would
            # otherwise spend all its evaluations in vain.
            if start.f >= self._f_at_last_retry and start.optimality > gtol:
                return
            self._f_at_last_retry = start.f
        run.continue_with_new_function(start, precision)

    def _has_unexplained_draws(self, x: Vector, closure: Closure[object]) -> bool:
        """Tell whether, on any rank, it is unknown which thread has drawn numbers."""
        is_unknown = closure.random_state.has_unexplained_draws()
        if self._replicas is None:
            return is_unknown
        # All ranks must call their closures equally often.
        device = self._library.export(x).device
        return self._replicas.is_true_on_any_rank(is_unknown, device)

    def _test_for_random_draws(self, start: Iterate, closure: Closure[object]) -> None:
        """Call the closure at ``start.x`` again, and note if its result has changed."""
        space, epsilon = self._run.space, self._library.epsilon
        f, g, _ = self.read_evaluation(start.x, closure.call_without_rewinding())
        again, _ = self._run.region.iterate(start.x, f, g, 0.0)
        same_f = abs(again.f - start.f) <= _ROUNDING_EPSILONS * epsilon * abs(start.f)
        # A gradient has more cancellation than a loss, so half of its digits may differ.
        same_g = space.norm(again.g - start.g) <= math.sqrt(epsilon) * space.norm(start.g)
        if not (same_f and same_g):
            closure.random_state.attribute_draws_to_closure()

    def _next_point(self) -> Vector:
        self.is_consistent = False
        x = self._run.next_point()
        self.is_consistent = True
        return x

    def _try_point(self, x: Vector, closure: Closure[object]) -> bool:
        """Evaluate the closure at x, and tell whether x is accepted as the iterate."""
        self.flat.write(self._library.export(x))
        try:
            evaluation = self.read_evaluation(x, closure())
        except Exception:
            # The trial is rejected as if it had given NaN. Otherwise a user who catches
            # the exception and steps again would get the same trial point.
            nan_gradient = self._run.space.full(math.nan)
            self._take_evaluation((math.nan, nan_gradient, self.flat.precision))
            raise
        return self._take_evaluation(evaluation)

    def _take_evaluation(self, evaluation: LossAndGradient) -> bool:
        """Pass an evaluation to the run, and tell whether its point is accepted."""
        self.is_consistent = False
        is_accepted = self._run.take_evaluation(*evaluation)
        self.is_consistent = True
        return is_accepted

    def _restore_iterate(self, last_point: Vector, closure: Closure[object]) -> None:
        """Set the parameters and their ``grad`` to the iterate and its gradient.

        Nothing needs to be set if ``last_point``, to which they belong, is the iterate.
        """
        iterate, export = self._run.iterate, self._library.export
        is_elsewhere = last_point is not iterate.x
        if is_elsewhere:
            self.flat.write(export(iterate.x))
        # With several ranks, the closure may have left only this rank's gradient.
        if is_elsewhere or self._replicas is not None:
            self.flat.set_gradient(export(iterate.jac), closure.buffers)
