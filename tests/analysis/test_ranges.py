"""The ranges of the fluxes and sizes, on simulated scenes whose truth is known."""

import numpy as np
import pytest
import scenes
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st
from population import Telescope

import srtsearch
from srtsearch.analysis.quoted import Quoted, quoted
from srtsearch.verdict.ranges import BACKGROUND, NOISE, STEADY_LIGHT

TELESCOPE, SIDE, MIDDLE = Telescope(1.5), 48, 24


def blob(sigma, flux):
    y, x = np.indices((SIDE, SIDE)) - MIDDLE
    image = np.exp(-(y * y + x * x) / (2 * sigma**2))
    return flux * image / image.sum()


def fitted(nebula, fluxes=(), seed=0, background=0.5, **top):
    """`fluxes` are the source's in each phase."""
    point = TELESCOPE.image(nebula.shape, (MIDDLE, MIDDLE))
    steady = TELESCOPE.seen(np.pad(nebula, 8, "edge"))[8:-8, 8:-8].clip(min=0) + 0.5
    rates = np.array([steady + flux * point for flux in fluxes or [0]])
    counts = np.random.default_rng(seed).poisson(rates / len(rates))
    source = {"x": MIDDLE + 1, "y": MIDDLE + 1} if fluxes else "none"
    detector = {"counts": counts, "psf": TELESCOPE.psf, "background": background}
    given = {"preset": "sharp", "source": source, "detectors": {"a": detector}}
    return srtsearch.fit(given, 1, 0, **{"out": None} | top)["all"]


@pytest.mark.slow
def test_a_lone_nebulas_range_is_its_photon_noise():
    results = [fitted(blob(4, 1e4), seed=seed).analysis for seed in range(10)]
    low, high = np.transpose([each["ranges"]["nebula_flux"] for each in results])
    assert np.count_nonzero((low < 1e4) & (high > 1e4)) >= 8
    assert 1.3 * 100 < np.mean(high - low) / 2 < 3.5 * 100
    assert results[0]["widened_by"]["nebula_flux"] == NOISE
    sizes = np.array([each["ranges"]["fwhm_pixels"]["minor"] for each in results])
    assert np.count_nonzero((sizes[:, 0] < 9.42) & (sizes[:, 1] > 9.42)) >= 8


def test_a_dazzled_nebula_may_hold_the_pulsars_steady_light_but_not_its_pulse():
    steady, pulsed = (fitted(blob(3, 1e4), each) for each in ([6e4, 2.4e5], [100, 3e5]))
    low, high = steady.analysis["ranges"]["nebula_flux"]
    assert low < 1e4 < high
    assert steady.analysis["widened_by"]["nebula_flux"] == STEADY_LIGHT
    assert "sharper telescope" in steady.flags["uncertain_flux"]
    low, high = steady.analysis["ranges"]["source_flux"]
    assert low < 1.5e5 < high
    assert pulsed.analysis["ranges"]["nebula_flux"][1] < 1.1e4


def test_a_found_background_in_an_overfilled_field_leaves_the_flux_open():
    nebula = blob(16, 4e4)
    result = fitted(nebula, background="auto")
    assert result.analysis["nebula_flux"] < 0.8 * nebula.sum()
    assert result.analysis["ranges"]["nebula_flux"][1] > nebula.sum()
    assert result.analysis["widened_by"]["nebula_flux"] == BACKGROUND
    assert result.analysis["verdict"]["status"] == "caution"
    plain = fitted(blob(4, 4e4), background="auto")
    assert np.ptp(plain.analysis["ranges"]["nebula_flux"]) < 0.05 * 4e4
    assert not plain.flags


@settings(max_examples=8)
@given(st.integers(0, 99))
def test_every_value_lies_within_its_range(seed):
    random = np.random.default_rng(seed)
    fluxes = (10 ** random.uniform(1, 5, random.integers(0, 3))).tolist()
    nebula = blob(random.uniform(1, 12), 10 ** random.uniform(1, 5))
    analysis = fitted(nebula, fluxes, seed, random.choice([0.5, "auto"])).analysis
    for row in quoted(analysis):
        assert 0 <= row.low <= row.value <= row.high
    for source in analysis["sources"]:
        assert source["flux_range"][0] <= source["flux"] <= source["flux_range"][1]
    ends = np.ravel([analysis["ranges"][key] for key in ("nebula_flux", "source_flux")])
    assert np.isfinite(ends).all()


def test_a_masked_pulsar_that_blinds_its_detector_lies_within_its_range():
    live, fluxes = np.array([0.4, 1, 1, 1]), np.array([8e5, 1e4, 1e4, 1e4])
    point = TELESCOPE.image((SIDE, SIDE), (MIDDLE, MIDDLE))
    rates = (fluxes[:, None, None] * point + blob(5, 2e4) + 0.5) * live[:, None, None] / 4
    detector = {
        "counts": np.random.default_rng(0).poisson(rates),
        "psf": TELESCOPE.psf,
        "livetime": live.tolist(),
        "background": 0.5,
        "mask": 1.0 * (point < point.max() / 5),
    }
    given = {"preset": "sharp", "source": {"x": 25, "y": 25}, "detectors": {"a": detector}}
    (source,) = srtsearch.fit(given, 1, 0, out=None)["all"].analysis["sources"]
    low, high = source["flux_range"]
    assert low < source["flux"] < high
    assert low < fluxes.mean() < high


def test_result_fits_quotes_the_ranges_of_analysis_json(tmp_path):
    (tmp_path / "r.reg").write_text("image\ncircle(15,10,4) # text={core}\n")
    given = scenes.settings({"preset": "sharp", "analysis": {"regions": tmp_path / "r.reg"}})
    result = srtsearch.fit(given, 1, 0, out=tmp_path)["all"]
    ranges, (region,) = result.analysis["ranges"], result.analysis["regions"]
    rows = {row["NAME"]: [row["LOW"], row["HIGH"]] for row in fits.getdata(result.path, "RANGES")}
    assert rows == {
        "nebula_flux": ranges["nebula_flux"],
        "source_flux": ranges["source_flux"],
        "fwhm_pixels.minor": ranges["fwhm_pixels"]["minor"],
        "fwhm_pixels.major": ranges["fwhm_pixels"]["major"],
        "regions.core": region["flux_range"],
    }


@pytest.mark.parametrize(
    ("numbers", "texts"),
    [
        ((9863.2, 9331.4, 11717.0), ("9,863", "9,331 to 11,717")),
        ((5.712, 4.38, 6.14), ("5.7", "4.4 to 6.1")),
        ((3.123e-9, 3.01e-9, 3.2e-9), ("3.12e-09", "3.01e-09 to 3.2e-09")),
    ],
)
def test_a_range_is_quoted_to_two_digits_of_its_width(numbers, texts):
    assert Quoted("key", "label", *numbers, None, NOISE).texts == texts
