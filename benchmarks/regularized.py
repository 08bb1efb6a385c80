"""The cost of solve_regularized, as a ratio to the trust-region solve with the same step.

That solve is given the right radius, so a ratio of 1 is the best that can be expected.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse
from harness import best_times, print_table

import trsub


def problems(rng: np.random.Generator) -> Iterator[tuple[str, int, Any]]:
    """Yield the kind, the size and the B of some indefinite problems."""
    for n in (100, 10**4, 10**6):
        S = rng.standard_normal((n, 5))
        yield "L-SR1", n, trsub.LSR1.from_pairs(S, S * rng.uniform(-4, 5, S.shape))
    for n in (10, 100, 1000):
        A = rng.standard_normal((n, n))
        yield "dense", n, (A + A.T) / np.sqrt(n)
    line = scipy.sparse.diags_array(
        [-1.0, 1.9, -1.0], offsets=[-1, 0, 1], shape=(10**4,) * 2
    )
    yield "tridiagonal", 10**4, line.tocsr()
    side = line.tocsr()[:100, :100]
    grid = scipy.sparse.kronsum(side, side, format="csr")
    yield "2-D grid", 10**4, grid
    yield "products", 10**4, grid.dot


def row(kind: str, B: Any, g: np.ndarray, weight: float) -> list[Any]:
    """Return the milliseconds of the trust-region solve, the ratio, and the products."""
    solution = trsub.solve_regularized(B, g, weight)
    radius = np.linalg.norm(solution.step)
    own, in_ball = best_times(
        lambda: trsub.solve_regularized(B, g, weight),
        lambda: trsub.solve(B, g, radius),
        seconds=0.5,
    )
    products = f"{solution.matvecs} / {trsub.solve(B, g, radius).matvecs}"
    return [kind, len(g), weight, in_ball * 1e3, own / in_ball, products]


def main() -> None:
    """Print the table."""
    rng = np.random.default_rng(0)
    rows = [
        row(kind, B, rng.standard_normal(n), weight)
        for kind, n, B in problems(rng)
        for weight in (1.0, 1e-4)
    ]
    header = ["B", "n", "weight", "solve, ms", "ratio", "products"]
    print_table("solve_regularized with power 3, beside solve", header, rows)


if __name__ == "__main__":
    main()
