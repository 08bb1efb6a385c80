"""The tables and the timing figure of the OBS paper, from this package's solvers."""

import argparse
import time
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from harness import RESULTS, print_table
from tqdm import tqdm

import trsub
from trsub.testing import EXPERIMENTS, Experiment, paper_experiment

HEADER = ["n", "opt 1 (abs)", "opt 1 (rel)", "opt 2", "sigma", "seconds", "case"]


def measure(solver: trsub.SubproblemSolver, problem: Experiment) -> list[Any]:
    """Time the solve from the raw factors, and check it against them."""
    gamma, Psi, M, g = problem.gamma, problem.Psi, problem.M, problem.g
    seconds = np.inf
    for _ in range(2):  # the first run may wait for fresh pages of memory
        start = time.perf_counter()
        solution = solver.solve(trsub.CompactMatrix(gamma, Psi, M), g, problem.radius)
        seconds = min(seconds, time.perf_counter() - start)
    p, sigma = solution.step, solution.multiplier
    # NumPy's pairwise sums keep the check's own error below what it measures.
    along = np.array([np.sum(column * p) for column in Psi.T])
    opt1 = float(np.linalg.norm((gamma + sigma) * p + Psi @ (M @ along) + g))
    opt2 = float(sigma * abs(np.sqrt(np.sum(p * p)) - problem.radius))
    case = solution.case if solution.converged else "not converged"
    return [len(g), opt1, opt1 / float(np.linalg.norm(g)), opt2, sigma, seconds, case]


def draw(tables: dict[tuple[str, str], list[list[Any]]]) -> None:
    figure, panels = plt.subplots(
        2, 4, figsize=(10, 5), sharex=True, sharey=True, layout="constrained"
    )
    places = dict(zip(EXPERIMENTS, panels.flat, strict=True))
    for (name, solver), rows in tables.items():
        places[name].loglog(
            [r[0] for r in rows], [r[5] for r in rows], "o-", label=solver
        )
        places[name].set_title(f"Experiment {name}")
    panels[0, 0].legend()
    figure.supxlabel("n")
    figure.supylabel("seconds, from raw factors")
    RESULTS.mkdir(exist_ok=True)
    figure.savefig(RESULTS / "paper_times.png", dpi=80)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=float, default=1e7, help="the largest size")
    largest = parser.parse_args().n
    solvers = [(trsub.OBS(), largest), (trsub.LSTRS(), 1e6)]
    runs = [
        (name, 10**k) for name in EXPERIMENTS for k in range(3, 9) if 10**k <= largest
    ]
    tables: dict[tuple[str, str], list[list[Any]]] = {}
    for name, n in tqdm(runs, disable=None):
        problem = paper_experiment(name, n)
        for solver, limit in solvers:
            if n <= limit:
                rows = tables.setdefault((name, type(solver).__name__), [])
                rows.append(measure(solver, problem))
    for (name, solver_name), rows in tables.items():
        print_table(f"Experiment {name}: {solver_name}", HEADER, rows)
    draw(tables)


if __name__ == "__main__":
    main()
