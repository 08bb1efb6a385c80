"""Converts a user's array to a flat vector of this rank's entries, and back."""

import math
from typing import Any

import attrs
import numpy as np

from trsub._checks import EPS, Array, vector
from trsub.space import jax_arrays
from trsub.space.library import NUMPY, Library, library_of
from trsub.space.rows import Vector


def is_distributed(value: object) -> bool:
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


def flatten(name: str, value: object, n: int | None = None) -> Array:
    """Return this rank's entries as a float64 vector, possibly a view."""
    return vector(name, local_part(value), n)


@attrs.frozen(eq=False)
class Layout:
    """The shape, type and library in which a user passed an n-vector.

    The flat vector of a complex array holds each entry as a pair of real numbers, the
    real part and then the imaginary part.
    """

    #: The shape of the user's array on this rank.
    shape: tuple[int, ...]
    #: The user's pylops-mpi array, if it is one, after which results are modeled. The
    #: pickles of earlier releases contain the name of this field.
    _template: Any = None
    library: Library = NUMPY
    is_complex: bool = False
    #: The sharding of a JAX array that is on several devices.
    _sharding: Any = None

    @classmethod
    def of(
        cls, name: str, value: object, xp: Any = None, allow_complex: bool = False
    ) -> "Layout":
        """Return the layout of the user's array ``value``, in the library ``xp``."""
        local = local_part(value)
        library = NUMPY if xp is None else library_of(xp, local)
        array = library.array(name, local, allow_complex)
        template = None if local is value else value
        sharding = None if library.is_numpy else jax_arrays.sharding_of(local)
        shape = tuple(array.shape)
        return cls(shape, template, library, library.is_complex(array), sharding)

    @property
    def entries(self) -> int:
        """The number of entries of the user's array on this rank."""
        return math.prod(self.shape)

    @property
    def size(self) -> int:
        """The length of the flat, real vector on this rank."""
        return math.prod(self.shape) * (1 + self.is_complex)

    @property
    def is_real_numpy(self) -> bool:
        """Whether the user's vectors are real NumPy arrays."""
        return self.library.is_numpy and not self.is_complex

    def fits(self, array: Any) -> bool:
        """Tell whether an array has this shape, or is a vector with as many entries."""
        shape = tuple(array.shape)
        is_vector = sum(size != 1 for size in shape) <= 1
        return shape == self.shape or (is_vector and math.prod(shape) == self.entries)

    def array(self, name: str, value: object) -> Any:
        """Return this rank's part of a user's value as an array of the library."""
        return self.library.array(name, local_part(value), self.is_complex)

    def take(self, name: str, value: Any) -> tuple[Vector, float]:
        """Return a flat copy of a user's array, and the machine epsilon of its type."""
        is_double_ndarray = type(value) is np.ndarray and value.dtype == float
        if is_double_ndarray and value.shape == self.shape and self.is_real_numpy:
            return value.flatten(), EPS
        return self.read(name, value, copy=True)

    def read(self, name: str, value: object, copy: bool = False) -> tuple[Vector, float]:
        """Return what :meth:`take` does; without ``copy``, the vector may be a view."""
        library, given = self.library, self.array(name, value)
        if not self.fits(given):
            raise ValueError(
                f"{name} has shape {tuple(given.shape)}, but x0 has shape "
                f"{self.shape}; it must have that shape, or be flat."
            )
        # A conversion to NumPy turns bfloat16 into float32, and would hide its precision.
        in_original_type = value if library.user_library.owns(value) else given
        return self.flat(given, copy), library.precision(in_original_type)

    def broadcast(self, name: str, value: object, missing: float) -> Vector:
        """Return one real number as a 0-dimensional array, and else a new flat vector.

        An array is broadcast to this shape, and None is replaced by ``missing``.
        """
        library, xp = self.library, self.library.xp
        given = local_part(value)
        if not hasattr(given, "__dlpack__") or str(given.dtype) == "object":
            given = _with_none_replaced(given, missing)
        array = self.array(name, given)
        is_real = not library.is_complex(array)
        if math.prod(array.shape) == 1 and is_real:
            return library.reshape(library.flat(array, copy=True), ())
        if not self.fits(array):
            try:
                array = xp.broadcast_to(array, self.shape)
            except (ValueError, RuntimeError):
                raise ValueError(
                    f"{name} has shape {tuple(array.shape)}, but x0 has shape "
                    f"{self.shape}; pass one number, or one for each variable."
                ) from None
        if self.is_complex and is_real:  # each number applies to both parts of its entry
            return library.flat(xp.stack([array, array], axis=-1))
        return self.flat(array, copy=True)

    def flat(self, array: Any, copy: bool = False) -> Any:
        """Return the result of :meth:`array` as a flat vector."""
        library = self.library
        return library.to_pairs(array) if self.is_complex else library.flat(array, copy)

    @property
    def is_plain_vector(self) -> bool:
        """Whether the user's array is a 1-D, row or column vector, not distributed."""
        return self._template is None and sum(size != 1 for size in self.shape) <= 1

    @property
    def global_size(self) -> int | None:
        """The number of entries on all ranks of a pylops-mpi array, else None."""
        return None if self._template is None else math.prod(self._template.global_shape)

    def flattened(self) -> "Layout":
        """Return the layout of a one-dimensional array with as many entries."""
        return Layout((self.entries,), None, self.library, self.is_complex)

    def unpaired(self, flat: Any) -> Any:
        """Return a flat vector as complex numbers, if the layout is complex."""
        return self.library.from_pairs(flat) if self.is_complex else flat

    def restore(self, flat: Any) -> Any:
        """Return a flat vector in this layout, possibly as a view; not collective."""
        library = self.library
        local = library.export(library.reshape(self.unpaired(flat), self.shape))
        if self._template is None:
            return jax_arrays.device_put(local, self._sharding)
        # The constructor of a pylops-mpi array is bypassed, because it communicates, and
        # with a mask it leaks a communicator.
        wrapped = object.__new__(type(self._template))
        vars(wrapped).update(vars(self._template))
        wrapped._local_array, wrapped.dtype = local, local.dtype
        return wrapped

    def variables(self, x: Any) -> list[Any]:
        """Return the list of the arrays in x, which is a result of :meth:`restore`."""
        return [x]

    def from_variables(self, variables: Any) -> Any:
        """Return a list like that of :meth:`variables` in this layout."""
        return variables[0]


def _with_none_replaced(value: object, replacement: float) -> Any:
    """Return a number, None, or nested lists of those as a NumPy array without None."""
    array = np.array(value, dtype=object)
    array = np.where(np.equal(array, None), replacement, array)  # type: ignore[call-overload]
    has_complex = any(issubclass(kind, complex) for kind in set(map(type, array.flat)))
    return array.astype(complex) if has_complex else array
