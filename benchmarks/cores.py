"""Whether the sharp preset keeps bright cores, and keeps the source out of the nebula.

python benchmarks/cores.py [--data FOLDER] [--only PART...]
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from pathlib import Path

import numpy as np
from astropy.io import fits
from common import print_parts, print_table, sweep_here
from population import Telescope
from scipy import ndimage, optimize, signal, special

from srtsearch import Result
from srtsearch.analysis.comparison import relative_distance
from srtsearch.config.loading import load_config
from srtsearch.instrument.psf import radii, shift_and_blur

SMOOTHINGS = ("adaptive", "steered")
WHOLE = "steered, the whole field with psf: mission"
SIDE = 64
# Each galaxy's pixels (x, y) from 1: in the pointing that has it off axis, then on axis.
GALAXIES = {
    "NGC 1404": (("0400620101", 249, 73), ("0781350101", 232, 218)),
    "NGC 1399": (("0781350101", 170, 85), ("0400620101", 231, 219)),
}
# Of the XMM pn images: the optical axis (x, y), a pixel in arcseconds, and the turn between them.
AXIS, PIXEL, TURN = (244.6, 224.6), 4.0, 147.6


def swept(counts: object, psf: object, smoothing: str, source: object, **keys) -> Result:
    detector = {"counts": counts, "psf": psf, "background": "auto", **keys}
    settings = {"preset": "sharp", "smoothing": smoothing, "source": source}
    return sweep_here(load_config(settings | {"detectors": {"a": detector}}))[1]


def blurred_source(case: tuple[float, str, int]) -> tuple[float, float]:
    """A source of 20,000 counts whose PSF lacks 0.5 pixel of blur: its flux, and the error."""
    core, smoothing, seed = case
    psf, radius = Telescope(core).psf, radii((SIDE, SIDE), (32, 32))
    nebula = np.exp(-((radius / 7) ** 2) / 2)
    nebula *= 5000 / nebula.sum()
    sky = nebula + shift_and_blur(2e4 * (radius == 0), (0, 0), 0.5)
    counts = np.random.default_rng(seed).poisson(signal.fftconvolve(sky, psf, "same") + 0.2)
    result = swept(counts, psf, smoothing, "all")
    return result.flux[0] / 2e4, relative_distance(result.nebula, nebula)


def source_table(arguments: argparse.Namespace, pool: ProcessPoolExecutor) -> None:
    rows = []
    for core, smoothing in product((0.7, 1.0, 1.5, 2.5), SMOOTHINGS):
        cases = [(core, smoothing, seed) for seed in range(arguments.draws)]
        fluxes, errors = np.transpose(list(pool.map(blurred_source, cases)))
        rows.append([f"{core:g}", smoothing, fluxes.min(), fluxes.max(), errors.mean()])
    print_table(["The PSF's core", "Smoothing", "Least flux", "Most", "The nebula's error"], rows)


def structure(case: tuple[str, float, str, int]) -> float:
    """The scatter of a flat sky over its level, or the share of a bare source in the nebula."""
    kind, photons, smoothing, seed = case
    telescope, random = Telescope(1.5), np.random.default_rng(seed)
    if kind == "Flat sky":
        level = photons / SIDE**2
        counts = random.poisson(level, (SIDE, SIDE))
        return float(
            swept(counts, telescope.psf, smoothing, "all", background=0).nebula.std() / level
        )
    counts = random.poisson(photons * telescope.image((SIDE, SIDE), (31.3, 32.6)) + 0.2)
    return float(swept(counts, telescope.psf, smoothing, "all").nebula.sum() / photons)


def empty_table(arguments: argparse.Namespace, pool: ProcessPoolExecutor) -> None:
    rows = []
    for kind, photons in product(("Flat sky", "A bare source"), (5e3, 5e4, 1e6)):
        seeds = range(arguments.draws)
        found = (pool.map(structure, [(kind, photons, s, n) for n in seeds]) for s in SMOOTHINGS)
        rows.append([kind, f"{photons:,.0f}", *(f"{np.mean(list(each)):.2%}" for each in found)])
    print_table(["Structure in", "Counts", *SMOOTHINGS], rows)


def pn_psf(x: float, y: float) -> np.ndarray:
    """XMM pn's at 0.5 to 2 keV, as fitted to 65 stars of these images: oval off the axis."""
    away = np.subtract((y, x), AXIS[::-1])
    off_axis = np.hypot(*away) * PIXEL / 600
    down, across = (np.indices((205, 205)) - 102) * PIXEL / 5
    radial, tangential = (
        (down * each[0] + across * each[1]) / np.hypot(*away)
        for each in (away, (away[1], -away[0]))
    )
    stretch, radius = np.exp(0.455 * off_axis**2), 4.98 * np.exp(0.101 * off_axis**2)
    fine = (1 + (tangential**2 / stretch + radial**2 * stretch) / radius**2) ** -1.505
    return fine.reshape(41, 5, 41, 5).sum(axis=(1, 3)) / fine.sum()


def cut_out(data: Path, view: tuple[str, int, int]) -> tuple[np.ndarray, np.ndarray]:
    """The counts and the good pixels, 85 a side."""
    name, x, y = view
    counts, mask = (
        _around(fits.getdata(data / f"xmm-pn/{name}-{kind}.fits.gz"), x, y)
        for kind in ("counts", "mask")
    )
    return counts.astype(int), mask > 0


def _around(image: np.ndarray, x: int, y: int) -> np.ndarray:
    return image[y - 43 : y + 42, x - 43 : x + 42]


def galaxy(case: tuple[Path, str, str]) -> float:
    """The deviance of a galaxy's counts on axis, predicted from its image 10 arcminutes off."""
    data, name, smoothing = case
    off, on = GALAXIES[name]
    counts, good = cut_out(data, off)
    if smoothing == WHOLE:
        counts, mask = (data / f"xmm-pn/{off[0]}-{kind}.fits.gz" for kind in ("counts", "mask"))
        sky = _around(swept(counts, "mission", "steered", "none", mask=mask).nebula, *off[1:])
    else:
        sky = swept(counts, pn_psf(*off[1:]), smoothing, "none", mask=good.astype(int)).nebula
    seen, good = cut_out(data, on)
    near = good & (radii(seen.shape, (42, 42)) <= 15)
    y, x = np.array(np.nonzero(near)) - 42.0
    turn = np.radians(TURN if name == "NGC 1404" else -TURN)
    rotation = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]])
    blurred = signal.fftconvolve(np.nan_to_num(sky), pn_psf(*on[1:]), "same")

    def deviance(guess: np.ndarray) -> float:
        places = rotation @ [y, x] + 42 + guess[:2, None]
        scale = np.exp(guess[2] + (guess[3] * y + guess[4] * x) / 100)
        model = scale * ndimage.map_coordinates(blurred, places) + guess[5]
        return float(2 * special.kl_div(seen[near], model.clip(min=1e-3)).sum())

    return float(optimize.minimize(deviance, np.zeros(6), method="Powell").fun)


def real_table(arguments: argparse.Namespace, pool: ProcessPoolExecutor) -> None:
    if not arguments.data:
        print("\nThe real observations need --data.")
        return
    ways = (*SMOOTHINGS, WHOLE)
    found = pool.map(galaxy, product([arguments.data], GALAXIES, ways))
    rows = [[name, *(f"{next(found):,.0f}" for _ in ways)] for name in GALAXIES]
    print_table(["Deviance on axis", *ways], rows)


PARTS = {"source": source_table, "empty": empty_table, "real": real_table}

if __name__ == "__main__":
    print_parts(__doc__, PARTS, draws=4)
