"""A result whose expensive fields are computed when they are first read."""

from collections.abc import Callable
from typing import Any

import attrs
from scipy.optimize import OptimizeResult


@attrs.frozen
class Deferred:
    """A placeholder for the value that ``make()`` returns."""

    make: Callable[[], Any]


class Result(OptimizeResult):  # type: ignore[misc]
    """An OptimizeResult that computes a :class:`Deferred` field when it is first read.

    Most users never read the final model. Building it takes as long as a few
    iterations, and as much memory again as the pairs.
    """

    def __getitem__(self, name: str) -> Any:
        value = super().__getitem__(name)
        if isinstance(value, Deferred):
            value = self[name] = value.make()
        return value

    def __iter__(self) -> Any:
        # Without this, dict(result) and {**result} would bypass __getitem__.
        return iter(self.keys())

    def __reduce__(self) -> tuple[Any, ...]:
        return OptimizeResult, (dict(self),)

    def get(self, name: str, default: Any = None) -> Any:
        """Return a field, or the default."""
        return self[name] if name in self else default  # noqa: SIM401

    def pop(self, name: str, *default: Any) -> Any:
        """Remove a field, and return it."""
        self.get(name)
        return super().pop(name, *default)

    def items(self) -> Any:
        """Return all names and fields."""
        return dict(self).items()

    def values(self) -> Any:
        """Return all fields."""
        return dict(self).values()
