"""The numbers by which the stopping rule judges an iterate."""

import functools

import attrs

from trsub.optimize.step.local_model import LocalModel
from trsub.optimize.step.region import Iterate
from trsub.space import Space, SweepResult, Vector


@attrs.define(eq=False)
class IterateMeasures:
    """f and several norms at an iterate.

    The norms that take a pass over x are computed when they are first read, since most
    trials do not need them.
    """

    _iterate: Iterate
    _model: LocalModel
    _space: Space
    f: float
    #: ``max|g_i|`` over the free variables.
    optimality: float

    @property
    def gradient_norm(self) -> float:
        """The norm of the free part of g that is dual to the trust region's norm."""
        return self._model.gradient_norm()

    @functools.cached_property
    def x_norm(self) -> float:
        """The length of x, in the trust region's norm."""
        return self._model.reference_lengths(self._iterate)[0]

    @functools.cached_property
    def max_g_times_x(self) -> float:
        """``max|g_i * x_i|`` over the free variables.

        It is the change in f per relative change of one variable, so it has the units
        of f and does not depend on the units of x.
        """
        iterate, space = self._iterate, self._space

        def kernel(x: Vector, g: Vector, free: Vector | None) -> SweepResult:
            return (), (), (space.largest(x * (g if free is None else g * free)),)

        return float(space.sweep(kernel, iterate.x, iterate.g, iterate.free)[2][0])

    @functools.cached_property
    def slope_from_origin(self) -> float:
        """``g'x`` over the free variables."""
        at = self._iterate
        return self._space.dot(at.g if at.free is None else at.g * at.free, at.x)
