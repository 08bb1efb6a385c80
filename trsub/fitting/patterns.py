"""Which variables a finite difference moves together, and where the entries of J go."""

import itertools
from collections.abc import Callable, Iterable
from typing import TypeAlias

import numpy as np
import scipy.sparse

from trsub._checks import Array
from trsub.fitting.stacks import Integers, norm

#: Receives the number of a point and the residuals there, which it must not keep.
Take: TypeAlias = Callable[[int, Array], None]
#: Evaluates the given fits at each of a sequence of points.
Evaluate: TypeAlias = Callable[[Iterable[Array], Integers, Take], None]


class DensePattern:
    """Each variable is moved alone. The entries have the shape (k, n, m)."""

    def changes(
        self, evaluate: Evaluate, fits: Integers, x: Array, r: Array, moved: Array
    ) -> Array:
        """Return the change in r as each variable goes from ``x`` to ``moved``."""
        variables, is_moved = list(range(x.shape[1])), moved != x
        if np.count_nonzero(is_moved) < is_moved.size:
            variables = np.flatnonzero(is_moved.any(axis=0)).tolist()
        changes = np.zeros((*x.shape, r.shape[1]), moved.dtype)

        def take(i: int, values: Array) -> None:
            np.subtract(values, r, changes[:, variables[i]])

        evaluate((_with_entries(x, moved, j) for j in variables), fits, take)
        return changes

    def per_entry(self, values: Array) -> Array:
        """Return one value for each variable, so that it broadcasts to the entries."""
        return values[:, :, None]

    def column_norms(self, entries: Array) -> Array:
        """Return the norm of each column."""
        return norm(entries)


class SparsePattern:
    """Variables that share no residual are moved together. The entries are (1, nnz).

    The groups are those of Curtis, Powell and Reid; see Nocedal and Wright, Section 8.1.
    """

    def __init__(self, pattern: scipy.sparse.csc_array) -> None:
        self._pattern = pattern
        self._columns = np.repeat(np.arange(pattern.shape[1]), np.diff(pattern.indptr))
        groups = _column_groups(pattern)
        self._groups = list(
            zip(
                _members(groups, groups),
                _members(groups[self._columns], groups),
                strict=True,
            )
        )

    def changes(
        self, evaluate: Evaluate, fits: Integers, x: Array, r: Array, moved: Array
    ) -> Array:
        """Return the change in r as each variable goes from ``x`` to ``moved``."""
        is_moved = (moved != x)[0]
        groups = [group for group in self._groups if is_moved[group[0]].any()]
        changes = np.zeros((1, len(self._columns)), moved.dtype)

        def take(i: int, values: Array) -> None:
            entries = groups[i][1]
            rows = self._pattern.indices[entries]
            changes[0, entries] = values[0, rows] - r[0, rows]

        evaluate((_with_entries(x, moved, group[0]) for group in groups), fits, take)
        return changes

    def per_entry(self, values: Array) -> Array:
        """Return one value for each variable, repeated for each of its entries."""
        return values[:, self._columns]

    def column_norms(self, entries: Array) -> Array:
        """Return the norm of each column."""
        squares = np.bincount(self._columns, entries[0] ** 2, self._pattern.shape[1])
        return np.asarray(np.sqrt(squares)[None])

    def matrix(self, entries: Array) -> scipy.sparse.csr_array:
        """Return the sparse matrix with these entries."""
        pattern = self._pattern
        parts = entries[0], pattern.indices, pattern.indptr
        return scipy.sparse.csc_array(parts, pattern.shape).tocsr()


def _with_entries(x: Array, moved: Array, variables: int | Integers) -> Array:
    point = x.astype(moved.dtype)
    point[:, variables] = moved[:, variables]
    return point


def _column_groups(pattern: scipy.sparse.csc_array) -> Integers:
    """Give each column the first group that has no entry in any of the column's rows."""
    starts, rows = pattern.indptr.tolist(), pattern.indices.tolist()
    groups_in_row = [0] * pattern.shape[0]  # bit g is set if group g has an entry there
    groups = []
    for start, end in itertools.pairwise(starts):
        taken = 0
        for row in rows[start:end]:
            taken |= groups_in_row[row]
        lowest_free_bit = ~taken & (taken + 1)
        for row in rows[start:end]:
            groups_in_row[row] |= lowest_free_bit
        groups.append(lowest_free_bit.bit_length() - 1)
    return np.array(groups)


def _members(labels: Integers, groups: Integers) -> list[Integers]:
    """Return, for each of the groups, the positions in ``labels`` that name it."""
    counts = np.bincount(labels, minlength=groups.max() + 1)
    return np.split(np.argsort(labels, kind="stable"), np.cumsum(counts)[:-1])
