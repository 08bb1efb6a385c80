"""The algebra on a measured matrix ``V H V'``, whose steps are the rows of V."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from trsub._checks import Array
from trsub.optimize.measurement.differences import LEAST_ERROR, Quadratic


class ConjugateSteps(NamedTuple):
    """Steps along which the measured matrix is diagonal."""

    V: Array
    #: ``v'Hv`` and ``g'v`` for each step.
    curvatures: Array
    slopes: Array
    #: The error of the matrix, relative to its smallest eigenvalue.
    error: float = 0.0
    #: The relative change of the matrix over a step with ``v'Hv = 1``.
    variation: float = 0.0

    @classmethod
    def of(cls, V: Array, quadratic: Quadratic) -> "ConjugateSteps":
        """Diagonalize a measured matrix, after scaling it to a diagonal of ones."""
        roots = np.sqrt(np.abs(quadratic.matrix.diagonal()))
        values, vectors = np.linalg.eigh(quadratic.matrix / roots / roots[:, None])
        rotation, least = vectors.T * (roots.min() / roots), np.abs(values).min()
        return cls(
            rotation @ V,
            values * roots.min() ** 2,
            rotation @ quadratic.slopes,
            float(quadratic.error / least),
            float(quadratic.variation / least**1.5 / roots.min()),
        )

    @classmethod
    def empty(cls, n: int) -> "ConjugateSteps":
        """Return the system of no steps in n variables."""
        return cls(np.zeros((0, n)), np.zeros(0), np.zeros(0))

    def subset(self, kept: NDArray[np.bool_]) -> "ConjugateSteps":
        """Return some of the steps."""
        V, curvatures, slopes = self.V[kept], self.curvatures[kept], self.slopes[kept]
        return self._replace(V=V, curvatures=curvatures, slopes=slopes)

    def scaled_steps(self, target: float) -> Array:
        """Return the steps, scaled so that ``|v'Hv|`` is the target."""
        return np.asarray(self.V * np.sqrt(target / np.abs(self.curvatures))[:, None])

    def newton_decrease(self, slopes: Array) -> float:
        """Return the decrease that minimizing over the steps gives, from these slopes."""
        return float(slopes @ (slopes / self.curvatures)) / 2

    def coefficients(self, step: Array, units: Array) -> Array:
        """Return the combination of the steps nearest to another, in these units."""
        return np.asarray(np.linalg.lstsq((self.V / units).T, step / units, rcond=0.0)[0])

    def conjugate_to(self, v: Array, units: Array) -> "ConjugateSteps":
        """Return the part of a convex system that is conjugate to the step v."""
        if not len(self.V):
            return self
        roots = np.sqrt(self.curvatures)
        along = self.coefficients(v, units) * roots
        rotation = np.linalg.svd(along[None])[2][1:] * (roots.min() / roots)
        curvatures = np.full(len(rotation), roots.min() ** 2)
        V, slopes = rotation @ self.V, rotation @ self.slopes
        return self._replace(V=V, curvatures=curvatures, slopes=slopes)


def eliminate(V: Array, quadratic: Quadratic, units: Array) -> ConjugateSteps:
    """Return combinations of the steps for which the measured matrix is diagonal.

    This is Gaussian elimination, with the stiffest step as each pivot. So a long step
    along a valley is corrected by the short ones, and never added to them. Unlike with
    eigenvectors, the errors of a singular step then cannot spoil the other steps.
    """
    V, matrix, slopes = V.copy(), quadratic.matrix.copy(), quadratic.slopes.copy()
    # A curvature that cancels to below this may be only error, and is no pivot.
    least = max(quadratic.error, LEAST_ERROR) * np.abs(matrix.diagonal())
    remaining = np.ones(len(V), bool)
    for _ in range(len(V)):
        curvatures = np.abs(matrix.diagonal())
        stiffness = curvatures / np.square(V / units).sum(axis=1)
        stiffness[~remaining | (curvatures <= least)] = 0.0
        if not stiffness.max() > 0:
            break
        pivot = stiffness.argmax()
        remaining[pivot] = False
        multipliers = np.where(remaining, matrix[pivot] / matrix[pivot, pivot], 0.0)
        V -= np.outer(multipliers, V[pivot])
        slopes -= multipliers * slopes[pivot]
        matrix -= np.outer(multipliers, multipliers) * matrix[pivot, pivot]
    curvatures = np.copysign(
        np.maximum(np.abs(matrix.diagonal()), least), matrix.diagonal()
    )
    return ConjugateSteps(V, curvatures, slopes)
