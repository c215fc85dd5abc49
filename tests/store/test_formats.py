"""What releases stored and offered. It must work for ever, so never rewrite `stored/`."""

import json
import shutil
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import surface
from astropy.io import fits
from numpy.testing import assert_allclose
from processes import store_uri, stored_runs

import srtsearch
from srtsearch.calibration.calibration import Calibration
from srtsearch.config.identity import flattened
from srtsearch.config.recipe import REVISION
from srtsearch.config.schema import Config

STORED = Path(__file__).parents[1] / "stored"
NO_REPORT = {"analysis.report": False}
FORMAT_3 = ("format-3-raced", "format-3-faint", "format-3-plain")


def paper_settings():
    with np.load(STORED / "format-1/all/observation.npz") as arrays:
        counts = arrays["counts"][0]
    search = {"mu": [1e-5, 1e-3, 1e-1], "gamma": 1e-9, "folds": 3}
    detector = {"counts": counts, "psf": "pulsed", "livetime": [0.9, 0.7, 0.8, 0.95]}
    return {
        "source": {"x": 11, "y": 8},
        "margin": 3,
        "detectors": {"a": detector},
        "search": search,
    }


SWEEPS = {
    "format-1": (paper_settings(), np.load(STORED / "format-1-nebula.npy")),
    **{
        name: (
            STORED / f"inputs/{name.rpartition('-')[2]}.yaml",
            fits.getdata(STORED / name / "all/result.fits", memmap=False),
        )
        for name in ("format-1-sharp", "format-1-bayes", "format-2-stars", *FORMAT_3)
    },
}


def opened(name, folder):
    return srtsearch.Sweep(shutil.copytree(STORED / name, folder / name))


def without_last_trials(stored, band="all", count=2):
    """Returns the rows that are left."""
    record = stored.path / band / "trials.csv"
    record.write_text("".join(record.read_text().splitlines(keepends=True)[:-count]))
    return record.read_bytes()


def costs(stored, band="all"):
    return {(t["mu"], t["gamma"], t["coupling"], t["fold"]): t["cost"] for t in stored.trials(band)}


@pytest.mark.parametrize("name", SWEEPS)
def test_a_finished_sweep_keeps_its_trials_and_its_choice(in_this_process, tmp_path, name, caplog):
    stored, (config, nebula) = opened(name, tmp_path), SWEEPS[name]
    chosen, trials = stored.selection("all"), stored.trials("all")
    result = srtsearch.run(config, out=tmp_path, name=name, overrides=NO_REPORT)["all"]
    assert stored.trials("all") == trials
    assert (result.mu, result.gamma) == (chosen["mu"], chosen["gamma"])
    assert_allclose(result.nebula, nebula, atol=1e-3 * nebula.max())
    assert ("another --name" in caplog.text) == (name not in FORMAT_3)
    assert ("knots no longer taken for stars" in caplog.text) == (name == "format-2-stars")
    if name in FORMAT_3:
        before = json.loads((STORED / name / "all/analysis.json").read_text())
        now, then = leaves(result.analysis["calibration"]), leaves(before["calibration"])
        assert {key: now[key] for key in then} == pytest.approx(then)
        # Only the ranges are new to the verdict.
        assert result.flags.keys() - {"uncertain_flux"} == {f["name"] for f in before["findings"]}
        assert [each["x"] for each in result.analysis["sources"]] == [
            each["x"] for each in before["sources"]
        ]

    (stored.path / "all/observation.npz").unlink()
    with pytest.raises(srtsearch.InputError, match="missing"):
        srtsearch.run(config, out=tmp_path, name=name)


@pytest.mark.parametrize("name", [*SWEEPS, "format-2-guided"])
@pytest.mark.slow
def test_load_opens_every_format_as_it_was_stored(name, tmp_path):
    stored = opened(name, tmp_path)
    before = {path: path.read_bytes() for path in stored.path.rglob("*.*")}
    for band, result in srtsearch.load(stored.path).items():
        assert (result.mu, result.rule) == tuple(stored.selection(band)[k] for k in ("mu", "rule"))
        if (stored.path / band / "result.fits").exists():
            assert_allclose(result.nebula, fits.getdata(result.path, memmap=False), 0)
        assert bool(result.uncertainty) == (stored.path / band / "uncertainty.npz").exists()
        assert result.observed.shape == result.nebula.shape
        assert (result.profile(3)["error"] > 0).all()
        assert result.table()["nebula_flux"][0] == result.analysis["nebula_flux"]
        assert len(result.table("sources")) == len(result.fluxes)
        assert result.plot().axes[0].images
        assert "data:image/png" in result._repr_html_()
    assert {path: path.read_bytes() for path in stored.path.rglob("*.*")} == before


@pytest.mark.slow
def test_an_earlier_sweep_gains_a_shape_and_keeps_its_errors_along_another_axis(
    in_this_process, tmp_path
):
    stored, config = opened("format-2-stars", tmp_path), SWEEPS["format-2-stars"][0]
    old, trials = srtsearch.load(stored.path)["all"], stored.trials("all")
    turned = {"analysis.axis_angle": old.analysis["axis_angle"] + 90, "analysis.shape": "gaussian"}
    new = srtsearch.run(config, out=tmp_path, name=stored.name, overrides=NO_REPORT | turned)["all"]
    assert stored.trials("all") == trials
    assert_allclose(new.uncertainty.fwhm_pixels, old.uncertainty.fwhm_pixels[::-1], rtol=0.02)
    assert new.analysis["shape"]["fwhm_pixels"]["major"] == pytest.approx(15.5, rel=0.15)


def leaves(record):
    return {key: np.ravel(each)[0] if np.size(each) else None for key, each in flattened(record)}


@pytest.mark.parametrize("name", ["format-1-bayes", "format-3-plain"])
def test_folds_that_calibrate_nothing_resume_as_ever(in_this_process, tmp_path, name, caplog):
    stored = opened(name, tmp_path)
    old = costs(stored)
    kept = without_last_trials(stored)
    srtsearch.run(SWEEPS[name][0], out=tmp_path, name=name, overrides=NO_REPORT)
    assert len(kept.splitlines()) - 1 < len(old) == len(stored.trials("all"))
    assert costs(stored) == pytest.approx(old, abs=0.05)
    assert "starts over" not in caplog.text


@pytest.mark.parametrize("name", ["format-1-sharp", "format-2-stars", "format-3-faint"])
@pytest.mark.slow
def test_folds_that_would_be_calibrated_otherwise_start_over(
    in_this_process, tmp_path, name, caplog
):
    stored, config, revision = opened(name, tmp_path), SWEEPS[name][0], name[7]
    kept = without_last_trials(stored)
    for each in (name, "fresh", name):
        srtsearch.run(config, out=tmp_path, name=each, overrides=NO_REPORT)
    assert caplog.text.count("starts over") == 1
    assert costs(stored) == costs(srtsearch.Sweep(tmp_path / "fresh"))
    assert (stored.path / f"all/trials-revision-{revision}.csv").read_bytes() == kept
    for path in set((STORED / name / "all").iterdir()) - {STORED / name / "all/trials.csv"}:
        assert (
            stored.path / f"all/revision-{revision}" / path.name
        ).read_bytes() == path.read_bytes()
    assert not (stored.path / "all/uncertainty.npz").exists()


def test_an_earlier_releases_trials_are_no_rival_to_new_variants(in_this_process, tmp_path, caplog):
    stored, config = opened("format-3-plain", tmp_path), SWEEPS["format-3-plain"][0]
    kept = (stored.path / "all/trials.csv").read_bytes()
    overrides = NO_REPORT | {"search.alternatives": {"margin": [5]}}
    srtsearch.run(config, out=tmp_path, name=stored.name, overrides=overrides)
    assert "starts over" in caplog.text
    assert (stored.path / "all/trials-revision-3.csv").read_bytes() == kept
    assert len({each["variant"] for each in stored.trials("all")}) == 2


@pytest.mark.slow
def test_stored_folds_outlive_the_code_that_calibrated_them(
    in_this_process, tmp_path, monkeypatch, caplog
):
    settings = {"out": tmp_path, "name": "sweep", "overrides": NO_REPORT}
    srtsearch.run(STORED / "inputs/raced.yaml", **settings)
    stored = srtsearch.Sweep(tmp_path / "sweep")
    old = costs(stored)
    without_last_trials(stored, count=9)
    monkeypatch.setattr("srtsearch.steps.resume.REVISION", REVISION + 1)
    monkeypatch.setattr(Calibration, "for_fold", lambda *_: pytest.fail("calibrated again"))
    srtsearch.run(STORED / "inputs/raced.yaml", **settings)
    assert costs(stored) == pytest.approx(old, rel=2e-3)
    assert "starts over" not in caplog.text


@pytest.mark.ray
@pytest.mark.slow
def test_a_search_that_starts_over_gets_runs_of_its_own_in_mlflow(tmp_path):
    stored, config = opened("format-3-faint", tmp_path), STORED / "inputs/faint.yaml"
    srtsearch.select(stored.path)
    old = len(stored.trials("all"))
    without_last_trials(stored)
    srtsearch.run(config, out=tmp_path, name=stored.name)
    parents, runs = stored_runs(store_uri(tmp_path))
    children = Counter(run.data.tags["mlflow.parentRunId"] for run in runs)
    assert [children[each.info.run_id] for each in parents] == [len(stored.trials("all")), old]
    assert parents[0].info.run_id in srtsearch.Sweep(stored.path).mlflow_page("all")


@pytest.mark.slow
def test_a_format_2_sweep_keeps_its_smoothing_and_its_guide(in_this_process, tmp_path, caplog):
    stored, config = opened("format-2-guided", tmp_path), STORED / "inputs/guided.yaml"
    old = {band: costs(stored, band) for band in stored.bands}
    for band, trials in old.items():
        without_last_trials(stored, band, len(trials))
    results = srtsearch.run(config, out=tmp_path, name=stored.name, overrides=NO_REPORT)
    for band in stored.bands:
        assert costs(stored, band) == pytest.approx(old[band], abs=0.05)
        nebula = fits.getdata(STORED / stored.name / band / "result.fits", memmap=False)
        assert_allclose(results[band].nebula, nebula, atol=2e-3 * nebula.max())
        assert fits.getval(results[band].path, "SMOOTH") == "adaptive"
    assert json.loads((stored.path / "sweep.json").read_text())["config"]["smoothing"] == "adaptive"
    assert "bright cores kept by sharp" in caplog.text
    assert "another scale" not in caplog.text
    with pytest.raises(srtsearch.InputError, match="smoothing changed from adaptive to steered"):
        srtsearch.run(config, out=tmp_path, name=stored.name, overrides={"smoothing": "steered"})


@pytest.mark.slow
def test_another_name_gets_the_corrections_and_a_word_on_mu(in_this_process, tmp_path, caplog):
    result = srtsearch.run(STORED / "inputs/guided.yaml", out=tmp_path, band="soft")["soft"]
    assert fits.getval(result.path, "SMOOTH") == "steered"
    assert "smoothing: adaptive gives the earlier image" in caplog.text
    assert "another --name" not in caplog.text
    earlier = srtsearch.fit(
        STORED / "inputs/guided.yaml", 10, 0, out=None, overrides={"smoothing": "adaptive"}
    )
    nebula = fits.getdata(STORED / "format-2-guided/soft/result.fits", memmap=False)
    assert_allclose(earlier["soft"].nebula, nebula, atol=2e-3 * nebula.max())


@pytest.mark.slow
def test_the_errors_of_a_format_2_sweep_outlive_a_new_selection(in_this_process, tmp_path):
    result = srtsearch.select(opened("format-2-stars", tmp_path).path)["all"]
    errors = fits.getdata(STORED / "format-2-stars/all/result.fits", "ERROR", memmap=False)
    assert_allclose(result.uncertainty.nebula, errors)


def test_stored_errors_and_systematics_reach_the_report(in_this_process, tmp_path):
    stored = opened("format-1-sharp", tmp_path)
    result = srtsearch.select(stored.path)["all"]
    errors = fits.getdata(STORED / "format-1-sharp/all/result.fits", "ERROR", memmap=False)
    assert_allclose(result.uncertainty.nebula, errors)
    assert "OFF live time +2%" in (stored.path / "report.html").read_text()


@pytest.mark.parametrize("release", sorted(path.name for path in STORED.glob("surface-*.json")))
def test_the_public_surface_only_grows(release):
    released, functions = json.loads((STORED / release).read_text()), surface.functions()
    assert set(released["names"]) - surface.names(Config) == set()
    for name, old in released["functions"].items():
        new = functions[name]
        positional = [each for each in old if each[1] != "KEYWORD_ONLY"]
        assert new[: len(positional)] == positional, name
        assert [each for each in old if each not in new] == [], name
        assert [each for each in new if each not in old and each[2] is None] == [], name
