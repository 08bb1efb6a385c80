"""Cache-blocked BLAS on one rank's rows.

Long sums are formed in short runs whose results are then added. One running
sum over millions of like terms would lose three digits.
"""

import math
from collections.abc import Iterator

import numpy as np

from trsub._checks import Array

_RUN = 1024
# OpenBLAS gives a matrix-vector product a second thread from about 460,000 entries.
_BLOCK_ENTRIES = 1_000_000
_MAX_MATRIX_WIDTH = 32 * _RUN
_ENTRYWISE_WIDTH = 32 * _RUN
_MANY_ROWS = 32

# Up to this many vectors, a matrix-vector product for each beats one matrix product.
_FEW_VECTORS = 2

#: Sums of squares in this range leave room for the products formed from them.
SAFE_SQUARES = (1e-140, 1e140)


def _spans(n: int, width: int) -> Iterator[slice]:
    """Cover range(n) by spans of whole runs, and one short span at the end."""
    whole = n - n % _RUN if n > 2 * _RUN else 0
    for start in range(0, whole, width):
        yield slice(start, min(start + width, whole))
    if whole < n:
        yield slice(whole, n)


def _width(rows: int) -> int:
    return max(_BLOCK_ENTRIES // max(rows, 4) // _RUN, 6) * _RUN


def _block_width(rows: int, written: int) -> int:
    few = written <= _FEW_VECTORS
    return _width(rows) if few else min(_width(rows), _MAX_MATRIX_WIDTH)


def vector_spans(rows: int, n: int) -> Iterator[slice]:
    """Yield the column blocks for products of ``rows`` rows with a vector."""
    return _spans(n, _width(rows))


def block_spans(rows: int, written: int, n: int) -> Iterator[slice]:
    """Yield the column blocks for writing some rows, and multiplying them by all."""
    return _spans(n, _block_width(rows, written))


def scratch(rows: int, n: int) -> Array:
    """Return room for a block of ``block_spans(rows, rows, n)``."""
    # The extra columns keep the rows out of each other's cache sets.
    return np.empty((rows, min(_block_width(rows, rows), n) + 8))


def cache_spans(n: int) -> Iterator[slice]:
    """Yield blocks for entrywise work, whose temporaries then stay in cache."""
    return (slice(i, i + _ENTRYWISE_WIDTH) for i in range(0, n, _ENTRYWISE_WIDTH))


def _runs(block: Array) -> Array:
    rows, width = block.shape
    return block.reshape(rows, width // _RUN, _RUN).transpose(1, 0, 2)


def dot(u: Array, v: Array) -> float:
    """Return u'v; overflow gives inf or NaN, quietly."""
    whole = len(u) - len(u) % _RUN
    if whole <= 2 * _RUN:
        return float(np.vdot(u, v))
    with np.errstate(all="ignore"):
        runs = np.vecdot(u[:whole].reshape(-1, _RUN), v[:whole].reshape(-1, _RUN))
        return float(runs.sum() + np.vdot(u[whole:], v[whole:]))


def largest(v: Array) -> float:
    """Return max|v| without a temporary, or NaN if v holds one."""
    return max(float(v.max(initial=0.0)), -float(v.min(initial=0.0)))


def reach_and_move(new: Array, old: Array) -> tuple[float, float]:
    """Return max|new| and max|new - old|, in one pass."""
    peaks = [(largest(new[s]), largest(new[s] - old[s])) for s in cache_spans(len(new))]
    reach, move = np.max([(0.0, 0.0), *peaks], axis=0).tolist()
    return reach, move


def is_finite(v: Array) -> bool:
    """Tell whether v is free of NaN and inf, usually in one fast pass."""
    return math.isfinite(np.vdot(v, v)) or math.isfinite(largest(v))


def norm(v: Array) -> float:
    """Return the 2-norm, free of overflow and underflow."""
    squares = dot(v, v)
    if 1e-280 < squares < 1e300:
        return math.sqrt(squares)
    peak = largest(v)
    if not 0 < peak < math.inf:
        return peak
    scaled = v / peak
    return peak * math.sqrt(dot(scaled, scaled))


def inner(left: Array, right: Array) -> Array:
    """Return ``left @ right.T`` for one block."""
    if left.shape[1] <= 2 * _RUN:
        return left @ right.T
    products: Array = (_runs(left) @ _runs(right).mT).sum(axis=0)
    return products


def against_all(block: Array, first: int) -> Array:
    """Return the products of the rows from ``first`` on with all rows."""
    if first == 0 and 1 < len(block) < _MANY_ROWS and block.shape[1] > 2 * _RUN:
        # NumPy would call syrk, which is several times slower on few rows.
        gram = np.empty((len(block), len(block)))
        gram[1:] = inner(block[1:], block)
        gram[0, 1:] = gram[1:, 0]
        gram[0, 0] = dot(block[0], block[0])
        return gram
    if len(block) - first <= _FEW_VECTORS:
        return np.array([_times_vector(block, row) for row in block[first:]])
    return inner(block[first:], block)


def mixed(mix: Array, block: Array) -> Array:
    """Return ``mix @ block``."""
    if len(mix) > _FEW_VECTORS:
        return mix @ block
    result = np.empty((len(mix), block.shape[1]))
    for weights, out in zip(mix, result, strict=True):
        np.matmul(weights, block, out=out)
    return result


def _times_vector(block: Array, v: Array) -> Array:
    if len(block) > 1 and block.strides[1] == block.itemsize:
        return block @ v  # The BLAS kernel for this layout sums in runs itself.
    return inner(block, v[None])[:, 0]


def add_up(parts: list[Array], shape: tuple[int, ...]) -> Array:
    """Return the pairwise sum of the blocks' results."""
    if len(parts) <= 1:
        return parts[0] if parts else np.zeros(shape)
    total: Array = np.stack(parts, axis=-1).sum(axis=-1)
    return total


def _with_square(block: Array, v: Array) -> Array:
    result = np.empty(len(block) + 1)
    result[-1] = dot(v, v)
    result[:-1] = _times_vector(block, v)
    return result


def project(rows: Array, v: Array) -> Array:
    """Return ``rows @ v`` followed by v'v, in one pass."""
    parts = [_with_square(rows[:, s], v[s]) for s in vector_spans(*rows.shape)]
    return add_up(parts, (len(rows) + 1,))


def subtract(rows: Array, weights: Array, v: Array) -> tuple[Array, Array]:
    """Return ``r = v - weights @ rows`` and ``project(rows, r)``, in one pass."""
    residual = np.empty(len(v))
    parts = []
    for span in vector_spans(*rows.shape):
        block, out = rows[:, span], residual[span]
        np.subtract(v[span], np.matmul(weights, block, out=out), out=out)
        parts.append(_with_square(block, out))
    return residual, add_up(parts, (len(rows) + 1,))


def combine(
    rows: Array, weights: Array, v: Array | None, factor: float, overwrite: bool = False
) -> Array:
    """Return ``factor * (weights @ rows + v)``, in one pass and if asked in v."""
    result = v if overwrite and v is not None else np.empty(rows.shape[1])
    for span in vector_spans(*rows.shape):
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
    for span in cache_spans(len(v)):
        part = target[span]
        part += factor * v[span]


def turn(target: Array, factor: float, v: Array) -> None:
    """Replace ``target`` by ``factor * target - v``, in one pass."""
    if len(v) <= _ENTRYWISE_WIDTH:
        target *= factor
        target -= v
        return
    for span in cache_spans(len(v)):
        turn(target[span], factor, v[span])
