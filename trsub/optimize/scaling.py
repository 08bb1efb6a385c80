"""Rules that scale the variables."""

import abc

import attrs
import numpy as np

from trsub import _checks
from trsub._checks import Array
from trsub.space import kernels

# One pair lowers an entry to no less than this share.
_LEAST_KEPT = 0.01


class Scaling(abc.ABC):
    """Learns a positive diagonal D; the model then works in ``sqrt(D) * x``.

    A subclass defines :meth:`update`, without state. All vectors are in the
    variables that the model now uses, so D is all ones right after it is applied.
    """

    #: D is applied at most once in this many evaluations, as that costs O(n*m**2).
    interval: int = 10
    #: D is first applied when its entries differ by this factor. Less may be
    #: chance, and following chance slows problems that no diagonal can help.
    threshold: float = 10.0
    #: ``D**power`` is applied; above 1, this makes up for D's lag.
    power: float = 1.0

    def sums(self, diagonal: Array, s: Array, y: Array) -> list[float]:
        """Return sums over the entries, which :meth:`update` gets over all ranks."""
        return []

    @abc.abstractmethod
    def update(self, diagonal: Array, s: Array, y: Array, sums: list[float]) -> None:
        """Change ``diagonal`` in place for a pair with s'y > 0.

        Only the ratios of its entries matter, since gamma sets the level.
        """


@attrs.frozen
class LearnedDiagonal(Scaling):
    """The diagonal of the BFGS update, after Gilbert and Lemaréchal; ``"auto"``.

    Parameters
    ----------
    interval : int, default 10
        The evaluations between applications of the diagonal.
    threshold : float, default 10
        The ratio of its entries at which it is first applied.
    power : float, default 1.5
        The power of it that is applied.
    """

    interval: int = _checks.setting(_checks.count, 10)
    threshold: float = _checks.setting(_checks.nonnegative, 10.0)
    power: float = _checks.setting(_checks.nonnegative, 1.5)

    def sums(self, diagonal: Array, s: Array, y: Array) -> list[float]:
        """Return s'Ds and y'D^-1 y."""
        return [float(np.einsum("i,i,i", s, s, diagonal)), float(y @ (y / diagonal))]

    def update(self, diagonal: Array, s: Array, y: Array, sums: list[float]) -> None:
        """Move weight from the entries that carry s to those that carry y."""
        if not all(1e-290 < total < np.inf for total in sums):
            return
        # A little of each entry stays, so that none reaches zero.
        loss, gain = (_LEAST_KEPT - 1) / sums[0], 1 / sums[1]
        for span in kernels.cache_spans(len(s)):
            part, work = diagonal[span], np.square(s[span])
            work *= part
            work *= loss
            work += 1
            part *= work
            np.square(y[span], out=work)
            work *= gain
            part += work
