"""Where a mission's dithering thins the exposure. No photons tell that from a fading nebula."""

import numpy as np

from srtsearch.config.values import Coordinates
from srtsearch.data.coordinates import is_celestial
from srtsearch.readers.fits_file import Image, header_number
from srtsearch.readers.missions import mission_of
from srtsearch.readers.sky import pixel_arcsec, pixel_of

POINTING_KEYS = (("RA_PNT", "DEC_PNT"), ("RA_NOM", "DEC_NOM"))


def aim_point(image: Image, of: Image | None = None) -> tuple[np.ndarray, str] | None:
    """Return the index `(y, x)` on the image at which `of` was aimed, and the keywords for it."""
    for keys in POINTING_KEYS if is_celestial(image.wcs) else ():
        ra, dec = (header_number((of or image).header, key) for key in keys)
        if ra is not None and dec is not None and abs(dec) <= 90:
            index = np.array(pixel_of(Coordinates(ra=ra, dec=dec), image.wcs, "axis"))
            if np.isfinite(index).all():
                return index, " and ".join(keys)
    return None


def thinly_exposed(
    image: Image, target: np.ndarray, places: np.ndarray | None = None
) -> np.ndarray:
    """Return the pixels `[y, x]` that dithering takes off the detector for part of the time.

    There are none if that is unknown, or if the index `target` is itself among them. `places`
    are other indices `[2, y, x]` to be judged in place of the image's own.
    """
    mission, pixel = mission_of(image.header), pixel_arcsec(image.wcs)
    shape = image.values.shape[-2:] if places is None else places.shape[1:]
    if not (mission and mission.even_radius and pixel is not None and (aim := aim_point(image))):
        return np.zeros(shape, bool)
    reach = 60 * mission.even_radius
    if np.hypot(*(target - aim[0]) * pixel) > reach:
        return np.zeros(shape, bool)
    places = np.indices(shape) if places is None else places
    return np.asarray(np.hypot(*((places.T - aim[0]) * pixel).T) > reach)
