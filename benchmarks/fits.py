"""Curve fits as sums of squares, with and without a gradient, beside L-BFGS-B.

The models, their parameters and the nearer of their starts follow NIST's Statistical
Reference Datasets for nonlinear regression (public domain), in rounded form. The data
are generated, and Levenberg-Marquardt from the true parameters gives the answer.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.optimize
from harness import print_table
from numpy import exp
from race import geometric_mean

import trsub

SEEDS = 3
# An answer is right if its sum of squares is within this share of the least one.
RIGHT = 1e-6


def peak(t: Any, height: Any, centre: Any, width: Any) -> Any:
    return height * exp(-(((t - centre) / width) ** 2))


# The model, the range of t, the parameters, the start, and the noise.
# fmt: off
MODELS: dict[str, Any] = {
    "Misra1a": (lambda t, a, b: a * (1 - exp(-b * t)),
                (77, 760), [239, 5.5e-4], [250, 5e-4], 0.1),
    "Misra1b": (lambda t, a, b: a * (1 - (1 + b * t / 2) ** -2),
                (77, 760), [338, 3.9e-4], [300, 2e-4], 0.08),
    "Chwirut2": (lambda t, a, b, c: exp(-a * t) / (b + c * t),
                 (0.5, 6), [0.167, 5.2e-3, 0.012], [0.15, 0.008, 0.01], 3),
    "DanWood": (lambda t, a, b: a * t**b, (1.3, 1.7), [0.77, 3.86], [0.7, 4], 0.03),
    "Lanczos3": (lambda t, *p: sum(p[k] * exp(-p[k + 1] * t) for k in (0, 2, 4)),
                 (0, 1.15), [0.087, 0.95, 0.84, 2.95, 1.58, 4.99],
                 [0.5, 0.7, 3.6, 4.2, 4, 6.3], 3e-5),
    "Gauss1": (lambda t, a, b, *p: a * exp(-b * t) + peak(t, *p[:3]) + peak(t, *p[3:]),
               (1, 250), [98.8, 0.0105, 100, 67.5, 23.1, 72, 179, 18.4],
               [94, 0.0105, 99, 63, 25, 71, 180, 20], 2.3),
    "Kirby2": (lambda t, a, b, c, d, e: (a + b * t + c * t**2) / (1 + d * t + e * t**2),
               (10, 370), [1.67, -0.139, 2.6e-3, -1.7e-3, 2.2e-5],
               [1.5, -0.15, 2.5e-3, -1.5e-3, 2e-5], 0.16),
    "MGH17": (lambda t, a, b, c, d, e: a + b * exp(-d * t) + c * exp(-e * t),
              (0, 320), [0.375, 1.94, -1.46, 0.0129, 0.0221],
              [0.5, 1.5, -1, 0.01, 0.02], 1.4e-3),
    "MGH09": (lambda t, a, b, c, d: a * (t**2 + b * t) / (t**2 + c * t + d),
              (0.06, 4), [0.193, 0.191, 0.123, 0.136], [0.25, 0.39, 0.415, 0.39], 2e-3),
    "MGH10": (lambda t, a, b, c: a * exp(b / (t + c)),
              (50, 125), [5.6e-3, 6181, 345], [0.02, 4000, 250], 2.6),
    "BoxBOD": (lambda t, a, b: a * (1 - exp(-b * t)),
               (1, 10), [214, 0.547], [100, 0.75], 17),
    "Rat42": (lambda t, a, b, c: a / (1 + exp(b - c * t)),
              (9, 79), [72.5, 2.62, 0.0674], [75, 2.5, 0.07], 1.2),
    "Rat43": (lambda t, a, b, c, d: a / (1 + exp(b - c * t)) ** (1 / d),
              (1, 15), [700, 5.28, 0.76, 1.28], [700, 5, 0.75, 1.3], 28),
    "Eckerle4": (lambda t, a, b, c: peak(t, a / b, c, b * 2**0.5),
                 (435, 465), [1.55, 4.09, 451.5], [1.5, 5, 450], 7e-3),
    "Bennett5": (lambda t, a, b, c: a * (b + t) ** (-1 / c),
                 (7.4, 12.3), [-2524, 46.7, 0.932], [-1500, 45, 0.85], 2e-3),
}
ORDINARY: dict[str, Any] = {
    "decay": (lambda t, a, b: a * exp(-b * t), (0, 4), [500, 1.3], [400, 1], 5),
    "line": (lambda t, a, b: a + b * t, (0, 10), [2, 3], [1, 1], 0.5),
    "saturation": (lambda t, a, b: a * t / (b + t), (0.1, 10), [20, 1.5], [10, 1], 0.5),
    "peak": (lambda t, a, *p: a + peak(t, *p),
             (-5, 5), [1, 8, 0.5, 1.2], [0, 5, 0, 1], 0.2),
    "logistic": (lambda t, a, b, c: a / (1 + exp(-b * (t - c))),
                 (0, 10), [10, 1.5, 4], [8, 1, 5], 0.2),
    "oscillation": (lambda t, a, b, c: a * exp(-b * t) * np.cos(c * t),
                    (0, 6), [3, 0.4, 2], [2, 0.2, 2.2], 0.1),
}
# fmt: on


def fits(case: Any, seed: int, has_gradient: bool) -> Iterator[list[Any]]:
    """Yield whether each method is right, its flag, and its calls."""
    model, ends, truth, start, noise = case
    t = np.linspace(*ends, 50)
    data = model(t, *truth) + noise * np.random.default_rng(seed).standard_normal(50)

    def residual(p: np.ndarray) -> Any:
        return model(t, *p) - data

    def jacobian(p: np.ndarray) -> Any:  # by complex steps, which are exact
        return np.array([residual(p + h).imag for h in 1e-30j * np.eye(len(p))]).T * 1e30

    def squares(p: np.ndarray) -> Any:
        r = residual(p)
        return (r @ r, 2 * r @ jacobian(p)) if has_gradient else r @ r

    tight = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15) | {"max_nfev": 20_000}
    least = (
        2
        * scipy.optimize.least_squares(
            residual, truth, jacobian, method="lm", **tight
        ).cost
    )
    for method in ("L-BFGS-B", trsub.minimize):
        result = scipy.optimize.minimize(squares, start, (), method, has_gradient or None)
        yield [result.fun <= least * (1 + RIGHT), result.success, result.nfev]


def summarise(title: str, cases: dict[str, Any]) -> None:
    rows = []
    for has_gradient in (True, False):
        runs = [
            list(fits(case, seed, has_gradient))
            for case in cases.values()
            for seed in range(SEEDS)
        ]
        right, success, calls = np.array(runs).transpose(2, 1, 0)
        both = right.all(axis=0)
        for i, method in enumerate(("L-BFGS-B", "trsub")):
            wrong_flags = [np.sum(success[i] > right[i]), np.sum(success[i] < right[i])]
            ratio = geometric_mean(calls[i, both] / calls[0, both])
            rows.append([has_gradient, method, right[i].sum(), *wrong_flags, ratio])
    header = ["jac", "method", "right", "false success", "false failure", "calls"]
    print_table(f"{SEEDS * len(cases)} {title}", header, rows)


if __name__ == "__main__":
    with np.errstate(all="ignore"):
        summarise("ordinary fits", ORDINARY)
        summarise("fits of NIST's models", MODELS)
