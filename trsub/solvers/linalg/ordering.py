"""Orderings of a sparse symmetric matrix, and the size of its Cholesky factor.

An order is an array in which ``order[i]`` is the variable that comes in position i.

In the elimination tree of a Cholesky factor L, the parent of j is the first row i > j
with a nonzero L[i, j]. The nonzeros of row i of L are the union of the paths in that tree
from each nonzero column j <= i of the matrix's row i up to i. So they can be counted
without computing L. See Gilbert, Ng and Peyton, "An efficient algorithm to compute
row and column counts for sparse Cholesky factorization", SIAM Journal on Matrix
Analysis and Applications 15, 1994.
"""

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
import scipy.sparse.linalg
from numpy.typing import NDArray

Indices: TypeAlias = NDArray[np.intp]
#: A sparsity pattern: a symmetric array of ones, with a full diagonal.
Pattern: TypeAlias = scipy.sparse.csr_array

#: These options make SuperLU pivot on the diagonal, as a Cholesky factorization does.
NO_PIVOTING = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
# A row counts as dense if its number of entries exceeds this multiple of sqrt(n).
_DENSE_ROW_FACTOR = 10
# Added to the diagonal of a pattern, so that all other entries are negligible beside it.
_DOMINANT_DIAGONAL = 1e10


def row_bandwidths(pattern: Pattern, order: Indices | None = None) -> Indices:
    """Return the distance from each row's first entry to the diagonal, after reordering.

    The maximum of these distances is the bandwidth, and their sum is the envelope's size.
    """
    positions = np.arange(pattern.shape[0]) if order is None else inverse(order)
    columns = pattern.indices if order is None else positions[pattern.indices]
    return np.asarray(positions - np.minimum.reduceat(columns, pattern.indptr[:-1]))


def inverse(order: Indices) -> Indices:
    """Return the inverse permutation: the position of each index in ``order``."""
    positions = np.empty(len(order), np.intp)
    positions[order] = np.arange(len(order))
    return positions


def cuthill_mckee(pattern: Pattern) -> Indices:
    """Return the reverse Cuthill-McKee order, which keeps entries near the diagonal."""
    return _dense_rows_last(pattern, _cuthill_mckee)


def minimum_degree(pattern: Pattern) -> Indices:
    """Return a minimum-degree order, which keeps the Cholesky factor sparse."""
    return _dense_rows_last(pattern, _minimum_degree)


def _dense_rows_last(pattern: Pattern, ordering: Callable[[Pattern], Indices]) -> Indices:
    """Return the sparse rows as ``ordering`` arranges them, followed by the dense rows.

    A few dense rows would spoil the Cuthill-McKee order, and would make the
    minimum-degree algorithm take n**2 steps.
    """
    is_dense = np.diff(pattern.indptr) > _DENSE_ROW_FACTOR * math.sqrt(pattern.shape[0])
    sparse_rows = np.flatnonzero(~is_dense)
    if len(sparse_rows):
        part = pattern[sparse_rows][:, sparse_rows] if is_dense.any() else pattern
        sparse_rows = sparse_rows[ordering(part)]
    return np.concatenate([sparse_rows, np.flatnonzero(is_dense)])


def _cuthill_mckee(pattern: Pattern) -> Indices:
    return np.asarray(scipy.sparse.csgraph.reverse_cuthill_mckee(pattern, True))


def _minimum_degree(pattern: Pattern) -> Indices:
    # SciPy computes this ordering only as part of a factorization. So ask for an
    # incomplete one, which is cheap because it drops all off-diagonal entries.
    n = pattern.shape[0]
    dominant = pattern + scipy.sparse.diags_array(np.full(n, _DOMINANT_DIAGONAL))
    incomplete = scipy.sparse.linalg.spilu(
        dominant.T,
        drop_tol=0.5,
        fill_factor=1,
        permc_spec="MMD_AT_PLUS_A",
        panel_size=1,
        **NO_PIVOTING,
    )
    return inverse(incomplete.perm_c)


def factor_row_lengths(pattern: Pattern) -> Indices:
    """Return the number of nonzeros in each row of the lower Cholesky factor.

    The entries of a row are visited in a preorder of the elimination tree. The diagonal
    entry comes first and counts 1. Each later entry adds the nodes on its path up to,
    but without, its lowest common ancestor with the previous entry. The highest of
    those nodes has the least depth of all positions in (previous entry, entry].
    """
    lower = scipy.sparse.tril(pattern, format="csr")
    positions, depths = _preorder(_elimination_tree(lower))
    lower = scipy.sparse.csr_array((lower.data, positions[lower.indices], lower.indptr))
    lower.sort_indices()
    has_previous = np.ones(lower.nnz, bool)
    has_previous[lower.indptr[:-1]] = False
    ends = lower.indices[has_previous]
    starts = np.roll(lower.indices, 1)[has_previous] + 1
    added_nodes = np.ones(lower.nnz, np.intp)
    added_nodes[has_previous] += depths[ends] - _range_minima(depths, starts, ends)
    return np.asarray(np.add.reduceat(added_nodes, lower.indptr[:-1]))


def _elimination_tree(lower: Pattern) -> list[int]:
    """Return the parent of each node in the elimination tree, with n for a root."""
    n = lower.shape[0]
    # Weight each edge by its later node. A minimum spanning forest then has the same
    # elimination tree as the whole graph, and leaves fewer edges for the loop below.
    edges = scipy.sparse.tril(lower, -1, format="csr").astype(float)
    edges.data = np.repeat(np.arange(float(n)), np.diff(edges.indptr))
    forest = scipy.sparse.csgraph.minimum_spanning_tree(edges).tocoo()
    rows, columns = np.maximum(forest.row, forest.col), np.minimum(forest.row, forest.col)
    by_row = np.argsort(rows)
    parents, ancestors = [n] * n, [n] * n
    for row, node in zip(rows[by_row].tolist(), columns[by_row].tolist(), strict=True):
        # Climb to the root of the node's subtree, and compress the path on the way.
        while (above := ancestors[node]) != n:
            ancestors[node], node = row, above
        parents[node] = ancestors[node] = row
    return parents


def _preorder(parents: list[int]) -> tuple[Indices, Indices]:
    """Return each node's position in a preorder, and the depth at each position.

    Every parent must have a higher index than its children.
    """
    n = len(parents)
    subtree_sizes = [1] * (n + 1)
    offsets_from_parent = [0] * n
    for node, parent in enumerate(parents):
        offsets_from_parent[node] = subtree_sizes[parent]
        subtree_sizes[parent] += subtree_sizes[node]
    positions, depths = [-1] * (n + 1), [0] * (n + 1)
    for node in reversed(range(n)):
        positions[node] = positions[parents[node]] + offsets_from_parent[node]
        depths[node] = depths[parents[node]] + 1
    position_of_node = np.array(positions[:n])
    return position_of_node, np.array(depths[:n])[inverse(position_of_node)]


def _range_minima(values: Indices, starts: Indices, ends: Indices) -> Indices:
    """Return ``min(values[start : end + 1])`` for each start and its end.

    Each range is covered by two overlapping windows whose width is a power of two. At
    each level, ``values[i]`` is the minimum of the window of width 2**level from i.
    """
    minima = np.empty(len(starts), np.intp)
    levels = np.frexp(ends - starts + 1)[1] - 1  # floor(log2(length))
    for level in range(int(levels.max(initial=0)) + 1):
        width, chosen = 2**level, np.flatnonzero(levels == level)
        left, right = values[starts[chosen]], values[ends[chosen] - width + 1]
        minima[chosen] = np.minimum(left, right)
        values = np.minimum(values[:-width], values[width:])
    return minima
