"""Calls of a function that has no gradient, on a budget and perhaps in parallel."""

import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeAlias

import attrs

from trsub import _checks
from trsub._checks import Array
from trsub.optimize.objective.function import Counts, OutOfCalls, checked_value
from trsub.space import Space

Map: TypeAlias = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]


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

    def _mapped(self, points: Iterable[Array]) -> Iterable[Any]:
        call = functools.partial(_call, self.fun, self.args)
        return self.map(call, map(self.space.restore, points))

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
        return [checked_value(f, self._first_size)[0] for f in self._mapped(points)]


def _call(fun: Callable[..., Any], args: tuple[Any, ...], x: Any) -> Any:
    return fun(x, *args)  # a closure could not be sent to another process


@contextlib.contextmanager
def parallel_map(workers: int | Map | None) -> Iterator[Map]:
    """Provide the map that ``workers`` stands for; a number is a pool of processes."""
    if callable(workers):
        yield workers
    elif workers is None or workers == 1:
        yield map
    else:
        import multiprocessing

        count = None if workers == -1 else _checks.count("workers", workers)
        with multiprocessing.Pool(count) as pool:
            yield pool.map
