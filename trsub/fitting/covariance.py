"""The rank of the Jacobian at a solution, and the inverse of J'J.

The columns of J are first divided by their norms, so that the rank does not depend on
the units of x. A singular value counts as zero if the errors of the columns could
account for it. The *undetermined* variables are those in its singular vector.
"""

from collections.abc import Callable

import numpy as np

from trsub._checks import EPS, Array
from trsub._floats import identity
from trsub.fitting.dense_model import right_singular_pairs
from trsub.fitting.iteration import Run
from trsub.fitting.problem import Linearization, Problem
from trsub.fitting.stacks import Integers, Mask, norm, outer, rows_where
from trsub.fitting.steps import held_variables

# A singular value counts as zero below this multiple of its estimated error.
_RANK_MARGIN = 4
# The relative error that is assumed in a Jacobian from the user or from complex steps.
_ANALYTIC_ERROR = 16 * EPS
# A variable is undetermined if its entry in a unit null vector is above this.
_LEAST_COMPONENT = 1e-4
# Inverting J'J directly is accurate enough if no variance inflation factor is above this.
_LARGEST_INFLATION = 1e6
# A variable has no effect if doubling it would change r by less than this fraction.
_NO_EFFECT = 1e-10
# Such a variable is moved by this fraction of its size, and is determined after all if the
# cost rises by the second fraction.
_PROBE_STEP = 1e-3
_SIGNIFICANT_RISE = 1e-11
# The rank of a sparse J is computed if, as a dense array, it is within these limits.
_MAX_SPARSE_VARIABLES = 200
_MAX_SPARSE_ENTRIES = 10**6
# A warning lists at most this number of names.
_MAX_NAMES = 10


def of_parameters(
    problem: Problem,
    fits: Integers,
    at: Linearization,
    observations: Integers,
    absolute_sigma: bool,
) -> tuple[Array, Mask]:
    """Return ``pcov`` of ``curve_fit``, and which parameters are undetermined.

    As in SciPy, a covariance that cannot be estimated is inf in every entry.
    """
    J, loss = at.J if isinstance(at.J, np.ndarray) else at.J.dense(), problem.options.loss
    if loss is not None:
        J = J * loss.row_factors(at.r)[:, None]
    is_fixed = np.zeros(at.x.shape, bool)
    if problem.bounds is not None:
        is_fixed = problem.bounds[fits, 0] == problem.bounds[fits, 1]
    pcov, is_undetermined = _inverse_and_undetermined(
        J, _column_errors(problem, at), is_fixed
    )
    has_failed = is_undetermined.any(axis=1)
    if not absolute_sigma:
        degrees_of_freedom = observations - (~is_fixed).sum(axis=1)
        pcov *= (2 * at.cost / degrees_of_freedom)[:, None, None]
        has_failed |= degrees_of_freedom <= 0
    pcov[has_failed] = np.inf
    return pcov, is_undetermined


def undetermined_at_end(run: Run) -> Mask:
    """Tell which variables a single fit has left undetermined.

    A variable that a bound holds is determined. For a large J, the rank is not computed,
    and only the variables without effect are found.
    """
    problem, at = run.problem, run.at
    is_held = np.zeros(at.x.shape, bool)
    if problem.bounds is not None:
        is_held = held_variables(at, problem.bounds)
    sizes = np.maximum(np.abs(at.x), np.abs(problem.x0))
    has_no_effect = (
        at.column_norms * np.where(sizes, sizes, 1.0) <= _NO_EFFECT * at.r_norm
    )
    is_undetermined = has_no_effect[0] & ~is_held[0]
    for i in is_undetermined.nonzero()[0][:_MAX_NAMES]:
        is_undetermined[i] = not _cost_rises_on_both_sides(run, i, sizes[0, i])

    J = at.J
    if not isinstance(J, np.ndarray):
        m, n = J.matrix.shape
        if not J.has_entries or n > _MAX_SPARSE_VARIABLES or m * n > _MAX_SPARSE_ENTRIES:
            return np.asarray(is_undetermined)
        J = J.dense()
    if at.weights is not None:
        J = J * np.sqrt(at.weights[:, None])
    errors = _column_errors(problem, at)
    # With a unit diagonal, the least eigenvalue is at least the determinant over e.
    determinant = np.linalg.det((J @ J.mT) / outer(at.column_norms))[0]
    if (
        not determinant
        > np.e * (_RANK_MARGIN * norm(errors)[0]) ** 2 + 1 / _LARGEST_INFLATION
    ):
        is_undetermined |= _inverse_and_undetermined(J, errors, is_held | has_no_effect)[
            1
        ][0]
    return np.asarray(is_undetermined)


def _cost_rises_on_both_sides(run: Run, i: int, size: float) -> bool:
    """Tell whether variable i is determined by curvature, as x is in ``r = x**2 + 1``."""
    problem, at = run.problem, run.at
    for side in (-1, 1):
        x = at.x.copy()
        x[0, i] += side * _PROBE_STEP * max(size, 1.0)
        if problem.bounds is not None:
            x = np.clip(x, problem.bounds[:, 0], problem.bounds[:, 1])
        if x[0, i] != at.x[0, i]:
            cost = problem.cost(problem.residuals.at(x, run.state.fits))
            if not cost[0] > (1 + _SIGNIFICANT_RISE) * at.cost[0]:
                return False
    return True


def _inverse_and_undetermined(
    J: Array, errors: Array, is_fixed: Mask
) -> tuple[Array, Mask]:
    """Return the inverse of J'J, and which variables are undetermined.

    J is dense and transposed, and its columns have these relative errors. A fixed
    variable gets a row and a column of zeros. The inverse has no meaning for a fit with
    an undetermined variable.
    """
    norms = norm(J)
    inverse_norms = np.where(is_fixed | (norms == 0), 0.0, 1 / norms)
    errors = errors * (inverse_norms > 0)
    n = J.shape[1]
    # The shift keeps the matrix invertible. Where it matters, the SVD is used instead.
    shift = (n * n * EPS + (inverse_norms == 0))[:, None] * identity(n)
    inverse = np.linalg.inv((J @ J.mT) * outer(inverse_norms) + shift)
    is_undetermined = (norms == 0) & ~is_fixed

    inflation = np.abs(inverse.diagonal(0, 1, 2))
    is_accurate = (inflation < _LARGEST_INFLATION) & (
        inflation * (n * _RANK_MARGIN * errors) ** 2 < 1
    )
    rows = rows_where(~is_accurate.all(axis=1))
    if rows is not None:
        # A variable that is left out gets a residual of its own.
        left_out = (inverse_norms[rows] == 0)[:, None] * identity(n)
        scaled = np.concatenate(
            [J[rows] * inverse_norms[rows, :, None], left_out], axis=2
        )
        V, singular_values = right_singular_pairs(scaled)
        error = norm(V.mT * errors[rows, None]) + _ANALYTIC_ERROR
        is_null = singular_values <= _RANK_MARGIN * error
        is_undetermined[rows] |= norm(V * is_null[:, None]) > _LEAST_COMPONENT
        root = V / singular_values[:, None]
        inverse[rows] = root @ root.mT
    inverse = (inverse + inverse.mT) / 2
    return inverse * outer(inverse_norms), is_undetermined


def _column_errors(problem: Problem, at: Linearization) -> Array:
    """Estimate the relative error of each column of J."""
    if at.difference_steps is None:
        return np.full(at.x.shape, _ANALYTIC_ERROR)
    changes = at.difference_steps * at.column_norms
    rounding = problem.residuals.precision * at.term_size()[:, None] / changes
    return np.fmin(rounding, 1.0)


def rank_message(names: Callable[[int], str], is_undetermined: Mask) -> str:
    """Return the sentence that names the undetermined variables."""
    positions = np.flatnonzero(is_undetermined)
    listed = ", ".join(names(i) for i in positions[:_MAX_NAMES])
    if len(positions) > _MAX_NAMES:
        listed += f" and {len(positions) - _MAX_NAMES} more"
    return (
        f"The Jacobian at the solution is rank deficient, so the data do not determine "
        f"{listed}. Remove or fix a redundant parameter, or try another start."
    )


def failure_message(names: Callable[[int], str], is_undetermined: Mask) -> str:
    """Return the reason for a ``pcov`` of inf. It starts as SciPy's, which users filter."""
    if is_undetermined.any():
        reason = rank_message(names, is_undetermined)
    else:
        reason = (
            "There are no more observations than parameters; pass sigma with "
            "absolute_sigma=True."
        )
    return f"Covariance of the parameters could not be estimated. {reason}"
