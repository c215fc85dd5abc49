"""Ctrl-C, and a batch system's SIGTERM, stop a command wherever it is."""

import signal
import sys
import threading
from typing import Any, NoReturn

# In seconds: long enough for a finalizer to have returned.
RETRY = 0.02


def stop_on_signals() -> None:
    """Make both signals raise `KeyboardInterrupt`, and see that it is never lost.

    A script's background job inherits SIGINT as ignored, and Python would leave it so. Python also
    drops an exception that is raised within a finalizer.
    """
    for each in (signal.SIGINT, signal.SIGTERM):
        signal.signal(each, _interrupt)
    sys.unraisablehook = _interrupt_again


def _interrupt(*_: Any) -> NoReturn:
    raise KeyboardInterrupt


def _interrupt_again(dropped: Any) -> None:
    if not issubclass(dropped.exc_type, KeyboardInterrupt):
        sys.__unraisablehook__(dropped)
        return
    # Raised here, it would only be dropped again.
    again = threading.Timer(
        RETRY, signal.pthread_kill, (threading.main_thread().ident, signal.SIGINT)
    )
    again.daemon = True
    again.start()
