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
