"""Calls of a function that has no gradient, on a budget and perhaps in parallel."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeAlias

import attrs

from trsub import _checks
from trsub._checks import Array
from trsub.optimize.objective.function import Counts, OutOfCalls, checked_value
from trsub.space import Space

Map: TypeAlias = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]

# A parallel map gets the points in batches, since the n points of one gradient would take
# memory of order n**2. A batch has this number of entries in all, which is 8 MB.
_ENTRIES_PER_BATCH = 2**20
# But it has at least this number of points, so that many workers stay busy.
_LEAST_POINTS_PER_BATCH = 128


@attrs.define(eq=False)
class Values:
    """Calls the function, and counts the calls against ``maxfev``."""

    fun: Callable[..., Any]
    args: tuple[Any, ...]
    space: Space
    maxfev: int
    map: Map
    counts: Counts = attrs.Factory(Counts)
    #: |f| at the first point; see :func:`checked_value`.
    _first_size: float = 0.0
    #: Values that were computed in parallel, until :meth:`at` is asked for them.
    _ahead: dict[bytes, Any] = attrs.Factory(dict)

    def compute_ahead(self, next_points: Callable[[], list[Array]]) -> None:
        """Let the workers evaluate the points that will be asked for one by one."""
        if self.map is map or self._ahead:
            return
        points = next_points()[: self.maxfev - self.counts.nfev]
        if len(points) > 1:
            keys = [x.tobytes() for x in points]
            self._ahead = dict(zip(keys, self._mapped(points), strict=True))

    def _mapped(self, points: Iterable[Array]) -> list[Any]:
        """Return what ``fun`` returns at each of the points, by the parallel map."""
        arguments = map(self.space.restore, points)
        call = functools.partial(_call, self.fun, self.args)
        size = max(_ENTRIES_PER_BATCH // self.space.n, _LEAST_POINTS_PER_BATCH)
        values: list[Any] = []
        try:
            while batch := list(itertools.islice(arguments, size)):
                values.extend(self.map(call, batch))
        except _WrappedStopIteration as wrapped:
            raise wrapped.args[0] from None
        return values

    def at(self, x: Array) -> tuple[float, float]:
        """Return f and its machine epsilon, without counting the call."""
        if self._ahead and x.tobytes() in self._ahead:
            f = self._ahead.pop(x.tobytes())
        else:
            f = self.fun(self.space.give(x), *self.args)
        value = checked_value(f, self._first_size)
        self._first_size = self._first_size or abs(value[0])
        return value

    def at_each(self, points: Iterable[Array], count: int) -> list[float]:
        """Return f at ``count`` points, which ``fun`` may keep or overwrite.

        Raises OutOfCalls, before any call, if ``maxfev`` does not allow them all.
        """
        if self.counts.nfev + count > self.maxfev:
            raise OutOfCalls
        self.counts.nfev += count
        if self.map is map:
            # A loop, since the built-in map would take StopIteration from fun as its end.
            restore = self.space.restore
            return [self._number(self.fun(restore(x), *self.args)) for x in points]
        return [self._number(f) for f in self._mapped(points)]

    def _number(self, f: Any) -> float:
        return checked_value(f, self._first_size)[0]


class _WrappedStopIteration(Exception):
    """Carries a StopIteration from ``fun`` through a map, which would end at it."""


def _call(fun: Callable[..., Any], args: tuple[Any, ...], x: Any) -> Any:
    """Return ``fun(x, *args)``. A closure could not be sent to another process."""
    try:
        return fun(x, *args)
    except StopIteration as error:
        raise _WrappedStopIteration(error) from None


@contextlib.contextmanager
def parallel_map(workers: int | Map | None) -> Iterator[Map]:
    """Provide the map that ``workers`` stands for; a number is a pool of processes."""
    if callable(workers):
        yield workers
    elif workers is None or workers == 1:
        yield map
    else:
        from trsub.optimize.objective.workers import process_map

        count = None if workers == -1 else _checks.count("workers", workers)
        with process_map(count) as mapped:
            yield mapped
