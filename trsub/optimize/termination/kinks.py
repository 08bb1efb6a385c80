"""The test for a minimum at a kink, where f is not differentiable.

There the gradient does not become small. Instead, zero lies in the convex hull of the
gradients g_j at nearby points. So the test finds

    min ||sum_j w_j g_j||   subject to   w >= 0,  sum_j w_j = 1,

and asks that it be small. It is that of Lewis and Overton, "Nonsmooth optimization via
quasi-Newton methods", Mathematical Programming 141 (2013),
doi:10.1007/s10107-012-0514-2.
"""

import attrs
import numpy as np
import scipy.optimize

from trsub._checks import Array
from trsub.optimize.step.region import Iterate
from trsub.space import Space, Vector
from trsub.storage.runs import RunRecord

# With more variables than this, the gradients that are kept could hardly surround zero,
# and would only take memory.
_MAX_VARIABLES = 200
# When twice this number of gradients are held, only this number are kept. With many
# more, the test would take longer than the steps do.
_KEPT_GRADIENTS = 25
# The shortest convex combination of the normalized gradients may have this length. It is
# the tolerance that Lewis and Overton use.
_HULL_TOLERANCE = 1e-4


@attrs.define(eq=False)
class NearbyGradients:
    """The gradients at trial points where f hardly differs from f at the iterate."""

    space: Space
    #: Each is divided by its ``max|g_i|``, and is zero for a variable held at a bound.
    gradients: list[Array] = attrs.Factory(list)
    #: Those divisors; 0 where a saved run does not have them.
    divisors: list[float] = attrs.Factory(list)

    def add(self, at: Iterate) -> None:
        """Keep the gradient of a point; if there are too many, drop the least useful."""
        if self.space.dimension > _MAX_VARIABLES or at.optimality == 0:
            return
        if len(self.gradients) >= 2 * _KEPT_GRADIENTS:
            weights, _ = self._shortest_convex_combination()
            kept = np.argsort(weights)[-_KEPT_GRADIENTS:]
            self.gradients = [self.gradients[i] for i in kept]
            self.divisors = [self.divisors[i] for i in kept]
        g = at.g if at.free is None else at.g * at.free
        self.gradients.append(self.space.download(g) / np.float64(at.optimality))
        self.divisors.append(at.optimality)

    def clear(self) -> None:
        """Drop all gradients."""
        self.gradients, self.divisors = [], []

    def unnormalized(self) -> list[Vector]:
        """Return the gradients in their true sizes."""
        pairs = zip(self.gradients, self.divisors, strict=True)
        return [self.space.upload(g * divisor) for g, divisor in pairs if divisor]

    def save(self, record: RunRecord) -> None:
        """Write the gradients, if there are any."""
        if self.gradients:
            record.arrays["bundle"] = np.array(self.gradients)
            record.arrays["bundle_divisors"] = np.array(self.divisors)

    def load(self, record: RunRecord) -> None:
        """Restore the state that :meth:`save` wrote."""
        if "bundle" in record.arrays:
            self.gradients = list(record.array("bundle", (None, self.space.n)))
            self.divisors = [0.0] * len(self.gradients)
        if "bundle_divisors" in record.arrays:
            shape = (len(self.gradients),)
            self.divisors = record.array("bundle_divisors", shape).tolist()

    def hull_contains_zero(self) -> bool:
        """Tell whether some convex combination of the gradients is nearly zero."""
        if not self.gradients:
            return False
        return self._shortest_convex_combination()[1] <= _HULL_TOLERANCE

    def _shortest_convex_combination(self) -> tuple[Array, float]:
        """Return the weights w and the length of the combination."""
        # The columns are short vectors with the inner products of the gradients.
        rows = np.array(self.gradients)
        values, vectors = np.linalg.eigh(self.space.ranks.sum(rows @ rows.T))
        columns = np.sqrt(np.abs(values))[:, None] * vectors.T
        # The last equation asks that the weights sum to 1.
        system = np.vstack([columns, np.ones(len(rows))])
        target = np.append(np.zeros(len(rows)), 1.0)
        fit = scipy.optimize.lsq_linear(system, target, (0, np.inf), "bvls")
        return fit.x, float(np.linalg.norm(fit.fun))
