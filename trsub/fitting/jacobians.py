"""The two forms of a Jacobian, and products with either.

Dense Jacobians are stored transposed, as one array of shape (k, n, m). Any other Jacobian
belongs to a single fit, and is an :class:`OperatorJacobian`.
"""

from typing import Any, TypeAlias

import numpy as np
import scipy.sparse

from trsub import _checks
from trsub._checks import Array
from trsub.fitting.stacks import dot, matvec, norm, vecmat
from trsub.solvers.least_squares.system import products_of

# The column norms of an operator are estimated from this number of products at first.
_FIRST_PROBES = 6
# Even for a million equal norms, such estimates stay within these factors of the median.
_LARGEST_RATIO = 4.0
_LEAST_RATIO = 0.02
# If they do not, this number of products in all gives errors of about 10%.
_ALL_PROBES = 48
# Keeps the random vectors unrelated to data that users draw with small seeds.
_SEED = 0x1AC0B


class OperatorJacobian:
    """A sparse matrix, a linear operator or a large array, used through products."""

    def __init__(self, matrix: Any) -> None:
        self.matrix = matrix
        self.has_entries = not hasattr(matrix, "matvec")
        if self.has_entries:
            self._forward, self._adjoint = matrix.dot, matrix.T.dot
        else:
            self._forward, self._adjoint = products_of(matrix, "The Jacobian")[:2]

    def times(self, v: Array) -> Array:
        """Return ``J v`` for a flat vector."""
        return _checks.vector("The product J @ v", self._forward(v)).copy()

    def adjoint_times(self, u: Array) -> Array:
        """Return ``J'u`` for a flat vector."""
        return _checks.vector("The product J.T @ u", self._adjoint(u)).copy()

    def dense(self) -> Array:
        """Return a J that has entries as a transposed array, of shape (1, n, m)."""
        is_sparse = scipy.sparse.issparse(self.matrix)
        return np.asarray(self.matrix.toarray() if is_sparse else self.matrix).T[None]

    def column_norms(self, weights: Array) -> Array:
        """Return the column norms of ``diag(sqrt(weights)) J``, or estimates of them.

        If z has independent standard normal entries, the mean of ``(J'z)**2`` is the
        vector of squared column norms. Random scale factors would slow the Krylov method
        on a well scaled operator, so similar estimates are replaced by their median.
        """
        if self.has_entries:
            is_sparse = scipy.sparse.issparse(self.matrix)
            squares = self.matrix.power(2) if is_sparse else self.matrix**2
            return np.asarray(np.sqrt(squares.T @ weights))
        generator, total = np.random.default_rng(_SEED), np.zeros(self.matrix.shape[1])
        for count in range(1, _ALL_PROBES + 1):
            z = generator.standard_normal(len(weights))
            total += self.adjoint_times(np.sqrt(weights) * z) ** 2
            if count == _FIRST_PROBES and np.any(total > 0):
                norms = np.sqrt(total[total != 0] / count)
                median = np.median(norms)
                if (
                    _LEAST_RATIO * median
                    < norms.min()
                    <= norms.max()
                    < _LARGEST_RATIO * median
                ):
                    return np.full(len(total), median)
        norms = np.sqrt(total / _ALL_PROBES)
        # The estimates are kept for the whole run, in which a zero column may fill in.
        norms[norms == 0] = np.median(norms[norms != 0]) if norms.any() else 0.0
        return norms


Jacobian: TypeAlias = Array | OperatorJacobian


def times(J: Jacobian, p: Array) -> Array:
    """Return ``J p`` for each fit."""
    if isinstance(J, OperatorJacobian):
        return J.times(p[0])[None]
    return vecmat(p, J)


def adjoint_times(J: Jacobian, r: Array) -> Array:
    """Return ``J'r`` for each fit."""
    if isinstance(J, OperatorJacobian):
        return J.adjoint_times(r[0])[None]
    return matvec(J, r)


def column_norms(J: Jacobian, weights: Array | None) -> Array:
    """Return the column norms of ``diag(sqrt(weights)) J`` for each fit."""
    if isinstance(J, OperatorJacobian):
        given = np.ones(J.matrix.shape[0]) if weights is None else weights[0]
        return J.column_norms(given)[None]
    if weights is None:
        return norm(J)
    norms: Array = np.sqrt(dot(J, J * weights[:, None]))
    return norms
