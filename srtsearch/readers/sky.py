"""Positions on the sky and on pixel grids."""

import numpy as np
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.wcs import WCS
from astropy.wcs.utils import proj_plane_pixel_scales, wcs_to_celestial_frame

from srtsearch.config.values import Position
from srtsearch.errors import InputError
from srtsearch.readers.fits_file import Image, size_text


def is_celestial(wcs: WCS | None) -> bool:
    return wcs is not None and bool(wcs.has_celestial)


def pixel_arcsec(wcs: WCS | None) -> np.ndarray | None:
    """A pixel's `(height, width)` in arcseconds, if the coordinates are celestial."""
    return proj_plane_pixel_scales(wcs)[::-1] * 3600 if is_celestial(wcs) else None


def scaled(wcs: WCS, step: float) -> WCS:
    """The same WCS, changed in place to pixels `step` times as large."""
    if wcs.wcs.has_cd():
        wcs.wcs.cd = wcs.wcs.cd * step
    else:
        wcs.wcs.cdelt = wcs.wcs.cdelt * step
    wcs.wcs.set()
    return wcs


def pixel_of(position: Position, wcs: WCS | None, key: str) -> tuple[float, float]:
    """The index `(y, x)`, from 0."""
    if position.x is not None and position.y is not None:
        return position.y - 1, position.x - 1
    if wcs is None or not is_celestial(wcs):
        raise InputError(f"{key}: ra and dec need data with sky coordinates; give x and y")
    x, y = wcs.world_to_pixel(SkyCoord(position.ra, position.dec, unit=units.deg))
    return float(y), float(x)


def turn_between(own: WCS, other: WCS) -> np.ndarray:
    """The rotation or reflection that takes a direction `(y, x)` on one grid to the other."""

    def axes(wcs: WCS) -> np.ndarray:
        matrix = wcs.pixel_scale_matrix[[wcs.wcs.lng, wcs.wcs.lat]]
        return matrix / np.linalg.norm(matrix, axis=0)

    between = np.eye(2)
    if own.wcs.lngtyp != other.wcs.lngtyp:
        # North is another way in another frame. Only `other` is sure to say where on the sky it is.
        here = other.pixel_to_world(*other.wcs.crpix - 1)
        there = here.transform_to(wcs_to_celestial_frame(own))
        angle = here.position_angle(there.directional_offset_by(0, 1 * units.arcsec)).rad
        between = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    return np.linalg.solve(axes(other), between @ axes(own))[::-1, ::-1]


def check_same_size(image: Image, reference: Image) -> None:
    if image.values.shape[-2:] != reference.values.shape[-2:]:
        raise InputError(
            f"{image.name}: its shape is {size_text(image.values.shape)}, but {reference.name} "
            f"has {size_text(reference.values.shape)}; they must match, or both have sky "
            "coordinates"
        )
