"""Keeps the threads of SciPy's BLAS from competing with those of another library."""

import contextlib
import functools
import os
import threading
from collections.abc import Iterator
from typing import Any

import scipy

_BLAS_LIMIT_LOCK = threading.RLock()


@functools.cache
def _scipys_own_blas() -> Any:
    """Return a thread controller for the BLAS that is bundled with SciPy, if any.

    That BLAS is separate from NumPy's. Its threads compete with NumPy's or torch's, which
    can make a computation up to ten times slower.
    """
    from threadpoolctl import ThreadpoolController

    libraries = ThreadpoolController()
    prefix = os.path.realpath(os.path.dirname(scipy.__file__))
    paths = (library["filepath"] for library in libraries.info())
    return libraries.select(filepath=[path for path in paths if path.startswith(prefix)])


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Return a context that limits SciPy's BLAS to one thread.

    The limit applies to the whole process, so the context does nothing while another
    thread is in it. That second thread would otherwise record 1 as the original number of
    threads, and restore it for good.
    """
    with contextlib.ExitStack() as stack:
        if _BLAS_LIMIT_LOCK.acquire(blocking=False):
            stack.callback(_BLAS_LIMIT_LOCK.release)
            stack.enter_context(_scipys_own_blas().limit(limits=1))
        yield
