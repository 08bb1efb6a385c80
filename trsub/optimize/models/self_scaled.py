"""BFGS with a dense inverse that is enlarged before each update.

The scaling is that of Al-Baali, "Numerical experience with a class of self-scaling
quasi-Newton algorithms", Journal of Optimization Theory and Applications 96 (1998).
Urbán, Stefanou and Pons found what it does for physics-informed networks, in
"Unveiling the optimization process of physics informed neural networks", Journal of
Computational Physics 523 (2025), arXiv:2405.04230.
"""

import functools
import math
from typing import Any

import attrs
import numpy as np

from trsub import _checks
from trsub.optimize.result import Deferred
from trsub.optimize.step.local_model import LocalModel, Step
from trsub.optimize.step.radius import Trial
from trsub.optimize.step.region import Iterate
from trsub.space import Space, Vector
from trsub.storage.runs import RunRecord

# The matrix is kept in panels of this many entries, which bounds the temporaries.
_PANEL_ENTRIES = 2**19
# A step with a worse ratio says little about f near the iterate.
_WORST_RATIO = -100
# Without positive curvature, H grows by this factor, and no update makes it grow more.
_CONCAVE_GROWTH, _MOST_GROWTH = 4.0, 1e3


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

    Examples
    --------
    >>> import trsub
    >>> from scipy.optimize import rosen, rosen_der
    >>> model = trsub.SelfScaledBFGS
    >>> trsub.minimize(rosen, [-1.2, 1], jac=rosen_der, model=model).x.round(4)
    array([1., 1.])
    """


def is_self_scaled(model: Any) -> bool:
    """Tell whether the argument ``model`` asks for this method."""
    return model is SelfScaledBFGS or isinstance(model, SelfScaledBFGS)


def check_self_scaled(space: Space, given: dict[str, bool]) -> None:
    """Raise if n is too large, or if one of these arguments was given."""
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
    """``z = K u`` and ``d = K'z`` for the scaled gradient ``unit * u``, with norms."""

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
    """Keeps ``H = level * K'K``, in the variables ``x / sizes``.

    The update is of rank one in K. Rounding can then make H neither indefinite nor
    asymmetric, and the scaling would amplify both.
    """

    def __init__(self, space: Space, sizes: Vector | None) -> None:
        self._space, self.sizes = space, sizes
        height = max(_PANEL_ENTRIES // space.n, 1)
        self._spans = [
            slice(start, min(start + height, space.n))
            for start in range(0, space.n, height)
        ]
        #: The rows of K; none while K is the identity and nothing is known.
        self._panels: list[Any] = []
        self._level = 1.0
        self._size_unit = 1.0 if sizes is None else space.extremes(sizes)[1]
        self._at: Iterate
        self._direction: _Direction

    def set_iterate(self, at: Iterate) -> None:
        """Multiply the gradient by H."""
        unit = max(at.g_max, self._space.tiny())
        u = self._scaled(at.g, unit)
        z = d = self._times(u)
        if self._panels:
            parts = zip(self._spans, self._panels, strict=True)
            d = sum(z[span] @ panel for span, panel in parts)
        norms = list(map(math.sqrt, self._space.totals([u @ u, z @ z, d @ d])))
        self._at, self._direction = at, _Direction(z, d, unit * self._size_unit, *norms)
        if self._panels and norms[0] and not 0 < math.prod(norms) < math.inf:
            self.reset()

    def reset(self) -> None:
        """Go back to a multiple of the identity."""
        if self._panels:
            self._panels = []
            self.set_iterate(self._at)

    def gradient_norm(self) -> float:
        """Return the length of the scaled gradient."""
        return self._direction.unit * self._direction.u_norm

    def reference_lengths(self, at: Iterate) -> tuple[float, float]:
        """Return the length of x, and that of a unit move, in the scaled variables."""
        return self._space.norm(at.x if self.sizes is None else at.x / self.sizes), 1.0

    def compute_step(self, at: Iterate, radius: float) -> Step:
        """Shorten ``-Hg`` to the radius; with no curvature known, go to the boundary."""
        along = self._direction
        whole = self._level * along.unit * along.d_norm if self._panels else radius
        if not (along.d_norm and whole):
            return Step(at.x, 0.0, 0.0, 0.0)
        length = min(whole, radius)
        move = along.d * (-length / along.d_norm)
        point = at.x + (move if self.sizes is None else move * self.sizes)
        slope = -length * along.unit * (along.z_norm**2 / along.d_norm)
        share = length / whole
        return Step(point, length, slope, -slope * (1 - share / 2), share)

    def update(
        self, step: Step, trial: Trial, old: Iterate, new: Iterate, is_above_noise: bool
    ) -> tuple[float, float]:
        """Scale H and update it."""
        along, share = self._direction, step.detail
        unit = max(old.g_max, new.g_max, self._space.tiny())
        v = self._scaled(new.g - old.g, unit)
        unit *= self._size_unit
        dv, vv = self._space.totals([along.d @ v, v @ v])
        sy = -step.length * unit * (dv / along.d_norm)
        sBs = -share * step.slope  # Bs is -share * g
        if sy > 0 and vv > 0 and trial.ratio > _WORST_RATIO:
            if self._panels:
                growth = min(max(sBs / sy, 1.0), _MOST_GROWTH)
            else:
                self._level, growth = sy / unit / unit / vv, 1.0
            self._update(v / dv, step.length / math.sqrt(sy), growth)
        elif trial.accepted and share == 1 and self._panels:
            self._level *= _CONCAVE_GROWTH
        self.set_iterate(new if trial.accepted else old)
        return sy, 1.0

    def result_fields(self, last: bool) -> dict[str, Any]:
        """Return H in the user's variables, which is formed when it is first read."""
        copy = self._space.library.copy
        panels = self._panels if last else list(map(copy, self._panels))
        parts = (self._space, panels, self._level, self.sizes)
        inverse = Deferred(functools.partial(_inverse, *parts)) if panels else None
        return {"model": None, "hess_inv": inverse, "nhev": 0}

    def settings(self) -> dict[str, Any]:
        """Return the method and the kind of scaling."""
        scaling = "none" if self.sizes is None else "fixed"
        return {"model": "SelfScaledBFGS", "scaling": scaling}

    def save(self, record: RunRecord) -> None:
        """Write K and the level."""
        space = self._space
        record.put("self-scaled model", _SavedScale(self._level))
        if self._panels:
            record.arrays["factor"] = space.download(space.xp.concat(self._panels))

    def load(self, record: RunRecord, at: Iterate) -> None:
        """Take them back."""
        space = self._space
        self._level, self._panels = record.get("self-scaled model", _SavedScale).scale, []
        if "factor" in record.arrays:
            factor = record.array("factor", (space.n, space.n))
            self._panels = [space.upload(factor[span]) for span in self._spans]
        self.set_iterate(at)

    def _scaled(self, g: Vector, unit: float) -> Vector:
        g = g * (1 / unit)
        return g if self.sizes is None else g * (self.sizes / self._size_unit)

    def _times(self, v: Vector) -> Vector:
        if not self._panels:
            return v
        return self._space.xp.concat([panel @ v for panel in self._panels])

    def _update(self, v: Vector, length_over_root: float, growth: float) -> None:
        """Apply BFGS to ``growth * H``, given y/d'y and ``|s| / sqrt(s'y)``.

        With V = I - ys'/s'y, the new H is V'HV + ss'/s'y. Since s is along K'z and
        V's is zero, the two terms can share one factor.
        """
        space, along = self._space, self._direction
        # K is kept at a size near 1 along g, so that it stays in the range of float32.
        size = along.d_norm / along.z_norm
        level = self._level * growth * size * size
        if not 0 < level < math.inf:
            return
        own = length_over_root / math.sqrt(level) / along.d_norm / along.z_norm
        column = along.z * own - self._times(v) / size
        panels = self._panels or [
            space.upload(np.eye(s.stop - s.start, space.n, k=s.start))
            for s in self._spans
        ]
        for i, span in enumerate(self._spans):
            panels[i] *= 1 / size
            panels[i] += column[span, None] * along.d
        self._panels, self._level = panels, level


def _inverse(space: Space, panels: list[Any], level: float, sizes: Vector | None) -> Any:
    factor = space.xp.concat(panels)
    factor *= math.sqrt(level) if sizes is None else sizes * math.sqrt(level)
    return space.library.export(factor.mT @ factor)
