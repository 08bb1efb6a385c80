"""The model with the user's own Hessian.

By default it is the truncated Newton method of Steihaug, "The conjugate gradient
method and trust regions in large scale optimization", SIAM Journal on Numerical
Analysis 20 (1983), doi:10.1137/0720042.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
import scipy.sparse

from trsub._checks import NotFinite
from trsub.optimize.models.hessians import negative_curvature, symmetrised
from trsub.optimize.models.preconditioner import Preconditioner
from trsub.optimize.step.local_model import (
    LocalModel,
    Step,
    check_solver_step,
    projected_search,
)
from trsub.optimize.step.radius import Trial
from trsub.optimize.step.region import Iterate, Region
from trsub.solvers.base import SubproblemSolver
from trsub.solvers.dispatch import direct_solver, solve_with
from trsub.solvers.problem.operand import Operand
from trsub.solvers.solution import Case
from trsub.solvers.steihaug import Steihaug
from trsub.space import Vector
from trsub.storage.runs import RunRecord

_CURVED_VALLEY = 100
# Each is ten times shorter than the one before.
_MAX_FAILED_ESCAPES = 20


@attrs.frozen
class _SavedNewtonModel:
    largest_gradient: float
    nhev: int
    failed_curvature_steps: int = 0


class NewtonModel(LocalModel):
    """The Hessian at the iterate, in the free ones of the variables ``x / sizes``."""

    def __init__(
        self,
        region: Region,
        hessian: Callable[[Any], Any],
        solver: SubproblemSolver | None,
        sizes: Vector | None,
        P: Preconditioner | None,
    ) -> None:
        self._region, self._space, self._hessian = region, region.space, hessian
        self._solver, self.sizes, self._P = solver, sizes, P
        self._steepest, self._nhev = 0.0, 0  # the longest gradient so far
        self._g: Vector = None
        self._asymmetry = 0.0
        self._failed_curvature_steps, self._is_escaping = 0, False
        self._lowest: tuple[float, Vector] | None = None
        self._free: Vector | None = None
        # These are found when they are first needed at an iterate.
        self._direct: SubproblemSolver | None = None
        self._operator: Any = None
        self._g_norm: float | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_operator": None}

    def set_iterate(self, at: Iterate) -> None:
        """Note the gradient."""
        self._operator = self._g_norm = self._lowest = None
        self._free = None if at.free is None else self._space.cast(at.free)
        weights = self._weights()
        self._g = at.g if weights is None else at.g * weights

    def reset(self) -> None:
        """Do nothing, since nothing was learnt."""

    def gradient_norm(self) -> float:
        """Return the length of the scaled, free gradient, in the norm of P if any."""
        if self._g_norm is None:
            self._g_norm = size = self._space.norm(self._g)
            if self._P is not None and size:
                self._g_norm *= math.sqrt(self._P.checked(self._g / size, self._free)[1])
        return self._g_norm

    def reference_lengths(self, at: Iterate) -> tuple[float, float]:
        """Return the lengths of x and of a unit move; with P, of such moves along Pg."""
        space, sizes = self._space, self.sizes
        unit, size = 1.0, space.norm(self._g)
        if self._P is not None and size:
            direction, squares = self._P.checked(self._g / size, self._free)
            unit = math.sqrt(squares) / space.norm(direction)
        return space.norm(at.x if sizes is None else at.x / sizes) * unit, unit

    def compute_step(self, at: Iterate, radius: float) -> Step:
        """Solve the subproblem, more exactly as the gradient falls."""
        space, B = self._space, self._operator_at(at)
        self._steepest = max(self._steepest, self.gradient_norm())
        solver = self._chosen_solver()
        solution = solve_with(solver, B, self._g, radius, comm=space.ranks.comm)
        scaled = solution.step if self._free is None else solution.step * self._free
        length, slope = space.norm(scaled), space.dot(self._g, scaled)
        if getattr(solver, "preconditioner", None) is not None:
            # In that norm, only the boundary and a lower bound are known.
            inside = self._P is not None and solution.case == Case.INTERIOR
            length = -slope / self.gradient_norm() if inside else radius
        move = scaled if self.sizes is None else scaled * self.sizes
        whole = Step(at.x + move, length, slope, -solution.value, move)
        if self._free is None or not whole.predicted > 0:
            return whole
        clipped = functools.partial(self._clipped, at, whole)
        return projected_search(clipped, 1.0, slope, 2 * (solution.value - slope))

    def update(
        self, step: Step, trial: Trial, old: Iterate, new: Iterate, is_above_noise: bool
    ) -> tuple[float, float]:
        """Move on if the step was taken."""
        if self._is_escaping:
            self._failed_curvature_steps = (
                0 if trial.ratio > 0.1 else self._failed_curvature_steps + 1
            )
            self._is_escaping = False
        if trial.accepted:
            self.set_iterate(new)
        return self._space.dot(new.g, step.detail) - step.slope, 1.0

    def negative_curvature_step(
        self, at: Iterate, path_length: float, tolerance: float
    ) -> Step | None:
        """Return a step along negative curvature; a shorter one if that has failed."""
        space, sizes = self._space, self.sizes
        size = max(space.norm(at.x if sizes is None else at.x / sizes), 1.0)
        size = size if self._P is not None else max(size, path_length)
        self._lowest = self._lowest or self._lowest_curvature(at, size)
        self._failed_curvature_steps += self._is_escaping  # f was not finite there
        self._is_escaping = False
        if self._lowest is None or self._failed_curvature_steps > _MAX_FAILED_ESCAPES:
            return None
        curvature, direction = self._lowest
        length = size * 0.1**self._failed_curvature_steps
        scaled = direction * length
        scaled = scaled if self._free is None else scaled * self._free
        move = scaled if sizes is None else scaled * sizes
        slope, fall = space.dot(self._g, scaled), -curvature * length * length / 2
        steps = [
            Step(
                at.x + move * sign, length, sign * slope, fall - sign * slope, move * sign
            )
            for sign in (1, -1)
        ]
        if self._free is not None:
            steps = [self._clipped(at, step, 1.0) for step in steps]
        best = max(steps, key=lambda step: step.predicted)
        self._is_escaping = best.predicted > (
            tolerance if self._failed_curvature_steps else 0
        )
        return best if self._is_escaping else None

    def solver_error(self, at: Iterate, radius: float) -> str | None:
        """Check a solver of the user's on the present model."""
        if self._solver is None:
            return None
        B, comm = self._operator_at(at), self._space.ranks.comm
        return check_solver_step(self._chosen_solver(), B, self._g, radius, comm)

    def result_fields(self, last: bool) -> dict[str, Any]:
        """Return the number of Hessians evaluated."""
        return {"model": None, "nhev": self._nhev}

    def settings(self) -> dict[str, Any]:
        """Return the kind of scaling, and whether there is a preconditioner."""
        return {
            "model": "Hessian",
            "scaling": "none" if self.sizes is None else "fixed",
            "preconditioner": self._P is not None,
        }

    def save(self, record: RunRecord) -> None:
        """Write the numbers that outlast an iterate."""
        # A Hessian in hand will be evaluated again, and must not count twice.
        nhev = self._nhev - (self._operator is not None)
        record.put(
            "Newton model",
            _SavedNewtonModel(self._steepest, nhev, self._failed_curvature_steps),
        )

    def load(self, record: RunRecord, at: Iterate) -> None:
        """Take them back."""
        saved = record.get("Newton model", _SavedNewtonModel)
        self._steepest, self._nhev = saved.largest_gradient, saved.nhev
        self._failed_curvature_steps = saved.failed_curvature_steps
        self.set_iterate(at)

    def _lowest_curvature(self, at: Iterate, size: float) -> tuple[float, Vector] | None:
        space = self._space
        if self._free is not None and space.norm(self._free) == 0:
            return None
        # Beside a curved valley of minima, g itself causes this much curvature.
        slack = _CURVED_VALLEY * space.norm(self._g) / size
        try:
            B = self._operator_at(at)
            return negative_curvature(B, space, max(slack, self._asymmetry))
        except NotFinite:  # a minimizer may lack second derivatives
            return None

    def _weights(self) -> Vector | None:
        if self.sizes is None or self._free is None:
            return self._free if self.sizes is None else self.sizes
        return self.sizes * self._free

    def _chosen_solver(self) -> SubproblemSolver:
        P = self._P
        solver = self._solver or (self._direct if P is None else None)
        if solver is None:
            progress = self.gradient_norm() / (self._steepest or 1.0)
            solver = Steihaug(min(max(math.sqrt(progress), 1e-6), 0.1))
        if P is None:
            return solver
        assert isinstance(solver, Steihaug)
        times = functools.partial(P.times, free=self._free)
        return attrs.evolve(solver, preconditioner=times)

    def _clipped(self, at: Iterate, whole: Step, share: float) -> Step:
        space, sizes = self._space, self.sizes
        wanted = at.x + whole.detail * share
        point = self._region.inside(wanted)
        if share == 1 and space.norm(point - wanted) == 0:
            return whole
        move = point - at.x
        scaled = move if sizes is None else move / sizes
        B = self._operator
        slope = space.dot(self._g, scaled)
        curvature = space.dot(scaled, B(scaled) if callable(B) else B @ scaled)
        unclipped = space.norm(whole.detail if sizes is None else whole.detail / sizes)
        length = whole.length * (space.norm(scaled) / unclipped)
        return Step(point, length, slope, -slope - curvature / 2, move, True)

    def _operator_at(self, at: Iterate) -> Any:
        if self._operator is None:
            self._operator = self._restricted(self._hessian(self._space.give(at.x)))
            self._nhev += 1
        return self._operator

    def _restricted(self, given: Any) -> Any:
        """Return the Hessian in the scaled variables, with the held ones set apart.

        Those get a positive curvature of the others' size, so that they bring
        neither a null space nor a worse condition number.
        """
        space, weights = self._space, self._weights()
        with space.ranks.together():
            given, asymmetry = symmetrised(given)
            checked = Operand(given, space.layout, space.ranks, "the Hessian")
        # Weights keep an array dense, but not a compact operator compact.
        keeps_form = weights is None or checked.dense is not None
        self._direct = direct_solver(checked) if keeps_form else None
        self._asymmetry = (
            asymmetry if self.sizes is None and space.ranks.size == 1 else 0.0
        )
        matrix: Any = checked.dense
        if scipy.sparse.issparse(given) and space.ranks.size == 1:
            matrix = scipy.sparse.csr_array(given, dtype=np.float64)
        if weights is None:
            whole = given if checked.has_spectrum else checked.borrow_product
            return whole if matrix is None else matrix
        held = 0.0 if self._free is None else 1 - self._free
        if matrix is not None:
            matrix = matrix * weights * weights[:, None]
            level = np.abs(matrix.diagonal()).max() or 1.0
            return matrix + scipy.sparse.diags_array(np.zeros(space.n) + held * level)

        def product(v: Vector) -> Vector:
            return weights * checked.borrow_product(weights * v)

        size = space.norm(self._g)
        if self._free is None or size == 0:
            return product
        held *= space.norm(product(self._g / size))
        return lambda v: product(v) + held * v
