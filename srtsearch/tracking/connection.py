"""Opening a store and its experiment, which are made if they are missing."""

import os
import shutil
from pathlib import Path

from filelock import FileLock
from mlflow import MlflowClient, MlflowException

from srtsearch.tracking.runs import BulkRunWriter, RunWriter
from srtsearch.tracking.store import (
    DATABASE,
    EXPERIMENT,
    LOCAL_URI,
    STORE_LOCK,
    artifact_root,
    relocate,
)
from srtsearch.tracking.upgrade import OUTDATED, upgrade_store

EXPERIMENT_TAGS = {
    # Without this the UI opens in its GenAI mode.
    "mlflow.experimentKind": "custom_model_development",
    "mlflow.note.content": "Open a sweep for its scores per fold, and its Artifacts for the image.",
}


def connect(uri: str, out: Path) -> RunWriter:
    """An empty URI means the output folder's own store, and makes that the working folder."""
    if uri:
        client = MlflowClient(uri)
        return RunWriter(client, _experiment(client, None))
    os.chdir(out)
    # Two sweeps may start at once, and both find no store.
    with FileLock(STORE_LOCK):
        if not Path(DATABASE).exists():
            _create_store()
        relocate(out)
        try:
            client = MlflowClient(LOCAL_URI)
        except MlflowException as error:
            if OUTDATED not in str(error):
                raise
            upgrade_store(out)
            # MLflow's pooled connections still have the replaced file open.
            client = MlflowClient(f"sqlite:///./{DATABASE}")
        return BulkRunWriter(client, _experiment(client, artifact_root(out)), DATABASE)


def _create_store() -> None:
    """Build it aside: a kill during MLflow's migrations would leave a store that never opens."""
    workshop = Path(".mlflow.new")
    shutil.rmtree(workshop, ignore_errors=True)
    workshop.mkdir()
    MlflowClient(f"sqlite:///{workshop}/{DATABASE}").get_experiment_by_name(EXPERIMENT)
    (workshop / DATABASE).replace(DATABASE)
    shutil.rmtree(workshop)


def _experiment(client: MlflowClient, artifacts: str | None) -> str:
    experiment = client.get_experiment_by_name(EXPERIMENT)
    if experiment is None:
        return str(client.create_experiment(EXPERIMENT, artifacts, EXPERIMENT_TAGS))
    if experiment.lifecycle_stage == "deleted":
        client.restore_experiment(experiment.experiment_id)
    return str(experiment.experiment_id)
