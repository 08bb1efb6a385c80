"""The metric of a preconditioner P.

The model starts from P instead of the identity, and steps are measured in the norm
of P's inverse, as in section 7.2 of Nocedal and Wright, "Numerical Optimization",
second edition, Springer (2006). Only products with P are needed. Of the inner
products s'y, y'Py and s'P^-1 s, the last follows from the others, because a step is
a known combination of earlier steps and of P times gradients.
"""

# Else each call would evaluate the annotations of its kernels.
from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
from scipy.linalg import lapack

from trsub._checks import Array
from trsub.optimize.models.limited_memory.memory import Move, PairMemory
from trsub.optimize.models.limited_memory.metric import Metric
from trsub.optimize.models.preconditioner import Preconditioner
from trsub.optimize.step.region import Iterate
from trsub.space import Rows, Swept, Vector
from trsub.storage.runs import RunRecord

# The inner products of gradients may be this far from definite, through inexact P.
_INDEFINITE = 1e-3
# The steps' lengths are estimated afresh when their error may have grown to this.
_LENGTH_ERROR = 0.1


@attrs.frozen
class _SavedPreconditionedMetric:
    scale: float | None
    length_errors: list[float]


class PreconditionedMetric(Metric):
    """The even rows hold P times the gradients, which ``_duals`` holds themselves."""

    def __init__(self, memory: PairMemory, P: Preconditioner) -> None:
        super().__init__(memory)
        self._P, self._duals = P, memory.no_rows()
        # One number takes up the scale of P: on the host, and once known, in the space.
        self._size_unit = 1.0
        self._scale: Vector | None = None
        # How the rounding errors in the steps' lengths have been growing.
        self._errors, self._new_error = np.zeros(0), 0.0
        self._grow()

    def centre(self, at: Iterate) -> None:
        """Put in the gradient of an iterate, and multiply all gradients by P."""
        memory = self.memory
        memory.free = memory.mask(at)
        g = at.g * (1 / (at.g_max or 1.0))
        if self._scale is not None or at.optimality == 0:
            memory.gradient_unit = memory.unit(at.g_max, self._size_unit)
            self._duals.put(0, at.g * (self._size_unit / memory.gradient_unit))
            self._form_gram()
            return
        product, squares = self._P.checked(g, at.free)
        self._set_level(math.sqrt(self.space.dot(product, product / squares)))
        memory.gradient_unit = at.g_max * self._size_unit
        self._duals.put(0, g)
        memory.rows.put(0, product * self._size_unit**-2)
        self._measure_rows((0,))

    def move(self, x: Vector, weights: Array, length: float) -> Move:
        """Write a step into the spare row, and find its inner products."""
        memory = self.memory
        move, s = memory.move(x, weights, length, self._scale), memory.spare
        inherited = memory.inherited(weights)
        if move.clipped:
            gram = memory.gram.copy()
            gram[s] = gram[:, s] = inherited
            remainder = _remainder(gram, memory.rounding)
            gram[s, ::2] = gram[::2, s] = self._with_duals(s)
            _rebuild_steps(gram, remainder, memory.rounding)
            inherited = gram[s]
        move.products = inherited
        error = float(weights @ self._errors)
        fresh = math.sqrt(memory.rounding * (weights @ weights))
        self._new_error = math.copysign(math.hypot(error, fresh), error)
        return move

    def measure(
        self, move: Move, old: Iterate, new: Iterate, accepted: bool, D: Vector | None
    ) -> float:
        """Complete the spare pair with one product, if the free variables stay."""
        memory = self.memory
        space, rows, s, y = self.space, memory.rows, memory.spare, memory.spare + 1
        memory.set_products(s, move.products)
        self._errors[s] = self._new_error
        unit = memory.unit(max(old.g_max, new.g_max), self._size_unit)
        to_rows, old_gradient = self._size_unit / unit, memory.gradient_unit / unit
        change = (new.g - old.g) * to_rows
        self._duals.put(y // 2, change)
        if accepted and self._frees_others(new):
            self.centre(new)
            return unit / move.unit
        g = new.g * to_rows if accepted else None
        row, dual = (y, change) if g is None or self._cancels(change, g) else (0, g)
        image = self._P.times(
            dual if memory.free is None else dual * memory.free, memory.free
        )
        image = image * self._size_unit**-2
        if row == 0:
            rows.put(y, image - space.cast(rows.data[0, :]) * old_gradient)
        image = rows.put(row, image)
        if accepted:
            if row == y:
                rows.put(0, rows.data[0, :] * old_gradient + image)
            self._duals.put(0, g)
            memory.gradient_unit = unit
        self._measure_rows((0, y) if accepted else (y,))
        if not memory.gram.item(row, row) > 0:
            self._P.checked(dual, memory.free)
        self._check_gram()
        return unit / move.unit

    def mix_change(self, own: float, gradient: float) -> None:
        """Replace the spare y by a combination of itself and the gradient."""
        duals, y = self._duals, self.memory.spare + 1
        duals.put(y // 2, duals.data[y // 2, :] * own + duals.data[0, :] * gradient)
        self.memory.mix_change(own, gradient)
        self._measure_rows((y,))

    def keep(self, factor: float) -> None:
        """Make the spare pair the newest."""
        self.memory.keep(factor)
        self._grow()

    def add_pair(self, s: Vector, y: Vector) -> None:
        """Keep a pair in the user's variables."""
        memory, row = self.memory, self.memory.spare + 1
        if self._scale is not None:
            s, y = s / self._scale, y * self._scale
        self.keep(memory.put_pair(s, y))
        self._duals.put(row // 2, memory.rows.data[row, :])

    def user_pairs(self) -> tuple[Any, Any]:
        """Return the pairs in the user's variables."""
        memory, steps = self.memory, np.array(self.memory.steps, dtype=np.intp)
        S, Y = memory.taken(memory.rows, steps), memory.taken(self._duals, steps // 2 + 1)
        return memory.in_user_units(S, Y, self._scale)

    def lengths(self, at: Iterate) -> tuple[float, float]:
        """Return the lengths of moves along Pg: one as long as x, and a unit one."""
        memory = self.memory
        direction = self.space.norm(self.space.cast(memory.rows.data[0, :]))
        unit = math.sqrt(memory.gram.item(0, 0)) / (direction or 1.0) / self._size_unit
        return self.space.norm(at.x) * unit, unit or 1.0

    def settings(self) -> dict[str, Any]:
        """Return what a resumed run must share with the saved one."""
        return super().settings() | {"preconditioner": True}

    def save(self, record: RunRecord) -> None:
        """Write the memory and the gradients."""
        self.memory.save(record)
        level = None if self._scale is None else self._size_unit
        record.put(
            "preconditioned metric",
            _SavedPreconditionedMetric(level, self._errors.tolist()),
        )
        record.arrays["duals"] = self.space.download(self._duals.data)

    def load(self, record: RunRecord, at: Iterate) -> None:
        """Take them back."""
        memory, space, saved = (
            self.memory,
            self.space,
            record.get("preconditioned metric", _SavedPreconditionedMetric),
        )
        memory.load(record, at)
        duals = record.array("duals", ((len(memory.gram) + 1) // 2, space.n))
        self._duals = space.rows(space.upload(duals, memory.dtype))
        self._errors = np.reshape(saved.length_errors, len(memory.gram))
        if saved.scale is not None:
            self._set_level(saved.scale)

    def _shared(self) -> tuple[Any, ...]:
        return *super()._shared(), self._P, self._scale

    def _set_level(self, level: float) -> None:
        self._size_unit, self._scale = level, self.space.upload(level)

    def _grow(self) -> None:
        """Keep up with the memory's number of rows."""
        count, most = len(self.memory.gram), self.memory.capacity + 2
        if added := count - len(self._errors):
            self._duals = self._duals.resized((count + 1) // 2, most)
            self._errors = np.concatenate([self._errors, np.zeros(added)])

    def _form_gram(self) -> None:
        """Multiply all gradients by P afresh, and take their inner products."""
        memory = self.memory
        remainder = _remainder(memory.gram, memory.rounding)
        self._refresh_images()
        _rebuild_steps(memory.gram, remainder, memory.rounding)

    def _image(self, dual: Vector) -> Vector:
        return self._P.checked(dual, self.memory.free)[0] * self._size_unit**-2

    def _cancels(self, change: Vector, g: Vector) -> bool:
        """Tell whether the change is tiny beside the old gradient, which is g less it."""
        yy, yg, gg = self.space.dots((change, change), (change, g), (g, g))
        return bool(yy < self._cancellation**2 * (gg - 2 * yg + yy))

    def _frees_others(self, new: Iterate) -> bool:
        memory = self.memory
        if new.free is None:
            return False

        def kernel(before: Vector, after: Vector) -> Swept:
            return (), (), (self.space.largest(after - before),)

        return bool(self.space.sweep(kernel, memory.free, memory.mask(new))[2][0] > 0)

    def _with_duals(self, index: int) -> Any:
        def kernel(rows: Rows, duals: Rows) -> Swept:
            return (), (duals.times(rows.data[index, :]),), ()

        return self.space.sweep(kernel, self.memory.rows, self._duals)[1][0]

    def _measure_rows(self, chosen: Sequence[int]) -> None:
        memory = self.memory

        def kernel(rows: Rows, duals: Rows, free: Vector | None) -> Swept:
            own = [duals.data[index // 2, :] for index in chosen]
            return (), [rows.times(v if free is None else v * free) for v in own], ()

        sums = self.space.sweep(kernel, memory.rows, self._duals, memory.free)[1]
        for index, products in zip(chosen, sums, strict=True):
            memory.set_products(index, products)

    def _refresh_images(self) -> None:
        memory = self.memory
        for row in range(0, len(memory.gram), 2):
            if row == 0 or row - 1 in memory.steps or memory.gram[row - 1, row - 1]:
                dual = self.space.cast(self._duals.data[row // 2, :])
                memory.rows.put(row, self._image(dual))
        self._measure_rows(range(0, len(memory.gram), 2))

    def _check_gram(self) -> None:
        """Notice a P that is not definite, and keep the steps' lengths in bounds."""
        memory = self.memory
        cosines, divisors = _cosines(memory.gram[::2, ::2])
        if lapack.dpotrf(cosines + _INDEFINITE * np.eye(len(cosines)))[1]:
            # Only a product of its own proves it: the others may be inexact.
            weights = np.linalg.eigh(cosines)[1][:, 0] / divisors
            suspect = self.space.upload(weights, memory.dtype) @ self._duals.data
            self._image(self.space.cast(suspect))
            self._form_gram()
        if np.abs(self._errors).max() > _LENGTH_ERROR:
            # Errors grow where the steps lie in the span of P times the gradients.
            _rebuild_steps(memory.gram, 0.0, memory.rounding)
            self._errors[:] = 0.0
        elif memory.free is not None:
            remainder = _remainder(memory.gram, memory.rounding)
            _rebuild_steps(memory.gram, remainder, memory.rounding)


def _cosines(gram: Array) -> tuple[Array, Array]:
    lengths = np.sqrt(np.abs(gram.diagonal()))
    divisors = np.where(lengths > 0, lengths, np.inf)
    return gram / divisors / divisors[:, None], divisors


def _explained(gram: Array, rounding: float) -> Array:
    """Return the Gram matrix of the steps' parts in the span of P times gradients."""
    cosines, divisors = _cosines(gram[::2, ::2])
    values, vectors = np.linalg.eigh(cosines)
    kept = values > 100 * rounding
    parts = (gram[1::2, ::2] / divisors) @ vectors[:, kept] / np.sqrt(values[kept])
    return np.asarray(parts @ parts.T)


def _remainder(gram: Array, rounding: float) -> Array:
    """Return the Gram matrix of the steps' other parts, made semidefinite."""
    values, vectors = np.linalg.eigh(gram[1::2, 1::2] - _explained(gram, rounding))
    return np.asarray((vectors * np.maximum(values, 0.0)) @ vectors.T)


def _rebuild_steps(gram: Array, remainder: Array | float, rounding: float) -> None:
    """Set s'P^-1 s where it cannot be measured, as after clipping.

    Any semidefinite remainder gives an inner product that agrees with P on the
    gradients. It leaves the quasi-Newton step as it is, and only bears on its length.
    """
    gram[1::2, 1::2] = _explained(gram, rounding) + remainder
