"""The result's quasi-Newton operator ``model``, and its inverse ``hess_inv``.

If the run has measured the Hessian, ``hess_inv`` is the inverse of that instead, which
:func:`inverse_from_factor` builds. The rest of this module is for the other runs.

An operator represents its least eigenvalue only to epsilon times its largest. If the
variables have very different typical sizes, the inverse is therefore built from the
scaled pairs ``(s / sizes, y * sizes)``. If these give the matrix C, then

    hess_inv = diag(sizes) @ C^-1 @ diag(sizes).

The same is done with the user's own ``scaling``, so that ``hess_inv`` starts from it.
With a preconditioner it starts from that, as ``preconditioned_inverse.py`` explains.

A variable that a bound holds is left out of the pairs, and has the size 0 here.
"""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from trsub._checks import EPS, Array
from trsub.basis import Frame
from trsub.operators.quasi_newton import CompactQuasiNewton, recursion_of, replace_pairs
from trsub.operators.spectrum import ShiftedInverse, Spectrum
from trsub.optimize.models.limited_memory.metric import Metric
from trsub.optimize.models.limited_memory.preconditioned import PreconditionedMetric
from trsub.optimize.models.limited_memory.preconditioned_inverse import (
    PreconditionedInverse,
)
from trsub.space import Space, Vector, flat_space
from trsub.updates.window import interleaved

# The inverse is built in scaled variables if the differences between the sizes would
# otherwise cost this fraction of the digits.
_FRACTION_OF_DIGITS_LOST = 0.75


@attrs.define(eq=False)
class FinalModel:
    """Fills an empty B with a metric's pairs when B or its inverse is first read."""

    _B: CompactQuasiNewton
    #: None once B has been filled.
    _metric: Metric | None
    _gamma: float
    #: A function from S'Y to a matrix, whose rows are the weights of the combinations of
    #: the pairs that B is to hold. None leaves the pairs as they are.
    _combination: Callable[[Array], Array] | None
    #: The sizes that the user has given as ``scaling``, if any.
    _fixed_sizes: Vector | None
    #: The inverse, unless it is simply that of B.
    _inverse: ShiftedInverse | None = None

    def model(self) -> CompactQuasiNewton:
        """Return B with the metric's pairs, in the user's variables."""
        metric = self._metric
        if metric is not None and not self._B.n_pairs:
            # B is replaced last, so that an error in a user's hook leaves all unchanged.
            space, B = metric.space, self._B.copy()
            S, Y = metric.user_pairs()
            if S.shape[0]:
                S, Y = self._combined_pairs(space, S, Y)
            free = None if metric.memory.free is None else space.cast(metric.memory.free)
            inverse = self._inverse_in_scaled_variables(space, S, Y, free)
            self._fill(B, space, S, Y)
            if isinstance(metric, PreconditionedMetric):
                plain = _inverse_of(B) if inverse is None else inverse
                inverse = self._preconditioned_inverse(metric, free, plain)
            self._B, self._inverse = B, inverse
        self._metric = None
        return self._B

    def inverse(self) -> ShiftedInverse | None:
        """Return ``hess_inv``, or None if B is singular."""
        B = self.model()
        return _inverse_of(B) if self._inverse is None else self._inverse

    def _combined_pairs(self, space: Space, S: Any, Y: Any) -> tuple[Any, Any]:
        if self._combination is None:
            return S, Y
        SY = space.ranks.sum(np.asarray(space.download(S @ Y.T), dtype=np.float64))
        weights = space.upload(self._combination(SY))
        return weights @ S, weights @ Y

    def _inverse_in_scaled_variables(
        self, space: Space, S: Any, Y: Any, free: Vector | None
    ) -> ShiftedInverse | None:
        """Return the inverse from the scaled pairs, or None if unneeded or singular."""
        holds_some = free is not None and space.extremes(free)[0] == 0
        if holds_some:
            S, Y = S * free, Y * free
        sizes = self._fixed_sizes
        if sizes is None:
            sizes = _typical_sizes(space, S, Y)
            if not _differ_greatly(space, sizes):
                if not holds_some:
                    return None
                sizes = space.full(1.0)
        scaled = self._B.copy()
        self._fill(scaled, space, S / sizes, Y * sizes)
        with contextlib.suppress(np.linalg.LinAlgError):
            sizes = sizes * free if holds_some else sizes
            return scaled.spectrum().inverse(0.0, space.library.export(sizes))
        return None

    def _preconditioned_inverse(
        self,
        metric: PreconditionedMetric,
        free: Vector | None,
        plain: ShiftedInverse | None,
    ) -> ShiftedInverse | None:
        """Return the inverse of the model that starts from P; ``plain`` if singular."""
        memory = metric.memory
        pairs = memory.pairs()
        gamma, weights, middle = 1.0, np.zeros((0, len(memory.gram))), np.zeros((0, 0))
        if len(pairs):
            coordinates = pairs.coordinates()
            vectors = coordinates.at_true_size(pairs.units())
            if self._combination is not None:
                S, Y = vectors[::2], vectors[1::2]
                combination = self._combination(S @ Y.T)
                vectors = interleaved((combination @ S).T, (combination @ Y).T)
            gamma, core = recursion_of(self._B).assemble(vectors, self._gamma).matrix()
            offsets, directions = np.linalg.eigh(core)
            sizes = np.abs(np.append(offsets + gamma, gamma))
            if not sizes.min() > EPS * sizes.max():
                return plain
            weights = coordinates.weights(directions).T
            middle = np.diag(-offsets / (offsets + gamma) / gamma)
        rows = metric.user_vectors(weights)
        return PreconditionedInverse(
            metric.preconditioner, gamma, rows, middle, free, plain
        )

    def _fill(self, B: CompactQuasiNewton, space: Space, S: Any, Y: Any) -> None:
        replace_pairs(B, space.library.export(S), space.library.export(Y), self._gamma)


def inverse_from_factor(
    V: Array, scatter: Callable[[Array], Vector], space: Space
) -> ShiftedInverse | None:
    """Return ``V'V`` as an operator, or None if it is too ill conditioned for one.

    It is held as ``diag(sizes) @ C^-1 @ diag(sizes)``, where C^-1 is the correlation
    matrix and ``sizes`` are the standard deviations. A variable with a zero column in V
    thus gets a zero row and column.
    """
    sizes = np.linalg.norm(V, axis=0)
    _, singular_values, vectors = np.linalg.svd(V / np.where(sizes, sizes, 1.0), False)
    export = space.library.export
    flat = flat_space(space.n, space.ranks, space.library.user_library, space.dimension)
    frame = Frame(export(scatter(vectors)), np.eye(len(vectors)), flat)
    with contextlib.suppress(np.linalg.LinAlgError):
        return Spectrum(singular_values**-2.0, 1.0, frame).inverse(
            0.0, export(scatter(sizes))
        )
    return None


def _inverse_of(B: CompactQuasiNewton) -> ShiftedInverse | None:
    """Return the inverse of B, or None if B is singular."""
    with contextlib.suppress(np.linalg.LinAlgError):
        inverse: ShiftedInverse = B.inverse()
        return inverse
    return None


def _differ_greatly(space: Space, sizes: Vector) -> bool:
    """Tell whether an inverse in the unscaled variables would lose too many digits."""
    least, most = space.extremes(sizes)
    # A variable's curvature is proportional to the inverse square of its size.
    return least <= most * math.sqrt(space.epsilon() ** _FRACTION_OF_DIGITS_LOST)


def _typical_sizes(space: Space, S: Any, Y: Any) -> Vector:
    """Return ``sqrt(sum |s| / sum |y|)`` entry by entry, for pairs scaled to |s'y| = 1.

    In the variables ``x / sizes``, the two sums are then equal. A variable for which
    either sum is zero gets the largest of the other sizes.
    """
    xp = space.xp
    s_sum, y_sum = space.full(0.0), space.full(0.0)
    for j in range(S.shape[0]):
        s, y = S[j, :], Y[j, :]
        divisor = math.sqrt(abs(space.dot(s, y))) or math.inf
        s_sum = s_sum + xp.abs(s) / divisor
        y_sum = y_sum + xp.abs(y) / divisor
    with np.errstate(all="ignore"):
        sizes = xp.sqrt(s_sum) / xp.sqrt(y_sum)
    is_known = (sizes > 0) & (sizes < math.inf)
    most = space.extremes(xp.where(is_known, sizes, xp.zeros_like(sizes)))[1]
    return xp.where(is_known, sizes, space.full(most or 1.0))
