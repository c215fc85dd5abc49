"""Folders that released versions wrote. They must open for ever, so never rewrite them."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import srtsearch

STORED = Path(__file__).with_name("stored")


def frozen_settings(counts):
    search = {"mu": [1e-5, 1e-3, 1e-1], "gamma": 1e-9, "folds": 3}
    detector = {"counts": counts, "psf": "pulsed", "livetime": [0.9, 0.7, 0.8, 0.95]}
    return {
        "source": {"x": 11, "y": 8},
        "margin": 3,
        "detectors": {"a": detector},
        "search": search,
    }


@pytest.mark.parametrize("version", ["format-1"])
def test_a_stored_sweep_opens_and_resumes(tmp_path, version):
    stored = srtsearch.Sweep(shutil.copytree(STORED / version, tmp_path / version))
    chosen, trials = stored.selection("all"), stored.trials("all")
    with np.load(stored.path / "all/observation.npz") as arrays:
        settings = frozen_settings(arrays["counts"][0])
    result = srtsearch.run(settings, out=tmp_path, name=version)["all"]
    assert stored.trials("all") == trials
    assert (result.mu, result.gamma) == (chosen["mu"], chosen["gamma"])
    assert_allclose(result.nebula, np.load(STORED / f"{version}-nebula.npy"), atol=0.5)
