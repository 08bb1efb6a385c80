"""The inverse of a shifted compact operator."""

from typing import Any

import numpy as np

from trsub import _checks
from trsub.operators.spectrum import Spectrum, operator_size
from trsub.operators.symmetric import SymmetricOperator
from trsub.space import Space, Vector

# An eigenvalue of B + shift*I within so many epsilons of the largest is zero.
_SINGULAR = 16


class ShiftedInverse(SymmetricOperator):
    """``(B + shift*I)^-1``, applied in the eigenbasis of B."""

    def __init__(self, spectrum: Spectrum, shift: float) -> None:
        space = spectrum.space_for(None)
        super().__init__(space.n, space.ranks)
        self._spectrum, self._shift = spectrum, _checks.number("shift", shift)
        values = spectrum.values
        if spectrum.gamma_multiplicity:
            values = np.append(values, spectrum.gamma)
        size = max(operator_size(spectrum), abs(self._shift))
        nearest = values[np.abs(values + self._shift).argmin()]
        if abs(nearest + self._shift) <= _SINGULAR * space.epsilon() * size:
            raise np.linalg.LinAlgError(
                "B + shift*I is singular to working precision: shift is "
                f"{self._shift:.6g}, and B has the eigenvalue {nearest:.6g}. Choose "
                "another shift; any clearly above -B.spectrum().min is safe."
            )

    def space_for(self, value: Any) -> Space:
        """Return the space in which the operator acts on a user's array."""
        return self._spectrum.space_for(value)

    def _apply(self, v: Vector) -> Vector:
        spectrum, shift = self._spectrum, self._shift
        parts = spectrum.split(v)
        outside = parts.outside / (spectrum.gamma + shift) if parts.outside else 0.0
        return parts.combine(parts.inside / (spectrum.values + shift), outside, last=True)

    def __repr__(self) -> str:
        return f"ShiftedInverse(n={self.shape[0]}, shift={self._shift:.6g})"
