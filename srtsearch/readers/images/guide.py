"""Another telescope's image, on the sky grid of the band that it guides."""

from dataclasses import replace

import numpy as np

from srtsearch.config.values import Data
from srtsearch.data.band import Band
from srtsearch.data.coordinates import is_celestial
from srtsearch.errors import InputError
from srtsearch.readers.fits_file import Image, read_plane, tell_choice
from srtsearch.readers.images.maps import on_pixels_of
from srtsearch.readers.sky import check_on_sky, wcs_header


def read_guide(data: Data, band: Band, notes: list[str]) -> np.ndarray:
    """Summed into each pixel of the sky, `[Y, X]`; NaN where it shows nothing."""
    image = read_plane(data)
    tell_choice(image, notes)
    for name, wcs in ((image.name, image.wcs), (f"band {band.name}", band.wcs)):
        if not is_celestial(wcs):
            raise InputError(f"bands.{band.name}.guide: {name} has no sky coordinates to match by")
    check_on_sky(image)
    shape, origin = band.observation.response.efficiency.shape, band.observation.origin
    sky = Image(np.zeros(shape), wcs_header(band.wcs, origin), f"band {band.name}")
    finite = np.where(np.isfinite(image.values), image.values, np.nan)
    return on_pixels_of(sky, replace(image, values=finite), "total", notes).clip(min=0)
