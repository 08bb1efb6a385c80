"""Solves with a positive definite compact matrix, from the Gram matrix of its pairs.

As in ``compact_forms.py``, B is divided by gamma, and ``B = I + W @ inv(middle) @ W'``.
For ``A = B + shift*I``, the Sherman-Morrison-Woodbury formula gives::

    inv(A) = (I - W @ inv(system) @ W') / (1 + shift),
    system = (1 + shift) * middle + W'W.

No n-vector appears. As in ``pairs.py``, a vector v is given by its *weights* w, with
``v = w @ rows``, or by its *products* ``rows @ v``. Row 0 is the scaled gradient.
"""

import math
from typing import Protocol

import attrs
import numpy as np
from scipy.linalg import blas, lapack

from trsub._checks import Array
from trsub.updates.pairs import Pairs, below_diagonal

# Flags of BLAS and LAPACK. They are passed by position, which is faster than by keyword.
_UPPER, _LOWER = 0, 1
_NO_TRANSPOSE, _TRANSPOSE = 0, 1
_FROM_THE_RIGHT = 1
_NO_CLEANING = 0  # leave the unused triangle of a Cholesky factor as it is
_OVERWRITE = 1


class ShiftedSystems(Protocol):
    """A positive definite matrix B, and the systems with ``A = B + shift*I``."""

    #: The pairs that B includes.
    pairs: Pairs

    def curvature(self, products: Array, squared_norm: float) -> float:
        """Return v'Bv, given ``rows @ v`` and v'v; NaN if a factorization fails."""

    def solve(self, shift: float, gram: Array) -> Array:
        """Return the weights of ``p = inv(A) @ rows[0]``, given the rows' Gram matrix.

        If rounding errors make a factorization fail, the weights may contain NaN.
        """

    def inverse_curvature(self, weights: Array, products: Array) -> float:
        """Return p'inv(A)p for the A of the last :meth:`solve`.

        The arguments are the weights and the products of p.
        """


@attrs.define(eq=False)
class WoodburySystems:
    """The :class:`ShiftedSystems` of any compact form, solved by LU factorization."""

    pairs: Pairs
    #: The weights of the columns of W, so that ``W' = weights @ rows``.
    weights: Array
    middle: Array
    #: ``middle + W'W``, which takes the place of ``middle`` in inv(B).
    middle_of_inverse: Array
    # The shift of the last solve, and the LU factors and pivots of its system.
    _shift: float = attrs.field(init=False)
    _lu: list[Array] = attrs.field(init=False)

    def curvature(self, products: Array, squared_norm: float) -> float:
        """Return v'Bv, given ``rows @ v`` and v'v; NaN if ``middle`` is singular."""
        Wv = self.weights.dot(products)  # W'v
        _, _, solution, singular = lapack.dgesv(self.middle, Wv)
        return np.nan if singular else squared_norm + float(Wv.dot(solution))

    def solve(self, shift: float, gram: Array) -> Array:
        """Return the weights of ``inv(B + shift*I) @ rows[0]``."""
        self._shift = shift
        system = self.middle_of_inverse + shift * self.middle
        *self._lu, solution, _ = lapack.dgesv(system, self.weights.dot(gram[0]))
        # p = (W @ solution - rows[0]) / -(1 + shift), and W has no weight on row 0.
        p: Array = solution.dot(self.weights)
        p[0] = -1.0
        p /= -1 - shift
        return p

    def inverse_curvature(self, weights: Array, products: Array) -> float:
        """Return p'inv(A)p, given the weights and the products of p."""
        Wp = self.weights.dot(products)  # W'p
        low_rank_term = Wp.dot(lapack.dgetrs(*self._lu, Wp)[0])
        return float(weights.dot(products) - low_rank_term) / (1 + self._shift)


class BlockBFGS:
    """The :class:`ShiftedSystems` of L-BFGS, by systems of order m, not 2m.

    In this class, Y stands for the rows as they are stored, which are ``scales`` times
    the y / gamma of the pairs. With L and D from this S'Y, and ``E = scales * D``::

        middle = [[-S'S, -L], [-L', E]],        system = [[-shift * S'S, C], [C', K]],
        C = S'Y - (1 + shift) * L,              K = Y'Y + (1 + shift) * E.

    Without a shift, C is triangular and the first block is zero, so two triangular
    solves suffice. They are the two-loop recursion. With a shift, the system is solved by
    the Cholesky factors of K and of the Schur complement ``shift * S'S + C inv(K) C'``.
    """

    def __init__(self, pairs: Pairs, gamma: float) -> None:
        self.pairs, self._gram = pairs, pairs.gram
        self._s_rows, self._y_rows = pairs.step_rows, pairs.step_rows + 1
        self._y_products = self._gram.take(self._y_rows, 0)  # Y' @ rows'
        self._SY = self._y_products.take(self._s_rows, 1).T  # S'Y, in Fortran's order
        self._scales = gamma / pairs.factors
        self._shift = 0.0

    def curvature(self, products: Array, squared_norm: float) -> float:
        """Return v'Bv, given ``rows @ v`` and v'v; NaN if the factorization fails.

        Eliminating the block E from ``middle`` gives, with ``c = S'v + L inv(E) Y'v``::

            v'Bv = v'v + v'Y inv(E) Y'v - c' inv(S'S + L inv(E) L') c.
        """
        inverse_E = 1 / (self._scales * self._SY.diagonal())
        L = self._SY * below_diagonal(len(inverse_E))
        L_over_E = L * inverse_E
        Yv = products.take(self._y_rows)
        schur = L_over_E.dot(L.T)
        schur += self._steps_gram()
        c = products.take(self._s_rows) + L_over_E.dot(Yv)
        _, solution, failed = lapack.dposv(schur.T, c, _UPPER, _OVERWRITE)
        low_rank_term = float(Yv.dot(Yv * inverse_E) - c.dot(solution))
        return math.nan if failed else squared_norm + low_rank_term

    def solve(self, shift: float, gram: Array) -> Array:
        """Return the weights of ``inv(B + shift*I) @ rows[0]``; NaN if that fails."""
        self._shift = shift
        is_solvable = shift == 0 or self._factor()
        weights = np.zeros(len(gram))
        weights[0] = 1.0 if is_solvable else math.nan
        return self._solve_in_place(weights, gram[0])

    def inverse_curvature(self, weights: Array, products: Array) -> float:
        """Return p'inv(A)p, given the weights and the products of p."""
        return float(self._solve_in_place(weights.copy(), products).dot(products))

    def _steps_gram(self) -> Array:
        """Return S'S as a new array."""
        return self._gram.take(self._s_rows, 0).take(self._s_rows, 1)

    def _factor(self) -> bool:
        """Factor K and its Schur complement; tell whether both are positive definite."""
        shift, SY, m = self._shift, self._SY, len(self._s_rows)
        K = self._y_products.take(self._y_rows, 1)
        K.flat[:: m + 1] += (1 + shift) * self._scales * SY.diagonal()
        self._K_factor, K_failed = lapack.dpotrf(K.T, _LOWER, _NO_CLEANING, _OVERWRITE)
        C = SY * (1 - (1 + shift) * below_diagonal(m))
        # reduced_C = C @ inv(K_factor'), so that C inv(K) C' = reduced_C @ reduced_C'.
        self._reduced_C = blas.dtrsm(
            1.0, self._K_factor, C, _FROM_THE_RIGHT, _LOWER, _TRANSPOSE
        )
        SS = self._steps_gram().T
        schur = blas.dsyrk(
            1.0, self._reduced_C, shift, SS, _NO_TRANSPOSE, _LOWER, _OVERWRITE
        )
        self._schur_factor, schur_failed = lapack.dpotrf(
            schur, _LOWER, _NO_CLEANING, _OVERWRITE
        )
        return not (K_failed or schur_failed)

    def _solve_in_place(self, weights: Array, products: Array) -> Array:
        """Overwrite the weights of v by those of ``inv(A) @ v``, and return them."""
        s_rows, y_rows, SY = self._s_rows, self._y_rows, self._SY
        if self._shift == 0:
            # The first loop: alpha = inv(C) S'v and q = v - Y alpha. Here C is the upper
            # triangle of S'Y, which is all that dtrtrs reads.
            alpha = lapack.dtrtrs(SY, products[s_rows])[0]
            weights[y_rows] -= alpha
            # The second loop: q + S inv(C') (E alpha - Y'q).
            right_side = alpha
            right_side *= SY.diagonal()
            right_side *= self._scales
            right_side -= self._y_products.dot(weights)
            weights[s_rows] += lapack.dtrtrs(SY, right_side, _UPPER, _TRANSPOSE)[0]
            return weights
        # Solve system @ [z_s, z_y] = [S'v, Y'v] by block elimination.
        reduced_Yv = lapack.dtrtrs(self._K_factor, products.take(y_rows), _LOWER)[0]
        right_side = self._reduced_C.dot(reduced_Yv) - products.take(s_rows)
        z_s = lapack.dpotrs(self._schur_factor, right_side, _LOWER)[0]
        right_side = reduced_Yv - z_s.dot(self._reduced_C)
        z_y = lapack.dtrtrs(self._K_factor, right_side, _LOWER, _TRANSPOSE)[0]
        weights[s_rows] -= z_s
        weights[y_rows] -= z_y
        weights /= 1 + self._shift
        return weights


def sr1_curvature(
    pairs: Pairs, gamma: float, products: Array, squared_norm: float
) -> float:
    """Return v'Bv for L-SR1, given ``rows @ v`` and v'v; NaN if ``middle`` is singular.

    This B is not divided by gamma.
    """
    s_rows, y_rows = pairs.step_rows, pairs.step_rows + 1
    factors = pairs.factors / gamma
    s_products = pairs.gram.take(s_rows, 0)
    # The lower triangle of S'Y - S'S is that of the middle matrix.
    middle = s_products.take(y_rows, 1)
    middle *= factors
    middle -= s_products.take(s_rows, 1)
    Wv = products[y_rows] * factors - products[s_rows]  # W'v
    solution, singular = _solve_symmetric(middle, Wv)
    return math.nan if singular else gamma * (squared_norm + float(Wv.dot(solution)))


def sr1_core(S: Array, Y: Array) -> Array | None:
    """Return ``B - I`` for L-SR1, given the coordinates of S and of Y / gamma as rows.

    Unlike the recursion, this skips no pair. The result is None if ``middle`` is
    singular, or if the matrix is not finite.
    """
    W = Y - S
    solution, singular = _solve_symmetric(S.dot(W.T), W)
    core = W.T.dot(solution)
    return None if singular or not np.isfinite(core).all() else (core + core.T) / 2


def _solve_symmetric(matrix: Array, right_side: Array) -> tuple[Array, int]:
    """Solve with the symmetric matrix that has the lower triangle of ``matrix``.

    Return the solution, and a flag that is not zero if that matrix is singular. The LU
    factorization is used because it is faster here than LDL'.
    """
    symmetric = np.where(below_diagonal(len(matrix)), matrix, matrix.T)
    _, _, solution, singular = lapack.dgesv(symmetric.T, right_side, _OVERWRITE)
    return solution, singular
