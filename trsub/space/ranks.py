"""Reductions over the MPI processes among which the entries of a vector are divided."""

import math
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from trsub._checks import Array, NotFinite
from trsub.space import kernels

# Checksums are sent modulo this number, so that sums of their squares are exact in
# float64.
_CHECKSUM_MODULUS = 65521
# The number of entries that ``Ranks._trailer`` appends to every message.
_TRAILER_SIZE = 3


def fingerprint(numbers: Any) -> int:
    """Return a checksum of some numbers that is the same in every process."""
    # Adding zero turns -0.0 into 0.0, whose bytes differ.
    return zlib.crc32((np.asarray(numbers, dtype=np.float64) + 0.0).tobytes())


class Ranks:
    """An mpi4py communicator, or one process if ``comm`` is None.

    If only one rank raised an error, the others would wait forever in their next
    reduction. So every reduction carries a *trailer* of three extra numbers. With it, an
    error on one rank, or an argument that differs between ranks, raises on all ranks,
    and that takes no additional collective call.
    """

    def __init__(self, comm: Any = None) -> None:
        if comm is not None and not hasattr(comm, "Allreduce"):
            raise TypeError(
                f"comm is a {type(comm).__name__}; pass an mpi4py communicator "
                "such as MPI.COMM_WORLD, or None."
            )
        self.comm = comm
        self.size: int = 1 if comm is None else comm.Get_size()
        self.rank: int = 0 if comm is None else comm.Get_rank()
        self._error: Exception | None = None
        self._expected: dict[str, float] = {}

    def __deepcopy__(self, memo: dict[int, Any]) -> "Ranks":
        return Ranks(self.comm)

    def sum(self, values: Array) -> Array:
        """Return the sum over ranks of a small array."""
        if self.size == 1:
            return values
        sent = np.append(values, self._trailer())
        total = np.empty_like(sent)
        self.comm.Allreduce(sent, total)
        self._check_trailer(total[-_TRAILER_SIZE:])
        return total[:-_TRAILER_SIZE].reshape(values.shape)

    def gather(self, values: Any) -> Array:
        """Return a matrix whose row r holds the ``values`` of rank r."""
        if self.size == 1:
            return np.array([values], dtype=np.float64)
        sent = np.append(values, self._trailer())
        table = np.empty((self.size, len(sent)))
        self.comm.Allgather(sent, table)
        self._check_trailer(table[:, -_TRAILER_SIZE:].sum(axis=0))
        return table[:, :-_TRAILER_SIZE]

    def total(self, value: float) -> float:
        """Return the sum over ranks of one number."""
        if self.size == 1:
            return value
        return float(self.sum(np.array([value], dtype=np.float64))[0])

    def totals(self, *values: float) -> Iterator[float]:
        """Yield the sum over ranks of each number, from one reduction."""
        return map(float, values if self.size == 1 else self.sum(np.array(values)))

    def dot(self, u: Array, v: Array) -> float:
        """Return the inner product of two flat NumPy vectors."""
        return self.total(kernels.dot(u, v))

    def max_norm(self, v: Array) -> float:
        """Return max|v| of a flat NumPy vector; NaN if v contains NaN."""
        return float(self.gather([kernels.max_norm(v)]).max())

    def norm(self, v: Array) -> float:
        """Return the 2-norm of a flat NumPy vector, free of overflow and underflow."""
        if self.size == 1:
            return kernels.norm(v)
        return math.hypot(*self.gather([kernels.norm(v)])[:, 0])

    def defer(self, error: Exception) -> None:
        """Raise ``error`` on every rank at the next reduction; with one rank, now."""
        if self.size == 1:
            raise error
        self._error = self._error or error

    def expect_equal(self, **numbers: float) -> None:
        """Make the next reduction check that all ranks hold these numbers."""
        if self.size > 1:
            self._expected.update(numbers)

    @contextmanager
    def raising_on_all_ranks(self) -> Iterator[None]:
        """Return a context that raises on every rank if its body raises on any.

        The body must make no reduction, because a rank that has failed would skip it.
        Leaving the context is collective.
        """
        try:
            yield
        except Exception as error:
            self.defer(error)
        self.total(0.0)

    def _trailer(self) -> list[float]:
        """Return a flag for a deferred error, a checksum, and the checksum's square."""
        checksum = fingerprint(list(self._expected.values())) % _CHECKSUM_MODULUS
        return [float(self._error is not None), checksum, checksum * checksum]

    def _check_trailer(self, summed_trailer: Array) -> None:
        """Raise if any rank has deferred an error, or if the checksums differ."""
        failures, checksum_sum, sum_of_squares = (int(entry) for entry in summed_trailer)
        error, self._error = self._error, None
        expected, self._expected = self._expected, {}
        if failures:
            self._raise_on_all_ranks(error)
        # By the Cauchy-Schwarz inequality, the two sides are equal exactly if all ranks
        # sent the same checksum.
        if checksum_sum * checksum_sum != self.size * sum_of_squares:
            raise ValueError(
                f"One of these differs between ranks: {', '.join(expected)}. Rank "
                f"{self.rank} has {expected}; pass the same on every rank."
            )

    def _raise_on_all_ranks(self, error: Exception | None) -> None:
        """Raise this rank's ``error``, or else that of the first rank that has one."""
        report = None
        if error is not None:
            kinds = (NotFinite, TypeError, ValueError, OSError)
            kind = next((k for k in kinds if isinstance(error, k)), RuntimeError)
            report = (kind, f"On rank {self.rank}: {error}")
        kind, message = next(filter(None, self.comm.allgather(report)))
        raise error or kind(message)
