"""The way from a user's array to a flat local vector, and back."""

import math
from typing import Any

import attrs
from numpy.typing import NDArray

from trsub._checks import Array, real_array, vector


def is_distributed(value: Any) -> bool:
    """Tell whether ``value`` is a pylops-mpi array, without importing pylops-mpi."""
    return hasattr(value, "local_array") and hasattr(value, "sub_comm")


def comm_of(value: Any) -> Any:
    """Return the communicator over which a pylops-mpi array is split, else None."""
    if is_distributed(value) and value.partition.name == "SCATTER":
        return value.sub_comm
    return None


def local_part(value: Any) -> Any:
    """Return this rank's entries of a pylops-mpi array; anything else as it is."""
    return value.local_array if is_distributed(value) else value


def flatten(name: str, value: Any, n: int | None = None) -> Array:
    """Return this rank's entries as a float64 vector, possibly a view."""
    return vector(name, local_part(value), n)


@attrs.frozen(eq=False)
class Layout:
    """The shape and type in which a user passed a long vector."""

    shape: tuple[int, ...]
    _template: Any = None

    @classmethod
    def of(cls, name: str, value: Any) -> "Layout":
        """Return the layout of the argument ``name``."""
        shape = real_array(name, local_part(value)).shape
        return cls(shape, value if is_distributed(value) else None)

    @property
    def size(self) -> int:
        """The number of entries on this rank."""
        return math.prod(self.shape)

    def fits(self, array: NDArray[Any]) -> bool:
        """Tell whether a user's result has this shape, or is a vector of this size."""
        is_vector = array.squeeze().ndim <= 1
        return array.size == self.size and (is_vector or array.shape == self.shape)

    @property
    def is_plain_vector(self) -> bool:
        """Whether this is an ordinary flat, row or column vector."""
        return self._template is None and sum(size != 1 for size in self.shape) <= 1

    @property
    def global_size(self) -> int | None:
        """The number of entries on all ranks of a pylops-mpi array, else None."""
        return None if self._template is None else math.prod(self._template.global_shape)

    def restore(self, flat: Array) -> Any:
        """Return ``flat`` in this layout, without copying or communicating."""
        local = flat.reshape(self.shape)
        if self._template is None:
            return local
        # The constructor communicates, and with a mask it leaks a communicator.
        wrapped = object.__new__(type(self._template))
        vars(wrapped).update(vars(self._template))
        wrapped._local_array, wrapped.dtype = local, local.dtype
        return wrapped
