"""The trust-region step of any quasi-Newton type, from the Gram matrix of its pairs.

The matrix B is a multiple of I outside the span of the pairs. So the solution of

    minimize g'p + p'Bp/2    subject to    ||p|| <= radius

can be sought in the span of g and the pairs, which are the rows of ``memory.py``. It is
returned as the weights of a linear combination of the rows, and no n-vector is read.

The *general method* expresses the rows in an orthonormal basis, builds B in those
coordinates, and calls a subproblem solver.

The *closed form* is faster. It applies if the user has given neither a solver nor a gamma
rule that needs coordinates, and the type declares a compact form that is positive
definite. For shifts from 0 upward, it solves
``(B/gamma + shift*I) w = rows[0]`` by that form. The step is
``p = -(gradient_unit / gamma) * w``, so it is on the boundary if ||w|| equals
``bound = radius * gamma / gradient_unit``. While ||w|| is much larger than that,

    shift += (||w|| / bound - 1) * w'w / w'(B/gamma + shift*I)^-1 w.

This is the Newton iteration of Moré and Sorensen, "Computing a trust region step", SIAM
Journal on Scientific and Statistical Computing 4 (1983), doi:10.1137/0904038.
"""

import math
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
from scipy.linalg import lapack

from trsub._checks import Array
from trsub._floats import identity, length, symmetric_eigenpairs
from trsub.operators.compact import operator_from_core
from trsub.optimize.models.limited_memory.memory import PairMemory
from trsub.optimize.step.local_model import check_solver_step
from trsub.solvers.base import SubproblemSolver
from trsub.solvers.obs import DiagonalProblem, solve_diagonal
from trsub.storage.runs import RunRecord
from trsub.updates.gamma import SafeGamma
from trsub.updates.pairs import Coordinates, Pairs
from trsub.updates.shifted_systems import ShiftedSystems
from trsub.updates.window import Recursion, Window

# A step of up to this multiple of the radius is simply shortened to the radius. With
# t = 1/1.25, it keeps at least 2t - t^2 = 96% of the optimal decrease.
_MAX_LENGTH_OVER_RADIUS = 1.25
# After this number of shifts, a closed form leaves the step to the general method.
_MAX_SHIFTS = 30


@attrs.define(eq=False)
class Direction:
    """The step ``length * d``, for the unit vector ``d = weights @ rows``."""

    weights: Array
    length: float
    slope: float  # g'd
    curvature: float  # d'Bd
    #: The gamma from which the recursion of the step's B has started.
    gamma: float


@attrs.define(eq=False)
class _Matrix:
    """B for one Gram matrix and one set of pairs, in the forms that were asked for."""

    #: The contents of the pairs, whose Gram matrix may later be changed in place.
    key: tuple[Any, ...]
    #: The present gammas for which this B is valid: the given one and the rule's choice.
    gammas: list[float]
    #: The closed form with its gamma, or None if there is none.
    closed: tuple[float, ShiftedSystems] | None
    general: tuple[Coordinates, Window] | None = None
    #: The true sizes of the pairs in ``general``, on which a gamma rule may depend.
    units: list[float] | None = None


class StepFormula:
    """Computes steps with a type's own update, and with the user's solver if given.

    The argument ``gamma`` of each method is the present one. It applies unless the type's
    gamma rule chooses another. The methods from :meth:`record_prediction` to :meth:`load`
    do nothing here; they let a subclass learn from the trials.
    """

    def __init__(self, recursion: Recursion, solver: SubproblemSolver | None) -> None:
        self.recursion, self.solver = recursion, solver
        # Testing a new pair builds the B that the next step needs too.
        self._latest: _Matrix | None = None

    def usable_pairs(self, pairs: Pairs) -> Pairs:
        """Return the pairs that are valid in the free variables."""
        if isinstance(self.recursion.rule, SafeGamma):
            # That rule would also leave out all pairs before one with s'y <= 0.
            return pairs.with_positive_curvature()
        return pairs.subset(pairs.gram.diagonal().take(pairs.step_rows) > pairs.rounding)

    def closed_form(
        self, pairs: Pairs, gamma: float
    ) -> tuple[float, ShiftedSystems] | None:
        """Return gamma and the systems of B/gamma, or None if there is no closed form."""
        return self._matrix(pairs, gamma).closed

    def direction(self, pairs: Pairs, gamma: float, radius: float) -> Direction:
        """Return the solver's step, or else one with 96% of the optimal decrease."""
        step = None
        if (closed := self.closed_form(pairs, gamma)) is not None:
            step = _closed_form_step(pairs, *closed, radius)
        elif self.solver is None and len(pairs) == 0 and gamma > 0:  # w is row 0
            weights = identity(len(pairs.gram))[0].copy()
            step = _shortened_step(pairs, weights, pairs.gram[0], gamma, 0.0, radius)
        if step is not None:
            return step
        coordinates, window = self._in_coordinates(pairs, gamma)
        g = coordinates.g
        if self.solver is None:
            p = newton_step(*window.matrix(), g)
            if p is None or not length(p) <= radius:
                p = exact_step(*window.matrix(), g, radius)
            direction = direction_along(p, coordinates, *window.matrix())
            direction.gamma = window.gamma  # and not the one of the complement
            return direction
        B = operator_from_core(*window.matrix())
        solution = self.solver.solve(B, g, radius)
        norm = length(solution.step)
        d = solution.step / (norm or 1.0)
        slope = float(g.dot(d))
        curvature = 2 * (solution.value / norm - slope) / norm if norm else 0.0
        return Direction(coordinates.weights(d), norm, slope, curvature, window.gamma)

    def curvature(self, pairs: Pairs, gamma: float, products: Array, vv: float) -> float:
        """Return v'Bv, given the inner products of v with the rows, and v'v."""
        if len(pairs) == 0:
            return gamma * vv
        if (closed := self.closed_form(pairs, gamma)) is not None:
            curvature = closed[0] * closed[1].curvature(products, vv)
            if 0 <= curvature < math.inf:
                return curvature
        coordinates, window = self._in_coordinates(pairs, gamma)
        in_span = coordinates.project(products)
        outside_squared = max(vv - float(in_span @ in_span), 0.0)
        complement_gamma, _ = window.matrix()
        return float(in_span @ window.times(in_span)) + complement_gamma * outside_squared

    def admits(self, memory: PairMemory, factor: float, gamma: float) -> bool:
        """Tell whether the B with the spare pair as its newest would use that pair.

        The spare pair is the trial's, and ``factor`` scales its y; see ``memory.py``.
        """
        pairs = memory.pairs(factor)
        if memory.free is not None:
            pairs = self.usable_pairs(pairs)
        if not _ends_with(pairs, memory.spare_row):
            return False
        if (closed := self.closed_form(pairs, gamma)) is not None:
            return _ends_with(closed[1].pairs, memory.spare_row)
        if not memory.gram.item(memory.spare_row, memory.spare_row) > 0:
            return False
        return self._in_coordinates(pairs, gamma)[1].satisfies_newest_pair()

    def newton_step_length(self, pairs: Pairs, gamma: float) -> float | None:
        """Return ``||B^-1 g||`` if B is positive definite, and else None."""
        coordinates, window = self._in_coordinates(pairs, gamma)
        step = newton_step(*window.matrix(), coordinates.g)
        return None if step is None else length(step)

    def solver_error(self, pairs: Pairs, gamma: float, radius: float) -> str | None:
        """Return a message if the user's subproblem solver gives a wrong answer."""
        if self.solver is None:
            return None
        coordinates, window = self._in_coordinates(pairs, gamma)
        B = operator_from_core(*window.matrix())
        return check_solver_step(self.solver, B, coordinates.g, radius)

    def record_prediction(
        self, pairs: Pairs, gamma: float, products: Array, vv: float, vBv: float
    ) -> None:
        """Record the predicted curvature v'Bv, where v is the row of the trial step.

        ``products`` holds the inner products of v with the rows.
        """

    def record_actual_curvature(self, sy: float) -> None:
        """Record s'y of the trial's pair, scaled so that s is the step's row."""

    def correct_gamma(
        self, memory: PairMemory, gamma: float, sy: float, is_above_noise: bool
    ) -> None:
        """Adjust gamma, after the trial's pair has become the newest.

        ``sy`` is as in :meth:`record_actual_curvature`, but 0 if the step was rejected.
        """

    def final_combination(self) -> Callable[[Array], Array] | None:
        """Return a function from S'Y to the combinations of the pairs for the result.

        None means that the result gets the pairs as they are.
        """
        return None

    def save(self, record: RunRecord) -> None:
        """Write what was learned from the trials, if anything."""

    def load(self, record: RunRecord) -> None:
        """Restore the state that :meth:`save` wrote."""

    def _matrix(self, pairs: Pairs, gamma: float) -> _Matrix:
        """Return B for these pairs, which is built only if they have changed."""
        contents = pairs.gram, pairs.step_rows, pairs.factors
        key = (pairs.gradient_unit, *map(np.ndarray.tobytes, contents))
        latest = self._latest
        if latest is not None and gamma in latest.gammas and key == latest.key:
            return latest
        self._latest = latest = _Matrix(key, [gamma], None)
        if self.solver is None and len(pairs):
            latest.closed = self.recursion.shifted_systems(pairs, gamma)
            latest.gammas += latest.closed[:1] if latest.closed else ()
        return latest

    def _in_coordinates(self, pairs: Pairs, gamma: float) -> tuple[Coordinates, Window]:
        """Return g and the pairs in an orthonormal basis, and B in the same basis."""
        matrix = self._matrix(pairs, gamma)
        if (units := pairs.units()) != matrix.units or matrix.general is None:
            coordinates = pairs.coordinates()
            window = self.recursion.assemble(coordinates.at_true_size(units), gamma)
            matrix.general, matrix.units = (coordinates, window), units
            matrix.gammas.append(window.gamma)
        return matrix.general


def newton_step(gamma: float, core: Array, g: Array) -> Array | None:
    """Return ``-B^-1 g`` for ``B = gamma*I + core``, or None unless B is definite."""
    _, step, is_indefinite = lapack.dposv(core + identity(len(g)) * gamma, -g)
    return None if is_indefinite else step


def exact_step(gamma: float, core: Array, g: Array, radius: float) -> Array:
    """Return the global solution of the subproblem with ``B = gamma*I + core``."""
    offsets, vectors = symmetric_eigenpairs(core)
    problem = DiagonalProblem(offsets + gamma, g.dot(vectors), radius, size=abs(gamma))
    return np.asarray(vectors.dot(solve_diagonal(problem).step))


def direction_along(
    step: Array, coordinates: Coordinates, gamma: float, core: Array
) -> Direction:
    """Describe a step in coordinates, for ``B = gamma*I + core``."""
    norm = length(step)
    d = step / (norm or 1.0)
    slope, curvature = float(coordinates.g.dot(d)), float(d.dot(d * gamma + core.dot(d)))
    return Direction(coordinates.weights(d), norm, slope, curvature, gamma)


def _ends_with(pairs: Pairs, step_row: int) -> bool:
    return len(pairs.step_rows) > 0 and pairs.step_rows.item(-1) == step_row


def _closed_form_step(
    pairs: Pairs, gamma: float, systems: ShiftedSystems, radius: float
) -> Direction | None:
    """Return a step with 96% of the optimal decrease, or None if rounding prevents it."""
    gram, shift = pairs.gram, 0.0
    bound = radius * (gamma / pairs.gradient_unit)
    for _ in range(_MAX_SHIFTS):
        weights = systems.solve(shift, gram)
        products = gram.dot(weights)
        ww = float(weights.dot(products))
        if not (ww > 0 and bound > 0):
            break
        length_over_radius = math.sqrt(ww) / bound
        if length_over_radius <= _MAX_LENGTH_OVER_RADIUS:
            return _shortened_step(pairs, weights, products, gamma, shift, radius)
        inverse_curvature = systems.inverse_curvature(weights, products)
        if not inverse_curvature > 0:
            break
        shift += (length_over_radius - 1) * ww / inverse_curvature
    return None


def _shortened_step(
    pairs: Pairs,
    weights: Array,
    products: Array,
    gamma: float,
    shift: float,
    radius: float,
) -> Direction | None:
    """Return the step ``-(gradient_unit / gamma) * w``, shortened to the radius.

    The vector ``w = weights @ rows`` solves ``(B/gamma + shift*I) w = rows[0]``, and
    ``products`` holds its inner products with the rows. ``weights`` is overwritten.
    Returns None if rounding has left no descent direction of finite length.
    """
    ww, gw = float(weights.dot(products)), products.item(0)
    if not (0 < ww < math.inf and gw > 0):
        return None
    w_norm, unit = math.sqrt(ww), pairs.gradient_unit
    full_length = w_norm * (unit / gamma)
    weights /= -w_norm
    slope = -gw / w_norm * unit
    curvature = (gw / ww - shift) * gamma
    return Direction(weights, min(full_length, radius), slope, curvature, gamma)
