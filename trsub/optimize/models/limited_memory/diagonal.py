"""The metric of the variables ``x / sizes``, over those that are free."""

# Else each call would evaluate the annotations of its kernels.
from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from trsub._checks import Array
from trsub.optimize.models.limited_memory.memory import Move, PairMemory
from trsub.optimize.models.limited_memory.metric import Metric
from trsub.optimize.step.region import Iterate
from trsub.space import Rows, Swept, Vector
from trsub.storage.runs import RunRecord
from trsub.updates.pairs import misalignment

# Up to this many multiplications, forming the Gram matrix beats updating it.
_SMALL_GRAM = 200_000


def weighted_squares(
    inner: Callable[[Vector, Vector], Any], diagonal: Vector, s: Vector, y: Vector
) -> tuple[Any, Any]:
    """Return s'Ds and y'D^-1 y."""
    return inner(s, s * diagonal), inner(y, y / diagonal)


@attrs.frozen
class _SavedDiagonalMetric:
    largest_squares: list[float] = attrs.Factory(list)


class DiagonalMetric(Metric):
    """Keeps the rows in the scaled variables, where the inner product is plain."""

    def __init__(self, memory: PairMemory, sizes: Vector | None) -> None:
        super().__init__(memory)
        self.sizes = sizes
        self._drift = math.sqrt(self.space.epsilon(memory.dtype))
        # Each row's largest square since the Gram matrix was formed; with bounds only.
        self._largest_squares: Array = np.zeros(len(memory.gram))
        ends = () if sizes is None else self.space.extremes(sizes)
        self._size_unit = math.prod(map(math.sqrt, ends))

    def centre(self, at: Iterate) -> None:
        """Put in the gradient of an iterate, and form the Gram matrix afresh."""
        memory = self.memory
        memory.free = memory.mask(at)
        self._put_gradient(at)
        self._form_gram()

    def recentre(self, at: Iterate) -> None:
        """Put in the gradient of another iterate, and take only its inner products."""
        if at.free is not None:
            self._change_free(self.memory.mask(at))
        self._put_gradient(at)
        self._measure_row(0)

    def move(self, x: Vector, weights: Array, length: float) -> Move:
        """Write a step into the spare row."""
        return self.memory.move(x, weights, length, self.sizes)

    def measure(
        self, move: Move, old: Iterate, new: Iterate, accepted: bool, D: Vector | None
    ) -> float:
        """Complete the spare pair in one pass over the rows."""
        memory = self.memory
        space, inner, s, y = self.space, self.space.inner, memory.spare, memory.spare + 1
        unit = memory.unit(max(old.g_max, new.g_max), self._size_unit)
        afresh = len(memory.gram) ** 2 * space.dimension <= _SMALL_GRAM
        if not afresh:
            memory.set_products(s, move.products)
            if accepted and new.free is not None:
                self._change_free(memory.mask(new))
        elif accepted:
            memory.free = memory.mask(new)

        def kernel(
            rows: Rows,
            g: Vector,
            new_g: Vector,
            sizes: Vector | None,
            free: Vector | None,
            D: Vector | None,
        ) -> Swept:
            to_rows = self._to_rows(sizes, unit)
            change = new_g - g
            change *= to_rows
            change = probe = rows.put(y, change)
            if accepted:
                probe = rows.put(0, new_g * to_rows)
            step = rows.data[s, :]
            if free is not None:
                step, change = step * free, change * free
            weighted = () if D is None else weighted_squares(inner, D, step, change)
            if afresh:
                return (), (rows.gram(free), *weighted), ()
            products = rows.times(probe if free is None else probe * free)
            own = inner(step, step), inner(step, change), inner(change, change)
            return (), (products, *own, *weighted), ()

        operands = (memory.rows, old.g, new.g, self.sizes, memory.free, D)
        sums = space.sweep(kernel, *operands)[1]
        move.weighted = () if D is None else sums[-2:]
        if afresh:
            memory.gram = np.asarray(sums[0], dtype=np.float64)
        else:
            self._update_gram(sums, memory.gradient_unit / unit if accepted else None)
        if accepted:
            memory.gradient_unit = unit
            if new.g_max < self._drift * old.g_max:  # its row would soon underflow
                self.centre(new)
        return unit / move.unit

    def mix_change(self, own: float, gradient: float) -> None:
        """Replace the spare y by a combination of itself and the gradient."""
        self.memory.mix_change(own, gradient)
        self._measure_row(self.memory.spare + 1)

    def keep(self, factor: float) -> None:
        """Make the spare pair the newest."""
        self.memory.keep(factor)
        if added := len(self.memory.gram) - len(self._largest_squares):
            self._largest_squares = np.concatenate(
                [self._largest_squares, np.zeros(added)]
            )

    def rescale(self, sizes: Vector | None) -> None:
        """Change to the variables ``x / sizes``, or from those back to x."""
        memory = self.memory

        def kernel(rows: Rows, old: Vector | None, new: Vector, free: Any) -> Swept:
            ratio = new if old is None else 1 / old if new is None else new / old
            rows.multiply(slice(0, None, 2), ratio)
            rows.multiply(slice(1, None, 2), 1 / ratio)
            return (), (rows.gram(free),), ()

        (gram,) = self.space.sweep(kernel, memory.rows, self.sizes, sizes, memory.free)[1]
        self.sizes = sizes
        self._set_gram(gram)

    def misalignments(self, count: int) -> tuple[float, float]:
        """Return :func:`misalignment` for the newest pairs, with and without sizes."""
        memory, space = self.memory, self.space
        s = np.array(memory.steps[-count:], dtype=np.intp)

        def kernel(rows: Rows, sizes: Vector, free: Vector | None) -> Swept:
            up, down = (
                (sizes, 1 / sizes) if free is None else (free * sizes, free / sizes)
            )
            S = space.xp.stack([rows.data[i, :] * up for i in s.tolist()])
            Y = space.xp.stack([rows.data[i + 1, :] * down for i in s.tolist()])
            return (), (space.rows(S).gram(None), space.rows(Y).gram(None)), ()

        sums = space.sweep(kernel, memory.rows, self.sizes, memory.free)[1]
        unscaled = [np.asarray(gram, dtype=np.float64) for gram in sums]
        scaled = [memory.gram[np.ix_(rows, rows)] for rows in (s, s + 1)]
        cross, rounding = memory.gram[np.ix_(s, s + 1)], memory.rounding
        return (
            misalignment(scaled[0], scaled[1], cross, rounding),
            misalignment(unscaled[0], unscaled[1], cross, rounding),
        )

    def add_pair(self, s: Vector, y: Vector) -> None:
        """Keep a pair in the user's variables."""
        if self.sizes is not None:
            s, y = s / self.sizes, y * self.sizes
        self.keep(self.memory.put_pair(s, y))

    def user_pairs(self) -> tuple[Any, Any]:
        """Return the pairs in the user's variables."""
        memory, steps = self.memory, np.array(self.memory.steps, dtype=np.intp)
        S, Y = memory.taken(memory.rows, steps), memory.taken(memory.rows, steps + 1)
        return memory.in_user_units(S, Y, self.sizes)

    def lengths(self, at: Iterate) -> tuple[float, float]:
        """Return the length of x, and that of a unit move, in the scaled variables."""
        return self.space.norm(at.x if self.sizes is None else at.x / self.sizes), 1.0

    def save(self, record: RunRecord) -> None:
        """Write the memory and the sizes."""
        self.memory.save(record)
        record.put(
            "diagonal metric", _SavedDiagonalMetric(self._largest_squares.tolist())
        )
        if self.sizes is not None:
            record.arrays["sizes"] = self.space.download(self.sizes)

    def load(self, record: RunRecord, at: Iterate) -> None:
        """Take them back."""
        self.memory.load(record, at)
        if "sizes" in record.arrays:
            self.sizes = self.space.upload(record.array("sizes", (self.space.n,)))
        squares = self.memory.gram.diagonal()
        largest_squares = (
            record.get("diagonal metric", _SavedDiagonalMetric).largest_squares or squares
        )
        self._largest_squares = np.array(largest_squares).reshape(squares.shape)

    def _form_gram(self) -> None:
        """Take all inner products afresh."""
        memory = self.memory

        def kernel(rows: Rows, free: Vector | None) -> Swept:
            return (), (rows.gram(free),), ()

        self._set_gram(self.space.sweep(kernel, memory.rows, memory.free)[1][0])

    def _put_gradient(self, at: Iterate) -> None:
        memory = self.memory
        memory.gradient_unit = memory.unit(at.g_max, self._size_unit)

        def kernel(rows: Rows, g: Vector, sizes: Vector | None) -> Swept:
            rows.put(0, g * self._to_rows(sizes, memory.gradient_unit))
            return (), (), ()

        self.space.sweep(kernel, memory.rows, at.g, self.sizes)

    def _to_rows(self, sizes: Vector | None, unit: float) -> Any:
        return 1 / unit if sizes is None else sizes * (1 / unit)

    def _set_gram(self, gram: Any) -> None:
        memory = self.memory
        memory.gram = np.asarray(gram, dtype=np.float64)
        self._largest_squares = memory.gram.diagonal().copy()

    def _update_gram(self, sums: Any, old_gradient: float | None) -> None:
        """Fill in the spare y's row, and row 0 if the gradient has changed.

        The old gradient was ``old_gradient`` times row 0, in the new unit.
        """
        memory = self.memory
        gram, s, y = memory.gram, memory.spare, memory.spare + 1
        products, ss, sy, yy = sums[0], float(sums[1]), float(sums[2]), float(sums[3])
        drifted = not abs(gram.item(s, s) - ss) <= self._drift * ss
        if old_gradient is None:
            gram[y] = gram[:, y] = products
        else:
            gram[y] = gram[:, y] = products - old_gradient * gram[0]
            gram[0] = gram[:, 0] = products
        gram[s, s], gram[y, y] = ss, yy
        gram[s, y] = gram[y, s] = sy
        if drifted:
            self._form_gram()
        elif old_gradient is not None and yy < self._cancellation**2 * gram.item(0, 0):
            self._measure_row(y)

    def _measure_row(self, index: int) -> None:
        memory = self.memory

        def kernel(rows: Rows, free: Vector | None) -> Swept:
            row = rows.data[index, :]
            return (), (rows.times(row if free is None else row * free),), ()

        (products,) = self.space.sweep(kernel, memory.rows, memory.free)[1]
        memory.set_products(index, products)

    def _change_free(self, free: Vector) -> None:
        """Add to the Gram matrix the columns that were freed, less those now held."""
        memory = self.memory
        change = self.space.gram_change(memory.rows, memory.free, free)
        before = memory.gram.diagonal().copy()
        # These rows are new, and the spare y is about to be overwritten.
        self._largest_squares[[0, memory.spare, memory.spare + 1]] = 0.0
        self._largest_squares = np.maximum(self._largest_squares, before)
        memory.gram += change
        memory.free = free
        cancelled = memory.gram.diagonal() < self._cancellation * self._largest_squares
        cancelled[memory.spare + 1] = False
        if cancelled.any():
            self._form_gram()
