"""Evaluations and time on the CUTEst problems, beside L-BFGS-B."""

import argparse
import functools
import json
import multiprocessing
import os
import zlib

import cutest_problems
import matplotlib.pyplot as plt
import numpy as np
from harness import RESULTS, print_table
from race import best_costs, geometric_mean
from tqdm import tqdm

BUDGET, REPEATS = 1000, 2
STARTS = ("standard", "perturbed")
NAMES = {
    "unconstrained": [
        "L-BFGS-B",
        "default",
        "model=LSR1",
        "scaling=None",
        "storage=float32",
        "memory=10",
        "L-BFGS-B, our memory",
    ],
    "bounded": ["L-BFGS-B", "default", "memory=10", "L-BFGS-B, our memory", "NLopt"],
}
#: These keep dense matrices, and so run on the small problems only.
DENSE = {"unconstrained": ["BFGS", "SLSQP"], "bounded": ["SLSQP"]}
LARGE = 50


def run(kind: str, solvers: list[str], name: str) -> list[list[tuple[float, float]]]:
    """Return the evaluations and the seconds for each start and solver."""
    function, x0 = cutest_problems.load(name)
    sides = tuple(cutest_problems.bounds(name)) if kind == "bounded" else None
    noise = np.random.default_rng(zlib.crc32(name.encode()) + 7).uniform(-1, 1, x0.shape)
    solvers = solvers if len(x0) >= LARGE else solvers + DENSE[kind]
    starts = (x0, x0 + 0.1 * np.maximum(np.abs(x0), 1) * noise)
    runs = [best_costs(solvers, function, x, BUDGET, sides, REPEATS) for x in starts]
    return [[(cost.evaluations, cost.seconds) for cost in costs] for costs in runs]


def summary(solvers: list[str], costs: np.ndarray) -> list[list[object]]:
    rows: list[list[object]] = []
    for solver, own in zip(solvers, costs.transpose(1, 0, 2), strict=True):
        both = np.isfinite(own[:, 0]) & np.isfinite(costs[:, 0, 0])
        ratios = map(geometric_mean, (own[both] / costs[both, 0]).T)
        rows.append([solver, int(np.isfinite(own[:, 0]).sum()), *ratios])
    return rows


def draw_profile(solvers: list[str], costs: np.ndarray) -> None:
    """Draw the share of the runs that each solver ends within a factor of the best."""
    figure, panels = plt.subplots(
        1, 2, figsize=(9, 3.4), sharey=True, layout="constrained"
    )
    factors = np.geomspace(1, 8, 200)
    tables = costs.reshape(-1, len(solvers), 2).transpose(2, 0, 1)
    for panel, measure, table in zip(
        panels, ("evaluations", "time"), tables, strict=True
    ):
        least = np.nan_to_num(table.min(axis=1), posinf=0.0)
        for solver, own in zip(solvers, table.T, strict=True):
            shares = [np.mean(own <= factor * least) for factor in factors]
            label = solver if solver == "L-BFGS-B" else f"trsub, {solver}"
            panel.step(factors, shares, where="post", label=label)
        panel.set(xscale="log", xlabel=f"{measure}, as a multiple of the best", ylim=0)
        panel.set_xticks([1, 2, 4, 8], ["1", "2", "4", "8"])
        panel.minorticks_off()
    figure.suptitle(f"{len(costs)} CUTEst problems from two starts; higher is better")
    panels[0].set_ylabel("share of runs solved")
    panels[1].legend(loc="lower right")
    figure.savefig(RESULTS / "cutest_profile.png", dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", nargs="?", choices=NAMES, default="unconstrained")
    parser.add_argument("--solvers", nargs="+", help="to run beside L-BFGS-B")
    parser.add_argument("--workers", type=int, help="by default one for each core")
    chosen = parser.parse_args()
    kind, sizes = chosen.kind, cutest_problems.sizes(chosen.kind)
    solvers = ["L-BFGS-B", *chosen.solvers] if chosen.solvers else NAMES[kind]
    # One thread in each worker.
    os.environ["OMP_NUM_THREADS"] = "1"
    os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false"
    with multiprocessing.get_context("spawn").Pool(chosen.workers) as pool:
        runs = pool.imap(functools.partial(run, kind, solvers), sizes)
        results = list(tqdm(runs, total=len(sizes), disable=None))
    RESULTS.mkdir(exist_ok=True)
    (RESULTS / f"cutest_{kind}.json").write_text(
        json.dumps(dict(zip(sizes, results, strict=True)))
    )
    for is_large, names in ((True, solvers), (False, solvers + DENSE[kind])):
        title = f"n >= {LARGE}" if is_large else f"n < {LARGE}"
        runs = zip(results, sizes.values(), strict=True)
        costs = np.array([own for own, n in runs if (n >= LARGE) == is_large])
        for i, start in enumerate(STARTS):
            print_table(
                f"{len(costs)} problems with {title}, {start} starts",
                ["solver", "solved", "evaluations over L-BFGS-B's", "time over its"],
                summary(names, costs[:, i]),
            )
        if is_large and kind == "unconstrained":
            draw_profile(solvers[:3], costs[:, :, :3])


if __name__ == "__main__":
    main()
