"""Compact representations, which give the result of the recursion in a few products.

B and Y here are divided by gamma, so that the initial matrix is I and nothing has units.
Split ``S'Y = L + D + R`` into its strictly lower, diagonal and strictly upper parts, with
the oldest pair first. Then::

    B = I + W @ inv(middle) @ W',

    L-BFGS:  W = [S, Y],    middle = [[-S'S, -L], [-L', D]],
    L-SR1:   W = Y - S,     middle = D + L + L' - S'S.

These are the forms of Byrd, Nocedal and Schnabel, "Representations of quasi-Newton
matrices and their use in limited memory methods", Mathematical Programming 63 (1994),
doi:10.1007/BF01582063. Each equals the recursion only if that admits every pair. Where
this is in doubt, a form returns None, and the recursion is run instead.
"""

import abc
import functools
import math
from typing import Any

import numpy as np
from scipy.linalg import blas, lapack

from trsub._checks import Array
from trsub.updates.pairs import MIN_COSINE, ScaledGram, below_diagonal
from trsub.updates.shifted_systems import BlockBFGS, ShiftedSystems, WoodburySystems

# A form is used only if each pair passes the test for admission by this factor, so that
# rounding errors cannot make the recursion decide otherwise.
_MARGIN = 10
# A denominator of the recursion may be only rounding error if it is below this fraction
# of the terms that it is a difference of.
_LEAST_PIVOT = 1e-11
# A user's form is used only if it magnifies rounding errors by at most this factor.
_MAX_MAGNIFICATION = 1e4
# The binary exponents that scale the rows of a matrix span at most this range, and two
# neighbouring rows differ by at most the second number.
_EXPONENT_RANGE = 900
_MAX_EXPONENT_STEP = 40


class Form(abc.ABC):
    """The compact form of one type, for the pairs that ``gram`` describes."""

    def __init__(self, gram: ScaledGram) -> None:
        self._gram = gram

    @abc.abstractmethod
    def core(self, S: Array, Y: Array) -> Array | None:
        """Return ``B - I``, or None if the recursion must be run.

        The rows of S and Y are the coordinates of the pairs, scaled as in ``gram``.
        """

    @abc.abstractmethod
    def shifted_systems(self) -> ShiftedSystems | None:
        """Return a solver for ``B + shift*I``, or None unless B is positive definite."""


class BFGSForm(Form):
    """The form of L-BFGS."""

    def core(self, S: Array, Y: Array) -> Array | None:
        """Return ``Y inv(D) Y' - A A'``, after eliminating the block D from ``middle``.

        With ``J J' = S'S + L inv(D) L'``, that gives ``A = (S + Y inv(D) L') inv(J')``.
        Column j of A is ``Bs / sqrt(s'Bs)`` for the B that pair j updates.
        """
        SY, rows = S.dot(Y.T), self._gram.pairs.step_rows.tolist()
        cosines = self._gram.pairs.gram.diagonal(1).tolist()
        if not min([cosines[row] for row in rows]) > _MARGIN * MIN_COSINE:
            return None
        roots = np.sqrt(SY.diagonal())
        L, Y = SY * below_diagonal(len(S)) / roots, Y / roots[:, None]
        schur = S.dot(S.T) + L.dot(L.T)
        J, failed = lapack.dpotrf(schur, 1)  # the lower Cholesky factor
        pivots = zip(J.diagonal().tolist(), schur.diagonal().tolist(), strict=True)
        if (
            failed
            or not min([root * root / size for root, size in pivots]) > _LEAST_PIVOT
        ):
            return None
        # The flags ask for X inv(J'), for the lower triangular J, in place.
        A = blas.dtrsm(1.0, J, (S + L.dot(Y)).T, 1, 1, 1, 0, 1)
        return np.asarray(Y.T.dot(Y) - A.dot(A.T))

    def shifted_systems(self) -> ShiftedSystems | None:
        """Leave out the pairs without positive curvature, as the recursion does."""
        pairs = self._gram.pairs.with_positive_curvature()
        return BlockBFGS(pairs, self._gram.gamma) if len(pairs) else None


class SR1Form(Form):
    """The form of L-SR1."""

    def core(self, S: Array, Y: Array) -> Array | None:
        """Return the sum of ``r r' / r's``, from ``middle = U' inv(diag(U)) U``.

        In this factorization without pivoting, the diagonal of U holds the denominators
        r's of the recursion, and the columns of ``W inv(U)`` are ``r / r's``. So the
        test for admission can be applied to every pair.
        """
        m, W = len(S), Y - S
        products = S.dot(W.T)
        middle = np.where(below_diagonal(m), products, products.T)
        # LAPACK always pivots. But it leaves the rows in their order if each is scaled to
        # be far larger than the next, and powers of two cause no rounding error.
        row_scales, unchanged_order = _decreasing_scales(m)
        middle *= row_scales
        U, order, is_singular = lapack.dgetrf(middle.T, 1)  # LU, in place
        if is_singular or order.tolist() != unchanged_order:
            return None
        U /= row_scales[:, None]
        # The flags ask for W inv(U), for the upper triangle of U, in place.
        quotients = blas.dtrsm(1.0, U, W.T, 1, 0, 0, 0, 1)
        denominators = U.diagonal()
        B_norm = math.sqrt(W.shape[1])  # a bound on the Frobenius norm of B so far
        gamma = self._gram.gamma
        for denominator, squared_norm, factor in zip(
            denominators.tolist(),
            quotients.T.dot(quotients).diagonal().tolist(),
            self._gram.pairs.factors.tolist(),
            strict=True,
        ):
            is_above_rounding = abs(denominator) > _LEAST_PIVOT * (
                factor / gamma + B_norm
            )
            if not (is_above_rounding and squared_norm < (_MARGIN * MIN_COSINE) ** -2):
                return None
            B_norm += abs(denominator) * squared_norm
        return np.asarray((quotients * denominators).dot(quotients.T))

    def shifted_systems(self) -> ShiftedSystems | None:
        """Return the systems if ``D + R + R' - Y'Y`` is positive definite, as B then is.

        That matrix is ``-(middle + W'W)``, without the terms that cancel in this sum.
        """
        pairs, gamma = self._gram.pairs, self._gram.gamma
        (SY, YY), s_rows = pairs.products_with_y(gamma), pairs.step_rows
        is_lower, indices = below_diagonal(len(SY)), np.arange(len(SY))
        middle_of_inverse = YY - np.where(is_lower, SY.T, SY)
        if lapack.dpotrf(-middle_of_inverse)[1]:
            return None
        middle = np.where(is_lower, SY, SY.T) - pairs.gram.take(s_rows, 0).take(s_rows, 1)
        weights = np.zeros((len(SY), len(pairs.gram)))
        weights[indices, s_rows], weights[indices, s_rows + 1] = (
            -1.0,
            pairs.factors / gamma,
        )
        return WoodburySystems(pairs, weights, middle, middle_of_inverse)


class GivenForm(Form):
    """A user's form, with ``W = [S, Y] @ weights``."""

    def __init__(self, gram: ScaledGram, given: Any, name: str) -> None:
        super().__init__(gram)
        try:
            weights, middle = given
            self._weights = np.asarray(weights, dtype=np.float64)
            self._middle = np.asarray(middle, dtype=np.float64)
            rows, rank = self._weights.shape
        except (TypeError, ValueError):
            rows = rank = 0
        if rows != 2 * len(gram.pairs) or not rank or self._middle.shape != (rank, rank):
            raise ValueError(
                f"{name}._compact_form_from_gram must return None, or a pair of weights "
                f"of shape (2m, r) and middle of shape (r, r); m is {len(gram.pairs)}."
            )

    @np.errstate(all="ignore")
    def core(self, S: Array, Y: Array) -> Array | None:
        """Return ``W @ inv(middle) @ W'``, unless ``middle`` is nearly singular."""
        W = self._weights.T.dot(np.concatenate([S, Y]))
        _, _, solution, is_singular = lapack.dgesv(self._middle, W)
        core: Array = W.T.dot(solution)
        # An error E in middle changes the core by about solution' E solution.
        error = np.abs(self._middle).max() * np.vdot(solution, solution)
        is_accurate = error <= _MAX_MAGNIFICATION * (1 + np.abs(core).max()) < math.inf
        return (core + core.T) / 2 if is_accurate and not is_singular else None

    def shifted_systems(self) -> ShiftedSystems | None:
        """Test whether ``middle`` and ``middle + W'W`` have the same inertia.

        By Haynsworth's formula, that holds exactly if B is positive definite.
        """
        weights, middle = self._weights, self._middle
        middle_of_inverse = middle + weights.T.dot(self._gram.whole).dot(weights)
        count = _negative_eigenvalues(middle)
        if count is None or count != _negative_eigenvalues(middle_of_inverse):
            return None
        pairs, (rows, scales) = self._gram.pairs, self._gram.rows_and_scales
        in_stored_rows = np.zeros((len(pairs.gram), len(middle)))
        in_stored_rows[rows] = weights * scales[:, None]
        return WoodburySystems(pairs, in_stored_rows.T, middle, middle_of_inverse)


def _negative_eigenvalues(matrix: Array) -> float | None:
    """Count the negative eigenvalues of a symmetric matrix; None if it is singular."""
    factor, order, is_singular = lapack.dsytrf(matrix)
    # LAPACK marks both rows of a 2-by-2 pivot, which has one eigenvalue of each sign.
    pivots = zip(factor.diagonal().tolist(), order.tolist(), strict=True)
    count = sum([0.5 if mark < 0 else pivot < 0 for pivot, mark in pivots])
    return None if is_singular else count


@functools.lru_cache(maxsize=4)
def _decreasing_scales(m: int) -> tuple[Array, list[int]]:
    """Return m powers of two that decrease rapidly, and the list from 0 to m - 1."""
    step = min(_MAX_EXPONENT_STEP, _EXPONENT_RANGE // m)
    return np.ldexp(1.0, step * (m // 2 - np.arange(m))), list(range(m))
