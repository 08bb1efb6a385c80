"""Long vectors: the only place that knows of blocks, ranks and the user's layout."""

from trsub.space.layout import Layout
from trsub.space.ranks import Ranks

__all__ = ["Layout", "Ranks"]
