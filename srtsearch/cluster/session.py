"""A connection to Ray for the length of a `with` block: embedded, or to the user's cluster.

Every use of Ray's private API is in this file.
"""

import logging
import os
import secrets
import signal
import socket
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any
from unittest.mock import patch

import psutil

from srtsearch.cluster.scratch import scratch_folder
from srtsearch.environment import variables
from srtsearch.errors import SrtsearchError
from srtsearch.servers import end_processes

LOCAL = "local"
# Ray reads several of these when it is imported.
QUIET = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
    "RAY_ACCEL_ENV_VAR_OVERRIDE_ON_ZERO": "0",
    "DO_NOT_TRACK": "true",
}
# One trial has one core, so the libraries' own threads would only compete.
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
CONNECT_SECONDS = 10


@contextmanager
def ray_session(address: str, data_bytes: int = 0, **resources: Any) -> Iterator[Path]:
    """Yield a scratch folder while Ray is connected. Nothing is left behind afterwards.

    A connection that the caller's program has already made is used, and left open.
    `resources` override what an embedded Ray detects.
    """
    with ExitStack() as stack:
        scratch = stack.enter_context(scratch_folder())
        stack.enter_context(variables(QUIET | (_private() if address == LOCAL else {})))
        handler = signal.getsignal(signal.SIGTERM)
        import ray

        if not ray.is_initialized():
            stack.enter_context(loopback_ray() if address == LOCAL else ExitStack())
            stack.callback(_shut_down, scratch)
            if address == LOCAL:
                _start(scratch, data_bytes, resources)
            else:
                _join(address)
        if handler is not None and threading.current_thread() is threading.main_thread():
            # Ray installs its own, which ends the process with a native stack dump.
            signal.signal(signal.SIGTERM, handler)
        yield scratch


@contextmanager
def loopback_ray() -> Iterator[None]:
    """Keep nodes that start within this block on loopback."""
    with variables(QUIET | _private()):
        from ray._private import node, ray_constants

        core: Any = import_module("ray._raylet")

        def no_api_server(self: Any, **_: Any) -> None:
            # That server asks cloud metadata addresses where it runs; no setting stops it.
            self._webui_url = ""

        def kill_at_once(self: Any, **options: Any) -> None:
            kill_all(self, **options | {"allow_graceful": False})

        kill_all = node.Node.kill_all_processes
        # The constants and the token are cached if the caller has imported or used Ray before.
        with (
            patch.object(node.Node, "start_api_server", no_api_server),
            # These only cost time: nothing scales, reads logs or needs a farewell.
            patch.object(node.Node, "start_monitor", lambda self: None),
            patch.object(node.Node, "start_log_monitor", lambda self: None),
            patch.object(node.Node, "kill_all_processes", kill_at_once),
            patch.object(ray_constants, "ENABLE_RAY_CLUSTER", False),
            patch.object(ray_constants, "RAY_ENABLE_UV_RUN_RUNTIME_ENV", False),
        ):
            core.Config.initialize("")
            core.AuthenticationTokenLoader.instance().reset_cache()
            try:
                yield
            finally:
                core.AuthenticationTokenLoader.instance().reset_cache()


@contextmanager
def lean_tune() -> Iterator[None]:
    """Spare short trials two costs of Tune that no setting removes."""
    from ray.tune.execution import class_cache
    from ray.tune.registry import _global_registry as registry

    with (
        # With a runtime environment, Ray discards the workers it has started and boots others.
        patch.multiple(class_cache, DEFAULT_ENV_VARS={}, ENV_VARS_TO_PROPAGATE=()),
        # Tune would fetch the same trainable from Ray's store several times per trial.
        patch.multiple(registry, contains=cache(registry.contains), get=cache(registry.get)),
    ):
        yield


def available_cores() -> int:
    """The cores that this process may use: a batch system's affinity mask, or a container's."""
    from ray._private.utils import get_num_cpus

    cores = int(get_num_cpus())
    if hasattr(os, "sched_getaffinity"):
        cores = min(cores, len(os.sched_getaffinity(0)))
    return max(cores, 1)


def _private() -> dict[str, str]:
    return {
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": os.environ.get("RAY_AUTH_TOKEN") or secrets.token_hex(32),
        "RAY_DISABLE_DOCKER_CPU_WARNING": "1",
        # Keeps glibc from handing each freed cube back to the system, only to fault it in again.
        "MALLOC_MMAP_THRESHOLD_": str(2**25),
        "MALLOC_TRIM_THRESHOLD_": str(2**27),
        **ONE_THREAD,
    }


def _start(scratch: Path, data_bytes: int, resources: dict[str, Any]) -> None:
    import ray

    try:
        ray.init(
            address=LOCAL,
            include_dashboard=False,
            # Counting TPUs asks a cloud metadata address.
            resources={"TPU": 0},
            object_store_memory=256 * 2**20 + 2 * data_bytes,
            logging_level=logging.ERROR,
            log_to_driver=False,
            _temp_dir=str(scratch),
            # Workers then import while the driver does, and not when their first trial comes.
            _system_config={"preload_python_modules": ["srtsearch.cluster.trainable"]},
            **{"num_cpus": available_cores(), **resources},
        )
    except Exception as error:
        # Ray raises plain exceptions here, for a full /tmp among other things.
        raise SrtsearchError(f"Ray did not start in {scratch.parent}: {error}") from error


def _join(address: str) -> None:
    import ray

    host, _, port = address.rpartition(":")
    try:
        # Ray itself would retry a wrong address for many minutes.
        if port.isdigit():
            socket.create_connection((host.strip("[]"), int(port)), CONNECT_SECONDS).close()
        ray.init(address=address, logging_level=logging.ERROR, log_to_driver=False)
    except (OSError, ValueError, RuntimeError, ray.exceptions.RayError) as error:
        reason = " ".join(str(error).split())
        raise SrtsearchError(f"cannot join the Ray cluster at {address}: {reason}") from error


def _shut_down(scratch: Path) -> None:
    """Stop Ray, and the processes of its own that would outlive it by a few seconds."""
    import ray

    ours: list[psutil.Process] = []
    for child in psutil.Process().children():
        with suppress(psutil.Error):
            if any(str(scratch) in argument for argument in child.cmdline()):
                ours += [child, *child.children(recursive=True)]
    ray.shutdown()
    end_processes(ours)
