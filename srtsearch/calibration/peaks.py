"""The places that are worth testing for a point source. Being generous here only costs time."""

import numpy as np
from scipy import ndimage, special

from srtsearch.calibration.neighbourhood import PRECISION, Field
from srtsearch.kernels.blurring import blurred

SIGMAS = 3.5


def peaks(field: Field, light: np.ndarray) -> np.ndarray:
    """Indices `[n, 2]` of the detector's pixels, most significant first.

    `light` is that of the sources that are known already.
    """
    size = 2 * round(field.core) + 1
    found = np.zeros(field.good.shape)
    # Prominence places a star better, so it has the last word.
    for sigmas in (_curvature(field, light), _prominence(field, light)):
        is_top = field.good & (sigmas > SIGMAS) & (sigmas == ndimage.maximum_filter(sigmas, size))
        found[ndimage.maximum_filter(is_top, size)] = 0
        found[is_top] = sigmas[is_top]
    places = np.argwhere(found)
    return places[np.argsort(-found[*places.T], kind="stable")]


def _prominence(field: Field, light: np.ndarray) -> np.ndarray:
    """In sigmas, above what is left when every summit as small as a star is cut off."""
    known, size = light + field.background, 2 * round(2 * field.core) + 1
    sky = field.level(field.counts - known, field.core)
    beneath = ndimage.uniform_filter(ndimage.grey_opening(sky, size), size - 2).clip(min=0)
    seen, usual = (
        _within_core(field, each) for each in (field.counts, beneath * field.flat + known)
    )
    # Otherwise one photon on an empty sky would count.
    usual += 0.3
    deviance = 2 * special.kl_div(seen, usual).clip(min=0) / (1 + PRECISION**2 * usual)
    return np.sqrt(deviance) * (seen > usual)


def _curvature(field: Field, light: np.ndarray) -> np.ndarray:
    """In sigmas, along the isophote. It finds a star on a flank, which makes no summit."""
    core, sky = field.core, field.counts - light - field.background
    sky = np.where(field.good, sky, field.level(sky, 2 * core) * field.flat.max())
    dy, dx = (ndimage.gaussian_filter(sky, 2 * core, order) for order in ((1, 0), (0, 1)))
    yy, xy, xx = (ndimage.gaussian_filter(sky, core, order) for order in ((2, 0), (1, 1), (0, 2)))
    curvature = (yy * dx**2 - 2 * xy * dx * dy + xx * dy**2) / (dx**2 + dy**2 + 1e-300)
    photons = _within_core(field, field.counts) + 2
    variance = photons * (1 + PRECISION**2 * photons) * 3 / (8 * np.pi * core**4) ** 2
    return -curvature / np.sqrt(variance)


def _within_core(field: Field, image: np.ndarray) -> np.ndarray:
    """Smoothed by the core, and scaled to the number of photons that would be as noisy."""
    return 4 * np.pi * field.core**2 * blurred(image, field.core, "constant")
