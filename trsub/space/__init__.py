"""Long vectors: the only place that knows of blocks, ranks and the user's layout."""

from trsub.space.device import DeviceSpace
from trsub.space.layout import Layout
from trsub.space.ranks import Ranks
from trsub.space.rows import Rows, Vector
from trsub.space.vectors import Space, Swept

__all__ = ["DeviceSpace", "Layout", "Ranks", "Rows", "Space", "Swept", "Vector"]
