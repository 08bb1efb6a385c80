"""The eight experiments of Brust, Erway and Marcia, at any size.

Each has ``B = gamma*I + Psi M Psi'``, with a random Psi and an M that gives B prescribed
eigenvalues. With ``sigma = max(0, -lowest eigenvalue)``, the case then depends on whether
g is orthogonal to the lowest eigenvectors, and on whether the radius is above or below
the norm of the step ``-pinv(B + sigma*I) g``.
"""

import attrs
import numpy as np

from trsub import _checks
from trsub._checks import Array
from trsub.operators.compact import CompactMatrix
from trsub.solvers.solution import Case
from trsub.testing.problems import Problem

#: The experiments' names, each with the case of its solution.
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
# The number of stored eigenvalues that are zero or negative, if there are any.
_NONPOSITIVE_EIGENVALUES = {"3a": 1, "3b": 1, "4a": 1, "4b": 2, "5a": 1}
# In these experiments, g is orthogonal to the eigenvectors of those eigenvalues.
_WITH_ORTHOGONAL_GRADIENT = ("3b", "4b", "5a")


@attrs.frozen(eq=False)
class Experiment(Problem):
    """A :class:`Problem` with ``B = gamma*I + Psi @ M @ Psi.T`` and a known case.

    Attributes
    ----------
    gamma : float
    Psi, M : ndarray
    case : Case

    See Also
    --------
    paper_experiment : Returns an instance.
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

    See Also
    --------
    deblurring, shifted_laplacian : Other test problems.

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
    nonpositive = _NONPOSITIVE_EIGENVALUES.get(name, 0)
    is_singular = name in ("3a", "3b")
    values[:nonpositive] = 0.0 if is_singular else -rng.uniform(0.5, 2)

    # The columns of Psi @ W are orthonormal, and are the eigenvectors for these values.
    Psi = rng.standard_normal((n, m))
    rotation = np.linalg.qr(rng.standard_normal((m, m)))[0]
    W = np.linalg.solve(np.linalg.cholesky(Psi.T @ Psi).T, rotation)
    M = (W * (values - gamma)) @ W.T
    M = (M + M.T) / 2

    g: Array = rng.standard_normal(n)
    if name == "5b":  # the eigenvectors of gamma are those orthogonal to Psi
        g = np.dot(Psi, g[:m])
    if name in _WITH_ORTHOGONAL_GRADIENT:
        for _ in range(2):  # the second pass removes the rounding errors of the first
            g -= Psi @ (W[:, :nonpositive] @ (g @ Psi @ W[:, :nonpositive]))

    # The squared norm of the step -pinv(B + sigma*I) g.
    coordinates = g @ Psi @ W
    sigma = max(0.0, -values[0], -gamma)
    step_coordinates = coordinates[nonpositive:] / (values[nonpositive:] + sigma)
    squared_norm = np.sum(step_coordinates**2)
    if name != "5b":
        squared_norm += float(g @ g - coordinates @ coordinates) / (gamma + sigma) ** 2

    # The radius exceeds that norm in the interior and the hard cases, and else is less.
    fraction = rng.uniform(0.1, 0.9)
    factors = {"1": 1.25, "3b": 1 + fraction, "5a": 1 + fraction, "5b": 1 + fraction}
    radius = float(factors.get(name, fraction) * np.sqrt(squared_norm))
    B = CompactMatrix(gamma, Psi, M)
    return Experiment(B, g, radius, gamma, Psi, M, EXPERIMENTS[name])
