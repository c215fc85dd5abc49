"""Finding the point source, to a fraction of a pixel."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from srtsearch.inputs.source_fit import SourceFit, minimise
from srtsearch.model.observation import Observation
from srtsearch.model.pulse import LightCurve, pulsed_image


def locate_source(observation: Observation) -> tuple[float, float]:
    """The sky index `(y, x)` at which the response fits the source best."""
    fit = SourceFit(observation)
    peak = fit.peak()
    misfits = [fit.misfit(detector, peak) for detector in range(len(observation.mask))]

    def total(position: np.ndarray) -> float:
        images = replace(observation, sources=(tuple(position + observation.origin),)).source_images
        return sum(misfit(image) for misfit, image in zip(misfits, images[0], strict=True))

    reach, last = max(2.0, 2 * fit.core), np.array(observation.mask.shape[1:]) - 0.51
    best = minimise(
        total, peak * 1.0, np.maximum(peak - reach, -0.49), np.minimum(peak + reach, last)
    )
    y, x = np.round(best + observation.origin, 2).tolist()
    return y, x


def locate_pulsar(counts: np.ndarray, weight: np.ndarray) -> tuple[float, float]:
    """The detector index `(y, x)` of the pulsed image's peak, for when there is no PSF yet."""
    profile = LightCurve.of(counts, weight).rate
    image, variance = (each.sum(axis=0) for each in pulsed_image(counts, weight, profile))
    # Smooth as little as still gives a peak far above the noise.
    for width in (1.0, 1.5, 2.0, 3.0):
        smooth = ndimage.gaussian_filter(image, width, mode="constant")
        peak = np.unravel_index(smooth.argmax(), smooth.shape)
        noise = ndimage.gaussian_filter(variance, width / 2**0.5)[peak] / (4 * np.pi * width**2)
        if smooth[peak] ** 2 > 30**2 * noise:
            break
    y, x = np.indices(image.shape)

    def depth(position: np.ndarray) -> float:
        window = np.exp(-((y - position[0]) ** 2 + (x - position[1]) ** 2) / (2 * width**2))
        return -float((image * window).sum())

    start = np.array(peak, dtype=float)
    best = minimise(
        depth,
        start,
        np.maximum(start - 1, -0.49),
        np.minimum(start + 1, np.array(image.shape) - 0.51),
    )
    return round(float(best[0]), 2), round(float(best[1]), 2)
