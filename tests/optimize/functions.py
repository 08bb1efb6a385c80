"""Objectives that several test files use.

An objective returns the value and the gradient, unless its name ends in ``_value``.
"""

import math

import numpy as np
from scipy.optimize import rosen, rosen_der

START = np.linspace(-1.2, 0.8, 12)


def rosenbrock(x):
    return rosen(x), rosen_der(x)


def rosenbrock_value(x):
    """Return Rosenbrock's function by operations that torch and JAX differentiate."""
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def rosenbrock_plus(offset):
    return lambda x: (offset + rosen(x), rosen_der(x))


def rosenbrock_in_units(units, offset=0):
    """Return ``offset + rosen(x / units)``, which has a minimizer at `units`."""
    return lambda x: (offset + rosen(x / units), rosen_der(x / units) / units)


def rescaled(function, f_unit, x_unit=1.0):
    """Return the objective ``f_unit * function(x / x_unit)``."""

    def objective(x):
        value, gradient = function(x / x_unit)
        return f_unit * value, f_unit / x_unit * gradient

    return objective


def stretched(function, factors):
    """Return the objective ``function(factors * x)``."""

    def objective(x):
        value, gradient = function(factors * x)
        return value, factors * gradient

    return objective


def rastrigin_value(x):
    return np.sum(x**2 + 10 - 10 * np.cos(2 * np.pi * x))


def rastrigin32(x):
    """Return the value and the gradient of Rastrigin's function, in float32."""
    x, two_pi = x.astype(np.float32), np.float32(2 * np.pi)
    value = np.sum(10 + x * x - 10 * np.cos(two_pi * x))
    return value, 2 * x + 10 * two_pi * np.sin(two_pi * x)


def noisy_quadratic(rng, f_noise=1e-6, g_noise=1e-4):
    """Return ``1 + x @ x``, with relative noise in f and absolute noise in g."""

    def function(x):
        value = (1 + x @ x) * (1 + f_noise * rng.standard_normal())
        return value, 2 * x + g_noise * rng.standard_normal(len(x))

    return function


def distant_gaussian_value(x):
    """Return a negative Gaussian of width 6, whose minimizer is 1.5e9 + 3."""
    return -np.exp(-(((x - 1.5e9 - 3) / 6) ** 2))


def l1_distance(center, offset=0):
    """Return ``offset + sum(abs(x - center))``, with a subgradient that is never 0."""
    return lambda x: (offset + np.abs(x - center).sum(), np.copysign(1, x - center))


def linear_least_squares(A, b):
    """Return the objective ``norm(A @ x - b)**2 / 2``."""
    return lambda x: (np.sum((A @ x - b) ** 2) / 2, (A @ x - b) @ A)


def quartic(weights):
    """Return ``weights @ (z**2 / 2 + z**4 / 4)`` with ``z = x - 1``."""

    def objective(x):
        z = x - 1
        return weights @ (z**2 / 2 + z**4 / 4), weights * (z + z**3)

    return objective


def quadratic(curvatures, offset=0.0):
    return lambda x: (
        offset + np.sum(curvatures * (x - 1) ** 2) / 2,
        curvatures * (x - 1),
    )


class Recorded:
    def __init__(self, function):
        self.function, self.points = function, []

    def __call__(self, x, *args):
        self.points.append(x.copy())
        return self.function(x, *args)


def rotated_bowl(seed, n, condition):
    """Return a random convex quadratic with this condition number, and its Hessian."""
    rng = np.random.default_rng(seed)
    axes = np.linalg.qr(rng.standard_normal((n, n))).Q
    H, centre = axes * np.geomspace(1, condition, n) @ axes.T, rng.standard_normal(n)
    return lambda x: ((x - centre) @ H @ (x - centre) / 2, H @ (x - centre)), H


def pendulum(torques, dt=0.08):
    """Return the cost of swinging up a pendulum, integrated by Euler's method.

    The Hessian is near a multiple of I.
    """
    angle, speed, angles = 0.0, 0.0, []
    for torque in torques.tolist():
        angles.append(angle)
        angle, speed = angle + dt * speed, speed + dt * (torque - math.sin(angle))
    value = 50 * ((angle - math.pi) ** 2 + speed**2)
    value += 0.02 * torques @ torques + dt * np.sum(1 + np.cos(angles))
    by_angle, by_speed, by_torques = 100 * (angle - math.pi), 100 * speed, []
    for angle in reversed(angles):
        by_torques.append(dt * by_speed)
        pull = math.cos(angle) * by_speed + math.sin(angle)
        by_angle, by_speed = by_angle - dt * pull, by_speed + dt * by_angle
    return value, 0.04 * torques + by_torques[::-1]


def graded_penalty(n=1500):
    """Return a well-conditioned sum plus a penalty on three badly scaled equations."""
    rng = np.random.default_rng(0)
    centre = rng.standard_normal(n)
    C = rng.standard_normal((3, n)) * np.geomspace(1e-3, 1, n)

    def function(x):
        z, misfit = (x - centre) / 2, C @ x - 1
        return np.cosh(z).sum() + 1e4 * misfit @ misfit, np.sinh(z) / 2 + 2e4 * misfit @ C

    return function
