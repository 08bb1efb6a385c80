"""Compact symmetric operators, and the limited-memory quasi-Newton matrices among them.

"The paper" in this package is J. Brust, J. B. Erway and R. F. Marcia, "On solving L-SR1
trust-region subproblems", Computational Optimization and Applications 66 (2017). The
numbers of sections and equations are those of the version dated July 31, 2018. This
package implements its Section 2, and ``trsub.solvers.obs`` its Section 3.

A *compact operator* is the matrix (5). With ``Psi = QR`` it takes the form (6), in which
it is stored::

    B = gamma*I + Psi @ M @ Psi' = gamma*I + Q @ core @ Q',        core = R @ M @ R'.

Terms
-----
n-vector
    A vector of the problem's variables. It may be on a device or split over MPI ranks.
frame
    The n-by-k matrix Q with orthonormal columns, stored as ``Q' = transform @ rows``
    with n-vectors as ``rows`` and a small ``transform``. See ``trsub.basis``.
basis
    A frame that can be extended and compressed, with the buffer that holds its rows.
coordinates
    The k numbers Q'v of an n-vector v.
core
    The k-by-k matrix ``Q'(B - gamma*I)Q``.
pair, window
    A pair (s, y) is a step and the change of the gradient along it. The window holds the
    coordinates of the latest pairs, and the gamma and the core that they give. See
    ``trsub.updates.window``.
engine
    The private object that holds an operator's basis, gamma, core and window.
stored subspace, complement
    The span of the eigenvectors that a ``Spectrum`` stores, and its orthogonal
    complement, on which B is ``gamma*I``. This gamma is the engine's. It differs from
    the one that starts the recursion if the rule defines ``complement_gamma``.
compact form
    A formula such as (4) for the result of the recursion, which a type declares by the
    optional hook ``_compact_form_from_gram``. See ``trsub.updates.compact_forms``, and
    ``trsub.updates.shifted_systems`` for the solves that ``minimize`` derives from it.
spectral interface, Woodbury interface
    The methods that follow from the eigendecomposition, and those that solve with
    ``B + shift*I``. Multiples, sums and inverses have both; see ``spectral.py``.

The paper in the code
---------------------
::

    The paper                           The code
    the SR1 update (3)                  LSR1.admits, LSR1.correction (lsr1.py)
    the compact representation (4)      SR1Form (trsub.updates.compact_forms)
    M, the number of pairs kept         memory (quasi_newton.py)
    S_k, Y_k                            B.pairs(); in coordinates, window.S and window.Y
    gamma, Psi, M of (4) and (5)        the arguments of CompactMatrix (compact.py)
    k + 1, the number of columns        m for Psi, S and Y; k for Q
    Q, R M R' of (6)                    engine.basis.frame, engine.core (engine.py)
    Lambda_hat, U                       Engine._eigenpairs
    Lambda_1, P_parallel = QU of (7)    Spectrum.values, and its frame (spectrum.py)
    Lambda_2 of (7)                     Spectrum.gamma, Spectrum.gamma_multiplicity
    lambda_min                          Spectrum.min

Departures from the paper
-------------------------
``trsub.solvers.obs`` lists those of the solver, and docs/method.rst tabulates both.

- The paper assumes that Psi has full column rank, and Algorithm 1 may take R from the
  Cholesky factorization of Psi'Psi. Real pairs are nearly dependent, so the code uses
  that factor only if Psi is well conditioned. Otherwise it orthogonalizes the columns
  first, and drops those that hold only rounding error.
- The M of (4) is an inverse that need not exist once a pair is dropped or gamma changes.
  The quasi-Newton classes never form Psi. Their Q spans both S and Y, and the core comes
  from the coordinates of the pairs: by (4) if no pair is skipped, and otherwise by the
  recursion (3). The same code thus serves L-BFGS and any other update formula.
- An SR1 update is skipped if its denominator is small, and not only if it is zero. In
  single precision, y is made orthogonal to s if s'y is only rounding error.
- The paper assumes ``gamma != 0`` and an invertible M. The code assumes neither.
- The paper sets ``lambda_min = min(lambda_1, gamma)``. If Q spans the whole space, gamma
  is not an eigenvalue, so the code keeps its multiplicity, which may be 0.
"""
