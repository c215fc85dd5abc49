"""Stores that people share and tidy: deletions, experiments, passwords and PostgreSQL."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest
import requests
from processes import store_uri, stored_runs

import srtsearch
from srtsearch.servers import free_port, running_server
from srtsearch.store.folder import SweepFolder
from srtsearch.tracking.store import child_environment, python_module
from srtsearch.tracking.tracker import tracking


@pytest.fixture(scope="module")
def logged(tmp_path_factory):
    """A released sweep of nine trials, and a store that has it."""
    out = tmp_path_factory.mktemp("logged")
    srtsearch.select(shutil.copytree(Path(__file__).parents[1] / "stored/format-1", out / "first"))
    return out


@pytest.fixture
def copy(logged, tmp_path):
    return Path(shutil.copytree(logged, tmp_path / "runs"))


def mirrored(sweep, uri=None):
    with tracking(sweep, uri):
        pass


def another(sweep, name, experiment=None, results=False):
    """A new sweep of one trial, which no store has seen."""
    folder = SweepFolder(Path(shutil.copytree(sweep, sweep.with_name(name))))
    manifest = folder.manifest()
    config = manifest.config | {"tracking": {"uri": None, "experiment": experiment}}
    changes = {"id": name, "config": config}
    folder.manifest_path.write_bytes(manifest.model_copy(update=changes).to_bytes())
    record = folder.trials_path("all")
    record.write_text("".join(record.read_text().splitlines(True)[:2]))
    for figure in [] if results else folder.path.glob("all/*.png"):
        figure.unlink()
    return folder.path


def sizes(client):
    """The number of runs that the UI shows, by experiment."""
    found = {each.name: each.experiment_id for each in client.search_experiments()}
    return {name: n for name in found if (n := len(client.search_runs([found[name]])))}


@pytest.mark.slow
def test_what_was_deleted_stays_deleted_and_a_sweep_keeps_its_experiment(copy, caplog, monkeypatch):
    from mlflow import MlflowClient

    client, sweep = MlflowClient(uri := store_uri(copy)), copy / "first"
    (parent,), trials = stored_runs(uri)
    client.delete_run(trials[0].info.run_id)
    client.rename_experiment(parent.info.experiment_id, "mine")
    monkeypatch.setenv("MLFLOW_EXPERIMENT_NAME", "mine too")
    mirrored(sweep)
    assert sizes(client) == {"mine": 9}
    client.delete_run(parent.info.run_id)
    mirrored(sweep)
    assert sizes(client) == {"mine": 8}
    assert "was deleted there" in caplog.text

    client.delete_experiment(parent.info.experiment_id)
    mirrored(another(sweep, "second", experiment="mine"))
    assert sizes(client) == {"mine-2": 2}


@pytest.mark.long
def test_two_users_of_a_server_with_passwords_both_log(copy, tmp_path, caplog, monkeypatch):
    pytest.importorskip("flask_wtf")
    from mlflow import MlflowClient

    (server := tmp_path / "server").mkdir()
    shutil.copy(copy / "mlflow.db", server)
    (server / "auth.ini").write_text(
        "[mlflow]\ndefault_permission = READ\ndatabase_uri = sqlite:///auth.db\n"
        "admin_username = admin\nadmin_password = admin-password\n"
    )
    port = free_port(None, 15100)
    options = ["--backend-store-uri=sqlite:///mlflow.db", f"--port={port}", "--workers=1"]
    environment = child_environment(
        MLFLOW_AUTH_CONFIG_PATH=str(server / "auth.ini"), MLFLOW_FLASK_SERVER_SECRET_KEY="test"
    )
    serve = python_module("mlflow", "server", "--app-name=basic-auth", *options)
    with running_server(serve, port, server, environment) as failure:
        assert failure is None
        admin = f"http://admin:admin-password@127.0.0.1:{port}"
        for user in ("one", "two"):
            account = {"username": user, "password": "long-password"}
            requests.post(f"{admin}/api/2.0/mlflow/users/create", json=account).raise_for_status()
        sweep, uri = copy / "first", f"http://%s:long-password@127.0.0.1:{port}"
        mirrored(another(sweep, "a"), uri % "one")
        assert "this sweep is in srtsearch-one" in caplog.text
        mirrored(second := another(sweep, "b", "srtsearch-one"), uri % "two")
        assert "refused this user permission" in caplog.text
        mirrored(second, uri % "nobody")
        assert "refused the user or password" in caplog.text
        monkeypatch.setenv("MLFLOW_EXPERIMENT_NAME", "crab")
        mirrored(another(sweep, "c"), uri % "two")
        assert sizes(MlflowClient(admin)) == {"srtsearch": 10, "srtsearch-one": 2, "crab": 2}
    assert "again" not in caplog.text
    assert "long-password" not in caplog.text


@pytest.fixture
def postgres():
    programs = max(Path("/usr/lib/postgresql").glob("*/bin"), default=None)
    pytest.importorskip("psycopg2")
    if programs is None:
        pytest.skip("needs PostgreSQL's server")
    # It refuses to run as root.
    user, port = {"user": "postgres"} if os.geteuid() == 0 else {}, free_port(None, 15432)
    with tempfile.TemporaryDirectory() as folder:
        if user:
            shutil.chown(folder, **user)

        def call(program, *arguments):
            line = [programs / program, "-D", "data", *arguments]
            subprocess.run(line, cwd=folder, check=True, stdout=subprocess.DEVNULL, **user)

        call("initdb", "--username=astronomer", "--auth=trust", "--no-sync")
        call("pg_ctl", "start", "-o", f"-p {port} -k {folder} -h 127.0.0.1 -F", "-l", "log")
        try:
            yield f"postgresql://astronomer@127.0.0.1:{port}/postgres"
        finally:
            call("pg_ctl", "stop", "-m", "immediate")


@pytest.mark.slow
def test_postgresql_takes_a_sweep_and_says_where_its_artifacts_are(copy, postgres, caplog):
    from mlflow import MlflowClient

    mirrored(another(copy / "first", "new", results=True), postgres)
    assert f"keeps its artifacts in {(copy / 'mlartifacts').as_uri()}" in caplog.text
    (parent,), trials = stored_runs(postgres)
    assert len(trials) == 1
    assert "result.fits" in {
        each.path for each in MlflowClient(postgres).list_artifacts(parent.info.run_id)
    }
