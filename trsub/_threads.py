"""Keeps the threads of SciPy's BLAS out of the way of another library's."""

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
    """Return control of the BLAS that SciPy ships beside NumPy's, if it does.

    Its threads would compete with NumPy's or torch's, at up to ten times the cost.
    """
    from threadpoolctl import ThreadpoolController

    libraries = ThreadpoolController()
    prefix = os.path.realpath(os.path.dirname(scipy.__file__))
    paths = (library["filepath"] for library in libraries.info())
    return libraries.select(filepath=[path for path in paths if path.startswith(prefix)])


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit SciPy's BLAS to one thread, unless another call already has.

    The limit holds for the whole process, so a second caller would restore 1.
    """
    with contextlib.ExitStack() as stack:
        if _BLAS_LIMIT_LOCK.acquire(blocking=False):
            stack.callback(_BLAS_LIMIT_LOCK.release)
            stack.enter_context(_scipys_own_blas().limit(limits=1))
        yield
