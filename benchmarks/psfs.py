"""PSFs that the product must find for itself, PSFs that vary, and readout streaks.

python benchmarks/psfs.py [--data FOLDER] [--only PART...]
"""

import argparse
import tempfile
import timeit
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
from common import print_parts, print_table, run_here, sweep_here
from population import FWHM, Telescope, draw

import srtsearch
from srtsearch.analysis.band import calibration_record
from srtsearch.calibration.streak import find_streak
from srtsearch.config.loading import load_config
from srtsearch.config.schema import Config
from srtsearch.data.observation import Observation
from srtsearch.instrument.psf import Psf, radii
from srtsearch.instrument.varying import VaryingPsf, convolution_by
from srtsearch.kernels.backend import CPU
from srtsearch.loading.band import load_band
from srtsearch.model.cost import Cost
from srtsearch.model.problem import Problem
from srtsearch.solvers import newton

SHAPE = (80, 80)


def faint_pulse(seed: int) -> tuple[float, float, float] | None:
    """A bare pulsar: its sigmas, and its PSF's peak over the truth's and misplaced share."""
    random = np.random.default_rng([1, seed])
    core, flux, sky, sigmas = np.exp(
        random.uniform(*np.log([[0.7, 1e3, 0.05, 8], [4, 1e5, 2, 31]]))
    )
    telescope = Telescope(core, *random.uniform([1.5, 1, 0], [3, 1.3, np.pi]))
    source = flux * telescope.image(SHAPE, tuple(random.uniform(37, 43, 2)))
    amplitude = min(sigmas / np.sqrt((source**2 / (source + sky)).sum() / 2), 1)
    pulse = 1 + amplitude * np.cos(np.arange(8) * np.pi / 4)
    counts = random.poisson((pulse[:, None, None] * source + sky) / 8)
    detector = {"counts": counts, "psf": "pulsed", "livetime": 1}
    try:
        band = load_band(load_config({"source": "auto", "detectors": {"a": detector}}), "all")
    except srtsearch.InputError:
        return None
    found, true = band.observation.source_image(0)[0], source / source.sum()
    return (
        calibration_record(band)["pulse"]["sigmas"],
        found.max() / true.max(),
        abs(found - true).sum() / 2,
    )


def faint_table(arguments: argparse.Namespace, pool: ProcessPoolExecutor) -> None:
    found = [each for each in pool.map(faint_pulse, range(25 * arguments.draws)) if each]
    columns = np.quantile(found, [0, 0.5, 1], axis=0)
    rows = [[name, *row] for name, row in zip(("Least", "Median", "Most"), columns, strict=True)]
    print_table(
        [f"{len(found)} faint pulses", "Sigmas", "Peak over the truth's", "Misplaced"], rows
    )


def compact_nebula(case: tuple[float, bool, int]) -> float:
    """The share that is recovered of a nebula twice as wide as the PSF, among six stars."""
    core, is_known, seed = case
    true, random = Telescope(core, blur=(0.7 * core,) * 2), np.random.default_rng([2, seed])
    radius, width = radii(SHAPE, (40, 40)), 2 * np.hypot(core, 0.7 * core)
    nebula = 5000 * np.exp(-((radius / width) ** 2) / 2) / (2 * np.pi * width**2)
    rate = true.seen(nebula).clip(min=0) + 1e4 * true.image(SHAPE, (40, 40)) + 0.1
    for turn in random.uniform(0, 0.3, 6) + np.arange(6) * np.pi / 3:
        place = 40 + 30 * np.sin(turn), 40 + 30 * np.cos(turn)
        rate += random.uniform(500, 4000) * true.image(SHAPE, place)
    psf = true.psf if is_known else {"file": replace(true, blur=(0, 0)).psf, "refine": "stars"}
    detector = {"counts": random.poisson(rate), "psf": psf, "background": "auto"}
    settings = {"preset": "sharp", "source": "all", "detectors": {"a": detector}}
    near = radius < FWHM * width
    return float(sweep_here(load_config(settings))[1].nebula[near].sum() / nebula[near].sum())


def nebula_table(arguments: argparse.Namespace, pool: ProcessPoolExecutor) -> None:
    rows = []
    for core in (1.0, 1.5):
        cases = product([core], (True, False), range(arguments.draws))
        known, refined = np.reshape(list(pool.map(compact_nebula, cases)), (2, -1))
        rows.append([core, known.mean(), refined.mean(), (refined / known).min()])
    print_table(["Core", "Recovered with the true PSF", "With refine: stars", "Least ratio"], rows)


def pass_seconds(side: int, rank: int) -> tuple[float, float]:
    """A fit's time over its passes, and that of the response alone, forward and back."""
    image, sky = Telescope(2.0).psf, np.ones((side + 20,) * 2, np.float32)
    centre, good = (len(image) // 2,) * 2, np.ones((1, side, side), bool)
    modes, weights = np.array([image] * rank), np.full((rank, *sky.shape), 1 / rank)
    psf = VaryingPsf.of(modes, centre, weights) if rank > 1 else Psf(image, centre)
    response = convolution_by([psf], good * 1.0, np.ones((1, *sky.shape)))
    rate = 1 + 50 * np.exp(-((4 * radii((side, side), (side / 2,) * 2) / side) ** 2))
    counts = np.random.default_rng(0).poisson(rate)[None, None]
    cost = Cost(Problem(Observation(counts, response, np.ones((1, 1)), 0.1 * good, good)), 0.01, 0)
    operator, passes = response.operator(CPU, np.float32), newton.solve(cost).passes
    whole = min(timeit.repeat(lambda: newton.solve(cost), number=1, repeat=3))
    alone = min(timeit.repeat(lambda: operator.adjoint(operator.forward(sky)), number=1, repeat=40))
    return whole / passes, alone


def speed_table(arguments: argparse.Namespace, pool: ProcessPoolExecutor) -> None:
    rows = []
    for side in (128, 400):
        one, *others = (np.array(pass_seconds(side, rank)) for rank in (1, 4, 8, 16))
        rows.append([side, *("{:.1f} ({:.1f})".format(*each / one) for each in others)])
    print_table(["Side", "A pass at rank 4 over one PSF's (the response alone)", "8", "16"], rows)


def has_false_streak(case: tuple[int, Path | None]) -> bool:
    scene = draw(3, *case)
    detector = {"counts": scene.counts.sum(axis=0), "psf": scene.telescope.psf}
    band = load_band(load_config({"source": "none", "detectors": {"a": detector}}), "all")
    return find_streak(band.observation, 0, has_halves=False) is not None


def streak_table(arguments: argparse.Namespace, pool: ProcessPoolExecutor) -> None:
    found = list(pool.map(has_false_streak, product(range(50 * arguments.draws), [arguments.data])))
    print_table(["Scenes without a streak", "With one found"], [[len(found), sum(found)]])


def held_out(config: Config) -> dict[float, float]:
    """By mu, the deviance summed over the folds."""
    sums = defaultdict[float, float](float)
    for trial in run_here(config, load_band(config, "all")):
        sums[trial.pair.mu] += trial.deviance
    return sums


def real_table(arguments: argparse.Namespace, pool: ProcessPoolExecutor) -> None:
    if not arguments.data:
        print("\nThe real observations need --data.")
        return
    sgra, rows = arguments.data / "chandra-sgra/sgra.yaml", []
    refine = {f"detectors.{name}.psf.refine": "stars" for name in ("obs4683", "obs4684")}
    with tempfile.TemporaryDirectory() as scratch:
        files = (arguments.data / "xmm-pn").glob("0805050101-*")
        plain = {"source": "auto", "detectors.det1.psf": "mission", "detectors.det1.streak": "none"}
        rcw = srtsearch.init(*files, output=Path(scratch) / "rcw.yaml", overrides=plain)
        for name, path, smoothing, common, change in (
            ("Sgr A*, refine: stars", sgra, "adaptive", {"source": "all"}, refine),
            ("Sgr A*, refine: stars", sgra, "steered", {"source": "all"}, refine),
            ("RCW 103, streak: auto", rcw, "adaptive", {}, {"detectors.det1.streak": "auto"}),
        ):
            search = {"folds": 3, "mu": [1, 3, 10, 18, 32, 56], "gamma": 0}
            common = common | {"preset": "sharp", "smoothing": smoothing, "search": search}
            configs = [load_config(path, common | each) for each in ({}, change)]
            before, after = pool.map(held_out, configs)
            gains = before[10] - after[10], min(before.values()) - min(after.values())
            rows.append([name, smoothing, *(f"{each:,.0f}" for each in (before[10], *gains))])
    print_table(
        ["Deviance", "Smoothing", "At mu = 10", "Gain there", "Gain, each at its best"], rows
    )


PARTS = {
    "faint": faint_table,
    "nebula": nebula_table,
    "speed": speed_table,
    "streak": streak_table,
    "real": real_table,
}

if __name__ == "__main__":
    print_parts(__doc__, PARTS, draws=4)
