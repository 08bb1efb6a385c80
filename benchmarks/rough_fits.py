"""Fits whose objective has kinks, noise or jumps, each with an independent answer.

A problem is a function of a seed. It returns f with its gradient (or a subgradient, or
None), the start, and a function that says how far a point is above the least value, as
a share of that.
"""

from functools import partial
from typing import Any

import numpy as np
import scipy.integrate
import scipy.optimize


def _data(seed: int, rows: int, n: int) -> tuple[Any, Any, Any]:
    rng = np.random.default_rng(seed)
    A = np.column_stack([np.ones(rows), rng.standard_normal((rows, n - 1))])
    return A, A @ rng.standard_normal(n), rng


def _excess(function: Any, least: float) -> Any:
    return lambda x: function(x)[0] / least - 1


def quantile_regression(seed: int, n: int, rows: int, share: float = 0.5) -> Any:
    A, clean, rng = _data(seed, rows, n)
    b = clean + rng.standard_t(3, rows)

    def function(x: np.ndarray) -> Any:
        residual = b - A @ x
        weights = share - (residual < 0)
        return weights @ residual, -weights @ A

    dual = scipy.optimize.linprog(
        -b, A_eq=A.T, b_eq=np.zeros(n), bounds=(share - 1, share)
    )
    return function, np.zeros(n), _excess(function, -dual.fun)


def support_vectors(seed: int, n: int = 8, rows: int = 80) -> Any:
    A, clean, rng = _data(seed, rows, n)
    A *= np.sign(clean + rng.standard_normal(rows))[:, None]

    def function(w: np.ndarray) -> Any:
        slack = 1 - A @ w
        return w @ w / 2 + slack[slack > 0].sum(), w - A[slack > 0].sum(axis=0)

    def dual(weights: np.ndarray) -> Any:
        w = weights @ A
        return w @ w / 2 - weights.sum(), A @ w - 1

    best = scipy.optimize.minimize(
        dual, np.zeros(rows), (), "SLSQP", True, bounds=[(0, 1)] * rows, tol=1e-13
    )
    return function, np.zeros(n), _excess(function, -best.fun)


def minimax_polynomial(seed: int, n: int = 4) -> Any:
    t = np.linspace(-1, 1, 60)
    A, b = np.vander(t, n), np.exp((1 + seed / 4) * t)

    def function(x: np.ndarray) -> Any:
        residual = A @ x - b
        worst = np.abs(residual).argmax()
        return abs(residual[worst]), np.sign(residual[worst]) * A[worst]

    system = np.column_stack([np.vstack([A, -A]), -np.ones(2 * len(t))])
    best = scipy.optimize.linprog(
        np.eye(n + 1)[n], system, [*b, *-b], bounds=(None, None)
    )
    return function, np.zeros(n), _excess(function, best.fun)


def noisy_logistic(seed: int, noise: float, n: int = 5, rows: int = 200) -> Any:
    """Return a likelihood with relative errors, as sampling or an inner solver leaves."""
    A, clean, rng = _data(seed, rows, n)
    A *= np.sign(clean + rng.logistic(size=rows))[:, None]

    def exact(w: np.ndarray) -> Any:
        margins = A @ w
        return np.logaddexp(0, -margins).sum(), -(1 - np.tanh(margins / 2)) / 2 @ A

    def function(w: np.ndarray) -> Any:
        f, g = exact(w)
        errors = noise * f * rng.standard_normal(n + 1)
        return f + errors[0], g + errors[1:]

    least = scipy.optimize.minimize(exact, np.zeros(n), jac=True, tol=1e-10).fun
    return function, np.zeros(n), _excess(exact, least)


def ode_fit(seed: int, slopes: Any, y0: Any, truth: Any, end: float, noise: float) -> Any:
    """Return a sum of squares through ``solve_ivp`` at its default tolerances."""
    rng, t = np.random.default_rng(seed), np.linspace(0, end, 25)

    def escapes(t: float, y: Any, *p: float) -> float:
        return 1e3 - np.abs(y).max()

    # Wild parameters make the solution explode, and the solver crawl.
    escapes.terminal = True

    def solution(p: Any, **tolerances: float) -> Any:
        found = scipy.integrate.solve_ivp(
            slopes, (0, end), y0, t_eval=t, events=escapes, args=p, **tolerances
        )
        return found.y.ravel() if found.status == 0 else np.full(len(y0) * len(t), np.inf)

    exact = partial(solution, rtol=1e-9, atol=1e-9)
    data = exact(truth) + noise * rng.standard_normal(len(y0) * len(t))

    def function(p: np.ndarray) -> Any:
        return np.sum((solution(p) - data) ** 2), None

    # The solver's errors shift the minimum, so that of its own values is the answer.
    best = scipy.optimize.least_squares(lambda p: solution(p) - data, truth)
    start = truth * (1 + 0.1 * rng.uniform(-1, 1, len(truth)))
    return function, start, _excess(function, 2 * best.cost)


def _predators(t: float, y: Any, a: float, b: float, c: float, d: float) -> Any:
    return [(a - b * y[1]) * y[0], (d * y[0] - c) * y[1]]


def _epidemic(t: float, y: Any, infection: float, recovery: float) -> Any:
    return [-infection * y[0] * y[1], (infection * y[0] - recovery) * y[1]]


KINKED = {
    "median, n=3": partial(quantile_regression, n=3, rows=100),
    "90% quantile, n=10": partial(quantile_regression, n=10, rows=200, share=0.9),
    "median, n=50": partial(quantile_regression, n=50, rows=300),
    "hinge loss, n=8": support_vectors,
    "minimax, n=4": minimax_polynomial,
}
NOISY = {
    f"noise {noise:g}": partial(noisy_logistic, noise=noise) for noise in (1e-10, 1e-6)
}
ODES = {
    "predators": partial(
        ode_fit, slopes=_predators, y0=[2, 1], truth=[1, 0.5, 1, 0.3], end=10, noise=0.1
    ),
    "epidemic": partial(
        ode_fit, slopes=_epidemic, y0=[0.99, 0.01], truth=[0.9, 0.25], end=30, noise=0.01
    ),
}


class Spending:
    """Passes on a problem's f, with or without the gradient, and records the values."""

    def __init__(self, function: Any, has_gradient: bool) -> None:
        self.function, self.has_gradient = function, has_gradient
        self.values: list[float] = []

    def __call__(self, x: np.ndarray) -> Any:
        f, g = self.function(x)
        self.values.append(f)
        return (f, g) if self.has_gradient else f

    def has_overspent(self, n: int, share: float = 1e-8, gradients: int = 60) -> bool:
        """Tell whether too many calls came after f was final to within this share.

        The limit is the calls before that, or the cost of this number of gradients.
        """
        lowest = np.fmin.accumulate(self.values)
        before = 1 + np.argmax(lowest <= lowest[-1] + share * abs(lowest[-1]))
        gradient = 1 if self.has_gradient else n + 1
        return bool(len(lowest) - before > max(before, gradients * gradient))
