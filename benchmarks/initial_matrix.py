"""The solve with an initial matrix, and the spectral interface, beside OBS."""

import argparse
from typing import Any

import numpy as np
from harness import best_times, print_table

import trsub


def row(kind: type[trsub.CompactQuasiNewton], n: int, memory: int) -> list[Any]:
    rng = np.random.default_rng(0)
    weights, g = rng.uniform(1, 100, n), rng.standard_normal(n)
    B = trsub.PreconditionedQuasiNewton(kind(n, memory), weights)
    for _ in range(memory):
        s = rng.standard_normal(n)
        B.update(s, s * weights * rng.uniform(1, 3, n))
    # OBS gets the same model, which is a plain compact operator with as many vectors.
    C, radius = B.model, 0.1
    obs, *others = best_times(
        lambda: trsub.OBS().solve(C, g, radius),
        lambda: trsub.solve(B, g, radius, norm=B.initial),
        lambda: trsub.solve(B, g, radius, norm=weights),
    )
    others += best_times(
        lambda: trsub.solve(B, g, radius),
        lambda: C.inverse().diagonal(),
        lambda: C.spectrum().function(np.abs),
    )
    return [kind.__name__, memory, obs * 1e3, *[time / obs for time in others]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=float, default=1e6)
    n = int(parser.parse_args().n)
    header = ["type", "memory", "OBS, ms", "norm=B.initial", "norm=weights", "2-norm"]
    print_table(
        f"Weights as the initial matrix, n = {n:.0e}; times as multiples of OBS's",
        [*header, "diagonal", "function"],
        [row(kind, n, m) for kind in (trsub.LSR1, trsub.LBFGS) for m in (3, 5, 10)],
    )


if __name__ == "__main__":
    main()
