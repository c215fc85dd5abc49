"""Whether the first source is shifted or blurred against its PSF."""

from dataclasses import replace

import numpy as np

from srtsearch.calibration.evidence import is_significant
from srtsearch.calibration.neighbourhood import Patch
from srtsearch.calibration.point_images import BareImage
from srtsearch.calibration.shapes import OFFSET, WIDTH, BlurredPoint
from srtsearch.verdict.fit import Fit

# It only matters if it misplaces this share of the source's counts.
SHARE = 0.03


def misplaced_share(fit: Fit) -> float:
    """Return the share that a shift and a blur would move; 0 unless it is significant and matters.

    A width of the source's own does not count, as the PSF that deconvolves the nebula lacks it.
    """
    observation, free = fit.observation, OFFSET + WIDTH
    if not observation.sources:
        return 0.0
    position = observation.sources[0]
    patch = Patch.around(position, observation.core_width)
    gain = moved = total = 0.0
    for detector in range(len(observation.mask)):
        shapes = BlurredPoint(observation, position, patch, detector)
        image, slopes = shapes.linearised(np.zeros(len(shapes.priors)), free)
        seen = _first_source(fit, detector).through(patch.of)
        measurement = seen.measurement(image, slopes, np.zeros(len(free)), shapes.priors[free])
        values = measurement.likeliest(shapes.priors[free])
        gain += measurement.score @ values
        moved += np.abs(np.tensordot(values, slopes, 1)).sum() / 2
        total += image.sum()
    share = moved / (total or 1)
    is_clear = is_significant(gain, len(free) * len(observation.mask))
    return share if is_clear and share > SHARE else 0.0


def _first_source(fit: Fit, detector: int) -> BareImage:
    """Return its pulsed image if it has one, where the nebula can neither hide nor cause a misfit.

    Otherwise, return the counts less all the rest of the model.
    """
    observation, fluxes = fit.observation, fit.detected[0]
    if fit.has_pulse and np.ptp(fluxes) > 0:
        # Another source may pulse too, so its image may lie in this one.
        others = [observation.source_image(s)[detector] for s in observation.leading[1:]]
        return replace(BareImage.pulsed(observation, fluxes, detector), nuisances=others)
    model = fit.cube[detector].sum(axis=0) * observation.mask[detector]
    own = observation.source_image(0)[detector] * (observation.weight[detector] @ fluxes)
    rest = observation.counts[detector].sum(axis=0) - model
    return BareImage(rest + own, (model + 1e-3 * model.mean()) * observation.mask[detector])
