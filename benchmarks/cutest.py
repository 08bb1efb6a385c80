"""Evaluations on the unconstrained CUTEst problems, beside L-BFGS-B."""

import json
import multiprocessing
import os
import zlib

import cutest_problems
import matplotlib.pyplot as plt
import numpy as np
from harness import RESULTS, print_table
from race import SOLVERS, evaluations, geometric_mean
from tqdm import tqdm

BUDGET = 1000
STARTS = ("standard", "perturbed")


def run(name: str) -> list[list[float]]:
    """Return the evaluations for each start and solver."""
    function, x0 = cutest_problems.load(name)
    noise = np.random.default_rng(zlib.crc32(name.encode()) + 7).uniform(-1, 1, x0.shape)
    starts = (x0, x0 + 0.1 * np.maximum(np.abs(x0), 1) * noise)
    return [
        [evaluations(solver, function, x, BUDGET) for solver in SOLVERS] for x in starts
    ]


def summary(counts: np.ndarray) -> list[list[object]]:
    rows: list[list[object]] = []
    for solver, own in zip(SOLVERS, counts.T, strict=True):
        both = np.isfinite(own) & np.isfinite(counts[:, 0])
        ratio = geometric_mean(own[both] / counts[both, 0])
        rows.append([solver, int(np.isfinite(own).sum()), ratio])
    return rows


def draw_profile(counts: np.ndarray) -> None:
    figure, panels = plt.subplots(
        1, 2, figsize=(9, 3.6), sharey=True, layout="constrained"
    )
    factors = np.geomspace(1, 8, 200)
    for panel, start, table in zip(
        panels, STARTS, counts.transpose(1, 0, 2), strict=True
    ):
        fewest = np.minimum(table.min(axis=1), BUDGET)
        for solver, own in zip(SOLVERS, table.T, strict=True):
            shares = [np.mean(own <= factor * fewest) for factor in factors]
            panel.step(factors, shares, where="post", label=solver)
        panel.set(
            xscale="log", title=f"{len(table)} problems, {start} starts", ylim=(0, 1)
        )
        panel.set_xticks([1, 2, 4, 8], ["1", "2", "4", "8"])
        panel.minorticks_off()
    figure.supxlabel("evaluations, as a multiple of the fewest", fontsize="medium")
    panels[0].set_ylabel("share of problems solved")
    panels[1].legend(loc="lower right")
    figure.savefig(RESULTS / "cutest_profile.png", dpi=90)


def main() -> None:
    sizes = cutest_problems.sizes()
    os.environ["OMP_NUM_THREADS"] = "1"  # in the workers, one for each core
    with multiprocessing.get_context("spawn").Pool() as pool:
        results = list(tqdm(pool.imap(run, sizes), total=len(sizes), disable=None))
    RESULTS.mkdir(exist_ok=True)
    (RESULTS / "cutest.json").write_text(
        json.dumps(dict(zip(sizes, results, strict=True)))
    )
    counts, large = np.array(results), np.array(list(sizes.values())) >= 50
    for title, chosen in (("50 <= n <= 5000", large), ("n < 50", ~large)):
        for i, start in enumerate(STARTS):
            print_table(
                f"{chosen.sum()} problems with {title}, {start} starts",
                ["solver", "solved", "evaluations / L-BFGS-B's"],
                summary(counts[chosen, i]),
            )
    draw_profile(counts[large])


if __name__ == "__main__":
    main()
