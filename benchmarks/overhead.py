"""Time outside the objective and peak memory of minimize, beside L-BFGS-B."""

import argparse
import time
from typing import Any

import numpy as np
from harness import peak_vectors, print_table
from race import SOLVERS

NAMES = ("L-BFGS-B", "default", "scaling=None")


class Chain:
    """The chained Rosenbrock function, which keeps count of its own time.

    If it uses BLAS, NumPy's threads wake and compete with those of SciPy's own BLAS.
    """

    def __init__(self, blas: bool = False) -> None:
        self.blas, self.calls, self.seconds = blas, 0, 0.0

    def __call__(self, x: np.ndarray) -> Any:
        start = time.perf_counter()
        valley, rest = x[1:] - x[:-1] ** 2, 1 - x[:-1]
        gradient = np.zeros(len(x))
        gradient[:-1] = -400 * x[:-1] * valley - 2 * rest
        gradient[1:] += 200 * valley
        squares = [v @ v if self.blas else np.sum(v * v) for v in (valley, rest)]
        value = 100 * squares[0] + squares[1]
        self.calls += 1
        self.seconds += time.perf_counter() - start
        return value, gradient


def milliseconds(
    solver: str, x0: np.ndarray, iterations: int, blas: bool = False
) -> float:
    function, start = Chain(blas), time.perf_counter()
    SOLVERS[solver](function, x0, maxiter=iterations)
    return 1e3 * (time.perf_counter() - start - function.seconds) / function.calls


def times(x0: np.ndarray, blas: bool) -> list[Any]:
    rounds = range(1 if len(x0) > 1e6 else 3)
    runs = [[milliseconds(name, x0, 60, blas) for name in NAMES] for _ in rounds]
    theirs, ours, unscaled = np.min(runs, axis=0).tolist()
    return [f"{len(x0):.0e}", blas, theirs, ours, ours / theirs, unscaled / theirs]


def memory(x0: np.ndarray) -> list[Any]:
    theirs, ours = (
        peak_vectors(lambda name=name: SOLVERS[name](Chain(), x0, maxiter=22), len(x0))
        for name in NAMES[:2]
    )
    return [f"{len(x0):.0e}", theirs, ours, ours / theirs]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sizes", type=float, nargs="*", default=[1e2, 1e4, 1e6, 1e7])
    rng = np.random.default_rng(0)
    starts = [rng.uniform(-1, 1, int(n)) for n in parser.parse_args().sizes]
    print_table(
        "Milliseconds per evaluation outside the objective: 60 iterations, 10 pairs",
        ["n", "f uses BLAS", "L-BFGS-B", "ours", "ratio", "ratio, scaling=None"],
        [times(x0, blas) for x0 in starts for blas in (False, True)],
    )
    print_table(
        "Peak memory in vectors, with the objective's",
        ["n", "L-BFGS-B", "ours", "ratio"],
        map(memory, starts),
    )


if __name__ == "__main__":
    main()
