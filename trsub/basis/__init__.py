"""The long vectors: the only place that touches n-row data or knows of ranks."""

from trsub.basis.frame import Frame, Split
from trsub.basis.layout import Layout
from trsub.basis.ranks import Ranks
from trsub.basis.store import Basis

__all__ = ["Basis", "Frame", "Layout", "Ranks", "Split"]
