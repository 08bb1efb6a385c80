"""The gradient and the latest pairs, as rows of a ring buffer with their Gram matrix.

Each row is a vector divided by a positive number, its *unit*, so that the rows have
sizes near 1 whatever the units of f and x are. With a step s in an odd row i,

    rows[0] = g / gradient_unit,    rows[i] = s / s_unit,    rows[i + 1] = y / y_unit.

A quasi-Newton update does not change if s and y are multiplied by the same number. So
the formulas take the pair to be ``(rows[i], factor * rows[i + 1])``, with the *factor*
``y_unit / s_unit``. Only a gamma rule and the result see the true size, for which s_unit
is kept too. ``gram[i, j]`` is the inner product of rows i and j.

Nothing is orthogonalized. A step is a linear combination of the rows, and one product
with the new gradient keeps the Gram matrix up to date, so a trial reads the rows twice.
A :class:`Metric` defines the inner product, and the variables in which the rows are.
"""

# Without this, each call would evaluate the annotations of its nested functions.
from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from trsub._checks import Array
from trsub.optimize.step.region import Iterate, Region
from trsub.space import Rows, SweepResult, Vector
from trsub.storage.runs import RunRecord
from trsub.updates.pairs import Pairs

# The relative error of the Gram matrix is taken to be this multiple of the machine
# epsilon of the rows, where an epsilon below _LEAST_EPSILON counts as _LEAST_EPSILON.
_GRAM_ERROR_IN_EPSILONS = 10
_LEAST_EPSILON = 1e-15
# A unit is at least this multiple of the smallest normal number of x's type, so that its
# inverse is well within the range of that type.
_UNDERFLOW_MARGIN = 2**21


@attrs.define(eq=False)
class StoredStep:
    """A trial step s that has been written into the spare row."""

    point: Vector  # x + s
    #: The step is this multiple of its row. Unless it was clipped, this is its length.
    unit: float
    #: The inner products of the step's row with all rows.
    products: Array
    #: Whether the bounds have changed the step.
    clipped: bool = False
    #: s'Ds and y'D^-1 y for the pair's two rows, if :meth:`Metric.complete_pair` was
    #: given a diagonal D.
    weighted_squares: Sequence[Any] = ()


@attrs.frozen
class _SavedMemory:
    step_rows: list[int]
    factors: list[float]
    spare_row: int
    gradient_unit: float
    step_units: list[float] = attrs.Factory(list)


class PairMemory:
    """The rows and their Gram matrix, for up to ``capacity`` pairs.

    There are rows for one further pair, the *spare* pair, so that a new pair can be
    tested before the oldest one is discarded.
    """

    def __init__(self, region: Region, capacity: int, dtype: Any) -> None:
        self.region, self.space, self.dtype = region, region.space, dtype
        self.capacity = capacity
        self.rows = self.empty_rows()
        self.gram = np.zeros((0, 0))
        #: For each stored pair, oldest first, the row of its step and its factor.
        self.step_rows: list[int] = []
        self.factors: list[float] = []
        #: The unit of each row that holds a step.
        self.step_units: dict[int, float] = {}
        #: The row of the spare pair's step.
        self.spare_row = 1
        self.gradient_unit = 1.0
        #: 1 for the variables that enter the inner products and 0 for those held at a
        #: bound; None without bounds.
        self.free: Vector | None = None
        epsilon = max(self.space.epsilon(dtype), _LEAST_EPSILON)
        #: The error of the Gram matrix, relative to its diagonal.
        self.rounding = epsilon * _GRAM_ERROR_IN_EPSILONS
        smallest_normal = float(self.space.xp.finfo(self.space.dtype).smallest_normal)
        self._least_unit = _UNDERFLOW_MARGIN * smallest_normal
        self._add_rows(3)  # the gradient and the spare pair

    def pairs(self, spare_factor: float | None = None) -> Pairs:
        """Return the Gram matrix with the rows and the factors of the stored pairs.

        If ``spare_factor`` is given, the pairs are those after :meth:`keep_spare_pair`.
        """
        step_rows, factors = self.step_rows, self.factors
        if spare_factor is not None:
            step_rows = [*step_rows, self.spare_row][-self.capacity :]
            factors = [*factors, spare_factor][-self.capacity :]
        return Pairs(
            self.gram,
            np.array(step_rows, dtype=np.intp),
            np.array(factors),
            self.gradient_unit,
            self.rounding,
            self.step_units,
        )

    def write_step(
        self, x: Vector, weights: Array, length: float, scale: Vector | None
    ) -> StoredStep:
        """Return the step ``s = length * scale * (weights @ rows)`` from x.

        ``weights @ rows`` must be a unit vector. With bounds, s is restricted to the
        free variables and clipped. The spare row receives ``s / (length * scale)``.
        """
        space, region, spare_row = self.space, self.region, self.spare_row
        combination = space.upload(weights, self.dtype)
        self.step_units[spare_row] = length

        def unbounded(rows: Rows, x: Vector, scale: Vector | None) -> SweepResult:
            step = rows.combined(combination)
            rows.put(spare_row, step)
            step = space.cast(step)
            step *= length
            if scale is not None:
                step *= scale
            step += x
            return (step,), (), ()

        def bounded(
            rows: Rows, x: Vector, scale: Vector | None, free: Vector, *bounds: Vector
        ) -> SweepResult:
            to_user = length if scale is None else scale * length
            unclipped = space.cast(rows.combined(combination) * free) * to_user + x
            point = region.clip(unclipped, *bounds)
            step = rows.put(spare_row, (point - x) / to_user)
            return (point,), (rows.times(step),), (space.largest(point - unclipped),)

        if self.free is None:
            (point,), _, _ = space.sweep(unbounded, self.rows, x, scale)
            return StoredStep(point, length, self.products_from_gram(weights))
        operands = (self.rows, x, scale, self.free, region.lower, region.upper)
        (point,), (products,), (violation,) = space.sweep(bounded, *operands)
        return StoredStep(point, length, np.asarray(products, float), bool(violation > 0))

    def products_from_gram(self, weights: Array) -> Array:
        """Return the inner products of ``weights @ rows`` with all rows.

        That combination must be a unit vector, and must now be in the spare row. Only
        the Gram matrix is read.
        """
        products: Array = self.gram.dot(weights)
        products[self.spare_row] = 1.0
        return products

    def set_products(self, row: int, products: Array) -> None:
        """Enter a row's inner products with all rows into the Gram matrix."""
        self.gram[row] = self.gram[:, row] = products

    def combine_y_with_gradient(self, y_weight: float, g_weight: float) -> None:
        """Replace the row of the spare y by ``y_weight * row + g_weight * rows[0]``.

        The caller must update the Gram matrix.
        """
        y_row = self.spare_row + 1

        def kernel(rows: Rows) -> SweepResult:
            rows.put(y_row, rows.data[y_row, :] * y_weight + rows.data[0, :] * g_weight)
            return (), (), ()

        self.space.sweep(kernel, self.rows)

    def write_spare_pair(self, s: Vector, y: Vector) -> float:
        """Write s and y into the spare rows, and return the pair's factor.

        The caller must update the Gram matrix.
        """
        s_unit = self.step_units[self.spare_row] = self.space.norm(s)
        y_unit = self.space.norm(y) or s_unit
        self.rows.put(self.spare_row, s / s_unit)
        self.rows.put(self.spare_row + 1, y / y_unit)
        return y_unit / s_unit

    def keep_spare_pair(self, factor: float) -> None:
        """Make the spare pair the newest, and discard the oldest if there is no room."""
        self.step_rows.append(self.spare_row)
        self.factors.append(factor)
        if len(self.step_rows) > self.capacity:
            self.spare_row = self.step_rows.pop(0)
            del self.factors[0]
            return
        unused = set(range(1, len(self.gram), 2)).difference(self.step_rows)
        self.spare_row = min(unused, default=len(self.gram))
        if not unused:
            self._add_rows(2)

    def clear(self) -> None:
        """Discard the pairs."""
        self.step_rows, self.factors = [], []

    def copy_rows(self, rows: Rows, indices: Any) -> Any:
        """Return a copy of ``rows[indices]``, in the precision of x."""
        xp = self.space.xp
        indices = self.space.upload(indices, xp.int32)
        return self.space.cast(xp.take(rows.data, indices, axis=0))

    def in_user_units(self, S: Any, Y: Any, sizes: Vector | None) -> tuple[Any, Any]:
        """Return the pairs in the user's variables, given copies of their rows.

        S and Y are overwritten.
        """
        s_units = np.reshape(self.pairs().units(), (-1, 1))
        S *= self.space.upload(s_units)
        Y *= self.space.upload(s_units * np.reshape(self.factors, (-1, 1)))
        if sizes is not None:
            S *= sizes
            Y /= sizes
        return S, Y

    def empty_rows(self) -> Rows:
        """Return an empty set of rows in the precision of the pairs."""
        space = self.space
        return space.rows(space.upload(np.zeros((0, space.n)), self.dtype))

    def free_mask(self, at: Iterate) -> Vector | None:
        """Return ``at.free`` in the precision of the pairs."""
        return None if at.free is None else self.space.cast(at.free, self.dtype)

    def unit_for_gradient(self, g_max: float, scale: float) -> float:
        """Return a power of two near ``g_max * scale``, or 1 if ``g_max`` is zero.

        The unit is large enough that ``1 / unit`` and ``scale / unit`` do not overflow.
        """
        size, least = g_max * scale, self._least_unit
        if g_max < least or size < least:
            size = max(least * scale, size, least) if g_max else 0.0
        return math.ldexp(1.0, math.frexp(size)[1])

    def save(self, record: RunRecord) -> None:
        """Write the rows, the Gram matrix, and the order and factors of the pairs."""
        units = self.pairs().units()
        saved = _SavedMemory(
            self.step_rows, self.factors, self.spare_row, self.gradient_unit, units
        )
        record.put("pair memory", saved)
        record.arrays.update(rows=self.space.download(self.rows.data), gram=self.gram)

    def load(self, record: RunRecord, at: Iterate) -> None:
        """Restore what :meth:`save` wrote, but at most the ``capacity`` newest pairs."""
        space = self.space
        saved = record.get("pair memory", _SavedMemory)
        rows = record.array("rows", (None, space.n))
        used_rows = {*saved.step_rows, saved.spare_row}
        are_distinct = len(used_rows) - 1 == len(saved.step_rows) == len(saved.factors)
        if not (are_distinct and used_rows <= set(range(1, len(rows) - 1, 2))):
            raise ValueError("its pairs do not match its rows")
        newest = slice(-self.capacity, None)
        self.step_rows, self.factors = saved.step_rows[newest], saved.factors[newest]
        # The files of releases up to 0.3 have no units, which then count as 1.
        self.step_units = dict(zip(saved.step_rows, saved.step_units, strict=False))
        self.spare_row = saved.spare_row
        self.gradient_unit = saved.gradient_unit
        self.rows = space.rows(space.upload(rows, self.dtype))
        self.free = self.free_mask(at)
        self.gram = record.array("gram", (len(rows), len(rows)))

    def _add_rows(self, count: int) -> None:
        """Append this number of zero rows, and enlarge the Gram matrix to match."""
        old = len(self.gram)
        most_rows = 2 * self.capacity + 3  # with the gradient and the spare pair
        self.rows = self.rows.resized(old + count, most_rows)
        gram = np.zeros((old + count, old + count))
        gram[:old, :old] = self.gram
        self.gram = gram
