"""One real sweep, and all that can be done with its folder."""

import json
import shutil
import subprocess
import sys

import numpy as np
import pytest
import scenes
from astropy.io import fits
from processes import addresses, cli, selection, store_uri, stored_runs

import srtsearch
from srtsearch.analysis.comparison import relative_distance
from srtsearch.config.loading import load_config
from srtsearch.search.queue import TrialQueue
from srtsearch.steps.searches import make_search
from srtsearch.store.folder import SweepFolder
from srtsearch.store.groundwork import StoredGroundwork
from srtsearch.store.trials import append_trial, read_trials, reopen_trials


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_the_folder_holds_every_trial_and_the_result(swept):
    for band in ("soft", "<b>"):
        trials = read_trials(swept.sweep / band / "trials.csv")
        assert len({(trial.pair, trial.fold) for trial in trials}) == len(trials) == 42
        assert all(trial.converged and trial.device == "cpu" for trial in trials)
        assert sorted(StoredGroundwork(SweepFolder(swept.sweep).groundwork_path(band))) == [0, 1, 2]
        chosen = selection(swept.sweep, band)
        assert list(chosen["rules"]) == ["one-se", "one-sd", "paired-se", "min"]
        nebula, header = fits.getdata(swept.sweep / band / "result.fits", header=True)
        assert (header["MU"], header["GAMMA"]) == (chosen["mu"], chosen["gamma"])
        assert header["CONVERGD"] is True
        assert relative_distance(nebula, scenes.nebula()) < 0.35
    manifest = json.loads((swept.sweep / "sweep.json").read_text())
    assert manifest["format_version"] == 4
    assert len(manifest["bands"]["soft"]["inputs"]) == 2


def test_progress_goes_to_stderr_and_the_answer_to_stdout(swept):
    assert "84/84 trials" in swept.done.stderr
    assert "best in" in swept.done.stderr
    assert "logging.cc" not in swept.done.stderr
    assert "selected by one-se" in swept.done.stdout
    assert "90% range" in swept.done.stdout
    assert str(swept.sweep / "soft/result.fits") in swept.done.stdout


def test_an_embedded_run_stays_on_loopback(swept):
    if not swept.log.exists():
        pytest.skip("needs strace")
    assert {"127.0.0.1"} <= addresses(swept.log) <= {"127.0.0.1", "::1"}


def test_an_embedded_run_leaves_no_folder(swept):
    assert not swept.left_folders


@pytest.mark.slow
def test_running_again_repeats_and_doubles_nothing(swept, copy):
    before = (copy / "scene-grid/soft/trials.csv").read_bytes()
    assert "done already" in cli("run", swept.config, "--out", copy).stderr
    assert (copy / "scene-grid/soft/trials.csv").read_bytes() == before
    assert [len(runs) for runs in stored_runs(store_uri(copy))] == [2, 84]


def test_select_rewrites_the_results_without_the_input_files(copy):
    sweep = copy / "scene-grid"
    rules = selection(sweep)["rules"]
    assert rules["min"] != rules["one-se"]
    result = srtsearch.select(sweep, "min", band="soft")["soft"]
    assert (
        result.mu == selection(sweep)["mu"] == fits.getval(result.path, "MU") == rules["min"]["mu"]
    )
    assert selection(sweep, "<b>")["rule"] == "one-se"
    parents, _ = stored_runs(store_uri(copy))
    (parent,) = [run for run in parents if run.data.tags["band"] == "soft"]
    assert (parent.data.tags["rule"], parent.data.metrics["selected_mu"]) == ("min", result.mu)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"search.seed": 1}, "search.seed changed from the default to 1"),
        ({"search.folds": 4}, "search.folds changed from 3 to 4"),
        ({"margin": 4}, "margin changed"),
        ({"detectors.a.background": 0.4}, "detectors.a.background changed"),
        ({"bands.soft.detectors.a.counts": "counts1.fits"}, "content of detectors.a.counts"),
        ({"search.method": "bayes"}, "method changed from grid to bayes"),
    ],
)
def test_a_changed_sweep_is_refused_and_untouched(swept, copy, change, named):
    before = snapshot(copy)
    with pytest.raises(srtsearch.InputError, match=named):
        srtsearch.run(swept.config, out=copy, name="scene-grid", overrides=change)
    assert snapshot(copy) == before


@pytest.mark.slow
def test_a_raced_sweep_shows_its_dropped_pairs_until_they_are_finished(swept, copy):
    """Its trials are the stored grid's, so that no worker has to start."""
    record, racing = copy / "scene-grid/soft/trials.csv", {"search.racing": True}
    whole = read_trials(record)
    table = {(trial.pair, trial.fold): trial for trial in whole}
    search = make_search(load_config(swept.config, racing).search, [])
    raced = []
    queue = TrialQueue({"soft": search}, 3, {}, lambda _, trial: raced.append(trial))
    while not queue.is_finished:
        task, _ = queue.take()
        queue.finish(task, table[task.pair, task.fold], np.zeros(1))
    record.unlink()
    reopen_trials(record)
    for trial in raced:
        append_trial(record, trial)

    def dropped_after(overrides):
        result = srtsearch.run(swept.config, out=copy, band="soft", overrides=overrides)["soft"]
        assert result.mu == selection(swept.sweep)["mu"]
        assert not {"undecided", "incomplete_pairs"} & result.flags.keys()
        rows = srtsearch.sweeps(copy)["scene-grid"].trials("soft")
        runs = [
            run for run in stored_runs(store_uri(copy))[1] if run.data.tags.get("dropped") == "true"
        ]
        assert len(runs) == sum(row["dropped"] for row in rows)
        assert ("were dropped" in (copy / "scene-grid/report.html").read_text()) == bool(runs)
        return len(runs)

    assert 6 < dropped_after(racing) < len(raced) < 25
    assert (
        srtsearch.sweeps(copy)["scene-grid"].plot_scores("soft").axes[0].lines[0].get_label()
        == "dropped"
    )
    for trial in set(whole) - set(raced):
        append_trial(record, trial)
    assert dropped_after({}) == 0


def test_a_sampler_that_is_not_installed_is_refused_first(swept, tmp_path, monkeypatch):
    monkeypatch.setattr("srtsearch.steps.searches.find_spec", lambda _: None)
    with pytest.raises(srtsearch.InputError, match=r"extra \[gp\]"):
        srtsearch.run(
            swept.config, out=tmp_path, method="bayes", overrides={"search.sampler": "gp"}
        )
    assert not list(tmp_path.iterdir())


def test_a_damaged_record_is_named(copy):
    path = copy / "scene-grid/soft/trials.csv"
    lines = path.read_text().splitlines(keepends=True)
    path.write_text("".join([*lines[:3], "1,2,three\n", *lines[3:]]))
    with pytest.raises(srtsearch.InputError, match="line 4: not a trial"):
        read_trials(path)


def test_a_record_resaved_by_a_spreadsheet_reads_the_same(copy):
    path = copy / "scene-grid/soft/trials.csv"
    before = read_trials(path)
    path.write_bytes(
        path.read_text().replace("True", "TRUE").replace("\n", "\r\n").encode("utf-8-sig")
    )
    assert read_trials(path) == before


def test_a_newer_format_is_refused(copy):
    path = copy / "scene-grid/sweep.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format_version": 99}))
    with pytest.raises(srtsearch.InputError, match="newer srtsearch"):
        srtsearch.select(copy / "scene-grid")


def test_compare_checks_data_and_folds(copy, caplog):
    first, other = copy / "scene-grid", copy / "other"
    shutil.copytree(first, other)
    manifest = json.loads((other / "sweep.json").read_text())
    manifest["bands"]["soft"]["recipe"]["search"]["seed"] = 7
    (other / "sweep.json").write_text(json.dumps(manifest))
    shutil.copy(other / "<b>/result.fits", other / "soft")
    rows = srtsearch.compare(first, other, band="soft")
    assert "different folds" in caplog.text
    images = [fits.getdata(each / "soft/result.fits") for each in (first, other)]
    distance = np.linalg.norm(images[1] - images[0]) / np.linalg.norm(images[0])
    assert [row.image_difference for row in rows] == [0, pytest.approx(distance)]
    parents, _ = stored_runs(store_uri(copy))
    (logged,) = [run for run in parents if run.data.tags["kind"] == "comparison"]
    assert (copy / "mlartifacts" / logged.info.run_id / "artifacts/comparison.png").exists()

    shutil.copy(other / "<b>/observation.npz", other / "soft")
    with pytest.raises(srtsearch.InputError, match="different data"):
        srtsearch.compare(first, other)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "CONFIG", "--set", "detectors.a.psf=gone.fits"], "gone.fits: no such file"),
        (["run", "CONFIG", "--name", "../x"], "cannot name a folder"),
        (["fit", "CONFIG", "--mu", "1", "--gamma", "0", "--band", "x"], "choose from soft, <b>"),
        (["fit", "CONFIG", "--mu", "big"], "--mu"),
        (["ui"], "run a sweep first"),
    ],
)
def test_bad_input_gets_one_line_and_status_2(swept, tmp_path, arguments, message):
    arguments = [swept.config if each == "CONFIG" else each for each in arguments]
    (line,) = cli(*arguments, status=2, cwd=tmp_path).stderr.splitlines()
    assert message in line
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("arguments", "unwanted"),
    [
        (["--help"], {"numpy", "astropy", "pydantic", "rich"}),
        (
            ["fit", "CONFIG", "--mu=1e-3", "--gamma=0", "--solver=em", "--band=soft"],
            {"ray", "mlflow"},
        ),
    ],
)
def test_commands_import_only_what_they_need(swept, tmp_path, arguments, unwanted):
    arguments = [str(swept.config) if each == "CONFIG" else each for each in arguments]
    traced = [sys.executable, "-X", "importtime", "-m", "srtsearch", *arguments]
    done = subprocess.run(traced, capture_output=True, text=True, check=True, cwd=tmp_path)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & unwanted
