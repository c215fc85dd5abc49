"""From pixels to sky coordinates."""

import numpy as np
from astropy.wcs import WCS

from srtsearch.instrument.psf import Numbers


def is_celestial(wcs: WCS | None) -> bool:
    return wcs is not None and bool(wcs.has_celestial)


def ra_and_dec(wcs: WCS | None, index: Numbers) -> tuple[float, float] | None:
    """ICRS, in degrees, of an index `(y, x)`."""
    if wcs is None or not is_celestial(wcs):
        return None
    place = wcs.pixel_to_world(index[1], index[0]).icrs
    return (float(place.ra.deg), float(place.dec.deg)) if np.isfinite(place.ra.deg) else None


def place_text(given: Numbers, wcs: WCS | None, index: Numbers, digits: int) -> str:
    """A position as the configuration takes it. `given` is its index in the pixels that `x` and
    `y` count there, and `index` that on the grid of `wcs`."""
    text = f"x={given[1] + 1:.{digits}f}, y={given[0] + 1:.{digits}f}"
    if sky := ra_and_dec(wcs, index):
        text += f" (ra={sky[0]:.6f}, dec={sky[1]:.6f})"
    return text
