"""The brightest point is a source, with all its light: in its wings, and within one pixel."""

import event_lists
import numpy as np
import pytest
import scenes
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

import srtsearch
from srtsearch.config.loading import load_config
from srtsearch.instrument.profile import King, Profile
from srtsearch.instrument.psf import radii
from srtsearch.loading.band import load_band

WIDE_WINGS = Profile((King.of_width(3, 1.6),))
PULSE = np.array([1e5, 4e5, 1e5, 1e5])


def pulsar_in_a_nebula():
    image = WIDE_WINGS.psf((1, 1), 400).around((80, 80), (161, 161))
    nebula = np.exp(-((radii(image.shape, (78, 84)) / 5) ** 2) / 2)
    blurred = signal.fftconvolve(3e5 * nebula / nebula.sum(), image, "same")
    return np.random.default_rng(0).poisson((PULSE[:, None, None] * image + blurred + 3) / 4)


@pytest.mark.parametrize("size", [41, 81])
@pytest.mark.slow
def test_under_a_pulsed_psf_the_fluxes_do_not_depend_on_the_fields_size(size):
    detector = {"counts": pulsar_in_a_nebula(), "psf": "pulsed", "livetime": 1, "background": 3}
    field = {"x": 81, "y": 81, "size": size}
    settings = {"preset": "sharp", "field": field, "detectors": {"a": detector}}
    analysis = srtsearch.fit(settings, 3, 0, out=None)["all"].analysis
    # A PSF that ended with the smaller field would lose 7% of both.
    assert analysis["source_flux"] == pytest.approx(PULSE.mean(), rel=0.03)
    assert analysis["nebula_flux"] == pytest.approx(3e5, rel=0.03)


def sharp_source(folder, y, x):
    """2,000 photons of a PSF with a FWHM of half a pixel, on 20 per pixel."""
    random = np.random.default_rng(0)
    point = np.reshape((y, x), (2, 1)) + 0.2 * random.normal(size=(2, 2000))
    y, x = np.hstack([point, random.uniform(-16, 16, (2, 20 * 32**2))])
    file = event_lists.write(folder / "e.fits", {"X": 100 + x, "Y": 200 + y})
    detector = {"events": file, "psf": {"fwhm": 0.47}, "background": 0}
    field = {"x": 100, "y": 200, "size": 25}
    return {"preset": "sharp", "source": "all", "field": field, "detectors": {"a": detector}}


@settings(max_examples=4)
@given(st.floats(-0.5, 0.5), st.floats(-0.5, 0.5))
def test_a_source_within_a_pixel_has_its_flux_and_the_place_of_its_photons(tmp_path_factory, y, x):
    settings = sharp_source(tmp_path_factory.mktemp("sharp"), y, x)
    (source,) = srtsearch.fit(settings, 10, 0, out=None)["all"].analysis["sources"]
    assert source["flux"] == pytest.approx(2000, rel=0.06)
    assert (source["y"], source["x"]) == pytest.approx((13 + y, 13 + x), abs=0.04)


def test_a_named_source_stays_and_a_stored_one_keeps_its_place(tmp_path):
    settings = sharp_source(tmp_path, 0.2, -0.25)
    found = load_band(load_config(settings), "all")
    assert found.source_places != found.observation.sources
    assert scenes.stored(found, tmp_path).source_places == found.source_places
    named = load_band(load_config(settings | {"source": {"x": 13, "y": 13}}), "all")
    assert named.source_places == ((12, 12),)


def test_the_brightest_point_is_a_source_under_a_formula_of_another_shape():
    radius = radii((64, 64), (30.4, 33.2))
    core = np.exp(-((radius / 2.2) ** 2) / 2) * (1 + 0.5 * np.tanh(np.arange(64) - 33.2))
    counts = np.random.default_rng(0).poisson(5e4 * core / core.sum() + 2)
    detector = {"counts": counts, "psf": {"fwhm": 4.4, "hpd": 8}, "background": "auto"}
    band = load_band(load_config({"source": "all", "detectors": {"a": detector}}), "all")
    assert band.observation.sources[0] == pytest.approx((30.4, 33.8), abs=0.7)


def test_no_psf_is_taken_from_a_lone_cluster(tmp_path, caplog):
    cluster = 200 * (1 + (radii((128, 128), (64, 64)) / 6) ** 2) ** -1.5
    counts = np.random.default_rng(0).poisson(cluster + 0.5).astype(np.int32)
    fits.writeto(tmp_path / "counts.fits", counts)
    config = srtsearch.init(tmp_path / "counts.fits", output=tmp_path / "c.yaml")
    assert "no source is shown to be a point" in caplog.text
    band = load_band(load_config(config), "all")
    assert not band.observation.sources
    assert "unknown_psf" in band.flags
