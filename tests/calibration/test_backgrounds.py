"""A background from the sky around the field, from a scaled map, or from a blank-sky list."""

import event_lists
import numpy as np
import pytest
import scenes
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st
from population import Telescope

import srtsearch
from srtsearch.analysis.band import calibration_record
from srtsearch.config.loading import load_config
from srtsearch.instrument.psf import radii
from srtsearch.loading.band import load_band

SIDE, LEVEL = 240, 2.0
RADIUS = radii((SIDE, SIDE), (119.5, 119.5))
# It overfills the field, at whose corners it still has ten times the background.
NEBULA = 120 * np.exp(-((RADIUS / 16) ** 2) / 2)
FIELD = {"x": 120, "y": 120, "size": 44}
PSF = Telescope(1.2, index=3).psf


def configured(rate, seed=0, field=FIELD, **keys):
    counts = np.random.default_rng(seed).poisson(rate)
    detector = {"counts": counts, "psf": PSF, "background": "auto"} | keys
    return {"source": "none", "preset": "sharp", "field": field, "detectors": {"a": detector}}


def loaded(settings):
    return load_band(load_config(settings), "all")


def level_of(band):
    return calibration_record(band)["detectors"]["a"]["background_level"]


@settings(max_examples=6)
@given(st.integers(0, 10**6), st.floats(0, 0.4), st.integers(0, 12), st.booleans())
def test_the_sky_outside_gives_it_despite_vignetting_stars_and_a_fading_edge(
    seed, loss, stars, fades
):
    rate = NEBULA + LEVEL * (1 - loss * (RADIUS / 170) ** 2)
    for place in np.random.default_rng(seed).uniform(0, SIDE, (stars, 2)):
        rate = rate + 60 * np.exp(-(radii(rate.shape, place) ** 2) / 6)
    if fades:
        rate = rate * ((115 - RADIUS) / 15).clip(0, 1)
    band = loaded(configured(rate, seed))
    assert level_of(band)["sky"] == "around the field"
    assert level_of(band)["value"] == pytest.approx(LEVEL, rel=0.1)
    assert any("the sky outside the field" in note for note in band.notes)


def test_an_overfilling_nebula_keeps_its_flux_and_a_stored_band_its_level(tmp_path):
    settings = configured(NEBULA + LEVEL)
    analysis = srtsearch.fit(settings, 10, 0, out=None)["all"].analysis
    truth = NEBULA[98:142, 98:142].sum()
    assert analysis["nebula_flux"] == pytest.approx(truth, rel=0.02)
    assert analysis["verdict"]["status"] == "good"
    band = loaded(settings)
    assert level_of(scenes.stored(band, tmp_path)) == level_of(band)


def test_without_empty_sky_a_note_says_so_and_the_bounds_hold_the_truth():
    band = loaded(configured((NEBULA + LEVEL)[98:142, 98:142], field=None))
    low, high = level_of(band)["range"]
    assert level_of(band)["sky"] == "in the field"
    assert low < LEVEL < high
    assert any("no empty sky" in note for note in band.notes)


def test_brighter_sky_outside_is_not_taken():
    rate = LEVEL + 10 * (RADIUS > 40) + 50 * np.exp(-(RADIUS**2) / 30)
    assert level_of(loaded(configured(rate)))["value"] == pytest.approx(LEVEL, rel=0.15)


def test_a_given_background_that_the_sky_outside_contradicts_is_a_finding():
    wrong, right = (
        srtsearch.fit(configured(NEBULA + LEVEL, background=each), 10, 0, out=None)["all"]
        for each in (14, LEVEL)
    )
    finding = wrong.analysis["findings"][0]
    assert (finding["cause"], finding["cure"]["value"]) == ("background", "auto")
    assert not right.flags


@pytest.mark.parametrize("size", [44, SIDE])
def test_the_quick_look_draws_the_sky_that_was_used(tmp_path, size):
    settings = configured(NEBULA + LEVEL, field=FIELD | {"size": size})
    sky = srtsearch.prepare(settings, out=tmp_path)["all"].background_skies["a"]
    assert np.mean(sky.counts[sky.used]) == pytest.approx(LEVEL, rel=0.1)
    assert (sky.extent[0] < -1) == (size < SIDE)
    assert (tmp_path / "sweep-prepared/all/quicklook.png").stat().st_size > 10_000


SLOPED = np.linspace(1, 5, 60) * np.ones((60, 1))
COMPACT = 80 * np.exp(-(radii(SLOPED.shape, (30, 30)) ** 2) / 40)


@pytest.mark.parametrize("scale", [0.4, "auto"])
def test_a_map_keeps_its_shape_under_a_given_or_fitted_scale(tmp_path, scale):
    keys = {"background": {"file": SLOPED / 0.4, "scale": scale}}
    band = scenes.stored(loaded(configured(COMPACT + SLOPED, field=None, **keys)), tmp_path)
    np.testing.assert_allclose(band.observation.background[0], SLOPED, rtol=0.06)


def test_a_map_that_is_too_bright_is_scaled_and_not_thrown_away():
    settings = configured(COMPACT + SLOPED, field=None, background=2 * SLOPED)
    cure = srtsearch.fit(settings, 3, 0, out=None)["all"].analysis["findings"][0]["cure"]
    assert (cure["key"], cure["value"]) == ("background.scale", "auto")


def sloped_list(path, count, hard, seconds):
    """Events that grow denser along X, with so many more at 10 keV."""
    random, total = np.random.default_rng(count), count + hard
    columns = {
        "X": 70 + 60 * np.sqrt(random.random(total)),
        "Y": random.uniform(170, 230, total),
        "ENERGY": np.where(np.arange(total) < count, 2.0, 10.0),
    }
    keys = {"ONTIME": seconds, "LIVETIME": seconds}
    return event_lists.write(path, columns, keys, options={"ENERGY": {"unit": "keV"}})


def with_blank_sky(detector, **background):
    detector = {"psf": {"fwhm": 2}, "background": background} | detector
    top = {"source": "none", "bands": {"all": {"energy": [1, 5]}}}
    return top | {"field": {"x": 100, "y": 200, "size": 40}, "detectors": {"a": detector}}


@pytest.mark.parametrize(("scale", "share"), [(None, 1 / 2), ([9, 12], 1), (0.1, 1)], ids=str)
def test_a_blank_sky_list_is_scaled_by_exposure_or_by_high_energies(tmp_path, scale, share):
    # The particles were half as many each second when the blank sky was observed.
    events = sloped_list(tmp_path / "e.fits", 20_000, 8_000, 1e4)
    blank = sloped_list(tmp_path / "b.fits", 200_000, 80_000, 2e5)
    band = loaded(with_blank_sky({"events": events}, events=blank, scale=scale))
    background, counts = band.observation.background[0], band.observation.counts[0, 0]
    for half in (slice(0, 20), slice(20, 40)):
        assert background[:, half].sum() == pytest.approx(share * counts[:, half].sum(), rel=0.06)
    assert any("b.fits" in note for note in band.notes)


def test_a_blank_sky_list_serves_an_image_but_not_by_high_energies(tmp_path):
    events = sloped_list(tmp_path / "e.fits", 20_000, 0, 1e4)
    blank = sloped_list(tmp_path / "b.fits", 200_000, 0, 1e5)
    own = loaded(with_blank_sky({"events": events}, events=blank))
    header = own.wcs.to_header()
    header["EXPOSURE"] = 1e4
    image = {"counts": fits.ImageHDU(own.observation.counts[0, 0], header)}
    band = loaded(with_blank_sky(image, events=blank) | {"field": None})
    np.testing.assert_allclose(band.observation.background, own.observation.background, rtol=0.01)
    with pytest.raises(srtsearch.InputError, match="an image has no counts at 9 to 12 keV"):
        loaded(with_blank_sky(image, events=blank, scale=[9, 12]) | {"field": None})


def test_a_blank_sky_list_of_another_place_is_refused(tmp_path):
    events = sloped_list(tmp_path / "e.fits", 2_000, 0, 1e4)
    columns = event_lists.at_centre(ENERGY=[2.0] * 9)
    options = {"ENERGY": {"unit": "keV"}}
    blank = event_lists.write(tmp_path / "b.fits", columns, sky=(50.0, 10.0), options=options)
    with pytest.raises(srtsearch.InputError, match="reproject the blank sky"):
        loaded(with_blank_sky({"events": events}, events=blank))
