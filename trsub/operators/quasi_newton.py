"""The base class of limited-memory quasi-Newton operators."""

import abc
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from trsub import _checks
from trsub._checks import EPS, Array
from trsub._floats import column_lengths
from trsub.basis import Basis, Frame
from trsub.operators.compact import CompactMatrix, as_columns, checked_space
from trsub.operators.description import describe_rule
from trsub.operators.symmetric import SymmetricOperator, local_vector
from trsub.small.gamma import MIN_COSINE, FixedGamma, GammaRule, LatestGamma
from trsub.small.window import Recursion, Window
from trsub.space import Ranks, Space, library_of
from trsub.storage.files import Stored

# An eigenvalue this close to gamma belongs to a direction that no pair changes.
_UNCHANGED = 8 * EPS
# A cosine between s and y of so many epsilons is rounding error.
_ORTHOGONAL = 4
# S with more columns than rows counts as transposed past this many columns:
# without and with an explicit memory.
_WIDE_COLUMNS = (16, 200)


class CompactQuasiNewton(CompactMatrix, metaclass=abc.ABCMeta):
    """A quasi-Newton matrix built from ``gamma*I`` and the latest pairs (s, y).

    A subclass defines :meth:`admits` and :meth:`correction` on small matrices,
    and gets everything else.

    Parameters
    ----------
    n : int
        The number of variables; with ``comm``, of those on this rank.
    memory : int, default 10
        The most pairs to keep.
    gamma : float or GammaRule, optional
        A fixed number, or a rule. By default the class's ``default_gamma``.
        Under a rule, gamma is 1 until the first pair is stored.
    comm : mpi4py communicator, optional
        If given, every long vector holds this rank's rows only.
    xp : module, optional
        An array library such as ``torch`` or ``jax.numpy``. The operator then works
        on the device of its first pair and in that precision; see :doc:`/arrays`.

    Notes
    -----
    After every update, B is the textbook recursion from ``gamma*I`` over
    :meth:`pairs`, run afresh in an orthonormal basis of their span. An older
    pair that a new gamma or a dropped pair makes ill defined keeps its place in
    the memory, and is left out for as long as it is ill defined.
    """

    #: The rule used where ``gamma`` is None.
    default_gamma: ClassVar[GammaRule] = LatestGamma()
    #: The default rule inside ``minimize`` and ``HessianUpdate``. If this is None,
    #: they use ``default_gamma`` too.
    descent_gamma: ClassVar[GammaRule | None] = None
    #: Whether the formula needs ``gamma > 0``.
    needs_positive_gamma: ClassVar[bool] = False

    def __init__(
        self,
        n: int,
        memory: int = 10,
        gamma: float | GammaRule | None = None,
        *,
        comm: Any = None,
        xp: Any = None,
    ) -> None:
        ranks = Ranks(comm)
        with ranks.together():
            n = _checks.count("n", n, least=0 if ranks.size > 1 else 1)
            self._memory, library = _checks.count("memory", memory), library_of(xp)
            self._given_rule = self._checked_rule(library.download(gamma))
            ranks.expect_equal(memory=self._memory, gamma=self._initial_gamma())
        SymmetricOperator.__init__(self, n, ranks)
        self._clear(checked_space("n", n, ranks, library))

    @abc.abstractmethod
    def admits(self, B: Array, s: Array, y: Array) -> bool:
        """Tell whether the update of the small matrix B by (s, y) is well defined.

        Compare ratios only, so that the answer does not depend on units.
        """

    @abc.abstractmethod
    def correction(self, B: Array, s: Array, y: Array, earlier: Array) -> Array:
        """Return the symmetric matrix that the update by (s, y) adds to B.

        Parameters
        ----------
        B : ndarray, shape (k, k)
            The matrix so far, in an orthonormal basis that spans the pairs.
        s, y : ndarray, shape (k,)
            The pair in that basis. Each pair is scaled so that s has the
            2-norm 1, and B and y are given in a common unit near their size.
        earlier : ndarray, shape (k, j)
            The steps already in B, of 2-norm 1 and oldest first. Most formulas
            ignore them.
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
        xp: Any = None,
        **settings: Any,
    ) -> Self:
        """Return the operator that updating with each pair in turn gives.

        Parameters
        ----------
        S, Y : array_like, shape (n, m)
            The steps and the changes of the gradient, oldest first. Both are
            copied. Over 16 columns and fewer rows than columns count as a
            transposed array, unless ``memory`` is given.
        gamma, comm, xp
            As for the class.
        memory : int, optional
            By default m, or 10 if there are no pairs.
        **settings
            Further arguments for a subclass's constructor.
        """
        ranks = Ranks(comm)
        with ranks.together():
            library = library_of(xp, S)
            steps, changes = as_columns("S", S, library), as_columns("Y", Y, library)
            if steps.shape != changes.shape:
                raise ValueError(
                    f"S has shape {tuple(steps.shape)} and Y has shape "
                    f"{tuple(changes.shape)}; both must be n-by-m, so check whether one "
                    "is transposed."
                )
            n, m = steps.shape
            kept = (m or 10) if memory is None else _checks.count("memory", memory)
            ranks.expect_equal(pairs=m)
        widest = _WIDE_COLUMNS[0] if memory is None else max(_WIDE_COLUMNS[1], kept)
        if m > max(checked_space("S", n, ranks, library).dimension, widest):
            raise ValueError(
                f"S and Y have shape {(n, m)}, which looks transposed: each pair "
                "is a column, so pass S.T and Y.T. If there really are more pairs "
                f"than variables, pass memory={m} or call update for each."
            )
        if comm is not None:
            settings["comm"] = comm
        B = cls(n, memory=kept, gamma=library.download(gamma), **settings)
        if xp is not None:  # a subclass's constructor need not know of xp
            B.move_to(library)
        first = min(kept, m)
        for some in [slice(0, first), *(slice(j, j + 1) for j in range(first, m))]:
            B._store("S", steps.T[some, :], "Y", changes.T[some, :])
        return B

    @property
    def memory(self) -> int:
        """The most pairs that are kept."""
        return self._memory

    @property
    def gamma_rule(self) -> GammaRule:
        """The rule that chooses gamma."""
        return self._given_rule or self.default_gamma

    @property
    def n_pairs(self) -> int:
        """The number of pairs stored, whether in use or not."""
        return len(self._window)

    def pairs(self) -> tuple[Any, Any]:
        """Return S and Y of the pairs in use, as new n-by-m arrays, oldest first."""
        S, Y = self._long_pairs(list(self._window.in_use))
        return S.T, Y.T

    def update(self, s: ArrayLike, y: ArrayLike) -> bool:
        """Take in a step and the change of the gradient along it, in O(n*m) time.

        When the memory is full, the oldest pair is dropped.

        Returns
        -------
        bool
            True if the pair was stored. False if the formula does not admit
            it, and then B is unchanged.
        """
        old, frame, stored = self._basis, self._basis.frame.suited_to(s), False
        step, change = (
            local_vector("s", s, frame.space),
            local_vector("y", y, frame.space),
        )
        if frame is old.frame:
            return self._store("s", step[None, :], "y", change[None, :])
        # The first pair that is stored settles the device and the precision.
        self._use(self._basis_of(frame))
        try:
            stored = self._store("s", step[None, :], "y", change[None, :])
        finally:
            self._use(self._basis if stored else old)
        return stored

    def reset(self) -> None:
        """Forget all pairs, which gives exactly a new operator."""
        self._clear(self._basis.space)

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}(n={self.shape[0]}, pairs={self.n_pairs} of "
            f"{self._memory}, gamma={self._gamma:.6g})"
        )

    @property
    def recursion(self) -> Recursion:
        """The formula, gamma rule and memory, which work on short coordinates.

        For use inside the package only.

        :meta private:
        """
        return Recursion(self, self.gamma_rule, self._memory)

    def prefer_descent_gamma(self) -> None:
        """Use ``descent_gamma`` from the next update on, unless a rule was given.

        For use inside the package only.

        :meta private:
        """
        self._given_rule = self._given_rule or self.descent_gamma

    def stored_pairs(self) -> tuple[Any, Any]:
        """Return all stored pairs, in use or not, as rows of new m-by-n arrays.

        For use inside the package only.

        :meta private:
        """
        return self._long_pairs(list(range(self.n_pairs)))

    def replace_pairs(self, S_rows: Any, Y_rows: Any, gamma: float) -> None:
        """Become the recursion over exactly these pairs: rows, oldest first.

        ``gamma`` stands if the rule returns None. No pairs means :meth:`reset`.

        For use inside the package only.

        :meta private:
        """
        if (m := S_rows.shape[0]) > self._memory:
            raise ValueError(f"{m} pairs do not fit in a memory of {self._memory}.")
        basis = self._basis_of(Frame.empty(self._basis.space))
        basis.frame, columns = basis.extended([("S", S_rows), ("Y", Y_rows)])
        window = self._assembled(columns, gamma if m else self._initial_gamma())
        self._basis = basis
        self._adopt(basis.frame, window)

    def export_state(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """Add the pairs and the settings.

        For use inside the package only.

        :meta private:
        """
        header, arrays = super().export_state()
        header |= {
            "memory": self._memory,
            "rule": describe_rule(self.gamma_rule),
            "rule_is_default": self._given_rule is None,
            "in_use": list(self._window.in_use),
        }
        return header, arrays | {"S": self._window.S, "Y": self._window.Y}

    def restore_settings(self, memory: int, rule: GammaRule | None) -> None:
        """Set what the constructor would, before :meth:`restore_state`.

        For use inside the package only.

        :meta private:
        """
        self._memory, self._given_rule = memory, rule

    def restore_state(self, header: dict[str, Any], stored: Stored) -> None:
        """Take back the pairs too.

        For use inside the package only.

        :meta private:
        """
        super().restore_state(header, stored)
        S = stored.array("S", (len(self._core), None))
        in_use = tuple(range(S.shape[1])[int(j)] for j in header["in_use"])
        window = Window(S, stored.array("Y", S.shape), self._gamma, self._core, in_use)
        self._adopt(self._basis.frame, window)

    def _long_pairs(self, chosen: list[int]) -> tuple[Any, Any]:
        frame, window = self._basis.frame, self._window
        return frame.vectors(window.S[:, chosen]), frame.vectors(window.Y[:, chosen])

    def _checked_rule(self, gamma: float | GammaRule | None) -> GammaRule | None:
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

    def _initial_gamma(self) -> float:
        rule = self.gamma_rule
        return rule.value if isinstance(rule, FixedGamma) else 1.0

    def _basis_of(self, frame: Frame) -> Basis:
        # Spare rows let dead directions be compressed away in batches.
        pairs = min(self._memory, frame.space.dimension)
        return Basis.of(frame, 2 * pairs + 1 + max(6, pairs // 2))

    def _clear(self, space: Space) -> None:
        self._use(self._basis_of(Frame.empty(space)))
        self._adopt(self._basis.frame, Window.empty(self._initial_gamma()))

    def _short_pairs(self, columns: Array) -> tuple[Array, Array]:
        """Split coordinates into S and Y, with s'y = 0 where it is only rounding."""
        m = columns.shape[1] // 2
        S, Y = columns[:, :m], columns[:, m:]
        noise = _ORTHOGONAL * self._basis.space.epsilon()
        if noise < MIN_COSINE:  # formulas and gamma rules allow for that much
            return S, Y
        lengths = column_lengths(S)
        directions = S / np.where(lengths > 0, lengths, 1.0)
        along = (directions * Y).sum(axis=0)
        return S, Y - directions * (along * (np.abs(along) < noise * column_lengths(Y)))

    def _assembled(self, columns: Array, gamma: float) -> Window:
        return self.recursion.assemble(*self._short_pairs(columns), gamma)

    def _change_coordinates(self, change: Array) -> None:
        columns = change @ np.hstack([self._window.S, self._window.Y])
        self._adopt(self._basis.frame, self._assembled(columns, self._gamma))

    def _adopt(self, frame: Frame, window: Window) -> None:
        self._basis.frame, self._window = frame, window
        self._set(window.gamma, window.core)

    def _store(self, s_name: str, steps: Any, y_name: str, changes: Any) -> bool:
        frame, columns = self._basis.extended([(s_name, steps), (y_name, changes)])
        start = window = self._window.padded(len(frame))
        S, Y = self._short_pairs(columns)
        for s, y in zip(S.T, Y.T, strict=True):
            window = self.recursion.offer(window, s, y) or window
        if window is start:
            return False
        self._adopt(frame, window)
        if len(frame) + 2 > self._basis.capacity:
            self._compress()
        return True

    def _compress(self) -> None:
        """Drop the directions that only dropped pairs used."""
        window = self._window
        self._spectrum = None  # or the basis would preserve its rows
        columns = self._basis.rebuild([(np.hstack([window.S, window.Y]), None)])
        self._adopt(self._basis.frame, self._assembled(columns, window.gamma))

    def _eigenpairs(self) -> tuple[Array, Array]:
        offsets, directions = super()._eigenpairs()
        sizes = np.abs(offsets)
        changed = sizes > _UNCHANGED * sizes.max(initial=abs(self._gamma))
        return offsets[changed], directions[:, changed]
