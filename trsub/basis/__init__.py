"""The orthonormal basis Q in which a compact operator is stored.

Q is n-by-k, with k of the order of the memory. This package converts between n-vectors
v and their k *coordinates* Q'v, so that the operators can do the rest of their work on
k-by-k matrices. Coordinates are always NumPy's float64, whereas n-vectors may be on a
device or split over MPI ranks; all work on n-vectors goes through a ``Space``.

- ``frames.py``: ``Frame``, which represents Q, and ``Split``, a vector's components in
  the range of Q and in its orthogonal complement.
- ``gram_schmidt.py``: the orthogonalization that adds columns to Q.
- ``growing.py``: ``Basis``, which owns the memory of a frame that changes.
"""

from trsub.basis.frames import Frame, Split
from trsub.basis.growing import Basis
from trsub.space import Ranks, kernels

__all__ = ["Basis", "Frame", "Ranks", "Split", "kernels"]
