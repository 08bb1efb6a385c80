"""The choice of a solver for an operator."""

from typing import Any

import numpy as np

from trsub.solvers.base import SubproblemSolver
from trsub.solvers.more_sorensen import MoreSorensen
from trsub.solvers.obs import OBS
from trsub.solvers.solution import Solution
from trsub.solvers.ssm import SSM
from trsub.space.layout import comm_of

_OBS, _MORE_SORENSEN, _SSM = OBS(), MoreSorensen(), SSM()
# Past this size, a few hundred products cost less than a few factorisations.
_FACTOR_LIMIT = 3000


def best_solver(B: Any, split: bool) -> SubproblemSolver:
    """Return the best global solver for what B can do."""
    if callable(getattr(B, "spectrum", None)):
        return _OBS
    if split:  # over ranks
        return _SSM
    if isinstance(B, list | tuple) and len(B) <= _FACTOR_LIMIT:
        return _MORE_SORENSEN
    if isinstance(B, np.ndarray) and B.size <= _FACTOR_LIMIT**2:
        return _MORE_SORENSEN
    return _SSM


def checked_solver(solver: Any) -> SubproblemSolver | None:
    """Return ``solver`` if it is a solver instance or None; else raise."""
    if solver is None or isinstance(solver, SubproblemSolver):
        return solver
    raise TypeError(
        f"solver is {solver!r}; pass None, or an instance of a SubproblemSolver "
        "such as trsub.OBS()."
    )


def solve(
    B: Any,
    g: Any,
    radius: float,
    solver: SubproblemSolver | None = None,
    *,
    comm: Any = None,
) -> Solution:
    """Minimize ``g'p + p'Bp/2`` subject to ``||p|| <= radius``.

    Parameters
    ----------
    B : operator, matrix or callable
        Real and symmetric: a compact operator, a SciPy or PyLops operator, a
        sparse or dense matrix, or a function ``v -> B v``.
    g : array_like
        The gradient, of any shape. The step has the same.
    radius : float
        Finite, and zero or more.
    solver : SubproblemSolver, optional
        By default :class:`OBS` for a compact operator, :class:`MoreSorensen` for
        a dense array up to n = 3000, and :class:`SSM` for all else.
    comm : mpi4py communicator, optional
        Over which g is split; needed only if neither B nor g carries it.

    Returns
    -------
    Solution

    Examples
    --------
    >>> import trsub
    >>> B = trsub.CompactMatrix(2.0, [[1.0], [0.0]], [[2.0]])  # diag(4, 2)
    >>> trsub.solve(B, [4.0, 2.0], radius=10.0).step
    array([-1., -1.])
    """
    chosen = checked_solver(solver) or best_solver(
        B, split=comm is not None or comm_of(g) is not None
    )
    return chosen.solve(B, g, radius, **({} if comm is None else {"comm": comm}))
