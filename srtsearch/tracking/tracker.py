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
        if writer.returncode:
            noise.seek(0)
            lines = (reason or noise.read().decode(errors="replace")).strip().splitlines()
            log.warning(
                "MLflow at %s lacks part of this sweep (%s). The folder has it all; "
                "run the same command again to log the rest.",
                redacted(uri) or sweep.parent / DATABASE,
                scrubbed(lines[-1] if lines else "its writer was killed", uri)[:200],
            )
