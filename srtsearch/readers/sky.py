"""Positions on the sky and on pixel grids."""

import numpy as np
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS
from astropy.wcs.utils import proj_plane_pixel_scales, wcs_to_celestial_frame

from srtsearch.config.values import Coordinates
from srtsearch.data.coordinates import is_celestial, ra_and_dec
from srtsearch.errors import InputError
from srtsearch.readers.fits_file import Image, size_text
from srtsearch.readers.missions import mission_of
from srtsearch.readers.units import size_in


def pixel_arcsec(wcs: WCS | None) -> np.ndarray | None:
    """A pixel's `(height, width)` in arcseconds, if the coordinates' unit is known."""
    if wcs is None:
        return None
    unit = 3600 if is_celestial(wcs) else size_in("arcsec", wcs.wcs.cunit[0])
    if not unit and wcs.wcs.name and (mission := mission_of(fits.Header(), wcs.wcs.name)):
        unit = mission.unit
    return proj_plane_pixel_scales(wcs)[::-1] * unit if unit else None


def check_on_sky(image: Image) -> None:
    middle = (np.array(image.values.shape[-2:]) - 1) / 2
    if is_celestial(image.wcs) and ra_and_dec(image.wcs, middle) is None:
        raise InputError(
            f"{image.name}: its WCS is broken (its middle is off the sky); mend or remove it"
        )


def scaled(wcs: WCS, step: float) -> WCS:
    """The same WCS, changed in place to pixels `step` times as large."""
    if wcs.wcs.has_cd():
        wcs.wcs.cd = wcs.wcs.cd * step
    else:
        wcs.wcs.cdelt = wcs.wcs.cdelt * step
    wcs.wcs.set()
    return wcs


def wcs_header(wcs: WCS | None, origin: tuple[int, int] = (0, 0)) -> fits.Header:
    """The header of a grid on which the WCS's first pixel has the index `origin`."""
    if wcs is None:
        return fits.Header()
    header = wcs.to_header(relax=True)
    # Two WCS axes also serve cubes, where a WCSAXES of 2 would be invalid.
    del header["WCSAXES"]
    header["CRPIX1"] += origin[1]
    header["CRPIX2"] += origin[0]
    return header


def pixel_of(position: Coordinates, wcs: WCS | None, key: str) -> tuple[float, float]:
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
