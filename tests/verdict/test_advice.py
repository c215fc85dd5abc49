"""Advice is a command that can be pasted, and following it does no harm."""

import json
import shlex
from dataclasses import replace

import numpy as np
import pytest
import scenes
import yaml
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st
from population import Telescope
from scipy import signal
from typer.main import get_command

import srtsearch
from srtsearch.cli.commands import app
from srtsearch.config.invocation import Invocation
from srtsearch.config.loading import parse_assignments
from srtsearch.instrument.psf import radii
from srtsearch.loading.advice import with_command
from srtsearch.verdict.finding import Finding, Place
from srtsearch.verdict.suspects import ADD_SOURCE

SHAPE, PSF = (56, 64), Telescope(1.3).psf
SEARCH = {"mu": [1, 10], "folds": 2}


def blob(sigma, counts, at=(27, 33)):
    image = np.exp(-((radii(SHAPE, at) / sigma) ** 2) / 2)
    return counts * image / image.sum()


def rate(sky):
    return signal.fftconvolve(sky, PSF, "same").clip(min=0) + 0.5


def written(folder, expected, top=None, **keys):
    folder = folder / "it's here"
    folder.mkdir()
    counts = np.random.default_rng(0).poisson(expected).astype(np.int32)
    fits.writeto(folder / "counts.fits", counts, scenes.header())
    fits.writeto(folder / "psf.fits", PSF)
    detector = {"counts": "counts.fits", "psf": "psf.fits", "background": 0.5} | keys
    content = {"preset": "sharp", "source": "all", "detectors": {"a": detector}, "search": SEARCH}
    content |= {"analysis": {"report": False}} | (top or {})
    (folder / "c.yaml").write_text(yaml.safe_dump(content))
    return folder / "c.yaml"


def pasted(result):
    """Parse the advised command as the command line does, and call its function."""
    program, step, *words = shlex.split(result.analysis["verdict"]["command"])
    assert program == "srtsearch"
    given = get_command(app).commands[step].make_context(step, words).params
    weights = [given["mu"], given["gamma"]] if step == "fit" else []
    options = {key: given[key] or None for key in ("out", "name", "band")}
    overrides = parse_assignments(given["set_"])
    return getattr(srtsearch, step)(given["config"], *weights, **options, overrides=overrides)


def with_a_gap():
    expected = rate(blob(9, 4e4))
    expected[:, 30:33] = 0
    return expected


def test_the_command_keeps_the_users_settings_and_goes_where_the_band_has_its_key(
    tmp_path, monkeypatch
):
    bands = {"x y": {"detectors": {"a": {"mask": "good.fits"}}}, "other": {}}
    config = written(tmp_path, with_a_gap(), {"bands": bands}, background=30)
    good = np.ones(SHAPE, np.int16)
    good[2, 3] = 0
    fits.writeto(config.with_name("good.fits"), good)
    monkeypatch.chdir(config.parent)
    overrides = {"detectors.a.background": 0.5}
    before = srtsearch.fit("c.yaml", 3, 0, band="x y", overrides=overrides)["x y"]

    monkeypatch.chdir(tmp_path)
    (after,) = pasted(before).values()
    assert not after.flags
    assert np.isnan(after.observed[[2, 20], [3, 31]]).all()
    assert after.path == config.parent / "runs/c-fit-x y-mask/x y/result.fits"


@pytest.mark.slow
def test_a_sweep_keeps_its_command_until_its_configuration_is_gone(tmp_path, in_this_process):
    expected = rate(blob(9, 4e4) + blob(0.01, 1e5))
    search = SEARCH | {"alternatives": {"detectors.*.background": [0.4]}}
    piled_up = expected * np.exp(-1.5 * expected / expected.max())
    config = written(tmp_path, piled_up, {"search": search})
    before = srtsearch.run(config, out=tmp_path)["all"]
    command, sweep = before.analysis["verdict"]["command"], before.path.parents[1]
    assert "findings.reg" in command
    assert json.loads((sweep / "all/analysis.json").read_text())["verdict"]["command"] == command
    assert srtsearch.select(sweep)["all"].analysis["verdict"]["command"] == command
    assert np.isnan(pasted(before)["all"].observed[27, 33])
    config.unlink()
    assert srtsearch.select(sweep)["all"].analysis["verdict"]["command"] is None


@pytest.mark.slow
def test_a_doubtful_star_is_left_to_the_held_out_photons(tmp_path, in_this_process):
    config = written(tmp_path, rate(blob(9, 2e4) + blob(1.4, 3000, (20, 40))))
    result = srtsearch.run(config, out=tmp_path)["all"]
    doubt = Finding("", ADD_SOURCE, place=Place.around((20, 40), 3), name="", gravity="caution")
    record = doubt.record()
    record["place"]["input_x"] = None
    doubted = replace(result, analysis={**result.analysis, "findings": [record]})
    before = with_command(doubted, Invocation.of(config, {}), result.path.parents[1], ["run"])
    after = pasted(before)["all"]
    tried = [each["value"] for each in after.analysis["alternatives"] if not each["configured"]]
    assert [(round(each[1]["x"]), round(each[1]["y"])) for each in tried] == [(41, 21)]


def test_no_command_holds_a_password_or_an_array(tmp_path):
    assert Invocation.of(tmp_path, {"tracking.uri": "https://host/"})
    assert not Invocation.of(tmp_path, {"tracking.uri": "https://me:secret@host/"})
    assert not Invocation.of(tmp_path, {"tracking": {"uri": "https://host/?token=secret"}})
    assert not Invocation.of(tmp_path, {"detectors.a.psf": PSF})


def fitted(expected, **keys):
    counts = np.random.default_rng(0).poisson(expected)
    detector = {"counts": counts, "psf": PSF, "background": 0.5} | keys
    content = {"preset": "sharp", "source": "none", "detectors": {"a": detector}}
    return srtsearch.fit(content, 30, 0, out=None)["all"]


@pytest.mark.slow
@settings(max_examples=3)
@given(st.integers(0, 10**6))
def test_the_advised_masks_spare_the_nebula(seed):
    """Its counts have a pattern that no sky could make, so misfits lie all over it."""
    random = np.random.default_rng(seed)
    pattern = np.kron(random.uniform(0.4, 1.6, (14, 16)), np.ones((4, 4)))
    result = fitted(rate(blob(random.uniform(4, 9), 2e5)) * pattern)
    findings = [Finding.of_record(each) for each in result.analysis["findings"]]
    assert any(each.place for each in findings)
    hidden = np.zeros(SHAPE, bool)
    for each in findings:
        if each.is_to_hide and each.cause != "pile-up":
            hidden |= each.place.pixels(SHAPE)
    assert result.nebula[hidden].sum() <= 0.05 * result.nebula.sum()


def test_a_misfit_in_a_corner_that_changes_nothing_is_no_finding():
    expected = rate(blob(5, 2e6)) + 40
    expected[:9, :9] *= 0.7
    assert not fitted(expected, background=40.5).flags


@pytest.mark.parametrize("is_mapped", [False, True])
def test_a_dithered_gap_gets_a_caution_with_its_place_unless_a_map_has_it(is_mapped):
    y, x = np.indices(SHAPE)
    exposure = 1 - 0.65 * np.exp(-((x - 0.2 * y - 20) ** 2) / 10)
    keys = {"exposure": exposure} if is_mapped else {}
    result = fitted(rate(blob(18, 1e5) * exposure), mask="auto", **keys)
    assert np.isfinite(result.observed).all()
    assert ("dark_lane" in result.flags) != is_mapped
    if not is_mapped:
        finding = result.analysis["findings"][0]
        place = finding["place"]
        assert place["x"] - 1 == pytest.approx(20 + 0.2 * (place["y"] - 1), abs=1.5)
        assert "exposure map" in finding["cure"]["text"]
