"""Vectors with n entries: where they are stored, and how work on them is done.

The rest of the package is written once, for NumPy or a GPU and for one process or many.
It takes the following terms from here.

space
    A :class:`Space` stands for the R^n of one problem, and provides the operations on
    its vectors. It consists of a layout, a library and ranks. An *n-vector* is an
    element of the space. The results of reductions, such as inner products and the
    k coordinates in a basis, are floats or small NumPy arrays on the host.
flat vector
    An n-vector as the algorithms see it, with the type :data:`Vector`: a real,
    one-dimensional array of this rank's entries, in the library of its space.
rows
    A few flat vectors that are stored as the rows of one k-by-n matrix, such as the
    pairs (s, y) or a basis. This is the transpose of the textbook's n-by-k matrices, so
    ``rows @ v`` is S'v and ``weights @ rows`` is Sw. :class:`Rows` wraps such a matrix
    for code that modifies it.
sweep and kernel
    A *kernel* is a function that does entrywise work on flat vectors and rows, and
    returns new vectors, partial sums and partial maxima. A *sweep* applies a kernel to
    all n entries in one pass over memory, and reduces the sums and maxima; see
    :meth:`Space.sweep`. On the host, the kernel is called once for each *block*, a range
    of entries that fits in the cache. The module ``kernels`` is separate from this: it
    holds the fixed, BLAS-like routines of the host.
layout
    The form in which the user passes and receives an n-vector: an array of any shape,
    real or complex, a pytree, or a distributed array of pylops-mpi. A :class:`Layout`
    converts between that form and a flat vector.
library
    The array library, device and working precision of the flat vectors, such as NumPy
    in float64 or torch in float32 on a GPU; see :class:`Library`. The *host* is the CPU
    and its memory. To *upload* is to convert a NumPy array to the library, and to
    *download* is the reverse.
ranks
    The MPI processes over which the entries of every n-vector are divided; see
    :class:`Ranks`. Without MPI there is one rank. ``space.n`` counts the entries on this
    rank, and ``space.dimension`` those on all ranks. A *reduction* combines numbers
    from all ranks. It is collective: every rank must make the same call.
"""

from trsub.space.base import Space, SweepResult
from trsub.space.choice import flat_space, space_from_layout, space_of
from trsub.space.layout import Layout
from trsub.space.library import NUMPY, Library, library_of
from trsub.space.ranks import Ranks
from trsub.space.rows import Rows, Vector

__all__ = [
    "NUMPY",
    "Layout",
    "Library",
    "Ranks",
    "Rows",
    "Space",
    "SweepResult",
    "Vector",
    "flat_space",
    "library_of",
    "space_from_layout",
    "space_of",
]
