"""``minimize`` at its defaults on NIST's 54 certified regressions, as sums of squares.

Run it as ``nist.py <folder with NIST's .dat files>``.
"""

import sys
from typing import Any

import nist_problems
import numpy as np
import scipy.optimize
from harness import print_table
from race import geometric_mean

import trsub


def is_local_minimum(problem: nist_problems.Regression, x: np.ndarray) -> bool:
    """Tell whether Levenberg-Marquardt from x leaves the sum of squares as it is."""
    tight = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15) | {"max_nfev": 20_000}
    best = scipy.optimize.least_squares(
        problem.residuals, x, problem.jacobian, method="lm", x_scale="jac", **tight
    )
    return bool(2 * best.cost >= np.sum(problem.residuals(x) ** 2) * (1 - 1e-6))


def outcome(problem: nist_problems.Regression, has_gradient: bool) -> list[Any]:
    """Return how the run ended, its calls, and the worst factor in a standard error."""

    def squares(p: np.ndarray) -> Any:
        r = problem.residuals(p)
        return (r @ r, 2 * r @ problem.jacobian(p)) if has_gradient else r @ r

    result = trsub.minimize(squares, problem.start, jac=has_gradient)
    if not result.success:
        return [result.status.name, result.nfev, np.nan]
    if "not determined" in result.message:
        return ["undetermined", result.nfev, np.nan]
    if not problem.is_right(result.x):
        kind = "local minimum" if is_local_minimum(problem, result.x) else "false success"
        return [kind, result.nfev, np.nan]
    if result.hess_inv is None:
        return ["right", result.nfev, np.inf]
    scale = 2 * result.fun / (len(problem.y) - len(result.x))
    errors = np.sqrt(scale * result.hess_inv.todense().diagonal())
    # Terms of a sum may have changed places.
    ratios = np.sort(errors) / np.sort(problem.standard_errors)
    return ["right", result.nfev, float(np.exp(np.abs(np.log(ratios)).max()))]


def main() -> None:
    problems, summary = nist_problems.load(sys.argv[1]), []
    rows = [[p.name, *outcome(p, True), *outcome(p, False)] for p in problems]
    header = ["", "with jac", "calls", "error factor", "without", "calls", "error factor"]
    print_table("Each regression", header, rows)
    for name, first in (("given", 1), ("differences", 4)):
        kinds, calls, factors = zip(
            *(row[first : first + 3] for row in rows), strict=True
        )
        counts = [kinds.count(kind) for kind in ("right", "false success")]
        summary.append(
            [name, *counts, sum(f > 2 for f in factors), geometric_mean(calls)]
        )
    header = ["gradient", "right", "false successes", "errors off by over 2", "calls"]
    print_table("All 54", header, summary)


if __name__ == "__main__":
    with np.errstate(all="ignore"):
        main()
