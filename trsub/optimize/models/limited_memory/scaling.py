"""Rules that scale the variables.

The default is the diagonal update of Gilbert and Lemaréchal, "Some numerical
experiments with variable-storage quasi-Newton algorithms", Mathematical
Programming 45 (1989), doi:10.1007/BF01589113.
"""

import abc
import math
import operator
from collections.abc import Callable
from typing import Any

import attrs

from trsub import _checks
from trsub._checks import Array
from trsub.optimize.models.limited_memory.diagonal import DiagonalMetric, weighted_squares
from trsub.optimize.models.limited_memory.memory import Move
from trsub.space import Rows, Swept, Vector
from trsub.storage.runs import RunRecord

# One pair lowers an entry to no less than this share.
_LEAST_KEPT = 0.01
# Once scaling has begun, a diagonal whose entries differ by less is not applied.
_WORTHWHILE_SPREAD = 1.2
# Learnt sizes stay within epsilon to this power, so that the rows cannot overflow.
_SIZE_LIMIT = 0.75
# A review costs about as much as a trial, so it comes once in so many intervals.
_REVIEW_EVERY = 3
# It looks at this many pairs, which were all taken with nearly the present sizes.
_REVIEWED_PAIRS = 10
# The sizes are given up if the pairs align this much better without them.
# A factor of 2 to 5 comes about by chance.
_CLEARLY_BETTER = 10.0


class Scaling(abc.ABC):
    """Learns a positive diagonal D; the model then works in ``sqrt(D) * x``.

    A subclass defines :meth:`update`, without state. All vectors are in the
    variables that the model now uses, so D is all ones right after it is applied.
    With bounds, s and y are zero on the variables that a bound holds.
    """

    #: D is applied at most once in this many evaluations, as that costs O(n*m**2).
    interval: int = 10
    #: D is first applied when its entries differ by this factor. Less may be
    #: chance, and following chance slows problems that no diagonal can help.
    threshold: float = 10.0
    #: ``D**power`` is applied; above 1, this makes up for D's lag.
    power: float = 1.0

    def sums(self, diagonal: Array, s: Array, y: Array) -> list[float]:
        """Return sums over the entries, which :meth:`update` gets over all ranks."""
        return []

    @abc.abstractmethod
    def update(self, diagonal: Array, s: Array, y: Array, sums: list[float]) -> None:
        """Change ``diagonal`` in place for a pair with s'y > 0.

        Only the ratios of its entries matter, since gamma sets the level.
        """


@attrs.frozen
class LearnedDiagonal(Scaling):
    """The diagonal of the BFGS update, after Gilbert and Lemaréchal; ``"auto"``.

    Parameters
    ----------
    interval : int, default 10
        The evaluations between applications of the diagonal.
    threshold : float, default 10
        The ratio of its entries at which it is first applied.
    power : float, default 1.5
        The power of it that is applied.
    """

    interval: int = _checks.setting(_checks.count, 10)
    threshold: float = _checks.setting(_checks.nonnegative, 10.0)
    power: float = _checks.setting(_checks.nonnegative, 1.5)

    def sums(self, diagonal: Array, s: Array, y: Array) -> list[float]:
        """Return s'Ds and y'D^-1 y."""
        return list(map(float, weighted_squares(operator.matmul, diagonal, s, y)))

    def update(self, diagonal: Array, s: Array, y: Array, sums: list[float]) -> None:
        """Move weight from the entries that carry s to those that carry y."""
        if all(1e-290 < total < math.inf for total in sums):
            _updated(diagonal, s, y, *sums)


def _updated(diagonal: Vector, s: Vector, y: Vector, of_s: float, of_y: float) -> Vector:
    """Return the new diagonal, in the place of the old one if the library allows."""
    lost, gained = s * diagonal, y * y
    lost *= lost
    lost *= (1 - _LEAST_KEPT) / of_s  # a little stays, so that no entry reaches zero
    gained *= 1 / of_y
    gained -= lost
    diagonal += gained
    return diagonal


@attrs.frozen
class _SavedScaling:
    trials: int = 0


class Learner:
    """Feeds a :class:`Scaling` with the pairs of a memory, and applies its diagonal."""

    def __init__(self, rule: Scaling, metric: DiagonalMetric) -> None:
        self.rule, self._metric, self._space = rule, metric, metric.space
        self._memory = memory = metric.memory
        kind = type(rule)
        # Ours is entrywise and free of units, so it can run on blocks of the rows.
        self._is_ours = (kind.sums, kind.update) == (
            LearnedDiagonal.sums,
            LearnedDiagonal.update,
        )
        self._dtype = memory.dtype if self._is_ours else self._space.dtype
        self._set_diagonal(self._space.full(1.0, self._dtype))
        self._limit = self._space.epsilon(memory.dtype) ** -_SIZE_LIMIT
        self._tiny, self._trials = self._space.tiny(self._dtype), 0

    @property
    def weights(self) -> Vector | None:
        """The diagonal that the memory measures each pair with, if the rule needs it."""
        return self._diagonal if self._is_ours else None

    def observe(self, move: Move, factor: float) -> None:
        """Learn from the spare pair, which has positive curvature."""
        space, rows, free = self._space, self._memory.rows, self._memory.free
        if not self._is_ours:
            s, y = map(space.cast, self._pair(rows, free))
            self._call_rule(s * move.unit, y * (move.unit * factor))
            return
        of_s, of_y = map(float, move.weighted)
        if min(of_s, of_y) > self._tiny and of_s + of_y < math.inf:
            space.sweep(self._update, self._row, rows, free, of_s, of_y)

    def apply_if_due(self) -> bool:
        """Count a trial, and tell whether the metric's sizes have changed."""
        self._trials += 1
        if self._trials % self.rule.interval:
            return False
        if self._trials % (_REVIEW_EVERY * self.rule.interval) == 0 and self._harms():
            self._metric.rescale(None)
            self._set_diagonal(self._space.full(1.0, self._dtype))
            return True
        rule, space, xp = self.rule, self._space, self._space.xp
        least, most = space.extremes(self._diagonal)
        if not 0 < least <= most < math.inf:
            raise ValueError(
                f"scaling made a diagonal with entries from {least} to {most}; its "
                "update must keep them positive and finite."
            )
        sizes = self._metric.sizes
        if most <= least * (rule.threshold if sizes is None else _WORTHWHILE_SPREAD):
            if not 1e-3 < most < 1e3:  # its level drifts, and must not overflow
                self._set_diagonal(self._diagonal / most)
            return False

        def resized(diagonal: Vector, sizes: Vector | None) -> Vector:
            new = space.cast(_power(xp, diagonal, -rule.power / 2))
            if sizes is not None:
                new *= sizes
            return new

        self._apply(resized, self._diagonal, sizes)
        return True

    def start_from(self, x: Vector, least: float) -> None:
        """Replace the sizes by |x|, or by ``least`` times themselves if that is more."""
        space, xp, old = self._space, self._space.xp, self._metric.sizes
        sizes = xp.maximum(xp.abs(x), space.full(least) if old is None else old * least)
        middle = math.prod(map(math.sqrt, space.extremes(sizes)))
        if 0 < middle < math.inf:
            self._apply(lambda sizes: sizes / middle, sizes)

    def save(self, record: RunRecord) -> None:
        """Write the diagonal that is not yet applied."""
        record.put("scaling", _SavedScaling(self._trials))
        record.arrays["diagonal"] = self._space.download(self._diagonal)

    def load(self, record: RunRecord) -> None:
        """Take it back."""
        self._trials = record.get("scaling", _SavedScaling).trials
        diagonal = record.array("diagonal", (self._space.n,))
        self._set_diagonal(self._space.upload(diagonal, self._dtype))

    @property
    def _diagonal(self) -> Vector:
        return self._row.data[0, :]

    def _set_diagonal(self, diagonal: Vector) -> None:
        # As a row, it can be written to block by block.
        self._row = self._space.rows(diagonal[None, :])

    def _harms(self) -> bool:
        """Tell whether our own rule's sizes have spread a cluster of eigenvalues.

        Any diagonal does that to a multiple of I plus a few large terms, which a
        quasi-Newton method would otherwise finish in a few steps.
        """
        memory, is_scaled = self._memory, self._is_ours and self._metric.sizes is not None
        # A memory of n undoes the harm, and spans of over half the space always meet.
        is_large = self._space.dimension > max(memory.capacity, 2 * _REVIEWED_PAIRS)
        if not (is_scaled and is_large and memory.steps):
            return False
        scaled, unscaled = self._metric.misalignments(_REVIEWED_PAIRS)
        return _CLEARLY_BETTER * unscaled < scaled

    def _apply(self, sizes_of: Callable[..., Vector], *operands: Any) -> None:
        """Give the metric the sizes that a function makes of each block."""
        space, xp = self._space, self._space.xp
        low, high = space.upload(1 / self._limit), space.upload(self._limit)

        def kernel(*blocks: Any) -> Swept:
            return (xp.minimum(xp.maximum(sizes_of(*blocks), low), high),), (), ()

        self._metric.rescale(space.sweep(kernel, *operands)[0][0])
        self._set_diagonal(space.full(1.0, self._dtype))

    def _pair(self, rows: Rows, free: Vector | None) -> tuple[Vector, Vector]:
        row = self._memory.spare
        s, y = rows.data[row, :], rows.data[row + 1, :]
        return (s, y) if free is None else (s * free, y * free)

    def _update(self, own: Rows, rows: Rows, free: Vector | None, *sums: float) -> Swept:
        own.put(0, _updated(own.data[0, :], *self._pair(rows, free), *sums))
        return (), (), ()

    def _call_rule(self, s: Vector, y: Vector) -> None:
        sums = self._space.totals(self.rule.sums(self._diagonal, s, y))
        self.rule.update(self._diagonal, s, y, sums)


def _power(xp: Any, v: Vector, exponent: float) -> Vector:
    if exponent != -0.75:
        return v**exponent
    root = xp.sqrt(v)  # two roots take a fraction of the time of pow
    return xp.sqrt(root) / v
