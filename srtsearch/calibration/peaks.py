"""The places that are worth testing for a point source. Being generous here only costs time."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from srtsearch.calibration.denoise import smoothed
from srtsearch.calibration.neighbourhood import PRECISION
from srtsearch.data.position import Position
from srtsearch.kernels.blurring import blurred

SIGMAS = 3.5


class Peak(NamedTuple):
    position: Position
    sigmas: float


def find_peaks(counts: np.ndarray, flat: np.ndarray, known: np.ndarray, core: float) -> list[Peak]:
    """Return the peaks that are as narrow as a PSF's core, the most significant first.

    `flat` is the counts of a flat sky, and `known` those of the background and of known sources.
    """
    picture, size = _Picture(counts, flat, known, core), 2 * round(core) + 1
    found = np.zeros(counts.shape)
    # Prominence places a star better, so it has the last word.
    for sigmas in (picture.curvature(), picture.prominence()):
        is_top = (flat > 0) & (sigmas > SIGMAS) & (sigmas == ndimage.maximum_filter(sigmas, size))
        found[ndimage.maximum_filter(is_top, size)] = 0
        found[is_top] = sigmas[is_top]
    peaks = [Peak(Position.of(index), float(found[*index])) for index in np.argwhere(found)]
    return sorted(peaks, key=lambda peak: -peak.sigmas)


def strongest_peak(
    image: np.ndarray, coverage: np.ndarray, core: float, near: np.ndarray
) -> Position:
    """Return the strongest feature of the core's size among the pixels `near`, significant or not.

    A broad nebula cannot win. A hole, as over a piled-up core, can; the unobserved outside cannot.
    """
    good = coverage > 0
    image = image / np.where(good, coverage, 1)
    sharp = smoothed(image, good, core) - smoothed(image, good, 2.5 * core)
    score = np.where(ndimage.binary_fill_holes(good) & near, sharp, -np.inf)
    return Position.of(np.unravel_index(score.argmax(), score.shape))


class _Picture(NamedTuple):
    counts: np.ndarray
    flat: np.ndarray
    known: np.ndarray
    core: float

    def prominence(self) -> np.ndarray:
        """Return the sigmas above what is left when every summit as small as a star is cut off."""
        size = 2 * round(2 * self.core) + 1
        without_summits = ndimage.grey_opening(self._brightness(self.core), size)
        beneath = ndimage.uniform_filter(without_summits, size - 2).clip(min=0)
        seen = self._within_core(self.counts)
        # Without the constant, one photon on an empty sky would count.
        usual = self._within_core(beneath * self.flat + self.known) + 0.3
        deviance = 2 * special.kl_div(seen, usual).clip(min=0) / (1 + PRECISION**2 * usual)
        return np.sqrt(deviance) * (seen > usual)

    def curvature(self) -> np.ndarray:
        """Return the sigmas of the curvature along the isophote, which shows a star on a flank."""
        core, bridged = self.core, self._brightness(2 * self.core) * self.flat.max()
        sky = np.where(self.flat > 0, self.counts - self.known, bridged)
        dy, dx = (ndimage.gaussian_filter(sky, 2 * core, order) for order in ((1, 0), (0, 1)))
        yy, xy, xx = (ndimage.gaussian_filter(sky, core, each) for each in ((2, 0), (1, 1), (0, 2)))
        curvature = (yy * dx**2 - 2 * xy * dx * dy + xx * dy**2) / (dx**2 + dy**2 + 1e-300)
        photons = self._within_core(self.counts) + 2
        variance = photons * (1 + PRECISION**2 * photons) * 3 / (8 * np.pi * core**4) ** 2
        return np.asarray(-curvature / np.sqrt(variance))

    def _brightness(self, width: float) -> np.ndarray:
        """Return the smoothed brightness of the sky that is not yet known."""
        good = self.flat > 0
        flat = np.maximum(smoothed(self.flat, good, width), 1e-9 * self.flat.max())
        return smoothed(self.counts - self.known, good, width) / flat

    def _within_core(self, image: np.ndarray) -> np.ndarray:
        """Smooth by the core, and scale to the number of photons that would be as noisy."""
        return 4 * np.pi * self.core**2 * blurred(image, self.core, "constant")
