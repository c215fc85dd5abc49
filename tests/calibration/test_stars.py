"""The test that a star must pass, and a source's own width."""

from dataclasses import replace

import numpy as np
import pytest
import scenes
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from population import Telescope
from scipy import integrate, signal, stats

import srtsearch
from srtsearch.calibration.catalogue import find_stars
from srtsearch.calibration.evidence import Term, fit_linear, fit_terms
from srtsearch.calibration.widths import WIDEST, find_blurs
from srtsearch.instrument.psf import radii, shift_and_blur
from srtsearch.model.problem import Problem

SHAPE, PLACE = (56, 64), (25, 35)
RADIUS = radii(SHAPE, PLACE)
SHARP = {"preset": "sharp"}


def blob(sigma, counts):
    image = np.exp(-((RADIUS / sigma) ** 2) / 2)
    return counts * image / image.sum()


def star(counts, blur=0.0):
    return shift_and_blur(counts * (RADIUS == 0), (0, 0), blur)


def settings(sky, core=1.2, top=SHARP, seed=0, **keys):
    psf = Telescope(core).psf
    counts = np.random.default_rng(seed).poisson(signal.fftconvolve(sky, psf, "same") + 0.3)
    keys = {"counts": counts, "psf": psf, "livetime": 1, "background": 0.3} | keys
    return scenes.settings({"source": "all"} | top, **keys)


def loaded(given):
    return scenes.band(given, **given["detectors"]["a"])


def places(given):
    observation = loaded(given).observation
    return np.reshape(observation.sources, (-1, 2))


def test_the_evidence_is_the_likelihood_averaged_over_the_prior():
    counts, shape = np.array([30.0, 52, 41]), np.array([10.0, 25, 15])
    floor = Term(np.full(3, 20.0), np.zeros((3, 1)))
    fits = fit_terms(
        counts, {"floor": floor, "point": Term(np.array([shape, 3 * shape]), np.ones((3, 1)))}
    )

    def exact(usual):
        def density(unknown):
            chances = stats.poisson.pmf(counts, 20 + usual * np.exp(unknown))
            return chances.prod() * stats.norm.pdf(unknown)

        perfect = stats.poisson.pmf(counts, counts).prod()
        return np.log(integrate.quad(density, -4, 3)[0] / perfect)

    assert_allclose(fits.evidence, [exact(shape), exact(3 * shape)], atol=0.1)


@given(st.integers(0, 10**6))
def test_linear_models_are_averaged_by_their_evidence(seed):
    random = np.random.default_rng(seed)
    wanted, others = random.normal(size=(6, 2)), random.normal(size=(3, 6, 1))
    residual, variance, priors = random.normal(size=6), np.full(6, 0.5), random.random(3)
    totals = [np.diag(variance) + wanted @ wanted.T + each @ each.T for each in others]
    shares = priors * [stats.multivariate_normal(cov=each).pdf(residual) for each in totals]
    means = [wanted.T @ np.linalg.solve(each, residual) for each in totals]
    within = [np.eye(2) - wanted.T @ np.linalg.solve(each, wanted) for each in totals]
    between = np.cov(np.transpose(means), aweights=shares, bias=True)
    mean, covariance = fit_linear(residual, variance, wanted, [others], np.log(priors))
    assert_allclose(mean, np.average(means, 0, shares))
    assert_allclose(covariance, np.average(within, 0, shares) + between)


@pytest.mark.parametrize("core", [0.7, 1.2, 2.5])
def test_a_star_is_kept_where_a_knot_of_its_flux_is_not(core):
    nebula, flux = blob(12, 3e4), 1500 * core
    assert_allclose(places(settings(nebula + star(flux), core)), [PLACE], atol=0.15 * core)
    assert len(places(settings(nebula + blob(1.5 * core + 0.5, flux), core))) == 0


@pytest.mark.parametrize(("core", "blur"), [(0.7, 0.5), (1.2, 0.8), (2.5, 1.5)])
def test_a_bright_source_somewhat_wider_than_its_psf_is_still_one(core, blur):
    found = places(settings(blob(8, 5000) + star(2e4, blur), core))
    assert_allclose(found, [PLACE], atol=0.1)


def test_noise_alone_seldom_gives_a_star():
    flat = (settings(np.zeros(SHAPE), seed=seed) for seed in range(30))
    assert sum(len(places(each)) > 0 for each in flat) <= 3


@given(st.floats(0, SHAPE[0] - 1), st.floats(0, SHAPE[1] - 1), st.floats(0.7, 2))
def test_a_bright_star_is_found_anywhere_in_the_field(y, x, core):
    rate = 0.3 + 5000 * Telescope(core).image(SHAPE, (y, x))
    counts = np.random.default_rng(0).poisson(rate)
    found = places(settings(np.zeros(SHAPE), core, top={}, counts=counts))
    assert_allclose(found[:1], [(y, x)], atol=0.25 * core)


@given(st.integers(0, 10**6))
def test_no_observation_is_too_odd_to_be_searched(seed):
    observation = scenes.random_observation(seed)
    found = find_stars(observation, 3)
    assert len(found) <= 3
    assert found == [each.within(observation.shape) for each in found]
    observation = observation.with_stars(found)
    blurs = find_blurs(observation, range(len(observation.sources)))
    assert all(0 <= each <= WIDEST for each in blurs.values())


def test_a_blur_is_found_told_stored_and_found_again_in_each_fold(tmp_path):
    given = settings(blob(8, 5000) + star(2e4, 0.5), 0.9)
    band = scenes.stored(loaded(given), tmp_path)
    observation = band.observation
    assert observation.blurs == {0: pytest.approx(0.5, abs=0.07)}
    assert any("wider than its PSF" in note for note in band.notes)
    stale = replace(band, observation=replace(observation, blurs={0: 0.1}))
    assert scenes.fold(stale, 5).blurs == {0: pytest.approx(0.5, abs=0.07)}
    result = srtsearch.fit(given, 3, 0, out=None)["all"]
    assert list(result.flags) == ["psf_mismatch", "uncertain_flux"]
    assert result.analysis["sources"][0]["blur"] == observation.blurs[0]


@pytest.mark.parametrize(
    ("sky", "top"),
    [
        (star(2e4) + blob(1.7, 5000), SHARP),
        (star(2e4), SHARP),
        (star(2e4, 0.5), SHARP | {"smoothing": "adaptive"}),
    ],
    ids=["a compact nebula", "a true PSF", "adaptive"],
)
def test_no_blur_is_made_of(sky, top):
    assert loaded(settings(blob(8, 5000) + sky, 0.9, top)).observation.blurs == {}


@pytest.mark.parametrize(("blur", "found"), [(0.5, {0: pytest.approx(0.5, abs=0.06)}), (0, {})])
def test_a_pulsar_is_as_wide_as_its_pulsed_image_whatever_lies_under_it(blur, found):
    psf, random = Telescope(0.9).psf, np.random.default_rng(0)
    skies = [star(flux, blur) + blob(0.9, 5000) for flux in (1e3, 3e4)]
    cube = random.poisson([signal.fftconvolve(each, psf, "same") + 0.3 for each in skies])
    assert loaded(settings(skies[0], 0.9, counts=cube)).observation.blurs == found


def test_a_widened_star_has_the_same_image_in_the_fit_as_alone():
    sources = [scenes.SOURCE, {"x": 18.4, "y": 12.7, "pulsed": False}]
    observation = replace(scenes.band({"source": sources}).observation, blurs={1: 0.6})
    problem = Problem(observation)
    image = problem.single_steady.forward(
        np.zeros(problem.optics.shape, np.float32), np.ones(1, np.float32)
    )
    assert_allclose(image, observation.source_image(1), atol=1e-5)
    assert image.max() < 0.9 * replace(observation, blurs={}).source_image(1).max()


@pytest.mark.parametrize("hole", [3, 14])
def test_a_source_behind_a_mask_is_still_fitted(hole):
    source = {"source": {"x": PLACE[1] + 1, "y": PLACE[0] + 1}}
    given = settings(star(1e6), top=SHARP | source, mask=(hole < RADIUS).astype(int))
    assert srtsearch.fit(given, 100, 0, out=None)["all"].flux[0] == pytest.approx(1e6, rel=0.3)
