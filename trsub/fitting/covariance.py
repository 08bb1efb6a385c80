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
from trsub.fitting.problem import Linearization, Problem
from trsub.fitting.stacks import Integers, Mask, norm, outer, rows_where

# A singular value counts as zero below this multiple of its estimated error.
_RANK_MARGIN = 4
# The relative error that is assumed in a Jacobian from the user or from complex steps.
_ANALYTIC_ERROR = 16 * EPS
# A variable is undetermined if its entry in a unit null vector is above this.
_LEAST_COMPONENT = 1e-4
# Inverting J'J directly is accurate enough if no variance inflation factor is above this.
_LARGEST_INFLATION = 1e6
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
    pcov, is_undetermined = inverse_and_undetermined(problem, fits, at, J)
    has_failed = is_undetermined.any(axis=1)
    if not absolute_sigma:
        degrees_of_freedom = observations - (~fixed_variables(problem, fits)).sum(axis=1)
        pcov *= (2 * at.cost / degrees_of_freedom)[:, None, None]
        has_failed |= degrees_of_freedom <= 0
    pcov[has_failed] = np.inf
    return pcov, is_undetermined


def fixed_variables(problem: Problem, fits: Integers) -> Mask:
    """Tell which variables have equal lower and upper bounds."""
    if problem.bounds is None:
        return np.zeros((len(fits), problem.x0.shape[1]), bool)
    return np.asarray(problem.bounds[fits, 0] == problem.bounds[fits, 1])


def undetermined(problem: Problem, fits: Integers, at: Linearization, J: Array) -> Mask:
    """Return the second result of :func:`inverse_and_undetermined`, most often sooner."""
    # With a unit diagonal, the least eigenvalue is at least the determinant over e.
    determinant = np.linalg.det((J @ J.mT) / outer(at.column_norms))
    error = _RANK_MARGIN * norm(_column_errors(problem, at))
    if np.count_nonzero(determinant > np.e * error**2 + 1 / _LARGEST_INFLATION) == len(J):
        return np.zeros(at.x.shape, bool)
    return inverse_and_undetermined(problem, fits, at, J)[1]


def inverse_and_undetermined(
    problem: Problem, fits: Integers, at: Linearization, J: Array
) -> tuple[Array, Mask]:
    """Return the inverse of J'J, and which variables are undetermined.

    J is dense and transposed. A fixed variable gets a row and a column of zeros. The
    inverse has no meaning for a fit with an undetermined variable.
    """
    is_fixed, norms = fixed_variables(problem, fits), norm(J)
    inverse_norms = np.where(is_fixed | (norms == 0), 0.0, 1 / norms)
    errors = _column_errors(problem, at) * (inverse_norms > 0)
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
