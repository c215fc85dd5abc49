"""How sharp a PSF is."""

import numpy as np
from scipy import ndimage

from srtsearch.instrument.psf import Numbers, radii

FINE = 10


def fwhm(psf: np.ndarray) -> float | None:
    """The paper's method: smooth by 1 pixel, and take the diameter of the circle that has the
    area of the half-maximum contour. For a PSF within one pixel that would be the smoothing's."""
    if _is_within_a_pixel(psf):
        return None
    return half_maximum_diameter(ndimage.gaussian_filter(np.pad(psf, 4), 1.0))


def half_maximum_diameter(image: np.ndarray) -> float:
    labels, _ = ndimage.label(image >= image.max() / 2)
    rows, columns = ndimage.find_objects(labels)[labels.flat[image.argmax()] - 1]
    core = image[
        max(rows.start - 2, 0) : rows.stop + 2, max(columns.start - 2, 0) : columns.stop + 2
    ]
    fine = ndimage.zoom(core, FINE, order=3, mode="nearest", grid_mode=True)
    return float(2 * np.sqrt((fine >= fine.max() / 2).sum() / np.pi) / FINE)


def half_power_diameter(psf: np.ndarray, centre: Numbers) -> float | None:
    """Return that of the circle around `centre` which holds half of the PSF's image."""
    if _is_within_a_pixel(psf):
        return None
    radius = radii(psf.shape, centre).ravel()
    values, low, high = psf.ravel(), 0.0, float(radius.max()) + 1
    for _ in range(20):
        middle = (low + high) / 2
        # A pixel on the rim counts in part.
        inside = values @ (middle - radius + 0.5).clip(0, 1)
        low, high = (middle, high) if inside < values.sum() / 2 else (low, middle)
    return low + high


def _is_within_a_pixel(psf: np.ndarray) -> bool:
    return bool(psf.max() > psf.sum() / 2)
