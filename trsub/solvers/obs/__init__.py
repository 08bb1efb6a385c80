"""The orthonormal basis SR1 (OBS) method for the trust-region subproblem.

"The paper" in this package is J. Brust, J. B. Erway and R. F. Marcia, "On solving L-SR1
trust-region subproblems", Computational Optimization and Applications 66 (2017). The
numbers of sections, equations and theorems are those of the version dated July 31, 2018.
``trsub.operators`` implements its Section 2, and this package its Section 3.

The subproblem (1) is to minimize ``g'p + p'Bp/2`` subject to ``||p|| <= delta``. By
Theorem 1, a feasible p is a global solution if and only if there is a ``sigma >= 0`` for
which ``B + sigma*I`` is positive semidefinite and (2) holds::

    (B + sigma*I) p = -g,        sigma * (delta - ||p||) = 0.

In the eigenbasis of B, the first equation is the diagonal system (9). B has k *stored*
eigenvectors, the columns of P_parallel, whose span is the *stored subspace*. Its
orthogonal *complement*, the range of P_perp, has the single eigenvalue gamma. So k + 1
eigenvalues and k + 1 coordinates of g determine the solution. (The paper counts k + 1
stored eigenvectors, and gives gamma the index k + 2.) Here k can be less than the number
of columns of Q, since a quasi-Newton matrix leaves out those with the eigenvalue gamma.

Algorithm 1 in the code
-----------------------
Q and R M R' are built with B, and ``B.spectrum()`` completes the first row below.
``OBS._solve`` in ``solver.py`` runs the rest in order. Around it, ``solve_in_eigenbasis``
checks the step's value by a product if rounding in the eigenvalues could change it::

    The paper                                  The code
    Psi = QR, R M R' = U Lambda_hat U', (7)    B.spectrum()
    g_parallel, ||g_perp||                     Spectrum.split(g)
    lambda_min, the a_j                        DiagonalProblem.of (diagonal.py)
    the tests on lambda_min and phi_bar        solve_diagonal (cases.py)
    Newton's method, Algorithm 2               solve_on_boundary (secular.py)
    p* from (13) or (14)                       Split.combine

``cases.py`` has a table of the paper's cases. ``shape_changing.py`` uses the same parts
for other norms, and is not in the paper.

Symbols
-------
Here ``problem`` is a ``DiagonalProblem``, and ``split`` is ``spectrum.split(g)``::

    The paper                          The code
    delta                              radius
    p*, sigma*, Q(p*)                  Solution.step, .multiplier, .value
    g_parallel, ||g_perp||             split.inside, split.outside
    lambda_i, a_i of Section 3.1       problem.values, problem.coordinates
    v of (9)                           DiagonalSolution.step
    lambda_min                         problem.lowest
    max(0, -lambda_min)                problem.least_multiplier
    p_u; p* of (12); p_hat* of (14)    problem.shortest_step, in coordinates
    phi_bar(max(0, -lambda_min)) >= 0  problem.fits

Departures from the paper
-------------------------
``trsub.operators`` lists those that concern B, and docs/method.rst tabulates both.

- The step is always built from its coordinates in the eigenbasis, as in (13). The
  Sherman-Morrison-Woodbury formula (11) is not used, because it divides by
  ``gamma + sigma``, which may be zero or tiny.
- ``||g_perp||^2 = ||g||^2 - ||g_parallel||^2``, below (10), cancels if g is nearly in the
  stored subspace. If over three quarters of ``||g||^2`` cancel, the component of g in the
  complement is formed and reorthogonalized.
- The unknown of Newton's method is the distance of sigma from its least allowed value,
  and the iteration stops at working precision, not at a tolerance; see ``secular.py``.
- The paper's exact tests for zero allow for rounding errors; see ``diagonal.py``.
- In the hard case with ``lambda_min = gamma``, the paper takes as u_min the first nonzero
  projection of a coordinate vector e_j onto the complement. That may be nonzero by
  rounding alone, so the code takes an e_j whose projection is large.
"""

from trsub.solvers.obs.cases import (
    DEFAULT_HANDLERS,
    BoundaryDefinite,
    BoundaryIndefinite,
    BoundarySingular,
    CaseHandler,
    HardGamma,
    HardStored,
    Interior,
    SingularInterior,
    solve_diagonal,
)
from trsub.solvers.obs.diagonal import DiagonalProblem, DiagonalSolution
from trsub.solvers.obs.solver import OBS
from trsub.storage.public_names import publish as _publish

__all__ = [
    "DEFAULT_HANDLERS",
    "OBS",
    "BoundaryDefinite",
    "BoundaryIndefinite",
    "BoundarySingular",
    "CaseHandler",
    "DiagonalProblem",
    "DiagonalSolution",
    "HardGamma",
    "HardStored",
    "Interior",
    "SingularInterior",
    "solve_diagonal",
]

_publish(__name__)
