"""Positions on the sky and on pixel grids."""

import numpy as np
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.wcs import WCS
from astropy.wcs.utils import proj_plane_pixel_scales

from srtsearch.config.values import Position
from srtsearch.errors import InputError
from srtsearch.readers.fits_file import Image, size_text


def is_celestial(wcs: WCS | None) -> bool:
    return wcs is not None and bool(wcs.has_celestial)


def pixel_arcsec(wcs: WCS | None) -> np.ndarray | None:
    """A pixel's `(height, width)` in arcseconds, if the coordinates are celestial."""
    return proj_plane_pixel_scales(wcs)[::-1] * 3600 if is_celestial(wcs) else None


def pixel_of(position: Position, wcs: WCS | None, key: str) -> tuple[float, float]:
    """The index `(y, x)`, from 0."""
    if position.x is not None and position.y is not None:
        return position.y - 1, position.x - 1
    if wcs is None or not is_celestial(wcs):
        raise InputError(f"{key}: ra and dec need data with sky coordinates; give x and y")
    x, y = wcs.world_to_pixel(SkyCoord(position.ra, position.dec, unit=units.deg))
    return float(y), float(x)


def check_alignment(image: Image, reference: Image, border: int = 0) -> str | None:
    """Refuse an image that lies a pixel or more from the reference; describe a smaller offset.

    `border` is the margin that `image` has around the reference's field.
    """
    if image.wcs is None or reference.wcs is None:
        return None
    if not (is_celestial(image.wcs) and is_celestial(reference.wcs)):
        return None
    height, width = reference.values.shape[-2:]
    x, y = np.array([0, 0, width - 1, width - 1]), np.array([0, height - 1, 0, height - 1])
    there = reference.wcs.world_to_pixel(image.wcs.pixel_to_world(x + border, y + border))
    offset = np.nan_to_num(np.hypot(there[0] - x, there[1] - y), nan=np.inf).max()
    if offset >= 1 - 1e-6:
        raise InputError(
            f"{image.name}: offset by {offset:.2f} pixels on the sky from {reference.name}; "
            "bin or reproject both onto one grid"
        )
    if offset < 0.01:
        return None
    return f"{image.name} is offset by {offset:.2f} pixel from {reference.name}; used as it is"


def check_same_size(image: Image, reference: Image) -> None:
    if image.values.shape[-2:] != reference.values.shape[-2:]:
        raise InputError(
            f"{image.name}: its shape is {size_text(image.values.shape)}, but {reference.name} "
            f"has {size_text(reference.values.shape)}; they must match"
        )
