"""Moves a few variables between the run's space and NumPy arrays of all of them."""

from typing import Any

import numpy as np

from trsub._checks import Array
from trsub.space import Space, Vector


class WholeVectors:
    """Gives every MPI rank all entries of a vector, in float64 and on the host."""

    def __init__(self, space: Space) -> None:
        self.space = space
        counts = space.ranks.gather([space.n])[:, 0].astype(int)
        first = int(counts[: space.ranks.rank].sum())
        self._own = slice(first, first + space.n)

    @property
    def dtype(self) -> Any:
        """The type of NumPy that has the precision of the run's variables."""
        return (
            np.float64 if self.space.epsilon() < np.finfo(np.float32).eps else np.float32
        )

    def gather(self, local: Any) -> Array:
        """Return a vector of the space, or rows of such vectors, in whole."""
        part = np.asarray(self.space.download(local), dtype=np.float64)
        whole = np.zeros((*part.shape[:-1], self.space.dimension))
        whole[..., self._own] = part
        return self.space.ranks.sum(whole)

    def gather_bound(self, side: Vector | None, infinity: float) -> Array:
        """Return one side of the bounds, which may be None or a single number."""
        if side is None:
            return np.full(self.space.dimension, infinity)
        return self.gather(side + self.space.full(0.0))

    def scatter(self, whole: Array) -> Vector:
        """Return this rank's entries of a whole vector, or of rows, in the space."""
        return self.space.upload(np.array(whole[..., self._own]))
