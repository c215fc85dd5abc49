"""A star on a flat sky: its width, and its image made fit to be a PSF."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from srtsearch.calibration.denoise import denoise, steadied
from srtsearch.calibration.neighbourhood import Patch
from srtsearch.calibration.point_images import BareImage
from srtsearch.calibration.shape_fit import fit_shape
from srtsearch.calibration.shapes import OFFSET, STEEPNESS, USUAL_INDEX, WIDTH, Formula
from srtsearch.data.position import Position
from srtsearch.instrument.profile import King, Profile

# The fit covers this many first guesses of the FWHM on each side.
EXTENT = 10


class FittedStar(NamedTuple):
    """A King profile's place and its FWHM in pixels, and the counts per pixel beneath it."""

    position: Position
    fwhm: float
    sky: float


def fit_star(
    image: np.ndarray, variance: np.ndarray, good: np.ndarray, peak: Position
) -> FittedStar:
    smooth = ndimage.gaussian_filter(image * good, 1.0)
    labels = ndimage.label(smooth >= (smooth[peak.pixel] + np.median(smooth[good])) / 2)[0]
    area_above_half = (labels == labels[peak.pixel]).sum()
    guess = min(2 * np.sqrt(area_above_half / np.pi), max(image.shape) / 4)

    patch = Patch(peak.pixel, min(round(EXTENT * guess), max(image.shape)))
    flat, profile = good * 1.0, Profile((King.of_width(guess, USUAL_INDEX),))
    star = BareImage(image, steadied(variance, good) * good, [flat]).through(patch.of)
    shapes = Formula(profile, peak, patch, flat, is_known=False)
    fit = fit_shape(shapes, [star], OFFSET + WIDTH + STEEPNESS)
    rest = BareImage(star.seen - star.flux(fit.image) * fit.image, star.variance)
    sky = float(rest.flux(patch.of(flat)))
    return FittedStar(shapes.position(fit.values), shapes.profile(fit.values).fwhm, sky)


def clean_star(image: np.ndarray) -> tuple[np.ndarray, Position]:
    """Return a star's image without its noise and its flat background, and the star's place."""
    good, smooth = np.ones(image.shape, bool), ndimage.gaussian_filter(image, 1.0)
    variance = image * _photon_worth(image, faint=smooth <= np.median(smooth[smooth > 0]))
    peak = Position.of(np.unravel_index(smooth.argmax(), image.shape))
    star = fit_star(image, variance, good, peak)
    return denoise(image - star.sky, variance, good, star.position).clip(min=0), star.position


def _photon_worth(image: np.ndarray, faint: np.ndarray) -> float:
    """Return what a photon adds to an image. If that is scaled, its faint pixels' noise tells."""
    if (image == np.rint(image)).all():
        return 1.0
    # The Laplacian of white noise has 20 times its variance.
    variance = np.mean(ndimage.laplace(image)[faint] ** 2) / 20
    return float(variance / (image[faint].mean() or 1)) or 1e-12
