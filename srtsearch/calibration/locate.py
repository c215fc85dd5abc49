"""Finding the point source to a fraction of a pixel, whatever the nebula is."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import ndimage, optimize

from srtsearch.calibration.denoise import smoothed
from srtsearch.calibration.pulse import SIGNIFICANT, LightCurve, pulsed_image
from srtsearch.model.observation import Observation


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


class SourceFit:
    """Fits the pulsed image, in which the nebula cancels.

    Without a pulse it fits all counts near the source, over a quadratic surface.
    """

    def __init__(self, observation: Observation) -> None:
        counts, weight, self._mask = observation.counts, observation.weight, observation.mask
        curve = LightCurve.of(counts, weight)
        self.core, self.is_pulsed = observation.core_width, curve.sigmas >= SIGNIFICANT
        total = counts.sum(axis=1).astype(float)
        level = smoothed(total, self._mask, self.core) + 0.02 * total.mean() + 1e-9
        self.image, self._variance = total, level
        if self.is_pulsed:
            self.image, variance = pulsed_image(counts, weight, curve.rate)
            self._variance = level * (variance.sum() / total.sum())

    def peak(self) -> np.ndarray:
        """The index of the strongest feature of the core's size; a broad nebula cannot win."""
        sharp = smoothed(self.image, self._mask, self.core)
        if not self.is_pulsed:
            sharp -= smoothed(self.image, self._mask, 2.5 * self.core)
        score = sharp.sum(axis=0)
        return np.array(np.unravel_index(score.argmax(), score.shape))

    def misfit(self, detector: int, centre: np.ndarray) -> Callable[[np.ndarray], float]:
        """Chi-squared as a function of the trial image, for a source near `centre`."""
        y, x = (np.indices(self._mask.shape[1:]) - centre[:, None, None]) / self.core
        used, smooth = self._mask[detector], []
        if not self.is_pulsed:
            used = used & (np.hypot(y, x) < max(4, 4 / self.core))
            smooth = [y**0, y, x, y * y, x * x, y * x]
        scale = self._variance[detector][used] ** -0.5
        seen, others = self.image[detector][used] * scale, [term[used] * scale for term in smooth]

        def chi2(source: np.ndarray) -> float:
            design = np.column_stack([source[used] * scale, *others])
            return float(((design @ np.linalg.lstsq(design, seen)[0] - seen) ** 2).sum())

        return chi2


def minimise(
    function: Callable[[np.ndarray], float], start: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """A few parameters, all in pixels, to a few thousandths."""
    steps = np.where(start + 0.5 < high, 0.5, -0.5)
    options = {
        "initial_simplex": np.vstack([start, start + np.diag(steps)]),
        "xatol": 0.003,
        "fatol": np.inf,
    }
    bounds = optimize.Bounds(low, high)
    return optimize.minimize(
        function, start, method="Nelder-Mead", bounds=bounds, options=options
    ).x
