"""Guided bands, bands at one resolution, and fluxes in regions."""

import json

import numpy as np
import pytest
import scenes
from astropy.io import fits
from astropy.table import Table
from hypothesis import given
from hypothesis import strategies as st

import srtsearch
from srtsearch.analysis.comparison import relative_distance
from srtsearch.analysis.regions import region_fluxes, region_shares
from srtsearch.config.loading import load_config
from srtsearch.loading.band import load_bands
from srtsearch.loading.guidance import check_guides
from srtsearch.readers.regions.text import parse_region
from srtsearch.search.bayes import BayesOpening
from srtsearch.search.closing import Goal
from srtsearch.search.lattice import Lattice
from srtsearch.search.search import Search
from srtsearch.search.trial import Trial
from srtsearch.store.observation import read_band

Y, X = np.indices((scenes.HEIGHT, scenes.WIDTH))
RING = 400 * np.exp(-((np.hypot(X - 13, Y - 9) - 4.5) ** 2) / 2)


def two_bands(soft, hard, **own):
    bands = {
        "hard": {"energy": [16, 25], "detectors": {"a": {"counts": hard}}, **own},
        "soft": {"energy": [4, 9], "detectors": {"a": {"counts": soft}}},
    }
    return scenes.settings({"preset": "sharp", "bands": bands, "search": {"folds": 3}}, counts=None)


@pytest.mark.slow
def test_a_guide_helps_and_is_kept_and_shown(in_this_process, tmp_path):
    (regions := tmp_path / "r.reg").write_text(
        "image\nbox(14,10,6,4) # text={<Torus>}\ncircle(5,5,2)\n"
    )
    faint = scenes.counts(1, RING / 15, scenes.FLUX / 15)
    settings = two_bands(scenes.counts(0, 10 * RING), faint, guide="soft")
    settings["analysis"] = {"regions": regions}
    result = srtsearch.run(settings, out=tmp_path, band="hard")["hard"]
    sweep = srtsearch.Sweep(folder := tmp_path / "sweep-grid")
    assert {trial["coupling"] for trial in sweep.trials("hard")} == {0, 0.25, 0.5}
    assert {trial["coupling"] for trial in sweep.trials("soft")} == {0}
    assert "coupling" not in sweep.selection("hard")["unguided"]
    # At the same mu: with so few photons, the rule's choice moves by a decade from draw to draw.
    alone = sweep.fit("hard", result.mu, result.gamma)
    errors = [relative_distance(each.nebula, RING / 15) for each in (result, alone)]
    assert errors[0] < 0.9 * errors[1]
    assert fits.getval(result.path, "COUPLING") == result.coupling > 0
    page = (folder / "report.html").read_text()
    assert all(text in page for text in ("Unguided and guided", "Three-colour", "&lt;Torus&gt;"))
    table = Table.read(result.path, "REGIONS")
    assert list(table["NAME"]) == ["<Torus>", "region 2"]
    assert table["PIXELS"][0] == 24
    assert "the structure of the image of band soft" in page
    assert "Morii, M." in page
    assert "Akiba" not in page
    assert (folder / "hard/score_map.png").exists()
    assert not (folder / "soft/score_map.png").exists()

    regions.unlink()
    again = srtsearch.select(folder, band="hard")["hard"]
    assert again.analysis["regions"] == result.analysis["regions"]
    with pytest.raises(srtsearch.InputError, match="the guide changed"):
        srtsearch.run(two_bands(scenes.counts(5, RING), faint, guide="soft"), out=tmp_path)


def sharper(sky):
    """On pixels half as wide, turned by a quarter, and with the pulsar."""
    fine = np.kron(sky, np.ones((2, 2)))
    fine[14:16, 20:22] += 1e4
    header = scenes.header(CDELT1=-1 / 3600, CDELT2=1 / 3600, CRPIX1=13.5, CRPIX2=17.5)
    header.update(PC1_1=0, PC1_2=1, PC2_1=1, PC2_2=0)
    return fits.ImageHDU(np.random.default_rng(0).poisson(fine.T), header)


def guided_by(image):
    counts = fits.ImageHDU(scenes.counts(1, RING / 15, scenes.FLUX / 15), scenes.header())
    top = {"preset": "sharp", "search": {"folds": 3, "mu": [0.3, 3]}}
    return scenes.settings(top | {"bands": {"all": {"guide": {"file": image}}}}, counts=counts)


@pytest.mark.slow
def test_another_telescope_guides_without_its_pulsar(in_this_process, tmp_path):
    result = srtsearch.run(guided_by(sharper(RING / 4)), out=tmp_path)["all"]
    sweep = srtsearch.Sweep(tmp_path / "sweep-grid")
    alone = sweep.fit("all", result.mu, result.gamma)
    errors = [relative_distance(each.nebula, RING / 15) for each in (result, alone)]
    assert errors[0] < 0.9 * errors[1]
    guide = read_band(sweep.path / "all/observation.npz").observation.guide[3:-3, 3:-3]
    assert np.corrcoef(guide.ravel(), RING.ravel())[0, 1] > 0.95
    assert "Unguided and guided" in (sweep.path / "report.html").read_text()
    with pytest.raises(srtsearch.InputError, match="the content of the guide changed"):
        srtsearch.run(guided_by(sharper(RING / 5)), out=tmp_path)


@pytest.mark.parametrize(
    ("image", "message"),
    [
        (RING, "has no sky coordinates"),
        (fits.ImageHDU(RING, scenes.header(CRVAL1=84)), "does not overlap"),
        (fits.ImageHDU(0 * RING, scenes.header()), "shows no emission"),
        (
            fits.ImageHDU(scenes.counts(1, RING / 15, scenes.FLUX / 15).sum(0), scenes.header()),
            "the band's own photons",
        ),
    ],
)
def test_an_unfit_guide_is_refused_before_anything_is_written(image, message, tmp_path):
    with pytest.raises(srtsearch.InputError, match=message):
        srtsearch.run(guided_by(image), out=tmp_path)
    assert not list(tmp_path.iterdir())


def test_bands_that_share_photons_or_guide_themselves_are_refused():
    part, rest = (np.random.default_rng(n).poisson(5, (4, 18, 24)) for n in (0, 1))

    def check(settings):
        config = load_config(settings)
        check_guides(config, {band.name: band for band in load_bands(config, list(config.bands))})

    check(two_bands(rest + 50, part, guide="soft"))
    with pytest.raises(srtsearch.InputError, match="hard and soft share photons"):
        check(two_bands(part + rest, part, guide="soft"))
    for guide, message in (("hard", "would guide itself"), ("sotf", "not one of the bands")):
        with pytest.raises(srtsearch.InputError, match=message):
            check(two_bands(rest, part, guide=guide))


@pytest.mark.parametrize("shrink", [1, 0.75])
@pytest.mark.slow
def test_the_size_index_follows_the_sky_and_not_the_photons(in_this_process, tmp_path, shrink):
    def blob(size):
        return np.exp(-((X - 13) ** 2 + (Y - 9) ** 2) / (2 * (3 * size) ** 2))

    soft, hard = scenes.counts(0, 3000 * blob(1)), scenes.counts(1, 100 * blob(shrink))
    srtsearch.run(two_bands(soft, hard) | {"analysis": {"report": False}}, out=tmp_path)
    record = json.loads((tmp_path / "sweep-grid/bands.json").read_text())
    assert list(record["bands"]) == ["soft", "hard"]
    index, error = record["size_index"]["mean"], record["size_index_error"]["mean"]
    assert error < 0.05
    assert index == pytest.approx(np.log(shrink) / np.log(20 / 6), abs=3 * error)
    with fits.open(tmp_path / "sweep-grid/hardness.fits") as hdus:
        expected, found, sigma = -29 / 31, hdus[0].data[9, 13], hdus["ERROR"].data[9, 13]
    assert 0 < sigma < 0.01
    assert found == pytest.approx(expected, abs=0.015)


@given(st.floats(6, 18), st.floats(6, 12), st.floats(2, 4))
def test_a_region_counts_its_area_less_its_holes(x, y, radius):
    text = f"image\ncircle({x},{y},{radius})\n-circle({x},{y},1)\n"
    (share,) = region_shares(scenes.band(), parse_region(text, "r")).values()
    assert share.sum() == pytest.approx(np.pi * (radius**2 - 1), abs=0.9)
    assert (share * X).sum() / share.sum() == pytest.approx(x - 1, abs=0.1)


def test_a_region_outside_the_field_is_refused_and_errors_carry_correlations():
    with pytest.raises(srtsearch.InputError, match="holds no observed pixel"):
        region_shares(scenes.band(), parse_region("physical;circle(4000,4000,9)", "r"))
    # All four pixels move together, about a mean that lies 1 above the fit.
    draws = np.reshape([0, 1, 2], (3, 1, 1)) + np.zeros((2, 2))
    errors = type("Errors", (), {"features": {}, "outcomes": {}, "draws": draws})
    (record,) = region_fluxes(np.zeros((2, 2)), {"all": np.ones((2, 2))}, errors)
    assert (record["error"], record["bias"]) == (4, 4)
    assert np.mean(record["interval"]) == pytest.approx(-4)


@pytest.mark.parametrize("sampler", ["tpe", "random"])
def test_the_bayesian_search_takes_a_third_weight(sampler):
    lattice = Lattice(tuple(10.0 ** np.arange(-3, 4)), (0.0, 1.0), coupling=(0.0, 0.25, 0.5))
    search = Search(BayesOpening(lattice, 25, 0, sampler=sampler), Goal(lattice, 2, budget=25))
    scores = {}
    while proposals := search.propose():
        for pair, *_ in proposals:
            assert pair not in scores
            scores[pair] = 1 + np.log10(pair.mu) ** 2 + pair.gamma - pair.coupling
            rest = (0, 0, True, 0, "w", "cpu", 1, 0, pair.coupling)
            search.tell(pair, [Trial(*pair[:2], fold, scores[pair], *rest) for fold in (0, 1)])
    assert min(scores, key=scores.get) == (1, 0, 0.5)
