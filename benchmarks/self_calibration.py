"""How good the image is when the calibration has to come from the photons.

python benchmarks/self_calibration.py [--data FOLDER] [--only PART...]
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
from accuracy import FIELD, SHARP, other_sky
from astropy.io import fits
from astropy.wcs.utils import pixel_to_pixel
from common import print_parts, print_table, sweep_here
from scipy import ndimage, signal

from srtsearch.analysis.band import calibration_record
from srtsearch.analysis.comparison import relative_distance
from srtsearch.analysis.psf_width import half_power_diameter
from srtsearch.config.loading import load_config
from srtsearch.instrument.profile import King, Profile
from srtsearch.instrument.psf import radii
from srtsearch.loading.band import load_band
from srtsearch.simulation import crab

KING = Profile((King(1, 2.5, 1.8),))


def crab_case(case: tuple[Path | None, str]) -> list[object]:
    """The Crab's soft band, drawn anew with one thing left for the photons to tell."""
    data, name = case
    simulation, psf = crab.simulate("soft"), crab.psf("hxi1")
    sky, flux = simulation.nebula, simulation.flux
    if data:
        sky, flux = (fits.getdata(data / "crab-sim/soft-truth.fits", each) for each in (0, "FLUX"))
        psf = np.pad(fits.getdata(data / "crab-sim/psf-hxi1.fits"), (0, 1))
    rate = signal.fftconvolve(sky, psf, "same")[FIELD] + flux[:, None, None] * psf[:-1, :-1]
    live, header = np.array(crab.LIVETIME["hxi1"]), crab.field_wcs().to_header()
    keys = {"psf": psf, "livetime": live, "background": 0.002}
    if "50%" in name:
        # A counter that each recorded event blinds for the same time.
        totals = rate.sum(axis=(1, 2))
        live = 1 / (1 + totals / totals.mean())
        header["DEADC"] = live.mean()
    keys |= {
        "Everything given": {},
        "Pulsed PSF, 50% live, the mean in every phase": {"psf": "pulsed", "livetime": live.mean()},
        "Pulsed PSF, 50% live, from DEADC": {"psf": "pulsed", "livetime": "auto"},
        "A Gaussian, refined": {"psf": {"fwhm": 5, "refine": True}},
        "The PSF cut to 25 pixels, refined": {"psf": {"file": psf[28:53, 28:53], "refine": True}},
        "psf: mission": {"psf": {"mission": "hitomi"}},
        "psf: mission, refined": {"psf": {"mission": "hitomi", "refine": True}},
        "100 counts per pixel more, background: auto": {"background": "auto"},
        "No background, background: auto": {"background": "auto"},
    }[name]
    rate = (rate + (100 if name.startswith("100") else 0.002)) * live[:, None, None] / len(live)
    keys["counts"] = fits.PrimaryHDU(np.random.default_rng(0).poisson(rate), header)
    settings = {"source": {"x": 41, "y": 41}, "detectors": {"a": keys}}
    result = sweep_here(load_config(settings, SHARP))[1]
    level = result.analysis["calibration"]["detectors"]["a"]["background"]
    return [
        name,
        relative_distance(result.nebula, sky[FIELD]),
        f"{level:.3g}",
        ", ".join(result.flags),
    ]


def crab_table(arguments: argparse.Namespace, pool: ProcessPoolExecutor) -> None:
    names = (
        *("Everything given", "Pulsed PSF, 50% live, the mean in every phase"),
        *(
            "Pulsed PSF, 50% live, from DEADC",
            "A Gaussian, refined",
            "The PSF cut to 25 pixels, refined",
        ),
        *("psf: mission", "psf: mission, refined"),
        *("100 counts per pixel more, background: auto", "No background, background: auto"),
    )
    rows = pool.map(crab_case, [(arguments.data, name) for name in names])
    print_table(["Crab, soft", "Error", "Background", "Flags"], rows)


def star_field(sky: np.ndarray, stars: int, seed: int) -> tuple[dict, np.ndarray]:
    """The settings of a sky under stars of 300 to 10,000 counts, and their indices."""
    random, places = np.random.default_rng([seed, 1]), np.zeros((0, 2))
    rate = signal.fftconvolve(sky, KING.psf((1, 1), 99).image, "same")[FIELD].clip(min=0) + 0.2
    counts = np.random.default_rng(seed).poisson(rate)
    while len(places) < stars:
        place = random.uniform(6, 73, 2)
        if (np.hypot(*(places - place).T) > 8).all():
            places, pixel = np.vstack([places, place]), np.rint(place).astype(int)
            image = KING.psf((1, 1), 99, place - pixel).around(pixel, rate.shape)
            counts += random.poisson(10 ** random.uniform(2.5, 4) * image)
    detector = {"counts": counts, "psf": KING.psf((1, 1), 99).image, "background": 0.2}
    return {"source": "all", "detectors": {"a": detector}}, places


def sky_of(name: str, counts: float) -> np.ndarray:
    sky = crab.torus_and_jet() if name == "torus" else other_sky(name)
    return sky * counts / sky.sum()


def shell_case(seed: int) -> list[float]:
    sky = sky_of("shell", 5e4)
    (bare, _), (starry, places) = (star_field(sky, stars, seed) for stars in (0, 9))
    true = [{"x": x + 1, "y": y + 1, "pulsed": False} for y, x in places]
    cases = (bare | {"source": "none"}, starry, starry | {"source": true})
    results = [sweep_here(load_config(each, SHARP))[1] for each in cases]
    found = np.array([(each["y"] - 1, each["x"] - 1) for each in results[1].analysis["sources"]])
    hits = (np.linalg.norm(found[:, None] - places, axis=2).min(axis=0) < 1.5).sum()
    return [
        *(relative_distance(each.nebula, sky[FIELD]) for each in results),
        hits,
        len(found) - hits,
    ]


def false_sources(case: tuple[str, float, int]) -> int:
    settings = star_field(sky_of(*case[:2]), 0, case[2])[0]
    return len(load_band(load_config(settings), "all").observation.sources)


def stars_table(arguments: argparse.Namespace, pool: ProcessPoolExecutor) -> None:
    means = np.mean(list(pool.map(shell_case, range(arguments.draws))), axis=0)
    header = [
        "Shell",
        "No stars",
        "Nine, source: all",
        "Nine, at their true places",
        "Found",
        "False",
    ]
    print_table(header, [["Mean error, and stars", *means]])


def lump_case(offset: float) -> list[object]:
    psf = KING.psf((1, 1), 20).image
    true = 0.88 * psf + 0.12 * ndimage.shift(psf, (0.6 * offset, 0.8 * offset), order=1)
    counts = np.random.default_rng(0).poisson(1e5 * true + 0.1)
    settings = {
        "source": "all",
        "detectors": {"a": {"counts": counts, "psf": psf, "background": "auto"}},
    }
    result = sweep_here(load_config(settings, SHARP))[1]
    share = 1 - result.analysis["source_share"]
    return [f"{offset / KING.fwhm:.1f}", share, len(result.fluxes), ", ".join(result.flags)]


def lump_table(arguments: argparse.Namespace, pool: ProcessPoolExecutor) -> None:
    header = ["A 12% lump, FWHMs from its star", "Nebula's share", "Sources", "Flags"]
    print_table(header, pool.map(lump_case, (2, 3.5, 5, 7)))


def pointing(sky: np.ndarray, shift: float, roll: float, turned_grid: bool, seed: int) -> dict:
    """A torus and its pulsar, through an oval PSF that rolls with the telescope."""
    cos, sin = np.cos(np.radians(roll)), np.sin(np.radians(roll))
    y, x = np.indices((41, 41)) - 20
    psf = (1 + (x * x + 3 * y * y) / 9) ** -1.8
    own = crab.field_wcs()
    own.wcs.pc, own.wcs.crpix = [[cos, -sin], [sin, cos]], [21, 21]
    wcs = own.deepcopy() if turned_grid else crab.field_wcs()
    wcs.wcs.crpix = [41 + shift, 41]
    # The sky and the pulsar are drawn on the pointing's own pixels, and the PSF on those too.
    places = pixel_to_pixel(wcs, crab.field_wcs(crab.MARGIN), *np.indices((120, 120))[::-1] - 20)
    seen = ndimage.map_coordinates(sky, places[::-1], order=3).clip(min=0)

    def psf_at(offsets: np.ndarray) -> np.ndarray:
        u, v = np.subtract(pixel_to_pixel(wcs, own, *offsets[::-1]), 20)
        return (
            (1 + (u * u + 3 * v * v) / 9) ** -1.8 * (np.maximum(abs(u), abs(v)) < 20.5) / psf.sum()
        )

    kernel = psf_at(np.indices((61, 61)) + np.array([10, 10 + shift])[:, None, None])
    rate = signal.fftconvolve(seen, kernel, "same")[20:-20, 20:-20] + 2e4 * psf_at(
        np.indices((80, 80))
    )
    counts = np.random.default_rng(seed).poisson(rate.clip(min=0) + 0.1)
    return {
        "counts": fits.ImageHDU(counts, wcs.to_header()),
        "psf": fits.ImageHDU(psf, own.to_header()),
        "background": 0.1,
    }


def pointings_case(case: tuple[float, float, bool, int]) -> float:
    sky, seed = sky_of("torus", 2e5), case[3]
    detectors = {
        "a": pointing(sky, 0, 0, False, 2 * seed),
        "b": pointing(sky, *case[:3], 2 * seed + 1),
    }
    settings = {
        "source": {"x": 41, "y": 41},
        "field": {"x": 41, "y": 41, "size": 80},
        "detectors": detectors,
    }
    return relative_distance(sweep_here(load_config(settings, SHARP))[1].nebula, sky[FIELD])


def pointings_table(arguments: argparse.Namespace, pool: ProcessPoolExecutor) -> None:
    cases = {
        "Aligned": (0, 0, False),
        "Offset, PSF rolled": (7.4, 30, False),
        "Offset, pixels rolled too": (7.4, 30, True),
    }
    errors = [
        np.mean(list(pool.map(pointings_case, [(*case, seed) for seed in range(arguments.draws)])))
        for case in cases.values()
    ]
    print_table(["Two pointings", *cases], [["Mean error", *errors]])


def real_table(arguments: argparse.Namespace, pool: ProcessPoolExecutor) -> None:
    if not (data := arguments.data):
        print("\nThe real observations need --data.")
        return
    band = load_band(load_config(data / "einstein-ctb109/ctb109.yaml"), "all")
    psf = band.observation.response.psfs[0]
    within = replace(psf, image=psf.image * (radii(psf.image.shape, psf.centre) * 24 <= 180))
    row = [
        calibration_record(band)["pulse"]["sigmas"],
        24 * half_power_diameter(within.image, psf.centre),
    ]
    print_table(["CTB 109: the pulse in sigmas", "Half-power diameter within 3′, in ″"], [row])


PARTS = {
    "crab": crab_table,
    "stars": stars_table,
    "lump": lump_table,
    "pointings": pointings_table,
    "real": real_table,
}

if __name__ == "__main__":
    print_parts(__doc__, PARTS, draws=3)
