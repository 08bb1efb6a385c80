"""Models and data for the tests of fitting, and SciPy's answer to them."""

import numpy as np
import scipy.optimize

T = np.linspace(0, 4, 40)


def decay(t, height, rate, level):
    return height * np.exp(-rate * t) + level


def decay_derivatives(t, height, rate, level):
    e = np.exp(-rate * t)
    return np.stack([e, -height * t * e, np.ones_like(e)], axis=-1)


def peak(t, height, centre, width, level):
    return height * np.exp(-(((t - centre) / width) ** 2) / 2) + level


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape or len(T))


Y = decay(T, 2.5, 1.3, 0.5) + 0.05 * noise()


def residuals(p):
    return decay(T, *p) - Y


def jacobian(p):
    return decay_derivatives(T, *p)


def rosenbrock(x):
    return np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])


def by_scipy(fun, x0, **options):
    """Return SciPy's result at tolerances near rounding."""
    tight = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "jac": "3-point"}
    return scipy.optimize.least_squares(fun, x0, **tight | options)


SOLUTION = by_scipy(residuals, [1, 1, 1]).x


class Recorded:
    """A function that keeps a copy of each point at which it is called."""

    def __init__(self, fun):
        self.fun, self.points = fun, []

    def __call__(self, x):
        self.points.append(x.copy())
        return self.fun(x)
