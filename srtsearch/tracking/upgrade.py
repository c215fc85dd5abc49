"""Migrating a store that an older MLflow wrote, which a newer one refuses to open."""

import shutil
import subprocess
from pathlib import Path

from srtsearch.errors import SrtsearchError
from srtsearch.names import DATABASE
from srtsearch.tracking.store import child_environment, python_module

OUTDATED = "out-of-date database schema"


def upgrade_store(out: Path) -> None:
    """Migrate a copy, and keep the original beside it as mlflow.db.old."""
    draft = out / f".{DATABASE}.part"
    shutil.copyfile(out / DATABASE, draft)
    try:
        command = python_module("mlflow", "db", "upgrade", f"sqlite:///{draft.name}")
        if subprocess.run(
            command, cwd=out, env=child_environment(), capture_output=True
        ).returncode:
            raise SrtsearchError(f"{out / DATABASE}: written by a newer MLflow; upgrade to open it")
        shutil.copyfile(out / DATABASE, out / f"{DATABASE}.old")
        draft.replace(out / DATABASE)
    finally:
        draft.unlink(missing_ok=True)
