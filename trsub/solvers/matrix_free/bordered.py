"""The lowest eigenpairs of LSTRS's bordered matrix [[alpha, g'], [g, B]].

For an eigenvalue lambda with the eigenvector (nu, u), the last n rows say that
``(B - lambda*I) u = -nu*g``. So if nu is not zero, ``x = u / nu`` is a stationary step
for the multiplier -lambda. The eigenpairs come from ARPACK, or for small n from a dense
eigendecomposition.
"""

import inspect

import attrs
import numpy as np
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

from trsub._checks import Array
from trsub._threads import one_blas_thread
from trsub.solvers.matrix_free.problem import KrylovProblem


@attrs.frozen
class _ArpackSettings:
    eigenpairs: int
    lanczos_vectors: int
    max_restarts: int


_TWO_PAIRS = _ArpackSettings(eigenpairs=2, lanczos_vectors=24, max_restarts=60)
# For a single eigenvalue below a dense cluster, in which the second converges slowly.
_ONE_PAIR = _ArpackSettings(eigenpairs=1, lanczos_vectors=24, max_restarts=150)
# For a small cluster of lowest eigenvalues, which is best computed as a whole.
_WHOLE_CLUSTER = _ArpackSettings(eigenpairs=8, lanczos_vectors=48, max_restarts=10**6)
# Each time that ARPACK fails to converge, the next of these settings takes over.
_ATTEMPTS = (_TWO_PAIRS, _ONE_PAIR, _WHOLE_CLUSTER)
# After such a failure, a matrix of up to this size is formed instead, which is cheaper.
_DENSE_LIMIT_AFTER_FAILURE = 500
# The weight of a random vector in ARPACK's start. Without it, a start from the previous
# eigenvectors could be orthogonal to the lowest one.
_RANDOM_START_WEIGHT = 1e-2
# With a smaller first entry nu, the step u / nu is too long to be of use.
_LEAST_USEFUL_NU = 1e-2
# After a breakdown, ARPACK restarts from a random vector. Before SciPy 1.17, it draws
# that vector from a generator of its own.
_EIGSH_TAKES_RNG = "rng" in inspect.signature(eigsh).parameters


@attrs.frozen(eq=False)
class Eigenpair:
    """An eigenvalue with its unit eigenvector (nu, u), where nu >= 0."""

    value: float
    nu: float
    u: Array

    @property
    def gives_step(self) -> bool:
        """Whether u/nu is a useful solution of ``(B - value*I) x = -g``."""
        return self.nu > _LEAST_USEFUL_NU

    @property
    def step_norm(self) -> float:
        """The norm of the step u/nu."""
        return float(np.linalg.norm(self.u)) / self.nu if self.nu else np.inf


class BorderedMatrix:
    """Computes eigenpairs for a sequence of alphas, each time starting from the last."""

    def __init__(self, problem: KrylovProblem, seed: int) -> None:
        self._problem = problem
        self._rng = np.random.default_rng(seed)
        self._size = problem.B.n + 1
        self._warm_start = np.zeros(self._size)
        self._attempt = 0  # an index into _ATTEMPTS
        self._dense: Array | None = None

    def add_to_start(self, direction: Array) -> None:
        """Add an eigenvector of B that ARPACK has missed to its next start vector."""
        self._warm_start[1:] += direction / np.linalg.norm(direction)

    def lowest_eigenpairs(
        self, alpha: float, tolerance: float, needs_second: bool
    ) -> list[Eigenpair]:
        """Return the two lowest eigenpairs, with residual norms up to ``tolerance``.

        If ARPACK does not converge, the list is empty, and later calls use other
        settings. Those may give only the lowest pair, unless ``needs_second``.
        """
        if needs_second and _ATTEMPTS[self._attempt] is _ONE_PAIR:
            self._attempt += 1
        has_failed = self._attempt > 0
        dense_limit = (
            _DENSE_LIMIT_AFTER_FAILURE if has_failed else _TWO_PAIRS.lanczos_vectors
        )
        if self._size <= dense_limit:
            values, vectors = self._by_dense_matrix(alpha)
        else:
            try:
                with one_blas_thread() as limit:
                    values, vectors = self._by_arpack(alpha, tolerance, limit)
            except ArpackError:
                if self._attempt == len(_ATTEMPTS) - 1:
                    raise
                self._attempt += 1
                return []
        vectors = vectors * np.where(vectors[0] < 0, -1, 1)
        self._warm_start = vectors.sum(axis=1)
        return [
            Eigenpair(float(values[i]), float(vectors[0, i]), vectors[1:, i].copy())
            for i in np.argsort(values)[:2]
        ]

    def _times(self, alpha: float, y: Array) -> Array:
        """Return the product of the bordered matrix with y."""
        g = self._problem.g
        product = np.empty(len(y))
        product[0] = alpha * y[0] + g @ y[1:]
        product[1:] = self._problem.times(y[1:]) + y[0] * g
        return product

    def _by_dense_matrix(self, alpha: float) -> tuple[Array, Array]:
        if self._dense is None:
            self._dense = np.array([self._times(0.0, y) for y in np.eye(self._size)])
        self._dense[0, 0] = alpha
        values, vectors = np.linalg.eigh(self._dense)
        return values[:2], vectors[:, :2]

    def _by_arpack(
        self, alpha: float, tolerance: float, limit: one_blas_thread
    ) -> tuple[Array, Array]:
        n, settings = self._size, _ATTEMPTS[self._attempt]
        # ARPACK's tolerance is relative to the eigenvalue, so an eigenvalue near zero
        # would hardly converge. The shift moves the lowest one well below zero.
        shift = 2 + max(self._problem.lowest_upper_bound, 0.0) + max(alpha, 0.0)

        def shifted_product(y: Array) -> Array:
            with limit.suspended():
                return self._times(alpha, y) - shift * y

        shifted = LinearOperator((n, n), shifted_product, dtype=np.float64)
        values, vectors = eigsh(
            shifted,
            settings.eigenpairs,
            which="SA",
            v0=self._warm_start
            + np.append(1.0, self._problem.start) * _RANDOM_START_WEIGHT,
            ncv=settings.lanczos_vectors,
            maxiter=settings.max_restarts,
            tol=tolerance / (shift + 1),
            **({"rng": self._rng} if _EIGSH_TAKES_RNG else {}),
        )
        return values + shift, vectors
