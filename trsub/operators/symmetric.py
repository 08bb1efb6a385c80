"""The base class of the package's symmetric SciPy LinearOperators."""

from typing import Any, Self

import numpy as np

from trsub._checks import Array
from trsub.operators.algebra import Combinable, is_matrix
from trsub.space import Library, Ranks, Space, Vector, flat_space
from trsub.space.layout import comm_of, is_distributed


def local_vector(name: str, value: object, space: Space) -> Vector:
    """Return this rank's part of the argument ``name`` as a flat vector of the space.

    With several MPI ranks, an invalid argument gives zeros, and the error is raised on
    all ranks at the next reduction. Raising on one alone would leave the others waiting.
    """
    try:
        if is_distributed(value):
            _check_partition(name, Ranks(comm_of(value)).size, space.ranks.size)
        return space.vector(name, value)
    except (TypeError, ValueError) as error:
        space.ranks.defer(error)
        return space.full(0.0)


def _check_partition(name: str, parts: int, expected: int) -> None:
    if parts != expected:
        raise ValueError(
            f"{name} is split over {parts} rank(s), but the operator over {expected}; "
            "build the operator with the same communicator, as comm=, for a scattered "
            "array, and without comm for one that is whole on every rank."
        )


class SymmetricOperator(Combinable):
    """A real symmetric operator. A subclass defines ``_apply``."""

    def __init__(self, n: int, ranks: Ranks) -> None:
        super().__init__((n, n), ranks)

    def _space_for(self, value: object) -> Space:
        """Return the space in which the operator acts on a user's array."""
        return flat_space(self.shape[0], self._ranks)

    def _apply(self, v: Vector) -> Vector:
        """Return the product with a flat vector that has been checked."""
        raise NotImplementedError

    def _library(self) -> Library:
        return self._space_for(None).library

    def matvec(self, x: object) -> Any:
        """Return the product with a vector, in the shape and type of the vector."""
        space = self._space_for(x)
        return space.restore_like(x, self._apply(local_vector("v", x, space)))

    rmatvec = _times_array = matvec

    def matmat(self, X: object, pool: object = None) -> Any:
        """Return the product with a matrix; PyLops passes ``pool``, which is unused."""
        # SciPy would turn the matrix into one of NumPy.
        return super().matmat(X) if self._library().is_numpy else self._matmat(X)

    rmatmat = matmat

    def dot(self, x: object) -> Any:
        """Return the product with a vector of any shape, matrix, number or operator."""
        if (type(x) is np.ndarray and x.ndim == 1) or is_distributed(x):
            return self.matvec(x)
        return self.matmat(x) if is_matrix(x, self.shape[1]) else super().dot(x)

    def todense(self) -> Array:
        """Return the n-by-n array, for n up to 10,000."""
        # The products with the identity are symmetric only to within rounding error.
        dense = super().todense()
        dense /= 2
        dense += self._library().copy(dense.T)
        return dense

    def _matvec(self, x: object) -> Vector:
        return self._apply(local_vector("v", x, self._space_for(x)))

    def _matmat(self, X: object) -> Any:
        space = self._space_for(X)
        columns = space.library.array("the matrix", X)
        if columns.ndim != 2:
            shape = tuple(columns.shape)
            raise ValueError(f"The matrix has shape {shape}; pass an n-by-k one.")
        if not space.library.is_numpy and columns.shape[1]:
            products = [self._matvec(columns[:, j]) for j in range(columns.shape[1])]
            return space.xp.stack(products, axis=1)
        product = np.empty(columns.shape)
        for j in range(columns.shape[1]):
            product[:, j] = self._matvec(columns[:, j])
        return space.upload(product)

    def _adjoint(self) -> Self:
        return self

    _transpose = _adjoint


def space_of_operator(B: object, value: object) -> Space | None:
    """Return the space in which B acts on value; None unless B is a SymmetricOperator."""
    return B._space_for(value) if isinstance(B, SymmetricOperator) else None  # noqa: SLF001
