"""Trust-region subproblems with a small dense Hessian H, for a stack of fits.

    minimize  g'p + p'H p / 2   subject to  ||D p|| <= radius.

H may be indefinite. With the eigenvectors V of ``inverse(D) H inverse(D)``, and
``W = inverse(D) V``, the problem in ``p = W v`` is diagonal. The OBS solver then gives
its global solution.

In a batch, the eigenvectors would take much of the time, and most fits do not need them.
If H is positive definite and Newton's step lies in the region, that step is the solution.
"""

import attrs
import numpy as np

from trsub._checks import EPS, Array
from trsub._floats import identity, symmetric_eigenpairs
from trsub.fitting.stacks import (
    Mask,
    dot,
    matvec,
    norm,
    outer,
    replace,
    rows_where,
    vecmat,
)
from trsub.solvers.obs import DiagonalProblem, solve_diagonal

# Forming J'J leaves too few digits in an eigenvalue below this fraction of the largest.
# The singular value decomposition of J is used then.
_LEAST_EIGENVALUE = 1e-9
# A singular value below this fraction of the largest is taken for a rounded zero.
_LEAST_SINGULAR_VALUE = 16 * EPS
# In a batch, Newton's method on the secular equation stops at this relative error of the
# step's length, or after this number of iterations.
_LENGTH_TOLERANCE = 1e-6
_MAX_NEWTON_STEPS = 12


@attrs.define(eq=False)
class Step:
    """The solution p of the subproblem, for some fits."""

    p: Array
    #: The Lagrange multiplier of the trust region. It is zero for an interior solution.
    multiplier: Array
    #: The matrix of the linear system that p solves has the inverse
    #: ``W diag(1 / (values + multiplier)) W'``. Both are None if that is not known.
    W: Array | None = None
    values: Array | None = None


def solve_subproblems(
    J: Array,
    A: Array | None,
    H: Array,
    g: Array,
    inverse_scale: Array,
    radius: Array,
    is_batch: bool,
) -> Step:
    """Return the solutions. J is transposed, and H is ``J'J + A``.

    An entry of p is zero where ``inverse_scale``, the diagonal of inverse(D), is.
    """
    scaled = H * outer(inverse_scale)
    if np.count_nonzero(inverse_scale) < inverse_scale.size:
        scaled += (inverse_scale == 0)[:, None] * identity(H.shape[1])
    if is_batch:
        newton, is_solution = _newton_steps(scaled, g, inverse_scale, radius)
        if (rows := rows_where(~is_solution)) is None:
            return newton
        J, A, scaled, g = J[rows], None if A is None else A[rows], scaled[rows], g[rows]
        inverse_scale, radius = inverse_scale[rows], radius[rows]
    values, W = _eigenpairs(J, A, scaled, inverse_scale, is_batch)
    v, multipliers = _solve_diagonal(values, vecmat(g, W), radius, is_batch)
    step = Step(matvec(W, v), multipliers, W, values)
    return replace(newton, rows, step) if is_batch and rows is not None else step


def _newton_steps(
    scaled: Array, g: Array, inverse_scale: Array, radius: Array
) -> tuple[Step, Mask]:
    """Return Newton's steps, and which of them are accurate solutions.

    Gaussian elimination on ``[scaled, I]`` gives ``scaled = L diag(pivots) L'`` and the
    inverse of L. It runs with the fits along the last axis, where NumPy is fastest.
    """
    k, n = g.shape
    augmented = np.empty((n, 2 * n, k))
    augmented[:, :n], augmented[:, n:] = (
        scaled.transpose(1, 2, 0),
        identity(n)[:, :, None],
    )
    for i in range(n - 1):
        factors = augmented[i + 1 :, i] / augmented[i, i]
        columns = slice(i + 1, n + i + 1)
        augmented[i + 1 :, columns] -= factors[:, None] * augmented[i, columns]
    pivots, root = augmented[:, :n].diagonal().copy(), augmented[:, n:].T.copy()
    # The product of the two traces bounds the condition number.
    inverse_trace = dot(root, root / pivots[:, None]).sum(axis=1)
    is_accurate = inverse_trace * scaled.trace(0, 1, 2) < 1 / _LEAST_EIGENVALUE
    scaled_p = matvec(root, -vecmat(g * inverse_scale, root) / pivots)
    is_solution = (pivots > 0).all(axis=1) & is_accurate & (norm(scaled_p) <= radius)
    W = root * inverse_scale[:, :, None]
    return Step(scaled_p * inverse_scale, np.zeros(k), W, pivots), is_solution


def _eigenpairs(
    J: Array, A: Array | None, scaled: Array, inverse_scale: Array, is_batch: bool
) -> tuple[Array, Array]:
    """Return the fields ``values`` and ``W`` of a :class:`Step`.

    An eigenvalue of zero is replaced by inf, which keeps the step out of the null space.
    """
    if np.count_nonzero(np.isfinite(scaled)) < scaled.size:
        # Overflow must not stop the other fits. The SVD below gives this fit its step.
        has_overflowed = ~np.asarray(np.isfinite(scaled).all(axis=(1, 2)))
        scaled[has_overflowed] = 0.0
        A = None if A is None else np.where(has_overflowed[:, None, None], 0.0, A)
    if is_batch:
        values, V = np.linalg.eigh(scaled)
    else:
        values, V = symmetric_eigenpairs(scaled[0])
        values, V = values[None], V[None]
    rows = rows_where(np.abs(values[:, 0]) <= _LEAST_EIGENVALUE * values[:, -1])
    if rows is None:
        return values, V * inverse_scale[:, :, None]

    V[rows], singular_values = right_singular_pairs(
        J[rows] * inverse_scale[rows, :, None]
    )
    values[rows] = singular_values**2
    W = V * inverse_scale[:, :, None]
    if A is not None:
        rows = np.arange(len(J))[rows][A[rows].any(axis=(1, 2))]
        # In the basis of the singular vectors, J'J is diagonal without being formed.
        rotated = W[rows].mT @ A[rows] @ W[rows]
        rotated += values[rows, None] * identity(J.shape[1])
        values[rows], Z = np.linalg.eigh(rotated)
        W[rows] = W[rows] @ Z
    sizes = np.abs(values)
    values[sizes <= _LEAST_SINGULAR_VALUE**2 * sizes.max(axis=1, keepdims=True)] = np.inf
    return values, W


def right_singular_pairs(J: Array) -> tuple[Array, Array]:
    """Return all n right singular vectors and values of J, which is given transposed."""
    k, n, m = J.shape
    if m < n:
        J = np.concatenate([J, np.zeros((k, n, n - m))], axis=2)
    elif m > 2 * n:
        J = np.asarray(np.linalg.qr(J.mT, mode="r")).mT
    V, singular_values, _ = np.linalg.svd(J, full_matrices=False)
    return V, singular_values


def _solve_diagonal(
    values: Array, coordinates: Array, radius: Array, is_batch: bool
) -> tuple[Array, Array]:
    """Return the steps and multipliers of diagonal subproblems.

    An infinite value keeps its entry of the step at zero.
    """
    v, multipliers = -coordinates / values, np.zeros(len(radius))
    is_solved = norm(v) <= radius
    if np.count_nonzero(values <= 0):
        is_solved &= values.min(axis=1) > 0
    if np.count_nonzero(is_solved) == len(is_solved):
        return v, multipliers
    if is_batch:
        rows = np.flatnonzero(~is_solved)
        v[rows], multipliers[rows], is_solved[rows] = _solve_secular_equations(
            values[rows], coordinates[rows], radius[rows]
        )
    for i in np.flatnonzero(~is_solved):
        kept = values[i] < np.inf
        data = values[i, kept], coordinates[i, kept], float(radius[i])
        solution = solve_diagonal(DiagonalProblem(*data, precision=0.0))
        v[i, kept], multipliers[i] = solution.step, solution.multiplier
    return v, multipliers


def _solve_secular_equations(
    values: Array, coordinates: Array, radius: Array
) -> tuple[Array, Array, Mask]:
    """Run the iteration of ``solvers/obs/secular.py`` on all fits at once.

    Return the steps, the multipliers, and which of them have converged. The others are
    in the hard case or close to it.
    """
    least = np.maximum(-values.min(axis=1), 0.0)
    gaps = values + least[:, None]
    t = np.maximum((np.abs(coordinates) / radius[:, None] - gaps).max(axis=1), 0.0)
    for _ in range(_MAX_NEWTON_STEPS):
        shifted = gaps + t[:, None]
        v = -coordinates / shifted
        squared_norm = dot(v, v)
        excess = np.sqrt(squared_norm) / radius - 1
        is_too_long = excess > _LENGTH_TOLERANCE
        if not np.count_nonzero(is_too_long):
            break
        t += np.where(is_too_long, excess * squared_norm / dot(v, v / shifted), 0.0)
    return v, least + t, np.abs(excess) <= _LENGTH_TOLERANCE
