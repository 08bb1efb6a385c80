"""The orthonormal basis behind the exact operators."""

from trsub.basis.frame import Frame, Split
from trsub.basis.store import Basis
from trsub.space import Ranks, kernels

__all__ = ["Basis", "Frame", "Ranks", "Split", "kernels"]
