"""The user's arguments from which a run is built."""

from collections.abc import Callable
from typing import Any

import attrs

from trsub.solvers.base import SubproblemSolver


@attrs.frozen(eq=False, kw_only=True)
class Settings:
    """Arguments of :func:`trsub.minimize`, as they were given and not yet checked."""

    bounds: Any = None
    model: Any = None
    memory: int | None = None
    solver: SubproblemSolver | None = None
    scaling: Any = "auto"
    preconditioner: Any = None
    storage: Any = None
    hessian: Callable[[Any], Any] | None = None
    #: Whether the gradient comes from finite differences.
    uses_differences: bool = False
    radius_rule: Any = None
    initial_radius: float | None = None
    gtol: float | None = None
    ftol: float | None = None
