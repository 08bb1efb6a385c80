"""The base class of limited-memory quasi-Newton operators.

As in Section 2 of the paper (see ``trsub.operators``), B results from updating
``B0 = gamma*I`` with the latest pairs (s, y). An update changes B only within the span of
the pairs. So for an orthonormal basis Q of that span, ``Q'BQ`` results from the same
updates of the k-by-k ``gamma*I`` with the coordinates (Q's, Q'y).

A subclass therefore defines its formula on small dense matrices only. The operator's
``PairEngine`` maintains Q, and runs that recursion again after every update. This takes
the place of the paper's compact representation (4).
"""

import abc
from types import ModuleType
from typing import Any, ClassVar, Self

from numpy.typing import ArrayLike

from trsub import _checks
from trsub._checks import Array
from trsub.basis import Frame
from trsub.operators.compact import (
    CompactMatrix,
    as_columns,
    attach,
    checked_space,
    engine_of,
    move_to,
)
from trsub.operators.description import describe_rule
from trsub.operators.engine import PairEngine
from trsub.operators.symmetric import local_vector
from trsub.space import Ranks, library_of
from trsub.storage.pickles import Record
from trsub.updates.gamma import FixedGamma, GammaRule, LatestGamma
from trsub.updates.window import Recursion, Window

# `from_pairs` rejects an S as transposed if it has more columns than rows, and more
# columns than this.
_MAX_PLAUSIBLE_PAIRS = 16
# If `memory` is given, that limit is the larger of `memory` and this.
_MAX_PLAUSIBLE_PAIRS_WITH_MEMORY = 200
# The memory of an operator that `from_pairs` builds from no pairs.
_MEMORY_WITHOUT_PAIRS = 10


class CompactQuasiNewton(CompactMatrix, metaclass=abc.ABCMeta):
    """A quasi-Newton matrix built from ``gamma*I`` and the latest pairs (s, y).

    A subclass defines :meth:`admits` and :meth:`correction` on small dense matrices.
    It inherits the products, solves, eigenvalues and storage. For speed, it may also
    declare its compact form; see the notes.

    Parameters
    ----------
    n : int
        The number of variables; with ``comm``, of those on this rank.
    memory : int, default 10
        The largest number of pairs to keep.
    gamma : float or GammaRule, optional
        A fixed number, or a rule. By default the class's ``default_gamma``.
        Under a rule, gamma is 1 until the first pair is stored.
    comm : mpi4py communicator, optional
        If given, every n-vector holds this rank's rows only.
    xp : module, optional
        An array library such as ``torch`` or ``jax.numpy``. The operator then works
        on the device of its first pair and in that precision; see :doc:`/arrays`.

    See Also
    --------
    LSR1, LBFGS : The built-in subclasses.
    GammaRule : Chooses gamma, and the eigenvalue outside the span of the pairs.
    PreconditionedQuasiNewton : Starts any subclass from another matrix than ``gamma*I``.
    trsub.testing.check_quasi_newton : Checks a subclass.

    Notes
    -----
    After every update, B is the textbook recursion from ``gamma*I`` over
    :meth:`pairs`, run from the start in an orthonormal basis of their span. The update
    by an older pair may become ill defined when gamma changes or a pair is dropped.
    That pair stays in the memory, but is not *in use* while its update is ill defined.

    The optional hook ``_compact_form_from_gram(self, gram)`` replaces that recursion by
    a few matrix products. ``gram.SS``, ``gram.SY`` and ``gram.YY`` are S'S, S'Y and Y'Y
    of m pairs, oldest first, with Y divided by gamma and each pair scaled so that its s
    has a length near 1. The hook returns ``(weights, middle)``, of the shapes (2m, r)
    and (r, r), for which::

        B / gamma = I + W @ inv(middle) @ W',        W = [S, Y] @ weights.

    It must return None unless :meth:`admits` is sure to accept every pair. The recursion
    is then run, as it is if ``middle`` is nearly singular, or if a further subclass
    overrides :meth:`admits` or :meth:`correction`.

    Examples
    --------
    The Powell-symmetric-Broyden update is defined for every nonzero step.

    >>> import numpy as np
    >>> import trsub
    >>> class PSB(trsub.CompactQuasiNewton):
    ...     def admits(self, B, s, y):
    ...         return True
    ...     def correction(self, B, s, y, earlier):
    ...         r = y - B @ s  # s has length 1
    ...         return np.outer(r, s) + np.outer(s, r) - (r @ s) * np.outer(s, s)
    >>> B = PSB(3, memory=5, gamma=1.0)
    >>> s, y = [1.0, 0.0, 0.0], [3.0, 1.0, 0.0]
    >>> B.update(s, y)
    True
    >>> np.allclose(B @ s, y)
    True
    >>> print(trsub.solve(B, [1.0, 1.0, 1.0], radius=0.5).case)
    boundary_definite
    """

    #: The rule used where ``gamma`` is None.
    default_gamma: ClassVar[GammaRule] = LatestGamma()
    #: The default rule inside ``minimize`` and ``HessianUpdate``. If this is None,
    #: they use ``default_gamma`` too.
    descent_gamma: ClassVar[GammaRule | None] = None
    #: Whether the formula needs ``gamma > 0``.
    needs_positive_gamma: ClassVar[bool] = False

    _engine: PairEngine

    def __init__(
        self,
        n: int,
        memory: int = 10,
        gamma: float | GammaRule | None = None,
        *,
        comm: Any = None,
        xp: ModuleType | None = None,
    ) -> None:
        ranks = Ranks(comm)
        with ranks.raising_on_all_ranks():
            n = _checks.count("n", n, least=0 if ranks.size > 1 else 1)
            memory, library = _checks.count("memory", memory), library_of(xp)
            rule = self._checked_rule(library.download(gamma))
            gamma = _initial_gamma(rule or self.default_gamma)
            ranks.expect_equal(memory=memory, gamma=gamma)
        frame = Frame.empty(checked_space("n", n, ranks, library))
        attach(self, PairEngine(frame, Window.empty(gamma), memory, rule))
        CompactQuasiNewton.reset(self)  # a subclass may have a gamma_rule of its own

    @abc.abstractmethod
    def admits(self, B: Array, s: Array, y: Array) -> bool:
        """Tell whether the update of the small matrix B by (s, y) is well defined.

        The arguments are scaled as for :meth:`correction`. Compare ratios only, so that
        the answer does not depend on units.
        """

    @abc.abstractmethod
    def correction(self, B: Array, s: Array, y: Array, earlier: Array) -> Array:
        """Return the symmetric matrix that the update by (s, y) adds to B.

        The range of that matrix must lie in the span of the pairs, or ValueError is
        raised. So it cannot scale all of B; use a :class:`GammaRule` for that.

        Parameters
        ----------
        B : ndarray, shape (k, k)
            The matrix so far, in an orthonormal basis that spans the pairs.
        s, y : ndarray, shape (k,)
            The coordinates of the pair in that basis. Each pair is scaled so that s
            has the 2-norm 1. B and y are also divided by a common factor that is near
            their size.
        earlier : ndarray, shape (k, j)
            The steps of the updates that B already includes, with the 2-norm 1 and
            oldest first. Most formulas ignore them.
        """

    @classmethod
    def from_pairs(
        cls,
        S: ArrayLike,
        Y: ArrayLike,
        gamma: float | GammaRule | None = None,
        memory: int | None = None,
        *,
        comm: Any = None,
        xp: ModuleType | None = None,
        **settings: Any,
    ) -> Self:
        """Return the operator that updating with each pair in turn gives.

        Parameters
        ----------
        S, Y : array_like, shape (n, m)
            The steps and the changes of the gradient, oldest first. Both are
            copied. Arrays with ``m > max(n, 16)`` are rejected as transposed. If
            ``memory`` is given, that limit is ``max(n, memory, 200)``.
        gamma, comm, xp
            As for the class.
        memory : int, optional
            By default m, or 10 if there are no pairs.
        **settings
            Further arguments for a subclass's constructor.
        """
        ranks = Ranks(comm)
        with ranks.raising_on_all_ranks():
            library = library_of(xp, S)
            steps, changes = as_columns("S", S, library), as_columns("Y", Y, library)
            if steps.shape != changes.shape:
                raise ValueError(
                    f"S has shape {tuple(steps.shape)} and Y has shape "
                    f"{tuple(changes.shape)}; both must be n-by-m, so check whether one "
                    "is transposed."
                )
            n, m = steps.shape
            if memory is None:
                memory = m or _MEMORY_WITHOUT_PAIRS
                plausible_pairs = _MAX_PLAUSIBLE_PAIRS
            else:
                memory = _checks.count("memory", memory)
                plausible_pairs = max(_MAX_PLAUSIBLE_PAIRS_WITH_MEMORY, memory)
            ranks.expect_equal(pairs=m)
        if m > max(checked_space("S", n, ranks, library).dimension, plausible_pairs):
            raise ValueError(
                f"S and Y have shape {(n, m)}, which looks transposed: each pair "
                "is a column, so pass S.T and Y.T. If there really are more pairs "
                f"than variables, pass memory={m} or call update for each."
            )
        if comm is not None:
            settings["comm"] = comm
        B = cls(n, memory=memory, gamma=library.download(gamma), **settings)
        if xp is not None:  # a subclass's constructor need not know of xp
            move_to(B, library)
        # The pairs that fit in the memory are orthogonalized as one block. The others
        # follow one at a time, since the basis has room for only a few more.
        fitting = min(memory, m)
        for block in [slice(0, fitting), *(slice(j, j + 1) for j in range(fitting, m))]:
            B._engine.update_with_rows(B, steps.T[block, :], changes.T[block, :])
        return B

    @property
    def memory(self) -> int:
        """The largest number of pairs that are kept."""
        return self._engine.memory

    @property
    def gamma_rule(self) -> GammaRule:
        """The rule that chooses gamma."""
        return self._engine.given_rule or self.default_gamma

    @property
    def n_pairs(self) -> int:
        """The number of pairs stored, whether in use or not."""
        return len(self._engine.window)

    def pairs(self) -> tuple[Any, Any]:
        """Return S and Y of the pairs in use, as new n-by-m arrays, oldest first."""
        S, Y = self._engine.pair_vectors(list(self._engine.window.in_use))
        return S.T, Y.T

    def update(self, s: ArrayLike, y: ArrayLike) -> bool:
        """Update B by a step and the change of the gradient along it, in O(n*m) time.

        When the memory is full, the oldest pair is dropped.

        Returns
        -------
        bool
            True if the pair was stored. False if the formula does not admit
            it, and then B is unchanged.
        """
        old = self._engine
        frame = old.basis.frame.adapted_to(s)
        step = local_vector("s", s, frame.space)
        change = local_vector("y", y, frame.space)
        # The first pair that is stored determines the device and the precision. If the
        # pair is skipped or raises an error, the previous engine is restored.
        if frame is not old.basis.frame:
            attach(self, old.emptied(frame.space, old.initial_gamma))
        stored = False
        try:
            stored = self._engine.update(self, step, change)
        finally:
            if not stored and self._engine is not old:
                attach(self, old)
        return stored

    def reset(self) -> None:
        """Discard all pairs, so that B equals a newly constructed operator."""
        space = self._engine.basis.space
        self._engine = self._engine.emptied(space, _initial_gamma(self.gamma_rule))

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}(n={self.shape[0]}, pairs={self.n_pairs} of "
            f"{self.memory}, gamma={self.gamma:.6g})"
        )

    def _description(self) -> dict[str, Any]:
        is_default = self._engine.given_rule is None
        rule = {"rule": describe_rule(self.gamma_rule), "rule_is_default": is_default}
        return super()._description() | rule

    def _record(self) -> Record:
        return super()._record() | {"rule": self._engine.given_rule}

    def _checked_rule(self, gamma: float | GammaRule | None) -> GammaRule | None:
        """Return the argument ``gamma`` as a rule, or None for the default rule."""
        if isinstance(gamma, type) or (callable(gamma) and not hasattr(gamma, "choose")):
            raise TypeError(
                f"gamma is {gamma!r}; pass a number, None, or an instance of a "
                "GammaRule such as trsub.SafeGamma()."
            )
        rule = gamma if isinstance(gamma, GammaRule | None) else FixedGamma(gamma)
        if self.needs_positive_gamma and isinstance(rule, FixedGamma) and rule.value <= 0:
            raise ValueError(
                f"gamma is {rule.value}, but {type(self).__name__} starts from a "
                "positive definite matrix; pass a positive gamma, or use LSR1."
            )
        return rule


def recursion_of(B: CompactQuasiNewton) -> Recursion:
    """Return the recursion that B's formula, gamma rule and memory define."""
    engine: PairEngine = engine_of(B)
    return engine.recursion(B)


def stored_pairs(B: CompactQuasiNewton) -> tuple[Any, Any]:
    """Return all stored pairs, in use or not, as rows of new m-by-n arrays."""
    engine: PairEngine = engine_of(B)
    return engine.pair_vectors(list(range(B.n_pairs)))


def replace_pairs(B: CompactQuasiNewton, S_rows: Any, Y_rows: Any, gamma: float) -> None:
    """Replace B's pairs by the rows of S_rows and Y_rows, which are oldest first.

    All of them are stored, whether the formula admits them or not. ``gamma`` is used if
    the rule returns None. If there are no pairs, B is reset.
    """
    if (m := S_rows.shape[0]) > B.memory:
        raise ValueError(f"{m} pairs do not fit in a memory of {B.memory}.")
    old: PairEngine = engine_of(B)
    engine = old.emptied(old.basis.space, gamma if m else _initial_gamma(B.gamma_rule))
    engine.fill(B, S_rows, Y_rows)
    attach(B, engine)


def _initial_gamma(rule: GammaRule) -> float:
    """Return the gamma of an operator that has no pairs yet."""
    return rule.value if isinstance(rule, FixedGamma) else 1.0
