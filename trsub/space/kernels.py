"""BLAS-like routines for NumPy vectors and rows, on this rank's entries only.

The n columns are divided at two levels.

- A *block* is a range of columns. A routine does all of its work on one block before
  the next, so that it makes only one pass over main memory.
- A *chunk* is a range of 1024 columns within a block. An inner product is formed as

      u'v = sum over the chunks c of u[c]'v[c],

  because a single running sum over millions of similar terms would lose three digits.

A *span* is the slice that selects a block.
"""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from trsub._checks import Array

# The number of terms in each partial sum of an inner product.
_CHUNK = 1024
# An inner product of up to this length is formed as a single sum.
_MAX_UNCHUNKED = 2 * _CHUNK
# For two vectors the limit is higher, since BLAS forms 16 or more partial sums. Beyond
# it, OpenBLAS would also start its threads.
_MAX_UNCHUNKED_DOT = 10_000

# A block of the rows has about this number of entries. OpenBLAS uses a second thread for
# a matrix-vector product only from about 460,000 entries on.
_BLOCK_ENTRIES = 1_000_000
# With fewer rows than this, the blocks become no wider.
_MIN_ROWS_FOR_WIDTH = 4
# However many rows there are, a block is at least this number of chunks wide.
_MIN_CHUNKS_PER_BLOCK = 6
# The largest width of a block in a matrix-matrix product.
_MAX_MATRIX_WIDTH = 32 * _CHUNK
# The width of a block for entrywise work, whose temporary arrays then stay in the cache.
_ENTRYWISE_WIDTH = 32 * _CHUNK

# For up to this number of vectors, a matrix-vector product for each is faster than one
# matrix-matrix product.
_FEW_VECTORS = 2
# NumPy computes ``A @ A.T`` by BLAS's syrk. With fewer rows than this, a general product
# is used instead, because syrk is several times slower on few rows.
_MIN_ROWS_FOR_SYRK = 32
# Scratch rows are padded by this number of entries. Otherwise their stride could be a
# large power of two, and they would compete for the same cache sets.
_SCRATCH_PADDING = 8

# For each item size in bytes: a smaller v'v may have lost terms to underflow.
_MIN_SAFE_SQUARED_NORM = {8: 1e-280, 4: 1e-27}
# A larger v'v is close to overflow.
_MAX_SAFE_SQUARED_NORM = 1e300


def _spans(n: int, width: int) -> Iterator[slice]:
    """Yield spans of complete chunks, at most ``width`` wide, and one for the rest."""
    stop = n - n % _CHUNK if n > _MAX_UNCHUNKED else 0
    for start in range(0, stop, width):
        yield slice(start, min(start + width, stop))
    if stop < n:
        yield slice(stop, n)


def _matvec_width(rows: int) -> int:
    """Return the width of a block for a product of this number of rows with a vector."""
    chunks = _BLOCK_ENTRIES // max(rows, _MIN_ROWS_FOR_WIDTH) // _CHUNK
    return max(chunks, _MIN_CHUNKS_PER_BLOCK) * _CHUNK


def _row_products_width(rows: int, new_rows: int) -> int:
    """Return the width of a block for the products of the new rows with all rows."""
    width = _matvec_width(rows)
    return width if new_rows <= _FEW_VECTORS else min(width, _MAX_MATRIX_WIDTH)


def _is_one_block(rows: Array) -> bool:
    """Tell whether a product of the rows with a vector needs no blocks and no chunks."""
    count, n = rows.shape
    return n <= _MAX_UNCHUNKED or (n <= _matvec_width(count) and _is_contiguous(rows))


def _is_contiguous(rows: Array) -> bool:
    """Tell whether ``rows @ v`` is a product for which BLAS itself forms partial sums."""
    return len(rows) > 1 and rows.strides[1] == rows.itemsize


def _matvec_spans(rows: int, n: int) -> Iterator[slice]:
    """Yield the spans for a product of a ``rows``-by-n matrix with a vector."""
    return _spans(n, _matvec_width(rows))


def _entrywise_spans(n: int) -> Iterator[slice]:
    """Yield the spans for entrywise work on vectors of length n."""
    return (slice(i, i + _ENTRYWISE_WIDTH) for i in range(0, n, _ENTRYWISE_WIDTH))


def _chunks(block: Array) -> Array:
    """Return a view of a block as a stack of matrices, one for each chunk."""
    rows, width = block.shape
    return block.reshape(rows, width // _CHUNK, _CHUNK).transpose(1, 0, 2)


def dot(u: Array, v: Array) -> float:
    """Return u'v. Overflow gives inf or NaN, without a warning."""
    if len(u) <= _MAX_UNCHUNKED_DOT:
        return float(np.vdot(u, v))
    stop = len(u) - len(u) % _CHUNK  # the end of the last complete chunk
    with np.errstate(all="ignore"):
        sums = np.vecdot(u[:stop].reshape(-1, _CHUNK), v[:stop].reshape(-1, _CHUNK))
        return float(sums.sum() + np.vdot(u[stop:], v[stop:]))


def max_norm(v: Array) -> float:
    """Return max|v| without a temporary array; NaN if v contains NaN."""
    return max(float(v.max(initial=0.0)), -float(v.min(initial=0.0)))


def is_finite(v: Array) -> bool:
    """Tell whether v is free of NaN and inf, usually in one fast pass."""
    return math.isfinite(np.vdot(v, v)) or math.isfinite(max_norm(v))


def norm(v: Array) -> float:
    """Return the 2-norm, free of overflow and underflow."""
    squared_norm = dot(v, v)
    least_safe = _MIN_SAFE_SQUARED_NORM.get(v.itemsize, math.inf)
    if least_safe < squared_norm < _MAX_SAFE_SQUARED_NORM:
        return math.sqrt(squared_norm)
    largest_entry = max_norm(v)
    if not 0 < largest_entry < math.inf:
        return largest_entry
    scaled = v / largest_entry
    return largest_entry * math.sqrt(dot(scaled, scaled))


def _chunked_product(left: Array, right: Array) -> Array:
    """Return ``left @ right.T`` for one block, summed in chunks."""
    if left.shape[1] <= _MAX_UNCHUNKED:
        return left @ right.T
    products: Array = (_chunks(left) @ _chunks(right).mT).sum(axis=0)
    return products


def _block_row_products(block: Array, first: int) -> Array:
    """Return ``block[first:] @ block.T``."""
    is_small_gram_matrix = first == 0 and 1 < len(block) < _MIN_ROWS_FOR_SYRK
    if is_small_gram_matrix and block.shape[1] > _MAX_UNCHUNKED:
        # Without the first row, the two factors differ, and NumPy does not call syrk.
        gram = np.empty((len(block), len(block)))
        gram[1:] = _chunked_product(block[1:], block)
        gram[0, 1:] = gram[1:, 0]
        gram[0, 0] = dot(block[0], block[0])
        return gram
    if len(block) - first <= _FEW_VECTORS:
        return np.array([_times_vector(block, row) for row in block[first:]])
    return _chunked_product(block[first:], block)


def row_products(
    rows: Array, first: int, fill: Callable[[slice], None] | None = None
) -> Array:
    """Return ``rows[first:] @ rows.T``.

    ``fill(span)``, if given, writes ``rows[first:, span]`` just before that block is
    multiplied, so that writing and multiplying take one pass.
    """
    count, n = rows.shape
    parts = []
    for span in _spans(n, _row_products_width(count, count - first)):
        if fill is not None:
            fill(span)
        parts.append(_block_row_products(rows[:, span], first))
    return _sum_over_blocks(parts, (count - first, count))


def load_rows(rows: Array, first: int, groups: Sequence[Array]) -> Array:
    """Stack the matrices ``groups`` in ``rows[first:]``; return :func:`row_products`."""

    def fill(span: slice) -> None:
        start = first
        for group in groups:
            rows[start : start + len(group), span] = group[:, span]
            start += len(group)

    return row_products(rows, first, fill)


def mix_rows(
    rows: Array,
    first: int,
    mix: Array,
    source: Array,
    factors: Sequence[tuple[slice, Array]],
) -> Array:
    """Write ``mix @ source`` to ``rows[first:]``, and return :func:`row_products`.

    For each ``(some, v)`` in ``factors``, the rows ``some`` of ``mix @ source`` are first
    multiplied entrywise by v.
    """
    if rows.shape[1] <= _MAX_UNCHUNKED and not factors:
        rows[first:] = mix.dot(source)
        return np.asarray(rows[first:].dot(rows.T))
    width = min(_row_products_width(len(rows), len(mix)), rows.shape[1])
    # Each block is formed here first, because ``source`` may overlap ``rows[first:]``.
    scratch = np.empty((len(mix), width + _SCRATCH_PADDING))

    def fill(span: slice) -> None:
        block = scratch[:, : span.stop - span.start]
        if len(mix) > _FEW_VECTORS:
            np.matmul(mix, source[:, span], out=block)
        else:
            for weights, out in zip(mix, block, strict=True):
                np.matmul(weights, source[:, span], out=out)
        for some, v in factors:
            block[some] *= v[span]
        rows[first:, span] = block

    return row_products(rows, first, fill)


def _times_vector(block: Array, v: Array) -> Array:
    """Return ``block @ v``."""
    if _is_contiguous(block):
        return block @ v
    return _chunked_product(block, v[None])[:, 0]


def _sum_over_blocks(parts: list[Array], shape: tuple[int, ...]) -> Array:
    """Return the sum of the blocks' results, by pairwise summation; zeros if none."""
    if len(parts) <= 1:
        return parts[0] if parts else np.zeros(shape)
    total: Array = np.stack(parts, axis=-1).sum(axis=-1)
    return total


def _project_block(block: Array, v: Array) -> tuple[Array, float]:
    """Return ``block @ v`` and v'v. The product is NaN if v'v is not finite."""
    is_short = len(v) <= _MAX_UNCHUNKED
    squared_norm = float(np.vdot(v, v)) if is_short else dot(v, v)
    if not squared_norm < math.inf:
        return np.full(len(block), math.nan), squared_norm
    return block.dot(v) if is_short else _times_vector(block, v), squared_norm


@np.errstate(all="ignore")
def _sum_projections(parts: list[tuple[Array, float]]) -> tuple[Array, float]:
    """Return the sum of the results of :func:`_project_block`."""
    products, squared_norms = zip(*parts, strict=True)
    return _sum_over_blocks(list(products), ()), float(np.sum(squared_norms))


def project(rows: Array, v: Array) -> tuple[Array, float]:
    """Return ``rows @ v`` and v'v, in one pass."""
    if _is_one_block(rows):
        return _project_block(rows, v)
    spans = _matvec_spans(*rows.shape)
    return _sum_projections([_project_block(rows[:, s], v[s]) for s in spans])


def subtract(rows: Array, weights: Array, v: Array) -> tuple[Array, Array, float]:
    """Return ``r = v - weights @ rows``, ``rows @ r`` and r'r, in one pass."""
    if _is_one_block(rows):
        residual = weights.dot(rows)
        np.subtract(v, residual, residual)
        products, squared_norm = _project_block(rows, residual)
        return residual, products, squared_norm
    residual = np.empty(len(v))
    parts = []
    for span in _matvec_spans(*rows.shape):
        block, out = rows[:, span], residual[span]
        np.subtract(v[span], np.matmul(weights, block, out=out), out=out)
        parts.append(_project_block(block, out))
    return residual, *_sum_projections(parts)


def combine(
    rows: Array, weights: Array, v: Array | None, factor: float, overwrite: bool = False
) -> Array:
    """Return ``factor * (weights @ rows + v)``, in one pass; None for v means zero.

    With ``overwrite``, the result may be written to v.
    """
    if _is_one_block(rows):
        result: Array = weights.dot(rows)
        if v is not None:
            result += v
        if factor != 1:
            result *= factor
        return result
    result = v if overwrite and v is not None else np.empty(rows.shape[1])
    for span in _matvec_spans(*rows.shape):
        out = result[span]
        if result is v:
            out += weights @ rows[:, span]
        else:
            np.matmul(weights, rows[:, span], out=out)
            if v is not None:
                out += v[span]
        if factor != 1:
            out *= factor
    return result


def add_scaled(target: Array, factor: float, v: Array) -> None:
    """Add ``factor * v`` to ``target``, with temporaries that stay in cache."""
    if len(v) <= _ENTRYWISE_WIDTH:
        target += factor * v
        return
    for span in _entrywise_spans(len(v)):
        part = target[span]
        part += factor * v[span]


def scale_and_subtract(target: Array, factor: float, v: Array) -> None:
    """Replace ``target`` by ``factor * target - v``, in one pass."""
    if len(v) <= _ENTRYWISE_WIDTH:
        target *= factor
        target -= v
        return
    for span in _entrywise_spans(len(v)):
        scale_and_subtract(target[span], factor, v[span])
