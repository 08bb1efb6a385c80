"""The model with the user's own Hessian."""

import math
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from trsub._checks import Array
from trsub.optimize.local_model import LocalModel, Proposal, check_settings
from trsub.optimize.radius import Trial
from trsub.solvers.base import SubproblemSolver
from trsub.solvers.dispatch import best_solver, solve
from trsub.solvers.operand import Operand
from trsub.solvers.ssm import SSM
from trsub.solvers.steihaug import Steihaug
from trsub.space import Layout, Ranks
from trsub.storage.files import Stored


@attrs.define(eq=False, slots=False)
class NewtonModel(LocalModel):
    """The Hessian at the iterate, in the variables ``x / sizes``."""

    hessian: Callable[[Any], Any]
    solver: SubproblemSolver | None
    sizes: Array | None
    layout: Layout
    ranks: Ranks
    steepest: float = 0.0  # the longest gradient so far
    nhev: int = 0
    _g: Array = attrs.field(init=False)
    _step: Array = attrs.field(init=False)
    _operator: Any = attrs.field(init=False, default=None)

    def start(self, g: Array) -> None:
        """Note the gradient; the Hessian is evaluated when a step is needed."""
        self._operator = None
        self._g = g if self.sizes is None else g * self.sizes

    def forget(self, g: Array) -> None:
        """Do nothing, since nothing was learnt."""

    def norms(self, x: Array) -> tuple[float, float]:
        """Return the lengths of x and g in the scaled variables."""
        scaled = x if self.sizes is None else x / self.sizes
        return self.ranks.norm(scaled), self.ranks.norm(self._g)

    def propose(self, x: Array, radius: float) -> tuple[Array, Proposal]:
        """Solve the subproblem, more exactly as the gradient falls."""
        if self._operator is None:
            self._operator = self._scaled_hessian(x)
        g_norm = self.ranks.norm(self._g)
        self.steepest = max(self.steepest, g_norm)
        solver = self.solver or best_solver(self._operator, self.ranks.size > 1)
        if self.solver is None and isinstance(solver, SSM):
            solver = Steihaug(min(max(math.sqrt(g_norm / self.steepest), 1e-6), 0.1))
        solution = solve(self._operator, self._g, radius, solver, comm=self.ranks.comm)
        scaled = solution.step
        self._step = scaled if self.sizes is None else scaled * self.sizes
        reach, slope = self.ranks.norm(scaled), self.ranks.dot(self._g, scaled)
        if getattr(solver, "preconditioner", None) is not None:
            # The region is in another norm, of which only the boundary is known.
            reach = radius
        return x + self._step, Proposal(reach, -solution.value, slope)

    def measure(self, g: Array, new_g: Array) -> list[float]:
        """Return the slope at the end of the step."""
        return [float(new_g @ self._step)]

    def observe(self, new_g: Array, sums: list[float]) -> float:
        """Return the slope at the end of the step."""
        return sums[0]

    def learn(self, trial: Trial, g: Array, precise: bool) -> float:
        """Move on if the step was taken."""
        if trial.accepted:
            self.start(g)
        return 1.0

    def report(self, keep_going: bool) -> dict[str, Any]:
        """Return the number of Hessians evaluated."""
        return {"model": None, "nhev": self.nhev}

    def export(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """Return the two numbers that outlast an iterate, and the sizes."""
        header = {
            "settings": self._settings(),
            "steepest": self.steepest,
            "nhev": self.nhev,
        }
        return header, {} if self.sizes is None else {"sizes": self.sizes}

    def restore(self, header: dict[str, Any], stored: Stored) -> None:
        """Take them back."""
        check_settings(header["settings"], self._settings(), stored)
        self.steepest, self.nhev = float(header["steepest"]), int(header["nhev"])
        if self.sizes is not None:
            self.sizes = stored.array("sizes", self.sizes.shape)
        self.start(stored.array("g", (self.layout.size,)))

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_operator": None}

    def _settings(self) -> dict[str, Any]:
        return {"model": "Hessian", "scaling": "none" if self.sizes is None else "fixed"}

    def _scaled_hessian(self, x: Array) -> Any:
        given, sizes = self.hessian(self.layout.restore(x.copy())), self.sizes
        self.nhev += 1
        with self.ranks.together():
            checked = Operand(given, self.layout, self.ranks, "the Hessian")
        if checked.dense is not None:
            return (
                checked.dense if sizes is None else checked.dense * np.outer(sizes, sizes)
            )
        if sizes is not None:
            return lambda v: sizes * checked.borrow_product(sizes * v)
        return given if checked.has_spectrum else checked.borrow_product
