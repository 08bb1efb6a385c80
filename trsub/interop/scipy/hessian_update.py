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
from trsub.operators.models import Model, check_model, check_settings, own_operator
from trsub.operators.quasi_newton import CompactQuasiNewton
from trsub.space import Ranks, kernels
from trsub.storage import keys, pickles
from trsub.storage.legacy import pickled_objects
from trsub.storage.pickles import Record, Recorded
from trsub.updates.gamma import GammaRule

# More than the rejections in a row that SciPy's radius rule usually makes.
_MOST_HELD = 12


class HessianUpdate(Recorded, HessianUpdateStrategy):  # type: ignore[misc]
    """A SciPy ``HessianUpdateStrategy`` that takes O(n*m) memory.

    Pass it as ``hess`` to trust-constr, trust-ncg, trust-krylov or Newton-CG, or
    to a ``NonlinearConstraint``. Each use needs an object of its own.

    Parameters
    ----------
    model : type, instance or factory of CompactQuasiNewton, default LBFGS
        An instance is copied, with its memory, gamma rule and pairs. A factory,
        such as a ``functools.partial``, is called with n.
    memory : int, default 10
    gamma : float or GammaRule, optional
        Both as for the class, but the default rule is that of :func:`minimize`.
        For L-SR1 that keeps B definite, so pass ``LargestGamma()`` for a
        constraint with negative curvature. With a number, and a memory that
        never fills, the matrix is that of SciPy's ``BFGS`` or ``SR1`` with this
        ``init_scale``.

    Notes
    -----
    After rejecting a step, trust-krylov goes on with the Lanczos vectors that it
    has, and gives up if the matrix has changed meanwhile. In just that situation
    the rejected step's pair is held back until a step is accepted.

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
        # Bad settings should fail here, not inside SciPy. A function may need
        # the true size, so it has to wait.
        if isinstance(model, CompactQuasiNewton):
            check_settings(model, memory, gamma)
            memory = None
        elif isinstance(getattr(model, "func", model), type):
            own_operator(model, memory, 1, Ranks(), gamma)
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
        for s, y in self._held.release():
            B.update(s, y)
        return B

    def initialize(self, n: int, approx_type: str) -> None:
        """Start anew for n variables, as "hess" or as its inverse, "inv_hess"."""
        if approx_type not in ("hess", "inv_hess"):
            raise ValueError(
                f"approx_type is {approx_type!r}; pass 'hess' or 'inv_hess'."
            )
        self._operator = own_operator(self._model, self._memory, n, Ranks(), self._gamma)
        self._inverted, self._held = approx_type == "inv_hess", _PendingPairs()

    def update(self, delta_x: ArrayLike, delta_grad: ArrayLike) -> None:
        """Take in a pair. SciPy also passes those of failed trials, so NaN is skipped."""
        B = self._started()
        s = _checks.vector("delta_x", delta_x, B.shape[0])
        y = _checks.vector("delta_grad", delta_grad, B.shape[0])
        if not (kernels.is_finite(s) and kernels.is_finite(y)):
            return
        self._held.add(s, y)
        if len(self._held.pairs) > _MOST_HELD:
            B.update(*self._held.pairs.pop(0))

    def dot(self, p: ArrayLike) -> Any:
        """Return the product with p."""
        resumed = self._held.note_product(kernels.norm(_checks.vector("p", p)))
        B = self._started() if resumed else self.operator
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
        if self._operator is None:
            raise RuntimeError("The size is not known yet; call initialize(n, 'hess').")
        return self._operator


@attrs.define
class _PendingPairs:
    """The pairs since the last product, and whether a Lanczos run is being resumed.

    SciPy's trust-region loop multiplies by its step, passes that step's pair, and
    on rejection passes the pair reversed. A solver that then starts afresh first
    multiplies by the gradient again. Vectors are recognised by their lengths.
    """

    pairs: list[tuple[Array, Array]] = attrs.Factory(list)
    first_product_length: float = math.nan
    last_product_length: float = math.nan
    step_was_rejected: bool = False
    awaits_first_product: bool = True

    def add(self, s: Array, y: Array) -> None:
        self.step_was_rejected, self.awaits_first_product = False, True
        if self.pairs and all(map(np.array_equal, self.pairs[-1], (-s, -y))):
            self.step_was_rejected = math.isclose(
                kernels.norm(s), self.last_product_length, rel_tol=1e-3
            )
        elif not (self.pairs and all(map(np.array_equal, self.pairs[-1], (s, y)))):
            self.pairs.append((s.copy(), y.copy()))

    def note_product(self, length: float) -> bool:
        """Tell whether this product must still use the matrix without the pairs."""
        if self.awaits_first_product and length:
            self.step_was_rejected &= length != self.first_product_length
            self.awaits_first_product = False
            if not self.step_was_rejected:
                self.first_product_length = length
        self.last_product_length = length
        return self.step_was_rejected

    def release(self) -> list[tuple[Array, Array]]:
        pairs, self.pairs = self.pairs, []
        return pairs
