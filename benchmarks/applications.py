"""Evaluations and time on two sets of problems that CUTEst does not stand for."""

import argparse
from collections.abc import Callable, Iterator
from typing import Any

import everyday_problems
import larger_problems
import numpy as np
import scipy.optimize
from everyday_problems import Problem
from harness import print_table
from race import Objective, best_costs, geometric_mean, reach_the_same_minimum

import trsub

BUDGET, SEEDS = 5000, 3
SETS = {"everyday": everyday_problems, "larger": larger_problems}
COMMON = ["default", "memory=10", "scaling=None", "L-BFGS-B", "L-BFGS-B, our memory"]
SOLVERS = {"everyday": [*COMMON, "BFGS", "SLSQP"], "larger": COMMON}
#: The everyday problems that estimate parameters, and have a regular Hessian.
ESTIMATES = [
    "softmax, raw wine",
    "negative binomial",
    "Gaussian process",
    "spectrum of peaks",
    "logistic, raw cancer",
    "Weibull survival",
    "GARCH",
    "item response",
    "epidemic ODE",
]

Problems = dict[str, Callable[[int], Problem]]


def compare(title: str, problems: Problems, solvers: list[str], repeats: int) -> None:
    """Print each problem's evaluations, and the default's ratios to each solver."""
    instances = [make(seed) for make in problems.values() for seed in range(SEEDS)]
    costs = np.array(
        [best_costs(solvers, *one, BUDGET, None, repeats) for one in instances]
    )
    counts = costs[:, :, 0]
    rows: list[list[Any]] = [
        [name, len(instances[i * SEEDS][1]), *(f"{geometric_mean(c):.0f}" for c in own.T)]
        for i, (name, own) in enumerate(
            zip(problems, counts.reshape(len(problems), SEEDS, -1), strict=True)
        )
    ]
    rows.append(["runs unsolved", "", *np.isinf(counts).sum(axis=0)])
    decreases = costs[:, :, 2].T
    same = [reach_the_same_minimum(decreases[0], own) for own in decreases]
    rows.append(["runs at the default's minimum", "", *map(np.count_nonzero, same)])
    for measure, table in (("evaluations", counts.T), ("time", costs[:, :, 1].T)):
        ratios = [
            geometric_mean(table[0, chosen] / own[chosen])
            for own, chosen in zip(table, same, strict=True)
        ]
        rows.append([f"there: {measure}, default over this", "", *ratios])
    print_table(f"{title}: evaluations over {SEEDS} seeds", ["", "n", *solvers], rows)
    allowed = 2 * counts[:, solvers.index("L-BFGS-B")] + 40
    print(f"The worst run takes {max(counts[:, 0] / allowed):.2f} of 2 x L-BFGS-B + 40.")


def standard_errors(function: Objective, x: np.ndarray) -> np.ndarray:
    """Return them from the Hessian, by central differences of the gradient."""
    steps = np.diag(1e-6 * np.maximum(np.abs(x), 1e-2))
    H = np.array(
        [(function(x + h)[1] - function(x - h)[1]) / (2 * h.sum()) for h in steps]
    )
    return np.sqrt(np.linalg.inv((H + H.T) / 2).diagonal())


def error_factors(make: Callable[[int], Problem]) -> Iterator[str]:
    """Yield each method's median and worst factor from the true errors."""
    instances = [make(seed) for seed in range(SEEDS)]
    best = [trsub.minimize(function, x0, jac=True).x for function, x0 in instances]
    truths = [standard_errors(f, x) for (f, _), x in zip(instances, best, strict=True)]
    for method in (trsub.minimize, "BFGS", "L-BFGS-B"):
        logs = []
        for (function, x0), truth in zip(instances, truths, strict=True):
            result = scipy.optimize.minimize(function, x0, jac=True, method=method)
            variances = (result.hess_inv @ np.eye(len(x0))).diagonal()
            logs.append(np.abs(np.log(np.sqrt(variances) / truth)))
        yield f"{np.exp(np.median(logs)):.3g} / {np.exp(np.max(logs)):.3g}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", nargs="?", choices=[*SETS, "errors"], default="everyday")
    parser.add_argument("--repeats", type=int, default=2, help="for the best time")
    chosen = parser.parse_args()
    if chosen.kind == "errors":
        problems = everyday_problems.TUNING | everyday_problems.HELD_OUT
        with np.errstate(all="ignore"):
            rows = [[name, *error_factors(problems[name])] for name in ESTIMATES]
        title = "Standard errors from hess_inv are off by these factors, median / worst"
        print_table(title, ["", "default", "BFGS", "L-BFGS-B"], rows)
        return
    halves, solvers = SETS[chosen.kind], SOLVERS[chosen.kind]
    compare("The half that was tuned on", halves.TUNING, solvers, chosen.repeats)
    compare("The half that was held out", halves.HELD_OUT, solvers, chosen.repeats)


if __name__ == "__main__":
    main()
