"""A run that moves torch's parameters, in steps between which the loss may change."""

import json
import math
from collections.abc import Mapping
from typing import TypeAlias, TypedDict

import attrs
import torch
from torch import Tensor

from trsub import _checks
from trsub.interop.torch.closure import Closure, warn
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

# However small max_iter is, a step may by default take so many evaluations.
_LEAST_EVALUATIONS = 25

#: The loss, the gradient, and the coarser of their precisions.
LossAndGradient: TypeAlias = tuple[float | Tensor, Vector, float]


class SavedRun(TypedDict):
    """What a ``state_dict`` holds under "run"."""

    version: int
    header: str
    arrays: dict[str, Tensor]


def places_and_memory(saved: SavedRun) -> tuple[list[int], int | None]:
    """Return what a saved run was built for."""
    if saved["version"] > runs.VERSION:
        raise ValueError("state_dict is from a later release; upgrade trsub.")
    own = json.loads(saved["header"])["torch"]
    return own["places"], own["memory"]


@attrs.frozen
class Options:
    """The options that all groups share, since they share one model."""

    max_iter: int
    max_eval: int | None
    memory: int | None
    gtol: float
    tolerance_change: float

    @classmethod
    def of(cls, group: Mapping[str, object]) -> "Options":
        """Return those of a group, checked."""
        max_eval, memory = (
            None if group[name] is None else _checks.count(name, group[name])
            for name in ("max_eval", "memory")
        )
        # torch's users switch a tolerance off by making it negative.
        gtol, tolerance_change = (
            max(_checks.number(name, group[name]), 0.0)
            for name in ("gtol", "tolerance_change")
        )
        max_iter = _checks.natural("max_iter", group["max_iter"])
        return cls(max_iter, max_eval, memory, gtol, tolerance_change)

    @property
    def trials(self) -> int:
        """The most calls of the closure in a step, after its first."""
        most = self.max_eval or max(self.max_iter * 5 // 4, _LEAST_EVALUATIONS)
        return max(most - 1, 1)


class Training:
    """A run, with the parameters that it moves.

    Attributes
    ----------
    places : list of int
        The places of those parameters among all of the optimizer's.
    memory : int or None
        The option that the run was built for.
    is_sound : bool
        False while the run is being updated, and so after an interrupt there.
    """

    def __init__(
        self,
        flat: FlatParameters,
        places: list[int],
        memory: int | None,
        settings: Settings,
        replicas: Replicas | None,
    ) -> None:
        self.flat, self.places, self.memory = flat, places, memory
        self.is_sound = True
        self._replicas = replicas
        # A parameter may be uninitialised until the first step, which reads it again.
        x = torch.nan_to_num(flat.read().detach(), posinf=0.0, neginf=0.0)
        settings = attrs.evolve(settings, bounds=flat.box())
        self._run = build_run(space_of("params", x, xp=torch), x, settings)
        self._library = self._run.space.library
        #: The loss at which a stalled run was last given another try.
        self._retried_at = math.inf

    def settle(self) -> Vector:
        """Move the parameters inside their bounds, and return them."""
        if self.flat.are_at(self._library.export(self._run.iterate.x)):
            return self._run.iterate.x
        x = self.flat.read()
        if not torch.isfinite(x).all():
            raise _checks.not_finite("A parameter")
        x = self._run.region.inside(self._library.array("params", x))
        self.flat.write(self._library.export(x))
        return x

    def evaluation(self, x: Vector, loss: object) -> LossAndGradient:
        """Collect what a call of the closure at x has returned and left behind."""
        shape = tuple(getattr(loss, "shape", ()))
        if loss is None or isinstance(loss, tuple) or math.prod(shape) != 1:
            given = f"shape {shape}" if shape else type(loss).__name__
            raise TypeError(f"closure returned {given}; it must return the loss.")
        f, precision = value_in(self._run.space, loss)
        g, precision = self.flat.gradient(), max(precision, self.flat.precision)
        if self._replicas is not None:
            point = self._library.export(x)
            f, g, precision = self._replicas.average(point, float(f), g, precision)
        return f, self._library.array("The gradient", g), precision

    def step(
        self,
        x: Vector,
        first: LossAndGradient,
        closure: Closure[object],
        options: Options,
    ) -> Status:
        """Go on from the evaluation at x, and leave the parameters at the best point."""
        run, flat, export = self._run, self.flat, self._library.export
        at, precision = run.region.iterate(x, *first)
        if not at.is_finite:
            if math.isfinite(at.f):
                warn("The gradient is not finite, so this step changes nothing.")
            return Status.NOT_FINITE_AT_START
        # Later on, a buffer of zeros may well be the true gradient.
        has_gradient = closure.has_written if run.evaluates_iterate else flat.has_gradient
        if at.g_max == 0 and not has_gradient():
            warn("No parameter has a gradient; the closure must call loss.backward().")
        self.is_sound = False
        self._enter(at, precision, options.gtol)
        self.is_sound = True
        last = run.nit + options.max_iter
        try:
            for _ in range(options.trials):
                if run.status is not None or run.nit >= last:
                    break
                f, x = run.iterate.f, self._propose()
                if self._try(x, closure):
                    closure.accepted += 1
                    if abs(f - run.iterate.f) < options.tolerance_change:
                        return Status.CONVERGED
        finally:
            if x is not run.iterate.x:
                flat.write(export(run.iterate.x))
            if x is not run.iterate.x or self._replicas is not None:
                flat.set_gradient(export(run.iterate.jac), closure.buffers)
        if run.status is not None:
            return run.status
        return Status.MAXITER if run.nit >= last else Status.MAXFEV

    def save(self) -> SavedRun | None:
        """Return a copy of the run on the CPU, or None if it has not begun."""
        if self._run.evaluates_iterate:
            return None
        record = RunRecord()
        self._run.save(record)
        own = {
            "places": self.places,
            "memory": self.memory,
            "retried_at": self._retried_at,
            "settings": self._run.settings(),
        }
        return SavedRun(
            version=runs.VERSION,
            header=json.dumps(record.header | {"torch": own}),
            arrays={k: torch.tensor(a, device="cpu") for k, a in record.arrays.items()},
        )

    def load(self, saved: SavedRun) -> None:
        """Go on from a saved run, for whose places and memory this one was built."""
        run, header = self._run, json.loads(saved["header"])
        own = header.pop("torch")
        x, given = saved["arrays"]["x"], self._library.export(run.iterate.x)
        if x.shape != given.shape:
            raise ValueError(
                f"state_dict is for {len(x)} trained entries, but the parameters have "
                f"{len(given)}; load it into an optimizer of the same network."
            )
        if x.dtype != given.dtype:
            return  # it starts anew, as after any change of precision
        difference = other_setting(own["settings"], run)
        if difference:
            raise ValueError(f"state_dict {difference}; pass the same arguments.")
        # The run writes to its arrays, and the caller may load this state again.
        arrays = {k: a.numpy(force=True).copy() for k, a in saved["arrays"].items()}
        run.load(RunRecord(header, arrays).migrated(saved["version"]))
        self._retried_at = own["retried_at"]

    def _enter(self, at: Iterate, precision: float, gtol: float) -> None:
        """Give the run the first evaluation of a step."""
        run, old = self._run, self._run.iterate
        has_new_gtol, run.tolerances.gtol = run.tolerances.gtol != gtol, gtol
        if not (at.x is old.x and at.f == old.f and bool((at.jac == old.jac).all())):
            self._retried_at = math.inf
        elif run.status in (None, Status.CONVERGED):
            if has_new_gtol:
                run.judge_again()
            return
        elif run.status in (Status.STALLED, Status.WRONG_GRADIENT):
            # Without this, each step after the last digit would use all its evaluations.
            if at.f >= self._retried_at and at.optimality > gtol:
                return
            self._retried_at = at.f
        run.continue_with_new_function(at, precision)

    def _propose(self) -> Vector:
        self.is_sound = False
        x = self._run.next_point()
        self.is_sound = True
        return x

    def _try(self, x: Vector, closure: Closure[object]) -> bool:
        """Evaluate at x, and tell whether the run has moved there."""
        self.flat.write(self._library.export(x))
        try:
            evaluation = self.evaluation(x, closure())
        except Exception:
            # The user may catch this and step again, and must not meet the same trial.
            self._digest((math.nan, self._run.space.full(math.nan), self.flat.precision))
            raise
        return self._digest(evaluation)

    def _digest(self, evaluation: LossAndGradient) -> bool:
        self.is_sound = False
        is_accepted = self._run.take_evaluation(*evaluation)
        self.is_sound = True
        return is_accepted
