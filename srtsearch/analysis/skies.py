"""Moving an image from one band's pixels to another's."""

import numpy as np
from astropy.wcs.utils import pixel_to_pixel
from scipy import ndimage

from srtsearch.data.band import Band
from srtsearch.data.coordinates import is_celestial
from srtsearch.data.position import Position
from srtsearch.errors import InputError


def places_on(band: Band, other: Band, margin: bool) -> np.ndarray:
    """The indices `[2, y, x]` on `other`'s field of `band`'s pixels, with its margin or without."""
    observation = band.observation
    shape = observation.response.efficiency.shape if margin else observation.mask.shape[1:]
    pixels = np.indices(shape) - np.reshape(observation.origin, (2, 1, 1)) * margin
    if is_celestial(band.wcs) and is_celestial(other.wcs):
        return np.round(pixel_to_pixel(band.wcs, other.wcs, *pixels[::-1])[::-1], 4)
    if observation.mask.shape[1:] != other.observation.mask.shape[1:]:
        raise InputError(
            f"bands {band.name} and {other.name} differ in shape, and have no sky coordinates to "
            "be matched by"
        )
    return pixels


def shares_first_source(band: Band, other: Band) -> bool:
    """Tell whether both have a first source, and at the same place."""
    if not (band.observation.sources and other.observation.sources):
        return False
    pixel = band.observation.sources[0].within(band.observation.shape).pixel
    there = Position.of(places_on(band, other, margin=False)[:, *pixel])
    return there.distance_to(other.observation.sources[0]) < 3 * other.observation.core_width


def sampled(image: np.ndarray, places: np.ndarray) -> np.ndarray:
    """NaN where the image is, and beyond it."""
    values, known = (
        ndimage.map_coordinates(each, places, order=1, mode="grid-constant")
        for each in (np.nan_to_num(image), np.isfinite(image) * 1.0)
    )
    return values / np.where(known > 0.5, known, np.nan)
