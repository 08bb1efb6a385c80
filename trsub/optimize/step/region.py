"""Bounds on the variables, and which variables are free at a point.

A variable is *held* (its bound is active) if it lies on a bound and the gradient does
not point into the box: ``x_i = lower_i`` and ``g_i >= 0``, or ``x_i = upper_i`` and
``g_i <= 0``. The others are *free*. A step changes only the free variables, and is then
projected onto the box. This is the method of Bertsekas, "Projected Newton methods for
optimization problems with simple constraints", SIAM Journal on Control and Optimization
20 (1982), doi:10.1137/0320018.
"""

import math
import sys
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np
import scipy.optimize

from trsub.space import Space, SweepResult, Vector

# A larger gradient counts as infinite, since sums of its entries would overflow.
_LARGEST_GRADIENT = 1e290


@attrs.frozen(eq=False)
class Box:
    """Lower and upper bounds as whole arrays, for ``bounds=``.

    Parameters
    ----------
    lower, upper : float, array_like or pytree, optional
        Numbers, arrays like x0, arrays that broadcast to its shape, or pytrees of
        these, in which a number holds for all below it. None, NaN, an infinite entry
        and a missing key mean no bound. They are copied when a run starts.

    See Also
    --------
    minimize : Takes a box as ``bounds``.

    Examples
    --------
    >>> import trsub
    >>> def fun(x):
    ...     return ((x - [-1, 2]) ** 2).sum(), 2 * (x - [-1, 2])
    >>> trsub.minimize(fun, [1, 1], jac=True, bounds=trsub.Box(lower=0)).x
    array([0., 2.])
    """

    lower: Any = None
    upper: Any = None


@attrs.define(eq=False)
class Iterate:
    """A point, with the value and the gradient there."""

    x: Vector
    f: float
    #: The gradient for the model, with 0 in place of an infinite entry that is held.
    g: Vector
    #: The gradient as it was given.
    jac: Vector
    #: ``max|g_i|`` over the free variables.
    optimality: float
    #: ``max|g_i|`` over all variables.
    g_max: float
    #: 1 for a free variable and 0 for a held one; None without bounds.
    free: Vector | None = None

    @property
    def is_finite(self) -> bool:
        """Whether f and g are finite; false if g was not computed."""
        return -math.inf < self.f < math.inf and self.g_max < _LARGEST_GRADIENT


class Region:
    """The box that x must stay in. A side is None if all its entries are infinite."""

    def __init__(self, space: Space, bounds: Any = None) -> None:
        self.space = space
        self.lower = self.upper = None
        with space.ranks.raising_on_all_ranks():
            space.ranks.expect_equal(bounds=bounds is not None)
            if bounds is not None:
                box = _as_box(bounds, space)
                lower = space.broadcast("The lower side of bounds", box.lower, -math.inf)
                upper = space.broadcast("The upper side of bounds", box.upper, math.inf)
        if bounds is not None:
            self.lower, self.upper = _checked_sides(space, lower, upper)
        self.is_bounded = self.lower is not None or self.upper is not None

    def clip(self, x: Vector, lower: Vector | None, upper: Vector | None) -> Vector:
        """Return the projection of one block of x onto the box, within a kernel."""
        xp = self.space.xp
        x = x if lower is None else xp.maximum(x, lower)
        return x if upper is None else xp.minimum(x, upper)

    def inside(self, x: Vector) -> Vector:
        """Return the nearest point of the box."""
        if not self.is_bounded:
            return x

        def kernel(*blocks: Vector) -> SweepResult:
            return (self.clip(*blocks),), (), ()

        return self.space.sweep(kernel, x, self.lower, self.upper)[0][0]

    def iterate(self, x: Vector, f: Any, jac: Vector, precision: float) -> Any:
        """Return an :class:`Iterate`, and the largest ``precision`` of any MPI rank.

        If f is still on a device such as a GPU, it is fetched in the same transfer as
        the norms of the gradient.
        """
        space, f_is_on_host = self.space, isinstance(f, float)
        numbers = (precision,) if f_is_on_host else (precision, f)
        if not self.is_bounded:
            sizes = space.sweep(self._gradient_size, jac, numbers)[2]
            g_max, f = float(sizes[0]), f if f_is_on_host else float(sizes[2])
            return Iterate(x, f, jac, jac, g_max, g_max), float(sizes[1])
        operands = (x, jac, self.lower, self.upper, numbers)
        (free,), _, sizes = space.sweep(self._free_variables, *operands)
        optimality, g_max, precision, *fetched = map(float, sizes)
        found = Iterate(
            x, f if f_is_on_host else fetched[0], jac, jac, optimality, g_max, free
        )
        return self._without_infinite_slopes(
            found
        ) if g_max == math.inf else found, precision

    def active(self, x: Vector) -> Any:
        """Return an array like x0: -1 at a lower bound, 1 at an upper one, else 0."""
        xp, mask = self.space.xp, self.space.full(0, self.space.xp.int8)
        for side, mark in ((self.upper, 1), (self.lower, -1)):
            if side is not None:
                mask = xp.where(x == side, xp.full_like(mask, mark), mask)
        layout = attrs.evolve(self.space.layout, is_complex=False)
        return layout.restore(mask[: layout.size])

    def _gradient_size(self, g: Vector, numbers: Any) -> SweepResult:
        return (), (), (self.space.largest(g), *numbers)

    def _free_variables(
        self, x: Vector, g: Vector, lower: Vector, upper: Vector, numbers: Any
    ) -> SweepResult:
        space = self.space
        if lower is None:
            free = (x < upper) | (g > 0)
        else:
            free = (x > lower) | (g < 0)
            if upper is not None:
                free &= (x < upper) | (g > 0)
        free = space.cast(free)
        return (free,), (), (space.largest(g * free), space.largest(g), *numbers)

    def _without_infinite_slopes(self, found: Iterate) -> Iterate:
        """Set the infinite slopes of held variables to 0, such as that of sqrt at 0."""
        space, xp = self.space, self.space.xp

        def kernel(g: Vector, free: Vector) -> SweepResult:
            g = xp.where(xp.isinf(g) & (free == 0), xp.zeros_like(g), g)
            return (g,), (), (space.largest(g * free), space.largest(g))

        (g,), _, (optimality, g_max) = space.sweep(kernel, found.jac, found.free)
        return attrs.evolve(found, g=g, optimality=float(optimality), g_max=float(g_max))


def _as_box(bounds: Any, space: Space) -> Box:
    """Return any of SciPy's forms as a Box."""
    if isinstance(bounds, Box):
        return bounds
    if isinstance(bounds, scipy.optimize.Bounds):
        return Box(bounds.lb, bounds.ub)
    if isinstance(bounds, Mapping):
        raise TypeError(
            "bounds is a dictionary; pass trsub.Box(lower, upper), whose sides may be "
            "dictionaries if x0 is one, or pass a (low, high) pair for each variable."
        )
    try:
        table = _as_table(bounds)
        if table.size == 0:
            return Box()
    except (TypeError, ValueError):
        table = np.empty(0)
    if table.shape == (2,):
        low, high = table.tolist()
        raise ValueError(
            f"bounds is the single pair ({low!r}, {high!r}), but must be a sequence of "
            f"pairs; to bound every variable by it, pass trsub.Box({low!r}, {high!r})."
        )
    table = table[..., 0] if table.shape[1:] == (2, 1) else table
    if table.ndim != 2 or table.shape[1] != 2 or len(table) not in (1, space.n):
        given = f"has shape {table.shape}" if table.size else "is not a table of numbers"
        raise ValueError(
            f"bounds {given}, but x0 has {space.n} entries and so needs shape "
            f"({space.n}, 2); pass a (low, high) pair for each entry, a "
            "scipy.optimize.Bounds, or trsub.Box(lower, upper)."
        )
    return Box(table[:, 0], table[:, 1])


def _as_table(bounds: Any) -> Any:
    """Return the pairs as an n-by-2 array. A bound may be an array of one entry."""
    if isinstance(bounds, np.ndarray):
        return bounds
    pandas = sys.modules.get("pandas")
    if pandas is not None and isinstance(bounds, pandas.DataFrame):
        return bounds.to_numpy(dtype=float, na_value=math.nan)
    pairs = list(bounds)
    try:
        return np.asarray(pairs)
    except ValueError:
        return np.array([[np.asarray(side).item() for side in pair] for pair in pairs])


def _checked_sides(space: Space, lower: Vector, upper: Vector) -> tuple[Vector, Vector]:
    """Return the sides, with None for an infinite one. Raise if the box is empty."""
    xp = space.xp
    lower = xp.where(xp.isnan(lower), xp.full_like(lower, -math.inf), lower)
    upper = xp.where(xp.isnan(upper), xp.full_like(upper, math.inf), upper)

    def kernel(zeros: Vector, lower: Vector, upper: Vector) -> SweepResult:
        lower, upper = lower + zeros, upper + zeros
        found = (
            (lower > upper) | (lower == math.inf) | (upper == -math.inf),
            xp.isfinite(lower),
            xp.isfinite(upper),
        )
        return (), [xp.sum(space.cast(flags)) for flags in found], ()

    crossed, lows, highs = space.sweep(kernel, space.full(0.0), lower, upper)[1]
    if crossed:
        raise ValueError(
            f"bounds leaves no room for {int(crossed)} variable(s): a lower bound is "
            "greater than its upper bound, or is +inf. Check the order (low, high)."
        )
    return lower if lows else None, upper if highs else None
