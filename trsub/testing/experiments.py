"""The eight experiments of Brust, Erway and Marcia, at any size."""

import attrs
import numpy as np

from trsub import _checks
from trsub._checks import Array
from trsub.operators.compact import CompactMatrix
from trsub.solvers.solution import Case
from trsub.testing.problems import Problem

#: The experiments' names, each with the case that it lands in.
EXPERIMENTS = {
    "1": Case.INTERIOR,
    "2": Case.BOUNDARY_DEFINITE,
    "3a": Case.BOUNDARY_SINGULAR,
    "3b": Case.SINGULAR_INTERIOR,
    "4a": Case.BOUNDARY_INDEFINITE,
    "4b": Case.BOUNDARY_INDEFINITE,
    "5a": Case.HARD_STORED,
    "5b": Case.HARD_GAMMA,
}


@attrs.frozen(eq=False)
class Experiment(Problem):
    """A :class:`Problem` with ``B = gamma*I + Psi @ M @ Psi.T`` and a known case.

    Attributes
    ----------
    gamma : float
    Psi, M : ndarray
    case : Case
    """

    gamma: float
    Psi: Array = attrs.field(repr=False)
    M: Array = attrs.field(repr=False)
    case: Case


def paper_experiment(name: str, n: int = 1000, m: int = 5, seed: int = 0) -> Experiment:
    """Return one of the paper's experiments, with random data.

    Parameters
    ----------
    name : {"1", "2", "3a", "3b", "4a", "4b", "5a", "5b"}
        1: definite, interior. 2: definite, boundary. 3a: singular, boundary.
        3b: singular, g orthogonal to the null space, interior. 4a: indefinite.
        4b: indefinite, g orthogonal to the double lowest eigenvalue, not hard.
        5a: hard, with a stored lowest eigenvalue. 5b: hard, with gamma lowest.
    n : int, default 1000
        The number of variables; at least ``4*m``.
    m : int, default 5
        The number of columns of Psi; at least 3.
    seed : int, default 0

    Examples
    --------
    >>> import trsub, trsub.testing
    >>> problem = trsub.testing.paper_experiment("5a", n=100)
    >>> print(trsub.solve(problem.B, problem.g, problem.radius).case)
    hard_stored
    """
    name = str(name)
    if name not in EXPERIMENTS:
        raise ValueError(f"name is {name!r}; pass one of {', '.join(EXPERIMENTS)}.")
    m = _checks.count("m", m, least=3)
    n = _checks.count("n", n, least=4 * m)
    rng = np.random.default_rng([seed, list(EXPERIMENTS).index(name)])
    gamma = -0.5 if name == "5b" else 0.5
    values = np.sort(rng.uniform(1, 5, m))
    lowest = {"3a": 1, "3b": 1, "4a": 1, "4b": 2, "5a": 1}.get(name, 0)
    values[:lowest] = 0.0 if name[0] == "3" else -rng.uniform(0.5, 2)

    # Psi @ mix holds the eigenvectors.
    Psi = rng.standard_normal((n, m))
    rotation = np.linalg.qr(rng.standard_normal((m, m)))[0]
    mix = np.linalg.solve(np.linalg.cholesky(Psi.T @ Psi).T, rotation)
    M = (mix * (values - gamma)) @ mix.T
    M = (M + M.T) / 2

    g: Array = rng.standard_normal(n)
    if name == "5b":
        g = np.dot(Psi, g[:m])
    orthogonal = lowest if name in ("3b", "4b", "5a") else 0
    for _ in range(2 if orthogonal else 0):
        g -= Psi @ (mix[:, :orthogonal] @ (g @ Psi @ mix[:, :orthogonal]))

    inside = g @ Psi @ mix
    sigma = max(0.0, -values[0], -gamma)
    squares = np.sum((inside[lowest:] / (values[lowest:] + sigma)) ** 2)
    if name != "5b":
        squares += float(g @ g - inside @ inside) / (gamma + sigma) ** 2
    share = rng.uniform(0.1, 0.9)
    stretch = {"1": 1.25, "3b": 1 + share, "5a": 1 + share, "5b": 1 + share}
    radius = float(stretch.get(name, share) * np.sqrt(squares))
    B = CompactMatrix(gamma, Psi, M)
    return Experiment(B, g, radius, gamma, Psi, M, EXPERIMENTS[name])
