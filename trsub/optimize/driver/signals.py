"""Temporary handlers for Ctrl-C and SIGTERM, which forked processes do not inherit."""

import contextlib
import functools
import os
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any

# A signal is handled only while it has this default handler, so that a user's own handler
# is left alone.
_DEFAULT_HANDLERS: dict[signal.Signals, Any] = {
    signal.SIGINT: signal.default_int_handler,
    signal.SIGTERM: signal.SIG_DFL,
}
# The temporary handlers that have been installed, by signal.
_installed: dict[signal.Signals, Callable[[int, Any], None]] = {}
# For each thread that is forking, the signals that were blocked for the fork.
_blocked: dict[int, set[signal.Signals]] = {}


@contextlib.contextmanager
def handled_by(handler: Callable[[int, Any], None]) -> Iterator[None]:
    """Let ``handler`` replace the default handlers, if this is the main thread."""
    numbers = []
    if threading.current_thread() is threading.main_thread():
        numbers = [n for n, h in _DEFAULT_HANDLERS.items() if signal.getsignal(n) is h]
        _register_fork_hooks()
    try:
        for number in numbers:
            _installed[number] = handler
            signal.signal(number, handler)
        yield
    finally:
        _restore_defaults(numbers)


def _restore_defaults(numbers: list[signal.Signals]) -> None:
    """Remove our handlers for these signals, but not one that the user has set since."""
    for number in numbers:
        if number in _installed and signal.getsignal(number) is _installed.pop(number):
            signal.signal(number, _DEFAULT_HANDLERS[number])


@functools.cache
def _register_fork_hooks() -> None:
    """Give every forked process the default handlers.

    The signals are blocked until that is done. Python would discard one that reached the
    child earlier, as when ``terminate()`` is called right after ``start()``.
    """

    def block() -> None:
        if numbers := set(_installed):
            already_blocked = signal.pthread_sigmask(signal.SIG_BLOCK, numbers)
            _blocked[threading.get_ident()] = numbers - already_blocked

    def unblock() -> None:
        if numbers := _blocked.pop(threading.get_ident(), None):
            signal.pthread_sigmask(signal.SIG_UNBLOCK, numbers)

    def restore_and_unblock() -> None:
        _restore_defaults(list(_installed))
        unblock()

    if hasattr(os, "register_at_fork"):  # Windows cannot fork
        os.register_at_fork(
            before=block, after_in_parent=unblock, after_in_child=restore_and_unblock
        )
