"""How often ``minimize`` reports a wrong outcome, with x and f in random units.

Each variable is multiplied by a power of ten from -5 to 5, and f by one from -8 to 8.
SciPy then continues from the result in the original units, or solves the linear program.
A *false success* is one from which f can still fall by a millionth, unless its message
names undetermined variables. A *false alarm* is a failure where f cannot.
"""

import argparse
import collections
from typing import Any

import numpy as np
import scipy.optimize
import scipy.special
from harness import print_table

import trsub

TOLERANCE = 1e-6


def curve(model: Any, t: np.ndarray, truth: list[float], rng: Any) -> Any:
    """Return a sum of squares with its gradient, and a start within 30% of the truth."""
    exact = model(np.array(truth), t)
    y = exact + 0.02 * exact.std() * rng.standard_normal(len(t))

    def function(p: np.ndarray) -> Any:
        r = model(p, t) - y
        J = np.array([model(p + 1e-30j * e, t).imag * 1e30 for e in np.eye(len(p))])
        return r @ r, 2 * J @ r

    return function, truth * rng.uniform(0.7, 1.3, len(truth)), None


def enzyme(rng: Any) -> Any:
    """Return a fit of the rate of a reaction that its substrate inhibits."""
    t = np.geomspace(0.1, 50, 30)
    return curve(lambda p, t: p[0] * t / (p[1] + t + t * t / p[2]), t, [4, 2, 20], rng)


def ringing(rng: Any) -> Any:
    """Return a fit of a damped oscillation."""

    def model(p: np.ndarray, t: np.ndarray) -> Any:
        return p[0] * np.exp(-p[1] * t) * np.cos(p[2] * t + p[3]) + p[4]

    return curve(model, np.linspace(0, 4, 80), [2, 0.7, 3, 0.5, 1], rng)


def poisson(rng: Any, n: int = 8) -> Any:
    """Return the likelihood of a Poisson regression, and a start at zero."""
    A = rng.standard_normal((20 * n, n)) / np.sqrt(n)
    counts = rng.poisson(np.exp(A @ rng.standard_normal(n)))

    def function(w: np.ndarray) -> Any:
        means = np.exp(A @ w)
        return scipy.special.kl_div(counts, means).sum(), (means - counts) @ A

    return function, np.zeros(n), None


def correlated(rng: Any, n: int = 6) -> Any:
    """Return a linear regression whose columns have a large common mean."""
    A = 300 + rng.standard_normal((10 * n, n))
    y = A @ rng.standard_normal(n) + rng.standard_normal(len(A))
    least = np.linalg.lstsq(A, y)[1][0]
    return lambda w: (np.sum((A @ w - y) ** 2), 2 * (A @ w - y) @ A), np.ones(n), least


def quantile(rng: Any, n: int = 4) -> Any:
    """Return a regression for the upper quartile, which has a kink at its minimum."""
    A = np.c_[np.ones(80), rng.standard_normal((80, n - 1))]
    y = A @ rng.standard_normal(n) + rng.logistic(size=80)
    dual = scipy.optimize.linprog(-y, A_eq=A.T, b_eq=np.zeros(n), bounds=(-0.25, 0.75))

    def function(w: np.ndarray) -> Any:
        weights = np.where(y > A @ w, 0.75, -0.25)
        return weights @ (y - A @ w), -weights @ A

    return function, np.zeros(n), -dual.fun


PROBLEMS = {
    "enzyme, n=3": enzyme,
    "ringing, n=5": ringing,
    "Poisson, n=8": poisson,
    "correlated, n=6": correlated,
    "quantile, n=4": quantile,
    "Poisson, n=30": lambda rng: poisson(rng, 30),
    "correlated, n=30": lambda rng: correlated(rng, 30),
}


def outcome(problem: Any, seed: int, has_gradient: bool) -> str:
    """Return the kind of ending of one run."""
    rng = np.random.default_rng(seed)
    function, x0, least = problem(rng)
    units, unit = 10 ** rng.uniform(-5, 5, len(x0)), 10 ** rng.uniform(-8, 8)

    def scaled(x: np.ndarray) -> Any:
        f, g = function(x / units)
        return (unit * f, unit * g / units) if has_gradient else unit * f

    result = trsub.minimize(scaled, x0 * units, jac=has_gradient)
    if least is None:
        least = scipy.optimize.minimize(function, result.x / units, jac=True, tol=0).fun
    if result.fun / unit <= least * (1 + TOLERANCE):
        return "right" if result.success else "false alarm"
    if not result.success:
        return "true failure"
    return "undetermined" if "not determined" in result.message else "false success"


def main() -> None:
    """Print the number of runs with each kind of ending."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=30)
    seeds = range(parser.parse_args().seeds)
    kinds = ["right", "false success", "false alarm", "true failure", "undetermined"]
    rows = []
    for has_gradient in (True, False):
        for name, problem in PROBLEMS.items():
            with np.errstate(all="ignore"):
                counts = collections.Counter(
                    outcome(problem, seed, has_gradient) for seed in seeds
                )
            gradient = "given" if has_gradient else "differences"
            rows.append([name, gradient, *(counts[kind] for kind in kinds)])
    print_table("Endings in random units", ["", "gradient", *kinds], rows)


if __name__ == "__main__":
    main()
