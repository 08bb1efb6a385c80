"""A gradient and pairs (s, y), known only by their inner products."""

import math

import attrs
import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from trsub._checks import Array
from trsub.updates.gamma import MIN_COSINE

# A pair is made conjugate to the newer ones only if it keeps this share of its s'y,
_LEAST_NEW_CURVATURE = 1e-3
# and if the asymmetry of S'Y, which a changing Hessian causes, is this small beside it.
_MOST_ASYMMETRY = 0.3


@attrs.define(eq=False)
class Pairs:
    """The Gram matrix of some long rows, and what the rows stand for.

    Row 0 is the gradient. Each step is followed by the change of the gradient
    along it. The rows are of a size near 1, whatever the units are.
    """

    gram: Array
    #: The rows that hold the steps, oldest first.
    steps: NDArray[np.intp]
    #: A pair is (row, factor * next row).
    factors: Array
    #: The gradient is this multiple of row 0.
    gradient_unit: float
    #: The rounding error of the Gram matrix, relative to its diagonal.
    rounding: float

    def __len__(self) -> int:
        return len(self.steps)

    def subset(self, chosen: slice | NDArray[np.bool_]) -> "Pairs":
        """Return some of the pairs."""
        steps, factors = self.steps[chosen], self.factors[chosen]
        return Pairs(self.gram, steps, factors, self.gradient_unit, self.rounding)

    def curved(self) -> "Pairs":
        """Return the pairs that show positive curvature."""
        squares, s = self.gram.diagonal(), self.steps
        least = MIN_COSINE * np.sqrt(squares[s] * squares[s + 1])
        return self.subset(self.gram[s, s + 1] > least)

    def latest_gamma(self) -> float:
        """Return y'y/s'y of the newest pair, or 0 if it has no curvature."""
        item, s = self.gram.item, self.steps.item(-1)
        return self.factors.item(-1) * (item(s + 1, s + 1) / (item(s, s + 1) or math.inf))

    def coordinates(self) -> "Coordinates":
        """Return the rows in an orthonormal basis of their span."""
        rows = np.zeros(2 * len(self) + 1, dtype=np.intp)
        rows[1::2], rows[2::2] = self.steps, self.steps + 1
        gram = self.gram.take(rows, 0).take(rows, 1)
        lengths = np.sqrt(np.maximum(gram.diagonal(), 0.0))
        divisors = np.where(lengths > 0, lengths, np.inf)
        cosines = gram / divisors / divisors[:, None]
        cosines[0, 0] *= 1 + 2**-50  # the gradient is the first pivot, and so is exact
        factor, pivots, rank, _ = lapack.dpstrf(cosines, tol=self.rounding)
        order = pivots - 1
        upper = np.triu(factor[:rank]) * lengths[order]
        columns = np.empty_like(upper)
        columns[:, order] = upper
        return Coordinates(
            columns[:, 0] * self.gradient_unit,
            columns[:, 1::2],
            columns[:, 2::2] * self.factors,
            upper[:, :rank],
            rows[order[:rank]],
            len(self.gram),
        )


def conjugating_mix(cross: Array, doubtful: int = 0) -> Array:
    """Return combinations of the pairs with a diagonal S'Y; both are oldest first.

    BFGS meets only its newest secant equation, unless the steps are conjugate. This is
    Gram-Schmidt from the newest pair on. Those that it cannot use stay as they are,
    and come first; so do the ``doubtful`` newest ones, up to half of all.
    """
    curvatures, identity = cross.diagonal(), np.eye(len(cross))
    if not np.all((curvatures > 0) & (curvatures < math.inf)):
        return identity
    roots = np.sqrt(curvatures)
    cross = cross / roots / roots[:, None]
    symmetric, skew = (cross + cross.T) / 2, (cross - cross.T) / 2
    trusted = len(cross) - min(doubtful, len(cross) // 2)
    conjugate, others, left_out = identity[:0], identity[:0], identity[trusted:]
    for pair in identity[:trusted][::-1]:
        part = pair - (conjugate @ (symmetric @ pair)) @ conjugate
        curvature = part @ symmetric @ part
        asymmetry = np.linalg.norm(conjugate @ (skew @ part)) / _MOST_ASYMMETRY
        if curvature > max(_LEAST_NEW_CURVATURE, asymmetry**2):
            conjugate = np.vstack([part / math.sqrt(curvature), conjugate])
        else:
            others = np.vstack([pair, others])
    return np.asarray(np.vstack([left_out, others, conjugate]) * roots[-1] / roots)


def misalignment(steps: Array, changes: Array, cross: Array, rounding: float) -> float:
    """Return the median squared sine of the angles between the spans of S and of Y.

    The arguments are S'S, Y'Y and S'Y. It is 0 if most of the steps' span is
    invariant under the Hessian, as it is for a cluster of eigenvalues.
    """

    def orthonormalising(gram: Array) -> Array:
        lengths = np.sqrt(gram.diagonal())
        divisors = np.where(lengths > 0, lengths, np.inf)[:, None]
        values, vectors = np.linalg.eigh(gram / divisors / divisors.T)
        kept = values > rounding
        return np.asarray(vectors[:, kept] / np.sqrt(values[kept]) / divisors)

    between = orthonormalising(steps).T @ cross @ orthonormalising(changes)
    if between.size == 0:
        return 1.0
    return 1 - min(float(np.median(np.linalg.svd(between, compute_uv=False))), 1.0) ** 2


@attrs.define(eq=False)
class Coordinates:
    """The gradient and the pairs as short vectors with the same inner products."""

    g: Array
    S: Array
    Y: Array
    # The basis comes from these rows, whose coordinates are the triangle's columns.
    _triangle: Array
    _pivot_rows: NDArray[np.intp]
    _row_count: int

    def weights(self, short: Array) -> Array:
        """Return the combination of the rows that has these coordinates."""
        weights = np.zeros(self._row_count)
        weights[self._pivot_rows] = lapack.dtrtrs(self._triangle, short)[0]
        return weights

    def project(self, products: Array) -> Array:
        """Return the coordinates of a vector, given its products with the rows."""
        short: Array = lapack.dtrtrs(self._triangle, products[self._pivot_rows], 0, 1)[0]
        return short
