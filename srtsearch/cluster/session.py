"""A connection to Ray for the length of a `with` block: embedded, or to the user's cluster."""

import logging
import os
import secrets
import signal
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import psutil

from srtsearch.cluster import private
from srtsearch.cluster.address import (
    LOCAL,
    has_token,
    host_and_port,
    own_address_towards,
    reachable,
)
from srtsearch.cluster.patience import waiting_for
from srtsearch.cluster.scratch import scratch_folder
from srtsearch.environment import available_cores, available_memory, variables
from srtsearch.errors import SrtsearchError
from srtsearch.servers import end_processes

# Ray reads several of these when it is imported.
QUIET = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
    "RAY_ACCEL_ENV_VAR_OVERRIDE_ON_ZERO": "0",
    "DO_NOT_TRACK": "true",
}
# One trial has one core, so the libraries' own threads would only compete.
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
# Ray then takes loopback, or the address that it is given, and seeks no route to a public host.
NO_LOOKUP = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
OF_A_NODE = {
    **NO_LOOKUP,
    "RAY_AUTH_MODE": "token",
    "RAY_DISABLE_DOCKER_CPU_WARNING": "1",
    # Keeps glibc from handing each freed cube back to the system, only to fault it in again.
    "MALLOC_MMAP_THRESHOLD_": str(2**25),
    "MALLOC_TRIM_THRESHOLD_": str(2**27),
    # A small image then travels within its call, and not by way of the object store.
    "RAY_max_direct_call_object_size": str(2**19),
    **ONE_THREAD,
}
LOG_LEVEL = "RAY_BACKEND_LOG_LEVEL"
# Counting TPUs asks a cloud metadata address.
NO_TPU = {"TPU": 0}
# For Ray's own processes, its object store and the MLflow writer.
RESERVED_BYTES = 700 * 2**20
# Ray refuses a larger object store there. What does not fit is spilled to disk.
MACOS_STORE_BYTES = 2 * 2**30


@contextmanager
def ray_session(
    address: str, data_bytes: int = 0, wait: float = 0, **resources: Any
) -> Iterator[Path]:
    """Yield a scratch folder while Ray is connected. Nothing is left behind afterwards.

    A connection that the caller's program has already made is used, and left open.
    A head has `wait` seconds to come up. `resources` override what an embedded Ray detects.
    """
    address = reachable(address)
    try:
        # Ray itself would retry a wrong address for many minutes.
        if place := host_and_port(address):
            with waiting_for(lambda: f"the head at {address} to come up"):
                own_address_towards(*place, wait)
    except OSError as error:
        raise cannot_join(address, error) from error
    with ExitStack() as stack:
        scratch = stack.enter_context(scratch_folder())
        stack.enter_context(variables(QUIET | _log_level() | _settings(address, scratch)))
        handler = signal.getsignal(signal.SIGTERM)
        import ray

        if not ray.is_initialized():
            private.forget_token()
            stack.callback(private.forget_token)
            if address == LOCAL:
                stack.enter_context(private.quiet_nodes())
            stack.callback(_shut_down, scratch)
            with (
                _deaf_to_sigterm(handler),
                waiting_for(lambda: f"Ray ({address}) to answer"),
                private.without_reports(),
            ):
                if address == LOCAL:
                    _start(scratch, data_bytes, resources)
                else:
                    _join(address)
        yield scratch


def is_connected() -> bool:
    """Tell whether the caller's program has a connection of its own, without importing Ray."""
    return "ray" in sys.modules and bool(sys.modules["ray"].is_initialized())


@contextmanager
def _deaf_to_sigterm(handler: Any) -> Iterator[None]:
    """Processes that start within this block stay so, and this one gets its handler back.

    A batch system signals the whole group, and Ray would end this process once its node is gone.
    """
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTERM})
    try:
        yield
    finally:
        if handler is not None and threading.current_thread() is threading.main_thread():
            # Ray installs its own, which ends the process with a native stack dump.
            signal.signal(signal.SIGTERM, handler)
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _log_level() -> dict[str, str]:
    """Ray's core would report every lost object and connection, around our own last line."""
    return {LOG_LEVEL: os.environ.get(LOG_LEVEL, "fatal")}


def _settings(address: str, scratch: Path) -> dict[str, str]:
    if address != LOCAL:
        token = {"RAY_AUTH_MODE": os.environ.get("RAY_AUTH_MODE", "token")} if has_token() else {}
        return token | (NO_LOOKUP if address.startswith(("127.", "localhost:")) else {})
    return OF_A_NODE | {
        "RAY_AUTH_TOKEN": os.environ.get("RAY_AUTH_TOKEN") or secrets.token_hex(32),
        "RAY_TMPDIR": str(scratch),
        # These feed Ray's dashboard, which is off.
        "RAY_task_events_report_interval_ms": "0",
        "RAY_enable_metrics_collection": "0",
        "RAY_enable_timeline": "0",
    }


def _start(scratch: Path, data_bytes: int, resources: dict[str, Any]) -> None:
    import ray

    # Ray's own count misses a batch job's limit, and what this process will need.
    memory = max(available_memory() - RESERVED_BYTES - 6 * data_bytes, 2**20)
    store = 256 * 2**20 + 6 * data_bytes
    extras = {"_memory": memory, **private.preloading()}
    start = partial(
        ray.init,
        address=LOCAL,
        include_dashboard=False,
        resources=NO_TPU,
        object_store_memory=min(store, MACOS_STORE_BYTES) if sys.platform == "darwin" else store,
        logging_level=logging.ERROR,
        log_to_driver=False,
        **{"num_cpus": available_cores(), **resources},
    )
    try:
        with _without_notice(), private.taking(private.OF_THE_START):
            private.call_with(start, extras)
    except Exception as error:
        # Ray raises plain exceptions here, for a full /tmp among other things.
        raise SrtsearchError(f"Ray did not start in {scratch.parent}: {error}") from error


@contextmanager
def _without_notice() -> Iterator[None]:
    """Ray's core says on standard error that it has been told to be quiet. All else passes."""
    usual = os.dup(2)
    with tempfile.TemporaryFile() as said:
        os.dup2(said.fileno(), 2)
        try:
            yield
        finally:
            os.dup2(usual, 2)
            os.close(usual)
            said.seek(0)
            os.write(2, b"".join(line for line in said if LOG_LEVEL.encode() not in line))


def _join(address: str) -> None:
    import ray

    try:
        with _without_notice():
            ray.init(address=address, logging_level=logging.ERROR, log_to_driver=False)
    except (OSError, ValueError, RuntimeError, ray.exceptions.RayError) as error:
        raise cannot_join(address, error) from error


def cannot_join(address: str, error: Exception) -> SrtsearchError:
    reason = " ".join(str(error).split())
    if "token" in reason.lower() or "Authentication" in type(error).__name__:
        reason = "it wants the head's token, in RAY_AUTH_TOKEN or ~/.ray/auth_token"
    return SrtsearchError(f"cannot join the Ray cluster at {address}: {reason}")


def processes_using(scratch: Path) -> list[psutil.Process]:
    """The children that Ray has started for this folder."""
    found = []
    for child in psutil.Process().children():
        with suppress(psutil.Error):
            if any(str(scratch) in argument for argument in child.cmdline()):
                found.append(child)
    return found


def with_descendants(processes: list[psutil.Process]) -> list[psutil.Process]:
    found = list(processes)
    for process in processes:
        with suppress(psutil.Error):
            found += process.children(recursive=True)
    return found


def _shut_down(scratch: Path) -> None:
    """Stop Ray, and the processes of its own that would outlive it by a few seconds."""
    import ray

    ours = with_descendants(processes_using(scratch))
    with private.killing_at_once():
        ray.shutdown()
    end_processes(ours)
