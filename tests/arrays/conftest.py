"""The array libraries and devices to test on; an absent library is skipped."""

import contextlib
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytest

from trsub.space.library import DeviceLibrary

PLACES = ["torch-64", "torch-32", "jax-32", "device1-64", "no_float64-32"]


@dataclass
class Place:
    xp: Any
    dtype: Any
    device: Any
    eps: float

    def put(self, array):
        array = np.array(array)
        dtype = self.dtype
        if array.dtype.kind == "c":
            dtype = self.xp.complex64 if self.eps > 1e-10 else self.xp.complex128
        return self.xp.asarray(array, dtype=dtype, device=self.device)

    def get(self, array):
        """Return a result in NumPy, after checking its library, device and precision."""
        assert type(array) is type(self.put(0.0))
        assert array.device == self.device
        assert self.xp.finfo(array.dtype).eps == self.eps
        host = np.from_dlpack(array)
        return host.astype(np.result_type(host, float))


def place_named(name):
    library, bits = name.split("-")
    modules = {"torch": "torch", "jax": "jax.numpy"}
    xp = pytest.importorskip(modules.get(library, "array_api_strict"))
    device = xp.zeros(1).device if library in modules else xp.Device(library)
    dtype = f"float{bits}"
    return Place(xp, getattr(xp, dtype), device, float(np.finfo(dtype).eps))


@pytest.fixture(params=PLACES)
def place(request):
    return place_named(request.param)


@pytest.fixture(params=[name for name in PLACES if not name.startswith("jax")])
def quick_place(request):
    """All but JAX, which compiles each operation anew for each shape."""
    return place_named(request.param)


def use_device_path(monkeypatch):
    """Let torch and JAX do the optimizer's work, though their arrays are on the CPU."""
    monkeypatch.setattr(
        DeviceLibrary, "fastest_for_length", lambda library, entries: library
    )


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    use_device_path(monkeypatch)


@pytest.fixture(params=[*PLACES, "torch-32-gpu"])
def run_place(request):
    """For the optimizer, which hands arrays in host memory to NumPy."""
    if request.param.endswith("-gpu"):
        request.getfixturevalue("as_on_a_gpu")
    return place_named(request.param.removesuffix("-gpu"))


@pytest.fixture
def transfers(monkeypatch):
    """Return a context that lists the sizes of all that leaves a fake device."""
    strict = pytest.importorskip("array_api_strict")
    kind = type(strict.zeros(1))

    @contextlib.contextmanager
    def counting():
        sizes = []

        def counted(method):
            def wrapper(array, *args, **kwargs):
                sizes.append(array.size)
                return method(array, *args, **kwargs)

            return wrapper

        with monkeypatch.context() as patch:
            for name in ("bool", "complex", "dlpack", "float", "index", "int"):
                patch.setattr(kind, f"__{name}__", counted(getattr(kind, f"__{name}__")))
            yield sizes

    return counting
