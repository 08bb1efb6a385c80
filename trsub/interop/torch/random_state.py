"""Makes the calls of the closure in one step draw the same random numbers.

To repeat its numbers, a global generator is *rewound* to its state at the start of the
step. Another thread that draws from it, such as a data loader, would then get the same
numbers again too. So a generator is rewound only if the closure is known to draw from it:

- If there is no other thread, then any change of its state is due to the closure.
- Otherwise the closure is called a second time at the same point, without rewinding. If
  the loss or the gradient differs, it is taken to draw from all generators that changed.
"""

import functools
import random
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from trsub._threads import is_only_thread


class _Generator:
    """A global random generator, with its state at the start of the step."""

    def __init__(
        self, get_state: Callable[[], Any], set_state: Callable[[Any], object]
    ) -> None:
        self._get_state, self._set_state = get_state, set_state
        self._initial_state = get_state()

    def has_changed(self) -> bool:
        """Tell whether numbers have been drawn since the start, or the last rewinding."""
        return not _are_equal(self._get_state(), self._initial_state)

    def rewind(self) -> None:
        """Restore the state at the start of the step."""
        self._set_state(self._initial_state)


class RandomState:
    """The generators of ``random``, of NumPy, and of torch on the CPU and ``devices``."""

    def __init__(self, devices: Iterable[torch.device]) -> None:
        self._has_been_only_thread = is_only_thread()
        #: The generators that the closure is known to draw from, and all others.
        self._used: list[_Generator] = []
        self._unused = _global_generators(devices)

    def has_unexplained_draws(self) -> bool:
        """Tell whether numbers were drawn that another thread may have taken."""
        return not self._is_only_thread() and any(g.has_changed() for g in self._unused)

    def attribute_draws_to_closure(self) -> None:
        """Note that the closure draws from each generator whose state has changed."""
        self._used += [g for g in self._unused if g.has_changed()]
        self._unused = [g for g in self._unused if g not in self._used]

    def rewind(self) -> None:
        """Rewind the generators that the closure is known to draw from."""
        if self._is_only_thread():
            self.attribute_draws_to_closure()
        for generator in self._used:
            generator.rewind()

    def _is_only_thread(self) -> bool:
        """Tell whether no other thread has been seen since the start of the step."""
        self._has_been_only_thread = self._has_been_only_thread and is_only_thread()
        return self._has_been_only_thread


def _global_generators(devices: Iterable[torch.device]) -> list[_Generator]:
    generators = [
        _Generator(torch.get_rng_state, torch.set_rng_state),
        _Generator(
            functools.partial(np.random.get_state, legacy=False), np.random.set_state
        ),
        _Generator(random.getstate, random.setstate),
    ]
    for device in devices:
        module = getattr(torch, device.type, None)
        if module is not None and hasattr(module, "set_rng_state"):
            get_state = functools.partial(module.get_rng_state, device)
            set_state = functools.partial(module.set_rng_state, device=device)
            generators.append(_Generator(get_state, set_state))
    return generators


def _are_equal(state: Any, other: Any) -> bool:
    """Compare two states of a generator. NumPy's are nested dictionaries of arrays."""
    if isinstance(state, dict):
        return state.keys() == other.keys() and all(
            _are_equal(value, other[key]) for key, value in state.items()
        )
    if isinstance(state, Tensor):
        return torch.equal(state, other)
    if isinstance(state, np.ndarray):
        return np.array_equal(state, other)
    return bool(state == other)
