"""What all of the package's operators share as SciPy LinearOperators."""

from typing import Any, Self

import numpy as np

from trsub._checks import Array, real_array
from trsub.operators.algebra import Combinable
from trsub.space import Layout, Ranks
from trsub.space.layout import flatten, is_distributed


class SymmetricOperator(Combinable):
    """A real symmetric operator. A subclass defines ``_apply``."""

    def __init__(self, n: int, ranks: Ranks) -> None:
        super().__init__((n, n), ranks)

    def _apply(self, v: Array) -> Array:
        raise NotImplementedError

    def _vector(self, name: str, value: Any) -> Array:
        """Check a vector; other ranks learn of a fault at the next reduction."""
        try:
            return flatten(name, value, self.shape[0])
        except (TypeError, ValueError) as error:
            self._ranks.defer(error)
            return np.zeros(self.shape[0])

    def matvec(self, x: Any) -> Any:
        """Return the product with a vector, in the shape and type of the vector."""
        product = self._apply(self._vector("v", x))
        return Layout.of("v", x).restore(product)

    def dot(self, x: Any) -> Any:
        """Return the product with a vector, matrix, number or operator."""
        if is_distributed(x) or (isinstance(x, np.ndarray | list) and np.ndim(x) == 1):
            return self.matvec(x)
        return super().dot(x)

    def _matvec(self, x: Any) -> Array:
        return self._apply(self._vector("v", x))

    def _matmat(self, X: Any) -> Array:
        columns = real_array("the matrix", X)
        product = np.empty(columns.shape)
        for j in range(columns.shape[1]):
            product[:, j] = self._matvec(columns[:, j])
        return product

    def _adjoint(self) -> Self:
        return self

    _transpose = _adjoint
