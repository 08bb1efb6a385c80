"""Self-scaled BFGS, with a dense inverse Hessian H that is enlarged before each update.

With V = I - ys'/s'y, the update is

    H = tau * V'HV + ss'/s'y,        tau = max(1, s'Bs / s'y),

where B is the inverse of H. The matrix is stored as ``H = scale * K'K``. Rounding can
then make it neither indefinite nor asymmetric, and the factor tau would amplify both.

Let z = Kg and d = K'z. The step s is a multiple of -d, so z'KV = d'V = 0. The two terms
of the update therefore have a common factor, which differs from K by a matrix of rank 1:

    K = KV / k + c * zd',        scale = tau * k^2 * scale.

Here c is chosen to give the term ss'/s'y, and k = ||d|| / ||z|| normalizes K.

The scaling is that of Al-Baali, "Numerical experience with a class of self-scaling
quasi-Newton algorithms", Journal of Optimization Theory and Applications 96 (1998).
Urbán, Stefanou and Pons studied its use for physics-informed networks, in
"Unveiling the optimization process of physics informed neural networks", Journal of
Computational Physics 523 (2025), arXiv:2405.04230.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from trsub import _checks
from trsub._checks import Array
from trsub.optimize.result import Deferred
from trsub.optimize.step.local_model import LocalModel, Step
from trsub.optimize.step.radius import Trial
from trsub.optimize.step.region import Iterate
from trsub.space import Space, Vector
from trsub.storage.runs import RunRecord

# K is stored in panels of rows with this number of entries, which limits the size of
# the temporary arrays.
_PANEL_ENTRIES = 2**19
# A trial gives no update unless its ratio of actual to predicted decrease is above this.
# Such a large increase of f says little about the curvature near the iterate.
_LEAST_RATIO_FOR_UPDATE = -100
# If a full step is accepted but has no positive curvature, H is multiplied by this.
# Without it, the steps could not grow where f is concave.
_GROWTH_IF_CONCAVE = 4.0
# The upper limit of tau.
_MAX_TAU = 1e3


@attrs.frozen
class SelfScaledBFGS:
    """The self-scaled BFGS method with a dense inverse Hessian H, for ``model=``.

    Before each BFGS update, H is multiplied by ``max(1, s'Bs / s'y)``. The step is
    ``-Hg``, shortened to the radius.

    Choose it for a small network whose loss must get very close to zero, such as a
    physics-informed one, in float64. On ordinary problems it needs more evaluations
    than the default. Memory and the time per evaluation grow as n², and n may be at
    most 10,000, which takes 800 MB.

    It works with ``xp``, checkpoints, and fixed sizes for ``scaling``. Bounds,
    ``memory``, ``storage``, ``solver``, ``preconditioner``, a :class:`Scaling` rule, a
    Hessian and MPI raise ValueError. In the result, ``hess_inv`` is H as an array,
    and ``model`` is None.

    See Also
    --------
    LBFGS : The limited-memory model, which also takes bounds.

    Examples
    --------
    >>> import trsub
    >>> from scipy.optimize import rosen, rosen_der
    >>> model = trsub.SelfScaledBFGS
    >>> trsub.minimize(rosen, [-1.2, 1], jac=rosen_der, model=model).x.round(4)
    array([1., 1.])
    """


def is_self_scaled(model: Any) -> bool:
    """Tell whether the argument ``model`` asks for :class:`SelfScaledBFGS`."""
    return model is SelfScaledBFGS or isinstance(model, SelfScaledBFGS)


def check_self_scaled(space: Space, given: dict[str, bool]) -> None:
    """Raise if n is too large, under MPI, or if ``given`` is true for any argument."""
    for name, is_given in (given | {"MPI": space.ranks.size > 1}).items():
        if is_given:
            raise ValueError(
                f"model is SelfScaledBFGS, whose dense inverse Hessian cannot be "
                f"combined with {name}; leave that out, or use model=trsub.LBFGS."
            )
    remedy = "use model=trsub.LBFGS with a large memory"
    _checks.refuse_large_dense("model=SelfScaledBFGS", space.n, remedy)


@attrs.frozen(eq=False)
class _Direction:
    """The vectors ``z = Ku`` and ``d = K'z``, where the scaled gradient is ``unit * u``.

    The quasi-Newton step -Hg is ``-scale * unit * d``.
    """

    z: Vector
    d: Vector
    unit: float
    u_norm: float
    z_norm: float
    d_norm: float


@attrs.frozen
class _SavedScale:
    scale: float


class SelfScaledModel(LocalModel):
    """Keeps ``H = scale * K'K``, in the variables ``x / sizes``.

    The ``detail`` of each :class:`Step` is the fraction of -Hg that the step takes.
    """

    def __init__(self, space: Space, sizes: Vector | None) -> None:
        self._space, self.sizes = space, sizes
        height = max(_PANEL_ENTRIES // space.n, 1)
        #: The rows of K that belong to each panel.
        self._panel_rows = [
            slice(start, min(start + height, space.n))
            for start in range(0, space.n, height)
        ]
        #: The panels of K. The list is empty before the first update, when K is I.
        self._panels: list[Any] = []
        self._scale = 1.0
        self._largest_size = 1.0 if sizes is None else space.extremes(sizes)[1]
        self._at: Iterate
        self._direction: _Direction

    def set_iterate(self, at: Iterate) -> None:
        """Multiply the gradient by K'K; reset K if the result is zero or not finite."""
        g_max = max(at.g_max, self._space.tiny())
        u = self._normalized_gradient(at.g, g_max)
        z = d = self._times_K(u)
        if self._panels:
            parts = zip(self._panel_rows, self._panels, strict=True)
            d = sum(z[rows] @ panel for rows, panel in parts)
        norms = list(map(math.sqrt, self._space.totals([u @ u, z @ z, d @ d])))
        self._at = at
        self._direction = _Direction(z, d, g_max * self._largest_size, *norms)
        if self._direction.u_norm and not 0 < math.prod(norms) < math.inf:
            self.reset()

    def reset(self) -> None:
        """Reset K to the identity."""
        if self._panels:
            self._panels = []
            self.set_iterate(self._at)

    def gradient_norm(self) -> float:
        """Return ``||g * sizes||``."""
        return self._direction.unit * self._direction.u_norm

    def reference_lengths(self, at: Iterate) -> tuple[float, float]:
        """Return ``||x / sizes||`` and 1."""
        return self._space.norm(at.x if self.sizes is None else at.x / self.sizes), 1.0

    def compute_step(self, at: Iterate, radius: float) -> Step:
        """Shorten -Hg to the radius; before any update, follow -g to the boundary."""
        direction = self._direction
        unit, d_norm = direction.unit, direction.d_norm
        full_length = self._scale * unit * d_norm if self._panels else radius
        if not (d_norm and full_length):
            return Step(at.x, 0.0, 0.0, 0.0)
        length = min(full_length, radius)
        s = direction.d * (-length / d_norm)
        point = at.x + (s if self.sizes is None else s * self.sizes)
        slope = -length * unit * (direction.z_norm**2 / d_norm)  # since u'd = z'z
        fraction = length / full_length
        return Step(point, length, slope, -slope * (1 - fraction / 2), fraction)

    def update(
        self, step: Step, trial: Trial, old: Iterate, new: Iterate, is_above_noise: bool
    ) -> tuple[float, float]:
        """Multiply H by tau, and apply the BFGS update if s'y is positive."""
        direction, fraction = self._direction, step.detail
        # In the scaled variables, y is unit * v.
        g_max = max(old.g_max, new.g_max, self._space.tiny())
        v = self._normalized_gradient(new.g - old.g, g_max)
        unit = g_max * self._largest_size
        dv, vv = self._space.totals([direction.d @ v, v @ v])
        sy = -step.length * unit * (dv / direction.d_norm)
        sBs = -fraction * step.slope  # since Bs = -fraction * g
        if sy > 0 and vv > 0 and trial.ratio > _LEAST_RATIO_FOR_UPDATE:
            if self._panels:
                tau = min(max(sBs / sy, 1.0), _MAX_TAU)
            else:
                self._scale = sy / unit / unit / vv  # the initial H is (s'y / y'y) I
                tau = 1.0
            self._update_factor(v / dv, step.length / math.sqrt(sy), tau)
        elif trial.accepted and fraction == 1 and self._panels:
            self._scale *= _GROWTH_IF_CONCAVE
        self.set_iterate(new if trial.accepted else old)
        return sy, 1.0

    def inverse_from_factor(self, V: Array, scatter: Callable[[Array], Vector]) -> Any:
        """Return ``V'V`` as an array."""
        return self._space.library.export(scatter(V.T @ V))

    def result_fields(self, last: bool) -> dict[str, Any]:
        """Return H in the user's variables, which is formed when it is first read."""
        copy = self._space.library.copy
        panels = self._panels if last else list(map(copy, self._panels))
        parts = (self._space, panels, self._scale, self.sizes)
        inverse = Deferred(functools.partial(_dense_H, *parts)) if panels else None
        return {"model": None, "hess_inv": inverse, "nhev": 0}

    def settings(self) -> dict[str, Any]:
        """Return the method and the kind of scaling."""
        scaling = "none" if self.sizes is None else "fixed"
        return {"model": "SelfScaledBFGS", "scaling": scaling}

    def save(self, record: RunRecord) -> None:
        """Write K and the scale."""
        space = self._space
        record.put("self-scaled model", _SavedScale(self._scale))
        if self._panels:
            record.arrays["factor"] = space.download(space.xp.concat(self._panels))

    def load(self, record: RunRecord, at: Iterate) -> None:
        """Restore the state that :meth:`save` wrote."""
        space = self._space
        self._scale = record.get("self-scaled model", _SavedScale).scale
        self._panels = []
        if "factor" in record.arrays:
            K = record.array("factor", (space.n, space.n))
            self._panels = [space.upload(K[rows]) for rows in self._panel_rows]
        self.set_iterate(at)

    def _normalized_gradient(self, g: Vector, g_max: float) -> Vector:
        """Return ``g * sizes``, divided by ``g_max * max(sizes)`` to avoid overflow."""
        g = g * (1 / g_max)
        return g if self.sizes is None else g * (self.sizes / self._largest_size)

    def _times_K(self, v: Vector) -> Vector:
        if not self._panels:
            return v
        return self._space.xp.concat([panel @ v for panel in self._panels])

    def _update_factor(self, w: Vector, normalized_length: float, tau: float) -> None:
        """Update K and the scale by the formulas in the module's docstring.

        ``w`` is y/d'y, so that V = I - wd'. ``normalized_length`` is ||s|| / sqrt(s'y).
        """
        space, direction = self._space, self._direction
        # Dividing by k keeps the size of K near 1 along g, within the range of float32.
        k = direction.d_norm / direction.z_norm
        scale = self._scale * tau * k * k
        if not 0 < scale < math.inf:
            return
        c = normalized_length / math.sqrt(scale) / direction.d_norm / direction.z_norm
        column = direction.z * c - self._times_K(w) / k
        panels = self._panels or [
            space.upload(np.eye(rows.stop - rows.start, space.n, k=rows.start))
            for rows in self._panel_rows
        ]
        for i, rows in enumerate(self._panel_rows):
            panels[i] *= 1 / k
            panels[i] += column[rows, None] * direction.d
        self._panels, self._scale = panels, scale


def _dense_H(space: Space, panels: list[Any], scale: float, sizes: Vector | None) -> Any:
    """Return ``scale * K'K`` in the user's variables, given the panels of K."""
    factor = space.xp.concat(panels)
    factor *= math.sqrt(scale) if sizes is None else sizes * math.sqrt(scale)
    return space.library.export(factor.mT @ factor)
