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
}


def opened(name, folder):
    return srtsearch.Sweep(shutil.copytree(STORED / name, folder / name))


@pytest.mark.parametrize("name", SWEEPS)
def test_a_stored_sweep_opens_and_resumes(tmp_path, name):
    stored, (config, nebula) = opened(name, tmp_path), SWEEPS[name]
    chosen, trials = stored.selection("all"), stored.trials("all")
    result = srtsearch.run(config, out=tmp_path, name=name)["all"]
    assert stored.trials("all") == trials
    assert (result.mu, result.gamma) == (chosen["mu"], chosen["gamma"])
    assert_allclose(result.nebula, nebula, atol=1e-3 * nebula.max())


def test_stored_errors_and_systematics_reach_the_report(tmp_path):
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
