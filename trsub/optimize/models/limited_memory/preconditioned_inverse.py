"""The result's ``hess_inv`` after a run with a preconditioner P.

Let the columns of Q span the pairs, with ``Q'P^-1 Q = I``. In that basis the model is
the small matrix ``C = gamma*I + core``, and on the rest of the space it is
``gamma * P^-1``. So its inverse is::

    H = P / gamma + Q @ (C^-1 - I / gamma) @ Q'.

A variable that a bound holds has a zero row and column.
"""

import pickle
import warnings
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from trsub._checks import Array
from trsub.operators.spectrum import ShiftedInverse
from trsub.operators.symmetric import SymmetricOperator
from trsub.optimize.models.preconditioner import Preconditioner
from trsub.space import Space, Vector, flat_space, space_from_layout
from trsub.storage import pickles

# A P that cannot be pickled, such as a lambda, is stored as a dense matrix for up to this
# number of variables. That takes n products, and 32 MB at most.
_MAX_DENSE_IN_PICKLE = 2000


class PreconditionedInverse(ShiftedInverse):
    """``P / gamma + rows' @ middle @ rows``, restricted to the free variables.

    ``rows`` is Q', and ``free`` is None without bounds. ``plain`` is the inverse that the
    pairs give without P, which a pickle holds if P cannot be stored. This class derives
    from ``ShiftedInverse`` because that is the released type of ``hess_inv``.
    """

    def __init__(
        self,
        P: Preconditioner,
        gamma: float,
        rows: Any,
        middle: Array,
        free: Vector | None,
        plain: ShiftedInverse | None = None,
    ) -> None:
        SymmetricOperator.__init__(self, P.space.n, P.space.ranks)
        self._P, self._gamma, self._middle = P, gamma, middle
        self._rows = rows if free is None else rows * free
        self._free, self._plain = free, plain

    @property
    def spectrum(self) -> Callable[[], Any]:  # type: ignore[override]
        """Raise AttributeError, since this operator is not compact."""
        raise AttributeError(
            "This inverse starts from the preconditioner, so it is not compact and has "
            "no spectrum(), solve(), inverse() or factors(); use its products, "
            "diagonal(), trace() or todense()."
        )

    def diagonal(self) -> Any:
        """Return the diagonal; that of an operator P costs n products."""
        return self._P.space.library.export(self._diagonal())

    def trace(self) -> float:
        """Return the sum of the diagonal."""
        space = self._P.space
        return space.dot(self._diagonal(), space.full(1.0))

    def _diagonal(self) -> Vector:
        space, rows = self._P.space, self._rows
        low_rank = space.xp.sum((space.upload(self._middle) @ rows) * rows, axis=0)
        diagonal = self._P.diagonal() / self._gamma + low_rank
        return diagonal if self._free is None else diagonal * self._free

    def _space_for(self, value: object) -> Space:
        space = self._P.space
        library = space.library.user_library
        return flat_space(space.n, space.ranks, library, space.dimension)

    def _apply(self, v: Vector) -> Vector:
        space, free = self._P.space, self._free
        v = space.upload(v) if free is None else space.upload(v) * free
        products = np.asarray(space.download(self._rows @ v), dtype=np.float64)
        weights = self._middle @ space.ranks.sum(products)
        low_rank = space.upload(weights) @ self._rows
        return space.library.export(self._P.times(v, free) / self._gamma + low_rank)

    def __copy__(self) -> Self:
        return self  # it never changes

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        space, P = self._P.space, self._P.source
        if not _can_be_pickled(P):
            if space.ranks.size > 1 or space.n > _MAX_DENSE_IN_PICKLE:
                warnings.warn(
                    "The preconditioner cannot be pickled, so the pickle's hess_inv is "
                    "built from the pairs alone. To keep it whole, pass a matrix or a "
                    "function that is defined at the top level of a module.",
                    stacklevel=2,
                )
                return list.pop, ([self._plain],)  # which unpickles as self._plain
            P = space.library.export(self._P.dense())
        record = pickles.layout_entries(space.layout, space.ranks) | {
            "version": pickles.VERSION,
            "dimension": space.dimension,
            "preconditioner": P,
            "gamma": self._gamma,
            "rows": space.download(self._rows),
            "middle": self._middle,
            "free": None if self._free is None else space.download(self._free),
        }
        return pickles.new_object, ("trsub", "_PreconditionedInverse"), record

    def __setstate__(self, state: dict[str, Any]) -> None:
        pickles.check_version(state["version"], pickles.VERSION)
        space = space_from_layout(*pickles.layout_and_ranks(state))
        space.dimension = state["dimension"]
        PreconditionedInverse.__init__(
            self,
            Preconditioner.restored(state["preconditioner"], space),
            state["gamma"],
            space.upload(state["rows"]),
            state["middle"],
            None if state["free"] is None else space.upload(state["free"]),
        )

    def __repr__(self) -> str:
        return f"PreconditionedInverse(n={self.shape[0]})"


def _can_be_pickled(value: object) -> bool:
    try:
        pickle.dumps(value)
    except Exception:  # each kind of object raises an error of its own
        return False
    return True
