"""The metric of a preconditioner P, which approximates the inverse Hessian.

The initial matrix is a multiple of P^-1 instead of the identity, and steps are measured
in the norm ``sqrt(s'P^-1 s)``, as in chapter 7 of Nocedal and Wright, "Numerical
Optimization", second edition, Springer (2006). The odd rows of the memory hold the steps
s, and the even rows hold Pg and each Py. The Gram matrix of these rows in the inner
product u'P^-1 v has three kinds of entries:

    (Py)'P^-1 (Py) = y'Py,        s'P^-1 (Py) = s'y,        s'P^-1 s.

Only products with P are available. So g and each y are stored as well, as the *duals* of
the even rows, which gives the first two kinds. The third follows from the previous Gram
matrix, because a step is a known linear combination of the rows.

That fails for a step that the bounds have clipped, and when the free variables change.
The matrix S of the steps is then split into S1, its projection onto the span of the even
rows, and the orthogonal complement S2:

    S'P^-1 S = S1'P^-1 S1 + S2'P^-1 S2.

The first term follows from s'y and y'Py. For the second, the previous value is kept. Any
positive semidefinite value gives an inner product that agrees with P on the gradients.
It affects the length that is measured for the quasi-Newton step, but not that step.
"""

# Without this, each call would evaluate the annotations of its nested functions.
from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
from scipy.linalg import lapack

from trsub._checks import Array
from trsub.optimize.models.limited_memory.memory import PairMemory, StoredStep
from trsub.optimize.models.limited_memory.metric import Metric
from trsub.optimize.models.preconditioner import Preconditioner
from trsub.optimize.step.region import Iterate
from trsub.space import Rows, SweepResult, Vector
from trsub.storage.runs import RunRecord

# The normalized Gram matrix of the even rows may have eigenvalues down to minus this
# number, since the products with P may be inexact.
_DEFINITENESS_TOLERANCE = 1e-3
# The entries s'P^-1 s are replaced when the estimate of their error exceeds this.
_MAX_LENGTH_ERROR = 0.1
# An eigenvalue of that normalized matrix counts as zero up to this multiple of the Gram
# matrix's rounding error.
_RANK_TOLERANCE = 100


@attrs.frozen
class _SavedPreconditionedMetric:
    scale: float | None
    length_errors: list[float]


class PreconditionedMetric(Metric):
    """Keeps Pg and each Py in the even rows, and the dual of row i in ``_duals[i // 2]``.

    The rows are in the variables ``x / scale``, where the preconditioner is
    ``P / scale**2``. The number ``scale`` is chosen to give this matrix a size near 1.
    """

    def __init__(self, memory: PairMemory, P: Preconditioner) -> None:
        super().__init__(memory)
        self.preconditioner = P
        self._duals = memory.empty_rows()
        # The scale as a float, and as an array of the space. They are 1 and None until
        # the first product with P has determined the scale.
        self._scale = 1.0
        self._scale_array: Vector | None = None
        # For each row that holds a step, an estimate of the error in its length; and the
        # same for the trial step, until its pair is complete.
        self._length_errors = np.zeros(0)
        self._trial_length_error = 0.0
        self._resize_to_memory()

    def set_iterate(self, at: Iterate) -> None:
        """Store an iterate's gradient and free variables; multiply all duals by P."""
        memory = self.memory
        memory.free = memory.free_mask(at)
        if self._scale_array is None and at.optimality != 0:
            self._write_first_gradient(at)
            return
        memory.gradient_unit = memory.unit_for_gradient(at.g_max, self._scale)
        self._duals.put(0, at.g * (self._scale / memory.gradient_unit))
        self._recompute_gram()

    def write_step(self, x: Vector, weights: Array, length: float) -> StoredStep:
        """Return the step ``length * scale * (weights @ rows)``, clipped and stored."""
        memory, s_row = self.memory, self.memory.spare_row
        step = memory.write_step(x, weights, length, self._scale_array)
        # With bounds, the memory has computed Euclidean products, which do not apply.
        products = memory.products_from_gram(weights)
        if step.clipped:
            gram = memory.gram.copy()
            gram[s_row] = gram[:, s_row] = products
            complement = _gram_of_complement(gram, memory.rounding)
            gram[s_row, ::2] = gram[::2, s_row] = self._products_with_duals(s_row)
            _set_gram_of_steps(gram, complement, memory.rounding)
            products = gram[s_row]
        step.products = products
        # The step inherits the errors of the steps that it combines, and adds its own.
        inherited = float(weights @ self._length_errors)
        added = math.sqrt(memory.rounding * (weights @ weights))
        self._trial_length_error = math.copysign(math.hypot(inherited, added), inherited)
        return step

    def complete_pair(
        self,
        step: StoredStep,
        old: Iterate,
        new: Iterate,
        accepted: bool,
        D: Vector | None,
    ) -> float:
        """Store y and Py, for one product with P unless the free variables change."""
        memory = self.memory
        s_row, y_row = memory.spare_row, memory.spare_row + 1
        memory.set_products(s_row, step.products)
        self._length_errors[s_row] = self._trial_length_error
        # This is the unit of y, and also of the new gradient.
        unit = memory.unit_for_gradient(max(old.g_max, new.g_max), self._scale)
        multiplier = self._scale / unit
        y = (new.g - old.g) * multiplier
        self._duals.put(y_row // 2, y)
        if accepted and self._free_variables_differ(new):
            self.set_iterate(new)
            return unit / step.unit
        new_g = new.g * multiplier if accepted else None
        if new_g is None or self._difference_would_cancel(y, new_g):
            row, dual = y_row, y
        else:
            row, dual = 0, new_g
        self._write_Py_and_Pg(row, dual, memory.gradient_unit / unit, accepted)
        if accepted:
            self._duals.put(0, new_g)
            memory.gradient_unit = unit
        self._recompute_products((0, y_row) if accepted else (y_row,))
        if not memory.gram.item(row, row) > 0:
            self.preconditioner.checked_product(
                dual, memory.free
            )  # raises if P is the cause
        self._check_definiteness()
        self._repair_gram_of_steps()
        return unit / step.unit

    def combine_y_with_gradient(self, y_weight: float, g_weight: float) -> None:
        """Replace the spare y by ``y_weight * y + g_weight * g``, and Py likewise."""
        duals, y_row = self._duals, self.memory.spare_row + 1
        index = y_row // 2
        duals.put(index, duals.data[index, :] * y_weight + duals.data[0, :] * g_weight)
        self.memory.combine_y_with_gradient(y_weight, g_weight)
        self._recompute_products((y_row,))

    def keep_spare_pair(self, factor: float) -> None:
        """Make the spare pair the newest, with this factor."""
        self.memory.keep_spare_pair(factor)
        self._resize_to_memory()

    def add_pair(self, s: Vector, y: Vector) -> None:
        """Store a pair given in the user's variables; :meth:`set_iterate` computes Py."""
        memory, y_row = self.memory, self.memory.spare_row + 1
        if self._scale_array is not None:
            s, y = s / self._scale_array, y * self._scale_array
        self.keep_spare_pair(memory.write_spare_pair(s, y))
        self._duals.put(y_row // 2, memory.rows.data[y_row, :])

    def user_pairs(self) -> tuple[Any, Any]:
        """Return the pairs in the user's variables."""
        memory = self.memory
        s_rows = np.array(memory.step_rows, dtype=np.intp)
        S = memory.copy_rows(memory.rows, s_rows)
        Y = memory.copy_rows(self._duals, s_rows // 2 + 1)
        return memory.in_user_units(S, Y, self._scale_array)

    def user_vectors(self, weights: Array) -> Any:
        """Return the rows ``weights @ rows``, as steps in the user's variables."""
        rows = self.space.cast(self.memory.rows.data)
        return self.space.upload(weights * self._scale) @ rows

    def reference_lengths(self, at: Iterate) -> tuple[float, float]:
        """Return the lengths of the steps along Pg with Euclidean norms ||x|| and 1."""
        memory = self.memory
        Pg_norm = self.space.norm(self.space.cast(memory.rows.data[0, :]))
        unit_length = math.sqrt(memory.gram.item(0, 0)) / (Pg_norm or 1.0) / self._scale
        return self.space.norm(at.x) * unit_length, unit_length or 1.0

    def settings(self) -> dict[str, Any]:
        """Return the settings that a resumed run must share with the saved one."""
        return super().settings() | {"preconditioner": True}

    def save(self, record: RunRecord) -> None:
        """Write the memory, the scale, the estimated errors and the duals."""
        self.memory.save(record)
        scale = None if self._scale_array is None else self._scale
        record.put(
            "preconditioned metric",
            _SavedPreconditionedMetric(scale, self._length_errors.tolist()),
        )
        record.arrays["duals"] = self.space.download(self._duals.data)

    def load(self, record: RunRecord, at: Iterate) -> None:
        """Restore the state that :meth:`save` wrote."""
        memory, space = self.memory, self.space
        saved = record.get("preconditioned metric", _SavedPreconditionedMetric)
        memory.load(record, at)
        duals = record.array("duals", ((len(memory.gram) + 1) // 2, space.n))
        self._duals = space.rows(space.upload(duals, memory.dtype))
        self._length_errors = np.reshape(saved.length_errors, len(memory.gram))
        if saved.scale is not None:
            self._set_scale(saved.scale)

    def _immutable_parts(self) -> tuple[Any, ...]:
        return *super()._immutable_parts(), self.preconditioner, self._scale_array

    def _set_scale(self, scale: float) -> None:
        self._scale, self._scale_array = scale, self.space.upload(scale)

    def _resize_to_memory(self) -> None:
        """Extend the duals and the estimated errors to the memory's number of rows."""
        row_count = len(self.memory.gram)
        if added := row_count - len(self._length_errors):
            most_duals = self.memory.capacity + 2  # with the gradient and the spare y
            self._duals = self._duals.resized((row_count + 1) // 2, most_duals)
            self._length_errors = np.concatenate([self._length_errors, np.zeros(added)])

    def _write_first_gradient(self, at: Iterate) -> None:
        """Store g and Pg, and set the scale to ``||Pg|| / sqrt(g'Pg)``."""
        memory = self.memory
        g = at.g * (1 / (at.g_max or 1.0))
        Pg, gPg = self.preconditioner.checked_product(g, at.free)
        self._set_scale(math.sqrt(self.space.dot(Pg, Pg / gPg)))
        memory.gradient_unit = at.g_max * self._scale
        self._duals.put(0, g)
        memory.rows.put(0, Pg * self._scale**-2)
        self._recompute_products((0,))

    def _write_Py_and_Pg(
        self, row: int, dual: Vector, unit_ratio: float, accepted: bool
    ) -> None:
        """Write ``P @ dual`` into ``row``, which is row 0 or the row of the spare y.

        After an accepted step, the other of these two rows follows from
        ``Py = Pg_new - Pg_old``. ``unit_ratio`` is the old gradient's unit divided by the
        new gradient's.
        """
        memory = self.memory
        rows, free, y_row = memory.rows, memory.free, memory.spare_row + 1
        product = self.preconditioner.times(dual if free is None else dual * free, free)
        product = product * self._scale**-2
        if row == 0:
            rows.put(y_row, product - self.space.cast(rows.data[0, :]) * unit_ratio)
        product = rows.put(row, product)
        if accepted and row == y_row:
            rows.put(0, rows.data[0, :] * unit_ratio + product)

    def _difference_would_cancel(self, y: Vector, new_g: Vector) -> bool:
        """Tell whether y is so small beside the old gradient that Py needs a product."""
        yy, yg, gg = self.space.dots((y, y), (y, new_g), (new_g, new_g))
        old_g_squared = gg - 2 * yg + yy
        return bool(yy < self._cancellation_limit**2 * old_g_squared)

    def _free_variables_differ(self, new: Iterate) -> bool:
        """Tell whether the free variables of ``new`` differ from the memory's."""
        memory = self.memory
        if new.free is None:
            return False

        def kernel(before: Vector, after: Vector) -> SweepResult:
            return (), (), (self.space.largest(after - before),)

        (change,) = self.space.sweep(kernel, memory.free, memory.free_mask(new))[2]
        return bool(change > 0)

    def _checked_product(self, dual: Vector) -> Vector:
        """Return ``P @ dual / scale**2``; raise if it shows that P is not definite."""
        return (
            self.preconditioner.checked_product(dual, self.memory.free)[0]
            * self._scale**-2
        )

    def _products_with_duals(self, index: int) -> Any:
        """Return the inner products of the row with this index with all even rows."""

        def kernel(rows: Rows, duals: Rows) -> SweepResult:
            return (), (duals.times(rows.data[index, :]),), ()

        return self.space.sweep(kernel, self.memory.rows, self._duals)[1][0]

    def _recompute_products(self, even_rows: Sequence[int]) -> None:
        """Compute the Gram matrix's rows and columns with these even indices."""
        memory = self.memory

        def kernel(rows: Rows, duals: Rows, free: Vector | None) -> SweepResult:
            chosen = [duals.data[index // 2, :] for index in even_rows]
            return (), [rows.times(v if free is None else v * free) for v in chosen], ()

        sums = self.space.sweep(kernel, memory.rows, self._duals, memory.free)[1]
        for index, products in zip(even_rows, sums, strict=True):
            memory.set_products(index, products)

    def _recompute_gram(self) -> None:
        """Multiply all duals by P again, and compute the Gram matrix from the results."""
        memory = self.memory
        complement = _gram_of_complement(memory.gram, memory.rounding)
        even_rows = range(0, len(memory.gram), 2)
        for row in even_rows:
            # The spare pair is in use if its step has a length.
            if row == 0 or row - 1 in memory.step_rows or memory.gram[row - 1, row - 1]:
                dual = self.space.cast(self._duals.data[row // 2, :])
                memory.rows.put(row, self._checked_product(dual))
        self._recompute_products(even_rows)
        _set_gram_of_steps(memory.gram, complement, memory.rounding)

    def _check_definiteness(self) -> None:
        """If the Gram matrix of the even rows is indefinite, raise or recompute it.

        Inexact products could be the cause. So ValueError is raised only if one more
        product, with the vector v of most negative curvature, confirms that v'Pv <= 0.
        """
        memory = self.memory
        cosines, norms = _cosines_and_norms(memory.gram[::2, ::2])
        shifted = cosines + _DEFINITENESS_TOLERANCE * np.eye(len(cosines))
        _, is_indefinite = lapack.dpotrf(shifted)
        if is_indefinite:
            weights = np.linalg.eigh(cosines)[1][:, 0] / norms
            v = self.space.upload(weights, memory.dtype) @ self._duals.data
            self._checked_product(self.space.cast(v))
            self._recompute_gram()

    def _repair_gram_of_steps(self) -> None:
        """Make the entries s'P^-1 s consistent with the rest of the Gram matrix."""
        memory = self.memory
        if np.abs(self._length_errors).max() > _MAX_LENGTH_ERROR:
            # The errors grow when the steps lie in the span of the even rows, and then
            # the orthogonal complement is zero.
            _set_gram_of_steps(memory.gram, 0.0, memory.rounding)
            self._length_errors[:] = 0.0
        elif memory.free is not None:
            complement = _gram_of_complement(memory.gram, memory.rounding)
            _set_gram_of_steps(memory.gram, complement, memory.rounding)


def _cosines_and_norms(gram: Array) -> tuple[Array, Array]:
    """Return a Gram matrix scaled to a unit diagonal, and the norms, with inf for 0."""
    norms = np.sqrt(np.abs(gram.diagonal()))
    norms = np.where(norms > 0, norms, np.inf)
    return gram / norms / norms[:, None], norms


def _gram_of_projection(gram: Array, rounding: float) -> Array:
    """Return S1'P^-1 S1, for the steps' projection S1 onto the span of the even rows."""
    cosines, norms = _cosines_and_norms(gram[::2, ::2])
    values, vectors = np.linalg.eigh(cosines)
    kept = values > _RANK_TOLERANCE * rounding
    coordinates = (gram[1::2, ::2] / norms) @ vectors[:, kept] / np.sqrt(values[kept])
    return np.asarray(coordinates @ coordinates.T)


def _gram_of_complement(gram: Array, rounding: float) -> Array:
    """Return ``S'P^-1 S - S1'P^-1 S1``, with its negative eigenvalues set to zero."""
    difference = gram[1::2, 1::2] - _gram_of_projection(gram, rounding)
    values, vectors = np.linalg.eigh(difference)
    return np.asarray((vectors * np.maximum(values, 0.0)) @ vectors.T)


def _set_gram_of_steps(gram: Array, complement: Array | float, rounding: float) -> None:
    """Set the block S'P^-1 S of ``gram`` to ``S1'P^-1 S1 + complement``."""
    gram[1::2, 1::2] = _gram_of_projection(gram, rounding) + complement
