"""A gradient and pairs (s, y) that are known only by their inner products.

The optimizer stores the gradient g, the steps s and the changes y of the gradient as the
rows of one matrix, each scaled to a size near 1, and maintains the Gram matrix
``rows @ rows.T``. A vector v in their span is then described in one of three ways:

- by its *weights* w, for which ``v = w @ rows``;
- by its *products* ``rows @ v``, which equal ``gram @ w``;
- by its *coordinates* in an orthonormal basis of the span.
"""

import functools
import math
from collections.abc import Iterator, Mapping

import attrs
import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from trsub._caching import cached_property
from trsub._checks import Array

#: A pair has positive curvature if s'y > MIN_COSINE * ||s|| * ||y||.
MIN_COSINE = 1e-8
# A pair is made conjugate to the newer ones only if it keeps this fraction of its s'y.
# Otherwise it nearly repeats them, and normalizing the remainder would magnify errors.
_MIN_REMAINING_CURVATURE = 1e-3
# It also requires that its entries in the skew-symmetric part of S'Y, after normalizing
# to s'y = 1, have a norm below this. That part is zero if the Hessian is constant.
_MAX_ASYMMETRY = 0.3
# The gradient's diagonal entry is multiplied by this before a pivoted factorization, so
# that it is the first pivot although the others may exceed 1 by rounding.
_FIRST_PIVOT_FACTOR = 1 + 2**-50


@attrs.define(eq=False)
class Pairs:
    """The Gram matrix of the stored rows, and which of the rows form the pairs.

    The row of each step is followed by that of the change of the gradient along it. In
    the optimizer, row 0 is the gradient; an operator has no such row. The rows have a
    size near 1, whatever the units of the problem.
    """

    gram: Array
    #: The indices of the rows that hold the steps, oldest first.
    step_rows: NDArray[np.intp]
    #: With ``i = step_rows[j]``, pair j is ``s = rows[i]`` and
    #: ``y = factors[j] * rows[i + 1]``.
    factors: Array
    #: The gradient is ``gradient_unit * rows[0]``.
    gradient_unit: float = 0.0
    #: The rounding error of the Gram matrix, relative to its diagonal.
    rounding: float = 0.0
    #: In the optimizer, the step that was taken is ``step_units[i] * rows[i]``.
    step_units: Mapping[int, float] | None = None

    @classmethod
    def of(cls, vectors: Array, norms: list[float]) -> tuple["Pairs", Array]:
        """Return the pairs whose coordinates are the rows s, y, s, y, ... of ``vectors``.

        ``norms`` holds the lengths of those rows. They are also returned, divided by
        their lengths. A y of zero is divided by the length of its s instead.
        """
        if 0.0 in norms:
            norms = [size or norms[i - 1] for i, size in enumerate(norms)]
        divisors = np.array(norms)
        rows = vectors / divisors[:, None]
        factors = divisors[1::2] / divisors[::2]
        return cls(rows.dot(rows.T), _even_numbers(len(factors)), factors), rows

    def __len__(self) -> int:
        return len(self.step_rows)

    def subset(self, chosen: slice | NDArray[np.bool_]) -> "Pairs":
        """Return the pairs that a slice or a mask selects, with the same Gram matrix."""
        step_rows, factors = self.step_rows[chosen], self.factors[chosen]
        return Pairs(
            self.gram,
            step_rows,
            factors,
            self.gradient_unit,
            self.rounding,
            self.step_units,
        )

    def units(self) -> list[float]:
        """Return the numbers by which the pairs are scaled back to their true sizes."""
        known = self.step_units or {}
        return [known.get(row, 1.0) for row in self.step_rows.tolist()]

    def with_positive_curvature(self) -> "Pairs":
        """Return the pairs with positive curvature, ``s'y > MIN_COSINE ||s|| ||y||``."""
        squares, products = self.gram.diagonal().tolist(), self.gram.diagonal(1).tolist()
        least = MIN_COSINE * MIN_COSINE
        is_positive = [
            products[s] > 0
            and products[s] * products[s] > least * squares[s] * squares[s + 1]
            for s in self.step_rows.tolist()
        ]
        return self if all(is_positive) else self.subset(np.array(is_positive))

    def products_with_y(self, gamma: float) -> tuple[Array, Array]:
        """Return S'Y and Y'Y, after Y is divided by gamma."""
        y_rows, scales = self.step_rows + 1, self.factors / gamma
        products = self.gram.take(y_rows, 0)
        products *= scales[:, None]
        return products.take(self.step_rows, 1).T, products.take(y_rows, 1) * scales

    def gamma_estimates(self) -> Iterator[float]:
        """Yield y'y/s'y for the pairs with positive curvature, newest first.

        If there are none, yield only ||y||/||s|| of the newest pair whose y is not zero.
        """
        entry, ratio, has_estimate = self.gram.item, 0.0, False
        rows, factors = self.step_rows.tolist(), self.factors.tolist()
        for s, factor in zip(rows[::-1], factors[::-1], strict=True):
            ss, sy, yy = entry(s, s), entry(s, s + 1), entry(s + 1, s + 1)
            if sy > 0 and sy * sy > MIN_COSINE**2 * ss * yy > 0:
                has_estimate = True
                yield factor * (yy / sy)
            elif not ratio and ss > 0 and yy > 0:
                ratio = factor * math.sqrt(yy / ss)
        if ratio and not has_estimate:
            yield ratio

    def latest_gamma(self) -> float:
        """Return y'y/s'y of the newest pair, or 0 if its s'y is zero."""
        s = self.step_rows.item(-1)
        yy, sy = self.gram.item(s + 1, s + 1), self.gram.item(s, s + 1)
        return self.factors.item(-1) * (yy / (sy or math.inf))

    def coordinates(self) -> "Coordinates":
        """Return g, S and Y in an orthonormal basis of their span.

        If the Gram matrix is R'R, the columns of R are such coordinates. R comes from a
        Cholesky factorization with pivoting, which stops at the numerical rank.
        """
        rows = np.zeros(2 * len(self) + 1, dtype=np.intp)  # g, and then each s and y
        rows[1::2], rows[2::2] = self.step_rows, self.step_rows + 1
        gram = self.gram.take(rows, 0).take(rows, 1)
        lengths = np.sqrt(np.maximum(gram.diagonal(), 0.0))
        divisors = np.where(lengths > 0, lengths, np.inf)
        cosines = gram / divisors / divisors[:, None]
        # As the first pivot, the gradient loses nothing when the rank is truncated.
        cosines[0, 0] *= _FIRST_PIVOT_FACTOR
        factor, pivots, rank, _ = lapack.dpstrf(cosines, tol=self.rounding)
        order = pivots - 1  # LAPACK counts from 1
        upper = factor[:rank] * lengths.take(order)
        upper[below_diagonal(len(rows))[:rank]] = 0.0
        vectors = np.empty((len(rows), rank))
        vectors[order] = upper.T
        vectors[2::2] *= self.factors[:, None]
        return Coordinates(
            vectors[0] * self.gradient_unit,
            vectors[1:],
            upper[:, :rank],
            rows[order[:rank]],
            len(self.gram),
        )


class ScaledGram:
    """The inner products of the pairs, oldest first, after y is divided by gamma.

    The initial matrix for such pairs is the identity. Each pair is also scaled as a
    whole, which does not change a quasi-Newton update, so that its s has a length near 1.
    """

    def __init__(self, pairs: Pairs, gamma: float) -> None:
        self.pairs, self.gamma = pairs, gamma

    @cached_property
    def whole(self) -> Array:
        """``W'W`` for ``W = [S, Y]``."""
        rows, scales = self.rows_and_scales
        whole = self.pairs.gram.take(rows, 0).take(rows, 1)
        whole *= scales
        whole *= scales[:, None]
        whole.setflags(write=False)
        return whole

    @property
    def SS(self) -> Array:
        """S'S."""
        m = len(self.pairs.factors)
        return self.whole[:m, :m]

    @property
    def SY(self) -> Array:
        """S'Y."""
        m = len(self.pairs.factors)
        return self.whole[:m, m:]

    @property
    def YY(self) -> Array:
        """Y'Y."""
        m = len(self.pairs.factors)
        return self.whole[m:, m:]

    @cached_property
    def rows_and_scales(self) -> tuple[NDArray[np.intp], Array]:
        """The stored row that gives each column of W, and its multiplier."""
        s_rows, factors = self.pairs.step_rows.tolist(), self.pairs.factors.tolist()
        rows = s_rows + [row + 1 for row in s_rows]
        scales = [1.0] * len(s_rows) + [factor / self.gamma for factor in factors]
        return np.array(rows, dtype=np.intp), np.array(scales)


@functools.lru_cache(maxsize=8)
def below_diagonal(m: int) -> NDArray[np.bool_]:
    """Return the mask of the strictly lower triangle of an m-by-m matrix."""
    indices = np.arange(m)
    return indices[:, None] > indices


@functools.lru_cache(maxsize=4)
def _even_numbers(count: int) -> NDArray[np.intp]:
    return np.arange(0, 2 * count, 2)


def conjugate_combinations(SY: Array, noisy_pairs: int = 0) -> Array:
    """Return a matrix T for which the pairs ``S @ T.T``, ``Y @ T.T`` are conjugate.

    BFGS satisfies only its newest secant equation, unless the steps are conjugate, that
    is, unless S'Y is diagonal. This function applies Gram-Schmidt in the inner product
    that the symmetric part of ``SY = S'Y`` defines, from the newest pair to the oldest.

    Some pairs are only rescaled, and become the oldest of the result: first the
    ``noisy_pairs`` newest ones, whose y may be noise, up to half of all; then those that
    cannot be made conjugate reliably. If any s'y is not positive and finite, T is the
    identity. Both SY and the result have the oldest pair first.
    """
    curvatures, identity = SY.diagonal(), np.eye(len(SY))
    if not np.all((curvatures > 0) & (curvatures < math.inf)):
        return identity
    # Each pair is normalized to s'y = 1. A combination of pairs is a row of coefficients.
    roots = np.sqrt(curvatures)
    SY = SY / roots / roots[:, None]
    symmetric, skew = (SY + SY.T) / 2, (SY - SY.T) / 2
    reliable = len(SY) - min(noisy_pairs, len(SY) // 2)
    noisy = identity[reliable:]
    conjugate, unchanged = identity[:0], identity[:0]
    for pair in identity[:reliable][::-1]:
        remainder = pair - (conjugate @ (symmetric @ pair)) @ conjugate
        curvature = remainder @ symmetric @ remainder
        asymmetry = np.linalg.norm(conjugate @ (skew @ remainder)) / _MAX_ASYMMETRY
        if curvature > max(_MIN_REMAINING_CURVATURE, asymmetry**2):
            conjugate = np.vstack([remainder / math.sqrt(curvature), conjugate])
        else:
            unchanged = np.vstack([pair, unchanged])
    # Every new pair gets the s'y of the newest given pair.
    return np.asarray(np.vstack([noisy, unchanged, conjugate]) * roots[-1] / roots)


def misalignment(SS: Array, YY: Array, SY: Array, rounding: float) -> float:
    """Return ``1 - c**2`` for the median cosine c of the principal angles of S and Y.

    The arguments are S'S, Y'Y and S'Y, and their relative rounding error. The result is
    0 if most of the span of S is invariant under the Hessian, as it is for a cluster of
    eigenvalues. It is 1 if S or Y is zero.
    """

    def orthonormalizer(gram: Array) -> Array:
        """Return a Z for which XZ is an orthonormal basis of the range of X, from X'X."""
        lengths = np.sqrt(gram.diagonal())
        divisors = np.where(lengths > 0, lengths, np.inf)[:, None]
        values, vectors = np.linalg.eigh(gram / divisors / divisors.T)
        kept = values > rounding
        return np.asarray(vectors[:, kept] / np.sqrt(values[kept]) / divisors)

    basis_products = orthonormalizer(SS).T @ SY @ orthonormalizer(YY)
    if basis_products.size == 0:
        return 1.0
    cosines = np.linalg.svd(basis_products, compute_uv=False)
    return 1 - min(float(np.median(cosines)), 1.0) ** 2


@attrs.define(eq=False)
class Coordinates:
    """The gradient and the pairs in an orthonormal basis Q of their span."""

    g: Array
    #: The rows s, y, s, y, ... of the pairs, oldest first.
    vectors: Array
    # Q is not formed. It is defined by the QR factorization
    # rows[pivot_rows].T = Q @ triangle, where rows has row_count rows.
    _triangle: Array
    _pivot_rows: NDArray[np.intp]
    _row_count: int

    def at_true_size(self, units: list[float]) -> Array:
        """Return ``vectors``, with each pair multiplied by its entry of ``units``."""
        return np.asarray(self.vectors * np.repeat(units, 2)[:, None])

    def weights(self, coordinates: Array) -> Array:
        """Return weights w for which ``w @ rows = Q @ coordinates``."""
        weights = np.zeros((self._row_count, *coordinates.shape[1:]))
        weights[self._pivot_rows] = lapack.dtrtrs(self._triangle, coordinates)[0]
        return weights

    def project(self, products: Array) -> Array:
        """Return the coordinates Q'v, given ``products = rows @ v``."""
        pivot_products = products[self._pivot_rows]
        coordinates: Array = lapack.dtrtrs(self._triangle, pivot_products, trans=1)[0]
        return coordinates
