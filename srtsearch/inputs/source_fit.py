"""How well a trial image of the point source fits one detector, whatever the nebula is."""

from collections.abc import Callable

import numpy as np
from scipy import optimize

from srtsearch.model.denoise import smoothed
from srtsearch.model.observation import Observation
from srtsearch.model.pulse import SIGNIFICANT, LightCurve, pulsed_image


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
