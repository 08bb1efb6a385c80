"""What all of the package's operators share as SciPy LinearOperators."""

from typing import Any, Self

import numpy as np

from trsub._checks import Array, real_array
from trsub.operators.algebra import Combinable
from trsub.space import Layout, Ranks
from trsub.space.layout import comm_of, flatten, is_distributed


def local_vector(name: str, value: Any, n: int, ranks: Ranks) -> Array:
    """Check a vector; other ranks learn of a fault at the next reduction."""
    try:
        if is_distributed(value):
            _check_partition(name, Ranks(comm_of(value)).size, ranks.size)
        return flatten(name, value, n)
    except (TypeError, ValueError) as error:
        ranks.defer(error)
        return np.zeros(n)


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

    def _apply(self, v: Array) -> Array:
        raise NotImplementedError

    def _vector(self, name: str, value: Any) -> Array:
        return local_vector(name, value, self.shape[0], self._ranks)

    def matvec(self, x: Any) -> Any:
        """Return the product with a vector, in the shape and type of the vector."""
        product = self._apply(self._vector("v", x))
        return Layout.of("v", x).restore(product)

    rmatvec = _times_array = matvec

    def dot(self, x: Any) -> Any:
        """Return the product with a vector of any shape, matrix, number or operator."""
        is_flat = type(x) is np.ndarray and x.ndim == 1
        return self.matvec(x) if is_flat or is_distributed(x) else super().dot(x)

    def todense(self) -> Array:
        """Return the n-by-n array, for n up to 10,000."""
        dense = super().todense()
        dense /= 2
        dense += dense.T
        return dense

    def _matvec(self, x: Any) -> Array:
        return self._apply(self._vector("v", x))

    def _matmat(self, X: Any) -> Array:
        columns = real_array("the matrix", X)
        if columns.ndim != 2:
            raise ValueError(f"The matrix has shape {columns.shape}; pass an n-by-k one.")
        product = np.empty(columns.shape)
        for j in range(columns.shape[1]):
            product[:, j] = self._matvec(columns[:, j])
        return product

    def _adjoint(self) -> Self:
        return self

    _transpose = _adjoint
