"""Second derivatives along given steps, from differences of gradients or of values.

The steps v_1, ..., v_k are the rows of a matrix V. With g and H the gradient and the
Hessian at x, the differences estimate

    the slopes  V g,    the curvatures  v_j'H v_j,    and the matrix  V H V',

all in the units of f. Each estimate is checked against one from a shorter step, or by
the symmetry of the matrix. The disagreement contains both the error of truncation and
that of rounding or noise, so no model of either is needed.
"""

import abc
import math

import attrs
import numpy as np

from trsub._checks import Array
from trsub.optimize.measurement.samples import NOISE_MULTIPLE, Point, Procedure, Samples

#: The shorter step is this fraction of the longer one. It is not a simple ratio, since
#: coarsely rounded values could then agree with a quadratic by chance.
SHORTER = 0.618
# A first difference is most accurate over this fraction of the step of a second one.
_SLOPE_STEP = 0.1
#: A matrix from values is never taken to be more accurate than this, since its entries
#: off the diagonal are not checked.
LEAST_ERROR = 2e-6


@attrs.frozen(eq=False)
class Quadratic:
    """The slopes and the matrix along some steps, and how far they can be trusted."""

    slopes: Array
    matrix: Array
    #: The error of an entry (i, j) of the matrix, over ``sqrt(|M_ii M_jj|)``.
    error: float
    #: On the same scale, how much the matrix would change if x moved by one step.
    variation: float


class SecondDifferences(abc.ABC):
    """Differences around one point. Every method takes the steps as the rows of V."""

    def __init__(self, point: Point, samples: Samples) -> None:
        self.point, self.samples = point, samples

    def rounded(self, V: Array) -> Array:
        """Return the steps as they are once they have been added to x."""
        return np.asarray(self.point.moved(V) - self.point.x)

    def changes(self, V: Array) -> Procedure[Array]:
        """Return ``f(x + v) - f(x)``."""
        values, _ = yield from self.samples.at(self.point.moved(V))
        return values - self.point.f

    def mismatches(self, V: Array) -> Procedure[Array]:
        """Return the relative difference between the curvatures from two step lengths."""
        longer = yield from self.curvatures(V)
        shorter = yield from self.curvatures(-SHORTER * V)
        mismatches = np.abs(shorter / SHORTER**2 / longer - 1)
        return np.where(np.isnan(mismatches), math.inf, mismatches)

    def noise(self, V: Array) -> Procedure[float]:
        """Return the change in f that may be noise, by the errors along these steps."""
        error = float(np.median(np.nan_to_num((yield from self.value_errors(V)))))
        return NOISE_MULTIPLE * max(error, self.point.precision * abs(self.point.f))

    @abc.abstractmethod
    def value_errors(self, V: Array) -> Procedure[Array]:
        """Return how far the values along each step are from those of a quadratic."""

    @abc.abstractmethod
    def curvatures(self, V: Array) -> Procedure[Array]:
        """Return ``v'Hv``."""

    @abc.abstractmethod
    def one_sided_curvatures(self, V: Array) -> Procedure[tuple[Array, Array]]:
        """Return ``g'v`` and ``v'Hv``, from points between x and ``x + 2v`` only."""

    @abc.abstractmethod
    def slopes_at(self, step: Array, V: Array) -> Procedure[Array]:
        """Return the slopes at ``x + step``."""

    @abc.abstractmethod
    def quadratic(self, V: Array, is_quick: bool) -> Procedure[Quadratic]:
        """Return the slopes and the matrix; if ``is_quick``, perhaps less accurately."""


class GradientDifferences(SecondDifferences):
    """Uses ``Hv = g(x + v) - g(x)``, and so takes one evaluation for each step."""

    def curvatures(self, V: Array) -> Procedure[Array]:
        """Return ``v'(g(x + v) - g(x))``."""
        products = yield from self._products(V)
        return np.asarray((V * products).sum(axis=1))

    def value_errors(self, V: Array) -> Procedure[Array]:
        """Compare ``f(x + v) - f(x)`` with the trapezoidal rule for the slopes."""
        expected = V @ self._g + (yield from self.curvatures(V)) / 2
        return np.asarray(np.abs((yield from self.changes(V)) - expected))

    def one_sided_curvatures(self, V: Array) -> Procedure[tuple[Array, Array]]:
        """Return the exact slopes, and the usual curvatures, which are one-sided."""
        return V @ self._g, (yield from self.curvatures(V))

    def slopes_at(self, step: Array, V: Array) -> Procedure[Array]:
        """Return the slopes from the gradient at ``x + step``."""
        products = yield from self._products(step[None])
        return np.asarray(V @ (self._g + products[0]))

    def quadratic(self, V: Array, is_quick: bool) -> Procedure[Quadratic]:
        """Take one evaluation more than there are steps; or two for each step."""
        forward = (yield from self._products(V)) @ V.T
        roots = np.sqrt(np.abs(forward.diagonal()))
        scales = np.outer(roots, roots)
        variation = float(np.max(np.abs(forward - forward.T) / scales))
        if is_quick:
            # One step backward along a mixture of all steps checks the whole matrix.
            weights = _mixture(roots)
            check = (yield from self._products((weights @ V)[None]))[0] @ V.T
            residual = (check - weights @ forward) / roots / np.abs(weights * roots).max()
            matrix, error = forward, float(np.maximum(np.abs(residual).max(), variation))
        else:
            # This combination of the two sides cancels the third derivatives.
            backward = (yield from self._products(-SHORTER * V)) @ V.T / -SHORTER
            matrix = (SHORTER * forward + backward) / (1 + SHORTER)
            asymmetry = np.abs(matrix - matrix.T) / scales
            mismatches = yield from self.mismatches(V)
            error = float(np.maximum(asymmetry.max(), mismatches.max()))
        error = float(np.maximum(error, math.sqrt(self.point.precision)))
        return Quadratic(V @ self._g, (matrix + matrix.T) / 2, error, variation)

    @property
    def _g(self) -> Array:
        assert self.point.g is not None
        return self.point.g

    def _products(self, V: Array) -> Procedure[Array]:
        """Return ``Hv`` for each step, as a row."""
        _, gradients = yield from self.samples.at(self.point.moved(V))
        return gradients - self._g


class ValueDifferences(SecondDifferences):
    """Uses ``v'Hv = f(x + v) - 2 f(x) + f(x - v)``, and ``k^2 + 3k`` values in all."""

    def curvatures(self, V: Array) -> Procedure[Array]:
        """Return the central second differences."""
        return (yield from self._central(V))[1]

    def value_errors(self, V: Array) -> Procedure[Array]:
        """Compare the second differences of two step lengths."""
        shorter = yield from self.curvatures(-SHORTER * V)
        return np.asarray(np.abs(shorter - SHORTER**2 * (yield from self.curvatures(V))))

    def one_sided_curvatures(self, V: Array) -> Procedure[tuple[Array, Array]]:
        """Return the derivatives at x of the parabola through x, x + v and x + 2v."""
        near, far = np.split((yield from self.changes(np.vstack([V, 2 * V]))), 2)
        return 2 * near - far / 2, far - 2 * near

    def slopes_at(self, step: Array, V: Array) -> Procedure[Array]:
        """Return the central first differences around ``x + step``."""
        changes = yield from self.changes(step + _SLOPE_STEP * np.vstack([V, -V]))
        forward, backward = np.split(changes, 2)
        return np.asarray((forward - backward) / (2 * _SLOPE_STEP))

    def quadratic(self, V: Array, is_quick: bool) -> Procedure[Quadratic]:
        """Use ``2 u'Hv = (u + v)'H(u + v) - u'Hu - v'Hv`` for each pair of steps."""
        i, j = np.triu_indices(len(V), 1)
        slopes, diagonal = yield from self._central(V)
        shorter_slopes, _ = yield from self._central(-SHORTER * V)
        pair_slopes, pair_curvatures = yield from self._central(V[i] + V[j])
        matrix = np.diag(diagonal)
        matrix[i, j] = matrix[j, i] = (pair_curvatures - diagonal[i] - diagonal[j]) / 2
        sizes = np.abs(diagonal)
        mismatches = yield from self.mismatches(V)
        rounding = self.point.precision * abs(self.point.f) / sizes
        # A central slope contains a sixth of the third derivative along its step.
        cubic = (slopes + shorter_slopes / SHORTER) / (1 - SHORTER**2)
        mixed = (pair_slopes - slopes[i] - slopes[j]) / np.sqrt(sizes[i] * sizes[j])
        variation = np.abs(np.append(6 * cubic / sizes, 2 * mixed)).max()
        error = np.maximum(mismatches, rounding).max(initial=LEAST_ERROR)
        return Quadratic(slopes - cubic, matrix, float(error), float(variation))

    def _central(self, V: Array) -> Procedure[tuple[Array, Array]]:
        """Return the central first and second differences."""
        forward, backward = np.split((yield from self.changes(np.vstack([V, -V]))), 2)
        return (forward - backward) / 2, forward + backward


def second_differences(point: Point, samples: Samples) -> SecondDifferences:
    """Return the differences that suit what is known at the point."""
    kind = ValueDifferences if point.g is None else GradientDifferences
    return kind(point, samples)


def _mixture(roots: Array) -> Array:
    """Return weights for a backward step in which each step has the same curvature."""
    return np.asarray(-SHORTER * roots.min() / roots / math.sqrt(len(roots)))
