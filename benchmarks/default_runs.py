"""The calls that ``minimize`` takes until it ends by itself, beside SciPy's BFGS.

Both have all settings at their defaults. Every point at which the function is called
counts. To compare two releases, run this under each with ``--save``, and then with
``--against`` the other's file.
"""

import argparse
import json
from pathlib import Path
from typing import Any

import everyday_problems
import larger_problems
import numpy as np
import scipy.optimize
from harness import print_table
from race import geometric_mean

import trsub

SEEDS = 3
# Up to this number of variables, the runs without a gradient are made too.
SMALL = 20


def calls(problem: Any, method: Any, has_gradient: bool) -> list[Any]:
    """Return the calls, the final value and whether the run succeeded."""
    (function, x0), points = problem, []

    def counted(x: np.ndarray) -> Any:
        points.append(None)
        return function(x) if has_gradient else function(x)[0]

    options = {"jac": has_gradient or None}
    if method == "trsub":
        result = trsub.minimize(counted, x0, **options)
    else:
        result = scipy.optimize.minimize(counted, x0, method=method, **options)
    return [len(points), float(result.fun), bool(result.success)]


def measure(sets: list[str]) -> dict[str, dict[str, Any]]:
    """Return the runs of each group, by the problem's name and seed."""
    groups: dict[str, dict[str, Any]] = {}
    for name in sets:
        module = {"everyday": everyday_problems, "larger": larger_problems}[name]
        methods = ["trsub", "BFGS" if name == "everyday" else "L-BFGS-B"]
        for title, make in (module.TUNING | module.HELD_OUT).items():
            for seed in range(SEEDS):
                problem, key = make(seed), f"{title}, {seed}"
                runs = [calls(problem, method, True) for method in methods]
                groups.setdefault(name, {})[key] = runs
                if title in module.HELD_OUT:
                    groups.setdefault(f"{name}, held out", {})[key] = runs
                if len(problem[1]) <= SMALL:
                    groups.setdefault(f"n <= {SMALL}", {})[key] = runs
                    without = [calls(problem, method, False) for method in methods]
                    groups.setdefault(f"n <= {SMALL}, no gradient", {})[key] = without
    return groups


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="*", default=["everyday", "larger"])
    parser.add_argument("--save", type=Path)
    parser.add_argument("--against", type=Path)
    chosen = parser.parse_args()
    groups, rows = measure(chosen.sets), []
    other = json.loads(chosen.against.read_text()) if chosen.against else groups
    for name, runs in groups.items():
        ours, peers = np.array(list(runs.values())).transpose(1, 2, 0)
        before = np.array([other[name][key][0][0] for key in runs])
        successes = [int(ours[2].sum()), int(peers[2].sum())]
        ratios = [geometric_mean(ours[0] / peers[0]), geometric_mean(ours[0] / before)]
        rows.append([name, len(runs), *successes, *ratios])
    header = ["", "runs", "successes", "SciPy's", "calls / SciPy's", "calls / --against"]
    print_table("SciPy's is BFGS, or L-BFGS-B on the larger problems", header, rows)
    if chosen.save:
        chosen.save.write_text(json.dumps(groups))


if __name__ == "__main__":
    with np.errstate(all="ignore"):
        main()
