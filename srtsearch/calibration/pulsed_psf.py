"""The PSF that a pulsar measures for itself: its ON image minus its OFF image."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from srtsearch.calibration.denoise import denoise
from srtsearch.calibration.pulse import LightCurve, pulsed_image


@dataclass(frozen=True)
class PulsedPsf:
    """The recipe, so that a fold can follow it with its own photons.

    `on` and `off` are indices of phases. One that is empty is chosen from the light curve.
    """

    on: tuple[int, ...] = ()
    off: tuple[int, ...] = ()
    denoise: bool = True

    def profile(self, counts: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """1 for the ON phases, 0 for the OFF phases, and NaN for the others."""
        rate, time = LightCurve.of(counts, weight).rate, weight.sum(axis=0)
        order = [
            phase for phase in np.argsort(rate, kind="stable") if phase not in self.on + self.off
        ]
        splits = [
            (list(self.on or order[len(order) - high :]), list(self.off or order[:low]))
            for high, low in product(
                *([0] if given else range(1, len(order) + 1) for given in (self.on, self.off))
            )
            if high + low <= len(order)
        ]

        def signal_to_noise(split: tuple[list[int], list[int]]) -> float:
            on, off = (np.average(rate[phases], weights=time[phases]) for phases in split)
            return float(
                (on - off)
                / np.sqrt(on / time[split[0]].sum() + off / time[split[1]].sum() + 1e-300)
            )

        on, off = max(splits, key=signal_to_noise)
        profile = np.full(len(rate), np.nan)
        profile[on], profile[off] = 1, 0
        return profile

    def image(
        self,
        counts: np.ndarray,
        weight: np.ndarray,
        good: np.ndarray,
        detector: int,
        source: tuple[float, float],
    ) -> np.ndarray:
        """The source as one detector sees it, `[y, x]`, summing to 1. `source` is on that grid."""
        own, profile = slice(detector, detector + 1), self.profile(counts, weight)
        (image,), (variance,) = pulsed_image(counts[own], weight[own], profile)
        if self.denoise:
            image = denoise(image, variance, good[detector], source)
        image = image.clip(min=0)
        if not image.any():
            raise FloatingPointError("the ON image is nowhere brighter than the OFF image")
        return image / image.sum()
