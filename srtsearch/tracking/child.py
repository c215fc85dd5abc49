"""How the processes that import MLflow are started, so that the caller's never has to."""

import os
import sys

from srtsearch.tracking.store import OFFLINE


def python_module(module: str, *arguments: str) -> list[str]:
    # -P keeps files in the working folder from shadowing modules.
    return [sys.executable, "-P", "-m", module, *arguments]


def child_environment(**extra: str) -> dict[str, str]:
    path = os.pathsep.join(os.path.abspath(entry) for entry in sys.path)
    return os.environ | OFFLINE | {"PYTHONPATH": path, "OPENBLAS_NUM_THREADS": "1"} | extra
