"""Timing, the memory-traffic floor, and tables."""

import math
import time
import tracemalloc
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

RESULTS = Path(__file__).parent / "results"


def best_times(*calls: Callable[[], Any], seconds: float = 1.0) -> list[float]:
    """Return each call's best time. They take turns, so they share any noise."""
    best = [math.inf] * len(calls)
    deadline = time.perf_counter() + seconds
    for round_ in range(2000):
        for i, call in enumerate(calls):
            start = time.perf_counter()
            call()
            best[i] = min(best[i], time.perf_counter() - start)
        if round_ >= 2 and time.perf_counter() > deadline:
            break
    return best


def floor(rows: int, n: int) -> Callable[[], Any]:
    """Return the two passes over ``rows`` stored vectors that any solve needs."""
    A, g = np.full((rows, n), 0.5), np.full(n, 0.25)
    return lambda: (A @ g) @ A


def peak_vectors(call: Callable[[], Any], n: int) -> float:
    """Return the most memory that the call holds at once, in vectors of length n."""
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / (8 * n)


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a table; floats get three digits."""
    cells = [list(header)]
    cells += [[f"{c:.3g}" if isinstance(c, float) else str(c) for c in r] for r in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    print(f"\n{title}")
    for row in cells:
        print("  ".join(c.rjust(w) for c, w in zip(row, widths, strict=True)), flush=True)
