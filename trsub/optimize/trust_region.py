"""The trust-region method, for users who write the loop themselves."""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
from scipy.optimize import OptimizeResult

from trsub.operators.models import Model, operator_from_model
from trsub.optimize.iteration import TrustRegionLoop
from trsub.optimize.models.limited_memory.scaling import Scaling
from trsub.optimize.models.self_scaled import SelfScaledBFGS, is_self_scaled
from trsub.optimize.objective import autodiff
from trsub.optimize.objective.function import checked_evaluation
from trsub.optimize.settings import Settings
from trsub.optimize.setup import build_run, tolerance
from trsub.optimize.status import Status
from trsub.optimize.step.radius import RadiusRule
from trsub.optimize.step.region import Box
from trsub.optimize.termination.tolerances import DEFAULT_GTOL
from trsub.solvers.base import SubproblemSolver
from trsub.space import Space, Vector, space_of
from trsub.storage import keys, pickles, runs
from trsub.storage.legacy import pickled_runs
from trsub.storage.pickles import Record
from trsub.storage.runs import RunRecord


class TrustRegion(pickles.Recorded):
    """The method of :func:`minimize`, for users who write the loop themselves.

    Call :meth:`ask` for a point, evaluate f and its gradient there by any
    means, and pass both to :meth:`tell`, until ``status`` is set. Limiting the
    number of calls is up to you. The object can be pickled between calls.

    Parameters
    ----------
    x0, bounds, model, memory, solver, scaling, preconditioner, storage
        As for :func:`minimize`.
    radius_rule, initial_radius, gtol, ftol, comm, xp
        As for :func:`minimize`.
    hessian : callable, optional
        ``hessian(x)`` returns the Hessian as anything that :func:`solve` takes,
        which then replaces the quasi-Newton model.
    jac : "auto", optional
        With ``xp=torch``, :meth:`ask` returns a tensor that requires a gradient, and
        :meth:`tell` needs only the value computed from it.

    See Also
    --------
    minimize : Runs the whole loop.
    solve : Solves one subproblem, for a loop of your own.

    Examples
    --------
    >>> import trsub
    >>> run = trsub.TrustRegion([3.0, 4.0])
    >>> while run.status is None and run.nit < 100:
    ...     x = run.ask()
    ...     accepted = run.tell(((x - 1) ** 2).sum(), 2 * (x - 1))
    >>> run.result().x.round(6)
    array([1., 1.])
    """

    _RECORDED = frozenset({"_run", "_settings", "_differentiates", "_asked", "_watched"})
    _record_from_legacy_state = staticmethod(pickled_runs.trust_region)

    def __init__(
        self,
        x0: Any,
        *,
        bounds: Any = None,
        model: Model | type[SelfScaledBFGS] | None = None,
        memory: int | None = None,
        solver: SubproblemSolver | None = None,
        scaling: Any = "auto",
        preconditioner: Any = None,
        storage: Any = None,
        radius_rule: RadiusRule | None = None,
        initial_radius: float | None = None,
        gtol: float | None = None,
        ftol: float | None = None,
        hessian: Callable[[Any], Any] | None = None,
        comm: Any = None,
        xp: Any = None,
        jac: str | None = None,
    ) -> None:
        space = space_of("x0", x0, comm, xp, allow_complex=True)
        self._differentiates = _is_automatic(jac, space)
        self._asked: Vector | None = None  # the point whose evaluation is awaited
        self._watched: autodiff.DifferentiablePoint | None = None
        settings = Settings(
            bounds=bounds,
            model=model,
            memory=memory,
            solver=solver,
            scaling=scaling,
            preconditioner=preconditioner,
            storage=storage,
            radius_rule=radius_rule,
            initial_radius=initial_radius,
            gtol=gtol,
            ftol=ftol,
            hessian=hessian,
        )
        self._run = build_run(space, x0, settings)
        self._settings = _settings_to_keep(settings, self._run)

    @property
    def status(self) -> Status | None:
        """How the run ended, or None while it goes on."""
        return self._run.status

    @status.setter
    def status(self, status: Status | None) -> None:
        self._run.status, self._run.specific_message, self._run.success_test = (
            status,
            None,
            None,
        )

    @property
    def gtol(self) -> float:
        """The value of ``optimality`` at which the run succeeds.

        Under the default stopping rule this is 1e-5, which is then only one of several
        conditions. Setting it replaces the default rule, and None brings that back.
        """
        gtol = self._run.tolerances.gtol
        return DEFAULT_GTOL if gtol is None else gtol

    @gtol.setter
    def gtol(self, gtol: float | None) -> None:
        self._run.tolerances.gtol = gtol = tolerance("gtol", gtol)
        self._settings = attrs.evolve(self._settings, gtol=gtol)

    @property
    def x(self) -> Any:
        """A copy of the iterate, which is the best point so far, like x0 in form."""
        return self._run.space.give(self._run.iterate.x)

    @property
    def fun(self) -> float:
        """The value at the iterate."""
        return self._run.iterate.f

    @property
    def jac(self) -> Any:
        """A copy of the gradient at the iterate."""
        return self._run.jac()

    @property
    def optimality(self) -> float:
        """max|g| at the iterate, without the entries that a bound holds."""
        return self._run.iterate.optimality

    @property
    def radius(self) -> float:
        """The radius, in the scaled variables or the preconditioner's norm."""
        return self._run.radius

    @property
    def nit(self) -> int:
        """The number of steps taken."""
        return self._run.nit

    def ask(self) -> Any:
        """Return the point to evaluate; the same one until :meth:`tell` is called."""
        run = self._run
        if run.status is not None:
            raise RuntimeError(f"The run has ended, so call result(). {run.message}")
        if self._asked is None:
            self._asked = run.next_point()
        if not self._differentiates:
            return run.space.give(self._asked)
        if self._watched is None:
            self._watched = autodiff.DifferentiablePoint(
                run.space.give(self._asked), run.space
            )
        return self._watched.point()

    def tell(self, f: Any, g: Any = None) -> bool:
        """Take the value and gradient at the point of :meth:`ask`.

        NaN or inf in either shrinks the radius; with such an f, g may be None.
        g is copied. Returns whether a step was taken.
        """
        run = self._run
        asked, differentiates = self._asked, g is None and self._differentiates
        if (asked is None and not run.evaluates_iterate) or (
            differentiates and not self._watched
        ):
            raise RuntimeError("tell has no point to refer to; call ask first.")
        if differentiates and self._watched:
            g = self._watched.gradient(f)
        evaluation = checked_evaluation(f, g, run.space)
        # Another release or processor, given a pickle, may choose another point.
        is_wanted = asked is None or _is_same(asked, run.next_point(), run.space)
        self._asked = self._watched = None
        return is_wanted and run.take_evaluation(*evaluation)

    def result(self) -> OptimizeResult:
        """Return the state as :func:`minimize` does; the run can still go on."""
        return self._run.result(last=False)

    def _record(self) -> Record:
        run, space = self._run, self._run.space

        def in_users_form(v: Vector | None) -> Any:
            return None if v is None else float(v) if v.ndim == 0 else space.give(v)

        settings = pickles.entries(self._settings, keys.SETTINGS)
        settings["model"] = pickles.model_entry(self._settings.model)
        settings["bounds"] = (
            in_users_form(run.region.lower),
            in_users_form(run.region.upper),
        )
        if settings["scaling"] is None:
            settings["scaling"] = in_users_form(run.model.sizes)
        return {
            "x0": self.x,
            "xp": pickles.xp_name(space.library),
            "comm": pickles.comm_entry(space.ranks),
            "differentiates": self._differentiates,
            "settings": settings,
            "run": _run_entry(run) if run.evaluations else None,
            "asked": None if self._asked is None else space.download(self._asked),
        }

    def _restore(self, record: Record) -> None:
        x0, comm = record["x0"], pickles.comm_of_entry(record["comm"])
        xp = pickles.xp_named(record.get("xp"))
        space = space_of("x0", x0, comm, xp, allow_complex=True)
        lower, upper = record["settings"].get("bounds", (None, None))
        bounds = None if lower is None and upper is None else Box(lower, upper)
        model = pickles.model_of_entry(record["settings"].get("model"))
        saved_settings = record["settings"] | {"bounds": bounds, "model": model}
        settings = Settings(**pickles.fields(saved_settings, keys.SETTINGS))
        self._run = build_run(space, x0, settings)
        self._settings = _settings_to_keep(settings, self._run)
        if record["run"] is not None:
            saved = _run_of_entry(**record["run"])
            self._run.model.adopt_settings(saved.header["problem"]["settings"])
            self._run.load(saved)
        self._differentiates, self._watched = record.get("differentiates", False), None
        self._asked = None if record["asked"] is None else space.upload(record["asked"])


def _settings_to_keep(settings: Settings, run: TrustRegionLoop) -> Settings:
    """Return the settings from which a pickled run can be built again.

    The caller may later change the arrays and the operator that were passed, and a
    factory may be impossible to pickle. So the model is replaced by a new operator, and
    the bounds and fixed sizes are left out, since the run has copies of those.
    """
    model, memory, space = settings.model, settings.memory, run.space
    if settings.hessian is not None:
        model = None
    elif not (model is None or isinstance(model, type) or is_self_scaled(model)):
        own, memory = run.settings()["memory"], None
        model = operator_from_model(model, own, space.n, space.ranks)
    scaling = settings.scaling if isinstance(settings.scaling, str | Scaling) else None
    return attrs.evolve(
        settings, model=model, memory=memory, scaling=scaling, bounds=None
    )


def _run_entry(run: TrustRegionLoop) -> Record:
    problem = {"shape": list(run.space.layout.shape), "settings": run.settings()}
    record = RunRecord({"problem": problem})
    run.save(record)
    return {"version": runs.VERSION, "header": record.header, "arrays": record.arrays}


def _run_of_entry(
    version: int, header: dict[str, Any], arrays: dict[str, Any]
) -> RunRecord:
    pickles.check_version(version, runs.VERSION)
    # The run writes to its arrays, and these may be shared, or mapped read-only.
    own = {name: np.array(array) for name, array in arrays.items()}
    return RunRecord(header, own).migrated(version)


def _is_same(u: Vector, v: Vector, space: Space) -> bool:
    return u is v or not space.totals([not bool(space.xp.all(u == v))])[0]


def _is_automatic(jac: Any, space: Space) -> bool:
    if jac is None:
        return False
    if not (isinstance(jac, str) and jac == "auto"):
        raise TypeError(f"jac is {jac!r}; pass 'auto', or give the gradient to tell.")
    if autodiff.differentiating_library(space) != "torch":
        raise ValueError(
            "jac is 'auto', but JAX differentiates only functions, and TrustRegion gets "
            "values; call tell(*jax.value_and_grad(fun)(x))."
        )
    return True
