"""The sharp preset, several sources, and error bars."""

import json
from functools import partial

import numpy as np
import pytest
import scenes
from astropy.io import fits
from common import grid_search, sweep_here
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from processes import cli
from references import drive, polished, selection_flags, surface

import srtsearch
from srtsearch.analysis.comparison import relative_distance
from srtsearch.analysis.detection import NullTest, significance
from srtsearch.analysis.resampling import Resampler, Uncertainty
from srtsearch.config.loading import load_config
from srtsearch.kernels.backend import CPU
from srtsearch.loading.band import load_band
from srtsearch.model.cost import Cost
from srtsearch.model.problem import Problem
from srtsearch.model.smoothness import Penalty, Smoothing
from srtsearch.search.lattice import AUTO_MU, Lattice
from srtsearch.search.rules import RULES
from srtsearch.search.selection import select
from srtsearch.search.trial import Pair
from srtsearch.solvers import em, newton
from srtsearch.solvers.adaptive import adaptive_smoothing
from srtsearch.solvers.method import Method
from srtsearch.solvers.smoothers import ADAPTIVE, Adaptive

SHARP = {"preset": "sharp"}


def test_keys_in_the_file_override_the_preset():
    config = load_config(scenes.settings(SHARP | {"search": {"rule": "min"}}))
    assert (config.smoothing, config.search.rule, config.search.score) == (
        "steered",
        "min",
        "deviance",
    )
    assert config.search.lattice.is_automatic
    assert load_config(scenes.settings()).smoothing == "paper"
    assert load_config(scenes.settings(SHARP | {"smoothing": "adaptive"})).smoothing == "adaptive"


@given(st.integers(0, 10**6))
def test_the_weighted_penalty_is_its_formula(seed):
    scale, stiffness, image = np.random.default_rng(seed).uniform(0.1, 2, (3, 4, 5))
    penalty = Penalty(Smoothing(scale, stiffness), CPU, np.float64)
    total = sum(
        ((weights[1:] + weights[:-1]) / 2 * np.diff(values, axis=0) ** 2).sum()
        for weights, values in ((stiffness, scale * image), (stiffness.T, (scale * image).T))
    )
    assert np.vdot(image, penalty.times(image)) == pytest.approx(total)
    matrix = [penalty.times(unit.reshape(4, 5)).ravel() for unit in np.eye(20)]
    assert_allclose(np.diag(matrix), penalty.diagonal.ravel())


@given(st.integers(0, 10**6), st.sampled_from([1e-3, 10, 1e5, 1e7]))
@example(91564, 1e5)
@example(237, 1e7)
def test_the_same_solver_reaches_the_adaptive_optimum(seed, mu):
    cost = Cost(
        Method(smoother=Adaptive(keeps_counts=False)).problem(scenes.random_observation(seed)),
        mu,
        0,
    )
    solution = newton.solve(cost)
    assert solution.converged
    assert solution.cost - polished(cost, solution.unknowns) < 0.01


@pytest.mark.parametrize("knee", [-9.25, 0.75, 5])
def test_the_bracket_finds_any_minimum_to_a_quarter_decade(knee):
    lattice = Lattice(AUTO_MU, (1e-8,))
    queue, trials, _ = drive(grid_search(lattice), 3, surface=partial(surface, knee=knee))
    assert np.log10(select(trials, 5, lattice, "min", {}).pair.mu) == pytest.approx(knee)
    for rule in RULES:
        assert selection_flags(select(trials, 5, lattice, rule, {})).keys() <= {"oversmoothed"}
    assert len(trials) == queue.planned <= 5 * 30


@pytest.mark.parametrize("scale", [0.02, 30])
def test_sharp_is_no_worse_than_the_default_at_any_count_level(scale):
    sky = scale * scenes.nebula()
    settings = scenes.settings(counts=scenes.counts(0, sky, scale * scenes.FLUX))
    paper, sharp = (
        sweep_here(load_config(settings, each))[1] for each in ({"search.gamma": 1e-9}, SHARP)
    )
    assert relative_distance(sharp.nebula, sky) < relative_distance(paper.nebula, sky)


def test_a_flat_sky_stays_flat_to_the_edges():
    cube = np.random.default_rng(0).poisson(100, (18, 24))
    settings = scenes.settings(
        {"source": "none", "margin": 7}, counts=cube, livetime=1, background=0
    )
    assert_allclose(sweep_here(load_config(settings, SHARP))[1].nebula, 100, rtol=0.03)


def two_sources(second):
    spot = np.zeros((4, *scenes.nebula().shape))
    spot[:, 12, 17] = second
    extra = [
        scenes.counts(9 + phase, spot[phase], np.zeros(4), background=0)[phase]
        for phase in range(4)
    ]
    return scenes.counts() + extra


@pytest.mark.parametrize(
    ("second", "pulsed"), [([8000] * 4, False), ([9000, 0, 3000, 20000], True)]
)
def test_a_second_source_is_separated(tmp_path, second, pulsed):
    sources = [scenes.SOURCE, {"x": 18, "y": 13, "pulsed": pulsed}]
    settings = scenes.settings({"source": sources}, counts=two_sources(second))
    result = srtsearch.fit(settings, 1e-4, 1e-9, out=tmp_path)["all"]
    alone = srtsearch.fit(scenes.settings(), 1e-4, 1e-9, out=None)["all"]
    errors = [relative_distance(each.nebula, scenes.nebula()) for each in (result, alone)]
    assert errors[0] < 1.1 * errors[1]
    table = fits.getdata(result.path, "FLUX")
    assert_allclose([table["FLUX"], table["FLUX_2"]], [scenes.FLUX, second], rtol=0.03, atol=500)
    assert_allclose(table["PULSED_2"], np.subtract(second, min(second)), atol=700)
    assert (np.ptp(result.fluxes[1]) > 0) == pulsed


def test_gamma_spares_a_steady_source_in_both_solvers():
    sources = [scenes.SOURCE, {"x": 18, "y": 13, "pulsed": False}]
    observation = scenes.band({"source": sources}, counts=two_sources(8000)).observation
    cost = Cost(Method(smoother=Adaptive(keeps_counts=False)).problem(observation), 100, 1)
    fast, slow = newton.solve(cost), em.solve(cost, 4000)
    assert fast.unknowns[-1] == pytest.approx(8000 * observation.source_efficiency[1], rel=0.2)
    assert slow.cost == pytest.approx(fast.cost, abs=0.1)


@pytest.mark.parametrize("psf", [scenes.psf(), "pulsed"], ids=["true", "pulsed"])
@pytest.mark.long
def test_stated_errors_match_the_true_scatter(psf):
    def fresh(seed):
        settings = scenes.settings(counts=scenes.counts(seed), psf=psf)
        return srtsearch.fit(settings, 1e-3, 1e-9, out=None)["all"]

    results, band = [fresh(seed) for seed in range(150)], scenes.band(psf=psf)
    resampler = Resampler(band, results[0].model, Pair(1e-3, 1e-9), Method(), 0, 0)
    stated = Uncertainty.of(resampler(range(150)), 1, 1)
    for name in ("nebula", "fluxes"):
        scatter = np.var([getattr(result, name) for result in results], axis=0, ddof=1)
        assert np.sqrt((getattr(stated, name) ** 2).sum() / scatter.sum()) == pytest.approx(
            1, abs=0.15
        )


@pytest.mark.slow
def test_the_p_value_is_uniform_without_a_nebula_and_small_with_one():
    def p_value(seed, sky):
        band = scenes.band(counts=scenes.counts(seed, sky * scenes.nebula()))
        test = NullTest(band.observation, band.calibration, seed)
        return significance(test.observed, test(range(19)))[0]

    nulls = np.array([p_value(seed, 0) for seed in range(100)])
    assert 0.12 <= (nulls <= 0.25).mean() <= 0.38
    assert nulls.mean() == pytest.approx(0.525, abs=0.09)
    assert p_value(0, 0.1) == 0.05


@pytest.mark.slow
def test_errors_reach_the_files_and_last_as_long_as_the_pair(copy):
    sweep = copy / "scene-grid"
    printed = cli("uncertainty", sweep, "--band=soft", "--resamples=20", "--nulls=39").stdout
    assert "sigma (p <= 0.025)" in printed
    with fits.open(sweep / "soft/result.fits") as hdus:
        assert 0 < hdus["ERROR"].data[9, 14] < 0.2 * hdus[0].data[9, 14]
        assert hdus["FLUX"].data["FLUX_ERR"].min() > 0
    analysis = json.loads((sweep / "soft/analysis.json").read_text())
    low, high = analysis["uncertainty"]["fwhm_arcsec_interval"]["minor"]
    assert low < analysis["fwhm_arcsec"]["minor"] < high
    assert "20 resampled fits" in (sweep / "report.html").read_text()
    assert srtsearch.select(sweep, band="soft")["soft"].uncertainty.resamples == 20
    assert srtsearch.select(sweep, "min", band="soft")["soft"].uncertainty is None
    assert not (sweep / "soft/errors.png").exists()


@pytest.mark.slow
def test_reference_error(data):
    _, result = sweep_here(load_config(data / "crab-sim/crab-sim.yaml", SHARP), "hard")
    truth = fits.getdata(data / "crab-sim/hard-truth.fits")[10:-10, 10:-10]
    assert relative_distance(result.nebula, truth) <= 0.140


@pytest.mark.ray
@pytest.mark.long
def test_cen_x3_needs_no_nebula(data, tmp_path):
    printed = cli("run", data / "ixpe-cenx3/cenx3-events.yaml", "--out", tmp_path).stdout
    assert "no extended emission is needed" in printed
    (sweep,) = srtsearch.sweeps(tmp_path).values()
    for pair in sweep.selection("all")["rules"].values():
        assert sweep.fit("all", **pair).analysis["source_share"] >= 0.9


def test_an_unfinished_first_fit_gives_the_smoothing_of_a_finished_one(data):
    problem = Problem(
        load_band(load_config(data / "field-cases/lost-flux/c.yaml"), "all").observation
    )
    unfinished, finished = (adaptive_smoothing(problem, each).stiffness for each in (True, False))
    assert_allclose(unfinished, finished, rtol=0.05)


@pytest.mark.parametrize("guess", [1e-4, 0.5, 1.6])
def test_any_guess_of_the_multiplier_leads_to_the_same_image(guess):
    problem = Method(smoother=ADAPTIVE).problem(scenes.band().observation)
    plain, guessed = (newton.solve(Cost(problem, 100, 0, each)) for each in (0, guess))
    assert guessed.converged
    assert (
        abs(problem.sensitivity @ guessed.unknowns - problem.unexplained) < 0.11 * problem.seen**0.5
    )
    one, other = (problem.expected(each.unknowns).cube() for each in (plain, guessed))
    assert ((one - other) ** 2 / one).sum() < 0.1
