"""The pool of processes for ``workers=<number>``.

``concurrent.futures`` notices a worker that dies. This module adds errors that state the
remedy, and ends the workers promptly if the run fails or the main process is killed.
"""

import contextlib
import math
import multiprocessing
import os
import pickle
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures.process import BrokenProcessPool, ProcessPoolExecutor
from multiprocessing.connection import wait
from multiprocessing.reduction import ForkingPickler
from typing import Any

# The points are sent in this number of chunks for each worker. More chunks balance the
# load better, but each one carries a copy of fun and args.
_CHUNKS_PER_WORKER = 4
_HOW_TO_SEND = (
    "define fun with def at the top level of a module that the workers can import, or "
    "use threads, as in workers=concurrent.futures.ThreadPoolExecutor().map"
)


@contextlib.contextmanager
def process_map(count: int | None) -> Iterator[Callable[..., list[Any]]]:
    """Provide a map that runs in ``count`` processes, or for None in one on each core."""
    stop_receiver, stop_sender = multiprocessing.Pipe(duplex=False)
    pool = ProcessPoolExecutor(
        count, initializer=_start_worker, initargs=(stop_receiver,)
    )
    chunks = _CHUNKS_PER_WORKER * (count or os.cpu_count() or 1)

    def map_in_chunks(function: Callable[[Any], Any], points: Iterable[Any]) -> list[Any]:
        points = list(points)
        size, pickled = max(math.ceil(len(points) / chunks), 1), _pickled(function)
        try:
            futures = [
                pool.submit(_evaluate, pickled, points[start : start + size])
                for start in range(0, len(points), size)
            ]
            return [value for future in futures for value in future.result()]
        except BrokenProcessPool as error:
            raise BrokenProcessPool(
                "A worker process has died, as after a crash or a lack of memory; run "
                "without workers to find the cause. A script that uses workers must also "
                "call minimize under 'if __name__ == \"__main__\":'."
            ) from error

    with stop_receiver, stop_sender, pool:
        try:
            yield map_in_chunks
        except BaseException:
            stop_sender.send(None)  # or the pool would wait for the remaining points
            raise


def _pickled(function: Callable[[Any], Any]) -> bytes:
    try:
        return bytes(ForkingPickler.dumps(function))
    except Exception as error:  # an object's own pickling methods may raise anything
        raise TypeError(
            f"workers is a number of processes, but fun or args cannot be pickled for "
            f"them ({error}); {_HOW_TO_SEND}."
        ) from error


# The functions below run in a worker.


def _start_worker(stop_receiver: Any) -> None:
    """Make this process exit when the main process says so, or has itself ended."""
    parent = multiprocessing.parent_process()
    assert parent is not None

    def wait_and_exit() -> None:
        wait([stop_receiver, parent.sentinel])
        os._exit(1)

    threading.Thread(target=wait_and_exit, daemon=True).start()


def _evaluate(pickled_function: bytes, points: list[Any]) -> list[Any]:
    """Return the values at the points. Raise only errors that the caller can unpickle."""
    worker = f"worker process {os.getpid()}"
    try:
        function = pickle.loads(pickled_function)
    except Exception as error:
        raise TypeError(
            f"fun or args cannot be unpickled in {worker} ({error}); {_HOW_TO_SEND}."
        ) from error
    try:
        return [function(x) for x in points]
    except SystemExit as error:
        raise RuntimeError(
            f"fun called sys.exit({error.code!r}) in {worker}; raise an exception "
            "instead, or return NaN where f is not defined."
        ) from error
    except Exception as error:
        try:
            pickle.loads(pickle.dumps(error))
        except Exception:
            raise RuntimeError(
                f"fun raised {error!r} in {worker}. That exception cannot be sent to the "
                "main process; run without workers to catch it."
            ) from error
        raise
