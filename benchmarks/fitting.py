"""``least_squares`` and ``curve_fit`` beside SciPy's "trf" and "lm".

Run it as ``fitting.py [folder with NIST's .dat files]``. Without the folder, NIST's
problems are left out. Ratios are ours over SciPy's, as geometric means.
"""

import contextlib
import functools
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import fits
import nist_problems
import numpy as np
import pylops
import residual_problems
import scipy.optimize
import scipy.sparse
from harness import print_table
from race import geometric_mean
from residual_problems import Problem
from scipy.sparse.linalg import LinearOperator

import trsub

# Jacobians are counted until the sum of squares is within these fractions of its least.
ACCURACIES = (1e-6, 1e-9)
# Tolerances that do not stop SciPy before that.
TIGHT = {"ftol": 1e-13, "xtol": 1e-13, "gtol": 1e-13, "max_nfev": 2000}


def least_times(*calls: Callable[[], Any], rounds: int) -> np.ndarray:
    """Return each call's least processor time. They take turns, to share any noise."""
    times = np.empty((rounds, len(calls)))
    for i, j in np.ndindex(times.shape):
        start = time.process_time()
        calls[j]()
        times[i, j] = time.process_time() - start
    return times.min(axis=0)


def nist_at_defaults(regressions: list[nist_problems.Regression]) -> None:
    rows = []
    for name, curve_fit in {
        "trsub": trsub.curve_fit,
        "trf": functools.partial(scipy.optimize.curve_fit, method="trf"),
        "lm": functools.partial(scipy.optimize.curve_fit, method="lm"),
    }.items():
        errors, wrong = [], 0
        for p in regressions:
            with contextlib.suppress(RuntimeError):
                popt, pcov = curve_fit(p.model, p.x, p.y, p.start)
                wrong += not p.is_right(popt)
                if p.is_right(popt):  # terms of a sum may have changed places
                    ratios = np.sort(pcov.diagonal() ** 0.5) / np.sort(p.standard_errors)
                    errors.append(np.abs(ratios - 1).max())
        failed = len(regressions) - len(errors) - wrong
        rows.append([name, len(errors), wrong, failed, np.median(errors), max(errors)])
    header = ["", "right", "wrong", "failed", "standard errors: median off", "worst"]
    print_table("NIST's 54 fits at default settings, without a Jacobian", header, rows)


def sums_of_squares(solver: Callable[..., Any], p: Problem, **options: Any) -> np.ndarray:
    """Return the sum of squares at each point where J was evaluated, and at the end."""
    points = {}

    def jacobian(x: np.ndarray) -> np.ndarray:
        points[x.tobytes()] = np.sum(p.residuals(x) ** 2)
        return p.jacobian(x)

    try:
        end = [2 * solver(p.residuals, p.start, jacobian, **options).cost]
    except ValueError:  # SciPy raises it if a Jacobian overflows
        end = []
    return np.array([*points.values(), *end])


def jacobian_counts(groups: dict[str, list[Problem]]) -> None:
    rows = []
    for title, problems in groups.items():
        ours = [sums_of_squares(trsub.least_squares, p) for p in problems]
        is_held_out = np.array([p.is_held_out for p in problems])
        for method in ("trf", "lm"):
            ratios, lower, higher = (
                np.full((len(problems), len(ACCURACIES)), np.nan),
                0,
                0,
            )
            for i, (p, a) in enumerate(zip(problems, ours, strict=True)):
                b = sums_of_squares(
                    scipy.optimize.least_squares, p, method=method, **TIGHT
                )
                zero = 1e-20 * min(a[0], 1)
                lower += a.min() * (1 + ACCURACIES[0]) + zero < b.min()
                higher += b.min() * (1 + ACCURACIES[0]) + zero < a.min()
                for j, accuracy in enumerate(ACCURACIES):
                    goal = min(a.min(), b.min()) * (1 + accuracy) + zero
                    if max(a.min(), b.min()) <= goal:
                        ratios[i, j] = np.argmax(a <= goal) / np.argmax(b <= goal)
            means = [
                geometric_mean(part[np.isfinite(part)])
                for column in ratios.T
                for part in (column, column[is_held_out])
            ]
            rows.append([title, len(problems), method, *means, lower, higher])
    header = ["problems", "", "peer", "to 1e-6", "held out", "to 1e-9", "held out"]
    header += ["we end lower", "higher"]
    print_table("Jacobians to reach the same sum of squares", header, rows)


def small_fit_times(
    model: Any, ends: Any, truth: Any, start: Any, noise: float
) -> list[Any]:
    t = np.linspace(*ends, 50)
    y = model(t, *truth) + noise * np.random.default_rng(0).standard_normal(50)
    steps = 1e-30j * np.eye(len(start))[:, :, None]

    def residuals(p: np.ndarray) -> Any:
        return model(t, *p) - y

    def jacobian(p: np.ndarray) -> Any:
        return model(t, *(p[:, None, None] + steps)).imag.T * 1e30

    ours, trf, lm, ours_with_jac, trf_with_jac, our_fit, fit = least_times(
        lambda: trsub.least_squares(residuals, start),
        lambda: scipy.optimize.least_squares(residuals, start),
        lambda: scipy.optimize.least_squares(residuals, start, method="lm"),
        lambda: trsub.least_squares(residuals, start, jacobian),
        lambda: scipy.optimize.least_squares(residuals, start, jacobian),
        lambda: trsub.curve_fit(model, t, y, start),
        lambda: scipy.optimize.curve_fit(model, t, y, start),
        rounds=60,
    )
    return [
        1e3 * ours,
        ours / trf,
        ours_with_jac / trf_with_jac,
        ours / lm,
        our_fit / fit,
    ]


def one_small_fit() -> None:
    rows = [[name, *small_fit_times(*case)] for name, case in fits.ORDINARY.items()]
    rows.append(["mean", *map(geometric_mean, np.array([row[1:] for row in rows]).T)])
    header = ["", "ms", "to trf", "both with jac", "to lm", "curve_fit to curve_fit"]
    print_table("Time for one fit of 50 points", header, rows)


def saturated_blur(rng: np.random.Generator, weight: float) -> tuple[Any, ...]:
    """Recover a 64-by-64 image from a blurred, saturated and noisy copy."""
    blur = pylops.Smoothing2D((5, 5), dims=(64, 64))
    smoothness = weight * pylops.Gradient((64, 64), kind="forward")
    image = np.kron(rng.random((8, 8)) < 0.4, np.ones((8, 8))).ravel()
    data = np.tanh(blur @ image) + 0.01 * rng.standard_normal(image.size)

    def jacobian(x: np.ndarray) -> Any:
        slopes = pylops.Diagonal(1 - np.tanh(blur @ x) ** 2)
        return pylops.VStack([slopes @ blur, smoothness])

    return (
        lambda x: np.r_[np.tanh(blur @ x) - data, smoothness @ x],
        jacobian,
        image * 0 + 0.5,
    )


def broyden(n: int) -> tuple[Any, ...]:
    def jacobian(x: np.ndarray) -> Any:
        return scipy.sparse.diags([-1, 3 - 4 * x, -2], [-1, 0, 1], (n, n))

    return residual_problems.broyden_tridiagonal, jacobian, -np.ones(n)


def reaction_diffusion(side: int) -> tuple[Any, ...]:
    """Solve ``-Laplace(u) + u**3 = 1`` on a grid of unit spacing."""
    second = scipy.sparse.diags([-1.0, 2, -1], [-1, 0, 1], (side, side))
    L = scipy.sparse.kronsum(second, second).tocsr()
    return (
        lambda u: L @ u + 1e-3 * u**3 - 0.01,
        lambda u: L + scipy.sparse.diags(3e-3 * u**2),
        np.zeros(side**2),
    )


def bratu(side: int) -> tuple[Any, ...]:
    """Solve ``-Laplace(u) = 6 exp(u)`` on the unit square."""
    second = scipy.sparse.diags([-1.0, 2, -1], [-1, 0, 1], (side, side))
    L, h = scipy.sparse.kronsum(second, second).tocsr(), 6 / (side + 1) ** 2
    return (
        lambda u: L @ u - h * np.exp(u),
        lambda u: L - scipy.sparse.diags(h * np.exp(u)),
        np.zeros(side**2),
    )


def transmission(rng: np.random.Generator) -> tuple[Any, ...]:
    """Recover 3,000 absorptions from the intensities of 9,000 noisy rays."""
    entries = rng.random(90_000), rng.integers(3000, size=90_000), np.arange(9001) * 10
    A = scipy.sparse.csr_array(entries, (9000, 3000))
    data = np.exp(-A @ rng.uniform(0, 0.5, 3000)) + 0.01 * rng.standard_normal(9000)
    return (
        lambda x: np.exp(-A @ x) - data,
        lambda x: scipy.sparse.diags(-np.exp(-A @ x)) @ A,
        np.zeros(3000),
    )


def products(solver: Callable[..., Any], case: Any, **options: Any) -> np.ndarray:
    """Return the products with J and J', the cost and the time, at each evaluation."""
    (residuals, jacobian, start), count, rows = case, [0], []

    def recorded(x: np.ndarray) -> Any:
        r = residuals(x)
        rows.append([count[0], r @ r / 2, time.process_time() - began])
        return r

    def counted(matrix: Any, v: np.ndarray) -> Any:
        count[0] += 1
        return matrix @ v.ravel()

    def operator(x: np.ndarray) -> Any:
        J = jacobian(x)
        forward, adjoint = (functools.partial(counted, M) for M in (J, J.T))
        return LinearOperator(J.shape, forward, adjoint, dtype=float)

    began = time.process_time()
    recorded(solver(recorded, start, operator, **options).x)
    return np.array(rows)


def operators() -> None:
    rng, rows, free = np.random.default_rng(0), [], (-np.inf, np.inf)
    for name, case, bounds in [
        ("Broyden tridiagonal", broyden(5000), free),
        ("reaction-diffusion", reaction_diffusion(45), free),
        ("Bratu", bratu(45), free),
        ("transmission", transmission(rng), free),
        ("transmission, x >= -0.01", transmission(rng), (-0.01, np.inf)),
        ("saturated blur", saturated_blur(rng, 0.1), free),
        ("saturated blur, less smooth", saturated_blur(rng, 0.02), free),
        ("saturated blur, 0 <= x <= 1", saturated_blur(rng, 0.05), (0, 1)),
    ]:
        a = products(trsub.least_squares, case, bounds=bounds)
        b = products(scipy.optimize.least_squares, case, bounds=bounds)
        as_low = a[a[:, 1] <= b[-1, 1] * (1 + 1e-8), 0].min(initial=np.inf)
        ratios = as_low / b[-1, 0], a[-1, 0] / b[-1, 0], a[-1, 2] / b[-1, 2]
        costs = f"{a[-1, 1]:.9g}", f"{b[-1, 1]:.9g}"
        rows.append([name, len(case[2]), int(b[-1, 0]), *ratios, *costs])
    means = map(geometric_mean, np.array([row[3:6] for row in rows]).T)
    rows.append(["mean", "", "", *means, "", ""])
    header = ["", "n", "trf's products", "to its cost", "to our end", "time"]
    header += ["our cost", "its cost"]
    print_table("Operator Jacobians, at default settings", header, rows)


def gaussian(t: Any, height: Any, centre: Any, width: Any, level: Any) -> Any:
    return height * np.exp(-(((t - centre) / width) ** 2) / 2) + level


def two_decays(t: Any, a: Any, fast: Any, b: Any, slow: Any) -> Any:
    return a * np.exp(-fast * t) + b * np.exp(-slow * t)


def dose_response(t: Any, low: Any, high: Any, middle: Any, slope: Any) -> Any:
    return low + (high - low) / (1 + np.exp(-slope * (t - middle)))


def batch_row(model: Any, ends: Any, start: Any, bounds: Any) -> list[Any]:
    rng, t = np.random.default_rng(0), np.linspace(*ends, 40)
    truth = start * rng.uniform(0.7, 1.3, (5000, 4))
    y = model(t, *truth.T[..., None]) + 0.05 * rng.standard_normal((5000, 40))
    found = np.full((2, *truth.shape), np.nan)

    def batch() -> None:
        found[0] = trsub.curve_fit(model, t, y, start, bounds=bounds, batch=True)[0]

    def loop() -> None:
        for i in range(count):
            with contextlib.suppress(RuntimeError):
                found[1, i] = scipy.optimize.curve_fit(
                    model, t, y[i], start, bounds=bounds
                )[0]

    # With bounds SciPy's loop is slow, so it does only a tenth of the fits.
    count = 5000 if np.isinf(bounds[0]) else 500
    ours, theirs = least_times(batch, loop, rounds=2) * [1, 5000 / count]
    a, b = (np.sum((model(t, *p.T[..., None]) - y) ** 2, axis=1)[:count] for p in found)
    worse = [np.sum(~(u <= v * (1 + 1e-6)) & np.isfinite(v)) for u, v in ((b, a), (a, b))]
    return [ours, ours / theirs, *worse]


def batches() -> None:
    free = (-np.inf, np.inf)
    rows = [
        ["Gaussian", *batch_row(gaussian, (0, 6), [3, 3, 0.8, 1], free)],
        ["two decays", *batch_row(two_decays, (0, 5), [4, 3, 2, 0.4], free)],
        ["dose response", *batch_row(dose_response, (0, 10), [1, 5, 5, 1.5], free)],
        ["Gaussian, p >= 0", *batch_row(gaussian, (0, 6), [3, 3, 0.8, 1], (0, np.inf))],
    ]
    header = ["", "seconds", "to a loop over curve_fit", "we end lower", "higher"]
    print_table("5,000 fits of 4 parameters to 40 points", header, rows)


def main() -> None:
    small, large = map(
        residual_problems.more_garbow_hillstrom,
        (residual_problems.SMALL_RESIDUALS, residual_problems.LARGE_RESIDUALS),
    )
    groups = {
        "small residuals": small,
        "large residuals": large + residual_problems.generated(),
    }
    if len(sys.argv) > 1:
        regressions = nist_problems.load(sys.argv[1])
        nist_at_defaults(regressions)
        groups["NIST"] = [
            Problem(p.name, p.residuals, p.start, i % 4 >= 2)
            for i, p in enumerate(regressions)
        ]
    jacobian_counts(groups)
    one_small_fit()
    operators()
    batches()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
