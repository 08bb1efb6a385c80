"""A ``torch.optim.Optimizer`` that replaces ``torch.optim.LBFGS``."""

from __future__ import annotations  # the manual can be built with a mock of torch

from collections.abc import Callable
from typing import Any, TypeVar, cast

import attrs
import torch
from torch import Tensor
from torch.nn.parameter import is_lazy
from torch.optim.optimizer import ParamsT

from trsub import _checks
from trsub.interop.torch.bounds import ParameterBounds, checked_bounds
from trsub.interop.torch.closure import Closure, GradientBuffers
from trsub.interop.torch.parameters import FlatParameters
from trsub.interop.torch.replicas import (
    Replicas,
    check_not_sharded,
    warn_if_data_parallel,
)
from trsub.interop.torch.training import Options, SavedRun, Training, indices_and_memory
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

# The default number of pairs, which is that of torch's LBFGS.
_DEFAULT_MEMORY = 100
# The value that stands for the default process group in a pickle.
_DEFAULT_GROUP = "default"
# The default of the argument scaling. It means "auto" with the default model, and None
# with any other.
_DEFAULT_SCALING = "default"
# torch's names for options, and the names under which the parameter groups hold them.
_OPTION_ALIASES = {"history_size": "memory", "tolerance_grad": "gtol"}

_Loss = TypeVar("_Loss")
_Value = TypeVar("_Value")


class TrustRegion(torch.optim.Optimizer):
    """A trust-region quasi-Newton optimizer, called like ``torch.optim.LBFGS``.

    Parameters
    ----------
    params : iterable of tensors, or of dicts that define groups
        All groups are optimized together. Each may have its own ``bounds``.
    max_iter : int, default 20
        The largest number of iterations in one :meth:`step`. Each decreases the loss.
    max_eval : int, optional
        The largest number of calls of the closure in one step, though 2 are always
        allowed. By default ``1.25 * max_iter``, but at least 25. A repeated call at
        the first point is in addition to these; see :doc:`/torch`.
    history_size : int, default 100
        The number of pairs to keep. Each takes twice the storage of the parameters.
    memory, model, solver : optional
        As for :func:`trsub.minimize`: each replaces the self-correcting default.
        ``memory`` alone gives the textbook L-BFGS update with this number of pairs.
    gtol : float, default 0
        A step ends when ``max|g| <= gtol``. By default, training continues until
        rounding errors prevent further progress.
    bounds : (low, high) or trsub.Box, optional
        Each side is None, a number, a tensor that broadcasts to each parameter, or
        one vector for a whole group. A list gives a pair for each parameter, or for
        each entry. The next step projects infeasible parameters onto the bounds.
    scaling : None, "auto" or trsub.Scaling, optional
        "auto" learns a diagonal scaling, as :func:`trsub.minimize` does. That is the
        default, unless ``memory``, ``model`` or ``solver`` is given.
    process_group : torch.distributed.ProcessGroup, optional
        The ranks of data-parallel training. The loss and the gradient are averaged
        over them, so that all take the same steps.
    tolerance_grad
        torch's name for ``gtol``.
    tolerance_change : float, default 0
        A step ends when an iteration decreases the loss by less than this.
    lr, line_search_fn
        Accepted, and without effect: the trust region determines the step lengths.

    See Also
    --------
    trsub.minimize : Minimizes a function of tensors, with ``xp=torch``.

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

    #: The current run. It is None until there is a parameter to train.
    _training: Training | None
    #: The indices of the parameters without requires_grad whose grad the closure sets.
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
        scaling: object = _DEFAULT_SCALING,
        process_group: torch.distributed.ProcessGroup | None = None,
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
                # This model keeps no pairs. history_size is ignored rather than refused,
                # since it is usually left over from a call of torch's LBFGS.
                history_size = None
        elif model is not None:
            check_model(model)
        options = {
            "max_iter": max_iter,
            "max_eval": max_eval,
            "memory": _value_or_alias("memory", memory, "history_size", history_size),
            "gtol": _value_or_alias("gtol", gtol, "tolerance_grad", tolerance_grad)
            or 0.0,
            "tolerance_change": tolerance_change,
        }
        self._model, self._solver, self._scaling = model, checked_solver(solver), scaling
        self._replicas = (
            None if process_group is None else Replicas.from_group(process_group)
        )
        self._status: Status | None = None
        #: For each group, the object that _check_bounds last stored as its "bounds".
        self._sides: list[ParameterBounds] = []
        self._buffers = GradientBuffers()
        self._adopt(None)
        defaults = attrs.asdict(Options.from_group(options)) | {
            "bounds": bounds,
            "lr": lr,
        }
        # This flag is kept in the groups, so that state_dict saves it along with memory.
        defaults["self_correcting"] = memory is None and model is None and solver is None
        super().__init__(params, defaults)
        self._current_training()  # raises now if the arguments are invalid

    @property
    def status(self) -> Status | None:
        """Why the last step ended. MAXITER and MAXFEV refer to that step's limits."""
        return self._status

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group of parameters. The next step starts with a new model."""
        options = self.param_groups[0] if self.param_groups else self.defaults
        group = {
            _OPTION_ALIASES.get(name, name): value for name, value in param_group.items()
        }
        is_first_group = not self._sides
        checked = attrs.asdict(Options.from_group(options | group))
        for name, shared in attrs.asdict(Options.from_group(options)).items():
            if checked[name] != shared and not is_first_group:
                raise ValueError(
                    f"A group has {name}={group[name]!r}, but all groups are optimized "
                    f"together with {name}={options[name]!r}; only bounds may differ."
                )
        super().add_param_group(group | checked)
        try:
            self._check_bounds()
        except (TypeError, ValueError):
            self.param_groups.pop()
            raise

    @torch.compiler.disable  # type: ignore[untyped-decorator]
    def step(self, closure: Callable[[], _Loss]) -> _Loss:
        """Make up to ``max_iter`` iterations, and return the loss before them.

        The closure computes the loss, calls its ``backward`` and returns it. Each step
        may have a different closure. Within a step, it gets the same random numbers in
        each trial, and must otherwise depend on the parameters alone. The parameters
        are left at the best point, even if the closure raises.
        """
        function = _checks.checked_callable("closure", closure)
        options = Options.from_group(self.param_groups[0])
        parameters = self._all_parameters()
        if self._status is None:
            # These checks wait for the first step, because the network may be wrapped for
            # distributed training after the optimizer is constructed.
            check_not_sharded(parameters)
            if self._replicas is None:
                warn_if_data_parallel(parameters)
        wrapped: Closure[_Loss] = Closure(function, parameters, self._buffers)
        self._discard_run_if_state_was_cleared()
        counts = self.state.setdefault(parameters[0], {})
        counts.setdefault("n_iter", 0)
        counts.setdefault("func_evals", 0)
        self._status = None
        try:
            # The optimizer's own arithmetic must not be done in reduced precision.
            with wrapped.autocast(enabled=False):
                loss, self._status = self._step(wrapped, options)
        finally:
            # As in torch, a step that makes no iteration counts as one. DeepXDE's
            # training loop watches n_iter, and would otherwise never end.
            counts["n_iter"] += max(wrapped.accepted_trials, 1)
            counts["func_evals"] += wrapped.calls
        return loss

    def state_dict(self) -> dict[str, Any]:
        """Return torch's usual entries, and under "run" a copy of the run's state."""

        def add_run(_: object, entries: dict[str, Any]) -> dict[str, Any]:
            counts = {index: dict(entry) for index, entry in entries["state"].items()}
            # The run has its own key, because torch's load_state_dict converts whatever
            # is under "state", for example by casting tensors to the parameters' dtypes.
            return entries | {"state": counts, "run": self._saved_run()}

        # These run between the user's hooks, which therefore see the whole dictionary.
        with (
            self.register_state_dict_pre_hook(lambda _: self._check_bounds()),
            self.register_state_dict_post_hook(add_run, prepend=True),
        ):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Restore the state that :meth:`state_dict` returned.

        Later steps are then exactly those that the saved optimizer would have taken. If
        loading fails, the optimizer is left unchanged.
        """
        saved_run = None

        def read_run(_: object, entries: dict[str, Any]) -> None:
            nonlocal saved_run
            if "run" not in entries:
                raise ValueError(
                    "state_dict is not from trsub.torch.TrustRegion; after a change of "
                    "optimizer, load only the parameters."
                )
            saved_run = entries["run"]

        def restore_run(_: object) -> None:
            self._adopt(saved_run)
            self._status = None

        previous_attributes = dict(vars(self), _sides=list(self._sides))
        try:
            # These run after the user's pre-hooks and before the user's post-hooks.
            with (
                self.register_load_state_dict_pre_hook(read_run),
                self.register_load_state_dict_post_hook(restore_run, prepend=True),
            ):
                super().load_state_dict(state_dict)
        except BaseException:
            vars(self).update(previous_attributes)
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
        saved_run = state.pop("run")
        attributes = {name: state.pop(key) for name, key in keys.TORCH_OPTIMIZER.items()}
        attributes |= {"_sides": [], "_buffers": GradientBuffers()}
        super().__setstate__(state | attributes)
        self._adopt(saved_run)

    @torch.no_grad()
    def _step(self, closure: Closure[_Loss], options: Options) -> tuple[_Loss, Status]:
        """Make one step, and return the loss before it and the reason why it ended."""
        # A call of the closure can reveal more parameters to train: lazy parameters get
        # their shapes, and the closure may set the grad of others. If the set of trained
        # parameters changes, the run is rebuilt and the closure is called once more.
        for _ in range(2):
            training = self._current_training()
            x = None if training is None else training.project_parameters()
            loss = closure.start()
            self._set_by_hand = {
                index
                for index, p in enumerate(self._all_parameters())
                if not p.requires_grad and self._buffers.grad_was_set(p)
            }
            if self._trained_places() == (training.indices if training else []):
                break
        if training is None or x is None:  # there is nothing to train
            return loss, Status.CONVERGED
        first_evaluation = training.read_evaluation(x, loss)
        if self._replicas is not None:
            mean_loss = float(first_evaluation[0])
            loss = cast(_Loss, _in_type_of(loss, mean_loss))
        return loss, training.step(x, first_evaluation, closure, options)

    def _all_parameters(self) -> list[Tensor]:
        return [p for group in self.param_groups for p in group["params"]]

    def _trained_places(self) -> list[int]:
        """Return the indices in ``_all_parameters()`` of the parameters to train.

        A parameter that is listed several times appears once.
        """
        index_of = {}
        for index, p in enumerate(self._all_parameters()):
            gets_gradient = p.requires_grad or index in self._set_by_hand
            if gets_gradient and not is_lazy(p) and p.numel() > 0:
                index_of[p] = index
        return list(index_of.values())

    def _check_bounds(self) -> None:
        """Convert each group's "bounds" to ParameterBounds, unless that has been done.

        The user may assign to ``group["bounds"]`` at any time.
        """
        for i, group in enumerate(self.param_groups):
            checked = self._sides[i] if i < len(self._sides) else None
            is_up_to_date = (
                checked is not None
                and group["bounds"] is checked
                and len(checked) == len(group["params"])
            )
            if not is_up_to_date:
                group["bounds"] = checked_bounds(group["bounds"], group["params"])
                self._sides[i : i + 1] = [group["bounds"]]  # appends for a new group

    def _chosen(self, indices: list[int]) -> tuple[list[Tensor], ParameterBounds]:
        """Return the parameters with these indices, and their bounds."""
        self._check_bounds()
        parameters = self._all_parameters()
        bounds = [pair for group in self.param_groups for pair in group["bounds"]]
        return [parameters[i] for i in indices], tuple(bounds[i] for i in indices)

    def _discard_run_if_state_was_cleared(self) -> None:
        """Discard the run if the user has emptied ``state``, to start from scratch."""
        has_counts = "n_iter" in self.state.get(self._all_parameters()[0], {})
        if self._training is not None and self._training.has_begun and not has_counts:
            self._adopt(None)

    def _valid_training(self) -> Training | None:
        """Return the existing run, or None if there is none that can be continued.

        A run cannot be continued if it was interrupted while changing its state, or if
        its parameters have changed in anything but their values.
        """
        training = self._training
        if training is None or not training.is_consistent:
            return None
        parameters, bounds = self._chosen(training.indices)
        return training if training.flat.is_valid_for(parameters, bounds) else None

    def _current_training(self) -> Training | None:
        """Return the run for the present parameters and memory, building it if needed.

        The result is None if there is no parameter to train.
        """
        indices = self._trained_places()
        memory = self.param_groups[0]["memory"]
        if not indices:
            return None
        training = self._valid_training()
        if training is None or (training.indices, training.memory) != (indices, memory):
            self._training = self._built(indices, memory)
        return self._training

    def _built(self, indices: list[int], memory: int | None) -> Training:
        """Return a new run for the parameters with these indices."""
        parameters, bounds = self._chosen(indices)
        check_not_sharded(parameters)
        flat = FlatParameters(parameters, bounds)
        return Training(flat, indices, memory, self._settings(memory), self._replicas)

    def _settings(self, memory: int | None) -> Settings:
        """Return the settings of a new run, with the defaults filled in."""
        group = self.param_groups[0]
        # A loaded group may lack "self_correcting". The model is then trsub.LBFGS.
        uses_default_model = (
            bool(group.get("self_correcting"))
            and self._model is None
            and self._solver is None
        )
        scaling = self._scaling
        if isinstance(scaling, str) and scaling == _DEFAULT_SCALING:
            scaling = "auto" if uses_default_model else None
        model, memory = _model_and_memory(self._model, memory, uses_default_model)
        return Settings(
            model=model,
            memory=memory,
            solver=self._solver,
            scaling=scaling,
            gtol=group["gtol"],
        )

    def _saved_run(self) -> SavedRun | None:
        """Return a copy of the run's state, or None if there is no run to continue."""
        self._check_bounds()
        self._discard_run_if_state_was_cleared()
        training = self._valid_training()
        return None if training is None else training.save()

    def _adopt(self, saved: SavedRun | None) -> None:
        """Discard the current run, and restore the saved one unless that is None."""
        self._training = None
        self._set_by_hand = set()
        if saved is not None:
            indices, memory = indices_and_memory(saved)
            self._training = self._built(indices, memory)
            self._training.load(saved)
            # A parameter that was trained without requires_grad must have had its grad
            # set by the closure.
            self._set_by_hand = set(indices) - set(self._trained_places())


def _model_and_memory(
    model: object, memory: int | None, uses_default_model: bool
) -> tuple[object, int | None]:
    """Return ``model`` and ``memory`` for the Settings, with torch's default memory.

    That default applies only to a limited-memory class. An instance or a factory has its
    own memory, and SelfScaledBFGS has none.
    """
    if uses_default_model:
        return DefaultModel(memory or _DEFAULT_MEMORY), None
    if model is None:
        return LBFGS, memory or _DEFAULT_MEMORY
    if isinstance(model, type) and not is_self_scaled(model):
        return model, memory or _DEFAULT_MEMORY
    return model, memory


def _value_or_alias(name: str, value: _Value, alias: str, alias_value: _Value) -> _Value:
    """Return the value of an option that has two names, or None if neither is given."""
    if value is not None and alias_value is not None and value != alias_value:
        raise ValueError(f"{alias} and {name} are given, and differ; pass only one.")
    return alias_value if value is None else value


def _in_type_of(loss: object, value: float) -> Tensor | float:
    """Return value as a tensor like ``loss`` if that is a tensor, and else as it is."""
    return torch.full_like(loss, value) if isinstance(loss, Tensor) else value


public_names.publish(__name__)
