"""L-BFGS and L-SR1 in closed form, on the Gram matrix of their pairs.

The forms are those of Byrd, Nocedal and Schnabel, "Representations of quasi-Newton
matrices and their use in limited memory methods", Mathematical Programming 63
(1994), doi:10.1007/BF01582063. All are of B/gamma, and so free of units. A vector
is given by its weights, as a combination of the rows.
"""

import functools
import math
from typing import Protocol

import attrs
import numpy as np
from numpy.typing import NDArray
from scipy.linalg import blas, lapack

from trsub._checks import Array
from trsub.updates.gamma import SafeGamma, least_safe_gamma
from trsub.updates.pairs import Pairs


class Form(Protocol):
    """A positive definite matrix B, and the systems with ``A = B + shift*I``."""

    def curvature(self, products: Array, squares: float) -> float:
        """Return v'Bv, given the products of v with the rows and with itself."""

    def solve(self, shift: float, gram: Array) -> Array:
        """Return the p for which Ap is row 0; NaN if rounding has defeated the form."""

    def inverse_curvature(self, p: Array, products: Array) -> float:
        """Return p'A^-1 p for the A of the last :meth:`solve`."""


@attrs.define(eq=False)
class CompactForm:
    """``I + W @ inv(middle) @ W.T``, where ``W.T = weights @ rows``."""

    weights: Array
    middle: Array
    #: ``middle + W.T @ W``, without the terms that cancel.
    inverse_middle: Array
    _shift: float = attrs.field(init=False)
    _lu: list[Array] = attrs.field(init=False)

    def curvature(self, products: Array, squares: float) -> float:
        """Return v'Bv."""
        along = self.weights.dot(products)
        _, _, solved, singular = lapack.dgesv(self.middle, along)
        return np.nan if singular else squares + float(along.dot(solved))

    def solve(self, shift: float, gram: Array) -> Array:
        """Return the solution for row 0."""
        self._shift, system = shift, self.inverse_middle + shift * self.middle
        *self._lu, solved, _ = lapack.dgesv(system, self.weights.dot(gram[0]))
        p: Array = solved.dot(self.weights)
        p[0] = -1.0
        p /= -1 - shift
        return p

    def inverse_curvature(self, p: Array, products: Array) -> float:
        """Return p'A^-1 p."""
        along = self.weights.dot(products)
        reduced = along.dot(lapack.dgetrs(*self._lu, along)[0])
        return float(p.dot(products) - reduced) / (1 + self._shift)


class BlockBFGS:
    """L-BFGS for long memories, whose systems have the order m instead of 2m.

    Without a shift they are triangular, which is the two-loop recursion. With one,
    the middle matrix is ``[[-shift S'S, C], [C', K]]``, and two Cholesky factors,
    of K and of its Schur complement, solve it.
    """

    def __init__(self, pairs: Pairs, gamma: float) -> None:
        self._gram, self._s, self._y = pairs.gram, pairs.steps, pairs.steps + 1
        self._of_changes = self._gram.take(self._y, 0)
        self._cross = self._of_changes.take(self._s, 1).T  # S'Y, in Fortran's order
        # The rows of Y stand for ``1 / _scales`` times themselves.
        self._scales, self._shift = gamma / pairs.factors, 0.0

    def curvature(self, products: Array, squares: float) -> float:
        """Return v'Bv."""
        weights = 1 / (self._scales * self._cross.diagonal())
        lower = self._cross * _below_diagonal(len(weights))
        weighted, of_changes = lower * weights, products.take(self._y)
        system = weighted.dot(lower.T)
        system += self._steps_gram()
        along = products.take(self._s) + weighted.dot(of_changes)
        _, solved, failed = lapack.dposv(system.T, along, 0, 1)
        change = float(of_changes.dot(of_changes * weights) - along.dot(solved))
        return math.nan if failed else squares + change

    def solve(self, shift: float, gram: Array) -> Array:
        """Return the solution for row 0."""
        p, self._shift = np.zeros(len(gram)), shift
        p[0] = 1.0 if shift == 0 or self._factor() else math.nan
        return self._solved(p, gram[0])

    def inverse_curvature(self, p: Array, products: Array) -> float:
        """Return p'A^-1 p."""
        return float(self._solved(p.copy(), products).dot(products))

    def _steps_gram(self) -> Array:
        return self._gram.take(self._s, 0).take(self._s, 1)

    def _factor(self) -> bool:
        shift, cross, m = self._shift, self._cross, len(self._s)
        K = self._of_changes.take(self._y, 1)
        K.flat[:: m + 1] += (1 + shift) * self._scales * cross.diagonal()
        self._root, failed = lapack.dpotrf(K.T, 1, 0, 1)
        C = cross * (1 - (1 + shift) * _below_diagonal(m))
        self._coupling = blas.dtrsm(1.0, self._root, C, 1, 1, 1)  # C @ inv(root.T)
        schur = blas.dsyrk(1.0, self._coupling, shift, self._steps_gram().T, 0, 1, 1)
        self._schur_root, failed_too = lapack.dpotrf(schur, 1, 0, 1)
        return not (failed or failed_too)

    def _solved(self, v: Array, products: Array) -> Array:
        """Overwrite v, which has these products with the rows, by A^-1 v."""
        s, y, cross = self._s, self._y, self._cross
        if self._shift == 0:
            first = lapack.dtrtrs(cross, products[s])[0]
            v[y] -= first
            first *= cross.diagonal()
            first *= self._scales
            first -= self._of_changes.dot(v)
            v[s] += lapack.dtrtrs(cross, first, 0, 1)[0]
            return v
        reduced = lapack.dtrtrs(self._root, products.take(y), 1)[0]
        right = self._coupling.dot(reduced) - products.take(s)
        of_steps = lapack.dpotrs(self._schur_root, right, 1)[0]
        v[s] -= of_steps
        v[y] -= lapack.dtrtrs(self._root, reduced - of_steps.dot(self._coupling), 1, 1)[0]
        v /= 1 + self._shift
        return v


def bfgs_form(pairs: Pairs, gamma: float) -> CompactForm:
    """Return L-BFGS, for which W is S beside Y."""
    m, (places, pattern) = len(pairs), _bfgs_pattern(len(pairs))
    rows, scales = np.concatenate([pairs.steps, pairs.steps + 1]), np.ones(2 * m)
    scales[m:] = pairs.factors / gamma
    weights = np.zeros((2 * m, len(pairs.gram)))
    weights[places, rows] = scales
    products = pairs.gram.take(rows, 0).take(rows, 1) * np.multiply.outer(scales, scales)
    middle = products * pattern
    middle[places[m:], places[m:]] = products.diagonal(m)
    products += middle
    return CompactForm(weights, middle, products)


def sr1_curvature(pairs: Pairs, gamma: float, products: Array, squares: float) -> float:
    """Return v'Bv itself for L-SR1 with this gamma; NaN if there is no such matrix."""
    s, y, factors = pairs.steps, pairs.steps + 1, pairs.factors / gamma
    of_steps = pairs.gram.take(s, 0)
    middle = of_steps.take(y, 1)
    middle *= factors
    middle -= of_steps.take(s, 1)
    along = products[y] * factors - products[s]
    solved, singular = _solve_by_lower_half(middle, along)
    return math.nan if singular else gamma * (squares + float(along.dot(solved)))


def sr1_core(S: Array, Y: Array) -> Array | None:
    """Return L-SR1 less I for short pairs and a gamma of 1, if there is such a matrix."""
    W = Y - S
    solved, singular = _solve_by_lower_half(S.T.dot(W), W.T)
    core = W.dot(solved)
    return None if singular or not np.isfinite(core).all() else (core + core.T) / 2


def sr1_form(pairs: Pairs, rule: SafeGamma) -> tuple[float, CompactForm] | None:
    """Return the rule's gamma and L-SR1, for which W is Y less S; None without pairs."""
    # Newest first, so that each set of recent pairs is a leading block.
    gram, s, factors = pairs.gram, pairs.steps[::-1], pairs.factors[::-1]
    unit = factors.item(0)
    factors = factors / unit
    of_changes = gram.take(s + 1, 0) * factors[:, None]
    cross, squares = of_changes.take(s, 1).T, of_changes.take(s + 1, 1) * factors
    most = rule.limit * (squares.diagonal() / cross.diagonal()).max()
    m, least = least_safe_gamma(cross, squares, most)
    if m == 0:
        return None
    gamma, s, places = rule.margin * least, s[:m], np.arange(m)
    cross, older = cross[:m, :m] / gamma, places[:, None] > places
    weights = np.zeros((m, len(gram)))
    weights[places, s], weights[places, s + 1] = -1.0, factors[:m] / gamma
    middle = np.where(older, cross.T, cross) - gram.take(s, 0).take(s, 1)
    inverse_middle = squares[:m, :m] / gamma / gamma - np.where(older, cross, cross.T)
    return gamma * unit, CompactForm(weights, middle, inverse_middle)


def _solve_by_lower_half(matrix: Array, right: Array) -> tuple[Array, int]:
    """Solve with the symmetric matrix of this lower half; LU is quicker than LDL'."""
    symmetric = np.where(_below_diagonal(len(matrix)), matrix, matrix.T)
    _, _, solved, singular = lapack.dgesv(symmetric.T, right, 1)
    return solved, singular


@functools.lru_cache(maxsize=4)
def _below_diagonal(m: int) -> NDArray[np.bool_]:
    places = np.arange(m)
    return places[:, None] > places


@functools.lru_cache(maxsize=4)
def _bfgs_pattern(m: int) -> tuple[NDArray[np.intp], Array]:
    """Return range(2m), and -1 where W'W enters the middle matrix."""
    lower = _below_diagonal(m)
    pattern = np.zeros((2 * m, 2 * m))
    pattern[:m, :m], pattern[:m, m:], pattern[m:, :m] = 1.0, lower, lower.T
    return np.arange(2 * m), -pattern
