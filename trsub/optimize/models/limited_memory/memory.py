"""The gradient and the latest pairs, as rows of a ring buffer with their Gram matrix.

Nothing is orthogonalised. A step is a combination of the rows, and one product
with the new gradient keeps the Gram matrix up to date, so a trial reads the rows
twice. Which inner product that is, and so what the rows hold, is up to a metric.
"""

# Else each call would evaluate the annotations of its kernels.
from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from trsub._checks import Array
from trsub.optimize.step.region import Iterate, Region
from trsub.space import Rows, Swept, Vector
from trsub.storage.runs import RunRecord
from trsub.updates.pairs import Pairs


@attrs.define(eq=False)
class Move:
    """A step that lies in the spare row, as a multiple of that row."""

    point: Vector
    unit: float
    #: The row's products with all rows.
    products: Array
    clipped: bool = False
    #: s'Ds and y'D^-1 y of the rows, once measured with a diagonal D.
    weighted: Sequence[Any] = ()


@attrs.frozen
class _SavedMemory:
    step_rows: list[int]
    factors: list[float]
    spare_row: int
    gradient_unit: float


class PairMemory:
    """Row 0 is the gradient; each step is followed by its change of the gradient.

    One more pair of rows than ``capacity`` is held, the spare one, so that a new
    pair can be measured before the oldest is given up.
    """

    def __init__(self, region: Region, capacity: int, dtype: Any) -> None:
        self.region, self.space, self.dtype = region, region.space, dtype
        self.capacity = capacity
        self.rows = self.no_rows()
        self.gram = np.zeros((0, 0))
        self.steps: list[int] = []
        self.factors: list[float] = []
        self.spare, self.gradient_unit = 1, 1.0
        #: 1 for the variables that the Gram matrix is taken over; None for all.
        self.free: Vector | None = None
        #: The error of the Gram matrix, relative to its diagonal.
        self.rounding = max(self.space.epsilon(dtype), 1e-15) * 10
        # The least unit, whose inverse is still well in the range of x's type.
        self._least = 2**21 * float(self.space.xp.finfo(self.space.dtype).smallest_normal)
        self._add_rows(3)

    def pairs(self, spare_factor: float | None = None) -> Pairs:
        """Return the short view; with the spare pair as the newest, given its factor."""
        steps, factors = self.steps, self.factors
        if spare_factor is not None:
            steps, factors = [*steps, self.spare], [*factors, spare_factor]
        return Pairs(
            self.gram,
            np.array(steps, dtype=np.intp),
            np.array(factors),
            self.gradient_unit,
            self.rounding,
        )

    def move(
        self, x: Vector, weights: Array, length: float, scale: Vector | None
    ) -> Move:
        """Write the step ``length * scale * (weights @ rows)`` into the spare row."""
        space, region, spare = self.space, self.region, self.spare
        combination = space.upload(weights, self.dtype)

        def unbounded(rows: Rows, x: Vector, scale: Vector | None) -> Swept:
            step = rows.combined(combination)
            rows.put(spare, step)
            step = space.cast(step)
            step *= length
            if scale is not None:
                step *= scale
            step += x
            return (step,), (), ()

        def bounded(
            rows: Rows, x: Vector, scale: Vector | None, free: Vector, *sides: Vector
        ) -> Swept:
            to_user = length if scale is None else scale * length
            wanted = space.cast(rows.combined(combination) * free) * to_user + x
            point = region.clip(wanted, *sides)
            step = rows.put(spare, (point - x) / to_user)
            return (point,), (rows.times(step),), (space.largest(point - wanted),)

        if self.free is None:
            (point,), _, _ = space.sweep(unbounded, self.rows, x, scale)
            return Move(point, length, self.inherited(weights))
        operands = (self.rows, x, scale, self.free, region.lower, region.upper)
        (point,), (products,), (excess,) = space.sweep(bounded, *operands)
        return Move(point, length, np.asarray(products, float), bool(excess > 0))

    def inherited(self, weights: Array) -> Array:
        """Return the products of a unit combination of the rows, without a pass."""
        products: Array = self.gram.dot(weights)
        products[self.spare] = 1.0
        return products

    def set_products(self, row: int, products: Array) -> None:
        """Enter a row's products with all rows into the Gram matrix."""
        self.gram[row] = self.gram[:, row] = products

    def mix_change(self, own: float, gradient: float) -> None:
        """Replace the spare y by a combination of itself and row 0."""
        y = self.spare + 1

        def kernel(rows: Rows) -> Swept:
            rows.put(y, rows.data[y, :] * own + rows.data[0, :] * gradient)
            return (), (), ()

        self.space.sweep(kernel, self.rows)

    def put_pair(self, s: Vector, y: Vector) -> float:
        """Make this the spare pair, and return its factor; no products are taken."""
        s_unit, y_unit = self.space.norm(s), self.space.norm(y)
        y_unit = y_unit or s_unit
        self.rows.put(self.spare, s / s_unit)
        self.rows.put(self.spare + 1, y / y_unit)
        return y_unit / s_unit

    def keep(self, factor: float) -> None:
        """Make the spare pair the newest; the oldest goes if the memory is full."""
        self.steps.append(self.spare)
        self.factors.append(factor)
        if len(self.steps) > self.capacity:
            self.spare = self.steps.pop(0)
            del self.factors[0]
            return
        unused = set(range(1, len(self.gram), 2)).difference(self.steps)
        self.spare = min(unused, default=len(self.gram))
        if not unused:
            self._add_rows(2)

    def clear(self) -> None:
        """Drop the pairs."""
        self.steps, self.factors = [], []

    def taken(self, rows: Rows, chosen: Any) -> Any:
        """Return a copy of some rows, in the precision of x."""
        xp = self.space.xp
        chosen = self.space.upload(chosen, xp.int32)
        return self.space.cast(xp.take(rows.data, chosen, axis=0))

    def in_user_units(self, S: Any, Y: Any, sizes: Vector | None) -> tuple[Any, Any]:
        """Turn copies of the pairs' rows into the pairs, in the user's variables."""
        factors = np.reshape(self.factors, (-1, 1))
        # A pair may have any length, so s and y share a factor that is near overflow.
        is_large = factors > math.sqrt(self.space.xp.finfo(self.space.dtype).max)
        lengths = np.where(is_large, np.sqrt(factors), 1.0)
        S /= self.space.upload(lengths)
        Y *= self.space.upload(factors / lengths)
        if sizes is not None:
            S *= sizes
            Y /= sizes
        return S, Y

    def no_rows(self) -> Rows:
        """Return an empty set of rows in the precision of the pairs."""
        space = self.space
        return space.rows(space.upload(np.zeros((0, space.n)), self.dtype))

    def mask(self, at: Iterate) -> Vector | None:
        """Return an iterate's free variables in that precision."""
        return None if at.free is None else self.space.cast(at.free, self.dtype)

    def unit(self, g_max: float, scale: float) -> float:
        """Return a power of two near ``g_max * scale``, to divide a gradient by."""
        size, least = g_max * scale, self._least
        if g_max < least or size < least:
            size = g_max and max(least * scale, size, least)
        return math.ldexp(1.0, math.frexp(size)[1])

    def save(self, record: RunRecord) -> None:
        """Write the rows, and what they stand for."""
        saved = _SavedMemory(self.steps, self.factors, self.spare, self.gradient_unit)
        record.put("pair memory", saved)
        record.arrays.update(rows=self.space.download(self.rows.data), gram=self.gram)

    def load(self, record: RunRecord, at: Iterate) -> None:
        """Take them back; of more pairs than there is room for, the newest."""
        saved, space = record.get("pair memory", _SavedMemory), self.space
        rows = record.array("rows", (None, space.n))
        slots = {*saved.step_rows, saved.spare_row}
        are_distinct = len(slots) - 1 == len(saved.step_rows) == len(saved.factors)
        if not (are_distinct and slots <= set(range(1, len(rows) - 1, 2))):
            raise ValueError("its pairs do not match its rows")
        newest = slice(-self.capacity, None)
        self.steps, self.factors = saved.step_rows[newest], saved.factors[newest]
        self.spare, self.gradient_unit = saved.spare_row, saved.gradient_unit
        self.rows, self.free = space.rows(space.upload(rows, self.dtype)), self.mask(at)
        self.gram = record.array("gram", (len(rows), len(rows)))

    def _add_rows(self, count: int) -> None:
        old = len(self.gram)
        self.rows = self.rows.resized(old + count, 2 * self.capacity + 3)
        gram = np.zeros((old + count, old + count))
        gram[:old, :old] = self.gram
        self.gram = gram
