"""How far the emission of an image reaches, and how sharp its sharpest source is, for `init`."""

import numpy as np
from scipy import ndimage

from srtsearch.calibration.denoise import smoothed
from srtsearch.calibration.gaps import find_gaps
from srtsearch.calibration.profile_fit import fit_star
from srtsearch.instrument.psf import UNKNOWN_PSF, Numbers, Psf, box_around, radii

# Emission counts where it is this many sigmas, and this share, above the field's floor.
SIGMAS, CONTRAST = 4.0, 0.3
# The box is larger than the emission by this share on each side, to hold some empty sky.
SPARE = 0.12
# Real wings may be this much brighter than the published ones.
WINGS = 2.0
# A peak is extended if it is so many times wider than one of so many others of so many sigmas.
EXTENDED, OTHER_PEAKS, CLEAR = 2.5, 4, 10.0


def emission_box(
    image: np.ndarray, good: np.ndarray, seed: Numbers, psf: Psf | None
) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and highest index `(y, x)` of the emission that is connected to the seed.

    With a PSF, the wings of a point at the seed are no emission.
    """
    side = max(image.shape)
    # A background fades towards the detector's edge, which must not make its middle look bright.
    depth = ndimage.distance_transform_edt(np.pad(good, 1))[1:-1, 1:-1]
    floor = max(
        np.quantile(smoothed(image, good, side / 32)[depth > 0.3 * depth.max()], 0.3),
        0.3 / good.sum(),
    )
    place, wings = (int(seed[0]), int(seed[1])), np.zeros(image.shape)
    if psf:
        wings, core = psf.around(place, image.shape), box_around(place, 2, image.shape)
        wings *= WINGS * image[core].sum() / wings[core].sum()
    bright = np.zeros(image.shape, bool)
    for width in np.maximum(side / np.array([256, 128, 64]), 1):
        area = 4 * np.pi * width**2
        usual = floor + smoothed(wings, good, width)
        least = usual + np.maximum(SIGMAS * np.sqrt(usual / area) + 3 / area, CONTRAST * floor)
        bright |= good & (smoothed(image, good, width) > least)
    bright[place] = True
    if psf:
        # Enough of the wings to calibrate them by.
        radius = radii(image.shape, place)
        bright |= good & (
            radius < 5 * np.quantile(radius, 0.5, weights=wings, method="inverted_cdf")
        )
    labels = ndimage.label(ndimage.binary_dilation(bright, iterations=side // 64 + 1))[0]
    pixels = np.argwhere(bright & (labels == labels[place]))
    low, high = pixels.min(axis=0), pixels.max(axis=0)
    spare, seen = SPARE * (high - low) + 1, np.argwhere(good)
    return np.maximum(low - spare, seen.min(axis=0)), np.minimum(high + spare, seen.max(axis=0))


def source_width(image: np.ndarray) -> float | None:
    """The FWHM in pixels of the clearest peak that can be a point, if there is one.

    No source is sharper than the PSF, so a peak far wider than another is extended.
    """
    good = np.isfinite(image)
    image = np.nan_to_num(image)
    # The edge of a gap would pass for a sharp source.
    for dead in find_gaps(UNKNOWN_PSF, 1, image, good).values():
        good &= ~dead
    widths: list[float] = []
    for peak in _peaks(image, good):
        box = box_around(peak, 64 if not widths else 16, image.shape)
        place = np.subtract(peak, (box[0].start, box[1].start))
        widths.append(fit_star(image[box], image[box], good[box], place).profile.fwhm)
    # What is narrower still is a hot pixel.
    sharpest = min((each for each in widths if each > 1), default=1.0)
    points = [
        each for each in widths if each < min(EXTENDED * sharpest, min(max(image.shape), 129) / 6)
    ]
    return max(points[0], 1.0) if points else None


def _peaks(image: np.ndarray, good: np.ndarray) -> np.ndarray:
    """Indices `[n, 2]`: the brightest, then those that stand out most on a small scale."""
    near, around = smoothed(image, good, 1.5) * good, smoothed(image, good, 4.0)
    sigmas = (near - around) / np.sqrt((around + 0.1) / (4 * np.pi * 1.5**2))
    # A knot of a bright nebula is significant too, but adds little to what is under it.
    is_top = (near == ndimage.maximum_filter(near, 9)) & (near > 1.5 * around) & (sigmas > CLEAR)
    others = np.argwhere(is_top)[np.argsort(-sigmas[is_top])]
    return np.vstack([np.unravel_index(near.argmax(), near.shape), others[:OTHER_PEAKS]])
