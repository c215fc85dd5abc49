"""No wait on a cluster is silent, whatever holds it up."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from srtsearch.messages import log

QUIET_SECONDS = 60.0


@contextmanager
def waiting_for(what: Callable[[], str]) -> Iterator[Callable[[], None]]:
    """Say so after a long silence, and again whenever that has doubled. Yields what ends one.

    A thread keeps the time, because the caller may be stuck inside Ray.
    """
    since, ended = time.monotonic(), threading.Event()

    def progress() -> None:
        nonlocal since
        since = time.monotonic()

    def watch() -> None:
        told = 0.0
        while not ended.wait(QUIET_SECONDS / 20):
            silence = time.monotonic() - since
            if silence < told:
                told = 0.0
            if silence > max(QUIET_SECONDS, 2 * told):
                told = silence
                log.warning("waiting %.0f s for %s", silence, what(), extra={"label": "note"})

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield progress
    finally:
        ended.set()
        watcher.join()
