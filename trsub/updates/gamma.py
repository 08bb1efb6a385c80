"""Rules that choose gamma in the initial matrix ``B0 = gamma*I``, from the stored pairs.

Each pair with s'y > 0 gives an estimate y'y/s'y of the Hessian's eigenvalues. It is that
of D. C. Liu and J. Nocedal, "On the limited memory BFGS method for large scale
optimization", Math. Program. 45 (1989).
"""

import abc
import inspect
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
from scipy.linalg import lapack

from trsub import _checks
from trsub._checks import Array
from trsub._floats import column_lengths
from trsub.updates.pairs import Pairs


class GammaRule(abc.ABC):
    """Chooses the initial matrix ``gamma*I`` of the recursion after each update.

    A subclass defines :meth:`choose`, and may define :meth:`complement_gamma`. Pass an
    instance as an operator's ``gamma``.

    See Also
    --------
    FixedGamma, LatestGamma, LargestGamma, SafeGamma : The built-in rules.
    PreconditionedQuasiNewton : For an initial matrix that is not a multiple of I.

    Examples
    --------
    This rule takes the mean of the curvatures s'y/s's that are positive.

    >>> import trsub
    >>> class MeanCurvature(trsub.GammaRule):
    ...     def choose(self, S, Y):
    ...         curvatures = (S * Y).sum(axis=0) / (S * S).sum(axis=0)
    ...         positive = curvatures[curvatures > 0]
    ...         return (positive.mean() if len(positive) else None), 0
    >>> B = trsub.LBFGS(3, gamma=MeanCurvature())
    >>> B.update([1, 0, 0], [2, 0, 0]), B.update([0, 1, 0], [0, 4, 0])
    (True, True)
    >>> B.gamma
    3.0
    """

    @abc.abstractmethod
    def choose(self, S: Array, Y: Array) -> tuple[float | None, int]:
        """Return gamma, and how many of the oldest pairs B should leave out.

        Parameters
        ----------
        S, Y : ndarray
            At least one pair, as columns, oldest first. The columns are coordinates
            in an orthonormal basis, so they have the same inner products as the
            n-vectors s and y.

        Returns
        -------
        gamma : float or None
            The new gamma, or None to leave the operator's gamma unchanged.
        left_out : int
            The number of oldest pairs that the recursion ignores; usually 0. If that
            includes the newest pair, the update is skipped.
        """

    def complement_gamma(self, S: Array, Y: Array, gamma: float) -> float | None:
        """Return the eigenvalue of B outside the span of the pairs; by default gamma.

        Within the span of S and Y, B is still the recursion from ``gamma*I``. This is the
        dense initialization of Brust, Burdakov, Erway and Marcia, Computational
        Optimization and Applications 74 (2019).

        Parameters
        ----------
        S, Y : ndarray
            As for :meth:`choose`, but only the pairs in use. While there are none,
            this method is not called, and B is ``gamma*I``.
        gamma : float
            The gamma from which the recursion has started.

        Returns
        -------
        float or None
            A finite number, which L-BFGS needs to be positive. None means gamma.

        Examples
        --------
        >>> import trsub
        >>> class Cautious(trsub.LatestGamma):
        ...     def complement_gamma(self, S, Y, gamma):
        ...         return 4 * gamma
        >>> B = trsub.LBFGS.from_pairs([1, 0, 0], [2, 0, 0], gamma=Cautious())
        >>> B @ [1, 1, 1], B.gamma, B.spectrum().gamma
        (array([2., 8., 8.]), 2.0, 8.0)
        """
        return gamma


def complement_hook(rule: GammaRule) -> Callable[[Array, Array, float], Any] | None:
    """Return the rule's own method ``complement_gamma``, or None if it has none.

    A subclass may use that name for something other than a method, which is ignored.
    """
    defined = getattr(type(rule), "complement_gamma", None)
    if defined is GammaRule.complement_gamma:
        return None
    is_method = inspect.isfunction(defined) or inspect.ismethod(defined)
    return (
        rule.complement_gamma if is_method and callable(rule.complement_gamma) else None
    )


class GramRule(GammaRule):
    """A rule that needs only the inner products of the pairs, not their coordinates."""

    @abc.abstractmethod
    def choose_from_gram(self, pairs: Pairs) -> tuple[float | None, int]:
        """Return what :meth:`choose` does for these pairs.

        :meta private:
        """

    def choose(self, S: Array, Y: Array) -> tuple[float | None, int]:
        """Return gamma, and how many of the oldest pairs B should leave out."""
        vectors = np.stack([S.T, Y.T], axis=1).reshape(-1, len(S))
        return self.choose_from_gram(
            Pairs.of(vectors, column_lengths(vectors.T).tolist())[0]
        )


def _finite_gamma(value: float) -> float:
    return _checks.number("gamma", value)


@attrs.frozen
class FixedGamma(GramRule):
    """A constant gamma. Passing a number as ``gamma`` is short for this rule.

    Parameters
    ----------
    value : float
        Any finite number.

    See Also
    --------
    GammaRule : The base class, for a gamma that depends on the pairs.
    """

    value: float = attrs.field(converter=_finite_gamma)

    def choose_from_gram(self, pairs: Pairs) -> tuple[float | None, int]:
        """Return ``value``, and leave out no pair.

        :meta private:
        """
        return self.value, 0


@attrs.frozen
class LatestGamma(GramRule):
    """y'y/s'y of the newest pair with positive curvature; the default of L-BFGS.

    See Also
    --------
    LargestGamma, SafeGamma : The rules for L-SR1.
    GammaRule : The base class.
    """

    def choose_from_gram(self, pairs: Pairs) -> tuple[float | None, int]:
        """Return the newest y'y/s'y, and leave out no pair.

        :meta private:
        """
        return next(pairs.gamma_estimates(), None), 0


@attrs.frozen
class LargestGamma(GramRule):
    """The largest y'y/s'y of the stored pairs; the default of L-SR1.

    B keeps every pair, and with them any negative curvature.

    See Also
    --------
    SafeGamma : Keeps L-SR1 positive definite instead.
    GammaRule : The base class.
    """

    def choose_from_gram(self, pairs: Pairs) -> tuple[float | None, int]:
        """Return the largest y'y/s'y, and leave out no pair.

        :meta private:
        """
        return max(pairs.gamma_estimates(), default=None), 0


@attrs.frozen
class SafeGamma(GramRule):
    r"""A gamma that keeps L-SR1 positive definite, at the cost of negative curvature.

    Parameters
    ----------
    margin : float, default 1.1
        gamma is this multiple of the least safe value. It must be above 1.
    limit : float, default 10
        The least safe value must be below this multiple of the largest y'y/s'y.

    See Also
    --------
    LargestGamma : Keeps the negative curvature instead.
    GammaRule : The base class.

    Notes
    -----
    Split :math:`S^T Y = L + D + R` into its strictly lower, diagonal and strictly
    upper parts, and suppose that :math:`D + R + R^T` is positive definite. The
    *least safe value* is the largest eigenvalue of the pencil
    :math:`(Y^T Y, D + R + R^T)`, and every gamma above it makes L-SR1 positive
    definite. The oldest pairs are left out of B until :math:`D + R + R^T` is positive
    definite and the least safe value is within the limit.
    """

    margin: float = attrs.field(
        default=1.1, converter=float, validator=attrs.validators.gt(1)
    )
    limit: float = attrs.field(
        default=10.0, converter=float, validator=attrs.validators.gt(1)
    )

    def choose_from_gram(self, pairs: Pairs) -> tuple[float | None, int]:
        """Return ``margin`` times the least safe value, and the number left out.

        :meta private:
        """
        m, largest_estimate = len(pairs), max(pairs.gamma_estimates(), default=None)
        if largest_estimate is None:
            return None, m
        # Newest first, so that each set of recent pairs is a leading block.
        SY, YY = pairs.products_with_y(largest_estimate)
        count, least_safe = _least_safe_gamma(SY[::-1, ::-1], YY[::-1, ::-1], self.limit)
        gamma = self.margin * least_safe * largest_estimate if count else None
        return gamma, m - count


def _least_safe_gamma(SY: Array, YY: Array, limit: float) -> tuple[int, float]:
    """Return how many of the newest pairs can be used, and their least safe gamma.

    The count is the largest for which the least safe value of :class:`SafeGamma` exists
    and is below ``limit``. If it is 0, so is the value.

    SY and YY are S'Y and Y'Y with the newest pair first. Only their lower triangles are
    read, and in this order that of S'Y is the lower triangle of ``D + R + R'``.
    """
    # LAPACK reports the order of the first leading block that is not positive definite.
    factor, failed_order = lapack.dpotrf(SY, lower=1)
    definite = failed_order - 1 if failed_order else len(SY)
    if definite == 0:
        return 0, 0.0
    if failed_order:
        factor = lapack.dpotrf(SY[:definite, :definite], lower=1)[0]
    # Each leading block of inv(factor) @ YY @ inv(factor)' has the eigenvalues of the
    # same block of the pencil.
    reduced = lapack.dsygst(YY[:definite, :definite], factor, itype=1, lower=1)[0]

    # The largest eigenvalue grows with the block, so bisection finds the count, which is
    # between low and high. All pairs and then all but one are tried first, since one of
    # those counts is usually the answer.
    low, high = 0, definite
    count, least_safe = definite, 0.0
    while low < high:
        eigenvalues = lapack.dsyev(reduced[:count, :count], compute_v=0, lower=1)[0]
        largest = eigenvalues.item(-1)
        if largest < limit:
            low, least_safe = count, largest
        else:
            high = count - 1
        count = high if count == definite else (low + high + 1) // 2
    return low, least_safe
