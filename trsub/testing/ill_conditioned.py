"""Graded and ill-posed subproblems, for which a backward stable solver may not suffice.

On these problems, an error that is small beside ||B|| can still spoil the solution.
The integral equations are those of Hansen's Regularization Tools (Numerical
Algorithms, 1994), here discretized by the midpoint rule.
"""

import numpy as np

from trsub._checks import Array
from trsub.testing.problems import Problem

INTEGRAL_EQUATIONS = ("shaw", "phillips", "deriv2")


def graded(n: int, span: float, definite: bool, radius: float, seed: int = 0) -> Problem:
    """Return a problem with B = D C D, in a random order of the variables.

    C is well conditioned, and the entries of the diagonal D range from 1 to ``span``.
    """
    rng = np.random.default_rng(seed)
    D = np.geomspace(1, span, n)
    C = rng.uniform(-0.3, 0.3, (n, n)) / np.sqrt(n)
    C += C.T
    np.fill_diagonal(C, 1.0)
    if not definite:
        # Put the negative curvature in the smallest rows, where it is tiny beside ||B||.
        np.fill_diagonal(C[: 1 + seed % 2], -1.0)
    order = rng.permutation(n)
    B = (C * np.outer(D, D))[np.ix_(order, order)]
    return Problem(B, rng.standard_normal(n), radius)


def integral_equation(name: str, n: int) -> tuple[Array, Array]:
    """Return the n-by-n matrix of a first-kind integral equation, and its solution."""
    t = (np.arange(n) + 0.5) / n
    if name == "shaw":
        t = np.pi * (t - 0.5)
        cosines = np.cos(t) + np.cos(t)[:, None]
        sines = np.sin(t) + np.sin(t)[:, None]
        x = 2 * np.exp(-6 * (t - 0.8) ** 2) + np.exp(-2 * (t + 0.5) ** 2)
        return (cosines * np.sinc(sines)) ** 2 * (np.pi / n), x
    if name == "phillips":
        t = 12 * t - 6
        # One function gives both the solution, at t, and the kernel, at t_j - t_i.
        bump = 1 + np.cos(np.pi / 3 * np.clip([t, *(t - t[:, None])], -3, 3))
        return bump[1:] * (12 / n), bump[0]
    if name == "deriv2":
        return np.minimum.outer(t, t) * (np.maximum.outer(t, t) - 1) / n, t
    raise ValueError(f"name is {name!r}; pass one of {INTEGRAL_EQUATIONS}.")


def ill_posed(name: str, n: int, noise: float, seed: int = 0) -> Problem:
    """Return the problem of minimizing ``||A p - data||`` for an integral equation.

    The data have the relative error ``noise``. The radius is the true solution's norm.
    """
    A, x = integral_equation(name, n)
    data = A @ x
    errors = np.random.default_rng(seed).standard_normal(n)
    data += noise * np.linalg.norm(data) / np.linalg.norm(errors) * errors
    return Problem(A.T @ A, -A.T @ data, float(np.linalg.norm(x)))
