"""Running the real command line, and watching what it does."""

import json
import os
import re
import shutil
import subprocess
import sys
import time
import uuid
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace

import psutil
import scenes

MARK = "SRTSEARCH_TEST_MARK"


def command(*arguments):
    return [sys.executable, "-m", "srtsearch", *map(str, arguments)]


def cli(*arguments, status=0, prefix=(), **options):
    done = subprocess.run(
        [*prefix, *command(*arguments)], capture_output=True, text=True, timeout=300, **options
    )
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    return done


def marked():
    """An environment by which a command's descendants can be found, even once orphaned."""
    # Ray's workers overwrite their environment with their title unless this is set.
    return os.environ | {MARK: uuid.uuid4().hex, "SPT_NOENV": "1"}


def descendants(environment):
    found = []
    for process in psutil.process_iter():
        with suppress(psutil.Error):
            if process.environ().get(MARK) == environment[MARK]:
                found.append(process)
    return found


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.02)
    return value


def strace(log):
    """A prefix that logs every address bound or sent to; empty if strace is missing."""
    calls = "trace=bind,connect,sendto"
    tracer = ["strace", "-fqq", "--seccomp-bpf", "-s0", "-e", calls, "-e", "signal=none", "-o"]
    return [*tracer, str(log)] if shutil.which("strace") else []


def addresses(log):
    """The IP addresses in a trace."""
    found = set()
    for line in log.read_text().splitlines():
        for address in re.findall(r'inet_(?:addr\(|pton\(AF_INET6, )"([^"]+)"', line):
            found.add(address.removeprefix("::ffff:"))
    return found


def scratch_folders():
    return {*Path("/tmp").glob("srt-*"), *Path("/tmp").glob("ray*"), *Path.home().glob("*ray*")}


def traced_sweep(folder):
    config, out, log = scenes.write(folder / "data"), folder / "runs", folder / "strace.log"
    environment, before = marked(), scratch_folders()
    for name in ("MLFLOW_DISABLE_TELEMETRY", "DO_NOT_TRACK", "RAY_USAGE_STATS_ENABLED", "CI"):
        environment.pop(name, None)
    done = cli("run", config, "--out", out, env=environment, prefix=strace(log))
    return SimpleNamespace(
        config=config,
        out=out,
        sweep=out / "scene-grid",
        done=done,
        log=log,
        left_folders=scratch_folders() - before,
    )


def selection(sweep, band="soft"):
    return json.loads((sweep / band / "selection.json").read_text())


def stored_runs(uri):
    """Every run in a store, as (parents, trials)."""
    from mlflow import MlflowClient

    client = MlflowClient(uri)
    experiment = client.get_experiment_by_name("srtsearch").experiment_id
    runs = client.search_runs([experiment], max_results=5000)
    trials = [run for run in runs if "mlflow.parentRunId" in run.data.tags]
    return [run for run in runs if "mlflow.parentRunId" not in run.data.tags], trials


def store_uri(out):
    """By way of a link, because a URI cannot hold every path."""
    link = out.parent / f"link-{uuid.uuid4().hex}"
    link.symlink_to(out)
    return f"sqlite:///{link}/mlflow.db"
