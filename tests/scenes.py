"""Small, oblong, lopsided observations, so that a swapped or mirrored axis shows."""

import numpy as np
import yaml
from astropy.io import fits
from astropy.wcs import WCS
from scipy.signal import fftconvolve

from srtsearch.config.loading import load_config
from srtsearch.data.observation import Observation
from srtsearch.data.position import Position
from srtsearch.instrument.psf import Psf
from srtsearch.instrument.response import ConvolutionResponse
from srtsearch.instrument.varying import interpolated
from srtsearch.loading.band import load_band
from srtsearch.model.problem import Problem
from srtsearch.search.folds import Folds
from srtsearch.store.observation import band_bytes, read_band

HEIGHT, WIDTH = 18, 24
SOURCE = {"x": 11, "y": 8}
FLUX = np.array([2000.0, 30000, 9000, 500])
LIVE = [0.9, 0.7, 0.8, 0.95]


def psf(size=15, width=1.5):
    y, x = np.indices((size, size)) - size // 2
    image = (1 + (x * x + 1.5 * y * y) / width**2) ** -1.5 * (1 + 0.3 * np.tanh(x / 2 + y / 3))
    return image / image.sum()


def nebula():
    y, x = np.indices((HEIGHT, WIDTH))
    return 300 * np.exp(-((x - 14) ** 2) / 18 - (y - 9) ** 2 / 10)


def counts(seed=0, sky=None, flux=FLUX, kernel=None, background=0.5):
    cube = np.repeat((nebula() if sky is None else sky)[None], len(flux), axis=0)
    cube[:, SOURCE["y"] - 1, SOURCE["x"] - 1] += flux
    kernel = psf() if kernel is None else kernel
    rate = fftconvolve(cube, kernel[None], "same", axes=(1, 2)).clip(min=0) + background
    weight = np.reshape(LIVE[: len(flux)], (-1, 1, 1)) / len(flux)
    return np.random.default_rng(seed).poisson(rate * weight)


def header(**changes):
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval = ["RA---TAN", "DEC--TAN"], [83.6, 22.0]
    wcs.wcs.crpix, wcs.wcs.cdelt = [9, 7], [-2 / 3600, 2 / 3600]
    result = wcs.to_header()
    result.update(changes)
    return result


def settings(top=None, **detector):
    """A configuration of arrays. Keywords replace the detector's keys; `top` replaces others."""
    keys = {"counts": counts(), "psf": psf(), "livetime": LIVE, "background": 0.5} | detector
    keys = {key: value for key, value in keys.items() if value is not None}
    return {"source": SOURCE, "margin": 3, "detectors": {"a": keys}} | (top or {})


def band(top=None, **detector):
    return load_band(load_config(settings(top, **detector)), "all")


def fold(band, folds, number=0):
    """The training photons of a fold, as they have calibrated themselves."""
    training = Folds(band.observation.counts, folds, 0).training(band.observation, number)
    return band.calibration.for_fold(training)


def stored(band, folder):
    """The band after a trip through its file."""
    (folder / "band.npz").write_bytes(band_bytes(band))
    return read_band(folder / "band.npz")


def write(folder, **top):
    """The scene as files, in two bands, and its configuration's path."""
    folder.mkdir(parents=True, exist_ok=True)
    fits.writeto(folder / "psf.fits", psf())
    bands = {}
    for seed, name in enumerate(("soft", "<b>")):
        fits.writeto(folder / f"counts{seed}.fits", counts(seed).astype(np.int32), header())
        bands[name] = {"detectors": {"a": {"counts": f"counts{seed}.fits"}}}
    content = {
        "source": SOURCE,
        "margin": 3,
        "detectors": {"a": {"psf": "psf.fits", "livetime": LIVE, "background": 0.5}},
        "bands": bands,
        "search": {"mu": {"min": 1e-7, "max": 1e-1}, "gamma": [1e-9, 1e-3], "folds": 3},
    }
    (folder / "scene.yaml").write_text(yaml.safe_dump(content | top, sort_keys=False))
    return folder / "scene.yaml"


def random_observation(seed):
    """Any number of detectors, phases and sources, with masks, exposure maps and odd PSFs."""
    random = np.random.default_rng(seed)
    detectors, phases = random.integers(1, 3), random.integers(1, 4)
    height, width = random.integers(5, 12, 2)
    margin = random.integers(0, 4)
    psfs = []
    for _ in range(detectors):
        shape = random.integers(1, 30, 2)
        centre = random.integers(0, shape)
        y, x = np.indices(shape) - centre[:, None, None]
        image = random.uniform(0.5, 1, shape) / (1 + (x * x + y * y) / 2) ** 1.5
        psfs.append(Psf(image / image.sum(), tuple(centre)))
    mask = random.random((detectors, height, width)) > 0.1
    mask[:, 2, 3] = True
    exposure = random.uniform(0.5, 2, (detectors, height + 2 * margin, width + 2 * margin))
    parts = {
        "response": ConvolutionResponse(psfs, mask, exposure),
        "weight": random.uniform(0.1, 0.4, (detectors, phases)),
        "background": mask * random.choice([0.01, 2.0]),
        "mask": mask,
        "sources": (Position(2, 3),)[: random.integers(0, 2)],
    }
    empty = Problem(Observation(np.zeros((detectors, phases, height, width)), **parts))
    truth = np.append(
        random.gamma(0.5, 10 ** random.uniform(0, 3), empty.pixels),
        random.uniform(0, 10 ** random.uniform(2, 5), empty.pulsed_flux.size),
    )
    return Observation(random.poisson(empty.expected(truth).cube()) * mask[:, None], **parts)


def varying_observation(seed):
    """The same, but that the first detector's PSF changes from corner to corner."""
    observation = random_observation(seed)
    sky = observation.response.efficiency.shape
    corners = np.array(list(np.ndindex(2, 2))) * np.subtract(sky, 1)
    psfs = [Psf(np.rot90(psf(9, 1 + turn / 2), turn), (4, 4)) for turn in range(4)]
    return observation.with_psfs({0: interpolated(psfs, corners, sky)[0]})


def explicit_matrix(response):
    """`T[c, Y, X, y, x]` straight from its definition."""
    detectors, height, width = response.mask.shape
    sky = response.exposure.shape[1:]
    margin = (sky[0] - height) // 2
    matrix = np.zeros((detectors, *sky, height, width))
    for c, sky_y, sky_x, y, x in np.ndindex(matrix.shape):
        local = response.psfs[c].at((sky_y, sky_x))
        image, centre = local.image, local.centre
        row, column = centre[0] + y + margin - sky_y, centre[1] + x + margin - sky_x
        if 0 <= row < image.shape[0] and 0 <= column < image.shape[1]:
            matrix[c, sky_y, sky_x, y, x] = image[row, column]
    return matrix * response.mask[:, None, None] * response.exposure[..., None, None]


def write_folder(folder, seed=0):
    """The scene as the files of a folder for `init`."""
    folder.mkdir(parents=True)
    fits.writeto(folder / "counts.fits", counts(seed).sum(axis=0).astype(np.int32), header())
    fits.writeto(folder / "psf.fits", psf())
    return folder
