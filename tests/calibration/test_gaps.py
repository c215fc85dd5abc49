"""`mask: auto`: dead pixels are found, and dark sky is not."""

import event_lists
import numpy as np
import pytest
import scenes
import yaml
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st
from population import Telescope, sky_header
from scipy import signal

import srtsearch
from srtsearch.analysis.band import calibration_record
from srtsearch.calibration.extent import source_width
from srtsearch.config.identity import band_identity
from srtsearch.config.loading import load_config
from srtsearch.loading.band import load_band

SHAPE = (70, 84)
Y, X = np.indices(SHAPE) - np.reshape((35, 42), (2, 1, 1))
NEBULA = 60 * np.exp(-(X**2 + Y**2) / 300)


def across(angle):
    return X * np.cos(angle) + Y * np.sin(angle)


def observed(sky, core=1.5, background=2.0, seed=0):
    rate = signal.fftconvolve(sky, Telescope(core).psf, "same").clip(min=0) + background
    return np.random.default_rng(seed).poisson(rate)


def loaded(counts, core=1.5, **keys):
    detector = {"counts": counts, "psf": Telescope(core).psf, "mask": "auto"} | keys
    return load_band(load_config({"source": "none", "detectors": {"a": detector}}), "all")


@given(st.floats(0, np.pi), st.integers(2, 8), st.integers(-15, 15))
def test_a_gap_is_masked_at_any_roll_and_little_else(angle, width, offset):
    dead = abs(across(angle) - offset - 0.25) < width / 2
    hidden = ~loaded(observed(NEBULA) * ~dead).observation.observed
    assert hidden[dead].mean() > 0.9
    assert not hidden[abs(across(angle) - offset) > width / 2 + 5].any()


@given(st.floats(0, np.pi), st.integers(1, 12), st.floats(0.7, 3), st.sampled_from([0.3, 30]))
def test_a_black_lane_in_the_sky_is_not_masked(angle, width, core, brightness):
    sky = brightness * NEBULA * (abs(across(angle) - 3.3) > width / 2)
    assert loaded(observed(sky, core, 0.3), core).observation.observed.all()


def test_the_background_comes_from_within_the_fields_edge_and_a_note_tells():
    outside = np.hypot(X - 15, Y - 10) > 48
    counts = observed(NEBULA) * ~outside
    counts[20:, 30] = 0
    band = loaded(counts, background="auto")
    assert band.observation.observed[outside].mean() < 0.05
    assert not band.observation.observed[24:, 30].any()
    assert calibration_record(band)["detectors"]["a"]["background"] == pytest.approx(2, rel=0.12)
    assert any("edge" in note and "dead lines" in note for note in band.notes)


def test_a_dead_column_costs_a_binned_pixel_only_its_share():
    counts = observed(NEBULA)
    counts[:, 41] = 0
    detector = {"counts": counts, "psf": {"fwhm": 2}, "mask": "auto"}
    settings = {"source": "none", "field": {"bin": 2}, "detectors": {"a": detector}}
    observation = load_band(load_config(settings), "all").observation
    assert observation.observed.all()
    assert np.median(observation.coverage[0], axis=0).min() == 0.5


def test_a_gap_in_an_event_list_is_masked(tmp_path):
    x, y = np.random.default_rng(0).uniform(-30, 30, (2, 30_000))
    kept = abs(0.8 * x + 0.6 * y - 4) > 1.5
    file = event_lists.write(tmp_path / "e.fits", {"X": 100 + x[kept], "Y": 200 + y[kept]})
    detector = {"events": file, "psf": {"fwhm": 4}, "mask": "auto"}
    field = {"x": 100, "y": 200, "size": 56}
    band = load_band(load_config({"field": field, "detectors": {"a": detector}}), "all")
    assert not band.observation.observed[28, 33]
    assert band.observation.observed.mean() > 0.85


@pytest.mark.parametrize(("offset", "exposure"), [(0, 1), (0, np.ones((70, 70))), (0.2, 1)])
def test_ixpes_dithered_edge_is_left_out_unless_it_is_mapped_or_wanted(offset, exposure):
    header = sky_header((70, 70), 10.0)
    header.update(TELESCOP="IXPE", DETNAM="DU1", RA_PNT=280.0, DEC_PNT=-10.0 + offset)
    counts = fits.ImageHDU(np.random.default_rng(0).poisson(5, (70, 70)), header)
    detector = {"counts": counts, "psf": "mission", "mask": "auto", "exposure": exposure}
    band = load_band(load_config({"source": "none", "detectors": {"a": detector}}), "all")
    is_hidden = np.hypot(*np.indices((70, 70)) - 34.5) * 10 > 4.85 * 60
    is_hidden &= np.isscalar(exposure) and not offset
    assert np.array_equal(~band.observation.observed, is_hidden)
    assert any("dithering" in note for note in band.notes) == is_hidden.any()


def test_masks_add_up_and_a_single_one_keeps_its_identity():
    counts, good = observed(NEBULA), np.ones(SHAPE)
    counts[:, 41], good[5, 5] = 0, 0
    seen = loaded(counts, mask=[good, "AUTO"]).observation.observed
    assert (seen[5, 5], seen[30, 41], seen[5, 7]) == (False, False, True)
    identity = band_identity(load_config(scenes.settings(mask=good)), "all")
    assert identity["detectors.a.mask"].startswith("sha256:")
    with pytest.raises(srtsearch.InputError, match="expected auto, a file, or a list"):
        loaded(counts, mask=[])


@pytest.mark.parametrize("given_mask", [False, True])
def test_init_writes_it(tmp_path, given_mask):
    counts, good = observed(NEBULA), np.ones(SHAPE, np.int16)
    counts[:, 41], good[:5] = 0, 0
    files = {"counts": counts.astype(np.int32), "psf": Telescope(1.5).psf}
    for name, image in (files | ({"mask": good} if given_mask else {})).items():
        fits.writeto(tmp_path / f"{name}.fits", image)
    text = srtsearch.init(tmp_path, output=tmp_path / "c.yaml").read_text()
    wanted = ["mask.fits", "auto"] if given_mask else "auto"
    assert yaml.safe_load(text)["detectors"]["det1"]["mask"] == wanted


def test_no_psf_comes_from_a_nebula_that_is_wider_than_a_star():
    sky = 300 * np.exp(-(X**2 + Y**2) / 40)
    sky[10, 70] = 1500
    assert source_width(observed(sky, core=1) * 1.0) == pytest.approx(2.4, abs=0.6)


def test_real_gaps_and_edges(data):
    cases = data / "field-cases"
    keys = {"psf": {"fwhm": 2}, "background": "auto"}
    rcw = loaded(cases / "gaps-as-sources/rcw103.fits.gz", **keys).observation
    assert rcw.observed.mean() > 0.75
    assert not rcw.observed[64:66].any()
    assert not rcw.observed[70:, 30:32].any()
    rosat = loaded(cases / "offaxis-star-and-edge/counts.fits.gz", **keys)
    assert calibration_record(rosat)["detectors"]["a"]["background"] == pytest.approx(2.2, abs=0.2)


@given(st.integers(0, 69), st.integers(0, 83), st.floats(1, 3), st.sampled_from([60, 5000]))
def test_a_hot_pixel_alone_is_hidden(y, x, core, extra):
    counts = observed(NEBULA, core)
    counts[y, x] = 10 * counts[y, x] + 2 * extra + 10 * NEBULA[y, x]
    band = loaded(counts, core)
    assert np.argwhere(~band.observation.observed).tolist() == [[y, x]]
    assert any("1 hot" in note for note in band.notes)


@given(st.floats(0.3, 3), st.floats(0.7, 1.3), st.sampled_from([300, 1e6]))
def test_no_star_is_hot_even_if_its_psf_is_given_too_wide(core, error, flux):
    sky = NEBULA.copy()
    sky[20, 60] += flux
    assert loaded(observed(sky, core * error), core).observation.observed[20, 60]


def test_a_hot_pixel_is_steady_even_where_a_pulsars_wings_fill_the_field():
    wings = 3000 / (1 + (X**2 + Y**2) / 9)
    cube = np.random.default_rng(0).poisson(np.multiply.outer([0.1, 0.1, 1, 0.1], wings))
    cube[:, 60, 5] += 500
    assert np.argwhere(~loaded(cube, 2).observation.observed).tolist() == [[60, 5]]
