"""The test of a region against its filling."""

from dataclasses import replace

import numpy as np
import pytest
import scenes
from hypothesis import given
from hypothesis import strategies as st

import srtsearch
from srtsearch.analysis.features import PART_OF_MORE
from srtsearch.analysis.filling import Filling
from srtsearch.analysis.fitter import Fitter
from srtsearch.analysis.linear import LinearFit
from srtsearch.instrument.response import DenseResponse
from srtsearch.model.cost import Cost
from srtsearch.model.problem import Problem
from srtsearch.search.trial import Pair
from srtsearch.solvers import newton
from srtsearch.solvers.method import Method
from srtsearch.solvers.smoothers import STEERED

Y, X = np.indices((scenes.HEIGHT, scenes.WIDTH))
BROAD = 200 * np.exp(-((X - 12) ** 2 + (Y - 9) ** 2) / 120)
REGION = np.hypot(X - 17, Y - 11) < 2.5
# Next to the pulsar.
NEAR = np.hypot(X - 13, Y - 7) < 2


def p_value(sky, region, seed=0, nulls=199, **detector):
    return outcome(sky, region, seed, nulls, **detector).p_value


def outcome(sky, region, seed=0, nulls=49, **detector):
    band = scenes.band(**{"counts": scenes.counts(seed, sky)} | detector)
    tests = Fitter(band, Method(smoother=STEERED)).feature_tests(Pair(1, 0), seed)
    return tests.outcome(1.0 * region, nulls, lambda test: test(range(nulls)))


@given(st.integers(0, 1000), st.floats(1, 5))
def test_a_filling_spans_a_slope_and_has_its_transpose(seed, radius):
    random = np.random.default_rng(seed)
    region = np.hypot(X - random.uniform(0, 23), Y - random.uniform(0, 17)) < radius
    filling = Filling(region, random.uniform(0.2, 1, X.shape))
    slope = 50 + np.tensordot(random.normal(size=2), [Y, X], 1)
    assert filling.of(slope + 99 * region) == pytest.approx(slope, abs=1)
    image, weights = random.normal(size=(2, *X.shape))
    assert np.vdot(weights, filling.of(image)) == pytest.approx(
        np.vdot(filling.transposed(weights), image)
    )


def test_the_linear_fit_foretells_a_refit():
    observation = scenes.band(counts=scenes.counts(0, 20 * BROAD)).observation
    cost = Cost(Problem(observation), 1e-4, 0)
    unknowns = newton.solve(cost, tolerance=1e-5).unknowns
    linear = LinearFit(cost, unknowns, cost.problem.expected(unknowns).cube())
    added = 20 * REGION * np.ones(observation.counts.shape, int)
    more = Problem(replace(observation, counts=observation.counts + added))
    change = newton.solve(Cost(more, 1e-4, 0), unknowns, 1e-5).unknowns - unknowns
    weights = cost.problem.join(np.pad(1.0 * REGION, 3), np.zeros(4))
    assert np.vdot(linear.onto_counts(weights), added) == pytest.approx(weights @ change, rel=0.05)


def test_a_knot_is_found_and_a_hollow_is_not():
    assert p_value(BROAD + 120 * REGION, REGION) == 1 / 200
    assert p_value(BROAD - 100 * REGION, REGION) > 0.95
    assert p_value(BROAD, np.ones(X.shape)) is None


def test_the_law_of_the_statistic_is_that_of_its_simulations():
    band = scenes.band(counts=scenes.counts(0, BROAD / 200))
    test = Fitter(band, Method(smoother=STEERED)).feature_tests(Pair(1, 0), 0).of(REGION)
    for sigmas, statistic in zip(
        (1, 2), np.quantile(test(range(3000)), [0.8413, 0.9772]), strict=True
    ):
        assert replace(test, statistic=statistic).sigmas() == pytest.approx(sigmas, abs=0.12)


def test_a_knot_gets_sigmas_beyond_the_simulations_and_its_absence_a_limit():
    absent = outcome(BROAD, REGION)
    assert absent.sigmas < 3
    found = outcome(BROAD + 3 * absent.upper_limit * REGION / REGION.sum(), REGION)
    assert (found.p_value, found.upper_limit) == (1 / 50, None)
    assert 6 < found.sigmas < 13


def test_the_crest_of_a_wider_ridge_gets_no_p_value_but_a_reason():
    ridge = 5 + 60 * np.exp(-((X - 17) ** 2) / 14)
    crest = outcome(ridge, (abs(X - 17) < 2) & (abs(Y - 9) < 4))
    assert (crest.p_value, crest.untested) == (None, PART_OF_MORE)


def test_a_region_to_test_must_exist():
    with pytest.raises(srtsearch.InputError, match="'jet' is not one of the regions"):
        srtsearch.fit(scenes.settings({"analysis": {"tested": "jet"}}), 1, 0, out=None)


@pytest.mark.slow
def test_featureless_regions_get_even_p_values():
    found = np.array([p_value(BROAD, REGION, seed, 39) for seed in range(24)])
    assert 0.35 < found.mean() < 0.65
    assert 0.2 < found.std() < 0.38


def test_a_lump_that_the_psf_may_lack_is_no_feature(monkeypatch):
    y, x = np.indices((15, 15)) - 7
    lumpy = scenes.psf() * (1 + 0.07 * np.exp(-((x - 3) ** 2 + y**2) / 4))
    counts = scenes.counts(0, BROAD, 100 * scenes.FLUX[[1, 1, 1, 1]], lumpy / lumpy.sum())
    assert p_value(BROAD, NEAR, counts=counts) > 0.05
    monkeypatch.setattr("srtsearch.analysis.features.with_errors", lambda same, _: same)
    assert p_value(BROAD, NEAR, counts=counts) == 1 / 200


@pytest.mark.parametrize("seed", range(6))
def test_any_observation_gets_a_finite_test(seed):
    observation = (scenes.varying_observation if seed % 2 else scenes.random_observation)(seed)
    if seed == 4:
        matrix = scenes.explicit_matrix(observation.response)
        observation = replace(observation, response=DenseResponse(matrix))
    region = np.zeros(observation.observed.shape)
    region[2, 3] = 0.5
    tests = Fitter(replace(scenes.band(), observation=observation), Method()).feature_tests
    test = tests(Pair(1e-3, 1e-6), 0).of(region)
    assert np.isfinite([test.statistic, *test(range(5))]).all()
    assert np.std(test(range(5))) > 0


@pytest.mark.slow
def test_a_pulsed_psf_is_measured_again_in_each_simulation():
    band = scenes.band(counts=scenes.counts(0, BROAD), psf="pulsed")
    test = Fitter(band, Method()).feature_tests(Pair(1e-2, 0), 0).of(NEAR)
    test = replace(test, shifts=np.zeros(1))
    of_photons = np.sqrt((test.weights**2 * test.null).sum())
    assert np.std(test(range(100))) > 1.1 * of_photons
