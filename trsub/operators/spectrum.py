"""The eigendecomposition of a compact operator, and the inverse that it gives.

This is equation (7) of the paper (see ``trsub.operators``). Let P be its P_parallel, the
n-by-k matrix of the stored eigenvectors, and ``values`` the diagonal of its Lambda_1::

    B = P @ diag(values) @ P' + gamma * (I - PP').

The range of P is the *stored subspace*. Its orthogonal *complement* is the range of the
paper's P_perp, which is never formed. A function f(B) has the same form, with
``f(values)`` and ``f(gamma)``. So has the inverse of ``B + shift*I``, for which
``f(x) = 1 / (x + shift)``.

The computation is that of J. B. Erway and R. F. Marcia, "On efficiently computing the
eigenvalues of limited-memory quasi-Newton matrices", SIAM J. Matrix Anal. Appl. 36
(2015).
"""

import contextlib
import functools
import operator
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from trsub import _checks
from trsub._checks import Array, vector
from trsub._floats import symmetric_eigenpairs
from trsub.basis import Basis, Frame, Split
from trsub.operators.spectral import SpectralOperator
from trsub.operators.symmetric import SymmetricOperator, local_vector
from trsub.space import Ranks, Space, Vector, flat_space
from trsub.storage import pickles
from trsub.storage.legacy import pickled_objects
from trsub.storage.pickles import Record

# An eigenvalue of B + shift*I counts as zero if it is at most this number of machine
# epsilons of max(||B||, |gamma|, |shift|).
_SINGULAR_EPSILONS = 16


@attrs.frozen(eq=False, repr=False, getstate_setstate=False)
class Spectrum(pickles.Recorded):
    """The eigenvalues and eigenvectors of a compact operator.

    With the orthonormal columns of P as the stored eigenvectors,
    ``B = P @ diag(values) @ P.T + gamma * (I - P @ P.T)``. The range of P is the
    *stored subspace*.

    ``B.spectrum()`` returns an instance. It describes B at the time of that call, and
    stays valid when B is updated.

    Attributes
    ----------
    values : ndarray
        The eigenvalues on the stored subspace, ascending and read-only. Like all
        coordinates, they are NumPy's float64 whatever the operator's library.
    gamma : float
        The eigenvalue on the orthogonal complement of that subspace.

    See Also
    --------
    CompactMatrix.solve : Solves with ``B + shift*I``.
    OBS : Solves subproblems in this eigenbasis.

    Examples
    --------
    >>> import trsub
    >>> B = trsub.CompactMatrix(1.0, [[1.0], [0.0], [0.0]], [[-3.0]])  # diag(-2, 1, 1)
    >>> spectrum = B.spectrum()
    >>> spectrum.values, spectrum.gamma, spectrum.gamma_multiplicity
    (array([-2.]), 1.0, 2)

    Scaling each component of a vector by its eigenvalue gives the product with B.

    >>> v = spectrum.split([2.0, 3.0, 4.0])
    >>> abs(v.inside), v.outside
    (array([2.]), 5.0)
    >>> v.combine(spectrum.values * v.inside, spectrum.gamma * v.outside)
    array([-4.,  3.,  4.])
    """

    values: Array
    gamma: float
    _frame: Frame  # P

    _RECORDED = frozenset({"values", "gamma", "_frame"})
    _record_from_legacy_state = staticmethod(pickled_objects.spectrum)

    @property
    def gamma_multiplicity(self) -> int:
        """The dimension of the complement; if 0, ``gamma`` is not an eigenvalue."""
        return self._frame.space.dimension - len(self.values)

    @property
    def min(self) -> float:
        """The lowest eigenvalue of B, which may be ``gamma``."""
        return min(self._extremes())

    @property
    def max(self) -> float:
        """The highest eigenvalue of B, which may be ``gamma``."""
        return max(self._extremes())

    def function(self, f: Callable[[Any], Any]) -> Any:
        """Return the matrix function f(B), in O(n*m**2) time.

        Parameters
        ----------
        f : callable
            A real function, such as ``np.sqrt``. It is called with a NumPy array of the
            eigenvalues or, if it does not accept one, with each in turn. A stored
            eigenvalue that is zero to working precision is passed as exactly 0.

        Returns
        -------
        CompactMatrix
            It has the eigenvectors of B, and shares no data with B.

        Raises
        ------
        ValueError
            If f is not finite at an eigenvalue.

        Examples
        --------
        If z is standard normal, ``root @ z`` has the covariance matrix ``B^-1``.

        >>> import trsub
        >>> B = trsub.CompactMatrix(4.0, [[1.0], [0.0]], [[12.0]])  # diag(16, 4)
        >>> root = B.spectrum().function(lambda x: x**-0.5)
        >>> root @ [1.0, 1.0]
        array([0.25, 0.5 ])
        """
        space = self._frame.space
        zero = _SINGULAR_EPSILONS * space.epsilon() * operator_size(self)
        eigenvalues = self.eigenvalues()
        eigenvalues[np.flatnonzero(np.abs(self.values) <= zero)] = 0.0
        with space.ranks.raising_on_all_ranks():
            results = _function_values(_checks.checked_callable("f", f), eigenvalues)
        # The module of CompactMatrix imports this one.
        kind = pickles.public_class("trsub", "CompactMatrix")
        gamma, Psi, M = self.with_eigenvalues(results).factors()
        return kind(gamma, Psi, M, copy=False, comm=space.ranks.comm, xp=space.library)

    def trace(self) -> float:
        """Return the sum of all n eigenvalues."""
        return float(self.values.sum() + self.gamma * self.gamma_multiplicity)

    def diagonal(self) -> Any:
        """Return the diagonal of B, in O(n*m**2) time; over MPI, this rank's part."""
        return self._frame.diagonal(self.values, self.gamma)

    def factors(self) -> tuple[float, Any, Any]:
        """Return gamma, Psi and M, for which ``B = gamma*I + Psi @ M @ Psi.T``.

        Psi is P, the stored eigenvectors as the columns of a new array, and M is
        ``diag(values - gamma)``. Both are in the operator's array library. Over MPI, Psi
        has this rank's rows.
        """
        middle = self._frame.space.upload(np.diag(self.values - self.gamma))
        return self.gamma, self.eigenvector_rows().T, middle

    def to_eigenbasis(self, v: ArrayLike) -> Array:
        """Return ``P.T @ v``, the coordinates of v along the stored eigenvectors."""
        return self.split(v).inside

    def from_eigenbasis(self, coordinates: ArrayLike) -> Any:
        """Return ``P @ coordinates``, a linear combination of the stored eigenvectors."""
        given = self._frame.space.download(coordinates)
        return self._frame.expand(vector("coordinates", given, len(self.values)))

    def split(self, v: object, name: str = "v") -> Split:
        """Return the components of v in the stored subspace and in its complement.

        Parameters
        ----------
        v : array_like
            The vector, which must stay unchanged while the result is in use.
        name : str
            The name of v in error messages.

        Returns
        -------
        Split
            Its ``inside`` is ``P.T @ v``. Its ``outside`` is the length of
            ``r = v - P @ inside``, which is accurate even if v is nearly in the stored
            subspace. For new values of the two, ``combine(inside, outside)`` returns
            ``P @ inside + outside * r / ||r||``. If r is zero, it uses some other unit
            vector in the complement.
        """
        frame = self._frame.adapted_to(v)
        return frame.split(local_vector(name, v, frame.space), name)

    def eigenvector_rows(self) -> Any:
        """Return P' as a new array.

        :meta private:
        """
        return self._frame.vectors(np.eye(len(self.values)))

    def eigenvalues(self) -> Array:
        """Return a copy of ``values``, followed by gamma if that is an eigenvalue.

        :meta private:
        """
        return np.append(self.values, [self.gamma] if self.gamma_multiplicity else [])

    def with_eigenvalues(self, eigenvalues: Array) -> "Spectrum":
        """Return the spectrum with these :meth:`eigenvalues`, and the same eigenvectors.

        :meta private:
        """
        values = eigenvalues[: len(self.values)]
        # Without a complement gamma is arbitrary. This choice adds no rounding error.
        index = -1 if self.gamma_multiplicity else np.abs(values).argmin()
        order = np.argsort(values, kind="stable")
        values = values[order]
        values.setflags(write=False)
        return Spectrum(values, float(eigenvalues[index]), self._frame.reordered(order))

    def times(self, factor: float) -> "Spectrum":
        """Return the spectrum of ``factor * B``.

        :meta private:
        """
        if factor == 1:
            return self
        with np.errstate(over="ignore"):
            return self.with_eigenvalues(_in_range(factor * self.eigenvalues()))

    def plus(self, other: "Spectrum") -> "Spectrum":
        """Return the spectrum of the sum of two operators, in O(n*m**2) time.

        With ``[P1, P2] = QR``, the sum is ``(gamma1 + gamma2)*I + Q R D R' Q'``, where
        the diagonal matrix D holds ``values - gamma`` of both.

        :meta private:
        """
        space, terms = self._frame.space, (self, other)
        basis = Basis.of(Frame.empty(space))
        basis.frame, R = basis.extended([("B", t.eigenvector_rows()) for t in terms])
        gamma = self.gamma + other.gamma
        with np.errstate(all="ignore"):
            D = np.concatenate([term.values - term.gamma for term in terms])
            core = _in_range((R * D) @ R.T)
            offsets, directions = symmetric_eigenpairs(core)
            # What remains where the terms cancel is rounding error, relative to them.
            zero = _SINGULAR_EPSILONS * space.epsilon() * np.abs(D).max(initial=0.0)
            is_stored = np.abs(offsets) > zero
            values = _in_range(np.append(offsets[is_stored], 0.0) + gamma)[:-1]
        values.setflags(write=False)
        return Spectrum(values, gamma, basis.view(directions[:, is_stored]))

    def space_for(self, value: object) -> Space:
        """Return the space in which a user's array is split.

        For use inside the package only.

        :meta private:
        """
        return self._frame.adapted_to(value).space

    def inverse(self, shift: float, sizes: Vector | None = None) -> "ShiftedInverse":
        """Return ``(B + shift*I)^-1``. Pickles of inverses call this by its name.

        :meta private:
        """
        return ShiftedInverse(self, shift, sizes)

    def _record(self) -> Record:
        frame = self._frame
        header = {"dimension": frame.space.dimension, "gamma": self.gamma}
        arrays = {"rows": frame.rows, "transform": frame.transform, "values": self.values}
        return frame_record(frame.space, header, arrays)

    def _restore(self, record: Record) -> None:
        arrays = record["arrays"]
        frame = Frame(arrays["rows"], arrays["transform"], recorded_space(record))
        values = np.array(arrays["values"])
        values.flags.writeable = False
        Spectrum.__init__(self, values, record["header"]["gamma"], frame)

    def _extremes(self) -> list[float]:
        """Return the candidates for the lowest and the highest eigenvalue."""
        ends: list[float] = self.values[[0, -1]].tolist() if len(self.values) else []
        return [*ends, self.gamma] if self.gamma_multiplicity else ends

    def __repr__(self) -> str:
        return (
            f"Spectrum(min={self.min:.6g}, max={self.max:.6g}, {len(self.values)} "
            f"values, and gamma={self.gamma:.6g} {self.gamma_multiplicity} times)"
        )


def _function_values(f: Callable[[Any], Any], eigenvalues: Array) -> Array:
    """Return a user's function at each eigenvalue; raise unless all are finite."""
    if len(eigenvalues) == 1:  # NumPy warns if math.sqrt gets an array of one entry
        return _function_values(f, eigenvalues.repeat(2))[:1]
    results = None
    with np.errstate(all="ignore"):
        # These are the errors of a function of one number, such as math.sqrt or max.
        with contextlib.suppress(TypeError, ValueError):
            results = f(eigenvalues.copy())
        if results is None or np.ndim(results) == 0:
            results = [f(x) for x in eigenvalues]
    results = vector("f(eigenvalues)", results)
    if len(results) != len(eigenvalues):
        raise ValueError(
            f"f returned {len(results)} numbers for {len(eigenvalues)} eigenvalues; it "
            "must return one for each."
        )
    for x, result in zip(eigenvalues, results, strict=True):
        if not np.isfinite(result):
            raise ValueError(
                f"f is {result} at the eigenvalue {x:.6g} of B, but must be finite on "
                "the whole spectrum; see spectrum.min and spectrum.max for its range."
            )
    return results


def _in_range(numbers: Array) -> Array:
    """Return the eigenvalues or the core of a sum or multiple, unless they overflowed."""
    if not np.isfinite(numbers).all():
        raise ValueError("This sum or multiple of operators overflows; scale it down.")
    return numbers


class ShiftedInverse(SpectralOperator, SymmetricOperator):
    """``(B + shift*I)^-1``, applied in the eigenbasis of B.

    With ``sizes``, it is ``D @ (B + shift*I)^-1 @ D`` for ``D = diag(sizes)``. If B is a
    Hessian in the variables ``x / sizes``, that is the inverse in the variables x. It is
    not compact, and so has ``diagonal`` and ``trace``, but no ``spectrum``.
    """

    def __init__(
        self, spectrum: Spectrum, shift: float, sizes: Vector | None = None
    ) -> None:
        space = spectrum.space_for(None)
        super().__init__(space.n, space.ranks)
        self._spectrum, self._shift = spectrum, _checks.number("shift", shift)
        self._sizes = sizes
        values = spectrum.eigenvalues()
        size = max(operator_size(spectrum), abs(self._shift))
        nearest = values[np.abs(values + self._shift).argmin()]
        if abs(nearest + self._shift) <= _SINGULAR_EPSILONS * space.epsilon() * size:
            raise np.linalg.LinAlgError(
                "B + shift*I is singular to working precision: shift is "
                f"{self._shift:.6g}, and B has the eigenvalue {nearest:.6g}. Choose "
                "another shift; any clearly above -B.spectrum().min is safe."
            )

    @property
    def spectrum(self) -> Callable[[], Spectrum]:  # type: ignore[override]
        """The method that returns the eigendecomposition; only without ``sizes``."""
        if self._sizes is not None:
            raise AttributeError(
                "This inverse is held in scaled variables, so it is not compact and has "
                "no spectrum(), solve(), inverse() or factors(); use its products, "
                "diagonal(), trace() or todense()."
            )
        return lambda: self._unscaled_spectrum

    def diagonal(self) -> Any:
        """Return the diagonal, in O(n*m**2) time; over MPI, this rank's part."""
        diagonal = self._unscaled_spectrum.diagonal()
        if self._sizes is None:
            return diagonal
        sizes = self._space_for(None).upload(self._sizes)
        return sizes * diagonal * sizes

    def trace(self) -> float:
        """Return the sum of the diagonal."""
        if self._sizes is None:
            return self._unscaled_spectrum.trace()
        space = self._space_for(None)
        return space.dot(self.diagonal(), space.full(1.0))

    @functools.cached_property
    def _unscaled_spectrum(self) -> Spectrum:
        """The spectrum of ``(B + shift*I)^-1``."""
        spectrum = self._spectrum
        return spectrum.with_eigenvalues(1 / (spectrum.eigenvalues() + self._shift))

    def __reduce__(self) -> tuple[Any, ...]:
        sizes = () if self._sizes is None else (self._sizes,)
        return operator.methodcaller("inverse", self._shift, *sizes), (self._spectrum,)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Only the pickles of earlier releases have a state.
        ShiftedInverse.__init__(self, *pickled_objects.inverse(state))

    def _space_for(self, value: object) -> Space:
        return self._spectrum.space_for(value)

    def _apply(self, v: Vector) -> Vector:
        if self._sizes is None:
            return self._solve(v)
        sizes = self._space_for(v).upload(self._sizes)
        return self._solve(v * sizes) * sizes

    def _solve(self, v: Vector) -> Vector:
        """Return ``(B + shift*I)^-1 v``."""
        spectrum, shift = self._spectrum, self._shift
        split = spectrum.split(v)
        outside = split.outside / (spectrum.gamma + shift) if split.outside else 0.0
        return split.combine(split.inside / (spectrum.values + shift), outside, last=True)

    def __repr__(self) -> str:
        return f"ShiftedInverse(n={self.shape[0]}, shift={self._shift:.6g})"


def frame_record(space: Space, header: dict[str, Any], arrays: dict[str, Any]) -> Record:
    """Return the record to pickle for an object that holds a frame in this space.

    The frame's rows, ``arrays["rows"]``, stay on their device.
    """
    if not space.library.is_numpy:  # torch would store the whole buffer behind a view
        arrays = arrays | {"rows": space.library.copy(arrays["rows"])}
    return {"header": header, "arrays": arrays, "comm": pickles.comm_entry(space.ranks)}


def recorded_space(record: Record) -> Space:
    """Return the space of a :func:`frame_record`, without any MPI communication."""
    rows = record["arrays"]["rows"]
    ranks = Ranks(pickles.comm_of_entry(record["comm"]))
    library = pickles.library_holding(rows)
    return flat_space(rows.shape[1], ranks, library, record["header"]["dimension"])


def operator_size(spectrum: Spectrum) -> float:
    """Return ``max(||B||, |gamma|)``, to which B's rounding errors are relative."""
    return max(-spectrum.min, spectrum.max, abs(spectrum.gamma))


def precision_of(spectrum: Spectrum) -> float:
    """Return the machine epsilon of the stored eigenvectors."""
    return spectrum.space_for(None).library.epsilon
