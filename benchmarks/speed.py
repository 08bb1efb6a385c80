"""Time and memory of OBS and of updates, beside the floor and SciPy's solvers."""

import argparse
import time
from typing import Any

import numpy as np
import scipy_peers
from harness import best_times, floor, peak_vectors, print_table

import trsub
from trsub.testing import paper_experiment


def against_size(n: int, m: int) -> list[Any]:
    problem = paper_experiment("4a", n, m)
    B, g, radius = problem.B, problem.g, problem.radius
    del problem
    base, ours = best_times(floor(m, n), lambda: trsub.solve(B, g, radius))
    row = [f"{n:.0e}", m, base * 1e3, ours * 1e3, ours / base]
    row.append(peak_vectors(lambda: trsub.solve(B, g, radius), n))
    if n * m > 1e8:  # SciPy's Krylov basis would not fit beside ours
        return [*row, "-", "-"]
    ours, krylov, steihaug = best_times(
        lambda: trsub.solve(B, g, radius),
        lambda: scipy_peers.krylov(B.matvec, g, radius),
        lambda: scipy_peers.steihaug(B.matvec, g, radius),
    )
    return [*row, krylov / ours, steihaug / ours]


def from_factors(n: int, m: int, kind: str) -> list[Any]:
    rng = np.random.default_rng(0)
    Psi, g = rng.standard_normal((n, m)), rng.standard_normal(n)
    M = np.diag(np.linspace(-1, 2, m)) / n
    if kind in ("condition 1e6", "condition 1e14", "worst of all"):
        left, right = (np.linalg.qr(rng.standard_normal((m, m)))[0] for _ in range(2))
        Psi = Psi @ (left * np.logspace(0, -6 if "1e6" in kind else -14, m)) @ right
    if kind == "rank 2":
        Psi = Psi[:, :2] @ rng.standard_normal((2, m))
    if kind in ("g in range, hard", "worst of all"):
        g, M = Psi @ rng.standard_normal(m), np.abs(M)
    if kind == "worst of all":
        Psi, g, M = Psi * 1e100, g * 1e-100, M * 1e-200
    if kind == "Fortran order":
        Psi = np.asfortranarray(Psi)
    copy = kind != "copy=False"
    radius = 1e6 if kind in ("g in range, hard", "worst of all") else 1.0
    B = trsub.CompactMatrix(-0.5, Psi, M, copy=copy)
    base, prepared, raw = best_times(
        floor(m, n),
        lambda: trsub.solve(B, g, radius),
        lambda: trsub.solve(trsub.CompactMatrix(-0.5, Psi, M, copy=copy), g, radius),
    )
    error = trsub.certify(B, g, radius, trsub.solve(B, g, radius)).backward_error
    return [kind, m, prepared / base, raw / base, error]


def updates(n: int, memory: int, model: type[trsub.CompactQuasiNewton]) -> list[Any]:
    rng = np.random.default_rng(0)
    B, times = model(n, memory), []
    drift, curvature = rng.standard_normal(n), rng.uniform(1, 9, n)
    for _ in range(2 * memory + 12):
        s = drift + rng.standard_normal(n)  # correlated, as real steps are
        y = curvature * s
        start = time.perf_counter()
        B.update(s, y)
        times.append(time.perf_counter() - start)
    (base,) = best_times(floor(2 * memory, n))
    full = np.array(times[memory + 3 :]) / base
    return [model.__name__, f"{n:.0e}", memory, float(full.mean()), float(full.max())]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=float, default=1e7, help="size for the ratios")
    parser.add_argument("--huge", action="store_true", help="also ten times that size")
    options = parser.parse_args()
    n = int(options.n)
    sizes = [(10**k, 5) for k in range(3, 9) if 10**k <= n * (10 if options.huge else 1)]
    print_table(
        "Solve on a prepared operator (experiment 4a)",
        ["n", "m", "floor ms", "OBS ms", "OBS/floor", "vectors", "Krylov/OBS", "CG/OBS"],
        [against_size(*size) for size in [*sizes, (n // 10, 50)]],
    )
    kinds = ["well conditioned", "Fortran order", "copy=False", "condition 1e6"]
    kinds += ["condition 1e14", "rank 2", "g in range, hard", "worst of all"]
    print_table(
        f"Time over the floor at n = {n:.0e} (a tenth of that for m = 50)",
        ["input", "m", "prepared", "from factors", "backward error"],
        [from_factors(n, 5, kind) for kind in kinds]
        + [from_factors(n // 10, 50, kinds[0])],
    )
    print_table(
        "update with a full memory, over the floor for its 2*memory vectors",
        ["model", "n", "memory", "mean", "slowest"],
        [
            updates(n, 5, trsub.LSR1),
            updates(n, 5, trsub.LBFGS),
            updates(n // 10, 50, trsub.LSR1),
        ],
    )


if __name__ == "__main__":
    main()
