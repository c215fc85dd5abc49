"""Measurements on shapes of known size and angle."""

from dataclasses import replace

import numpy as np
import pytest
import scenes
from astropy.io import fits
from astropy.wcs import WCS
from numpy.testing import assert_allclose

import srtsearch
from srtsearch.analysis import psf_width, systematics
from srtsearch.analysis.axes import Frame, minor_axis_angle, project
from srtsearch.analysis.measurements import projections
from srtsearch.verdict.goodness import goodness_of_fit

FWHM = np.sqrt(8 * np.log(2))
ORIENTATIONS = {
    "east left": {},
    "east right": {"CDELT1": 2 / 3600},
    "rotated": {"PC1_1": 0.6, "PC1_2": -0.8, "PC2_1": 0.8, "PC2_2": 0.6},
    "oblong pixels": {"CDELT1": -3 / 3600},
    "galactic": {"CTYPE1": "GLON-TAN", "CTYPE2": "GLAT-TAN", "RADESYS": ""},
}


def ellipse(wcs, angle, offset=0.0):
    """Sigmas of 8 and 14 arcseconds, drawn by astropy's position angle, which runs to the east."""
    y, x = np.indices((81, 91))
    centre, points = wcs.pixel_to_world(44, 39).icrs, wcs.pixel_to_world(x, y).icrs
    radius, turn = (
        centre.separation(points).arcsec,
        centre.position_angle(points).rad + np.radians(angle),
    )
    return np.exp(
        -0.5 * (((radius * np.cos(turn) - offset) / 8) ** 2 + (radius * np.sin(turn) / 14) ** 2)
    )


@pytest.mark.parametrize("angle", [54, 135])
@pytest.mark.parametrize("orientation", ORIENTATIONS)
def test_sizes_angles_and_sides(orientation, angle):
    wcs = WCS(scenes.header(**ORIENTATIONS[orientation]), fix=False)
    image, frame = ellipse(wcs, angle, offset=8), Frame.around(np.array([39, 44]), wcs)
    assert minor_axis_angle(image, frame) == pytest.approx(angle, abs=0.5)
    axes = projections(image, frame, angle)
    assert_allclose(
        [axis.fwhm * frame.pixel_arcsec for axis in axes.values()],
        FWHM * np.array([8, 14]),
        rtol=0.015,
    )
    ahead = {54: "NW", 135: "SW"}[angle]
    assert axes["minor"].sides[ahead] / image.sum() == pytest.approx(0.841, abs=0.005)
    assert_allclose(list(axes["major"].sides.values()), image.sum() / 2, rtol=0.01)


@pytest.mark.parametrize("level", [0, 1])
def test_an_image_without_a_half_maximum_has_no_size(level):
    assert (
        project(np.full((9, 12), float(level)), Frame.around(np.array([4, 5]), None), 0).fwhm
        is None
    )


def test_psf_widths():
    y, x = np.indices((61, 71)) - 30
    oval, round_ = np.exp(-x * x / 18 - y * y / 8), np.exp(-(x * x + y * y) / 32)
    assert psf_width.fwhm(oval) == pytest.approx(FWHM * ((9 + 1) * (4 + 1)) ** 0.25, rel=0.005)
    assert psf_width.half_power_diameter(round_, (30, 30)) == pytest.approx(4 * FWHM, rel=0.01)


def test_detectors_side_by_side_report_the_widths_of_their_one_psf():
    left = np.indices(scenes.nebula().shape)[1] < 12
    given = scenes.settings(mask=1.0 * left)
    given["detectors"]["b"] = given["detectors"]["a"] | {
        "mask": 1.0 * ~left,
        "counts": scenes.counts(1),
    }
    psfs = srtsearch.fit(given, 1e-3, 0, out=None)["all"].analysis["psf"]
    for key in ("fwhm_pixels", "hpd_pixels"):
        assert psfs["a"][key] == psfs["b"][key]
    assert psfs["a"]["fwhm_pixels"] == pytest.approx(psf_width.fwhm(scenes.psf()))


def test_a_psf_within_a_pixel_has_no_width():
    sharp = scenes.psf(width=0.3)
    assert psf_width.fwhm(sharp) is psf_width.half_power_diameter(sharp, (7, 7)) is None


def test_the_minor_axis_has_the_smaller_fwhm_whatever_the_outskirts_do():
    y, x = np.indices((61, 61)) - 30
    image = np.exp(-x * x / 40 - y * y / 10) + 0.4 * np.exp(-x * x / 2 - y * y / 800)
    frame = Frame.around(np.array([30, 30]), None)
    minor, major = projections(image, frame, minor_axis_angle(image, frame)).values()
    assert minor.fwhm < major.fwhm


@pytest.mark.parametrize("level", [0.02, 1.5, 2000])
def test_goodness_of_fit_is_in_sigmas_at_any_count_level(level):
    random, expected = np.random.default_rng(0), np.full(3000, float(level))
    sigmas = [goodness_of_fit(random.poisson(expected), expected)["sigmas"] for _ in range(200)]
    assert abs(np.mean(sigmas)) < 0.25
    assert np.std(sigmas) == pytest.approx(1, abs=0.15)
    assert goodness_of_fit(random.poisson(3 * expected), expected)["sigmas"] > 10


@pytest.mark.parametrize(("band", "mu"), [("soft", 1e-4), ("medium", 1e-4)])
@pytest.mark.long
def test_reference_sizes(data, band, mu):
    changes = {"analysis.axis_angle": 54}
    result = srtsearch.fit(
        data / "crab-sim/crab-sim.yaml", mu, 1e-9, band=band, out=None, overrides=changes
    )[band]
    truth = fits.getdata(data / f"crab-sim/{band}-truth.fits")[10:-10, 10:-10]
    for name, axis in projections(truth, Frame.around(np.array([40, 40]), result.wcs), 54).items():
        assert result.analysis["fwhm_arcsec"][name] == pytest.approx(1.77 * axis.fwhm, rel=0.08)


def test_a_longer_off_live_time_leaves_nebula_in_the_psf():
    band = scenes.band(psf={"pulsed": True, "denoise": False})
    (_, less), (name, more) = systematics.live_time_variations(band, 0.02)
    at_nebula = [
        each.response.psfs[0].image[8:11, 14:17].sum() for each in (less, band.observation, more)
    ]
    assert name == "OFF live time +2%"
    assert at_nebula == sorted(set(at_nebula))
    assert_allclose(more.weight, band.observation.weight)
    assert not list(systematics.live_time_variations(scenes.band(), 0.02))


def test_the_axis_moves_on_the_sky():
    band = replace(scenes.band(), wcs=WCS(scenes.header()))
    exposure = dict(systematics.axis_variations(band, 1, 0.15))["axis 1′ NE"].response.exposure[0]
    assert exposure[10, 13] == pytest.approx(0.85)
    assert np.unravel_index(exposure.argmax(), exposure.shape) == (len(exposure) - 1, 0)


@pytest.mark.slow
def test_systematics_of_a_sweep(copy, tmp_path):
    sweep = copy / "scene-grid"
    rows = srtsearch.systematics(sweep, band="soft")
    assert [row.source_flux_change for row in rows] == pytest.approx([1 / 0.85 - 1] * 4, abs=0.01)
    assert "axis 1′ SW" in (sweep / "report.html").read_text()
    fits.writeto(tmp_path / "twice.fits", np.full(scenes.nebula().shape, 2.0))
    (row,) = srtsearch.systematics(sweep, band="soft", exposures=[[tmp_path / "twice.fits"]])
    assert (row.image_change, row.nebula_flux_change) == pytest.approx((0.5, -0.5), abs=1e-3)
    assert row.shape_change < 1e-3
    assert list(copy.glob("mlartifacts/*/*/systematics.png"))
    srtsearch.select(sweep, "min", band="soft")
    assert not list(copy.glob("mlartifacts/*/*/systematics.png"))
    assert "twice.fits" not in (sweep / "report.html").read_text()
