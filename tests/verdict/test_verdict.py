"""The verdict, its flags, and the pictures that go with them."""

import numpy as np
import pytest
import scenes
from common import sweep_here
from hypothesis import given
from hypothesis import strategies as st
from scenes import FLUX, LIVE, counts
from scipy import ndimage

import srtsearch
from srtsearch.analysis.fitter import Fitter
from srtsearch.analysis.psf_width import half_maximum_diameter
from srtsearch.config.loading import load_config
from srtsearch.data.observation import Observation
from srtsearch.data.position import Position
from srtsearch.model.cost import Cost
from srtsearch.model.problem import Problem
from srtsearch.report.images import before_and_after
from srtsearch.search.trial import Pair
from srtsearch.solvers import newton
from srtsearch.solvers.method import Method
from srtsearch.solvers.smoothers import ADAPTIVE

SHARP = {"preset": "sharp", "search": {"folds": 3}}
EMPTY = 0 * scenes.nebula()


def fit(mu, top=None, **detector):
    return srtsearch.fit(scenes.settings(top, **detector), mu, 0, out=None)["all"]


def kept(result):
    return result.analysis["counts"]["model"] / result.analysis["counts"]["observed"]


@pytest.mark.parametrize("background", [0, 0.2])
def test_sharp_keeps_the_counts_that_the_papers_cost_loses(background):
    keys = {
        "counts": counts(0, scenes.nebula() / 30, FLUX / 100, background=background),
        "background": background,
    }
    paper, sharp = fit(0.3, **keys), fit(30, SHARP, **keys)
    assert kept(paper) < 0.95
    assert "preset: sharp" in paper.flags["counts_lost"]
    assert kept(sharp) == pytest.approx(1, abs=0.005)
    assert "counts_lost" not in sharp.flags


@given(st.integers(0, 10**6), st.sampled_from([0.1, 10, 1e3]))
def test_a_fit_that_keeps_counts_converges_and_loses_none(seed, mu):
    observation = scenes.random_observation(seed)
    problem = Method(smoother=ADAPTIVE).problem(observation)
    solution, seen = newton.solve(Cost(problem, mu, 0)), observation.counts.sum()
    assert solution.converged
    assert problem.expected(solution.unknowns).cube().sum() > seen - 0.11 * seen**0.5


@given(st.integers(0, 10**6))
def test_stars_on_the_sky_are_the_same_model_as_images_of_their_own(seed):
    plain, random = scenes.random_observation(seed), np.random.default_rng(seed)
    places = random.uniform(1, 3.9, (4, 2))
    parts = (plain.counts, plain.response, plain.weight, plain.background, plain.mask)
    observation = Observation(*parts, tuple(map(Position.of, places)), steady=(0, 1, 3))
    problem = Problem(observation)
    unknowns = np.append(np.zeros(problem.pixels), random.uniform(1, 9, problem.pulled.size))
    images = [observation.source_image(index) for index in range(4)]
    rate = (
        np.einsum("sp,scyx->cpyx", problem.fluxes(unknowns), images)
        + observation.background[:, None]
    )
    weight = observation.weight[..., None, None]
    np.testing.assert_allclose(problem.expected(unknowns).cube(), rate * weight, atol=1e-9)
    seen, cells = observation.counts > 0, problem.cells
    photons = observation.counts[seen]
    assert cells.counts @ np.log(problem.rate(unknowns) * cells.weight_per_count) == pytest.approx(
        photons @ np.log((rate * weight)[seen] / photons)
    )
    values = random.random(cells.counts.size)
    linear = values @ (problem.rate(unknowns) - problem.rate(0 * unknowns))
    assert problem.back_project(values) @ unknowns == pytest.approx(linear)


def test_a_good_fit_says_so():
    result = sweep_here(load_config(scenes.settings(SHARP)))[1]
    assert (result.analysis["verdict"]["status"], dict(result.flags)) == ("good", {})


@pytest.mark.parametrize(("phases", "refine"), [(1, False), (1, True), (4, False)])
def test_a_lump_in_the_psf_is_no_nebula_and_the_advice_is_open(phases, refine):
    lumpy = 0.88 * scenes.psf() + 0.12 * ndimage.shift(scenes.psf(), (1, 2))
    keys = {
        "counts": counts(0, EMPTY, 10 * FLUX[:phases], lumpy.clip(0)),
        "livetime": LIVE[:phases],
    }
    result = sweep_here(
        load_config(scenes.settings(SHARP, **keys, psf={"file": scenes.psf(), "refine": refine}))
    )[1]
    verdict = result.analysis["verdict"]
    assert verdict["status"] == "unreliable"
    assert set(result.analysis["fwhm_pixels"].values()) == {None}
    assert ("refine" in " ".join(result.flags.values())) == (phases > 1)


def test_an_unfitted_star_asks_for_source_all_only_while_that_is_off():
    sky = scenes.nebula()
    sky[13, 4] = 2e4
    assert "source: all" in fit(1e-1, counts=counts(0, sky)).analysis["verdict"]["next"]
    found = fit(1e-4, {"source": "all"}, counts=counts(0, sky))
    assert (len(found.fluxes), dict(found.flags)) == (2, {})


def test_too_high_a_background_is_a_poor_fit():
    assert "background: auto" in fit(1e-4, background=20).flags["poor_fit"]


@pytest.mark.parametrize("background", [0, 3])
def test_an_empty_nebula_gets_no_size_and_no_bright_picture(background):
    _, result = sweep_here(
        load_config(
            scenes.settings(SHARP, counts=counts(1, EMPTY, background=3), background=background)
        )
    )
    assert result.analysis["verdict"]["status"] == "no_nebula"
    assert set(result.analysis["fwhm_pixels"].values()) == {None}
    (picture,) = before_and_after(result).axes[1].images
    assert picture.norm.vmax > 100 * np.nanmax(result.nebula)


def test_a_clipped_colour_bar_says_so():
    cube = np.pad(counts(), ((0, 0), (0, 60), (0, 60)))
    band = scenes.band(counts=cube)
    figure = before_and_after(Fitter(band, Method()).result(Pair(1e-3, 0)))
    counted, deconvolved = (axes.images[0] for axes in figure.axes)
    assert counted.norm.vmax == deconvolved.norm.vmax
    peak = cube.sum(axis=0).max() / np.mean(scenes.LIVE)
    assert f"clipped, the peak is {peak:,.0f}" in deconvolved.colorbar.ax.get_ylabel()
    assert deconvolved.colorbar.extend == "max"


@pytest.mark.parametrize("mu", [1e-4, 1e-2])
def test_the_resolution_is_that_of_an_injected_point(mu):
    level, flux = 500, 300
    point = scenes.psf(41)[11:-11, 8:-8]

    def fitted(extra):
        cube = np.rint(1e3 * (level + extra * point))
        return srtsearch.fit(
            scenes.settings(
                {"source": "none"}, counts=cube, livetime=1, background=1, psf=scenes.psf(41)
            ),
            mu / 1e3,
            0,
            out=None,
        )["all"]

    plain, injected = fitted(0), fitted(flux)
    stated = fitted(30 * flux).analysis["resolution_pixels"]
    assert stated == pytest.approx(half_maximum_diameter(injected.nebula - plain.nebula), rel=0.2)


def test_a_real_quasar_that_is_wider_than_its_psf_is_no_nebula(data):
    files = {name: data / f"field-cases/cunit-degree/{name}.fits" for name in ("counts", "psf")}
    settings = {**SHARP, "source": "all", "detectors": {"a": files | {"background": "auto"}}}
    assert "unresolved_emission" in srtsearch.fit(settings, 3e-3, 0, out=None)["all"].flags


@pytest.mark.parametrize(
    ("case", "status"),
    [
        ("star-false-nebula", "unreliable"),
        ("region-cut-events", "no_nebula"),
        ("lost-flux", "caution"),
    ],
)
def test_real_fields_get_the_right_verdict(data, case, status):
    changes = {"search.folds": 3, "search.mu": [1e-7, 1e-3, 1]}
    result = sweep_here(load_config(data / f"field-cases/{case}/c.yaml", changes))[1]
    assert result.analysis["verdict"]["status"] == status
    assert kept(result) == pytest.approx(1, abs=0.01)
