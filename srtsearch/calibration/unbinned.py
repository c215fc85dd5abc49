"""A source's place from its unbinned photons, where the PSF is too small for pixels to tell it."""

import numpy as np
from scipy import ndimage

from srtsearch.data.observation import Observation
from srtsearch.data.position import Position
from srtsearch.instrument.psf import box_around

# Binning moves the centroid of a PSF that has this share of its light in one pixel.
UNDERSAMPLED = 0.2


def unbinned_place(observation: Observation, source: int, offsets: np.ndarray) -> Position:
    """Return the centroid of the source's photons, or its fitted place if binning leaves that.

    A fit places a source as if each photon lay in the middle of its pixel. `offsets` `[2, y, x]`
    is the sum of what they lie away from there, to which a smooth nebula adds nothing.
    """
    fitted, psf = observation.sources[source], observation.response.typical_psfs().sum(axis=0)
    if psf.max() < UNDERSAMPLED * psf.sum():
        return fitted
    core, wider = (box_around(fitted.pixel, reach, observation.shape) for reach in (1, 2))
    image, counts = (
        observation.source_image(source).sum(axis=0),
        observation.counts.sum(axis=(0, 1)),
    )
    if not (observation.mask[:, *wider].all() and image[core].any()):
        return fitted
    rim = np.ones(observation.shape, bool)
    rim[core] = False
    own = counts[core].sum() - counts[core].size * np.median(counts[wider][rim[wider]])
    # The nebula's photons must not drown it.
    if own**2 < 9 * counts[core].sum() or own <= 0:
        return fitted
    binned = np.add(ndimage.center_of_mass(image[core]), (core[0].start, core[1].start))
    place = Position.of(binned + offsets[:, *core].sum(axis=(1, 2)) / own)
    return place.within(observation.shape).rounded()
