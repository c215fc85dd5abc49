"""What releases stored and offered. It must work for ever, so never rewrite `stored/`."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import surface
from astropy.io import fits
from numpy.testing import assert_allclose

import srtsearch
from srtsearch.config.schema import Config

STORED = Path(__file__).parents[1] / "stored"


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
        f"format-1-{kind}": (
            STORED / f"inputs/{kind}.yaml",
            fits.getdata(STORED / f"format-1-{kind}/all/result.fits", memmap=False),
        )
        for kind in ("sharp", "bayes")
    },
    "format-2-stars": (
        STORED / "inputs/stars.yaml",
        fits.getdata(STORED / "format-2-stars/all/result.fits", memmap=False),
    ),
}


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    """Shared, because making an MLflow store takes long."""
    return tmp_path_factory.mktemp("runs")


def opened(name, folder):
    return srtsearch.Sweep(shutil.copytree(STORED / name, folder / name))


@pytest.mark.parametrize("name", SWEEPS)
def test_a_stored_sweep_opens_and_resumes(out, name, caplog):
    stored, (config, nebula) = opened(name, out), SWEEPS[name]
    chosen, trials = stored.selection("all"), stored.trials("all")
    result = srtsearch.run(config, out=out, name=name)["all"]
    assert stored.trials("all") == trials
    assert (result.mu, result.gamma) == (chosen["mu"], chosen["gamma"])
    assert_allclose(result.nebula, nebula, atol=1e-3 * nebula.max())
    assert "another --name" in caplog.text


@pytest.mark.parametrize("kind", ["sharp", "bayes"])
def test_a_lost_trial_is_run_again_with_the_model_that_it_had(in_this_process, tmp_path, kind):
    stored, config = opened(f"format-1-{kind}", tmp_path), STORED / f"inputs/{kind}.yaml"
    old = {(each["mu"], each["gamma"], each["fold"]): each for each in stored.trials("all")}
    record = stored.path / "all/trials.csv"
    record.write_text(record.read_text().splitlines(keepends=True)[0])
    srtsearch.run(config, out=tmp_path, name=stored.name)
    new = [
        each for each in stored.trials("all") if (each["mu"], each["gamma"], each["fold"]) in old
    ]
    assert len(new) > 9
    for each in new:
        assert each["cost"] == pytest.approx(
            old[each["mu"], each["gamma"], each["fold"]]["cost"], abs=0.02
        )
    (stored.path / "all/observation.npz").unlink()
    with pytest.raises(srtsearch.InputError, match="missing"):
        srtsearch.run(config, out=tmp_path, name=stored.name)


@pytest.mark.parametrize("kind", ["stars", "guided"])
def test_a_format_2_sweep_keeps_its_smoothing_and_its_stars(
    in_this_process, tmp_path, kind, caplog
):
    stored, config = opened(f"format-2-{kind}", tmp_path), STORED / f"inputs/{kind}.yaml"
    bands = [path.parent.name for path in stored.path.glob("*/trials.csv")]

    def deviances(band):
        return {(t["mu"], t["coupling"], t["fold"]): t["deviance"] for t in stored.trials(band)}

    old = {band: deviances(band) for band in bands}
    for band in bands:
        record = stored.path / band / "trials.csv"
        record.write_text(record.read_text().splitlines(keepends=True)[0])
    results = srtsearch.run(config, out=tmp_path, name=stored.name)
    for band in bands:
        assert deviances(band) == pytest.approx(old[band], abs=0.3)
        nebula = fits.getdata(STORED / stored.name / band / "result.fits", memmap=False)
        assert_allclose(results[band].nebula, nebula, atol=2e-3 * nebula.max())
        assert fits.getval(results[band].path, "SMOOTH") == "adaptive"
    assert json.loads((stored.path / "sweep.json").read_text())["config"]["smoothing"] == "adaptive"
    assert "bright cores kept by sharp" in caplog.text
    assert ("knots no longer taken for stars" in caplog.text) == (kind == "stars")
    assert "another scale" not in caplog.text
    with pytest.raises(srtsearch.InputError, match="smoothing changed from adaptive to steered"):
        srtsearch.run(config, out=tmp_path, name=stored.name, overrides={"smoothing": "steered"})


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
