"""A file is what its content says: axes, units, and the many forms of a PSF."""

import numpy as np
import pytest
import scenes
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scenes import HEIGHT, WIDTH, band, counts, header, psf

import srtsearch
from srtsearch import InputError
from srtsearch.analysis.psf_width import half_power_diameter
from srtsearch.config.loading import load_config
from srtsearch.instrument.profile import core_and_wings
from srtsearch.readers.missions import mission_of

ENERGY_AXIS = {"CTYPE3": "Energy", "CUNIT3": "keV", "CRPIX3": 1, "CRVAL3": 1.5, "CDELT3": 1}


def energy_cube(path, kind):
    if kind == "header":
        fits.writeto(path, counts(), fits.Header(ENERGY_AXIS))
        return path
    bounds = [
        fits.Column(n, "E", "eV", array=1e3 * np.arange(4) + v)
        for n, v in (("E_MIN", 1e3), ("E_MAX", 2e3))
    ]
    fits.HDUList(
        [fits.PrimaryHDU(counts()), fits.BinTableHDU.from_columns(bounds, name="EBOUNDS")]
    ).writeto(path)
    return path


@pytest.mark.parametrize("kind", ["header", "table"])
def test_an_axis_of_energy_is_summed_or_selected(tmp_path, kind):
    keys = {"counts": energy_cube(tmp_path / "c.fits", kind), "livetime": 1}
    assert_array_equal(band(**keys).observation.counts[0], [counts().sum(axis=0)])
    chosen = band({"bands": {"all": {"energy": [2, 4]}}}, **keys)
    assert_array_equal(chosen.observation.counts[0], [counts()[1:3].sum(axis=0)])
    assert "energy, not phase; summed 2 of 4" in chosen.notes[0]
    with pytest.raises(InputError, match="has one phase"):
        band(**keys, psf="pulsed")


def gaussian(size, sigma=2.0):
    y, x = np.indices((size, size)) - (size - 1) / 2
    return np.exp(-(x * x + y * y) / (2 * sigma**2))


def moments(loaded):
    """The source's offset from its pixel, and its variance in x."""
    image = loaded.observation.source_image(0)[0]
    y, x = (np.indices(image.shape).T - (7, 10)).T
    return [(image * each).sum() for each in (y, x, x * x)]


@pytest.mark.parametrize("noise", [0, 0.01])
def test_an_even_psf_is_centred_between_its_pixels(noise):
    kernel = gaussian(20) * (1 + noise * np.random.default_rng(0).normal(size=(20, 20)))
    keys = {"CRPIX1": 10.5, "CRPIX2": 10.5} if noise else {}
    assert_allclose(
        moments(band(psf=fits.ImageHDU(kernel, fits.Header(keys)))), [0, 0, 4], atol=0.02
    )


def test_a_crpix_that_the_core_contradicts_is_not_used():
    stale = fits.ImageHDU(gaussian(21), fits.Header({"CRPIX1": 10.5, "CRPIX2": 10.5}))
    assert_allclose(moments(band(psf=stale)), [0, 0, 4], atol=0.02)


@pytest.mark.parametrize(
    "keys",
    [
        {"CDELT1P": 0.25},
        {"LTM1_1": 4.0},
        {"PIXELSCL": 0.5},
        header(CDELT1=-0.5 / 3600, CDELT2=0.5 / 3600, CUNIT1="degree", CUNIT2="DEGREES"),
    ],
)
def test_a_psfs_scale_is_found_wherever_it_stands(keys):
    fine = fits.ImageHDU(gaussian(81, 8), fits.Header(dict(keys)))
    assert_allclose(
        moments(band(counts=fits.ImageHDU(counts(), header()), psf=fine)), [0, 0, 4.08], atol=0.02
    )


def test_a_keyword_that_is_not_needed_refuses_nothing():
    odd = header(
        CUNIT1="degree", CUNIT2="degree", CDELT2="5.5555556D-4", EQUINOX="unknown", CUNIT3="?"
    )
    assert_allclose(
        band(counts=fits.ImageHDU(counts(), odd)).wcs.wcs.cdelt, np.array([-2, 2]) / 3600
    )


def test_the_first_of_several_psfs_is_named_with_the_others(tmp_path):
    hdus = [fits.ImageHDU(gaussian(21, n + 1), name=f"PSF_{n}") for n in range(3)]
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(tmp_path / "p.fits")
    assert "PSF_0, and not PSF_1, PSF_2" in band(psf=tmp_path / "p.fits").notes[0]
    second = band(psf=f"{tmp_path}/p.fits[PSF_1]")
    assert (second.notes, round(moments(second)[2])) == ((), 4)


def test_a_plane_of_a_psf_cube_is_chosen_by_energy_or_by_the_user():
    cube = fits.ImageHDU(np.array([gaussian(21, n) for n in (1, 2, 3)]), fits.Header(ENERGY_AXIS))
    for loaded in (
        band({"bands": {"all": {"energy": [2, 3]}}}, psf=cube),
        band(psf={"file": cube, "plane": 2}),
    ):
        assert moments(loaded)[2] == pytest.approx(4, abs=0.01)
    with pytest.raises(InputError, match=r"holds 3 PSFs.*plane: N"):
        band(psf=cube)


def test_a_map_of_radii_is_no_psf(tmp_path):
    radii = 1 + np.hypot(*np.indices((HEIGHT, WIDTH))) / 40
    with pytest.raises(InputError, match="has no peak"):
        band(psf=radii)
    fits.writeto(tmp_path / "a.psfmap", radii)
    fits.writeto(tmp_path / "a.img", counts())
    assert (
        "psfmap" not in srtsearch.init(*tmp_path.iterdir(), output=tmp_path / "c.yaml").read_text()
    )


@pytest.mark.parametrize(
    ("given", "unit"),
    [("Primary Array", None), ("cm**2 s", "count s-1 cm-2"), ("sec", "count s-1")],
)
def test_the_unit_is_valid_or_absent(tmp_path, given, unit):
    exposure = fits.ImageHDU(np.ones((HEIGHT, WIDTH)), fits.Header({"BUNIT": given}))
    result = srtsearch.fit(scenes.settings(exposure=exposure), 1e-3, 0, out=tmp_path)["all"]
    assert fits.getheader(result.path).get("BUNIT") == unit
    assert any("is no unit" in note for note in band(exposure=exposure).notes) == (unit is None)


def test_words_may_be_in_any_case():
    top = {
        "source": "Auto",
        "preset": "Sharp",
        "search": {"method": "GRID", "mu": "AUTO", "rule": "Min"},
    }
    config = load_config(scenes.settings(top, psf="Pulsed", background="Auto", livetime="AUTO"))
    assert (config.source, config.smoothing, config.search.method, config.search.rule) == (
        None,
        "steered",
        "grid",
        "min",
    )
    assert config.detectors["a"].psf.pulsed


@given(st.floats(0.5, 30), st.floats(1.01, 12))
def test_core_and_wings_has_the_widths_that_were_asked_for(fwhm, ratio):
    profile = core_and_wings(fwhm, ratio * fwhm)
    assert_allclose([profile.fwhm, profile.hpd], [fwhm, ratio * fwhm], rtol=0.02)


@pytest.mark.parametrize(
    ("telescope", "instrument", "radius", "share"),
    [
        ("XMM", "EMOS1", 15, 0.68),
        ("XMM", "EMOS1", 60, 0.92),
        ("XMM", "EPN", 30, 0.88),
        ("NuSTAR", "FPMB", 29, 0.5),
        ("HITOMI", "HXI1", 48, 0.5),
        ("CHANDRA", "ACIS", 0.42, 0.5),
    ],
)
def test_a_missions_psf_holds_the_published_share(telescope, instrument, radius, share):
    profile = mission_of(fits.Header({"TELESCOP": telescope, "INSTRUME": instrument})).profile
    assert profile.radius_holding(share - 0.02) < radius < profile.radius_holding(share + 0.02)


def test_psf_mission_follows_the_header_and_is_flagged():
    def loaded(psf="mission", **keys):
        return band({"margin": 200}, counts=fits.ImageHDU(counts(), header(**keys)), psf=psf)

    units = [loaded(TELESCOP="IXPE", INSTRUME="GPD", DETNAM=f"DU{n}") for n in (1, 2)]
    widths = [
        2 * half_power_diameter(*vars(u.observation.response.psfs[0]).values()) for u in units
    ]
    assert 19 < widths[0] < widths[1] < 30
    assert list(units[0].flags) == ["approximate_psf"]
    assert loaded({"mission": "rosat hri"}).observation.core_width == pytest.approx(1.2, abs=0.15)
    with pytest.raises(InputError, match="no built-in PSF for 'ROSAT WFC'"):
        loaded(TELESCOP="ROSAT", INSTRUME="WFC")


def test_a_stars_image_is_denoised_and_loses_its_background():
    true = np.pad(psf(31), 5)
    star = np.random.default_rng(0).poisson(3000 * true + 1)

    def error(**keys):
        return np.abs(
            band(psf={"file": star, **keys}).observation.response.psfs[0].around((20, 20), (41, 41))
            - true
        ).sum()

    assert error(denoise=True) < 0.4 * error()
