"""The caller's handle on the process that mirrors a sweep's folder into MLflow."""

import logging
import os
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from srtsearch.credentials import redacted, scrubbed
from srtsearch.tracking.store import DATABASE, child_environment, python_module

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


def tracking_uri(configured: str | None) -> str:
    """The user's store, or an empty string for the output folder's own."""
    return configured or os.environ.get("MLFLOW_TRACKING_URI", "")


@contextmanager
def tracking(sweep: Path, configured: str | None) -> Iterator[None]:
    """Mirror the folder while the block runs, and once more after it.

    The folder is the record, so a store that fails only costs a warning.
    """
    uri = tracking_uri(configured)
    impatient = {name: os.environ.get(name, value) for name, value in IMPATIENT.items()}
    with (
        tempfile.TemporaryFile() as noise,
        subprocess.Popen(
            python_module("srtsearch.tracking.writer", str(sweep.absolute())),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=noise,
            # The URI may hold a password, which `ps` would show in an argument.
            env=child_environment(MLFLOW_TRACKING_URI=uri, **impatient),
            start_new_session=True,
        ) as writer,
    ):
        try:
            yield
            reason = writer.communicate(FINISH)[0].decode(errors="replace")
        except BaseException:
            writer.kill()
            raise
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
