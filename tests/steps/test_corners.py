"""Unusual but valid configurations, from the trials to the report. Trials run in this process."""

import json

import numpy as np
import pytest
import scenes
from astropy.io import fits

import srtsearch

SMALL = {"mu": [1e-4, 1e-2], "gamma": 1e-9, "folds": 2}
HOLED = np.pad(np.ones((12, 18)), 3)
TWO = [scenes.SOURCE, {"x": 24, "y": 1, "pulsed": False}]
CORNERS = {
    "no source": ({"source": "none"}, {}),
    "one pair": ({"search": SMALL | {"mu": 1e-3}}, {}),
    "zero weights": ({"search": SMALL | {"mu": [0, 1e-3], "gamma": [0, 1]}}, {}),
    "steady, no margin": ({"margin": 0}, {"counts": scenes.counts().sum(axis=0), "livetime": 1}),
    "unexposed border": ({}, {"exposure": HOLED}),
    "one row": ({"source": {"x": 11, "y": 1}, "margin": 0}, {"counts": scenes.counts()[:, 7:8]}),
    "a few photons": ({}, {"counts": scenes.counts() // 200, "background": 0}),
    "no nebula": (
        {"preset": "sharp", "search": {}},
        {"counts": scenes.counts(3, 0 * scenes.nebula())},
    ),
    "sharp with two sources": ({"preset": "sharp", "search": {"folds": 2}, "source": TWO}, {}),
    "odd name": ({"bands": {"軟 $x^$ _a": {}}}, {}),
}


@pytest.mark.parametrize("corner", CORNERS)
@pytest.mark.slow
def test_the_results_are_whole(in_this_process, tmp_path, corner):
    top, detector = CORNERS[corner]
    (result,) = srtsearch.run(
        scenes.settings({"search": SMALL} | top, **detector), out=tmp_path
    ).values()
    assert result.converged
    assert np.nanmin(fits.getdata(result.path)) >= 0
    assert np.isnan(result.nebula).any() == (corner == "unexposed border")
    if corner != "a few photons":
        assert ("no_extended_emission" in result.flags) == (corner == "no nebula")
    assert json.loads(result.path.with_name("analysis.json").read_text()) == result.analysis
    assert result.band in (tmp_path / "sweep-grid/report.html").read_text()


def test_what_cannot_fit_in_memory_is_refused_at_once(monkeypatch):
    monkeypatch.setattr("srtsearch.readers.size.available_memory", lambda: 10**9)
    with pytest.raises(srtsearch.InputError, match=r"needs about 4\.\d GB of memory, and 1\.0 GB"):
        scenes.band({"margin": 1024})


def test_a_long_fit_shows_progress(monkeypatch, caplog):
    monkeypatch.setattr("srtsearch.report.console.LINE_SECONDS", 0)
    with caplog.at_level("INFO", "srtsearch"):
        srtsearch.fit(scenes.settings(), 1e-3, 0, out=None)
    assert "all: fitting all photons for 0:00; pass " in caplog.text
