"""What JAX needs beyond the array API standard. JAX is imported only if it is in use."""

import functools
import sys
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from trsub import _checks
from trsub.space.tree import Leaf


def is_array(value: object) -> bool:
    """Tell whether a value is a JAX array."""
    return "jax" in sys.modules and isinstance(value, sys.modules["jax"].Array)


def sharding_of(value: Any) -> Any:
    """Return the sharding of a JAX array that is on several devices, and else None."""
    is_sharded = is_array(value) and len(value.sharding.device_set) > 1
    return value.sharding if is_sharded else None


def device_put(array: Any, target: Any) -> Any:
    """Return the array on the device or sharding ``target``; for None, unchanged."""
    return array if target is None else sys.modules["jax"].device_put(array, target)


def device_of(array: Any) -> Any:
    """Return the device or sharding for the flat vectors that belong with this array.

    If the array is sharded, the vectors are replicated on all of its devices. If it is
    not committed to a device, the result is None, and the vectors are uncommitted too.
    """
    from jax.sharding import NamedSharding, PartitionSpec

    if sharding_of(array) is not None:
        return NamedSharding(array.sharding.mesh, PartitionSpec())  # type: ignore[no-untyped-call]
    return array.device if array.committed else None


def unsharded(array: Any, device: Any) -> Any:
    """Return the array on ``device``, or for None replicated on its own devices."""
    if device is None and sharding_of(array) is not None:
        device = device_of(array)
    return array if array.device == device else device_put(array, device)


def is_on_host(device: Any) -> bool:
    """Tell whether a device or a sharding is a CPU; None means the default device."""
    example = sys.modules["jax"].numpy.zeros(1, device=device)
    return all(one.platform == "cpu" for one in example.devices())


def to_numpy(array: Any) -> Any:
    """Return a JAX array as a NumPy array, which may be read-only.

    NumPy has no bfloat16, and gives it the kind "V". Such a type becomes float32.
    """
    _checks.refuse_traced("A value", array)
    return np.asarray(array, np.float32 if array.dtype.kind == "V" else None)


def from_numpy(array: Any, device: Any) -> Any:
    """Return a NumPy array as a JAX array, which may use the same memory."""
    return _compiled_identity()(array) if device is None else device_put(array, device)


@functools.cache
def _compiled_identity() -> Any:
    """Return a compiled identity, which has a seventh of jax.device_put's overhead."""
    return sys.modules["jax"].jit(lambda array: array)


@functools.cache
def compiled_split() -> Callable[[Any, Sequence[Leaf]], list[Any]]:
    """Return a compiled function that splits a flat array into a pytree's leaves."""
    import jax

    def split(flat: Any, leaves: Sequence[Leaf]) -> list[Any]:
        return [leaf.extract(jax.numpy, flat) for leaf in leaves]

    return jax.jit(split, static_argnums=1)


@functools.cache
def compiled_chunked_product(chunk: int) -> Callable[[Any, Any], Any]:
    """Return a compiled function that sums ``left @ right.T`` over chunks of columns.

    The function leaves out the columns after the last complete chunk. It is a loop,
    because in JAX a slice of the complete chunks would be a copy of all rows.
    """
    import jax

    def total(left: Any, right: Any) -> Any:
        def product_of_chunk(start: Any) -> Any:
            left_chunk = jax.lax.dynamic_slice_in_dim(left, start, chunk, 1)
            right_chunk = jax.lax.dynamic_slice_in_dim(right, start, chunk, 1)
            return left_chunk @ right_chunk.T

        starts = chunk * jax.numpy.arange(left.shape[1] // chunk)
        return jax.lax.map(product_of_chunk, starts).sum(axis=0)

    return jax.jit(total)
