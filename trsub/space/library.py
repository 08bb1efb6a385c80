"""The array library, device and precision in which flat vectors are stored.

- :class:`Library` is NumPy, and the base class of the other two.
- :class:`DeviceLibrary` is any other library of the array API standard.
- :class:`HostedLibrary` computes with NumPy for a user of torch or JAX on the CPU.
"""

import importlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from trsub import _checks
from trsub.space import jax_arrays
from trsub.space.tree import Leaf

# The value of ``Library.safe_squares`` in float32.
_SAFE_SQUARES_IN_FLOAT32 = (1e-14, 1e14)
# NumPy does the work for torch only on vectors of up to this length. On longer ones,
# NumPy's BLAS starts threads, which then compete with those of torch.
_MAX_HOSTED_TORCH_ENTRIES = 2048


class Library:
    """NumPy, in which all work is done in float64."""

    xp: Any = np
    dtype: Any = np.float64
    #: Whether the user's arrays are NumPy's, and not only the flat vectors.
    is_numpy = True
    #: The machine epsilon of ``dtype``.
    epsilon = _checks.EPS
    #: If v'v is in this range, the products that are formed from it neither overflow nor
    #: underflow. A vector outside the range must be rescaled first.
    safe_squares = (1e-140, 1e140)

    @property
    def user_library(self) -> "Library":
        """The library of the user's arrays, which need not be the one that computes."""
        return self

    def owns(self, value: object) -> bool:
        """Tell whether a value is an array of this library."""
        return isinstance(value, np.ndarray)

    def export(self, array: Any) -> Any:
        """Return an array of this library in the user's library, possibly as a view."""
        return array

    def split(self, flat: Any, leaves: Sequence[Leaf]) -> list[Any]:
        """Return the leaves in a flat array, in the user's library; possibly views."""
        return [self.export(leaf.extract(self.xp, flat)) for leaf in leaves]

    def fastest_for_length(self, entries: int) -> "Library":
        """Return the fastest library for computing with vectors of this length."""
        return self

    def like(self, value: object) -> "Library":
        """Return this library with the device and precision of the array ``value``."""
        return self

    def array(self, name: str, value: object, allow_complex: bool = False) -> Any:
        """Return a user's value as an array of numbers; an array is not copied."""
        return _checks.real_array(name, value, allow_complex)

    def is_complex(self, array: Any) -> bool:
        """Tell whether an array of this library is complex."""
        return bool(array.dtype.kind == "c")

    def precision(self, array: Any) -> float:
        """Return the machine epsilon of an array, but at least that of ``dtype``."""
        return _checks.precision(array)

    def flat(self, array: Any, copy: bool = False) -> Any:
        """Return a real array as a flat vector of ``dtype``."""
        return np.array(array, self.dtype, copy=copy or None, order="C").reshape(-1)

    def to_pairs(self, array: Any) -> Any:
        """Return a new vector in which each real part precedes its imaginary part."""
        pairs = np.array(array, self._complex_dtype(), order="C")
        return pairs.reshape(-1).view(self.dtype)

    def from_pairs(self, v: Any) -> Any:
        """Return the complex vector ``v[0::2] + 1j * v[1::2]``, possibly as a view."""
        return np.ascontiguousarray(v, self.dtype).view(self._complex_dtype())

    def copy(self, array: Any) -> Any:
        """Return a copy."""
        return array.copy()

    def reshape(self, array: Any, shape: tuple[int, ...]) -> Any:
        """Return the entries in another shape, possibly as a view."""
        return array.reshape(shape)

    def upload(self, array: Any, dtype: Any = None) -> Any:
        """Return a NumPy array as one of this library, possibly without a copy."""
        return np.asarray(array, dtype=dtype or self.dtype)

    def download(self, array: Any) -> Any:
        """Return an array of this library as one of NumPy, possibly without a copy."""
        return array

    def _complex_dtype(self) -> Any:
        return self.xp.complex64 if self.dtype == self.xp.float32 else self.xp.complex128

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and repr(other) == repr(self)

    def __hash__(self) -> int:
        return hash(repr(self))

    def __repr__(self) -> str:
        return "numpy"


NUMPY = Library()


class DeviceLibrary(Library):
    """A library of the array API standard, with the device and type of ``like``."""

    is_numpy = False

    def __init__(self, like: Any) -> None:
        import array_api_compat as compat

        self.xp = compat.array_namespace(like)
        self.device = compat.device(like)
        self.dtype = like.dtype
        self.epsilon = float(self.xp.finfo(like.dtype).eps)
        if self.epsilon > _checks.EPS:
            self.safe_squares = _SAFE_SQUARES_IN_FLOAT32
        self.is_mutable = compat.is_writeable_array(like)
        self._device_name = str(self.device)
        self._is_torch = compat.is_torch_array(like)
        self._is_jax = jax_arrays.is_array(like)
        if self._is_jax:
            self.device = jax_arrays.device_of(like)

    # Neither a module nor every library's device can be pickled, but an array can.
    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.xp.zeros(1, dtype=self.dtype, device=self.device),)

    def owns(self, value: object) -> bool:
        """Tell whether a value is an array of this library."""
        return _belongs_to(self.xp, value)

    def split(self, flat: Any, leaves: Sequence[Leaf]) -> list[Any]:
        """Return the leaves in a flat array, possibly as views."""
        if self._is_jax:
            on_device = jax_arrays.device_put(flat, self.device)
            return jax_arrays.compiled_split()(on_device, leaves)
        return super().split(self.from_numpy(flat), leaves)

    def from_numpy(self, array: Any) -> Any:
        """Return a NumPy array in torch or JAX, in the same type and if possible memory.

        Any other array is returned unchanged.
        """
        if not isinstance(array, np.ndarray):
            return array
        if self._is_jax:
            return jax_arrays.from_numpy(array, self.device)
        return self.xp.from_numpy(array)

    def fastest_for_length(self, entries: int) -> Library:
        """Return a :class:`HostedLibrary` if NumPy would be faster, and else self."""
        if self._is_jax:
            numpy_is_faster = jax_arrays.is_on_host(self.device)
        else:
            is_torch_on_cpu = self._is_torch and self.device.type == "cpu"
            numpy_is_faster = is_torch_on_cpu and entries <= _MAX_HOSTED_TORCH_ENTRIES
        return HostedLibrary(self) if numpy_is_faster else self

    def like(self, value: object) -> Library:
        """Return this library with the device and precision of the array ``value``."""
        return library_of(self.xp, value) if _belongs_to(self.xp, value) else self

    def array(self, name: str, value: Any, allow_complex: bool = False) -> Any:
        """Return a user's value as an array on the device, detached from autograd."""
        xp = self.xp
        if not _belongs_to(xp, value):
            host = _checks.real_array(name, value, allow_complex)
            if host.dtype.kind == "c":
                return self.upload(host, self._complex_dtype())
            return self.upload(host, xp.float32 if host.dtype == "float32" else None)
        _checks.refuse_traced(name, value)
        if not allow_complex and self.is_complex(value):
            raise _checks.not_real(name)
        if self._is_jax:
            return jax_arrays.unsharded(value, self.device)
        value = value.detach() if self._is_torch else value
        if value.device == self.device:
            return value
        # The value is on another device, and this one may lack double precision.
        if value.dtype in (xp.float64, xp.complex128):
            is_complex = self.is_complex(value)
            value = xp.astype(value, self._complex_dtype() if is_complex else self.dtype)
        return xp.asarray(value, device=self.device)

    def is_complex(self, array: Any) -> bool:
        """Tell whether an array of this library is complex."""
        dtype = array.dtype
        return dtype != self.dtype and bool(self.xp.isdtype(dtype, "complex floating"))

    def precision(self, array: Any) -> float:
        """Return the machine epsilon of an array, but at least that of ``dtype``."""
        xp = self.xp
        if array.dtype == self.dtype or xp.isdtype(array.dtype, ("bool", "integral")):
            return self.epsilon
        return max(float(xp.finfo(array.dtype).eps), self.epsilon)

    def flat(self, array: Any, copy: bool = False) -> Any:
        """Return a real array as a flat vector of ``dtype``."""
        array = self.xp.astype(array, self.dtype, copy=copy)
        return array if array.ndim == 1 else self.xp.reshape(array, (-1,))

    def to_pairs(self, array: Any) -> Any:
        """Return a new vector in which each real part precedes its imaginary part."""
        xp = self.xp
        array = xp.astype(array, self._complex_dtype(), copy=False)
        return self.flat(xp.stack([xp.real(array), xp.imag(array)], axis=-1))

    def from_pairs(self, v: Any) -> Any:
        """Return the complex vector ``v[0::2] + 1j * v[1::2]``."""
        real, imag = (self.xp.astype(v[i::2], self._complex_dtype()) for i in (0, 1))
        return real + imag * 1j

    def copy(self, array: Any) -> Any:
        """Return a copy."""
        return self.xp.astype(array, array.dtype, copy=True)

    def reshape(self, array: Any, shape: tuple[int, ...]) -> Any:
        """Return the entries in another shape, possibly as a view."""
        return self.xp.reshape(array, shape)

    def upload(self, array: Any, dtype: Any = None) -> Any:
        """Return an array on the device in ``dtype``; a NumPy array is always copied."""
        xp = self.xp
        dtype = self.dtype if dtype is None else dtype
        if _belongs_to(xp, array):
            return xp.astype(self.array("The array", array, True), dtype, copy=False)
        with np.errstate(over="ignore"):
            return xp.asarray(np.array(array, order="C"), dtype=dtype, device=self.device)

    def download(self, array: Any) -> Any:
        """Return an array as a NumPy array. Every transfer to the host is made here."""
        if not _belongs_to(self.xp, array):
            return array
        if self._is_torch:
            is_numpy_type = array.dtype != self.xp.bfloat16
            return (array if is_numpy_type else array.float()).numpy(force=True)
        if hasattr(array, "get"):  # CuPy
            return array.get()
        to_numpy = jax_arrays.to_numpy if self._is_jax else _from_dlpack
        return np.array(to_numpy(array))

    def __repr__(self) -> str:
        name = self.xp.__name__.removeprefix("array_api_compat.")
        return f"{name} (float{self.xp.finfo(self.dtype).bits} on {self._device_name})"


class HostedLibrary(Library):
    """NumPy in place of the user's library, whose arrays are in host memory anyway.

    The flat vectors are NumPy arrays in the user's precision. The overhead of one
    operation is a microsecond in NumPy, a few in torch, and tens in JAX, which also
    compiles the operation for each new shape.
    """

    is_numpy = False

    def __init__(self, user_library: DeviceLibrary) -> None:
        self._user_library, self.epsilon = user_library, user_library.epsilon
        self.dtype = np.float32 if user_library.epsilon > _checks.EPS else np.float64
        self.safe_squares = user_library.safe_squares

    @property
    def user_library(self) -> DeviceLibrary:
        """The library of the user's arrays, which need not be the one that computes."""
        return self._user_library

    def export(self, array: Any) -> Any:
        """Return a NumPy array in the user's library, possibly as a view."""
        return self._user_library.from_numpy(array)

    def split(self, flat: Any, leaves: Sequence[Leaf]) -> list[Any]:
        """Return the leaves in a flat array, in the user's library; possibly views."""
        return self._user_library.split(flat, leaves)

    def array(self, name: str, value: object, allow_complex: bool = False) -> Any:
        """Return a user's value as a NumPy array, detached from autograd."""
        _checks.refuse_traced(name, value)
        to_numpy = jax_arrays.to_numpy if jax_arrays.is_array(value) else self.download
        return super().array(name, to_numpy(value), allow_complex)

    def precision(self, array: Any) -> float:
        """Return the machine epsilon of an array, but at least that of ``dtype``."""
        if self.owns(array):
            return max(super().precision(array), self.epsilon)
        return self._user_library.precision(array)

    @np.errstate(over="ignore")
    def flat(self, array: Any, copy: bool = False) -> Any:
        """Return a real array as a flat vector of ``dtype``; overflow gives inf."""
        return super().flat(array, copy)

    @np.errstate(over="ignore")
    def upload(self, array: Any, dtype: Any = None) -> Any:
        """Return a user's or a NumPy array as a NumPy array, possibly without a copy."""
        return super().upload(self.download(array), dtype)

    def download(self, array: Any) -> Any:
        """Return a user's or a NumPy array as a NumPy array, possibly without a copy."""
        return self._user_library.download(array)

    def __repr__(self) -> str:
        return repr(self._user_library)


def _from_dlpack(array: Any) -> Any:
    """Return an array of any library as a NumPy array, possibly without a copy."""
    try:
        return np.from_dlpack(array)
    except (BufferError, RuntimeError, ValueError) as error:
        # The array is on another device, and must be asked to copy itself to the host.
        # That request does not come first, since older libraries do not understand it.
        if np.lib.NumpyVersion(np.__version__) < "2.1.0":
            raise TypeError(
                f"NumPy {np.__version__} cannot copy an array from the device "
                f"{array.device} ({error}); upgrade to NumPy 2.1 or later."
            ) from error
        return np.from_dlpack(array, device="cpu")


def library_of(xp: Any, like: Any = None) -> Library:
    """Return the library that the user's argument ``xp`` names.

    The device and the precision are those of the array ``like``, or else the library's
    defaults. Half precision is raised to float32.
    """
    if xp is None or isinstance(xp, Library):
        return xp or NUMPY
    xp = _namespace(xp)
    if xp is np:
        return NUMPY
    device, bits = _device_and_bits(xp, like)
    if bits is None:
        bits = xp.finfo(xp.zeros(1, device=device).dtype).bits
    dtype = xp.float64 if bits > 32 else xp.float32
    example = xp.zeros(1, dtype=dtype, device=device)
    _checks.refuse_traced("This call", example)
    return DeviceLibrary(example)


def _device_and_bits(xp: Any, like: Any) -> tuple[Any, int | None]:
    """Return the device of ``like`` in the library xp, and the bits of its float type.

    Each is None if ``like`` does not determine it.
    """
    import array_api_compat as compat

    if _belongs_to(xp, like):
        _checks.refuse_traced("An array", like)
        is_jax = jax_arrays.is_array(like)
        device = jax_arrays.device_of(like) if is_jax else compat.device(like)
        if xp.isdtype(like.dtype, ("bool", "integral")):
            return device, None
        return device, xp.finfo(like.dtype).bits
    if isinstance(like, np.ndarray) and like.dtype.kind in "fc":
        has_double = "float64" in xp.__array_namespace_info__().dtypes()
        return None, np.finfo(like.dtype).bits if has_double else 32
    return None, None


def _namespace(xp: Any) -> Any:
    """Return the array API namespace of a module such as torch or jax.numpy."""
    if getattr(xp, "__name__", None) == "jax":
        xp = importlib.import_module("jax.numpy")
    import array_api_compat as compat

    try:
        namespace = compat.array_namespace(xp.zeros(1))
    except (AttributeError, TypeError):
        raise TypeError(
            f"xp is {xp!r}; pass the module of an array library, such as torch, "
            "jax.numpy or cupy, or None for NumPy."
        ) from None
    return np if compat.is_numpy_namespace(namespace) else namespace


def _belongs_to(xp: Any, value: object) -> bool:
    """Tell whether a value is an array of the namespace xp, which is not NumPy."""
    if value is None or isinstance(value, np.ndarray | np.generic | float | int):
        return False
    import array_api_compat as compat

    return bool(compat.is_array_api_obj(value) and compat.array_namespace(value) is xp)
