"""A stack of least-squares problems, and their linearization at a point."""

import functools
from collections.abc import Iterable, Sequence
from typing import Any, Protocol

import attrs
import numpy as np

from trsub._checks import Array
from trsub.fitting import jacobians
from trsub.fitting.differences import Stencil
from trsub.fitting.jacobians import Jacobian, OperatorJacobian
from trsub.fitting.options import Options
from trsub.fitting.patterns import DensePattern, SparsePattern, Take
from trsub.fitting.stacks import ALL, Integers, Mask, dot, norm


class Residuals(Protocol):
    """The user's functions. ``fits`` tells which fit each row of x belongs to."""

    #: The machine epsilon of the type in which the residuals are computed.
    precision: float

    def at(self, x: Array, fits: Integers) -> Array:
        """Return the residuals, as a new array of shape (k, m)."""

    def at_each(self, points: Iterable[Array], fits: Integers, take: Take) -> None:
        """Call ``take(i, residuals)`` for each of the points."""

    def jacobian(self, x: Array, fits: Integers) -> Any:
        """Return a new array of shape (k, n, m), a sparse matrix or an operator."""


@attrs.define(eq=False)
class Linearization:
    """The residuals and their first derivatives at x, for each fit."""

    x: Array
    r: Array
    cost: Array
    #: ``sqrt(2 * cost)``, which is ``||r||`` unless the loss is robust.
    r_norm: Array
    J: Any
    #: The gradient of the cost.
    g: Array
    #: ``rho'`` and ``2 z rho''`` of a robust loss; see ``losses.py``.
    weights: Array | None
    curvature_weights: Array | None
    #: The column norms of ``diag(sqrt(weights)) J``.
    column_norms: Array
    #: If J is from differences, the fields of :class:`Differences`.
    difference_steps: Array | None = None
    least_difference_steps: Array | None = None
    truncation_errors: Array | None = None

    def weighted(self, residuals: Array, rows: Any = ALL) -> Array:
        """Return ``weights * residuals``, where the residuals are those of some fits."""
        return residuals if self.weights is None else self.weights[rows] * residuals

    def is_finite(self) -> Mask:
        """Tell for each fit whether the Jacobian is finite."""
        return np.isfinite(dot(self.column_norms, self.g))

    def term_size(self) -> Array:
        """Return the size of r and the terms ``x_i J_i``.

        Times the precision, it estimates the rounding error of r, for rounding x alone
        changes r by about that much.
        """
        return norm(self.column_norms * self.x) + self.r_norm


class Problem:
    """The fits of one run, which start at the rows of ``x0``.

    ``bounds`` has the shape (k, 2, n), or is None. Methods take ``fits``, the rows of x0
    to which the rows of their other arguments belong.
    """

    def __init__(
        self, residuals: Residuals, x0: Array, bounds: Array | None, options: Options
    ) -> None:
        self.residuals, self.x0, self.bounds, self.options = (
            residuals,
            x0,
            bounds,
            options,
        )
        #: The residuals at x0, and their costs.
        self.r0 = residuals.at(x0, np.arange(len(x0)))
        self.cost0 = self.cost(self.r0)
        self.r0_norm = np.sqrt(2 * self.cost0)
        #: Whether a fit's differences are central, by choice or since it has stalled.
        self.is_central = np.full(len(x0), options.scheme == "3-point")
        self._pattern = (
            DensePattern()
            if options.sparsity is None
            else SparsePattern(options.sparsity)
        )
        self._operator_norms: Array | None = None

    def cost(self, r: Array) -> Array:
        """Return the cost of each fit."""
        loss = self.options.loss
        return dot(r, r) / 2 if loss is None else loss.cost(r)

    def linearize(
        self, fits: Integers, x: Array, r: Array, cost: Array, least_steps: Array | None
    ) -> Linearization:
        """Evaluate the Jacobian. ``least_steps`` come from the previous linearization."""
        details: Sequence[Array] = ()
        if self.options.scheme is None:
            J = self.residuals.jacobian(x, fits)
        else:
            J, *details = self._differences(fits, x, r, cost, least_steps)
            if isinstance(self._pattern, SparsePattern):
                J = self._pattern.matrix(J)
        loss = self.options.loss
        J = self._in_form_for_solver(J)
        weights, curvature_weights = (None, None) if loss is None else loss.weights(r)
        g = jacobians.adjoint_times(J, r if weights is None else weights * r)
        norms = self._column_norms(J, weights)
        return Linearization(
            x,
            r,
            cost,
            np.sqrt(cost + cost),
            J,
            g,
            weights,
            curvature_weights,
            norms,
            *details,
        )

    def _term_size(
        self, fits: Integers, x: Array, cost: Array, column_norms: Array
    ) -> Array:
        """Estimate the size S of the terms from which each fit's residuals are computed.

        :meth:`Linearization.term_size` misses a constant term if x and r both tend to
        zero, as in ``exp(x) - 1``. A step that is too short would ruin a difference, so
        here the terms ``x0_i J_i`` count too, though for no more than r did at x0.
        """
        terms, initial_terms = column_norms * x, column_norms * self.x0.take(fits, axis=0)
        initial = np.minimum(dot(initial_terms, initial_terms), self.cost0.take(fits))
        return np.sqrt(dot(terms, terms) + cost + initial)

    def _in_form_for_solver(self, J: Any) -> Jacobian:
        if not isinstance(J, np.ndarray):
            return OperatorJacobian(J)
        return OperatorJacobian(J[0].T) if self.options.prefers_krylov else J

    def _column_norms(self, J: Jacobian, weights: Array | None) -> Array:
        """Return the column norms. Those of an operator take products, so are reused."""
        if not isinstance(J, OperatorJacobian) or J.has_entries:
            return jacobians.column_norms(J, weights)
        if self._operator_norms is None:
            self._operator_norms = jacobians.column_norms(J, weights)
        return self._operator_norms

    def _differences(
        self, fits: Integers, x: Array, r: Array, cost: Array, least_steps: Array | None
    ) -> tuple[Array, ...]:
        """Return :class:`Differences`, or for complex steps only its first field."""
        is_central = self.is_central[fits]
        central_count = np.count_nonzero(is_central)
        least_steps = np.zeros(x.shape) if least_steps is None else least_steps
        if 0 < central_count < len(fits):
            # Treat the two kinds of fit separately, and restore their order.
            groups = np.flatnonzero(is_central), np.flatnonzero(~is_central)
            parts = [
                self._differences(fits[i], x[i], r[i], cost[i], least_steps[i])
                for i in groups
            ]
            order = np.argsort(np.concatenate(groups))
            return tuple(np.concatenate(p)[order] for p in zip(*parts, strict=True))
        bounds = None if self.bounds is None else self.bounds[fits]
        stencil = Stencil(self.residuals.at_each, self._pattern, fits, x, r, bounds)
        if self.options.scheme == "cs":
            return (stencil.by_complex_steps(),)
        return stencil.by_differences(
            2 if central_count else 1,
            self.residuals.precision,
            self.options.diff_step,
            least_steps,
            functools.partial(self._term_size, fits, x, cost),
        )
