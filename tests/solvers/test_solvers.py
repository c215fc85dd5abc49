import csv
from dataclasses import replace

import numpy as np
import pytest
import scenes
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from references import polished

from srtsearch.config.loading import load_config
from srtsearch.data.observation import Observation
from srtsearch.data.position import Position
from srtsearch.instrument.response import DenseResponse
from srtsearch.loading.band import load_band
from srtsearch.model.cells import Photons
from srtsearch.model.cost import Cost
from srtsearch.model.problem import Problem
from srtsearch.search import folds
from srtsearch.simulation import crab
from srtsearch.solvers import em, newton


@given(
    st.integers(0, 10**6), st.sampled_from([0, 1e-9, 1e-5, 1e-2, 10]), st.sampled_from([0, 1e-6, 1])
)
def test_newton_reaches_the_optimum(seed, mu, gamma):
    cost = Cost(Problem(scenes.random_observation(seed)), mu, gamma)
    solution = newton.solve(cost)
    assert solution.converged
    assert solution.unknowns.min() >= 0
    assert solution.cost - polished(cost, solution.unknowns) < 0.01


def test_both_solvers_find_the_same_image():
    cost = Cost(Problem(scenes.band().observation), 1e-3, 1e-5)
    fast, slow = newton.solve(cost), em.solve(cost)
    assert slow.converged
    assert slow.cost == pytest.approx(fast.cost, abs=0.01)
    assert_allclose(fast.unknowns, slow.unknowns, atol=1, rtol=1e-3)


def test_a_warm_start_is_quicker_and_ends_in_the_same_place():
    problem = Problem(scenes.band().observation)
    start = newton.solve(Cost(problem, 1e-5, 1e-3)).unknowns
    cold, warm = (newton.solve(Cost(problem, 1e-5, 1e-4), each) for each in (None, start))
    assert warm.passes < cold.passes / 2
    assert warm.cost == pytest.approx(cold.cost, abs=0.01)


def test_a_start_that_explains_no_photon_is_set_aside():
    cost = Cost(Problem(scenes.band(background=0).observation), 1e-3, 1e-9)
    cold = newton.solve(cost)
    assert newton.solve(cost, 0 * cold.unknowns).cost == pytest.approx(cold.cost, abs=0.01)


@pytest.mark.parametrize("passes", [10, 25, 40])
def test_stopping_short_is_admitted(passes):
    cost = Cost(Problem(scenes.band().observation), 1e-9, 1e-9)
    assert not newton.solve(cost, max_passes=passes).converged
    assert not em.solve(cost, max_steps=passes).converged


@pytest.mark.parametrize(("mu", "most"), [(1e-3, 120), (1e-5, 170), (1e-7, 300), (1e-9, 850)])
def test_cold_fits_at_the_papers_size_stay_within_their_passes(mu, most):
    band = load_band(load_config(crab.settings(crab.simulate("soft"))), "all")
    solution = newton.solve(Cost(Problem(band.observation), mu, 1e-9))
    assert solution.converged
    assert solution.passes <= most


def test_em_reproduces_the_authors_program(data):
    with np.load(data / "reference-steps/small.npz") as file:
        reference = dict(file)
    observation = Observation(
        reference["counts"],
        DenseResponse(reference["response"]),
        reference["phase_width"] * reference["livetime"],
        reference["background"],
        np.ones(reference["background"].shape, bool),
    )
    source = Position.of(reference["source_yx"] - observation.origin)
    observation = replace(observation, sources=(source,))
    problem = Problem(observation)
    problem.pulsed_flux = reference["pulsed_flux"]
    cost = Cost(problem, float(reference["mu"]), float(reference["gamma"]))
    for index, limit in enumerate([*reference["steps"][:-1], em.MAX_STEPS]):
        solution = em.solve(cost, limit)
        intensity, flux = problem.split(solution.unknowns)
        nebula, true_flux = reference["nebula"][index], reference["detected_flux"][index]
        assert solution.passes == reference["steps"][index]
        assert (
            np.abs(intensity / observation.response.efficiency - nebula).max() < 1e-9 * nebula.max()
        )
        assert_allclose(flux, true_flux, rtol=1e-9)
        expected = problem.expected(solution.unknowns)
        rmse, _ = folds.score(expected, Photons.of(reference["validation"]), observation.mask, 5)
        assert rmse == pytest.approx(reference["rmse"][index], rel=1e-9)


@pytest.mark.parametrize(
    ("config", "table", "rows"),
    [
        ("crab-sim/crab-sim.yaml", "crab-sim/optimum.csv", slice(0, None, 6)),
        ("chandra-sgra/sgra.yaml", "chandra-sgra/optimum.csv", slice(2, 3)),
        ("ixpe-cenx3/cenx3-binned.yaml", "ixpe-cenx3/binned/optimum.csv", slice(None)),
    ],
)
def test_known_optima(data, config, table, rows):
    for row in list(csv.DictReader((data / table).read_text().splitlines()))[rows]:
        problem = Problem(load_band(load_config(data / config), row["band"]).observation)
        solution = newton.solve(Cost(problem, float(row["mu"]), float(row["gamma"])))
        assert solution.converged
        assert solution.cost == pytest.approx(float(row["cost"]), abs=0.01)


def test_a_dense_response_gives_the_convolutions_fit():
    observation = scenes.random_observation(3)
    dense = replace(
        observation, response=DenseResponse(scenes.explicit_matrix(observation.response))
    )
    fast, slow = (newton.solve(Cost(Problem(each), 1e-3, 1e-6)) for each in (observation, dense))
    assert slow.cost == pytest.approx(fast.cost, abs=1e-3)
