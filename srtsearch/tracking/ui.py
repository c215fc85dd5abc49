"""Serving MLflow's UI for an output folder, on loopback."""

import socket
import sqlite3
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from http.client import HTTPConnection, HTTPException
from pathlib import Path
from urllib.parse import quote

import psutil

from srtsearch.errors import InputError, SrtsearchError
from srtsearch.tracking.child import child_environment, python_module
from srtsearch.tracking.store import DATABASE, LOCAL_URI, relocate

HOST = "127.0.0.1"
START_SECONDS = 120


@contextmanager
def serve_ui(out: Path, port: int | None) -> Iterator[str]:
    """Yield the link to the sweeps once the server answers. It ends with the block."""
    if not (out / DATABASE).is_file():
        raise InputError(
            f"{out}: has no {DATABASE}; run a sweep first, or name its folder with --out"
        )
    try:
        experiment = relocate(out)
    except sqlite3.Error as error:
        raise InputError(f"{out / DATABASE}: cannot be opened ({error})") from error
    port = free_port(port, 5000)
    command = python_module(
        "mlflow",
        "server",
        "--backend-store-uri",
        LOCAL_URI,
        "--no-serve-artifacts",
        "--host",
        HOST,
        "--port",
        str(port),
        "--workers",
        "1",
        "--allowed-hosts",
        f"{HOST}:*,localhost:*",
    )
    environment = child_environment(MLFLOW_TRACKING_URI=LOCAL_URI)
    with tempfile.TemporaryFile() as output:
        server = subprocess.Popen(command, cwd=out, env=environment, stdout=output, stderr=output)
        try:
            if not await_answer(server, port):
                output.seek(0)
                lines = output.read().decode(errors="replace").strip().splitlines() or ["no output"]
                raise SrtsearchError(f"the MLflow UI did not start: {lines[-1]}")
            yield f"http://{HOST}:{port}/{sweeps_page(experiment)}"
        finally:
            end_tree(server)


def sweeps_page(experiment: str | None) -> str:
    """The list of sweeps. Unfiltered, the newest sweep's trials would fill the page."""
    if experiment is None:
        return ""
    search = quote("tags.kind = 'sweep'")
    return f"#/experiments/{experiment}/runs?workflowType=machine_learning&searchFilter={search}"


def free_port(wanted: int | None, first: int) -> int:
    """The wanted port, or else the first free one from `first`."""
    if wanted is not None and not 0 < wanted < 65536:
        raise InputError(f"--port must be from 1 to 65535, got {wanted}")
    for port in [wanted] if wanted else range(first, first + 100):
        with suppress(OSError), socket.create_server((HOST, port)):
            return port
    raise InputError(f"port {wanted or first} is in use or not allowed; choose another with --port")


def await_answer(server: subprocess.Popen[bytes], port: int) -> bool:
    deadline = time.monotonic() + START_SECONDS
    while server.poll() is None and time.monotonic() < deadline:
        # Unlike urllib, this never goes through a proxy.
        connection = HTTPConnection(HOST, port, timeout=5)
        try:
            connection.request("GET", "/health")
            if connection.getresponse().status == 200:
                return True
        except (OSError, HTTPException):
            pass
        finally:
            connection.close()
        time.sleep(0.2)
    return False


def end_tree(server: subprocess.Popen[bytes]) -> None:
    family: list[psutil.Process] = []
    with suppress(psutil.Error):
        family = psutil.Process(server.pid).children(recursive=True)
    for process in family:
        with suppress(psutil.Error):
            process.kill()
    server.kill()
    server.wait()
    psutil.wait_procs(family, timeout=1)
