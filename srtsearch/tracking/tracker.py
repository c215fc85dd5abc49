"""The caller's handle on the process that mirrors a sweep's folder into MLflow."""

import json
import logging
import os
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import IO

from srtsearch.credentials import redacted, scrubbed
from srtsearch.names import DATABASE
from srtsearch.tracking.store import child_environment, python_module

log = logging.getLogger(__name__)

FINISH = b"finish\n"
# MLflow's defaults would wait minutes for a server that is down.
IMPATIENT = {"MLFLOW_HTTP_REQUEST_MAX_RETRIES": "1", "MLFLOW_HTTP_REQUEST_TIMEOUT": "15"}

# The writer's exit status says what went wrong, and so what helps.
NOT_SIGNED_IN, NOT_ALLOWED, REJECTED, NO_DRIVER = range(3, 7)
UNREACHED = ("lacks part of this sweep", "run the same command again to log the rest")
TROUBLES = {
    NOT_SIGNED_IN: (
        "refused the user or password",
        "to log it, set MLFLOW_TRACKING_USERNAME and MLFLOW_TRACKING_PASSWORD, or mend the URI",
    ),
    NOT_ALLOWED: (
        "refused this user permission",
        "to log it, ask for the right to edit, or name an experiment of your own with "
        "tracking.experiment",
    ),
    REJECTED: ("refused the request", "check tracking.uri and tracking.experiment"),
    NO_DRIVER: ("needs a driver", "for PostgreSQL, install srtsearch with the extra [postgres]"),
}


_Writer = tuple[subprocess.Popen[bytes], IO[bytes]]
_WAITING = ContextVar[_Writer | None]("waiting", default=None)


def tracking_uri(configured: str | None) -> str:
    """The user's store, or an empty string for the output folder's own."""
    return configured or os.environ.get("MLFLOW_TRACKING_URI", "")


@contextmanager
def standing_by() -> Iterator[None]:
    """Start the writer now for a `tracking` within, so that both processes import at once."""
    with _writer() as waiting:
        token = _WAITING.set(waiting)
        try:
            yield
        finally:
            _WAITING.reset(token)


@contextmanager
def _writer() -> Iterator[_Writer]:
    impatient = {name: os.environ.get(name, value) for name, value in IMPATIENT.items()}
    with (
        tempfile.TemporaryFile() as noise,
        subprocess.Popen(
            python_module("srtsearch.tracking.writer"),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=noise,
            bufsize=0,
            env=child_environment(MLFLOW_TRACKING_URI="", **impatient),
            start_new_session=True,
        ) as process,
    ):
        try:
            yield process, noise
        finally:
            process.kill()


@contextmanager
def tracking(sweep: Path, configured: str | None) -> Iterator[None]:
    """Mirror the folder while the block runs, and once more after it.

    The folder is the record, so a store that fails only costs a warning.
    """
    uri, waiting = tracking_uri(configured), _WAITING.get()
    _WAITING.set(None)
    with nullcontext(waiting) if waiting else _writer() as (writer, noise):
        assert writer.stdin
        # The URI may hold a password, which `ps` would show in an argument.
        with suppress(BrokenPipeError):
            writer.stdin.write(json.dumps([str(sweep.absolute()), uri]).encode() + b"\n")
        yield
        reason = writer.communicate(FINISH)[0].decode(errors="replace")
        store = redacted(uri) or sweep.parent / DATABASE
        if not writer.returncode:
            for note in reason.split("\n"):
                if note:
                    log.warning("MLflow at %s: %s", store, note, extra={"label": "note"})
            return
        noise.seek(0)
        lines = (reason or noise.read().decode(errors="replace")).strip().splitlines()
        trouble, cure = TROUBLES.get(writer.returncode, UNREACHED)
        log.warning(
            "MLflow at %s %s (%s). The folder has it all; %s.",
            store,
            trouble,
            scrubbed(lines[-1] if lines else "its writer was killed", uri)[:200],
            cure,
        )
