"""A PSF file, made fit for the image's pixels."""

import numpy as np
from astropy import units
from astropy.wcs import WCS
from scipy.interpolate import CubicSpline
from scipy.special import ndtr

from srtsearch.config.values import Data
from srtsearch.errors import InputError
from srtsearch.model.response import Psf
from srtsearch.readers.fits_file import Image, read_plane, size_text
from srtsearch.readers.sky import is_celestial, pixel_arcsec

# Pixel sizes that agree this well are the same size, written with fewer digits.
SAME_SCALE = 1e-3


def read_psf(
    file: Data, center: tuple[float, float] | None, wcs: WCS | None, reach: int, notes: list[str]
) -> Psf:
    """Clip, centre, resample and normalise. `reach` is the largest offset that can matter."""
    image = read_plane(file)
    values = _non_negative(image, notes)
    centre = _centre(values, center, image.name)
    zoom = np.ones(2)
    own, wanted = _pixel_size(image), pixel_arcsec(wcs)
    if own is not None and wanted is not None and np.abs(wanted / own - 1).max() > SAME_SCALE:
        zoom = wanted / own
        if zoom.min() < 0.05 or (zoom > values.shape).any():
            raise InputError(
                f"{image.name}: its header gives pixels of {own[1]:.4g} arcsec against the "
                f"image's {wanted[1]:.4g}; correct or remove its CDELT and CUNIT"
            )
        notes.append(
            f"{image.name}: resampled from {own[1]:.4g} to {wanted[1]:.4g} arcsec per pixel"
        )
    if _is_turned(image.wcs, wcs):
        notes.append(f"{image.name}: its axes point another way than the image's; it is not turned")
    values = values / values.sum()
    if (zoom == 1).all() and (centre == np.rint(centre)).all():
        return Psf(values, (int(centre[0]), int(centre[1])))
    return resample(values, centre, zoom, reach)


def gaussian_psf(fwhm: float, reach: int) -> Psf:
    half = min(int(2.5 * fwhm) + 1, reach)
    edges = (np.arange(-half, half + 2) - 0.5) * np.sqrt(8 * np.log(2)) / fwhm
    line = np.diff(ndtr(edges))
    return Psf(np.outer(line, line), (half, half))


def resample(values: np.ndarray, centre: np.ndarray, zoom: np.ndarray, reach: int) -> Psf:
    """Rebin onto pixels `zoom` times as large, one of them centred on `centre`.

    Differences of the interpolated cumulative sum conserve flux and add no blur. Pixels past
    `reach` are dropped, without giving their share to the others.
    """
    middle = []
    for axis in (0, 1):
        length = values.shape[axis]
        before, after = (
            min(int(np.ceil(extent / zoom[axis] - 0.5)), reach)
            for extent in (centre[axis] + 0.5, length - 0.5 - centre[axis])
        )
        edges = centre[axis] + 0.5 + (np.arange(-before, after + 2) - 0.5) * zoom[axis]
        cumulative = np.insert(values.cumsum(axis), 0, 0, axis)
        spline = CubicSpline(np.arange(length + 1), cumulative, axis=axis)
        values = np.diff(spline(edges.clip(0, length)), axis=axis)
        middle.append(before)
    clipped = values.clip(min=0)
    return Psf(clipped * (values.sum() / clipped.sum()), (middle[0], middle[1]))


def _non_negative(image: Image, notes: list[str]) -> np.ndarray:
    if np.isinf(image.values).any():
        raise InputError(f"{image.name}: the PSF has infinite values")
    if blank := int(np.isnan(image.values).sum()):
        notes.append(f"{image.name}: {blank} NaN pixels of the PSF count as 0")
    values = np.nan_to_num(image.values)
    positive = values.clip(min=0)
    if not positive.any():
        raise InputError(f"{image.name}: the PSF has no positive pixel")
    if (values < 0).any():
        share = (positive - values).sum() / positive.sum()
        notes.append(f"{image.name}: negative pixels clipped to 0, {100 * share:.3g}% of the PSF")
    return positive


def _centre(values: np.ndarray, center: tuple[float, float] | None, name: str) -> np.ndarray:
    if center is None:
        # Of equally bright pixels, as in a flat-topped PSF, take the most central.
        brightest = np.argwhere(values == values.max())
        spread = ((brightest - brightest.mean(axis=0)) ** 2).sum(axis=1)
        return brightest[spread.argmin()].astype(float)
    centre = np.array(center[::-1]) - 1
    if (centre < -0.5).any() or (centre > np.array(values.shape) - 0.5).any():
        raise InputError(
            f"{name}: center {list(center)} is outside its {size_text(values.shape)}; "
            "give [x, y], counted from 1"
        )
    return centre


def _pixel_size(image: Image) -> np.ndarray | None:
    """Arcseconds `(height, width)`, from a WCS or from bare CDELT keys."""
    if is_celestial(image.wcs):
        return pixel_arcsec(image.wcs)
    step = image.header.get("CDELT1", image.header.get("CD1_1"))
    unit = str(image.header.get("CUNIT1", "")).strip().lower()
    # CDELT = 1 with no unit is the FITS default, and says nothing.
    if not isinstance(step, int | float) or not step or (abs(step) == 1 and not unit):
        return None
    try:
        arcsec = units.Unit(unit.removesuffix("s").replace("degree", "deg") or "deg").to("arcsec")
    except (ValueError, units.UnitsError):
        return None
    return np.abs([image.header.get("CDELT2", image.header.get("CD2_2", step)), step]) * arcsec


def _is_turned(own: WCS | None, other: WCS | None) -> bool:
    if own is None or other is None or not (is_celestial(own) and is_celestial(other)):
        return False
    a, b = (
        m / np.linalg.norm(m, axis=0) for m in (own.pixel_scale_matrix, other.pixel_scale_matrix)
    )
    return bool(np.abs(a - b).max() > 0.05)
