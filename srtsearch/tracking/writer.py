"""The writer process: follows sweeps' folders until its parent ends or dies."""

import gc
import json
import os
import sys
import threading
import time
from contextlib import suppress
from importlib import import_module
from queue import Empty, SimpleQueue

import psutil

from srtsearch.environment import RARE_COLLECTIONS, importing
from srtsearch.tracking.tracker import END, FINISH

# Trials are logged so often while a core is idle, and otherwise so seldom.
FOLLOW_SECONDS, LAG_SECONDS = 0.5, 20.0
IDLE_CORES = 0.7


def main() -> None:
    # The sweep comes first; a core is idle while the parent imports, and while it draws.
    os.nice(5)
    # MLflow prints links, with any password in them. Only this module speaks to the parent.
    parent, sys.stdout = sys.stdout, sys.stderr
    gc.set_threshold(RARE_COLLECTIONS)
    orders = SimpleQueue[list[str]]()
    threading.Thread(target=_listen, args=(orders,), daemon=True).start()
    # Imported only now, so that the slow import is polite too, and ends with the parent.
    with importing():
        from srtsearch.tracking.follower import Follower

        # MLflow would import this with its first client, when no core is idle any more.
        with suppress(ImportError):
            import_module("mlflow.store.tracking.sqlalchemy_store")

    followers: dict[str, Follower] = {}
    reports: dict[str, tuple[int, list[str]]] = {}
    looked = logged = time.monotonic()
    while True:
        try:
            verb, *sweep = orders.get(timeout=max(looked + FOLLOW_SECONDS - time.monotonic(), 0))
        except Empty:
            if _has_idle_core() or time.monotonic() - logged > LAG_SECONDS:
                for follower in followers.values():
                    follower.keep_up()
                logged = time.monotonic()
            looked = time.monotonic()
            continue
        if verb == END:
            print(json.dumps(reports), file=parent, flush=True)
            _exit(0)
        path, uri = sweep
        if path not in followers:
            followers[path] = Follower(path, uri)
        if verb == FINISH:
            reports[path] = followers.pop(path).finish()


def _has_idle_core() -> bool:
    """Tell whether one has been idle for most of the time since the last call."""
    return bool((1 - psutil.cpu_percent() / 100) * (os.cpu_count() or 1) > IDLE_CORES)


def _listen(orders: SimpleQueue[list[str]]) -> None:
    """Each line is an order. If they stop before the last, the parent has died."""
    for line in sys.stdin.buffer:
        if not line.endswith(b"\n"):
            break
        orders.put(order := json.loads(line))
        if order == [END]:
            return
    _exit(1)


def _exit(status: int) -> None:
    """Leave at once: every write has been committed, and unloading MLflow takes a second."""
    os._exit(status)


if __name__ == "__main__":
    main()
