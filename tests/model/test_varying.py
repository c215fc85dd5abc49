"""A PSF that varies over the field."""

from dataclasses import replace

import numpy as np
import pytest
import scenes
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import srtsearch
from srtsearch.instrument.psf import Psf, radii
from srtsearch.instrument.response import ConvolutionResponse, DenseResponse
from srtsearch.instrument.varying import VaryingResponse, interpolated
from srtsearch.kernels.backend import CPU
from srtsearch.model.cost import Cost
from srtsearch.model.problem import Problem
from srtsearch.search.folds import Folds
from srtsearch.solvers import newton
from srtsearch.store.observation import band_bytes, read_band


@settings(max_examples=10)
@given(st.integers(0, 10**6))
def test_it_is_its_dense_matrix_and_has_an_exact_adjoint(seed):
    response, random = scenes.varying_observation(seed).response, np.random.default_rng(seed)
    dense = DenseResponse(scenes.explicit_matrix(response))
    assert isinstance(response, VaryingResponse)
    assert_allclose(response.efficiency, dense.efficiency, atol=1e-10)
    ours, theirs = (each.operator(CPU, np.float64) for each in (response, dense))
    sky, images = (
        random.normal(size=dense.efficiency.shape),
        random.normal(size=response.mask.shape),
    )
    assert_allclose(ours.forward(sky), theirs.forward(sky), atol=1e-8)
    assert np.vdot(ours.forward(sky), images) == pytest.approx(np.vdot(sky, ours.adjoint(images)))
    whole = (slice(0, None),) * 2
    taps = [(3, 4, 1), (2, 3, -0.2)]
    assert_allclose(response.stamp(taps, whole), dense.stamp(taps, whole), atol=1e-12)


def test_a_fit_is_that_of_the_dense_response():
    observation = scenes.varying_observation(3)
    dense = replace(
        observation, response=DenseResponse(scenes.explicit_matrix(observation.response))
    )
    ours, theirs = (newton.solve(Cost(Problem(each), 1e-3, 0)) for each in (observation, dense))
    assert ours.cost == pytest.approx(theirs.cost, abs=0.01)


def test_psfs_that_hardly_differ_are_one():
    psfs = [Psf(scenes.psf(width=width), (7, 7)) for width in (1.5, 1.505)]
    assert type(interpolated(psfs, np.array([[0, 0], [9, 9]]), (10, 10))[0]) is Psf


def pn_psf(y, x):
    """Straight from the law, for an offset from the axis in pixels of 8 arcseconds."""
    squared, turn = (np.hypot(y, x) * 8 / 600) ** 2, np.arctan2(y, x)
    down, across = (np.indices((41 * 9,) * 2) - 184) * 8 / 9
    radial = down * np.sin(turn) + across * np.cos(turn)
    stretch, tangential = np.exp(0.455 * squared), down * np.cos(turn) - across * np.sin(turn)
    ratio = (tangential**2 / stretch + radial**2 * stretch) / (4.98 * np.exp(0.101 * squared)) ** 2
    image = ((1 + ratio) ** -1.505).reshape(41, 9, 41, 9).sum(axis=(1, 3))
    return image / image.sum()


def pn_band(**keys):
    header = scenes.header(TELESCOP="XMM", INSTRUME="EPN", CDELT1=-8 / 3600, CDELT2=8 / 3600)
    header.update(keys.pop("cards", {}))
    counts = fits.ImageHDU(np.random.default_rng(0).poisson(1, (60, 80)), header)
    return scenes.band(counts=counts, psf="mission", livetime=1, **keys)


@pytest.mark.parametrize(
    "axis", [{"cards": {"RA_PNT": 83.6, "DEC_PNT": 22.0}}, {"axis": {"x": 9, "y": 7}}]
)
def test_a_missions_psf_is_that_of_each_place_to_one_percent(tmp_path, axis):
    (tmp_path / "b.npz").write_bytes(band_bytes(band := pn_band(**axis)))
    observation = Folds(band.observation.counts, 3, 0).training(
        read_band(tmp_path / "b.npz").observation, 0
    )
    psf = observation.response.psfs[0]
    assert_array_equal(psf.modes, band.observation.response.psfs[0].modes)
    for place in np.random.default_rng(1).integers(0, (60, 80), (12, 2)):
        ours = psf.at(place + 3).around((20, 20), (41, 41))
        assert np.abs(ours / ours.sum() - pn_psf(*(place - (6, 8)))).sum() / 2 < 0.01
    assert any("rank" in note for note in band.notes)


def test_without_an_axis_it_is_taken_on_axis_and_says_so():
    band = pn_band()
    assert type(band.observation.response) is ConvolutionResponse
    assert "on axis everywhere" in band.notes[0]


def test_sources_have_the_psf_of_their_place():
    narrow, wide = scenes.psf(21, 1), scenes.psf(21, 2.5)
    files = [{"file": narrow, "at": {"x": 11, "y": 11}}, {"file": wide, "at": {"x": 51, "y": 11}}]
    rate = np.full((21, 61), 1.0)
    rate[:, :21] += 3e4 * narrow
    rate[:, 40:] += 2e4 * wide
    counts = np.random.default_rng(0).poisson(rate)

    def fitted(*order):
        top = {"source": [{"x": x, "y": 11, "pulsed": False} for x in order]}
        keys = scenes.settings(top, counts=counts, psf=files, livetime=1, background=1)
        return srtsearch.fit(keys, 1e-2, 0, out=None)["all"]

    left, right = fitted(11, 51), fitted(51, 11)
    assert (left.flux[0], right.flux[0]) == pytest.approx((3e4, 2e4), rel=0.03)
    assert "poor_fit" not in left.flags
    widths = [each.analysis["psf"]["a"]["hpd_pixels"] for each in (left, right)]
    assert widths[1] > 1.5 * widths[0]


def test_the_resolution_is_that_of_the_nebulas_place():
    files = [{"file": scenes.psf(21, w), "at": {"x": x, "y": 11}} for w, x in ((1, 20), (3, 40))]

    def resolution(x):
        rate = 0.5 + 300 * np.exp(-((radii((21, 61), (10, x)) / 6) ** 2))
        counts = np.random.default_rng(0).poisson(rate)
        keys = scenes.settings({"source": "none"}, counts=counts, psf=files, livetime=1)
        return srtsearch.fit(keys, 1e-4, 0, out=None)["all"].analysis["resolution_pixels"]

    assert resolution(50) > 1.3 * resolution(10)
