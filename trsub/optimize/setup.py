"""Checks the user's arguments, and builds a run from them."""

import math
from typing import Any

from trsub import _checks
from trsub.optimize.iteration import TrustRegionLoop
from trsub.optimize.models.choice import build_model
from trsub.optimize.settings import Settings
from trsub.optimize.step.radius import QuickRadius, RadiusRule
from trsub.optimize.step.radius_controller import RadiusController
from trsub.optimize.step.region import Region
from trsub.optimize.termination.gradient_accuracy import (
    DifferenceAccuracy,
    GradientAccuracy,
)
from trsub.optimize.termination.monitor import Monitor
from trsub.optimize.termination.tolerances import Tolerances
from trsub.space import Space, Vector


def build_run(space: Space, x0: Any, settings: Settings) -> TrustRegionLoop:
    """Return a run that starts from x0, after checking the settings."""
    ranks = space.ranks
    with ranks.raising_on_all_ranks():
        x = _checked_start(space, x0)
        gtol, ftol = tolerance("gtol", settings.gtol), tolerance("ftol", settings.ftol)
        rule = _checked_radius_rule(settings.radius_rule)
        radius = _checked_radius(settings.initial_radius)
        _check_space(space, settings.bounds, settings.hessian)
        ranks.expect_equal(
            gtol=-1.0 if gtol is None else gtol, ftol=-1.0 if ftol is None else ftol
        )
    region = Region(space, settings.bounds)
    model, controller = build_model(region, settings), RadiusController(rule, radius)
    accuracy = DifferenceAccuracy() if settings.uses_differences else GradientAccuracy()
    monitor = Monitor(Tolerances(gtol, ftol), accuracy, space)
    return TrustRegionLoop(region.inside(x), region, model, controller, monitor)


def tolerance(name: str, value: Any) -> float | None:
    """Return a tolerance as a number, or None if it was not given."""
    return None if value is None else _checks.nonnegative(name, value)


def _checked_start(space: Space, x0: Any) -> Vector:
    x, _ = space.take("x0", x0)
    if not bool(space.xp.all(space.xp.isfinite(x))):
        raise _checks.not_finite("x0")
    if space.dimension == 0:
        raise ValueError("x0 is empty; pass at least 1 variable.")
    return x


def _checked_radius(radius: float | None) -> float:
    """Return a positive radius, or NaN for one that is yet to be chosen."""
    if radius is None:
        return math.nan
    if _checks.nonnegative("initial_radius", radius) == 0:
        raise ValueError("initial_radius is 0; pass a positive length, or None.")
    return float(radius)


def _checked_radius_rule(rule: Any) -> RadiusRule:
    if rule is None or isinstance(rule, RadiusRule):
        return rule or QuickRadius()
    raise TypeError(f"radius_rule is {rule!r}; pass an instance of a RadiusRule.")


def _check_space(space: Space, bounds: Any, hessian: Any) -> None:
    if space.layout.is_complex and bounds is not None:
        raise ValueError(
            "bounds is given, but x0 is complex, and complex numbers have no order; "
            "pass real and imaginary parts as separate variables."
        )
    if hessian is not None and not space.layout.is_real_numpy:
        raise ValueError(
            "A Hessian needs real NumPy arrays, but xp is given, or x0 is complex or a "
            "pytree; leave it out, or pass an approximation of its inverse as "
            "preconditioner."
        )
