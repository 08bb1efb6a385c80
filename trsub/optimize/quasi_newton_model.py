"""The limited-memory model, worked in the coordinates of its basis.

The gradient is kept in the operator's basis, beside the pairs. The step then
lies in the basis too, so the solver sees a problem of the size of the memory,
and an evaluation adds one long vector.
"""

import contextlib
import math
from typing import Any

import numpy as np

from trsub._checks import Array
from trsub._floats import length, padded
from trsub.operators import archive
from trsub.operators.compact import small_operator
from trsub.operators.quasi_newton import CompactQuasiNewton
from trsub.optimize.local_model import LocalModel, Proposal, check_settings
from trsub.optimize.radius import Trial
from trsub.optimize.scaling import Scaling
from trsub.small.gamma import FixedGamma
from trsub.small.window import Window
from trsub.solvers.base import SubproblemSolver
from trsub.space import kernels
from trsub.storage.files import Stored

# Below this share of g, y is taken in itself, as new_g - g would lose its digits.
_SMALL_CHANGE = 1e-3
# Beyond the operator's own, so that scaling and compression fall together.
_SPARE_ROWS = 5
# A step with a worse ratio says little about f near the iterate.
_WORST_RATIO = -100
# The share of the model's curvature that a damped pair keeps.
_DAMPING = 0.2
# Once scaling has begun, a diagonal whose entries differ by less is not applied.
_WORTHWHILE_SPREAD = 1.2
# Learnt sizes stay within this factor of 1; on unbounded problems they would overflow.
_SIZE_LIMIT = 1e12


class QuasiNewtonModel(LocalModel):
    """A quasi-Newton operator in the variables ``x / sizes``."""

    def __init__(
        self,
        B: CompactQuasiNewton,
        solver: SubproblemSolver,
        sizes: Array | None,
        scaling: Scaling | None,
    ) -> None:
        self.B, self._solver, self._scaling = B, solver, scaling
        self.sizes = sizes  # if learnt, None until the first diagonal is applied
        # The pairs, the gradient, and a new row for each trial between compressions.
        self._capacity = B._basis.capacity + _SPARE_ROWS
        self.diagonal: Array | None = None
        if scaling is not None:
            self.diagonal = np.ones(B.shape[0])
        elif sizes is not None and B.n_pairs:
            B._compress(stretch=1 / sizes)
        self.gradient = np.empty(0)  # in coordinates
        self.trials = 0
        self._s = self._y = self._step = self._change = self._new_gradient = np.empty(0)
        self._sums: list[float] = []

    def start(self, g: Array) -> None:
        """Take g into the basis."""
        self.gradient = np.empty(0)
        self.gradient = self._take_in(self._scaled(g))
        self._make_room()

    def forget(self, g: Array) -> None:
        """Drop the pairs."""
        self.B.reset()
        self.start(g)

    def norms(self, x: Array) -> tuple[float, float]:
        """Return the lengths of x and g in the scaled variables."""
        scaled = x if self.sizes is None else x / self.sizes
        return self.B._ranks.norm(scaled), length(self.gradient)

    def natural_radius(self) -> float | None:
        """Return the length of the Newton step of a prepared, definite operator."""
        if self.B.n_pairs == 0:
            return None
        values, vectors = np.linalg.eigh(self.B._core)
        values += self.B.gamma
        if np.any(values <= 0):
            return None
        return length(self.gradient @ vectors / values)

    def propose(self, x: Array, radius: float) -> tuple[Array, Proposal]:
        """Solve the subproblem in the basis, and expand its step."""
        B, k = self.B, len(self.gradient)
        if B.n_pairs == 0 and not isinstance(B.gamma_rule, FixedGamma):
            # With no curvature known, step to the boundary.
            gamma = min(length(self.gradient) / radius, 1e300)
            B._adopt(B._basis.frame, Window.empty(gamma, k))
        small = small_operator(B.gamma, B._core)
        solution = self._solver.solve(small, self.gradient, radius)
        self._step = solution.step
        self._s = B._basis.frame.expand(self._step)
        point = _moved(x, self._s, self.sizes)
        slope = float(self.gradient @ self._step)
        return point, Proposal(length(self._step), -solution.value, slope)

    def measure(self, g: Array, new_g: Array) -> list[float]:
        """Return y'y, and the sums that the scaling asks for."""
        self._y = new_g - g
        if self.sizes is not None:
            self._y *= self.sizes
        sums = [float(self._y @ self._y)]
        if self._scaling is not None and self.diagonal is not None:
            sums += self._scaling.sums(self.diagonal, self._s, self._y)
        return sums

    def observe(self, new_g: Array, sums: list[float]) -> float:
        """Take the new gradient into the basis."""
        self._sums = sums[1:]
        change = math.sqrt(sums[0]) if sums[0] > 1e-290 else 0.0
        if change > _SMALL_CHANGE * length(self.gradient):
            self._new_gradient = self._take_in(self._scaled(new_g))
            self._change = self._new_gradient - self.gradient
        else:
            self._change = self._take_in(self._y)
            self._new_gradient = self.gradient + self._change
        self._step = padded(self._step, len(self.gradient))
        return float(self._new_gradient @ self._step)

    def learn(self, trial: Trial, g: Array, precise: bool) -> float:
        """Offer the pair to the operator and to the scaling."""
        s, y = self._step, self._change
        curvature = float(s @ y)
        self.trials += 1
        if trial.ratio > _WORST_RATIO and math.isfinite(curvature):
            if precise and curvature > 0:
                y = y * _cubic_factor(trial, curvature)
            if not self._offer(s, y) and trial.accepted:
                self._offer_damped(s, y)
            if self._scaling is not None and self.diagonal is not None and curvature > 0:
                self._scaling.update(self.diagonal, self._s, self._y, self._sums)
        self._s = self._y = np.empty(0)
        if trial.accepted:
            self.gradient = self._new_gradient
        stretch = self._new_stretch()
        if stretch is None:
            self._make_room()
            return 1.0
        before = length(self.B._window.S[:, -1:].ravel())
        self._compress(stretch)
        return length(self.B._window.S[:, -1]) / before if before else 1.0

    def report(self, keep_going: bool) -> dict[str, Any]:
        """Return the operator of the same pairs in the user's variables."""
        B = self.B.copy() if keep_going else self.B
        if B.n_pairs:
            B._compress(stretch=self.sizes)
        else:
            B.reset()
        B._basis.capacity = self._capacity - _SPARE_ROWS
        inverse = None
        with contextlib.suppress(np.linalg.LinAlgError):
            inverse = B.inverse()
        return {"model": B, "hess_inv": inverse, "nhev": 0}

    def export(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """Return the operator, the gradient's coordinates and the scaling."""
        operator, arrays = archive.export(self.B)
        own = {"gradient": self.gradient, "sizes": self.sizes, "diagonal": self.diagonal}
        arrays |= {name: array for name, array in own.items() if array is not None}
        header = {
            "settings": self._settings(),
            "operator": operator,
            "trials": self.trials,
        }
        return header, arrays

    def restore(self, header: dict[str, Any], stored: Stored) -> None:
        """Take them back."""
        check_settings(header["settings"], self._settings(), stored)
        archive.restore(self.B, header["operator"], stored)
        self.trials = int(header["trials"])
        self.gradient = stored.array("gradient", (len(self.B._core),))
        if "sizes" in stored.arrays:
            self.sizes = stored.array("sizes", self.B.dims)
        if self.diagonal is not None:
            self.diagonal = stored.array("diagonal", self.diagonal.shape)

    def _settings(self) -> dict[str, Any]:
        fixed = "none" if self.sizes is None else "fixed"
        scaling = fixed if self._scaling is None else type(self._scaling).__name__
        return archive.identity(self.B) | {"scaling": scaling}

    def _scaled(self, g: Array) -> Array:
        return g if self.sizes is None else g * self.sizes

    def _take_in(self, v: Array) -> Array:
        self.B._basis.capacity = self._capacity
        frame, columns = self.B._basis.extended(
            [("The scaled gradient", v[None])], rough=True
        )
        self.B._adopt(frame, self.B._window.padded(len(frame)))
        self.gradient = padded(self.gradient, len(frame))
        return columns[:, 0].copy()

    def _offer(self, s: Array, y: Array) -> bool:
        window = self.B.recursion.offer(self.B._window, s, y)
        if window is not None:
            self.B._adopt(self.B._basis.frame, window)
        return window is not None

    def _offer_damped(self, s: Array, y: Array) -> None:
        """Lower the curvature along s as Powell does, so that the steps can grow."""
        Bs = self.B._window.times(s)
        model, actual = float(s @ Bs), float(s @ y)
        if model > 0 and actual < _DAMPING * model:
            share = (1 - _DAMPING) * model / (model - actual)
            self._offer(s, share * y + (1 - share) * Bs)

    def _make_room(self) -> None:
        if len(self.gradient) >= self._capacity:
            self._compress(None)

    def _compress(self, stretch: Array | None) -> None:
        columns = self.B._compress(self.gradient[:, None], stretch, rough=True)
        self.gradient = columns[:, 0].copy()

    def _new_stretch(self) -> Array | None:
        """Move the learnt diagonal into the sizes if it is due; return the change."""
        rule, diagonal, sizes = self._scaling, self.diagonal, self.sizes
        if rule is None or diagonal is None or self.trials % rule.interval:
            return None
        ends = [-diagonal.min(initial=np.inf), diagonal.max(initial=0.0)]
        least, most = self.B._ranks.gather(ends).max(axis=0) * [-1, 1]
        if not 0 < least <= most < np.inf:
            raise ValueError(
                f"scaling made a diagonal with entries from {least} to {most}; its "
                "update must keep them positive and finite."
            )
        if most <= least * (rule.threshold if sizes is None else _WORTHWHILE_SPREAD):
            return None
        if sizes is None:
            self.sizes = sizes = np.ones(len(diagonal))
        stretch = np.empty(len(sizes))
        for span in kernels.cache_spans(len(sizes)):
            new = sizes[span] * diagonal[span] ** (-rule.power / 2)
            np.clip(new, 1 / _SIZE_LIMIT, _SIZE_LIMIT, out=new)
            np.divide(sizes[span], new, out=stretch[span])
            sizes[span], diagonal[span] = new, 1.0
        return stretch


def _moved(x: Array, s: Array, sizes: Array | None) -> Array:
    if sizes is None:
        return x + s
    point = s * sizes
    point += x
    return point


def _cubic_factor(trial: Trial, curvature: float) -> float:
    """Return the curvature at the iterate over the step's mean, by a cubic fit."""
    excess = 6 * (trial.reduction + trial.slope) / curvature + 3
    return 1 + min(max(excess if trial.accepted else -excess, -0.5), 1.0)
