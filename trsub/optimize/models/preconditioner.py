"""The user's preconditioner."""

import math
from collections.abc import Callable
from typing import Any

from trsub.solvers.problem.operand import Operand
from trsub.space import Space, Vector

# v'Pv may underflow to zero unless ||v|| is this factor above the square root of a tiny
# number. For a shorter v, a zero is no evidence against P.
_UNDERFLOW_MARGIN = 1e9


class Preconditioner:
    """The user's approximation of the inverse Hessian, restricted to free variables."""

    def __init__(self, P: Any, space: Space) -> None:
        self._P, self._space = P, space
        with space.ranks.raising_on_all_ranks():
            self._product = self._product_function()

    def __getstate__(self) -> tuple[Any, Space]:
        return self._P, self._space

    def __setstate__(self, state: tuple[Any, Space]) -> None:
        self._P, self._space = state
        self._product = self._product_function()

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
        space = self._space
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

    def _product_function(self) -> Callable[[Vector], Vector]:
        space = self._space
        operand = Operand(self._P, space.layout, space.ranks, "preconditioner")
        return operand.borrow_product
