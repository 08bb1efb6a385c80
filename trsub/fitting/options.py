"""The options of ``least_squares`` and ``curve_fit``, checked and converted."""

from typing import Any

import attrs
import numpy as np
import scipy.optimize
import scipy.sparse

from trsub import _checks
from trsub._checks import Array
from trsub.fitting.losses import Loss

NO_BOUNDS = (-np.inf, np.inf)
DEFAULT_FTOL = 1e-8
DEFAULT_XTOL = 1e-10
# The default of max_nfev is this number plus 100 for each variable. A fit of three
# parameters may take several hundred steps along a curved valley.
_BASE_EVALUATIONS = 500
_EVALUATIONS_PER_VARIABLE = 100
# With more variables, a dense Jacobian is used through its products, like a sparse one.
_MAX_DENSE_VARIABLES = 2000
_CHOICE_TYPES = (str, int, np.integer, type(None))


@attrs.frozen(eq=False)
class Options:
    """What a run needs to know besides the functions, the start and the bounds."""

    #: "2-point", "3-point" or "cs"; None if the user gives the Jacobian.
    scheme: str | None
    ftol: float
    xtol: float
    gtol: float
    #: Whether gtol bounds a cosine, as in MINPACK, rather than the gradient.
    gtol_is_relative: bool
    #: The inverse of ``x_scale``; None for the column norms of the Jacobian.
    fixed_scale: Array | None
    loss: Loss | None
    diff_step: Array | None
    sparsity: scipy.sparse.csc_array | None
    prefers_krylov: bool
    max_nfev: int


def checked_options(
    n: int,
    *,
    jac: Any,
    method: str,
    ftol: float | None = DEFAULT_FTOL,
    xtol: float | None = DEFAULT_XTOL,
    gtol: float | None = 0.0,
    x_scale: Any = None,
    loss: Any = "linear",
    f_scale: float = 1.0,
    diff_step: Any = None,
    tr_solver: str | None = None,
    tr_options: Any = None,
    jac_sparsity: Any = None,
    max_nfev: int | None = None,
) -> Options:
    """Return the options for a problem of n variables, or raise."""
    if not callable(jac):
        check_choice("jac", jac, "2-point", "3-point", "cs", remedy=", or a function")
    check_choice("method", method, "trf", "dogbox", "lm")
    check_choice("tr_solver", tr_solver, None, "exact", "lsmr")
    if ftol is None and xtol is None and gtol is None:
        raise ValueError("ftol, xtol and gtol are all None; give at least one of them.")
    if isinstance(x_scale, str):
        check_choice("x_scale", x_scale, "jac", remedy=", or positive numbers")
        x_scale = None
    if max_nfev is None:
        max_nfev = _BASE_EVALUATIONS + _EVALUATIONS_PER_VARIABLE * n
    uses_pattern = jac_sparsity is not None and not callable(jac)
    return Options(
        scheme=None if callable(jac) else jac,
        ftol=0.0 if ftol is None else _checks.nonnegative("ftol", ftol),
        xtol=0.0 if xtol is None else _checks.nonnegative("xtol", xtol),
        gtol=0.0 if gtol is None else _checks.nonnegative("gtol", gtol),
        gtol_is_relative=method == "lm",
        fixed_scale=None if x_scale is None else 1 / _positive("x_scale", x_scale, n),
        loss=Loss.of(loss, f_scale),
        diff_step=None if diff_step is None else _positive("diff_step", diff_step, n),
        sparsity=_pattern(jac_sparsity, n) if uses_pattern else None,
        prefers_krylov=tr_solver == "lsmr" or n > _MAX_DENSE_VARIABLES,
        max_nfev=_checks.count("max_nfev", max_nfev),
    )


def check_choice(name: str, value: Any, *choices: Any, remedy: str = "") -> None:
    """Raise unless ``value`` is one of the choices."""
    if not (isinstance(value, _CHOICE_TYPES) and value in choices):
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"{name} is {value!r}; pass one of {listed}{remedy}.")


def checked_start(name: str, value: Any) -> Array:
    """Return the start of a single fit, as a new flat array."""
    start = _checks.real_array(name, value)
    if start.size == 0 or start.size != max(start.shape, default=1):
        raise ValueError(
            f"{name} has shape {start.shape}; pass a vector with at least one entry."
        )
    if np.count_nonzero(np.isfinite(start)) < start.size:
        raise _checks.not_finite(name)
    return start.astype(np.float64).reshape(-1)


def sides_of(bounds: Any) -> tuple[Array, Array]:
    """Return the lower and upper bounds, in the shapes in which they were given."""
    if isinstance(bounds, scipy.optimize.Bounds):
        # It stores a number as a vector of one entry.
        bounds = [b.item() if b.size == 1 else b for b in (bounds.lb, bounds.ub)]
    try:
        lower, upper = (None, None) if bounds is None else bounds
    except (TypeError, ValueError):
        raise ValueError(
            "bounds is not a pair; pass (lower, upper), each a number or an array with "
            "an entry for each variable, or a scipy.optimize.Bounds."
        ) from None
    return (
        _checks.real_array("The lower bound", -np.inf if lower is None else lower),
        _checks.real_array("The upper bound", np.inf if upper is None else upper),
    )


def checked_bounds(bounds: Any, x0: Array, name: str) -> Array | None:
    """Return the bounds of a single fit in the shape (1, 2, n); None if all are infinite.

    ``name`` is what the user calls x0.
    """
    if bounds is NO_BOUNDS:
        return None
    both = np.empty((2, len(x0)))
    for row, side in zip(both, sides_of(bounds), strict=True):
        if side.ndim and (side.size != len(x0) or side.size not in side.shape):
            raise ValueError(
                f"A side of bounds has shape {side.shape}, but {name} has {len(x0)} "
                "entries; pass (lower, upper), each a number or a vector of that length."
            )
        row[:] = side.reshape(-1)
    lower, upper = both
    if not ((lower <= x0) & (x0 <= upper)).all():
        raise _infeasible(lower, x0, upper, name)
    return both[None] if np.isfinite(both).any() else None


def _infeasible(lower: Array, x0: Array, upper: Array, name: str) -> ValueError:
    is_empty = ~(lower <= upper) | (lower == np.inf) | (upper == -np.inf)
    i = int(np.argmax(is_empty if is_empty.any() else (x0 < lower) | (x0 > upper)))
    if is_empty.any():
        return ValueError(
            f"bounds leaves no room for variable {i}: its lower bound is {lower[i]} and "
            f"its upper bound {upper[i]}. Pass (lower, upper), with inf for no bound."
        )
    return ValueError(
        f"Initial guess is outside of provided bounds: {name}[{i}] is {x0[i]}, which is "
        f"not in [{lower[i]}, {upper[i]}]. Pass a feasible {name}, as np.clip gives."
    )


def _positive(name: str, value: Any, n: int) -> Array:
    array = _checks.real_array(name, value).astype(np.float64).reshape(-1)
    if array.size not in (1, n):
        raise _checks.wrong_size(name, array.shape, n)
    if not ((array > 0) & (array < np.inf)).all():
        raise ValueError(f"{name} is {value!r}; pass positive, finite numbers.")
    return array


def _pattern(jac_sparsity: Any, n: int) -> scipy.sparse.csc_array:
    if not scipy.sparse.issparse(jac_sparsity):
        jac_sparsity = np.atleast_2d(_checks.real_array("jac_sparsity", jac_sparsity))
    if jac_sparsity.ndim != 2 or jac_sparsity.shape[1] != n:
        raise ValueError(
            f"jac_sparsity has shape {jac_sparsity.shape}, but there are {n} variables; "
            "pass a row for each residual and a column for each variable."
        )
    pattern = scipy.sparse.csc_array(jac_sparsity, dtype=bool, copy=True)
    pattern.sum_duplicates()
    pattern.eliminate_zeros()
    return pattern
