"""What every compact operator derives from its eigendecomposition.

Multiples, sums and inverses of compact operators are compact too. So they share the
*spectral interface* (``spectrum``, ``trace``, ``diagonal``, ``factors``) and the
*Woodbury interface* (``solve``, ``inverse``) with ``CompactMatrix``.
"""

import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any

from scipy.sparse.linalg import LinearOperator

from trsub import _checks
from trsub.operators.algebra import Combinable, Combination, is_one_vector
from trsub.space import Ranks
from trsub.space.layout import is_distributed, local_part

#: Methods that a user's subclass may have had before the operators did. The subclass's
#: own meaning of these names wins, so the package never calls them on a user's operator.
OVERRIDABLE_NAMES = ("diagonal", "factors", "trace")


class SpectralOperator(Combinable):
    """An operator whose subclass defines ``spectrum()``, which returns a ``Spectrum``."""

    spectrum: Callable[[], Any]

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        # If a later base class defines one of the names, its version is used.
        for name in OVERRIDABLE_NAMES:
            owners = [kind for kind in cls.__mro__ if name in vars(kind)]
            if owners[0] is SpectralOperator and len(owners) > 1:
                setattr(cls, name, vars(owners[1])[name])

    def solve(self, v: object, shift: float = 0.0) -> Any:
        """Return ``(B + shift*I)^-1 v``, in the shape of v.

        This method and :meth:`inverse` are the *Woodbury interface*: they give the result
        of the Sherman-Morrison-Woodbury formula, in O(n*m) time for any shift. They
        evaluate it in the eigenbasis of the *spectral interface*, :meth:`spectrum`, where
        its small system is diagonal. So neither M nor ``gamma + shift`` need be
        invertible, as long as ``B + shift*I`` is.

        Parameters
        ----------
        v : array_like
            A vector, or an n-by-k matrix of right-hand sides.
        shift : float, default 0
            ``B + shift*I`` may be indefinite.

        Raises
        ------
        numpy.linalg.LinAlgError
            If ``B + shift*I`` is singular to working precision.
        """
        spectrum = self.spectrum()
        with self._ranks.raising_on_all_ranks():
            array = spectrum.space_for(v).library.array("v", local_part(v))
            inverse = self._shifted_inverse(spectrum, shift)
        if is_distributed(v) or array.ndim == 0 or is_one_vector(array, self.shape[0]):
            return inverse.matvec(v)
        return inverse.matmat(array)

    def inverse(self, shift: float = 0.0) -> Any:
        """Return ``(B + shift*I)^-1`` as a LinearOperator, such as a preconditioner.

        The result is compact, and does not follow later updates of B. If ``B + shift*I``
        is singular, this raises as :meth:`solve` does.
        """
        spectrum = self.spectrum()
        with self._ranks.raising_on_all_ranks():
            return self._shifted_inverse(spectrum, shift)

    def trace(self) -> float:
        """Return the sum of the eigenvalues."""
        return float(self.spectrum().trace())

    def diagonal(self) -> Any:
        """Return the diagonal; see :meth:`Spectrum.diagonal`."""
        return self.spectrum().diagonal()

    def factors(self) -> tuple[float, Any, Any]:
        """Return gamma, Psi and M; see :meth:`Spectrum.factors`."""
        gamma, Psi, M = self.spectrum().factors()
        return gamma, Psi, M

    def _shifted_inverse(self, spectrum: Any, shift: float) -> Any:
        shift = spectrum.space_for(None).download(shift)
        inverse = spectrum.inverse(shift)
        self._ranks.expect_equal(shift=_checks.number("shift", shift))
        return inverse

    def _kept(self, result: Any, method: str, *arguments: Any) -> Any:
        """Return a multiple, or a sum with a compact operator, as a compact operator."""
        kept = super()._kept(result, method, *arguments)
        if isinstance(kept, Combination) and (terms := self._terms(method, *arguments)):
            return CompactCombination(result, self._ranks, kept.__reduce__(), terms)
        return kept

    def _terms(self, method: str, x: Any = None) -> list[tuple[float, Any]]:
        """Return the factors and operators that sum to ``self.<method>(x)``.

        The list is empty unless that result is compact.
        """
        if not _is_compact(self):
            return []
        if method == "__add__":
            is_compact = _is_compact(x) and Ranks(x.comm).size == self._ranks.size
            return [(1.0, self), (1.0, x)] if is_compact else []
        factor = math.nan
        if method == "__neg__":
            factor = -1.0
        elif method in ("adjoint", "transpose"):
            factor = 1.0
        elif isinstance(x, numbers.Real) and method in ("dot", "__rmul__"):
            factor = float(x)
        elif isinstance(x, numbers.Real) and method == "__truediv__":
            factor = 1 / float(x) if x else math.nan
        return [(factor, self)] if math.isfinite(factor) else []


def _is_compact(x: object) -> bool:
    """Tell whether x is one of the package's compact operators, on NumPy's arrays."""
    if not (isinstance(x, SpectralOperator) and hasattr(x, "spectrum")):
        return False
    return x._library().is_numpy  # noqa: SLF001


class CompactCombination(SpectralOperator, Combination):
    """A multiple or a sum of compact operators, which follows their updates.

    It is the sum of ``factor * B`` over the pairs ``(factor, B)`` in ``terms``. The other
    arguments are those of ``Combination``.
    """

    def __init__(
        self,
        inner: LinearOperator,
        ranks: Ranks,
        recipe: tuple[Any, ...],
        terms: Sequence[tuple[float, SpectralOperator]],
    ) -> None:
        super().__init__(inner, ranks, recipe)
        self._summands = terms
        # The spectra of the terms, and the spectrum that was computed from them.
        self._cached: tuple[list[Any], Any] = ([], None)

    def spectrum(self) -> Any:
        """Return the eigendecomposition, which is cached until a term changes."""
        spectra = [B.spectrum() for _, B in self._summands]
        cached_spectra, result = self._cached
        if spectra != cached_spectra:  # spectra are compared by identity
            pairs = zip(self._summands, spectra, strict=True)
            result, *others = [spectrum.times(factor) for (factor, _), spectrum in pairs]
            for other in others:
                result = result.plus(other)
            self._cached = spectra, result
        return result
