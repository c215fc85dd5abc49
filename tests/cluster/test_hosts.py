"""`srtsearch node` on three hosts with their own addresses and temporary folders."""

import re
import signal
import stat
import subprocess
from pathlib import Path

import numpy as np
import psutil
import pytest
import scenes
import yaml
from astropy.io import fits
from hosts import IMPATIENT, hosts
from mishaps import batch_through_mishaps
from processes import addresses, cli, selection, store_uri, stored_runs, strace, wait_until

from srtsearch.servers import end_processes
from srtsearch.store.trials import read_trials


@pytest.mark.long
def test_a_sweep_loses_one_host_and_gains_another(swept, copy, tmp_path):
    record, log = copy / "scene-grid/soft/trials.csv", tmp_path / "strace.log"
    with hosts(3, tmp_path) as (first, second, third):
        # As on Debian, the head takes its own name for loopback.
        address = "head:6390"
        first.knows("head", "127.0.1.1")
        for other in (second, third):
            other.knows("head", first.address)
        # The member comes up before its head, and the head has no cores.
        member = second.start("node", address, "--cores=1")
        head = first.start("node", address, "--head", "--cores=0", prefix=strace(log), **IMPATIENT)
        assert "Wrote a token" in head.stderr.readline()
        assert "Head at" in head.stderr.readline()
        assert stat.S_IMODE((tmp_path / ".ray/auth_token").stat().st_mode) == 0o600

        driver = first.start(
            *("run", swept.config, "--out", copy, "--band=soft", "--set=compute.nodes=2"),
            "--set=search.gamma={min: 1e-9, max: 1e-3, per_decade: 2}",
            RAY_ADDRESS=address,
        )
        wait_until(lambda: len(read_trials(record)) > 60 or driver.poll() is not None)
        second.cut_off()
        assert len(read_trials(record)) < 7 * 13 * 3
        late = third.start("node", address, "--cores=2")
        message = driver.communicate(timeout=200)[1]
        assert driver.returncode == 0, message
        assert "Joined" in member.stderr.readline()

        options = {"prefix": first.prefix, "env": first.environment}
        assert "2 CPU core(s), 0 GPU(s)" in cli("doctor", "--address", address, **options).stdout
        options["env"] |= {"RAY_AUTH_TOKEN": "wrong"}
        refusal = cli("doctor", "--address", address, status=1, **options).stderr
        assert "wants the head's token" in refusal.splitlines()[-1]

        children = late.children(recursive=True)
        late.send_signal(signal.SIGTERM)
        assert late.wait(30) == 0
        assert not [
            each for each in children if each.is_running() and each.status() != psutil.STATUS_ZOMBIE
        ]
        assert not list(Path(third.temp).glob("srt-*"))

    trials = read_trials(record)
    assert len({(trial.pair, trial.fold) for trial in trials}) == len(trials) == 7 * 13 * 3
    assert len({trial.worker for trial in trials[42:]}) == 3
    assert selection(copy / "scene-grid")["mu"] == selection(swept.sweep)["mu"]
    assert len(stored_runs(store_uri(copy))[1]) == len(trials) + 42
    if log.exists():
        ours = {
            "127.0.0.1",
            "::1",
            "0.0.0.0",
            "::",
            "127.0.1.1",
            first.address,
            second.address,
            third.address,
        }
        assert {first.address} <= addresses(log) <= ours


@pytest.mark.long
@pytest.mark.ray
def test_a_batch_needs_no_shared_disk_and_outlasts_a_lost_node_and_a_killed_driver(tmp_path):
    targets = [
        scenes.write_folder(tmp_path / f"data/{name}", seed) for seed, name in enumerate("abc")
    ]
    # Its alternative is a file that nothing else names.
    config = scenes.write(tmp_path / "data/d")
    fits.writeto(config.with_name("wide.fits"), scenes.psf(width=1.6))
    settings = yaml.safe_load(config.read_text())
    settings["search"] = {"mu": [1e-3, 1e-2], "gamma": 1e-3, "folds": 3}
    settings["search"]["alternatives"] = {"detectors.*.psf": ["wide.fits"]}
    settings["bands"]["<b>"]["guide"] = "soft"
    config.write_text(yaml.safe_dump(settings))
    found = batch_through_mishaps([*targets, config], tmp_path, "--set=analysis.report=false")
    assert found.is_same
    assert found.trials_kept > 0
    assert (found.targets_redone, found.trials_redone, found.unlogged) == (0, 0, 0)
    assert "raylet" not in found.said
    assert "waits 600 s to join it again" in found.rejoining[1]
    assert "Joined" in found.rejoining[2]


@pytest.mark.long
@pytest.mark.ray
def test_two_sweeps_share_a_cluster_and_say_in_one_line_that_its_head_is_lost(tmp_path):
    config, names = scenes.write(tmp_path / "data"), ("first", "second")
    # Far more trials than there is time for.
    grid = "--set=search.gamma={min: 1e-9, max: 1e-3, per_decade: 150}"

    def counts():
        return [len(read_trials(tmp_path / name / "soft/trials.csv")) for name in names]

    with hosts(1, tmp_path) as (host,):
        address, drivers = f"{host.address}:6390", []
        head = host.start("node", address, "--head", "--cores=2")
        for place, name in enumerate(names):
            words = ("run", config, f"--out={tmp_path}", f"--name={name}", "--band=soft", grid)
            words += ("--set=compute.nodes=1",)
            drivers.append(host.start(*words, stdout=subprocess.PIPE, RAY_ADDRESS=address))
            wait_until(lambda place=place: counts()[place] > 30)
        before = counts()
        wait_until(lambda: min(np.subtract(counts(), before)) > 100)
        assert [driver.poll() for driver in drivers] == [None, None]

        end_processes([head, *head.children(recursive=True)])
        for driver in drivers:
            printed, said = driver.communicate(timeout=90)
            assert (driver.returncode, printed) == (1, "")
            assert "Sharing the cluster with 1 other job" in said
            assert re.search(r"error: .* head .* is gone.* the same command resumes it\n$", said)
            assert not re.search(r"Traceback|\.cc:|raylet", said)
