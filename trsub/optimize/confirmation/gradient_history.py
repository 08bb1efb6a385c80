"""Tests each entry of the gradient against its own history.

The steps of a run hardly move a variable in very large units, whose gradient is tiny
beside the others. No norm of g shows this. But that variable's entry of g then stays as
large as it ever was, while the other entries fall by orders of magnitude.
"""

from trsub.optimize.step.region import Iterate
from trsub.space import Space, Vector
from trsub.storage.runs import RunRecord

# A variable is neglected if its |g_i| is above this fraction of its largest in the run.
# In runs that have converged, the fraction is about 1e-4 or less.
_NEGLECTED_FRACTION = 1e-3


class GradientHistory:
    """The largest size of each entry of the gradient, over the iterates of a run."""

    def __init__(self, space: Space) -> None:
        self._space = space
        #: None before the first iterate.
        self.largest: Vector | None = None

    def add(self, g: Vector) -> None:
        """Take the gradient of a new iterate."""
        xp = self._space.xp
        sizes = xp.abs(g)
        self.largest = sizes if self.largest is None else xp.maximum(sizes, self.largest)

    def neglected_direction(self, at: Iterate) -> Vector | None:
        """Return the steepest descent in the neglected free variables, if there are any.

        It is the steepest after each variable is multiplied by its largest ``|g_i|``.
        """
        space, xp, sizes = self._space, self._space.xp, self.sizes()
        g = at.g if at.free is None else at.g * at.free
        fractions = g * sizes
        is_neglected = xp.abs(fractions) > _NEGLECTED_FRACTION
        direction = xp.where(is_neglected, -fractions * sizes, xp.zeros_like(g))
        return direction if 0 < -space.dot(g, direction) < float("inf") else None

    def sizes(self) -> Vector:
        """Return ``1 / max|g_i|``; 0 for an entry that was always zero."""
        xp, largest = self._space.xp, self.largest
        assert largest is not None
        return xp.where(largest > self._space.tiny(), 1 / largest, xp.zeros_like(largest))

    def save(self, record: RunRecord) -> None:
        """Write the history, if there is one."""
        if self.largest is not None:
            record.arrays["largest_gradient"] = self._space.download(self.largest)

    def load(self, record: RunRecord) -> None:
        """Restore the history. Without a saved one, it starts at the next iterate."""
        if "largest_gradient" in record.arrays:
            saved = record.array("largest_gradient", (self._space.n,))
            self.largest = self._space.upload(saved)
