"""Rules that learn the typical sizes of the variables from the pairs.

The model works in the variables ``x / sizes``. A rule updates a diagonal approximation D
of the Hessian in those variables with each pair. At intervals, D is *applied*:

    sizes *= D**(-power / 2),        D = I.

The default rule is the diagonal update of Gilbert and Lemaréchal, "Some numerical
experiments with variable-storage quasi-Newton algorithms", Mathematical Programming 45
(1989), doi:10.1007/BF01589113. Only the ratios of the entries of D matter, so it is

    D_i += y_i^2 / (y'D^-1 y) - 0.99 (D_i s_i)^2 / (s'Ds).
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
from trsub.optimize.models.limited_memory.memory import StoredStep
from trsub.space import Rows, SweepResult, Vector
from trsub.storage.runs import RunRecord

# One update leaves at least this fraction of each entry of D, so that none reaches zero.
_LEAST_FRACTION_KEPT = 0.01
# The update divides by s'Ds and y'D^-1 y, and is skipped unless both are above this.
_LEAST_DIVISOR = 1e-290
# Once there are sizes, D is applied if the ratio of its extreme entries exceeds this.
_THRESHOLD_ONCE_SCALED = 1.2
# The magnitude of D drifts. To avoid overflow, a D that is not applied is normalized
# when its largest entry differs from 1 by this factor.
_MAX_DRIFT = 1e3
# Learned sizes stay between epsilon to this power and the inverse of that, so that the
# rows cannot overflow.
_SIZE_LIMIT_EXPONENT = 0.75
# The test whether the scaling is harmful costs about as much as a trial, so it is made
# only once in this number of intervals.
_INTERVALS_PER_TEST = 3
# It uses this number of the newest pairs, which were all made with nearly the present
# sizes.
_TESTED_PAIRS = 10
# The sizes are discarded if they increase the misalignment of the pairs by this factor.
# Factors of 2 to 5 occur by chance.
_HARMFUL_FACTOR = 10.0


class Scaling(abc.ABC):
    """Learns a positive diagonal matrix D; the model then works in ``sqrt(D) * x``.

    D approximates the Hessian up to a factor. A subclass defines :meth:`update`, and
    keeps no state of its own. All vectors are in the variables that the model uses at
    present, so D is the identity right after it has been applied to those variables.
    With bounds, s and y are zero in the variables that are held at a bound.

    See Also
    --------
    LearnedDiagonal : The default rule.
    """

    #: D is applied at most once in this number of evaluations, since applying it costs
    #: O(n*m**2) for m pairs.
    interval: int = 10
    #: D is first applied when its entries differ by this factor. A smaller ratio may be
    #: due to chance, and applying it would slow down problems that no diagonal can help.
    threshold: float = 10.0
    #: ``D**power`` is applied. A power above 1 compensates for D's slow adaptation.
    power: float = 1.0

    def sums(self, diagonal: Array, s: Array, y: Array) -> list[float]:
        """Return any sums over the entries that :meth:`update` needs.

        Under MPI, they are added over all ranks before :meth:`update` receives them.
        """
        return []

    @abc.abstractmethod
    def update(self, diagonal: Array, s: Array, y: Array, sums: list[float]) -> None:
        """Change ``diagonal`` in place for a pair with s'y > 0.

        Only the ratios of its entries matter, since gamma sets the overall magnitude.
        """


@attrs.frozen
class LearnedDiagonal(Scaling):
    """The diagonal of the BFGS update, after Gilbert and Lemaréchal; ``"auto"``.

    Parameters
    ----------
    interval : int, default 10
        The number of evaluations between applications of the diagonal D.
    threshold : float, default 10
        D is first applied when its entries differ by this factor.
    power : float, default 1.5
        ``D**power`` is applied.

    See Also
    --------
    Scaling : The base class, for a rule of your own.
    minimize : Takes the rule as ``scaling``.
    """

    interval: int = _checks.setting(_checks.count, 10)
    threshold: float = _checks.setting(_checks.nonnegative, 10.0)
    power: float = _checks.setting(_checks.nonnegative, 1.5)

    def sums(self, diagonal: Array, s: Array, y: Array) -> list[float]:
        """Return s'Ds and y'D^-1 y."""
        return list(map(float, weighted_squares(operator.matmul, diagonal, s, y)))

    def update(self, diagonal: Array, s: Array, y: Array, sums: list[float]) -> None:
        """Add ``y**2 / (y'D^-1 y) - 0.99 * (Ds)**2 / (s'Ds)`` to the diagonal of D."""
        if all(_LEAST_DIVISOR < total < math.inf for total in sums):
            _updated_diagonal(diagonal, s, y, *sums)


def _updated_diagonal(
    diagonal: Vector, s: Vector, y: Vector, s_sum: float, y_sum: float
) -> Vector:
    """Return the default rule's new diagonal, given s'Ds and y'D^-1 y as the two sums.

    ``diagonal`` is overwritten with the result, if the array library allows that.
    """
    s_term = s * diagonal
    s_term *= s_term
    s_term *= (1 - _LEAST_FRACTION_KEPT) / s_sum
    change = y * y
    change *= 1 / y_sum
    change -= s_term
    diagonal += change
    return diagonal


@attrs.frozen
class _SavedScaling:
    trials: int = 0


class ScalingLearner:
    """Holds the diagonal D of a :class:`Scaling`, updates it, and applies it."""

    def __init__(self, rule: Scaling, metric: DiagonalMetric) -> None:
        self.rule, self._metric, self._space = rule, metric, metric.space
        self._memory = memory = metric.memory
        kind = type(rule)
        # The built-in update acts entry by entry and does not depend on the units of s
        # and y, so it can run directly on blocks of the rows.
        self._is_built_in = (kind.sums, kind.update) == (
            LearnedDiagonal.sums,
            LearnedDiagonal.update,
        )
        self._dtype = memory.dtype if self._is_built_in else self._space.dtype
        self._set_diagonal(self._space.full(1.0, self._dtype))
        self._largest_size = self._space.epsilon(memory.dtype) ** -_SIZE_LIMIT_EXPONENT
        self._tiny = self._space.tiny(self._dtype)
        self._trials = 0

    @property
    def diagonal_for_sums(self) -> Vector | None:
        """D if the metric is to compute s'Ds and y'D^-1 y for the rule, and else None."""
        return self._diagonal if self._is_built_in else None

    def update_diagonal(self, step: StoredStep, factor: float) -> None:
        """Update D with the spare pair, which has this factor and s'y > 0."""
        space, rows, free = self._space, self._memory.rows, self._memory.free
        if not self._is_built_in:
            s, y = map(space.cast, self._spare_pair(rows, free))
            self._call_rule(s * step.unit, y * (step.unit * factor))
            return
        s_sum, y_sum = map(float, step.weighted_squares)
        if min(s_sum, y_sum) > self._tiny and s_sum + y_sum < math.inf:
            space.sweep(self._update_kernel, self._diagonal_row, rows, free, s_sum, y_sum)

    def apply_if_due(self) -> bool:
        """Count a trial, apply D if it is due, and return whether the sizes changed."""
        rule = self.rule
        self._trials += 1
        if self._trials % rule.interval:
            return False
        is_test_due = self._trials % (_INTERVALS_PER_TEST * rule.interval) == 0
        if is_test_due and self._scaling_is_harmful():
            self._metric.rescale(None)
            self._set_diagonal(self._space.full(1.0, self._dtype))
            return True
        return self._apply_if_above_threshold()

    def take_sizes_from(self, x: Vector, least: float) -> None:
        """Replace the sizes by a multiple of ``max(|x|, least * sizes)``."""
        space, xp, old = self._space, self._space.xp, self._metric.sizes
        sizes = xp.maximum(xp.abs(x), space.full(least) if old is None else old * least)
        self._set_centered_sizes(sizes)

    def set_sizes(self, sizes: Vector) -> None:
        """Replace the sizes by a multiple of these. A size of 0 becomes the largest."""
        space = self._space
        largest = space.full(space.extremes(sizes)[1])
        self._set_centered_sizes(space.xp.where(sizes > 0, sizes, largest))

    def _set_centered_sizes(self, sizes: Vector) -> None:
        mean_of_extremes = math.prod(map(math.sqrt, self._space.extremes(sizes)))
        if 0 < mean_of_extremes < math.inf:
            self._set_sizes(lambda sizes: sizes / mean_of_extremes, sizes)

    def save(self, record: RunRecord) -> None:
        """Write the number of trials, and the diagonal that is not yet applied."""
        record.put("scaling", _SavedScaling(self._trials))
        record.arrays["diagonal"] = self._space.download(self._diagonal)

    def load(self, record: RunRecord) -> None:
        """Restore the state that :meth:`save` wrote."""
        self._trials = record.get("scaling", _SavedScaling).trials
        diagonal = record.array("diagonal", (self._space.n,))
        self._set_diagonal(self._space.upload(diagonal, self._dtype))

    @property
    def _diagonal(self) -> Vector:
        return self._diagonal_row.data[0, :]

    def _set_diagonal(self, diagonal: Vector) -> None:
        # A kernel of Space.sweep may write to rows, but not to vectors.
        self._diagonal_row = self._space.rows(diagonal[None, :])

    def _scaling_is_harmful(self) -> bool:
        """Tell whether the built-in rule's sizes have spread a cluster of eigenvalues.

        Any diagonal scaling does that to a Hessian that is a multiple of I plus a few
        large terms, which a quasi-Newton method would otherwise solve in a few steps.
        The symptom is that S and Y span more nearly the same space without the sizes.
        """
        memory = self._memory
        is_scaled = self._is_built_in and self._metric.sizes is not None
        # A memory of n pairs undoes the harm. And two subspaces with over half of
        # the dimension always intersect, so their alignment would mean nothing.
        is_large = self._space.dimension > max(memory.capacity, 2 * _TESTED_PAIRS)
        if not (is_scaled and is_large and memory.step_rows):
            return False
        scaled, unscaled = self._metric.misalignments(_TESTED_PAIRS)
        return _HARMFUL_FACTOR * unscaled < scaled

    def _apply_if_above_threshold(self) -> bool:
        """Apply D if its entries differ by enough, and return whether they do."""
        rule, space, sizes = self.rule, self._space, self._metric.sizes
        least, most = space.extremes(self._diagonal)
        if not 0 < least <= most < math.inf:
            raise ValueError(
                f"scaling made a diagonal with entries from {least} to {most}; its "
                "update must keep them positive and finite."
            )
        threshold = rule.threshold if sizes is None else _THRESHOLD_ONCE_SCALED
        if most <= least * threshold:
            if not 1 / _MAX_DRIFT < most < _MAX_DRIFT:
                self._set_diagonal(self._diagonal / most)
            return False

        def new_sizes(diagonal: Vector, sizes: Vector | None) -> Vector:
            new = space.cast(_power(space.xp, diagonal, -rule.power / 2))
            if sizes is not None:
                new *= sizes
            return new

        self._set_sizes(new_sizes, self._diagonal, sizes)
        return True

    def _set_sizes(self, new_sizes: Callable[..., Vector], *operands: Any) -> None:
        """Set the sizes to ``new_sizes(*operands)`` within their limits, and D to I.

        The function is called on one block of the operands at a time.
        """
        space, xp = self._space, self._space.xp
        low, high = space.upload(1 / self._largest_size), space.upload(self._largest_size)

        def kernel(*blocks: Any) -> SweepResult:
            return (xp.minimum(xp.maximum(new_sizes(*blocks), low), high),), (), ()

        self._metric.rescale(space.sweep(kernel, *operands)[0][0])
        self._set_diagonal(space.full(1.0, self._dtype))

    def _spare_pair(self, rows: Rows, free: Vector | None) -> tuple[Vector, Vector]:
        """Return the rows of the spare pair, with zeros where a variable is not free."""
        row = self._memory.spare_row
        s, y = rows.data[row, :], rows.data[row + 1, :]
        return (s, y) if free is None else (s * free, y * free)

    def _update_kernel(
        self, D: Rows, rows: Rows, free: Vector | None, *sums: float
    ) -> SweepResult:
        """Apply the built-in update to one block of D."""
        D.put(0, _updated_diagonal(D.data[0, :], *self._spare_pair(rows, free), *sums))
        return (), (), ()

    def _call_rule(self, s: Vector, y: Vector) -> None:
        sums = self._space.totals(self.rule.sums(self._diagonal, s, y))
        self.rule.update(self._diagonal, s, y, sums)


def _power(xp: Any, v: Vector, exponent: float) -> Vector:
    """Return ``v**exponent``."""
    if exponent != -0.75:
        return v**exponent
    # For the default rule's exponent, two square roots are much faster than a power.
    root = xp.sqrt(v)
    return xp.sqrt(root) / v
