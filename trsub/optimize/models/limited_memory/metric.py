"""The inner product of a pair memory, which also gives the norm of the trust region.

``memory.py`` explains the rows, their units, the factor of a pair, and the spare pair.
"""

import abc
import copy
from typing import Any, Self

from trsub._checks import Array
from trsub.optimize.models.limited_memory.memory import PairMemory, StoredStep
from trsub.optimize.step.region import Iterate
from trsub.space import Vector
from trsub.storage.runs import RunRecord

# A quantity that is obtained as a difference may lose this fraction of its digits by
# cancellation. If it would lose more, it is computed directly instead.
_FRACTION_OF_DIGITS_LOST = 1 / 5


class Metric(abc.ABC):
    """Writes gradients and steps into a memory, and keeps its Gram matrix up to date."""

    #: The typical sizes of the variables, if the metric has any.
    sizes: Vector | None = None

    def __init__(self, memory: PairMemory) -> None:
        self.memory, self.space = memory, memory.space
        # A difference is too inaccurate if it is below this fraction of its terms.
        self._cancellation_limit = (
            self.space.epsilon(memory.dtype) ** _FRACTION_OF_DIGITS_LOST
        )

    @abc.abstractmethod
    def set_iterate(self, at: Iterate) -> None:
        """Store an iterate's gradient and free variables; recompute the Gram matrix."""

    def replace_iterate(self, at: Iterate) -> None:
        """Do as :meth:`set_iterate`, but reuse the Gram matrix as far as possible."""
        self.set_iterate(at)

    @abc.abstractmethod
    def write_step(self, x: Vector, weights: Array, length: float) -> StoredStep:
        """Return the step of this length from x along the unit vector ``weights @ rows``.

        The step is clipped to the bounds, and written into the spare row.
        """

    @abc.abstractmethod
    def complete_pair(
        self,
        step: StoredStep,
        old: Iterate,
        new: Iterate,
        accepted: bool,
        D: Vector | None,
    ) -> float:
        """Store ``y = new.g - old.g`` beside the step, and return the pair's factor.

        The Gram matrix is updated. If the step was accepted, the gradient and the free
        variables become those of ``new``. If a diagonal D is given, the same pass over
        the rows also computes ``step.weighted_squares``.
        """

    @abc.abstractmethod
    def combine_y_with_gradient(self, y_weight: float, g_weight: float) -> None:
        """Replace the row of the spare y by ``y_weight * row + g_weight * rows[0]``."""

    @abc.abstractmethod
    def keep_spare_pair(self, factor: float) -> None:
        """Make the spare pair the newest, with this factor."""

    @abc.abstractmethod
    def add_pair(self, s: Vector, y: Vector) -> None:
        """Store a pair given in the user's variables; :meth:`set_iterate` must follow."""

    @abc.abstractmethod
    def user_pairs(self) -> tuple[Any, Any]:
        """Return the pairs in the user's variables, as the rows of new S and Y."""

    @abc.abstractmethod
    def reference_lengths(self, at: Iterate) -> tuple[float, float]:
        """Return the lengths of x and of a change by 1, in the metric's norm."""

    @abc.abstractmethod
    def save(self, record: RunRecord) -> None:
        """Write the memory and the metric's own state."""

    @abc.abstractmethod
    def load(self, record: RunRecord, at: Iterate) -> None:
        """Restore the state that :meth:`save` wrote."""

    def settings(self) -> dict[str, Any]:
        """Return the settings that a resumed run must share with the saved one."""
        storage = f"float{self.space.xp.finfo(self.memory.dtype).bits}"
        return {"storage": storage, "preconditioner": False}

    def snapshot(self) -> Self:
        """Return a copy of the metric and its memory that later trials do not change."""
        return copy.deepcopy(self, {id(part): part for part in self._immutable_parts()})

    def _immutable_parts(self) -> tuple[Any, ...]:
        """Return the objects that are never changed in place, and so need no copy."""
        return self.memory.region, self.space, self.sizes, self.memory.free
