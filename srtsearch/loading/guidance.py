"""A band's guide: another band's nebula, or another telescope's image."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import product

import numpy as np
from scipy import ndimage

from srtsearch.analysis.band import CalibratedBand
from srtsearch.analysis.skies import places_on, sampled
from srtsearch.config.schema import Config
from srtsearch.config.values import Data
from srtsearch.data.band import Band
from srtsearch.data.observation import Observation
from srtsearch.errors import InputError
from srtsearch.instrument.psf import filled, radii
from srtsearch.readers.images.guide import read_guide

# This share of the guide's mean is added, so that its empty sky does not pin the nebula to 0.
FLOOR = 0.05
SHARED_SIGMAS = 6
# In cores of the band's PSF, which is the wider one.
SOURCE_RADIUS = 1.0
# In pixels.
BLURS = np.geomspace(0.4, 6.4, 13)


def guided(band: CalibratedBand, guide: Band, sky: np.ndarray) -> CalibratedBand:
    """Return the band with the guide's deconvolved `sky` on its own."""
    places = places_on(band, guide, margin=True) + np.reshape(guide.observation.origin, (2, 1, 1))
    return _with_guide(band, filled(sampled(sky, places)))


def with_its_guide_file(band: CalibratedBand, config: Config) -> CalibratedBand:
    """That image still has its noise and its point sources, which the nebula must not take on."""
    if (data := config.bands[band.name].guide_file) is None:
        return band
    observation, notes, key = band.observation, list(band.notes), f"bands.{band.name}.guide"
    image = read_guide(data, band, notes)
    field = image[observation.window]
    if not np.nansum(field[observation.observed]) > 0:
        raise InputError(f"{key}: {data} shows no emission within the band's field")
    # Rebinned counts are whole but for rounding.
    if _one_holds_the_other(observation.counts.sum(axis=1), np.nan_to_num([field]).round(2)):
        raise InputError(
            f"{key}: {data} holds the band's own photons, so the guide would know the held-out "
            "ones; give another observation, or other energies"
        )
    if (covered := np.isfinite(field[observation.observed]).mean()) < 0.95:
        notes.append(f"{data}: covers {covered:.0%} of the field, and is continued flat beyond")
    image = _without_sources(image, observation)
    if blur := _noise_blur(image):
        notes.append(f"{data}: blurred by {blur:.2g} pixels against its noise")
    image = ndimage.gaussian_filter(image, blur, mode="nearest")
    return _with_guide(replace(band, notes=tuple(notes)), image)


def _with_guide(band: CalibratedBand, image: np.ndarray) -> CalibratedBand:
    image = image + FLOOR * image[band.observation.window].mean()
    image = image / image.max() if image.max() > 0 else np.ones(image.shape)
    return replace(band, observation=replace(band.observation, guide=image))


def _without_sources(image: np.ndarray, observation: Observation) -> np.ndarray:
    """Those that the band fits. Pixels that it lacks are filled in too."""
    holes = np.zeros(image.shape, bool)
    for position in observation.sources:
        holes |= (
            radii(image.shape, observation.on_sky(position))
            < SOURCE_RADIUS * observation.core_width + 1
        )
    if not np.isfinite(image[~holes]).any():
        return filled(image)
    image = filled(np.where(holes, np.nan, image))
    return np.where(holes, ndimage.gaussian_filter(image, observation.core_width), image)


def _noise_blur(image: np.ndarray) -> float:
    """The sigma under which each pixel's neighbours predict it best; 0 if that is the least."""
    variance = ndimage.gaussian_filter(image, BLURS[-1]) + FLOOR * image.mean() + 1e-300
    errors = []
    for blur in BLURS:
        own = ndimage.gaussian_filter1d(np.eye(1, 101, 50)[0], blur).max() ** 2
        others = (ndimage.gaussian_filter(image, blur) - own * image) / (1 - own)
        errors.append(np.mean((image - others) ** 2 / variance))
    best = int(np.argmin(errors))
    return float(BLURS[best]) if best else 0.0


def check_guides(config: Config, bands: Mapping[str, Band]) -> None:
    """Photons that a guide has seen would not be held out, and cross-validation would be fooled."""
    for name, band in bands.items():
        for guide in config.guides_of(name):
            cubes = (each.observation.counts for each in (band, bands[guide]))
            if _same_files(config, name, guide) or _one_holds_the_other(*cubes):
                raise InputError(
                    f"bands.{name}.guide: {name} and {guide} share photons, so the guide would "
                    "know the held-out ones; give them energies that do not overlap"
                )
            seen = np.where(bands[guide].observation.observed, 1, np.nan)
            if np.isnan(sampled(seen, places_on(band, bands[guide], margin=False))).all():
                raise InputError(f"bands.{name}.guide: {guide} shows another part of the sky")


def _photons(config: Config, band: str) -> list[Data]:
    detectors = config.detectors_of(band).values()
    return [data for each in detectors for data in (each.counts or (each.events,)) if data]


def _same_files(config: Config, *names: str) -> bool:
    files = [{(data.sha256, data.extension) for data in _photons(config, name)} for name in names]
    lows, highs = zip(*(config.bands[name].energy or (0, np.inf) for name in names), strict=True)
    return bool(files[0] & files[1]) and max(lows) < min(highs)


def _one_holds_the_other(*stacks: np.ndarray) -> bool:
    """A broad band's image has at least its part's counts everywhere, and that part's noise."""
    for first, second in product(*stacks):
        if first.shape == second.shape and ((first >= second).all() or (first <= second).all()):
            agree = np.sign(_noise(first)) * np.sign(_noise(second))
            if agree.sum() > SHARED_SIGMAS * np.sqrt(np.count_nonzero(agree)):
                return True
    return False


def _noise(cube: np.ndarray) -> np.ndarray:
    """The chequered part of each block of four pixels, in which a PSF leaves next to no signal."""
    return np.diff(np.diff(cube, axis=-2)[..., ::2, :], axis=-1)[..., ::2]
