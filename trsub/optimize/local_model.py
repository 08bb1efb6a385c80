"""What the trust-region loop asks of its model of f."""

import abc
from typing import Any

import attrs

from trsub._checks import Array
from trsub.optimize.radius import Trial
from trsub.storage.files import Stored


@attrs.frozen
class Proposal:
    """A trial step as the loop sees it, in the model's own norm."""

    length: float
    predicted: float  # the fall of the model
    slope: float  # g's


class LocalModel(abc.ABC):
    """A quadratic model around the iterate.

    Each trial calls ``propose`` and ``measure``; and then, if f and g are
    finite, ``observe`` and ``learn``.
    """

    @abc.abstractmethod
    def start(self, g: Array) -> None:
        """Centre the model on a gradient, keeping what it knows of the curvature."""

    @abc.abstractmethod
    def forget(self, g: Array) -> None:
        """Drop what was learnt about the curvature."""

    @abc.abstractmethod
    def norms(self, x: Array) -> tuple[float, float]:
        """Return the length of x in the model's norm, and of g in the dual norm."""

    def natural_radius(self) -> float | None:
        """Return the length of the step that the model suggests by itself, if any."""
        return None

    @abc.abstractmethod
    def propose(self, x: Array, radius: float) -> tuple[Array, Proposal]:
        """Return the trial point, and what the model expects of the step to it."""

    @abc.abstractmethod
    def measure(self, g: Array, new_g: Array) -> list[float]:
        """Return sums over this rank's entries, for the loop's one reduction."""

    @abc.abstractmethod
    def observe(self, new_g: Array, sums: list[float]) -> float:
        """Return the slope along the step at its end."""

    @abc.abstractmethod
    def learn(self, trial: Trial, g: Array, precise: bool) -> float:
        """Learn from a trial that leaves the iterate with the gradient g.

        ``precise`` says that the reduction is well above the rounding in f.
        Returns the factor by which lengths in the model's norm have changed.
        """

    @abc.abstractmethod
    def report(self, keep_going: bool) -> dict[str, Any]:
        """Return the result's fields; unless ``keep_going``, the model is used up."""

    @abc.abstractmethod
    def export(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """Return the header and the arrays for a checkpoint."""

    @abc.abstractmethod
    def restore(self, header: dict[str, Any], stored: Stored) -> None:
        """Take the state from a checkpoint."""


def check_settings(saved: dict[str, Any], given: dict[str, Any], stored: Stored) -> None:
    """Refuse to resume a run with other settings than it was saved with."""
    for name, value in given.items():
        if saved.get(name, value) != value:
            raise stored.mismatch(f"is from a run with {name} {saved[name]}, not {value}")
