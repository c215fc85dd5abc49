"""Image errors of both presets and of scikit-image, and the calibration of the error bars.

python benchmarks/accuracy.py [--data FOLDER] [--only PART...]
"""

import argparse
import tempfile
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
from astropy.io import fits
from common import crab_config, print_parts, print_table, sweep_here
from scipy import ndimage, signal, special
from skimage.restoration import richardson_lucy

from srtsearch.analysis.comparison import relative_distance
from srtsearch.analysis.detection import NullTest, significance
from srtsearch.analysis.resampling import Resampler, Uncertainty
from srtsearch.config.loading import load_config
from srtsearch.config.schema import Config
from srtsearch.data.band import Band
from srtsearch.instrument.psf import Psf
from srtsearch.loading.band import load_band
from srtsearch.loading.recipes import fitter_for
from srtsearch.search.trial import Pair
from srtsearch.simulation import crab

FIELD = (slice(crab.MARGIN, -crab.MARGIN),) * 2
SHARP, ADAPTIVE = {"preset": "sharp"}, {"smoothing": "adaptive"}
# The part of the paper's grid in which these simulations select; the whole takes five times longer.
PAPER = {"search.mu": {"min": 1e-7}, "search.gamma": [1e-9, 1e-6]}
PULSED = {f"detectors.{name}.psf": "pulsed" for name in crab.LIVETIME}
ITERATIONS = (1, 2, 3, 4, 5, 7, 10, 15, 20, 30, 45, 70, 100, 150, 220)


def centred(psf: Psf) -> np.ndarray:
    pads = [
        (max(size - 1 - 2 * at, 0), max(2 * at + 1 - size, 0))
        for size, at in zip(psf.image.shape, psf.centre, strict=True)
    ]
    return np.pad(psf.image, pads)


def lucy(image: np.ndarray, psf: np.ndarray) -> Iterator[np.ndarray]:
    """scikit-image's results over a range of paddings and iteration counts."""
    for (mode, pad), count in product((("edge", 0), ("edge", 10), ("linear_ramp", 30)), ITERATIONS):
        sharp = richardson_lucy(np.pad(image, pad, mode), psf, count, clip=False)
        yield sharp[pad : pad + image.shape[0], pad : pad + image.shape[1]]


def off_pulse(band: Band) -> tuple[np.ndarray, np.ndarray]:
    """The four faintest phases in the nebula's units, and the detectors' mean PSF."""
    observation = band.observation
    off = np.argsort(observation.pulsed_flux[0])[:4]
    shares = observation.weight[:, off].sum(axis=1) * observation.response.exposure.mean(
        axis=(1, 2)
    )
    psf = np.average([centred(each) for each in observation.response.psfs], 0, shares)
    return observation.counts[:, off].sum(axis=(0, 1)) / shares.sum(), psf


def crab_row(case: tuple[Path, str]) -> list[float]:
    path, name = case
    truth = fits.getdata(path.with_name(f"{name}-truth.fits"))[FIELD]
    refined = {f"detectors.{each}.psf.refine": True for each in crab.LIVETIME}
    errors = []
    for overrides in ({}, SHARP, SHARP | ADAPTIVE, SHARP | PULSED):
        band, result = sweep_here(load_config(path, overrides), name)
        errors.append(relative_distance(result.nebula, truth))
    for overrides in ({}, refined, PULSED, PULSED | {f"{key}.denoise": False for key in PULSED}):
        config = load_config(path, overrides)
        fitter = fitter_for(load_band(config, name), config.recipe())
        fits_ = (fitter.result(Pair(10.0**power, 1e-9)) for power in range(-6, 0))
        errors.append(min(relative_distance(each.nebula, truth) for each in fits_))
    band = load_band(load_config(path), name)
    return [*errors, min(relative_distance(each, truth) for each in lucy(*off_pulse(band)))]


def crab_table(arguments: argparse.Namespace, pool: ProcessPoolExecutor) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        path = crab_config(arguments.data, Path(scratch))
        columns = list(pool.map(crab_row, [(path, name) for name in crab.BANDS]))
    methods = (
        *(
            "paper",
            "sharp",
            "sharp, adaptive",
            "sharp, pulsed PSF",
            "paper's cost, best decade of mu",
        ),
        *("the same, refine: true", "the same, pulsed PSF", "the same, raw pulsed PSF"),
        "scikit-image, tuned against the truth",
    )
    print_table(["Crab", *crab.BANDS], zip(methods, *columns, strict=True))


def other_sky(name: str) -> np.ndarray:
    y, x = np.indices((100, 100)) - 50
    knots = np.zeros((100, 100))
    knots[[30, 38, 55, 62, 70, 48], [40, 68, 28, 60, 44, 58]] = [1, 0.6, 0.8, 0.5, 1, 0.7]
    return {
        "shell": np.exp(-0.5 * ((np.hypot(y, x) - 22) / 3) ** 2) * (1 + 0.4 * x / 50),
        "disc": 1.0 * (np.hypot(y - 3, x + 2) < 20),
        "flat": np.ones((100, 100)),
        "knots": ndimage.gaussian_filter(knots, 2.2) + 0.002 * np.exp(-(y * y + x * x) / 800),
    }[name]


def sky_errors(case: tuple[str, float, str, int]) -> list[float]:
    name, scale, psf, seed = case
    simulation = crab.simulate("soft", seed + 1, other_sky(name), scale)
    settings = crab.settings(simulation)
    if psf == "pulsed":
        settings["detectors"]["hxi1"]["psf"] = "pulsed"
    results = (sweep_here(load_config(settings, each))[1] for each in (PAPER, SHARP))
    return [relative_distance(result.nebula, simulation.nebula[FIELD]) for result in results]


def skies_table(arguments: argparse.Namespace, pool: ProcessPoolExecutor) -> None:
    def rows() -> Iterator[list[object]]:
        cases = list(product(("shell", "disc", "flat", "knots"), (1, 0.025), ("true", "pulsed")))
        errors = pool.map(
            sky_errors, [(*case, seed) for case in cases for seed in range(arguments.draws)]
        )
        for name, scale, psf in cases:
            means = np.mean([next(errors) for _ in range(arguments.draws)], axis=0)
            yield [name, f"{scale * crab.BANDS['soft'].counts:,.0f}", psf, *means]

    print_table(["Sky", "Counts", "PSF", "paper", "sharp"], rows())


def sgra_band(path: Path, name: str, overrides: dict) -> Config:
    return load_config(
        path, {"bands": {"all": {"detectors": [name]}}, "search": {}} | SHARP | overrides
    )


def deviance_of(sky: np.ndarray, path: Path, fitted: str, scored: str) -> float:
    """Of one observation of Sgr A*, predicted through its own PSF from another's sky."""
    ours, theirs = (load_band(sgra_band(path, name, {}), "all") for name in (fitted, scored))
    offset = np.subtract(theirs.wcs.world_to_pixel(ours.wcs.pixel_to_world(128, 128)), 128)
    psf, seen = centred(theirs.observation.response.psfs[0]), theirs.observation.counts[0, 0]
    model = signal.fftconvolve(np.pad(sky, 30, "reflect"), psf, "same")
    model = ndimage.shift(model, offset[::-1])[30:-30, 30:-30].clip(1e-10)
    return float(2 * special.kl_div(seen, model * seen.sum() / model.sum()).sum())


def predicted_deviance(path: Path, fitted: str, scored: str, overrides: dict) -> float:
    total = sweep_here(sgra_band(path, fitted, overrides))[1].total
    return deviance_of(total, path, fitted, scored)


def sgra_row(case: tuple[Path, str, str]) -> list[object]:
    path, fitted, scored = case
    ours = load_band(sgra_band(path, fitted, {}), "all").observation
    skies = lucy(ours.counts[0, 0] * 1.0, centred(ours.response.psfs[0]))
    rival = min(deviance_of(sky, *case) for sky in skies)
    models = (ADAPTIVE, {}, {"source": "all"})
    found = [*(predicted_deviance(*case, each) for each in models), rival]
    return [fitted, scored, *(f"{each:.0f}" for each in found)]


def real_table(arguments: argparse.Namespace, pool: ProcessPoolExecutor) -> None:
    if not arguments.data:
        print("\nThe real observations need --data.")
        return
    path, names = arguments.data / "chandra-sgra/sgra.yaml", ("obs4683", "obs4684")
    rows = pool.map(sgra_row, [(path, *names), (path, *names[::-1])])
    print_table(
        ["Sgr A*: fitted", "Scored", "adaptive", "sharp", "source: all", "scikit-image"],
        rows,
    )
    path = arguments.data / "ixpe-cenx3/cenx3-events.yaml"
    results = [sweep_here(load_config(path, each))[1] for each in ({}, SHARP | {"search": {}})]
    print_table(
        ["Cen X-3", "paper", "sharp"],
        [["Flux in the source", *(r.analysis["source_share"] for r in results)]],
    )


def source_errors(seed: int) -> list[float]:
    """The nebula's error alone, with a second source that is modelled, and with it ignored."""
    simulation = crab.simulate("soft", seed + 1, scale=0.25)
    alone = crab.settings(simulation)
    second = np.zeros_like(simulation.nebula)
    second[crab.MARGIN + 51, crab.MARGIN + 27] = simulation.flux.mean() / 2
    extra = crab.expected_counts("hxi1", second, 0 * simulation.flux, 0)
    counts = simulation.counts["hxi1"] + np.random.default_rng(seed).poisson(extra)
    ignored = crab.settings(replace(simulation, counts={"hxi1": counts}))
    both = ignored | {"source": [alone["source"], {"x": 28, "y": 52, "pulsed": False}]}
    results = (sweep_here(load_config(each, SHARP))[1] for each in (alone, both, ignored))
    return [relative_distance(result.nebula, simulation.nebula[FIELD]) for result in results]


def sources_table(arguments: argparse.Namespace, pool: ProcessPoolExecutor) -> None:
    means = np.mean(list(pool.map(source_errors, range(arguments.draws))), axis=0)
    print_table(
        ["Image error", "One source", "Two", "Two, one of them ignored"], [["sharp", *means]]
    )


def calibration_row(case: tuple[str, str, float, float]) -> list[object]:
    """The mean stated error of four observations, over the scatter of 100 fresh ones."""
    preset, psf, mu, gamma = case
    overrides = {"preset": preset, "analysis.axis_angle": crab.AXIS_ANGLE}
    overrides |= {"detectors.hxi1.psf": "pulsed"} if psf == "pulsed" else {}
    results, stated = [], []
    for seed in range(100):
        config = load_config(crab.settings(crab.simulate("soft", seed, scale=0.25)), overrides)
        band = load_band(config, "all")
        results.append(fitter_for(band, config.recipe()).result(Pair(mu, gamma)))
        if seed < 4:
            resampler = Resampler(
                *(band, results[-1].model, Pair(mu, gamma), config.recipe().method),
                *(crab.AXIS_ANGLE, seed),
            )
            stated.append(Uncertainty.of(resampler(range(40)), 1, 1))
    true = {
        "nebula": [each.nebula for each in results],
        "fluxes": [each.fluxes for each in results],
        "fwhm_pixels": [list(each.analysis["fwhm_pixels"].values()) for each in results],
    }
    ratios = [
        np.sqrt(
            np.mean([getattr(each, name) ** 2 for each in stated])
            / np.var(values, 0, ddof=1).mean()
        )
        for name, values in true.items()
    ]
    return [preset, psf, *ratios]


def errors_table(arguments: argparse.Namespace, pool: ProcessPoolExecutor) -> None:
    cases = [("paper", psf, 1e-4, 1e-9) for psf in ("true", "pulsed")]
    cases += [("sharp", psf, 3.0, 0.0) for psf in ("true", "pulsed")]
    print_table(
        ["Stated error / true scatter", "PSF", "Pixels", "Flux", "FWHM"],
        pool.map(calibration_row, cases),
    )


def p_value(case: tuple[int, float]) -> float:
    seed, nebula_counts = case
    sky, flux = crab.torus_and_jet(), 2e4 * crab.pulse_profile(np.arange(10) / 10)
    expected = crab.expected_counts("hxi1", sky * nebula_counts / sky.sum(), flux, 0.05)
    counts = np.random.default_rng(seed).poisson(expected)
    simulation = crab.Simulation(sky, flux, {"hxi1": counts}, {"hxi1": 0.05})
    band = load_band(load_config(crab.settings(simulation)), "all")
    test = NullTest(band.observation, band.calibration, seed)
    return significance(test.observed, test(range(39)))[0]


def nulls_table(arguments: argparse.Namespace, pool: ProcessPoolExecutor) -> None:
    rows = []
    for label, nebula, count in (
        ("No nebula", 0, 600),
        ("A nebula of 20% of the source", 1000, 40),
    ):
        values = np.array(list(pool.map(p_value, [(seed, nebula) for seed in range(count)])))
        rows.append([label, count, *((values <= level).mean() for level in (0.05, 0.1, 0.5))])
    print_table(["Simulated", "Observations", "p <= 0.05", "p <= 0.1", "p <= 0.5"], rows)


PARTS = {
    "crab": crab_table,
    "skies": skies_table,
    "real": real_table,
    "sources": sources_table,
    "errors": errors_table,
    "nulls": nulls_table,
}

if __name__ == "__main__":
    print_parts(__doc__, PARTS, draws=5)
