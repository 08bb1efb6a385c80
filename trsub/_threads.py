"""Keeps the threads of SciPy's BLAS from competing with those of another library.

The number of BLAS threads belongs to the whole process, as the state of a global random
generator does. Changing such state and restoring it later is safe only while no other
thread uses it. For example, a thread that entered ``threadpoolctl.threadpool_limits``
during our limit would record 1 as the original number, and would later restore that.
"""

import contextlib
import functools
import os
import sys
import threading
from collections.abc import Iterator
from types import FrameType
from typing import Any

import scipy

# These packages start threads of their own for a notebook or a progress bar. Such
# threads neither draw random numbers nor use the BLAS.
_PACKAGES_WITH_SERVICE_THREADS = frozenset({"IPython", "ipykernel", "tqdm"})


def is_only_thread() -> bool:
    """Tell whether no other thread is running, apart from those of Jupyter and tqdm."""
    # Unlike threading.enumerate, this includes threads started by a library such as Qt.
    frames = sys._current_frames()  # noqa: SLF001
    del frames[threading.get_ident()]
    return all(
        _starting_package(frame) in _PACKAGES_WITH_SERVICE_THREADS
        for frame in frames.values()
    )


def _starting_package(frame: FrameType | None) -> str:
    """Return the package of a stack's outermost function, apart from threading's."""
    package = ""
    while frame is not None:
        module = str(frame.f_globals.get("__name__"))
        if module != "threading":
            package = module.partition(".")[0]
        frame = frame.f_back
    return package


@functools.cache
def _scipys_own_blas() -> Any:
    """Return a thread controller for the BLAS that is bundled with SciPy, if any.

    That BLAS is separate from NumPy's. Its threads compete with NumPy's or torch's, which
    can make a computation up to ten times slower.
    """
    from threadpoolctl import ThreadpoolController

    libraries = ThreadpoolController()
    prefix = os.path.realpath(os.path.dirname(scipy.__file__))
    # The prefix also matches the folder scipy.libs, where a wheel keeps its BLAS.
    paths = (library["filepath"] for library in libraries.info())
    return libraries.select(filepath=[path for path in paths if path.startswith(prefix)])


class one_blas_thread:
    """A context that limits SciPy's BLAS to one thread, if :func:`is_only_thread`."""

    def __init__(self) -> None:
        #: Each library that is limited, with its original number of threads.
        self._originals: list[tuple[Any, int]] = []

    def __enter__(self) -> "one_blas_thread":
        if is_only_thread():
            blas = _scipys_own_blas()
            self._originals = [(one, one.num_threads) for one in blas.lib_controllers]
            self._limit()
        return self

    def __exit__(self, *exception: object) -> None:
        self._restore()

    @contextlib.contextmanager
    def suspended(self) -> Iterator[None]:
        """Lift the limit for the user's code, which may use the BLAS or start threads."""
        self._restore()
        yield
        if self._originals and not is_only_thread():
            self._originals = []  # the new thread may set limits of its own
        self._limit()

    def _limit(self) -> None:
        for library, _ in self._originals:
            library.set_num_threads(1)

    def _restore(self) -> None:
        for library, threads in self._originals:
            library.set_num_threads(threads)
