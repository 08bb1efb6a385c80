"""The Euclidean metric of the scaled variables ``x / sizes``, over those that are free.

In these variables a step is ``s / sizes``, and a gradient is ``g * sizes``. The rows hold
the scaled vectors, so the Gram matrix is ``rows @ diag(free) @ rows.T``.

For m pairs, computing that matrix costs O(n m^2). Unless it is small, it is updated in
O(n m) instead. After an accepted step without bounds, the new inner products are

    rows @ s = gram @ weights,        for s = weights @ rows,
    rows @ y = rows @ g_new - rows @ g_old,

so only ``rows @ g_new`` must be computed. Where rounding spoils an update, the inner
products are recomputed from the rows.
"""

# Without this, each call would evaluate the annotations of its nested functions.
from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import attrs
import numpy as np

from trsub._checks import Array
from trsub.optimize.models.limited_memory.memory import PairMemory, StoredStep
from trsub.optimize.models.limited_memory.metric import Metric
from trsub.optimize.step.region import Iterate
from trsub.space import Rows, SweepResult, Vector
from trsub.storage.runs import RunRecord
from trsub.updates.pairs import misalignment

# If recomputing the Gram matrix takes at most this number of multiplications, it is
# faster than updating it.
_MAX_COST_OF_RECOMPUTING = 200_000


def weighted_squares(
    block_dot: Callable[[Vector, Vector], Any], diagonal: Vector, s: Vector, y: Vector
) -> tuple[Any, Any]:
    """Return s'Ds and y'D^-1 y, where D is the matrix with this diagonal."""
    return block_dot(s, s * diagonal), block_dot(y, y / diagonal)


@attrs.frozen
class _SavedDiagonalMetric:
    largest_squares: list[float] = attrs.Factory(list)


class DiagonalMetric(Metric):
    """Keeps the rows in the scaled variables, where the inner product is Euclidean."""

    def __init__(self, memory: PairMemory, sizes: Vector | None) -> None:
        super().__init__(memory)
        self.sizes = sizes
        self._sqrt_epsilon = math.sqrt(self.space.epsilon(memory.dtype))
        # The largest squared norm of each row since the Gram matrix was last recomputed.
        # It reveals cancellation when the free variables change, so only bounds need it.
        self._largest_squares: Array = np.zeros(len(memory.gram))
        # The geometric mean of the least and the largest initial size, or 1 without any.
        extremes = () if sizes is None else self.space.extremes(sizes)
        self._mean_size = math.prod(map(math.sqrt, extremes))

    def set_iterate(self, at: Iterate) -> None:
        """Store an iterate's gradient and free variables; recompute the Gram matrix."""
        memory = self.memory
        memory.free = memory.free_mask(at)
        self._write_gradient(at)
        self._recompute_gram()

    def replace_iterate(self, at: Iterate) -> None:
        """Store an iterate's gradient and free variables; update the Gram matrix."""
        if at.free is not None:
            self._change_free_variables(self.memory.free_mask(at))
        self._write_gradient(at)
        self._recompute_products(0)

    def write_step(self, x: Vector, weights: Array, length: float) -> StoredStep:
        """Return the step ``length * sizes * (weights @ rows)``, clipped and stored."""
        return self.memory.write_step(x, weights, length, self.sizes)

    def complete_pair(
        self,
        step: StoredStep,
        old: Iterate,
        new: Iterate,
        accepted: bool,
        D: Vector | None,
    ) -> float:
        """Store y and update the Gram matrix, usually in one pass over the rows."""
        memory = self.memory
        # This is the unit of y, and also of the new gradient.
        unit = memory.unit_for_gradient(max(old.g_max, new.g_max), self._mean_size)
        cost = len(memory.gram) ** 2 * self.space.dimension
        if cost <= _MAX_COST_OF_RECOMPUTING:
            if accepted:
                memory.free = memory.free_mask(new)
            sums = self._write_y(old, new, unit, accepted, D, whole_gram=True)
            memory.gram = np.asarray(sums[0], dtype=np.float64)
        else:
            memory.set_products(memory.spare_row, step.products)
            if accepted and new.free is not None:
                self._change_free_variables(memory.free_mask(new))
            sums = self._write_y(old, new, unit, accepted, D, whole_gram=False)
            self._update_gram(sums, memory.gradient_unit / unit if accepted else None)
        step.weighted_squares = () if D is None else sums[-2:]
        if accepted:
            memory.gradient_unit = unit
            if new.g_max < self._sqrt_epsilon * old.g_max:
                # In the old gradient's unit, the new gradient's row could underflow.
                self.set_iterate(new)
        return unit / step.unit

    def combine_y_with_gradient(self, y_weight: float, g_weight: float) -> None:
        """Replace the row of the spare y by ``y_weight * row + g_weight * rows[0]``."""
        self.memory.combine_y_with_gradient(y_weight, g_weight)
        self._recompute_products(self.memory.spare_row + 1)

    def keep_spare_pair(self, factor: float) -> None:
        """Make the spare pair the newest, with this factor."""
        self.memory.keep_spare_pair(factor)
        if added := len(self.memory.gram) - len(self._largest_squares):
            self._largest_squares = np.concatenate(
                [self._largest_squares, np.zeros(added)]
            )

    def rescale(self, sizes: Vector | None) -> None:
        """Convert the rows to the variables ``x / sizes``, or for None back to x."""
        memory = self.memory

        def kernel(rows: Rows, old: Vector | None, new: Vector, free: Any) -> SweepResult:
            if old is None:
                ratio = new
            elif new is None:
                ratio = 1 / old
            else:
                ratio = new / old
            rows.multiply(slice(0, None, 2), ratio)  # the gradient and each y
            rows.multiply(slice(1, None, 2), 1 / ratio)  # each s
            return (), (rows.gram(free),), ()

        (gram,) = self.space.sweep(kernel, memory.rows, self.sizes, sizes, memory.free)[1]
        self.sizes = sizes
        self._set_gram(gram)

    def misalignments(self, count: int) -> tuple[float, float]:
        """Return :func:`misalignment` of the newest pairs, scaled and unscaled.

        It is taken over ``count`` pairs, first in ``x / sizes`` and then in x.
        """
        memory, space = self.memory, self.space
        s_rows = np.array(memory.step_rows[-count:], dtype=np.intp)

        def kernel(rows: Rows, sizes: Vector, free: Vector | None) -> SweepResult:
            unscale_s = sizes if free is None else free * sizes
            unscale_y = 1 / sizes if free is None else free / sizes
            S = space.xp.stack([rows.data[i, :] * unscale_s for i in s_rows.tolist()])
            Y = space.xp.stack([rows.data[i + 1, :] * unscale_y for i in s_rows.tolist()])
            return (), (space.rows(S).gram(None), space.rows(Y).gram(None)), ()

        # Each of the two lists holds S'S and Y'Y. The scaling does not change S'Y.
        sums = space.sweep(kernel, memory.rows, self.sizes, memory.free)[1]
        unscaled = [np.asarray(gram, dtype=np.float64) for gram in sums]
        scaled = [memory.gram[np.ix_(rows, rows)] for rows in (s_rows, s_rows + 1)]
        SY = memory.gram[np.ix_(s_rows, s_rows + 1)]
        return (
            misalignment(scaled[0], scaled[1], SY, memory.rounding),
            misalignment(unscaled[0], unscaled[1], SY, memory.rounding),
        )

    def add_pair(self, s: Vector, y: Vector) -> None:
        """Store a pair given in the user's variables."""
        if self.sizes is not None:
            s, y = s / self.sizes, y * self.sizes
        self.keep_spare_pair(self.memory.write_spare_pair(s, y))

    def user_pairs(self) -> tuple[Any, Any]:
        """Return the pairs in the user's variables."""
        memory = self.memory
        s_rows = np.array(memory.step_rows, dtype=np.intp)
        S = memory.copy_rows(memory.rows, s_rows)
        Y = memory.copy_rows(memory.rows, s_rows + 1)
        return memory.in_user_units(S, Y, self.sizes)

    def reference_lengths(self, at: Iterate) -> tuple[float, float]:
        """Return ``||x / sizes||`` and 1."""
        return self.space.norm(at.x if self.sizes is None else at.x / self.sizes), 1.0

    def save(self, record: RunRecord) -> None:
        """Write the memory, the rows' largest squared norms, and the sizes."""
        self.memory.save(record)
        record.put(
            "diagonal metric", _SavedDiagonalMetric(self._largest_squares.tolist())
        )
        if self.sizes is not None:
            record.arrays["sizes"] = self.space.download(self.sizes)

    def load(self, record: RunRecord, at: Iterate) -> None:
        """Restore the state that :meth:`save` wrote."""
        self.memory.load(record, at)
        if "sizes" in record.arrays:
            self.sizes = self.space.upload(record.array("sizes", (self.space.n,)))
        squares = self.memory.gram.diagonal()
        saved = record.get("diagonal metric", _SavedDiagonalMetric).largest_squares
        self._largest_squares = np.array(saved or squares).reshape(squares.shape)

    def _write_gradient(self, at: Iterate) -> None:
        """Write the scaled gradient into row 0, without updating the Gram matrix."""
        memory = self.memory
        memory.gradient_unit = memory.unit_for_gradient(at.g_max, self._mean_size)

        def kernel(rows: Rows, g: Vector, sizes: Vector | None) -> SweepResult:
            rows.put(0, g * _gradient_multiplier(sizes, memory.gradient_unit))
            return (), (), ()

        self.space.sweep(kernel, memory.rows, at.g, self.sizes)

    def _write_y(
        self,
        old: Iterate,
        new: Iterate,
        unit: float,
        accepted: bool,
        D: Vector | None,
        whole_gram: bool,
    ) -> Sequence[Any]:
        """Write the spare y, and the new gradient if accepted; return inner products.

        With ``whole_gram``, the result starts with the Gram matrix. Otherwise it starts
        with the products of all rows with the new gradient (with y if the step was
        rejected), followed by s's, s'y and y'y. If D is given, the result ends with s'Ds
        and y'D^-1 y. All of these are products of rows, over the free variables.
        """
        memory, block_dot = self.memory, self.space.block_dot
        s_row, y_row = memory.spare_row, memory.spare_row + 1

        def kernel(
            rows: Rows,
            old_g: Vector,
            new_g: Vector,
            sizes: Vector | None,
            free: Vector | None,
            D: Vector | None,
        ) -> SweepResult:
            multiplier = _gradient_multiplier(sizes, unit)
            y = new_g - old_g
            y *= multiplier
            y = rows.put(y_row, y)
            new_row = rows.put(0, new_g * multiplier) if accepted else y
            s = rows.data[s_row, :]
            if free is not None:
                s, y = s * free, y * free
            weighted = () if D is None else weighted_squares(block_dot, D, s, y)
            if whole_gram:
                return (), (rows.gram(free), *weighted), ()
            products = rows.times(new_row if free is None else new_row * free)
            ss, sy, yy = block_dot(s, s), block_dot(s, y), block_dot(y, y)
            return (), (products, ss, sy, yy, *weighted), ()

        operands = (memory.rows, old.g, new.g, self.sizes, memory.free, D)
        return self.space.sweep(kernel, *operands)[1]

    def _update_gram(self, sums: Sequence[Any], unit_ratio: float | None) -> None:
        """Enter the inner products from :meth:`_write_y` into the Gram matrix.

        ``unit_ratio`` is the old gradient's unit divided by the new gradient's, or None
        if the step was rejected and row 0 has not changed.
        """
        memory = self.memory
        gram, s_row, y_row = memory.gram, memory.spare_row, memory.spare_row + 1
        products, ss, sy, yy = sums[0], float(sums[1]), float(sums[2]), float(sums[3])
        # The entry for s's assumes that the previous Gram matrix was exact, so its error
        # shows how much rounding error the updates have accumulated.
        is_accurate = abs(gram.item(s_row, s_row) - ss) <= self._sqrt_epsilon * ss
        if unit_ratio is None:
            gram[y_row] = gram[:, y_row] = products
        else:
            gram[y_row] = gram[:, y_row] = products - unit_ratio * gram[0]
            gram[0] = gram[:, 0] = products
        gram[s_row, s_row], gram[y_row, y_row] = ss, yy
        gram[s_row, y_row] = gram[y_row, s_row] = sy
        if not is_accurate:
            self._recompute_gram()
        elif unit_ratio is not None and yy < self._cancellation_limit**2 * gram.item(
            0, 0
        ):
            # y is tiny beside g, so the differences r'g_new - r'g_old have cancelled.
            self._recompute_products(y_row)

    def _change_free_variables(self, free: Vector) -> None:
        """Update the Gram matrix for a new set of free variables.

        The terms of the variables that have become free are added, and those of the
        variables now held at a bound are subtracted. If this cancels most of a row's
        squared norm, the matrix is recomputed.
        """
        memory = self.memory
        s_row, y_row = memory.spare_row, memory.spare_row + 1
        change = self.space.gram_change(memory.rows, memory.free, free)
        squares_before = memory.gram.diagonal().copy()
        # The gradient and the spare s are new, and the spare y is about to be replaced.
        self._largest_squares[[0, s_row, y_row]] = 0.0
        self._largest_squares = np.maximum(self._largest_squares, squares_before)
        memory.gram += change
        memory.free = free
        thresholds = self._cancellation_limit * self._largest_squares
        has_cancelled = memory.gram.diagonal() < thresholds
        has_cancelled[y_row] = False
        if has_cancelled.any():
            self._recompute_gram()

    def _recompute_gram(self) -> None:
        """Compute the whole Gram matrix from the rows."""
        memory = self.memory

        def kernel(rows: Rows, free: Vector | None) -> SweepResult:
            return (), (rows.gram(free),), ()

        self._set_gram(self.space.sweep(kernel, memory.rows, memory.free)[1][0])

    def _recompute_products(self, index: int) -> None:
        """Compute one row and column of the Gram matrix from the rows."""
        memory = self.memory

        def kernel(rows: Rows, free: Vector | None) -> SweepResult:
            row = rows.data[index, :]
            return (), (rows.times(row if free is None else row * free),), ()

        (products,) = self.space.sweep(kernel, memory.rows, memory.free)[1]
        memory.set_products(index, products)

    def _set_gram(self, gram: Any) -> None:
        memory = self.memory
        memory.gram = np.asarray(gram, dtype=np.float64)
        self._largest_squares = memory.gram.diagonal().copy()


def _gradient_multiplier(sizes: Vector | None, unit: float) -> Any:
    """Return ``sizes / unit``, which turns a gradient in x into a row with this unit."""
    return 1 / unit if sizes is None else sizes * (1 / unit)
