"""Limited-memory Hessians for SciPy's own methods."""

import math
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import HessianUpdateStrategy

from trsub import _checks
from trsub._checks import Array
from trsub.operators.lbfgs import LBFGS
from trsub.operators.models import Model, check_model, check_settings, operator_from_model
from trsub.operators.quasi_newton import CompactQuasiNewton
from trsub.space import Ranks, kernels
from trsub.storage import keys, pickles
from trsub.storage.legacy import pickled_objects
from trsub.storage.pickles import Record, Recorded
from trsub.updates.gamma import GammaRule

# At most this number of pairs is withheld from the matrix. It exceeds the number of
# consecutive steps that SciPy's trust-region methods usually reject.
_MAX_PENDING_PAIRS = 12
# A step s counts as the vector of the last product if their norms agree to this fraction.
_SAME_NORM_TOLERANCE = 1e-3


class HessianUpdate(Recorded, HessianUpdateStrategy):  # type: ignore[misc]
    """A SciPy ``HessianUpdateStrategy`` that takes O(n*m) memory.

    Pass it as ``hess`` to trust-constr, trust-ncg, trust-krylov or Newton-CG, or
    to a ``NonlinearConstraint``. Each use needs a separate object.

    Parameters
    ----------
    model : type, instance or factory of CompactQuasiNewton, default LBFGS
        An instance is copied, with its memory, gamma rule and pairs. A factory,
        such as a ``functools.partial``, is called with n.
    memory : int, default 10
    gamma : float or GammaRule, optional
        ``memory`` and ``gamma`` are as for the model's class, but the default gamma
        rule is that of :func:`minimize`. For L-SR1 that rule keeps B positive
        definite, so pass ``LargestGamma()`` for a constraint with negative curvature.
        If ``gamma`` is a number and the memory never fills, the matrix equals that of
        SciPy's ``BFGS`` or ``SR1`` with ``init_scale=gamma``.

    See Also
    --------
    LSR1, LBFGS : The operators that it can hold.

    Notes
    -----
    After rejecting a step, trust-krylov reuses its Lanczos vectors, and fails if the
    matrix has changed since it computed them. In that situation only, the update with
    the rejected step's pair is postponed until a step is accepted.

    Examples
    --------
    >>> import trsub
    >>> from scipy.optimize import minimize, rosen, rosen_der
    >>> hess = trsub.HessianUpdate(trsub.LBFGS)
    >>> result = minimize(rosen, [0, 0], jac=rosen_der, hess=hess, method="trust-constr")
    >>> result.x.round(5)
    array([1., 1.])
    """

    _RECORDED = frozenset(
        {"_model", "_memory", "_gamma", "_inverted", "_operator", "_held"}
    )
    _record_from_legacy_state = staticmethod(pickled_objects.hessian_update)

    def __init__(
        self,
        model: Model = LBFGS,
        memory: int | None = None,
        gamma: float | GammaRule | None = None,
    ) -> None:
        # Invalid settings should raise here rather than inside SciPy, so a class, or a
        # partial of one, is tried with n = 1. Any other factory may need the true n, and
        # is not called before initialize.
        if isinstance(model, CompactQuasiNewton):
            check_settings(model, memory, gamma)
            memory = None
        elif isinstance(getattr(model, "func", model), type):
            operator_from_model(model, memory, 1, Ranks(), gamma)
        else:
            check_model(model)
        self._model = model
        self._memory, self._gamma = memory, gamma
        self._inverted = False
        self._operator: CompactQuasiNewton | None = None
        self._held = _PendingPairs()

    @property
    def operator(self) -> CompactQuasiNewton:
        """The approximation of the Hessian, once SciPy has called ``initialize``."""
        B = self._started()
        for s, y in self._held.pop_all():
            B.update(s, y)
        return B

    def initialize(self, n: int, approx_type: str) -> None:
        """Restart with n variables, to represent B ("hess") or B^-1 ("inv_hess")."""
        if approx_type not in ("hess", "inv_hess"):
            raise ValueError(
                f"approx_type is {approx_type!r}; pass 'hess' or 'inv_hess'."
            )
        self._operator = operator_from_model(
            self._model, self._memory, n, Ranks(), self._gamma
        )
        self._inverted = approx_type == "inv_hess"
        self._held = _PendingPairs()

    def update(self, delta_x: ArrayLike, delta_grad: ArrayLike) -> None:
        """Update the matrix with the pair ``s = delta_x``, ``y = delta_grad``.

        A pair that is not finite is skipped, since SciPy also passes the pairs of trial
        points at which the evaluation failed.
        """
        B = self._started()
        s = _checks.vector("delta_x", delta_x, B.shape[0])
        y = _checks.vector("delta_grad", delta_grad, B.shape[0])
        if not (kernels.is_finite(s) and kernels.is_finite(y)):
            return
        self._held.add(s, y)
        if len(self._held.pairs) > _MAX_PENDING_PAIRS:
            B.update(*self._held.pairs.pop(0))

    def dot(self, p: ArrayLike) -> Any:
        """Return ``B @ p``, or ``B.solve(p)`` if initialized with "inv_hess"."""
        resumes_lanczos = self._held.record_product(kernels.norm(_checks.vector("p", p)))
        # Reading self.operator applies the pending pairs.
        B = self._started() if resumes_lanczos else self.operator
        return B.solve(p) if self._inverted else B @ p

    __matmul__ = dot  # which older releases of SciPy do not provide

    def get_matrix(self) -> Array:
        """Return the dense matrix, for n up to 10,000."""
        B = self.operator
        dense = B.todense()
        return B.solve(np.eye(len(dense))) if self._inverted else dense

    def __repr__(self) -> str:
        shown = self._model if self._operator is None else self._operator
        return f"HessianUpdate({getattr(shown, '__name__', shown)})"

    def _record(self) -> Record:
        return {
            "model": pickles.model_entry(self._model),
            "memory": self._memory,
            "gamma": self._gamma,
            "inverted": self._inverted,
            "operator": self._operator,
            "held": pickles.entries(self._held, keys.PENDING_PAIRS),
        }

    def _restore(self, record: Record) -> None:
        self._model = pickles.model_of_entry(record["model"])
        self._operator = record["operator"]
        self._memory, self._gamma = record["memory"], record["gamma"]
        self._inverted = record["inverted"]
        self._held = _PendingPairs(**pickles.fields(record["held"], keys.PENDING_PAIRS))

    def _started(self) -> CompactQuasiNewton:
        """Return the operator without applying the pending pairs."""
        if self._operator is None:
            raise RuntimeError("The size is not known yet; call initialize(n, 'hess').")
        return self._operator


@attrs.define
class _PendingPairs:
    """The pairs that have not been applied to the matrix yet, and when they may be.

    The matrix must not change while trust-krylov reuses its Lanczos vectors after a
    rejected step. SciPy does not announce that, so it is inferred from the calls:

    1. SciPy's trust-region loop multiplies by its step s, and passes the pair (s, y).
    2. If it rejects the step, it then passes (-s, -y).
    3. A subproblem solver that starts from scratch then multiplies by the gradient
       again. Any other product means that the solver resumes its Lanczos process.

    Vectors are recognized by their norms, so that none has to be stored.

    Attributes
    ----------
    pairs : list of (s, y)
        Oldest first.
    first_product_length : float
        The norm of the first vector multiplied in the latest solve from scratch.
    last_product_length : float
        The norm of the vector that was multiplied most recently.
    step_was_rejected : bool
        Whether the last step was rejected, and the solver has not started from scratch.
    awaits_first_product : bool
        Whether no nonzero vector has been multiplied since the last pair.
    """

    pairs: list[tuple[Array, Array]] = attrs.Factory(list)
    first_product_length: float = math.nan
    last_product_length: float = math.nan
    step_was_rejected: bool = False
    awaits_first_product: bool = True

    def add(self, s: Array, y: Array) -> None:
        """Store a copy of (s, y), unless it repeats or reverses the last pair."""
        self.step_was_rejected = False
        self.awaits_first_product = True
        if self.pairs and _are_equal(self.pairs[-1], (-s, -y)):
            self.step_was_rejected = math.isclose(
                kernels.norm(s), self.last_product_length, rel_tol=_SAME_NORM_TOLERANCE
            )
        elif not (self.pairs and _are_equal(self.pairs[-1], (s, y))):
            self.pairs.append((s.copy(), y.copy()))

    def record_product(self, length: float) -> bool:
        """Record a product with a vector of this norm, and tell whether Lanczos resumes.

        If it does, the product must use the matrix without the pending pairs.
        """
        if self.awaits_first_product and length:
            self.step_was_rejected &= length != self.first_product_length
            self.awaits_first_product = False
            if not self.step_was_rejected:
                self.first_product_length = length
        self.last_product_length = length
        return self.step_was_rejected

    def pop_all(self) -> list[tuple[Array, Array]]:
        """Remove and return all pairs, oldest first."""
        pairs, self.pairs = self.pairs, []
        return pairs


def _are_equal(pair: tuple[Array, Array], other: tuple[Array, Array]) -> bool:
    return all(map(np.array_equal, pair, other))
