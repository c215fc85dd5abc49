"""How sharp a PSF is."""

import numpy as np
from scipy import ndimage

FINE = 10


def fwhm(psf: np.ndarray) -> float:
    """The paper's method: smooth by 1 pixel, and take the diameter of the circle that has the
    area of the half-maximum contour."""
    return half_maximum_diameter(ndimage.gaussian_filter(np.pad(psf, 4), 1.0))


def half_maximum_diameter(image: np.ndarray) -> float:
    labels, _ = ndimage.label(image >= image.max() / 2)
    rows, columns = ndimage.find_objects(labels)[labels.flat[image.argmax()] - 1]
    core = image[
        max(rows.start - 2, 0) : rows.stop + 2, max(columns.start - 2, 0) : columns.stop + 2
    ]
    fine = ndimage.zoom(core, FINE, order=3, mode="nearest", grid_mode=True)
    return float(2 * np.sqrt((fine >= fine.max() / 2).sum() / np.pi) / FINE)


def half_power_diameter(psf: np.ndarray, centre: tuple[float, float]) -> float:
    """Of the circle around `centre` that holds half of the PSF's image."""
    y, x = np.indices(psf.shape)
    radius = np.hypot(y - centre[0], x - centre[1]).ravel()
    values, low, high = psf.ravel(), 0.0, float(radius.max()) + 1
    for _ in range(20):
        middle = (low + high) / 2
        # A pixel on the rim counts in part.
        inside = values @ (middle - radius + 0.5).clip(0, 1)
        low, high = (middle, high) if inside < values.sum() / 2 else (low, middle)
    return low + high
