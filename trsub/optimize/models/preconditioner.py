"""The user's preconditioner."""

import math
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from trsub._checks import DENSE_LIMIT
from trsub.solvers.problem.operand import Operand
from trsub.space import Space, Vector

# v'Pv may underflow to zero unless ||v|| is this factor above the square root of a tiny
# number. For a shorter v, a zero is no evidence against P.
_UNDERFLOW_MARGIN = 1e9


class Preconditioner:
    """The user's approximation of the inverse Hessian, restricted to free variables."""

    def __init__(self, P: Any, space: Space) -> None:
        self.source, self.space = P, space
        with space.ranks.raising_on_all_ranks():
            self._product = self._product_function()

    def __getstate__(self) -> tuple[Any, Space]:
        return self.source, self.space

    def __setstate__(self, state: tuple[Any, Space]) -> None:
        self.source, self.space = state
        self._product = self._product_function()

    @classmethod
    def restored(cls, P: Any, space: Space) -> "Preconditioner":
        """Return the preconditioner of a pickle, without communicating with any rank."""
        restored = cls.__new__(cls)
        restored.__setstate__((P, space))
        return restored

    def times(self, v: Vector, free: Vector | None) -> Vector:
        """Return ``free * (P @ v)``, which the caller must not modify.

        v must be zero where ``free`` is zero. ``free`` is None without bounds.
        """
        product = self._product(v)
        return product if free is None else product * free

    def checked_product(self, v: Vector, free: Vector | None) -> tuple[Vector, float]:
        """Return Pv and v'Pv over the free variables, for v of a size near 1.

        Raises ValueError if v'Pv shows that P is not positive definite.
        """
        space = self.space
        v = v if free is None else v * free
        Pv = self.times(v, free)
        vPv = space.dot(v, Pv)
        if not vPv > 0 and space.norm(v) > math.sqrt(space.tiny()) * _UNDERFLOW_MARGIN:
            raise ValueError(
                "preconditioner is not positive definite: v'Pv is not positive for a "
                "vector v. Pass a symmetric positive definite approximation of the "
                "inverse Hessian."
            )
        return Pv, vPv

    def diagonal(self) -> Vector:
        """Return P's diagonal, from its entries if they are known, else by n products."""
        space, P = self.space, self.source
        is_matrix = isinstance(P, np.ndarray) or scipy.sparse.issparse(P)
        if is_matrix and P.shape == (space.n, space.n):
            return space.upload(np.ravel(P.diagonal()))
        if _is_diagonal_operator(P) and space.ranks.size == 1:
            return self._product(space.full(1.0))
        if space.ranks.size > 1 or space.n > DENSE_LIMIT:
            raise ValueError(
                "The diagonal of hess_inv needs that of the preconditioner. For an "
                f"operator that takes n products, so n may be at most {DENSE_LIMIT}, on "
                "one rank. Pass the preconditioner as a dense or sparse matrix, or "
                "multiply hess_inv by the unit vectors that you need."
            )
        return space.upload(np.array([float(self._column(j)[j]) for j in range(space.n)]))

    def dense(self) -> Any:
        """Return P as an n-by-n array, by n products on a single rank."""
        space = self.space
        columns = [space.library.copy(self._column(j)) for j in range(space.n)]
        return space.xp.stack(columns, axis=1)

    def _column(self, j: int) -> Vector:
        return self._product(self.space.upload(np.eye(1, self.space.n, j)[0]))

    def _product_function(self) -> Callable[[Vector], Vector]:
        space = self.space
        operand = Operand(self.source, space.layout, space.ranks, "preconditioner")
        return operand.borrow_product


def _is_diagonal_operator(P: Any) -> bool:
    """Tell whether P is a real ``pylops.Diagonal``, without importing PyLops."""
    pylops = sys.modules.get("pylops")
    return pylops is not None and type(P) is pylops.Diagonal and np.isrealobj(P.diag)
