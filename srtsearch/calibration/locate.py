"""Finding the point source to a fraction of a pixel, whatever the nebula is."""

from collections.abc import Callable

import numpy as np
from scipy import ndimage, optimize, special

from srtsearch.calibration.denoise import smoothed
from srtsearch.calibration.pulse import SIGNIFICANT, STRONG, LightCurve, pulsed_image
from srtsearch.data.observation import Observation
from srtsearch.data.position import Position

Misfit = Callable[[np.ndarray], float]
# Chance alone gets past each test once in this many observations.
ODDS = 1000


def locate_source(observation: Observation, curve: LightCurve) -> Position:
    """The sky index `(y, x)` at which the response fits the source best.

    A faint pulse only says roughly where. All counts then say it better, if the two agree.
    """
    fit = SourceFit(observation, curve)
    best, misfit = _best_position(observation, fit, fit.peak())
    if fit.is_pulsed and curve.sigmas < STRONG:
        precise, _ = _best_position(observation, SourceFit(observation, None), best)
        best = precise if misfit(precise) - misfit(best) < special.chdtri(2, 1 / ODDS) else best
    return Position.of(best).rounded()


def _best_position(
    observation: Observation, fit: "SourceFit", start: np.ndarray
) -> tuple[np.ndarray, Misfit]:
    misfits = [fit.misfit(detector, start) for detector in range(len(observation.mask))]
    whole = (slice(0, observation.mask.shape[1]), slice(0, observation.mask.shape[2]))

    def total(position: np.ndarray) -> float:
        images = observation.stamp(Position.of(position), whole).clip(min=0)
        return sum(misfit(image) for misfit, image in zip(misfits, images, strict=True))

    reach, last = max(2.0, 2 * fit.core), np.array(observation.mask.shape[1:]) - 0.51
    low, high = np.maximum(start - reach, -0.49), np.minimum(start + reach, last)
    return minimise(total, start * 1.0, low, high), total


def locate_pulsar(counts: np.ndarray, weight: np.ndarray, curve: LightCurve) -> Position:
    """The detector index `(y, x)` of the pulsed image's peak, for when there is no PSF yet."""
    image, variance = (each.sum(axis=0) for each in pulsed_image(counts, weight, curve.rate))
    # Smooth as little as still gives a peak far above the noise.
    widest = curve.focus.width if curve.focus else 3.0
    near = curve.focus.weights(image.shape) > 0.1 if curve.focus else True
    for width in (each for each in (1.0, 1.5, 2.0, 3.0, widest) if each <= widest):
        smooth = ndimage.gaussian_filter(image, width, mode="constant")
        peak = np.unravel_index((smooth * near).argmax(), smooth.shape)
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
    return Position.of(best).rounded()


class SourceFit:
    """Fits the pulsed image, in which the nebula cancels.

    Without a pulse it fits all counts near the source, over a quadratic surface.
    """

    def __init__(self, observation: Observation, curve: LightCurve | None) -> None:
        counts, weight, self._mask = observation.counts, observation.weight, observation.mask
        self.core, self.is_pulsed = observation.core_width, False
        self._coverage = np.where(self._mask, observation.coverage, 1)
        # A hole, as over a piled-up core, may hide the source; the unobserved outside may not.
        self._allowed = np.array([ndimage.binary_fill_holes(each) for each in self._mask])
        total = counts.sum(axis=1).astype(float)
        level = smoothed(total, self._mask, self.core) + 0.02 * total.mean() + 1e-9
        self.image, self._variance = total, level
        if curve and curve.sigmas >= SIGNIFICANT:
            self.is_pulsed = True
            if curve.focus:
                self._allowed &= curve.focus.weights(total.shape[1:]) > 0.1
            self.image, variance = pulsed_image(counts, weight, curve.rate)
            self._variance = level * (variance.sum() / total.sum())

    def peak(self) -> np.ndarray:
        """The index of the strongest feature of the core's size; a broad nebula cannot win."""
        image = self.image / self._coverage
        sharp = smoothed(image, self._mask, self.core)
        if not self.is_pulsed:
            sharp -= smoothed(image, self._mask, 2.5 * self.core)
        score = np.where(self._allowed.any(axis=0), (sharp * self._allowed).sum(axis=0), -np.inf)
        return np.array(np.unravel_index(score.argmax(), score.shape))

    def misfit(self, detector: int, centre: np.ndarray) -> Callable[[np.ndarray], float]:
        """Chi-squared as a function of the trial image, for a source near `centre`."""
        y, x = (np.indices(self._mask.shape[1:]) - centre[:, None, None]) / self.core
        used, smooth = self._mask[detector], []
        if not self.is_pulsed:
            used = used & (np.hypot(y, x) < max(4, 4 / self.core))
            smooth = [y**0, y, x, y * y, x * x, y * x]
        scale = self._variance[detector][used] ** -0.5
        seen, others = (
            self.image[detector][used] * scale,
            [(term * self._coverage[detector])[used] * scale for term in smooth],
        )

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
