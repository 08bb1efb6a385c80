"""The rank of the Jacobian at a solution, and the inverse of J'J.

The columns of J are first divided by their norms, so that the rank does not depend on
the units of x. A singular value counts as zero if the errors of the columns could
account for it. The *undetermined* variables are those in its singular vector.
"""

from collections.abc import Callable, Iterable

import numpy as np

from trsub._checks import EPS, Array
from trsub._floats import identity
from trsub.fitting.dense_subproblem import right_singular_pairs
from trsub.fitting.iteration import Run
from trsub.fitting.problem import Linearization, Problem
from trsub.fitting.stacks import Integers, Mask, dot, norm, outer, rows_where
from trsub.fitting.steps import active_bounds, held_variables

# A singular value counts as zero below this multiple of its estimated error.
_RANK_MARGIN = 4
# The relative error that is assumed in a Jacobian from the user or from complex steps.
_ANALYTIC_ERROR = 16 * EPS
# The estimated truncation error of a difference counts up to this. A larger one comes
# from a kink between the points, and says nothing about the rank.
_LARGEST_TRUNCATION_ERROR = 1e-6
# A variable is undetermined if its entry in a unit null vector is above this.
_LEAST_COMPONENT = 1e-4
# Inverting J'J directly is accurate enough if no variance inflation factor is above this.
_LARGEST_INFLATION = 1e6
# This multiple of n is added to the unit diagonal of J'J, to outweigh rounding errors.
_SHIFT = 32 * EPS
# A variable has no effect if doubling it would change r by less than this fraction.
_NO_EFFECT = 1e-10
# The curvature is measured along at most this number of directions, with steps of this
# fraction of the size of x.
_MAX_PROBES = 10
_PROBE_STEP = 1e-3
# It counts if its cosine with r is above this, and it is this multiple of its error.
_LEAST_COSINE = 1e-3
_ROUNDING_MARGIN = 100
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
    pcov, null_vectors = _inverse_and_null_vectors(
        J, _column_errors(problem, at), ~is_fixed
    )
    is_undetermined = norm(null_vectors) > _LEAST_COMPONENT
    has_failed = is_undetermined.any(axis=1)
    if not absolute_sigma:
        degrees_of_freedom = observations - (~is_fixed).sum(axis=1)
        pcov *= (2 * at.cost / degrees_of_freedom)[:, None, None]
        has_failed |= degrees_of_freedom <= 0
    pcov[has_failed] = np.inf
    return pcov, is_undetermined


def undetermined_at_end(run: Run) -> Mask:
    """Tell which variables a single fit has left undetermined.

    A variable that a bound holds is determined. So is a direction in which J is zero, but
    the second derivatives of r make the cost rise, as in ``r = x**2 + 1``.
    """
    problem, at = run.problem, run.at
    is_free = np.ones(at.x.shape, bool)
    if problem.bounds is not None:
        is_free = active_bounds(at, problem.bounds, problem.x0) == 0
        is_free |= ~held_variables(at, problem.bounds)
    sizes = np.maximum(np.abs(at.x), np.abs(problem.x0))
    sizes[sizes == 0] = 1.0
    # A variable near zero shows no size, so here each counts as at least 1.
    has_effect = at.column_norms * np.maximum(sizes, 1.0) > _NO_EFFECT * at.r_norm
    is_undetermined: Mask = (is_free & ~has_effect)[0]
    for i in is_undetermined.nonzero()[0][:_MAX_PROBES]:
        direction = np.zeros(at.x.shape)
        direction[0, i] = max(sizes[0, i], 1.0)
        is_undetermined[i] = not _has_curvature(run, direction)
    for count, v in enumerate(_null_vectors(run, is_free & has_effect)):
        direction = np.where(has_effect, v / at.column_norms, 0.0)
        direction /= np.abs(direction / sizes).max()
        if count >= _MAX_PROBES or not _has_curvature(run, direction):
            is_undetermined |= np.abs(v) > _LEAST_COMPONENT
    return is_undetermined


def _null_vectors(run: Run, is_included: Mask) -> Iterable[Array]:
    """Return the null vectors of a fit's included columns; none if J is too large."""
    at, J = run.at, run.at.J
    if not isinstance(J, np.ndarray):
        m, n = J.matrix.shape
        if not J.has_entries or n > _MAX_SPARSE_VARIABLES or m * n > _MAX_SPARSE_ENTRIES:
            return ()
        J = J.dense()
    if at.weights is not None:
        J = J * np.sqrt(at.weights[:, None])
    errors = _column_errors(run.problem, at)
    # With a unit diagonal, the least eigenvalue is at least the determinant / 2.718.
    determinant = np.linalg.det((J @ J.mT) / outer(at.column_norms))[0]
    largest_error = _RANK_MARGIN * norm(errors)[0]
    if determinant / np.e > largest_error**2 + 1 / _LARGEST_INFLATION:
        return ()
    vectors = _inverse_and_null_vectors(J, errors, is_included)[1][0].T
    return np.asarray(vectors[vectors.any(axis=1)])


def _has_curvature(run: Run, direction: Array) -> bool:
    """Tell whether r has a positive inner product with its own second difference.

    If parameters are redundant, the second difference is in the range of J instead, to
    which r is orthogonal at a solution.
    """
    problem, at = run.problem, run.at
    difference = -2 * at.r
    for step in (-_PROBE_STEP, _PROBE_STEP):
        x = at.x + step * direction
        if problem.bounds is not None:
            x = np.clip(x, problem.bounds[:, 0], problem.bounds[:, 1])
        difference += problem.residuals.at(x, run.state.fits)
    rounding = _ROUNDING_MARGIN * problem.residuals.precision * at.term_size()
    size = np.sqrt(dot(difference, at.weighted(difference)))
    least = at.r_norm * (_LEAST_COSINE * size + rounding) + size * rounding
    return bool(dot(difference, at.weighted(at.r))[0] > least[0])


def _inverse_and_null_vectors(
    J: Array, errors: Array, is_included: Mask
) -> tuple[Array, Array]:
    """Return the inverse of J'J, and the unit null vectors of the normalized J.

    J is dense and transposed, and its columns have these relative errors. A variable that
    is not included gets zeros. The null vectors are the nonzero columns of the second
    result. The inverse has no meaning for a fit that has one.
    """
    norms = norm(J)
    inverse_norms = np.where(is_included & (norms > 0), 1 / norms, 0.0)
    errors = errors * (inverse_norms > 0)
    n = J.shape[1]
    # The shift keeps the matrix invertible. Where it matters, the SVD is used instead.
    shift = (n * _SHIFT + ~is_included)[:, None] * identity(n)
    inverse = np.linalg.inv((J @ J.mT) * outer(inverse_norms) + shift)
    null_vectors = np.zeros(inverse.shape)

    inflation = np.abs(inverse.diagonal(0, 1, 2))
    is_above_errors = inflation * (n * _RANK_MARGIN * errors) ** 2 < 1
    is_accurate = is_above_errors & (inflation < _LARGEST_INFLATION)
    rows = rows_where(~is_accurate.all(axis=1))
    if rows is not None:
        # A variable that is left out gets a residual of its own.
        left_out = ~is_included[rows, None] * identity(n)
        scaled = np.concatenate(
            [J[rows] * inverse_norms[rows, :, None], left_out], axis=2
        )
        V, singular_values = right_singular_pairs(scaled)
        error = norm(V.mT * errors[rows, None]) + _ANALYTIC_ERROR
        is_null = singular_values <= _RANK_MARGIN * error
        null_vectors[rows] = V * is_null[:, None]
        root = V / singular_values[:, None]
        inverse[rows] = root @ root.mT
    inverse = (inverse + inverse.mT) / 2
    return inverse * outer(inverse_norms), null_vectors


def _column_errors(problem: Problem, at: Linearization) -> Array:
    """Estimate the relative error of each column of J."""
    if at.difference_steps is None or at.truncation_errors is None:
        return np.full(at.x.shape, _ANALYTIC_ERROR)
    changes = at.difference_steps * at.column_norms
    rounding = problem.residuals.precision * at.term_size()[:, None] / changes
    truncation = np.fmin(at.truncation_errors, _LARGEST_TRUNCATION_ERROR)
    return np.fmin(rounding, 1.0) + truncation


def rank_message(names: Callable[[int], str], is_undetermined: Mask) -> str:
    """Return the sentence that names the undetermined variables."""
    positions = np.flatnonzero(is_undetermined)
    listed = ", ".join(names(i) for i in positions[:_MAX_NAMES])
    if len(positions) > _MAX_NAMES:
        listed += f" and {len(positions) - _MAX_NAMES} more"
    return (
        f"The Jacobian at the solution is rank deficient, so the data do not determine "
        f"{listed}. Remove or fix a redundant parameter, or try another start. One that "
        "is far too small can also cause this."
    )


def failure_message(names: Callable[[int], str], is_undetermined: Mask) -> str:
    """Return the reason for a ``pcov`` of inf, after the words that users filter on."""
    if is_undetermined.any():
        reason = rank_message(names, is_undetermined)
    else:
        reason = (
            "There are no more observations than parameters; pass sigma with "
            "absolute_sigma=True."
        )
    return f"Covariance of the parameters could not be estimated. {reason}"
