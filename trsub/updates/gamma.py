"""Rules that choose gamma, the multiple of the identity, from the stored pairs.

The estimate y'y/s'y is that of D. C. Liu and J. Nocedal, "On the limited memory
BFGS method for large scale optimization", Math. Program. 45 (1989).
"""

import abc

import attrs
from scipy.linalg import lapack

from trsub import _checks
from trsub._checks import Array
from trsub._floats import column_lengths

#: A pair shows curvature if the cosine between s and y is above this.
MIN_COSINE = 1e-8


class GammaRule(abc.ABC):
    """Chooses gamma after each update. A subclass defines :meth:`choose`."""

    @abc.abstractmethod
    def choose(self, S: Array, Y: Array) -> tuple[float | None, int]:
        """Return gamma, and how many of the oldest pairs B should leave out.

        Parameters
        ----------
        S, Y : ndarray
            The pairs as columns, oldest first and at least one. They are short
            coordinates with the inner products of the long vectors.

        Returns
        -------
        gamma : float or None
            The new gamma, or None to leave the operator's gamma unchanged.
        left_out : int
            Usually 0. If it covers the newest pair, that update is skipped.
        """


def _estimates(S: Array, Y: Array) -> Array:
    """Return y'y/s'y for the pairs that show curvature, oldest first.

    If none does, return the newest |y|/|s| that is not zero.
    """
    steps, changes = column_lengths(S), column_lengths(Y)
    moved = changes > 0
    if not moved.all():
        S, Y, steps, changes = S[:, moved], Y[:, moved], steps[moved], changes[moved]
    cosines = ((S / steps) * (Y / changes)).sum(axis=0)
    ratios, curved = changes / steps, cosines > MIN_COSINE
    return ratios[curved] / cosines[curved] if curved.any() else ratios[-1:]


def _finite_gamma(value: float) -> float:
    return _checks.number("gamma", value)


@attrs.frozen
class FixedGamma(GammaRule):
    """Always the same gamma; what a number passed as ``gamma`` stands for.

    Parameters
    ----------
    value : float
        Any finite number.
    """

    value: float = attrs.field(converter=_finite_gamma)

    def choose(self, S: Array, Y: Array) -> tuple[float | None, int]:
        """Return the fixed value."""
        return self.value, 0


@attrs.frozen
class LatestGamma(GammaRule):
    """y'y/s'y of the newest pair with positive curvature; the default of L-BFGS."""

    def choose(self, S: Array, Y: Array) -> tuple[float | None, int]:
        """Return the newest estimate."""
        estimates = _estimates(S, Y)
        return (float(estimates[-1]) if len(estimates) else None), 0


@attrs.frozen
class LargestGamma(GammaRule):
    """The largest y'y/s'y of the stored pairs; the default of L-SR1.

    B keeps every pair, and with them any negative curvature.
    """

    def choose(self, S: Array, Y: Array) -> tuple[float | None, int]:
        """Return the largest estimate."""
        estimates = _estimates(S, Y)
        return (float(estimates.max()) if len(estimates) else None), 0


@attrs.frozen
class SafeGamma(GammaRule):
    r"""A gamma that keeps L-SR1 positive definite, at the cost of negative curvature.

    Parameters
    ----------
    margin : float, default 1.1
        gamma is this multiple of the least safe value; above 1.
    limit : float, default 10
        The least safe value may be this multiple of the largest y'y/s'y.

    Notes
    -----
    Split :math:`S^T Y = L + D + R` into its lower, diagonal and upper parts. The
    least safe value is the largest eigenvalue of the pencil
    :math:`(Y^T Y, D + R + R^T)`. Old pairs are left out of B until
    :math:`D + R + R^T` is positive definite and that value is within the limit.
    """

    margin: float = attrs.field(
        default=1.1, converter=float, validator=attrs.validators.gt(1)
    )
    limit: float = attrs.field(
        default=10.0, converter=float, validator=attrs.validators.gt(1)
    )

    def choose(self, S: Array, Y: Array) -> tuple[float | None, int]:
        """Return the safe gamma for as many of the newest pairs as have one."""
        m, estimates = S.shape[1], _estimates(S, Y)
        if len(estimates) == 0:
            return None, m
        unit, steps = float(estimates.max()), column_lengths(S)
        # Newest first, so that each set of recent pairs is a leading block.
        S, Y = (S / steps)[:, ::-1], (Y / steps / unit)[:, ::-1]
        count, least = least_safe_gamma(S.T @ Y, Y.T @ Y, self.limit)
        return (self.margin * least * unit if count else None), m - count


def least_safe_gamma(cross: Array, squares: Array, most: float) -> tuple[int, float]:
    """Return how many pairs have a least safe gamma below ``most``, and that gamma.

    The arguments are S'Y and Y'Y, newest first. Only their lower triangles are read.
    """
    factor, failed = lapack.dpotrf(cross, 1)
    definite = failed - 1 if failed else len(cross)
    if definite == 0:
        return 0, 0.0
    if failed:
        factor = lapack.dpotrf(cross[:definite, :definite], 1)[0]
    reduced = lapack.dsygst(squares[:definite, :definite], factor, 1, 1)[0]
    # The eigenvalue grows with the block, and usually all pairs or nearly all will do.
    low, high, least, count = 0, definite, 0.0, definite
    while low < high:
        value = lapack.dsyev(reduced[:count, :count], 0, 1)[0].item(-1)
        if value < most:
            low, least = count, value
        else:
            high = count - 1
        count = high if count == definite else (low + high + 1) // 2
    return low, least
