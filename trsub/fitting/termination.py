"""The stopping tests. None depends on the units of x or r, except a positive ``gtol``.

A fit has *converged* if the minimizer of its model, without the trust region, would
change the cost or x by a negligible fraction. A step to the boundary of the region counts
only if its ratio of actual to predicted decrease is moderate, which shows that a longer
one would not do better.

A fit has *stalled* if the radius has shrunk until the predicted decrease is negligible,
and the model still predicts poorly. That happens at a minimum if J is singular or
inexact there. It also happens far from one, if J is wrong, or the residuals are noisy or
not finite nearby. The gradient and the last trial tell the two apart.
"""

import numpy as np

from trsub._checks import Array
from trsub._floats import identity
from trsub.fitting.problem import Linearization, Problem
from trsub.fitting.stacks import Integers, Mask, norm, outer
from trsub.fitting.steps import Trial, held_variables

#: Below the first ratio of actual to predicted decrease the model is poor, and above the
#: second it is good (Moré, 1978).
POOR_RATIO = 0.25
GOOD_RATIO = 0.75
#: The status of a fit that has not ended.
RUNNING = 99
# For a stall, the predicted decrease is below this fraction of the cost, or ftol if less.
_STALL_DECREASE = 1e-10
# A change is lost in rounding if it is below this multiple of the estimated error.
_ROUNDING_MARGIN = 4
# Without a dense J, a change of r counts only above this multiple of xtol.
_FRACTION_OF_XTOL = 1e-2
# A variable that tends to zero has converged if its step is below this fraction of x0.
_FRACTION_OF_START = 1e-12
# That test is not applied after a step that divides the cost by more than this. The
# iterates then converge fast, perhaps to a value that is tiny but not zero.
_FAST_CONVERGENCE = 1e3
# A stall is at a minimum if no column of J has a larger cosine with r than this. No
# single variable can then lower the cost by more than the square of this fraction.
_STALL_COSINE = 1e-2
# At a kink, as in a piecewise linear model, the gradient does not vanish. The cosine may
# then be 1 / sqrt(m), at which a variable's own Gauss-Newton step is one standard error,
# but at most this.
_LARGEST_KINK_COSINE = 0.3
# At a kink, the mismatch ||r(x + p) - r - J p|| is below this fraction of ||J p||.
_KINK_MISMATCH = 0.9
# At a kink, the second difference of r is at least this fraction of that mismatch. The
# fraction is 1 if J is the derivative on the other side of the kink.
_KINK_SECOND_DIFFERENCE = 0.5
# A variable is also at a minimum if |g_i x_i| is below this fraction of the cost, ...
_STALL_RELATIVE_GRADIENT = 1e-6
# ... while the trial has raised the cost by this multiple of the predicted decrease.
_STALL_INCREASE = 100
# There |x_i| counts as at least this multiple of its difference step, so that noise does
# not pass for curvature.
_SIZE_PER_DIFFERENCE_STEP = 1e3
# Gauss-Newton promises little if it predicts a decrease within this multiple of ftol.
_GAUSS_NEWTON_MARGIN = 100
# A predicted decrease is tiny if it is within this multiple of ftol.
_TINY_FRACTION_OF_FTOL = 1e-4
# If the model's curvature is far too large, the actual decrease is twice the predicted.
_EXCEEDED_RATIO = 1.5
# J is ill conditioned if, with unit columns, J'J has an eigenvalue below this. Its least
# singular value is then within about 100 times the error of forward differences.
_LEAST_EIGENVALUE = 1e-12
# A term of this multiple of the median one may give its forward difference a relative
# error of 1e-4, since the step is about 1e-8 of the variable.
_DOMINANT_TERM = 1e4


class Status:
    """How a fit ended. All but the last are SciPy's codes; positive is success."""

    GTOL = 1
    FTOL = 2
    XTOL = 3
    FTOL_AND_XTOL = 4
    MAX_NFEV = 0
    INVALID_START = -1
    CALLBACK = -2
    STALLED = -3


MESSAGES = {
    Status.GTOL: "The gradient is within gtol.",
    Status.FTOL: "The relative decrease of the cost is within ftol.",
    Status.XTOL: "The relative change of x is within xtol, or lost in rounding.",
    Status.FTOL_AND_XTOL: "The changes of the cost and of x are within ftol and xtol.",
    Status.MAX_NFEV: (
        "The maximum number of function evaluations is exceeded. Raise max_nfev, or "
        "start nearer to the solution."
    ),
    Status.INVALID_START: (
        "The data, the start, or the model or its Jacobian there are not finite, or the "
        "start is outside the bounds."
    ),
    Status.CALLBACK: "The callback raised StopIteration.",
    Status.STALLED: (
        "No step lowers the cost, although the gradient is not small. Check jac, and "
        "that the residuals are differentiable. Pass a larger diff_step if they are "
        "noisy, or bounds if they are not finite nearby."
    ),
}
# The status for each value of (ftol is met) + 2 * (xtol is met).
_CONVERGED = np.array([RUNNING, Status.FTOL, Status.XTOL, Status.FTOL_AND_XTOL])


def free_gradient(problem: Problem, fits: Integers, at: Linearization) -> Array:
    """Return ``|g|``, with zeros for the variables that bounds hold."""
    if problem.bounds is None:
        return np.abs(at.g)
    return np.where(held_variables(at, problem.bounds[fits]), 0.0, np.abs(at.g))


def resolution(problem: Problem, at: Linearization) -> float:
    """Return the fraction of its terms by which r must change for a step to count.

    With a dense J this is the rounding error. With any other, each further digit costs
    many products, so a change far below that which ``xtol`` allows is not pursued.
    """
    rounding = _ROUNDING_MARGIN * problem.residuals.precision
    if isinstance(at.J, np.ndarray):
        return rounding
    return max(rounding, _FRACTION_OF_XTOL * problem.options.xtol)


def check_point(
    status: Integers, problem: Problem, fits: Integers, at: Linearization, nfev: Integers
) -> None:
    """Set the status of the running fits that end by ``gtol`` or by ``max_nfev``."""
    options = problem.options
    g = free_gradient(problem, fits, at)
    if options.gtol or np.count_nonzero(g) < g.size:
        limit: float | Array = options.gtol
        if options.gtol_is_relative:
            limit = options.gtol * at.column_norms * at.r_norm[:, None]
        status[(status == RUNNING) & (g <= limit).all(axis=1)] = Status.GTOL
    is_spent = nfev >= options.max_nfev
    if np.count_nonzero(is_spent):
        status[(status == RUNNING) & is_spent] = Status.MAX_NFEV


def check_trial(
    status: Integers,
    problem: Problem,
    fits: Integers,
    at: Linearization,
    trial: Trial,
    ratio: Array,
) -> bool:
    """Set the status of the fits that end with a trial step from ``at``.

    Return whether any fit may have ended, which is not so if each step promises much.
    """
    options, step = problem.options, trial.step
    rounding = _ROUNDING_MARGIN * problem.residuals.precision
    # No test is met unless the decrease is within ftol, or the step hardly changes r.
    r_norm, term_size = at.r_norm, at.term_size()
    tolerance = at.x.shape[1] * max(options.xtol, _FRACTION_OF_START, rounding)
    small_change = tolerance * (term_size + problem.r0_norm[fits])
    small_decrease = options.ftol * at.cost
    promises_much = trial.unprojected_decrease > small_decrease + small_change * r_norm
    if np.count_nonzero(promises_much) == len(promises_much):
        return False

    decrease = np.maximum(trial.unprojected_decrease, trial.actual)
    is_interior, is_poor = step.multiplier == 0, ratio < POOR_RATIO
    # If the ratio is moderate, a longer step would not do better.
    is_full_step = is_interior | ~(is_poor | (ratio > GOOD_RATIO))
    meets_ftol = is_full_step & (decrease <= small_decrease)

    is_slow = _FAST_CONVERGENCE * trial.cost > at.cost
    least_change = (
        np.abs(problem.x0.take(fits, axis=0)) * (is_slow * _FRACTION_OF_START)[:, None]
    )
    is_small = np.abs(step.p) <= options.xtol * np.abs(at.x) + least_change
    is_unresolved = decrease <= (resolution(problem, at) * term_size) ** 2
    is_small_step = np.logical_and.reduce(is_small, axis=1) | is_unresolved
    meets_xtol = is_interior & is_small_step & ~promises_much

    status[:] = _CONVERGED[meets_ftol + 2 * meets_xtol]
    cost_error = rounding * term_size * r_norm
    if np.count_nonzero(trial.uses_A):
        status[_A_may_be_too_large(problem, fits, at, trial, cost_error)] = RUNNING
    if np.count_nonzero(is_poor):
        negligible = min(options.ftol, _STALL_DECREASE) * at.cost + cost_error
        has_stalled = is_poor & ~(trial.unprojected_decrease > negligible)
        status[has_stalled & (status == RUNNING)] = Status.STALLED
    return True


def _A_may_be_too_large(
    problem: Problem, fits: Integers, at: Linearization, trial: Trial, cost_error: Array
) -> Mask:
    """Tell which steps may be short only because SR1 overestimates the curvature.

    That is ruled out if Gauss-Newton promises little along each variable, or if the
    prediction is tiny and the actual decrease does not exceed it.
    """
    ftol = problem.options.ftol
    limit = np.sqrt(_GAUSS_NEWTON_MARGIN * ftol) * at.column_norms * at.r_norm[:, None]
    is_steep = (free_gradient(problem, fits, at) > limit).any(axis=1)
    tiny = _TINY_FRACTION_OF_FTOL * ftol * at.cost + cost_error
    is_tiny = trial.unprojected_decrease <= tiny
    is_exceeded = trial.actual > _EXCEEDED_RATIO * trial.predicted + cost_error
    return np.asarray(trial.uses_A & is_steep & (is_exceeded | ~is_tiny))


def has_distant_origin(at: Linearization) -> Mask:
    """Tell for each fit whether the step of a forward difference may be far too long.

    That step is proportional to |x_i|. It is in doubt if the term ``x_i J_i`` is far
    larger than the median term, as for the position of a narrow peak.
    """
    terms = np.sort(at.column_norms * np.abs(at.x), axis=1)
    n = terms.shape[1]
    typical = at.r_norm + (terms[:, (n - 1) // 2] if n > 1 else 0.0)
    return np.asarray(terms[:, -1] > _DOMINANT_TERM * typical)


def is_ill_conditioned(J: Array) -> Mask:
    """Tell for each fit whether errors of forward differences may decide its steps."""
    gram = J @ J.mT
    norms = np.sqrt(gram.diagonal(0, 1, 2))
    cosines = gram / outer(norms)
    if np.count_nonzero(np.isfinite(cosines)) < cosines.size:
        cosines = np.where(~np.isfinite(cosines), identity(J.shape[1]), cosines)
    # The least eigenvalue is at least the determinant / 2.718, which is quicker to get.
    is_ill = np.linalg.det(cosines) < np.e * _LEAST_EIGENVALUE
    if np.count_nonzero(is_ill):
        is_ill[is_ill] = np.linalg.eigvalsh(cosines[is_ill])[:, 0] < _LEAST_EIGENVALUE
    return np.asarray(is_ill)


def may_be_kink(at: Linearization, trial: Trial) -> Mask:
    """Tell where J explains most of the change in r, which it cannot do for noise."""
    return norm(trial.r - at.r - trial.Jp) < _KINK_MISMATCH * norm(trial.Jp)


def is_kink_rather_than_wrong_jacobian(
    r: Array, trial_r: Array, Jp: Array, opposite_r: Array
) -> Mask:
    """Tell the two apart, given the residuals at x, at x + p and at x - p.

    Both make the error ``e = r(x + p) - r - J p`` large. At a kink the second difference
    of r is about as large as e, while for smooth residuals it is far smaller.
    """
    second_difference = norm(trial_r - 2 * r + opposite_r)
    return second_difference >= _KINK_SECOND_DIFFERENCE * norm(trial_r - r - Jp)


def stall_is_at_minimum(
    problem: Problem,
    fits: Integers,
    at: Linearization,
    scale: Array,
    trial: Trial,
    is_kink: Mask,
) -> Mask:
    """Tell for each fit whether a stall at this point would be a success."""
    error = _ROUNDING_MARGIN * problem.residuals.precision * at.term_size()
    r_norm = at.r_norm
    kink_cosine = min(at.r.shape[1] ** -0.5, _LARGEST_KINK_COSINE)
    cosine = np.where(is_kink, max(kink_cosine, _STALL_COSINE), _STALL_COSINE)
    limit = np.maximum(cosine * r_norm, _ROUNDING_MARGIN * np.sqrt(error * r_norm))
    norms = at.column_norms if problem.options.fixed_scale is not None else scale
    g = free_gradient(problem, fits, at)
    # A column that has shrunk is measured by its earlier norm, but only on a plateau.
    is_on_plateau = g * np.abs(at.x) <= _STALL_COSINE**2 * at.cost[:, None]
    is_stationary = g <= limit[:, None] * np.where(is_on_plateau, norms, at.column_norms)

    # In r = x**2 + 1 from x = 1e-9, the cosine is 1 although no step can gain anything.
    has_risen = trial.actual < -_STALL_INCREASE * np.abs(trial.predicted)
    sizes = np.abs(at.x)
    if at.difference_steps is not None:
        sizes = np.maximum(sizes, _SIZE_PER_DIFFERENCE_STEP * at.difference_steps)
    is_flat = g * sizes <= _STALL_RELATIVE_GRADIENT * at.cost[:, None]
    has_curvature = (has_risen & np.isfinite(trial.actual))[:, None]
    return np.asarray((is_stationary | (is_flat & has_curvature)).all(axis=1))
