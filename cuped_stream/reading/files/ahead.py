"""Running an iterator on a thread of its own, a few items ahead of whoever reads it."""

import atexit
import threading
from collections.abc import Generator
from contextlib import closing, suppress
from queue import Empty, Queue
from typing import TypeVar

T = TypeVar("T")
_ITEMS_AHEAD = 2
_PATIENCE_SECONDS = 2


def ahead(items: Generator[T, None, None]) -> Generator[T, None, None]:
    # An item travels in a tuple, which tells it from an error and from the None that ends the queue.
    queue: Queue[tuple[T] | BaseException | None] = Queue(_ITEMS_AHEAD)
    stopping = threading.Event()

    def work() -> None:
        try:
            with closing(items):
                for item in items:
                    queue.put((item,))
                    if stopping.is_set():
                        return
            queue.put(None)
        except BaseException as error:
            queue.put(error)

    def stop() -> None:
        """Python aborts if it exits with a thread inside Arrow. One that waits on a pipe is left behind."""
        stopping.set()
        with suppress(Empty):
            while True:
                queue.get_nowait()
        thread.join(_PATIENCE_SECONDS)

    thread = threading.Thread(target=work, name="read-ahead", daemon=True)
    thread.start()
    atexit.register(stop)
    try:
        while (entry := queue.get()) is not None:
            if isinstance(entry, BaseException):
                raise entry
            yield entry[0]
    finally:
        atexit.unregister(stop)
        if not stopping.is_set():
            stop()
