"""From the user's arguments to a model of f."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from trsub import _checks
from trsub._checks import Array
from trsub.optimize.radius import QuickRadius, RadiusRule, Trial
from trsub.optimize.scaling import LearnedDiagonal, Scaling
from trsub.space import Layout, Ranks
from trsub.space.layout import local_part


def checked_scaling(scaling: Any, layout: Layout) -> tuple[Array | None, Scaling | None]:
    """Return fixed typical sizes, or a rule that learns them, or neither."""
    if scaling is None or isinstance(scaling, Scaling):
        return None, scaling
    if isinstance(scaling, str | bool):
        if scaling == "auto":
            return None, LearnedDiagonal()
        raise ValueError(
            f"scaling is {scaling!r}; pass 'auto', None, a Scaling instance, or the "
            "typical sizes of the variables."
        )
    sizes = _checks.real_array("scaling", local_part(scaling))
    if sizes.size != layout.size:
        try:
            sizes = np.broadcast_to(sizes, layout.shape)
        except ValueError:
            raise ValueError(
                f"scaling has shape {sizes.shape}, but x0 has shape {layout.shape}; "
                "pass one typical size for each variable."
            ) from None
    sizes = np.array(sizes, dtype=np.float64, order="C").reshape(-1)
    if not np.all((sizes > 0) & np.isfinite(sizes)):
        raise ValueError(
            "scaling holds a size that is zero, negative or not finite; pass each "
            "variable's typical magnitude."
        )
    return sizes, None


def checked_callable(name: str, value: Any) -> Callable[..., Any]:
    """Return ``value`` if it can be called; else raise."""
    if not callable(value):
        raise TypeError(f"{name} is {value!r}; pass a function.")
    return value  # type: ignore[no-any-return]


def checked_radius(radius: float | None) -> float:
    """Return a positive radius, or NaN for one that is yet to be chosen."""
    if radius is None:
        return math.nan
    if _checks.nonnegative("initial_radius", radius) == 0:
        raise ValueError("initial_radius is 0; pass a positive length, or None.")
    return float(radius)


def checked_radius_rule(rule: Any) -> RadiusRule:
    """Return the rule, or the default for None."""
    if rule is None or isinstance(rule, RadiusRule):
        return rule or QuickRadius()
    raise TypeError(f"radius_rule is {rule!r}; pass an instance of a RadiusRule.")


def next_radius(rule: RadiusRule, trial: Trial) -> float:
    """Return the rule's radius, after checking it."""
    radius = float(rule.next_radius(trial))
    if not radius >= 0:
        raise ValueError(f"radius_rule returned {radius}; it must be a positive length.")
    return radius


def check_works_in_basis(solver: Any) -> None:
    """Refuse a solver that is tied to the coordinates of x."""
    if getattr(solver, "preconditioner", None) is not None:
        raise ValueError(
            "solver has a preconditioner, but a quasi-Newton model is solved in its "
            "own small basis; pass scaling= instead, or pass hessp."
        )


def checked_value(f: Any) -> tuple[float, float]:
    """Return what ``fun`` gave as a float, and its machine epsilon."""
    if isinstance(f, tuple):
        raise TypeError(
            "fun returned a tuple; if that is the value and the gradient, pass jac=True."
        )
    value = _checks.real_array("The value of fun", f)
    if value.size != 1:
        raise ValueError(f"fun returned shape {value.shape}; it must return one number.")
    return float(value.item()), _checks.precision(value)


def checked_evaluation(
    f: Any, g: Any, layout: Layout, ranks: Ranks
) -> tuple[float, Array, float]:
    """Return the value, a copy of the gradient, and the coarser of their epsilons.

    A fault raises on all ranks at the next reduction.
    """
    try:
        value, precision = checked_value(f)
        ranks.expect_equal(f=value if math.isfinite(value) else math.inf)
        if g is None and not math.isfinite(value):
            return value, np.full(layout.size, np.nan), precision
        given = _checks.real_array("The gradient", local_part(g))
        if not layout.fits(given):
            raise ValueError(
                f"The gradient has shape {given.shape}, but x0 has shape {layout.shape}; "
                "jac must return that shape, or a flat array."
            )
    except (TypeError, ValueError) as error:
        ranks.defer(error)
        return math.nan, np.full(layout.size, np.nan), _checks.EPS
    gradient = np.array(given, dtype=np.float64, order="C").reshape(-1)
    return value, gradient, max(precision, _checks.precision(given))
