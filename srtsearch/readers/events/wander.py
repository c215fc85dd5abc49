"""Whether the image stands still. A source that drifts for some minutes draws a false jet."""

import numpy as np
from scipy import ndimage

RADII = (2, 4, 8, 16)
# Photons this far apart in the list are the control: the source's brightness is still alike.
LATER = range(24, 40)
# Where a photon's neighbour in time lands this often anyway, closeness says nothing.
CROWDED = 0.03
SIGMAS, SHARE = 6.0, 0.005


def wandering_share(
    times: np.ndarray, pixels: np.ndarray, shape: tuple[int, int], frame: float
) -> float:
    """The share of the photons that follow one another to the same faint place; 0 if unclear.

    On a steady sky, where a photon lands says nothing about the next. `pixels` are flat indices.
    """
    order = np.argsort(times, kind="stable")
    times, pixels = times[order], pixels[order]
    image = np.bincount(pixels, minlength=np.prod(shape)).reshape(shape) / max(len(pixels), 1)
    largest = 0.0
    for radius in RADII:
        side = 2 * radius + 1
        faint = ndimage.uniform_filter(image, side, mode="constant").ravel() * side**2 < CROWDED
        when, where = times[faint[pixels]], np.divmod(pixels[faint[pixels]], shape[1])
        if len(when) < 10 * LATER.stop:
            continue
        # A CCD lists the photons of one frame by their place.
        apart = np.diff(when)[: -LATER.stop] > frame
        close, *later = (
            np.sum(apart & (_distances(where, lag)[: len(apart)] <= radius)) for lag in (1, *LATER)
        )
        excess = close - np.mean(later)
        if excess > max(SIGMAS * np.sqrt(np.mean(later) + 1), 0.2 * np.mean(later)):
            largest = max(largest, float(excess) / len(pixels))
    return largest if largest > SHARE else 0.0


def _distances(places: tuple[np.ndarray, np.ndarray], lag: int) -> np.ndarray:
    return np.hypot(*(each[lag:] - each[:-lag] for each in places))
