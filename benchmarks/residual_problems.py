"""Least-squares test problems, as residuals that also accept complex x.

The first group is from Moré, Garbow and Hillstrom, "Testing unconstrained optimization
software", ACM Transactions on Mathematical Software 7, 1981. The second is generated,
with large residuals. The method was tuned on the problems that are not ``is_held_out``.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy import cos, exp, sin, sqrt


class Problem(NamedTuple):
    name: str
    residuals: Callable[[Any], Any]
    start: np.ndarray
    is_held_out: bool

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        """Return it by complex steps, which are exact to rounding."""
        steps = 1e-40j * np.eye(len(x))
        return np.array([self.residuals(x + h).imag for h in steps]).T * 1e40


def rosenbrock(x: Any) -> Any:
    return np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])


def powell_badly_scaled(x: Any) -> Any:
    return np.array([1e4 * x[0] * x[1] - 1, exp(-x).sum() - 1.0001])


def brown_badly_scaled(x: Any) -> Any:
    return np.array([x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2])


def beale(x: Any) -> Any:
    return np.array([1.5, 2.25, 2.625]) - x[0] * (1 - x[1] ** np.arange(1, 4))


def helical_valley(x: Any) -> Any:
    angle = np.arctan(x[1] / x[0]) / (2 * np.pi) + (x[0].real < 0) / 2
    return np.array([10 * (x[2] - 10 * angle), 10 * (sqrt(x[:2] @ x[:2]) - 1), x[2]])


def bard(x: Any) -> Any:
    y = np.array([14, 18, 22, 25, 29, 32, 35, 39, 37, 58, 73, 96, 134, 210, 439]) / 100
    u = np.arange(1, 16)
    return y - x[0] - u / ((16 - u) * x[1] + np.minimum(u, 16 - u) * x[2])


def box(x: Any) -> Any:
    t = np.arange(1, 11) / 10
    return exp(-t * x[0]) - exp(-t * x[1]) - x[2] * (exp(-t) - exp(-10 * t))


def powell_singular(x: Any) -> Any:
    a, b, c, d = x
    return np.array(
        [a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2]
    )


def wood(x: Any) -> Any:
    a, b, c, d = x
    valleys = [10 * (b - a**2), 1 - a, 90**0.5 * (d - c**2), 1 - c]
    return np.array([*valleys, 10**0.5 * (b + d - 2), (b - d) / 10**0.5])


def biggs(x: Any) -> Any:
    t = np.arange(1, 14) / 10
    y = exp(-t) - 5 * exp(-10 * t) + 3 * exp(-4 * t)
    return x[2] * exp(-t * x[0]) - x[3] * exp(-t * x[1]) + x[5] * exp(-t * x[4]) - y


def watson(x: Any) -> Any:
    powers = np.vander(np.arange(1, 30) / 29, len(x), increasing=True)
    slopes = powers[:, :-1] @ (np.arange(1, len(x)) * x[1:])
    return np.r_[slopes - (powers @ x) ** 2 - 1, x[0], x[1] - x[0] ** 2 - 1]


def variably_dimensioned(x: Any) -> Any:
    total = np.arange(1, len(x) + 1) @ (x - 1)
    return np.r_[x - 1, total, total**2]


def brown_almost_linear(x: Any) -> Any:
    return np.r_[x[:-1] + x.sum() - len(x) - 1, x.prod() - 1]


def broyden_tridiagonal(x: Any) -> Any:
    return (3 - 2 * x) * x - np.r_[0, x[:-1]] - 2 * np.r_[x[1:], 0] + 1


def freudenstein_roth(x: Any) -> Any:
    a, b = x
    return np.array([a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b])


def jennrich_sampson(x: Any) -> Any:
    i = np.arange(1, 11)
    return 2 + 2 * i - exp(i * x[0]) - exp(i * x[1])


def brown_dennis(x: Any) -> Any:
    t = np.arange(1, 21) / 5
    return (x[0] + t * x[1] - exp(t)) ** 2 + (x[2] + x[3] * sin(t) - cos(t)) ** 2


def chebyquad(x: Any) -> Any:
    means = np.polynomial.chebyshev.chebvander(2 * x - 1, len(x)).mean(axis=0)[1:]
    return means - [0 if i % 2 else -1 / (i * i - 1) for i in range(1, len(x) + 1)]


def penalty_1(x: Any) -> Any:
    return np.r_[1e-5**0.5 * (x - 1), x @ x - 0.25]


def penalty_2(x: Any) -> Any:
    i, e = np.arange(2, len(x) + 1), exp(x / 10)
    pairs = e[1:] + e[:-1] - exp(i / 10) - exp((i - 1) / 10)
    small = 1e-5**0.5 * np.r_[pairs, e[1:] - exp(-0.1)]
    return np.r_[x[0] - 0.2, small, np.arange(len(x), 0, -1) @ x**2 - 1]


def trigonometric(x: Any) -> Any:
    return len(x) - cos(x).sum() + np.arange(1, len(x) + 1) * (1 - cos(x)) - sin(x)


SMALL_RESIDUALS = [
    (rosenbrock, [-1.2, 1]),
    (powell_badly_scaled, [0, 1]),
    (brown_badly_scaled, [1, 1]),
    (beale, [1, 1]),
    (helical_valley, [-1, 0, 0]),
    (bard, [1, 1, 1]),
    (box, [0, 10, 20]),
    (powell_singular, [3, -1, 0, 1]),
    (wood, [-3, -1, -3, -1]),
    (biggs, [1, 2, 1, 1, 1, 1]),
    (watson, [0] * 9),
    (variably_dimensioned, 1 - np.arange(1, 11) / 10),
    (brown_almost_linear, [0.5] * 10),
    (broyden_tridiagonal, [-1] * 10),
]
LARGE_RESIDUALS = [
    (freudenstein_roth, [0.5, -2]),
    (jennrich_sampson, [0.3, 0.4]),
    (brown_dennis, [25, 5, -5, -1]),
    (chebyquad, np.arange(1, 9) / 9),
    (penalty_1, np.arange(1, 11)),
    (penalty_2, [0.5] * 10),
    (trigonometric, [0.1] * 10),
]


def more_garbow_hillstrom(cases: list[Any]) -> list[Problem]:
    """Return each problem from its standard start, and from ten times that."""
    return [
        Problem(f"{f.__name__} x{factor}", f, factor * np.array(x0, float), bool(i % 2))
        for i, (f, x0) in enumerate(cases)
        for factor in ((1, 10) if np.any(x0) else (1,))
    ]


def ranging(rng: np.random.Generator) -> tuple[Any, Any]:
    """Locate a point from noisy distances to eight beacons."""
    beacons, point = rng.uniform(-1, 1, (8, 3)), rng.uniform(-2, 2, 3)

    def distances(x: Any) -> Any:
        return sqrt(((beacons - x) ** 2).sum(axis=1))

    data = distances(point) * exp(0.4 * rng.standard_normal(8))
    return lambda x: distances(x) - data, rng.uniform(-1, 1, 3)


def overlapping_peaks(rng: np.random.Generator) -> tuple[Any, Any]:
    """Fit two Gaussians to three noisy Lorentzians."""
    t = np.linspace(-5, 5, 80)
    data = sum(rng.uniform(1, 2) / (1 + 3 * (t - c) ** 2) for c in (-2, 0.3, 1.8))
    data = data + 0.3 * rng.standard_normal(80)

    def residuals(x: Any) -> Any:
        return sum(a * exp(-(((t - c) / w) ** 2)) for a, c, w in x.reshape(2, 3)) - data

    return residuals, np.array([1, -1.5, 1, 1, 1.5, 1.0])


def multidimensional_scaling(rng: np.random.Generator) -> tuple[Any, Any]:
    """Place ten points of a five-dimensional space in the plane."""
    points, (i, j) = rng.standard_normal((10, 5)), np.triu_indices(10, 1)
    data = np.linalg.norm(points[i] - points[j], axis=1)

    def residuals(x: Any) -> Any:
        plane = np.r_[0, 0, 0, x].reshape(10, 2)
        return sqrt(((plane[i] - plane[j]) ** 2).sum(axis=1)) - data

    return residuals, rng.standard_normal(17)


def noisy_oscillation(rng: np.random.Generator) -> tuple[Any, Any]:
    """Fit a damped oscillation that is barely above the noise."""
    t = np.linspace(0, 6, 40)
    data = exp(-0.4 * t) * cos(2 * t + 0.5) + 0.5 * rng.standard_normal(40)
    start = np.array([1, 0.2, 2.2, 0])
    return lambda x: x[0] * exp(-x[1] * t) * cos(x[2] * t + x[3]) - data, start


def phase_retrieval(rng: np.random.Generator) -> tuple[Any, Any]:
    """Recover a vector from squared projections with Poisson-like noise."""
    A = rng.standard_normal((24, 6))
    data = (A @ rng.standard_normal(6)) ** 2 * rng.exponential(size=24)
    return lambda x: (A @ x) ** 2 - data, rng.standard_normal(6)


def binary_responses(rng: np.random.Generator) -> tuple[Any, Any]:
    """Fit a logistic curve in five variables to zeros and ones."""
    A = rng.standard_normal((60, 5))
    data = A @ rng.standard_normal(5) + 2 * rng.logistic(size=60) > 0
    return lambda x: 1 / (1 + exp(-A @ x)) - data, rng.standard_normal(5)


def generated(seeds: int = 8) -> list[Problem]:
    """Return several instances of each generated problem."""
    kinds = [ranging, overlapping_peaks, noisy_oscillation, multidimensional_scaling]
    kinds += [phase_retrieval, binary_responses]
    return [
        Problem(
            f"{kind.__name__} {seed}", *kind(np.random.default_rng(seed)), bool(i % 2)
        )
        for i, kind in enumerate(kinds)
        for seed in range(seeds)
    ]
