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
_MANY_ROWS = 32

#: Up to this many vectors, a matrix-vector product for each beats one matrix product.
FEW_VECTORS = 2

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


def vector_spans(rows: int, n: int) -> Iterator[slice]:
    """Yield the column blocks for products of ``rows`` rows with a vector."""
    return _spans(n, _width(rows))


def matrix_spans(rows: int, n: int) -> Iterator[slice]:
    """Yield column blocks that stay in cache between several products."""
    return _spans(n, min(_width(rows), _MAX_MATRIX_WIDTH))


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
    if len(block) - first <= FEW_VECTORS:
        return np.array([_times_vector(block, row) for row in block[first:]])
    return inner(block[first:], block)


def mixed(mix: Array, block: Array) -> Array:
    """Return ``mix @ block``."""
    if len(mix) > FEW_VECTORS:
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
    if len(v) <= _MAX_MATRIX_WIDTH:
        target += factor * v
        return
    for start in range(0, len(v), _MAX_MATRIX_WIDTH):
        span = slice(start, start + _MAX_MATRIX_WIDTH)
        part = target[span]
        part += factor * v[span]
