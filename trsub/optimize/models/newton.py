"""The model with the user's own Hessian H.

It works in the variables ``x / sizes``. With W = diag(sizes * free), the subproblem has

    g = W @ gradient,        B = WHW + c * diag(1 - free),

where c > 0 has the magnitude of WHW. The last term keeps the variables that are held
at a bound from adding a null space or worsening the condition number.

Unless a direct solver is sure to be fast, the default is the truncated Newton method of
Steihaug, "The conjugate gradient method and trust regions in large scale optimization",
SIAM Journal on Numerical Analysis 20 (1983), doi:10.1137/0720042. Its relative tolerance,
the forcing term, is ``sqrt(||g|| / largest ||g|| so far)`` within fixed limits.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
import scipy.sparse

from trsub._checks import NotFinite
from trsub.optimize.models.hessians import negative_curvature, symmetrized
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

# The limits of the forcing term.
_LEAST_FORCING_TERM = 1e-6
_MOST_FORCING_TERM = 0.1
# Near a curved valley of minima, the Hessian has negative curvature of the order of
# ||g|| / ||x||. Up to this multiple of that is ignored, or such a point would be taken
# for a saddle point.
_VALLEY_CURVATURE_FACTOR = 100
# A step along negative curvature has failed unless its ratio of actual to predicted
# decrease is above this.
_LEAST_SUCCESSFUL_RATIO = 0.1
# Each failure multiplies the length of the next such step by this factor.
_SHRINKAGE_PER_FAILURE = 0.1
# After more than this number of consecutive failures, no further such step is tried.
_MAX_FAILED_CURVATURE_STEPS = 20


@attrs.frozen
class _SavedNewtonModel:
    largest_gradient: float
    nhev: int
    failed_curvature_steps: int = 0


class NewtonModel(LocalModel):
    """The Hessian at the iterate, in those variables ``x / sizes`` that are free.

    The ``detail`` of each :class:`Step` is the step s in the user's variables.
    """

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
        self._largest_gradient_norm = 0.0
        self._nhev = 0
        # The scaled gradient, and the mask of the free variables.
        self._g: Vector = None
        self._free: Vector | None = None
        # The error of the latest Hessian, as far as its asymmetry shows it.
        self._asymmetry = 0.0
        self._failed_curvature_steps = 0
        # Whether a step along negative curvature has been proposed but not yet judged.
        self._curvature_step_is_pending = False
        # These are computed when they are first needed at an iterate.
        self._operator: Any = None  # B
        self._direct_solver: SubproblemSolver | None = None
        self._g_norm: float | None = None
        self._negative_curvature: tuple[float, Vector] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_operator": None}

    def set_iterate(self, at: Iterate) -> None:
        """Store the scaled gradient, and discard the previous iterate's Hessian."""
        self._operator = self._g_norm = self._negative_curvature = None
        self._free = None if at.free is None else self._space.cast(at.free)
        weights = self._weights()
        self._g = at.g if weights is None else at.g * weights

    def reset(self) -> None:
        """Do nothing, since the Hessian does not depend on earlier steps."""

    def gradient_norm(self) -> float:
        """Return ||g||, or ``sqrt(g'Pg)`` with a preconditioner P."""
        if self._g_norm is None:
            self._g_norm = euclidean = self._space.norm(self._g)
            if self._P is not None and euclidean:
                _, uPu = self._P.checked_product(self._g / euclidean, self._free)
                self._g_norm *= math.sqrt(uPu)
        return self._g_norm

    def reference_lengths(self, at: Iterate) -> tuple[float, float]:
        """Return ``||x / sizes||`` and 1.

        With a preconditioner P, return the lengths in the model's norm of the steps
        along Pg that have those Euclidean norms.
        """
        space, sizes = self._space, self.sizes
        unit_length = 1.0
        g_norm = space.norm(self._g)
        if self._P is not None and g_norm:
            Pu, uPu = self._P.checked_product(self._g / g_norm, self._free)
            unit_length = math.sqrt(uPu) / space.norm(Pu)
        x_norm = space.norm(at.x if sizes is None else at.x / sizes)
        return x_norm * unit_length, unit_length

    def compute_step(self, at: Iterate, radius: float) -> Step:
        """Solve the subproblem, and project the step onto the bounds."""
        space = self._space
        B = self._operator_at(at)
        self._largest_gradient_norm = max(
            self._largest_gradient_norm, self.gradient_norm()
        )
        solver = self._choose_solver()
        solution = solve_with(solver, B, self._g, radius, comm=space.ranks.comm)
        scaled = solution.step if self._free is None else solution.step * self._free
        length, slope = space.norm(scaled), space.dot(self._g, scaled)
        if getattr(solver, "preconditioner", None) is not None:
            # The norm sqrt(s'P^-1 s) cannot be computed from products with P. It is the
            # radius on the boundary, and at least -g's / sqrt(g'Pg) inside.
            is_interior = self._P is not None and solution.case == Case.INTERIOR
            length = -slope / self.gradient_norm() if is_interior else radius
        s = scaled if self.sizes is None else scaled * self.sizes
        full_step = Step(at.x + s, length, slope, -solution.value, s)
        if self._free is None or not full_step.predicted > 0:
            return full_step
        clipped = functools.partial(self._clipped_step, at, full_step)
        curvature = 2 * (solution.value - slope)
        return projected_search(clipped, 1.0, slope, curvature)

    def update(
        self, step: Step, trial: Trial, old: Iterate, new: Iterate, is_above_noise: bool
    ) -> tuple[float, float]:
        """Count a failed step along negative curvature; move to ``new`` if accepted."""
        if self._curvature_step_is_pending:
            if trial.ratio > _LEAST_SUCCESSFUL_RATIO:
                self._failed_curvature_steps = 0
            else:
                self._failed_curvature_steps += 1
            self._curvature_step_is_pending = False
        if trial.accepted:
            self.set_iterate(new)
        sy = self._space.dot(new.g, step.detail) - step.slope
        return sy, 1.0

    def negative_curvature_step(
        self, at: Iterate, path_length: float, tolerance: float
    ) -> Step | None:
        """Return a step along negative curvature, which is shorter after each failure."""
        space, sizes = self._space, self.sizes
        length_scale = max(space.norm(at.x if sizes is None else at.x / sizes), 1.0)
        if self._P is None:  # otherwise the path's length is in another norm
            length_scale = max(length_scale, path_length)
        if self._negative_curvature is None:
            self._negative_curvature = self._find_negative_curvature(at, length_scale)
        if self._curvature_step_is_pending:
            # update was not called for the previous such step, so f was not finite there.
            self._failed_curvature_steps += 1
            self._curvature_step_is_pending = False
        failures = self._failed_curvature_steps
        if self._negative_curvature is None or failures > _MAX_FAILED_CURVATURE_STEPS:
            return None
        curvature, direction = self._negative_curvature
        length = length_scale * _SHRINKAGE_PER_FAILURE**failures
        step = self._step_with_better_sign(at, direction, curvature, length)
        least_decrease = tolerance if failures else 0
        self._curvature_step_is_pending = step.predicted > least_decrease
        return step if self._curvature_step_is_pending else None

    def exact_subproblem(
        self, at: Iterate
    ) -> tuple[Callable[[Vector], Vector], Vector] | None:
        """Return the product with B, and g; None if the Hessian is not finite."""
        try:
            B = self._operator_at(at)
        except NotFinite:  # a minimizer may lack second derivatives
            return None
        return (B if callable(B) else B.__matmul__), self._g

    def solver_error(self, at: Iterate, radius: float) -> str | None:
        """Return a message if the user's solver is wrong on the present subproblem."""
        if self._solver is None:
            return None
        B, comm = self._operator_at(at), self._space.ranks.comm
        return check_solver_step(self._choose_solver(), B, self._g, radius, comm)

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
        """Write the largest gradient norm and the counts; the Hessian is not saved."""
        # A resumed run evaluates the present Hessian again, which must not count twice.
        nhev = self._nhev - (self._operator is not None)
        saved = _SavedNewtonModel(
            self._largest_gradient_norm, nhev, self._failed_curvature_steps
        )
        record.put("Newton model", saved)

    def load(self, record: RunRecord, at: Iterate) -> None:
        """Restore the state that :meth:`save` wrote."""
        saved = record.get("Newton model", _SavedNewtonModel)
        self._largest_gradient_norm = saved.largest_gradient
        self._nhev = saved.nhev
        self._failed_curvature_steps = saved.failed_curvature_steps
        self.set_iterate(at)

    def _find_negative_curvature(
        self, at: Iterate, length_scale: float
    ) -> tuple[float, Vector] | None:
        """Return d'Bd and a unit vector d for which it is significantly negative."""
        space = self._space
        if self._free is not None and space.norm(self._free) == 0:
            return None
        valley_curvature = _VALLEY_CURVATURE_FACTOR * space.norm(self._g) / length_scale
        try:
            B = self._operator_at(at)
            return negative_curvature(B, space, max(valley_curvature, self._asymmetry))
        except NotFinite:  # a minimizer may lack second derivatives
            return None

    def _step_with_better_sign(
        self, at: Iterate, direction: Vector, curvature: float, length: float
    ) -> Step:
        """Return the better of the steps ``+-length * direction``, after clipping.

        ``direction`` is a unit vector d in the scaled variables; ``curvature`` is d'Bd.
        """
        scaled = direction * length
        scaled = scaled if self._free is None else scaled * self._free
        s = scaled if self.sizes is None else scaled * self.sizes
        slope = self._space.dot(self._g, scaled)
        decrease = -curvature * length * length / 2
        steps = [
            Step(at.x + s * sign, length, sign * slope, decrease - sign * slope, s * sign)
            for sign in (1, -1)
        ]
        if self._free is not None:
            steps = [self._clipped_step(at, step, 1.0) for step in steps]
        return max(steps, key=lambda step: step.predicted)

    def _weights(self) -> Vector | None:
        """Return ``sizes * free``, the diagonal of W, or None if W is the identity."""
        if self.sizes is None:
            return self._free
        return self.sizes if self._free is None else self.sizes * self._free

    def _choose_solver(self) -> SubproblemSolver:
        """Return the user's solver, or else a direct one, or else Steihaug's method."""
        P = self._P
        solver = self._solver or (self._direct_solver if P is None else None)
        if solver is None:
            relative_norm = self.gradient_norm() / (self._largest_gradient_norm or 1.0)
            forcing_term = max(math.sqrt(relative_norm), _LEAST_FORCING_TERM)
            solver = Steihaug(min(forcing_term, _MOST_FORCING_TERM))
        if P is None:
            return solver
        assert isinstance(solver, Steihaug)
        times = functools.partial(P.times, free=self._free)
        return attrs.evolve(solver, preconditioner=times)

    def _clipped_step(self, at: Iterate, full_step: Step, fraction: float) -> Step:
        """Return this fraction of a step, projected onto the bounds."""
        space, sizes, full_s = self._space, self.sizes, full_step.detail
        unclipped = at.x + full_s * fraction
        point = self._region.inside(unclipped)
        if fraction == 1 and space.norm(point - unclipped) == 0:
            return full_step
        s = point - at.x
        scaled = s if sizes is None else s / sizes
        B = self._operator
        slope = space.dot(self._g, scaled)
        curvature = space.dot(scaled, B(scaled) if callable(B) else B @ scaled)
        # The length may be in a preconditioner's norm, so it is reduced in proportion.
        full_norm = space.norm(full_s if sizes is None else full_s / sizes)
        length = full_step.length * (space.norm(scaled) / full_norm)
        return Step(point, length, slope, -slope - curvature / 2, s, True)

    def _operator_at(self, at: Iterate) -> Any:
        """Return B, and evaluate the Hessian if that has not been done at the iterate."""
        if self._operator is None:
            self._operator = self._build_operator(self._hessian(self._space.give(at.x)))
            self._nhev += 1
        return self._operator

    def _build_operator(self, H: Any) -> Any:
        """Check the user's Hessian H, look for a direct solver, and return B."""
        space, weights = self._space, self._weights()
        with space.ranks.raising_on_all_ranks():
            H, asymmetry = symmetrized(H)
            operand = Operand(H, space.layout, space.ranks, "the Hessian")
        # WHW is dense if H is dense, but is not a compact operator if H is one.
        keeps_structure = weights is None or operand.dense is not None
        self._direct_solver = direct_solver(operand) if keeps_structure else None
        is_serial = space.ranks.size == 1
        self._asymmetry = asymmetry if self.sizes is None and is_serial else 0.0
        matrix: Any = operand.dense
        if scipy.sparse.issparse(H) and is_serial:
            matrix = scipy.sparse.csr_array(H, dtype=np.float64)
        if matrix is not None:
            return self._restricted_matrix(matrix, weights)
        if weights is None:
            is_structured = operand.has_spectrum or operand.preconditioned is not None
            return H if is_structured else operand.borrow_product
        return self._restricted_product(operand, weights)

    def _restricted_matrix(self, H: Any, weights: Vector | None) -> Any:
        """Return B as a matrix, where c is the largest magnitude on WHW's diagonal."""
        if weights is None:
            return H
        held = 0.0 if self._free is None else 1 - self._free
        WHW = H * weights * weights[:, None]
        c = np.abs(WHW.diagonal()).max() or 1.0
        return WHW + scipy.sparse.diags_array(np.zeros(self._space.n) + held * c)

    def _restricted_product(
        self, H: Operand, weights: Vector
    ) -> Callable[[Vector], Vector]:
        """Return a function that multiplies by B, where c is ``||WHWg|| / ||g||``."""
        space = self._space

        def times_WHW(v: Vector) -> Vector:
            return weights * H.borrow_product(weights * v)

        g_norm = space.norm(self._g)
        if self._free is None or g_norm == 0:
            return times_WHW
        held_diagonal = 1 - self._free
        held_diagonal *= space.norm(times_WHW(self._g / g_norm))
        return lambda v: times_WHW(v) + held_diagonal * v
