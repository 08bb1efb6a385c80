"""A ``torch.optim.Optimizer`` that takes the place of ``torch.optim.LBFGS``."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import attrs
import torch
from torch import Tensor
from torch.nn.parameter import is_lazy
from torch.optim.optimizer import ParamsT

from trsub import _checks
from trsub.interop.torch.bounds import Sides, sides_of
from trsub.interop.torch.closure import Closure, GradientBuffers
from trsub.interop.torch.parameters import FlatParameters
from trsub.interop.torch.replicas import Replicas, refuse_shards, warn_of_replicas
from trsub.interop.torch.training import Options, SavedRun, Training, places_and_memory
from trsub.operators.lbfgs import LBFGS
from trsub.operators.models import check_model
from trsub.optimize.models.choice import DefaultModel
from trsub.optimize.models.self_scaled import is_self_scaled
from trsub.optimize.settings import Settings
from trsub.optimize.status import Status
from trsub.solvers.base import SubproblemSolver
from trsub.solvers.dispatch import checked_solver
from trsub.storage import keys, pickles, public_names
from trsub.storage.legacy import pickled_runs

__all__ = ["TrustRegion"]

# As in torch's LBFGS.
_MEMORY = 100
# How a pickle names the default process group.
_DEFAULT_GROUP = "default"
# The scaling if none is named: "auto" for the default model, and else None.
_BY_MODEL = "default"

_Loss = TypeVar("_Loss")
_Value = TypeVar("_Value")


class TrustRegion(torch.optim.Optimizer):
    """A trust-region quasi-Newton optimizer, called like ``torch.optim.LBFGS``.

    Parameters
    ----------
    params : iterable of tensors, or of dicts that define groups
        All groups are optimized together. Each may have its own ``bounds``.
    max_iter : int, default 20
        The most iterations in one :meth:`step`. Each lowers the loss.
    max_eval : int, optional
        The most calls of the closure in one step, though 2 are always allowed. By
        default ``1.25 * max_iter``, but at least 25.
    history_size : int, default 100
        The pairs to keep. Each takes twice the room of the parameters.
    memory, model, solver : optional
        As for :func:`trsub.minimize`: each replaces the self-correcting default.
        ``memory`` alone gives plain L-BFGS with so many pairs.
    gtol : float, default 0
        A step ends when ``max|g| <= gtol``. By default only rounding ends the training.
    bounds : (low, high) or trsub.Box, optional
        Each side is None, a number, a tensor that broadcasts to each parameter, or
        one vector for a whole group. A list gives a pair for each parameter, or for
        each entry. Parameters outside are moved inside by the next step.
    scaling : None, "auto" or trsub.Scaling, optional
        "auto" learns a diagonal scaling, as :func:`trsub.minimize` does. That is the
        default, unless ``memory``, ``model`` or ``solver`` is given.
    process_group : torch.distributed.ProcessGroup, optional
        The ranks of data-parallel training. The loss and the gradient are averaged
        over them, so that all take the same steps.
    tolerance_grad
        torch's name for ``gtol``.
    tolerance_change : float, default 0
        A step ends when an iteration lowers the loss by less than this.
    lr, line_search_fn
        Accepted, and without effect: the trust region sets the length of each move.

    Examples
    --------
    >>> import torch, trsub.torch
    >>> x = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    >>> optimizer = trsub.torch.TrustRegion([x], bounds=(None, 2))
    >>> def closure():
    ...     optimizer.zero_grad()
    ...     loss = (x[0] - 1) ** 2 + (x[1] - 3) ** 2
    ...     loss.backward()
    ...     return loss
    >>> first_loss = optimizer.step(closure)
    >>> x.detach().numpy().round(6)
    array([1., 2.])
    """

    _training: Training | None
    #: The places of parameters that require no gradient, and yet were given one.
    _set_by_hand: set[int]

    def __init__(
        self,
        params: ParamsT,
        max_iter: int = 20,
        *,
        max_eval: int | None = None,
        memory: int | None = None,
        model: object = None,
        solver: SubproblemSolver | None = None,
        gtol: float | None = None,
        bounds: object = None,
        scaling: object = _BY_MODEL,
        process_group: "torch.distributed.ProcessGroup | None" = None,
        history_size: int | None = None,
        tolerance_grad: float | None = None,
        tolerance_change: float = 0.0,
        lr: float | Tensor = 1.0,
        line_search_fn: str | None = None,
    ) -> None:
        if line_search_fn not in (None, "strong_wolfe"):
            raise ValueError(f"line_search_fn is {line_search_fn!r}; leave it out.")
        if is_self_scaled(model):
            if memory is None:
                history_size = None  # it is left over from the call of torch's LBFGS
        elif model is not None:
            check_model(model)
        given = {
            "max_iter": max_iter,
            "max_eval": max_eval,
            "memory": _either("memory", memory, "history_size", history_size),
            "gtol": _either("gtol", gtol, "tolerance_grad", tolerance_grad) or 0.0,
            "tolerance_change": tolerance_change,
        }
        self._model, self._solver, self._scaling = model, checked_solver(solver), scaling
        self._replicas = None if process_group is None else Replicas.of(process_group)
        self._status: Status | None = None
        #: Each group's bounds as they were last checked.
        self._sides: list[Sides] = []
        self._buffers = GradientBuffers()
        self._adopt(None)
        defaults = attrs.asdict(Options.of(given)) | {"bounds": bounds, "lr": lr}
        # In the groups, this is saved and loaded along with the number of pairs.
        defaults["self_correcting"] = memory is None and model is None and solver is None
        super().__init__(params, defaults)
        self._current_training()  # so that bad arguments are refused at once

    @property
    def status(self) -> Status | None:
        """Why the last step ended; MAXITER and MAXFEV stand for its own limits."""
        return self._status

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group of parameters. The next step starts with a new model."""
        options = self.param_groups[0] if self.param_groups else self.defaults
        aliases = {"history_size": "memory", "tolerance_grad": "gtol"}
        group = {aliases.get(name, name): value for name, value in param_group.items()}
        for name in attrs.fields_dict(Options):
            if group.setdefault(name, options[name]) != options[name] and self._sides:
                raise ValueError(
                    f"A group has {name}={group[name]!r}, but all groups are optimized "
                    f"together with {name}={options[name]!r}; only bounds may differ."
                )
        super().add_param_group(group | attrs.asdict(Options.of(group)))
        try:
            self._check_bounds()
        except (TypeError, ValueError):
            self.param_groups.pop()
            raise

    @torch.compiler.disable  # type: ignore[untyped-decorator]
    @torch.no_grad()
    def step(self, closure: Callable[[], _Loss]) -> _Loss:
        """Make up to ``max_iter`` iterations, and return the loss before them.

        The closure computes the loss, calls its ``backward`` and returns it. It may
        be another in each step. Within one, each call starts from the same random
        state, and must otherwise depend on the parameters alone. They end at the
        best point, also if it raises.
        """
        function = _checks.checked_callable("closure", closure)
        options, parameters = Options.of(self.param_groups[0]), self._all_parameters()
        if self._status is None:  # by now, the network has been wrapped
            refuse_shards(parameters)
            if self._replicas is None:
                warn_of_replicas(parameters)
        calls: Closure[_Loss] = Closure(function, parameters, self._buffers)
        counts = self.state.setdefault(parameters[0], {"n_iter": 0, "func_evals": 0})
        self._status = None
        try:
            with calls.autocast(enabled=False):
                loss, self._status = self._step(calls, options)
        finally:
            # As in torch, an idle step counts as one iteration. DeepXDE waits for that.
            counts["n_iter"] += max(calls.accepted, 1)
            counts["func_evals"] += calls.count
        return loss

    def state_dict(self) -> dict[str, Any]:
        """Return the options, and under "run" a copy of all that has been learnt."""
        saved = self._saved_run()
        whole = super().state_dict()
        counts = {place: dict(entry) for place, entry in whole["state"].items()}
        # torch would round and mangle whatever is kept under "state".
        return whole | {"state": counts, "run": saved}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Take a state back. Later steps are then exactly those of the saved run."""
        if "run" not in state_dict:
            raise ValueError(
                "state_dict is not from trsub.torch.TrustRegion; after a change of "
                "optimizer, load only the parameters."
            )
        before = dict(vars(self), _sides=list(self._sides))
        try:
            super().load_state_dict(state_dict)
            self._adopt(state_dict["run"])
            self._status = None
        except BaseException:
            vars(self).update(before)
            raise

    def __getstate__(self) -> dict[str, Any]:
        state = pickles.entries(self, keys.TORCH_OPTIMIZER) | {"run": self._saved_run()}
        state["_model"] = pickles.model_entry(self._model)
        if self._replicas == Replicas():
            state["_replicas"] = _DEFAULT_GROUP
        return super().__getstate__() | state

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_model" not in state:  # torch's load_state_dict passes only its own part
            super().__setstate__(state)
            return
        state = dict(pickled_runs.optimizer(state))
        state["_model"] = pickles.model_of_entry(state["_model"])
        if state["_replicas"] == _DEFAULT_GROUP:
            state["_replicas"] = Replicas()
        saved = state.pop("run")
        own = {name: state.pop(key) for name, key in keys.TORCH_OPTIMIZER.items()}
        own |= {"_sides": [], "_buffers": GradientBuffers()}
        super().__setstate__(state | own)
        self._adopt(saved)

    def _step(self, closure: Closure[_Loss], options: Options) -> tuple[_Loss, Status]:
        """Return the first loss, and why the step has ended."""
        # Only a call shows the shapes of lazy parameters, and gradients set by hand.
        for _ in range(2):
            training = self._current_training()
            x = None if training is None else training.settle()
            loss = closure()
            self._set_by_hand = {
                place
                for place, p in enumerate(self._all_parameters())
                if not p.requires_grad and self._buffers.is_written(p)
            }
            if self._trained_places() == (training.places if training else []):
                break
        if training is None or x is None:
            return loss, Status.CONVERGED
        first = training.evaluation(x, loss)
        if self._replicas is not None:
            loss = cast(_Loss, _like(loss, float(first[0])))
        return loss, training.step(x, first, closure, options)

    def _all_parameters(self) -> list[Tensor]:
        return [p for group in self.param_groups for p in group["params"]]

    def _trained_places(self) -> list[int]:
        """Return the places of the parameters that are trained, each of them once."""
        places = {
            p: place
            for place, p in enumerate(self._all_parameters())
            if (p.requires_grad or place in self._set_by_hand)
            and not is_lazy(p)
            and p.numel() > 0
        }
        return list(places.values())

    def _check_bounds(self) -> None:
        """Bring bounds that are new, or were set by hand, into their checked form."""
        for i, group in enumerate(self.param_groups):
            known = self._sides[i] if i < len(self._sides) else None
            if (
                known is None
                or group["bounds"] is not known
                or (len(known) != len(group["params"]))
            ):
                group["bounds"] = sides_of(group["bounds"], group["params"])
                self._sides[i : i + 1] = [group["bounds"]]

    def _chosen(self, places: list[int]) -> tuple[list[Tensor], Sides]:
        """Return the parameters at these places, and their bounds."""
        self._check_bounds()
        parameters = self._all_parameters()
        sides = [pair for group in self.param_groups for pair in group["bounds"]]
        return [parameters[i] for i in places], tuple(sides[i] for i in places)

    def _valid_training(self) -> Training | None:
        """Return the run, unless an interrupt or a change to its parameters spoilt it."""
        training = self._training
        if training is None or not training.is_sound:
            return None
        return training if training.flat.serves(*self._chosen(training.places)) else None

    def _current_training(self) -> Training | None:
        """Return the run, which is a new one if what it was built for has changed."""
        places, memory = self._trained_places(), self.param_groups[0]["memory"]
        if not places:
            return None
        training = self._valid_training()
        if training is None or (training.places, training.memory) != (places, memory):
            self._training = self._built(places, memory)
        return self._training

    def _built(self, places: list[int], memory: int | None) -> Training:
        parameters, sides = self._chosen(places)
        refuse_shards(parameters)
        flat = FlatParameters(parameters, sides)
        return Training(flat, places, memory, self._settings(memory), self._replicas)

    def _settings(self, memory: int | None) -> Settings:
        group, model, scaling = self.param_groups[0], self._model, self._scaling
        # The key is optional in a saved group. Without it the model is plain L-BFGS.
        is_default = group.get("self_correcting") and model is self._solver is None
        if isinstance(scaling, str) and scaling == _BY_MODEL:
            scaling = "auto" if is_default else None
        if is_default:
            model, memory = DefaultModel(memory or _MEMORY), None
        elif model is None or (isinstance(model, type) and not is_self_scaled(model)):
            model, memory = model or LBFGS, memory or _MEMORY
        return Settings(
            model=model,
            memory=memory,
            solver=self._solver,
            scaling=scaling,
            gtol=group["gtol"],
        )

    def _saved_run(self) -> SavedRun | None:
        self._check_bounds()
        training = self._valid_training()
        return None if training is None else training.save()

    def _adopt(self, saved: SavedRun | None) -> None:
        """Go on from a saved run, or from none."""
        self._training, self._set_by_hand = None, set()
        if saved is not None:
            places, memory = places_and_memory(saved)
            self._training = self._built(places, memory)
            self._training.load(saved)
            self._set_by_hand = set(places) - set(self._trained_places())


def _either(name: str, value: _Value, alias: str, other: _Value) -> _Value:
    if value is not None and other is not None and value != other:
        raise ValueError(f"{alias} and {name} are given, and differ; pass only one.")
    return other if value is None else value


def _like(loss: object, value: float) -> Tensor | float:
    return torch.full_like(loss, value) if isinstance(loss, Tensor) else value


public_names.publish(__name__)
