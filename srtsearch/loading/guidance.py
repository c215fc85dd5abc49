"""One band as the guide of another."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import product

import numpy as np

from srtsearch.analysis.result import Result
from srtsearch.analysis.skies import places_on, sampled
from srtsearch.config.schema import Config
from srtsearch.errors import InputError
from srtsearch.model.psf import filled
from srtsearch.readers.band import Band

# This share of the guide's mean is added, so that its empty sky does not pin the nebula to 0.
FLOOR = 0.05
SHARED_SIGMAS = 6


def guided(band: Band, guide: Band, result: Result) -> Band:
    """The band with the guide's nebula on its own sky."""
    places = places_on(band, guide, margin=True) + np.reshape(guide.observation.origin, (2, 1, 1))
    image = filled(sampled(result.sky, places))
    image = image + FLOOR * image[band.observation.window].mean()
    image = image / image.max() if image.max() > 0 else np.ones(image.shape)
    return replace(band, observation=replace(band.observation, guide=image))


def check_guides(config: Config, bands: Mapping[str, Band]) -> None:
    """Photons that a guide has seen would not be held out, and cross-validation would be fooled."""
    for name, band in bands.items():
        for guide in config.guides_of(name):
            if _same_files(config, name, guide) or _one_holds_the_other(band, bands[guide]):
                raise InputError(
                    f"bands.{name}.guide: {name} and {guide} share photons, so the guide would "
                    "know the held-out ones; give them energies that do not overlap"
                )
            seen = np.where(bands[guide].observation.observed, 1, np.nan)
            if np.isnan(sampled(seen, places_on(band, bands[guide], margin=False))).all():
                raise InputError(f"bands.{name}.guide: {guide} shows another part of the sky")


def _same_files(config: Config, *names: str) -> bool:
    files = [
        {
            (data.sha256, data.extension)
            for each in config.detectors_of(name).values()
            for data in (each.counts or (each.events,))
            if data
        }
        for name in names
    ]
    lows, highs = zip(*(config.bands[name].energy or (0, np.inf) for name in names), strict=True)
    return bool(files[0] & files[1]) and max(lows) < min(highs)


def _one_holds_the_other(*bands: Band) -> bool:
    """A broad band's image has at least its part's counts everywhere, and that part's noise."""
    for first, second in product(*(band.observation.counts for band in bands)):
        if first.shape == second.shape and ((first >= second).all() or (first <= second).all()):
            agree = np.sign(_noise(first)) * np.sign(_noise(second))
            if agree.sum() > SHARED_SIGMAS * np.sqrt(np.count_nonzero(agree)):
                return True
    return False


def _noise(cube: np.ndarray) -> np.ndarray:
    """The chequered part of each block of four pixels, in which a PSF leaves next to no signal."""
    return np.diff(np.diff(cube, axis=1)[:, ::2], axis=2)[:, :, ::2]
