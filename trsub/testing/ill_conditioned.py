"""Graded and ill-posed subproblems, on which errors relative to ||B|| say little.

The integral equations are those of Hansen's Regularization Tools (Numerical
Algorithms, 1994), here discretised by the midpoint rule.
"""

import numpy as np

from trsub._checks import Array
from trsub.testing.problems import Problem

INTEGRAL_EQUATIONS = ("shaw", "phillips", "deriv2")


def graded(n: int, span: float, definite: bool, radius: float, seed: int = 0) -> Problem:
    """Return B = D C D, with C well conditioned and the diagonal D from 1 to ``span``."""
    rng = np.random.default_rng(seed)
    D = np.geomspace(1, span, n)
    C = rng.uniform(-0.3, 0.3, (n, n)) / np.sqrt(n)
    C += C.T
    np.fill_diagonal(C, 1.0)
    if not definite:  # in the smallest rows, where the norm of B hides it
        np.fill_diagonal(C[: 1 + seed % 2], -1.0)
    order = rng.permutation(n)
    B = (C * np.outer(D, D))[np.ix_(order, order)]
    return Problem(B, rng.standard_normal(n), radius)


def integral_equation(name: str, n: int) -> tuple[Array, Array]:
    """Return the matrix of a first-kind equation, and its solution."""
    t = (np.arange(n) + 0.5) / n
    if name == "shaw":
        t = np.pi * (t - 0.5)
        cosines, sines = np.cos(t) + np.cos(t)[:, None], np.sin(t) + np.sin(t)[:, None]
        x = 2 * np.exp(-6 * (t - 0.8) ** 2) + np.exp(-2 * (t + 0.5) ** 2)
        return (cosines * np.sinc(sines)) ** 2 * (np.pi / n), x
    if name == "phillips":
        t = 12 * t - 6
        bump = 1 + np.cos(np.pi / 3 * np.clip([t, *(t - t[:, None])], -3, 3))
        return bump[1:] * (12 / n), bump[0]
    if name == "deriv2":
        return np.minimum.outer(t, t) * (np.maximum.outer(t, t) - 1) / n, t
    raise ValueError(f"name is {name!r}; pass one of {INTEGRAL_EQUATIONS}.")


def ill_posed(name: str, n: int, noise: float, seed: int = 0) -> Problem:
    """Return least squares on noisy data, within the norm of the true solution."""
    A, x = integral_equation(name, n)
    data, errors = A @ x, np.random.default_rng(seed).standard_normal(n)
    data += noise * np.linalg.norm(data) / np.linalg.norm(errors) * errors
    return Problem(A.T @ A, -A.T @ data, float(np.linalg.norm(x)))
