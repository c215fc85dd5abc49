"""The wings of a PSF that a pulsar measures, where its pulse is lost in noise or the field ends.

They are the mission's profile, or else a King profile, times a factor that drifts with the radius.
The factor follows the pulse as far as that shows, and stays as it is from there on.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from srtsearch.calibration.shapes import OF_NO_MISSION, USUAL_INDEX
from srtsearch.data.position import Position
from srtsearch.instrument.profile import King, Profile
from srtsearch.instrument.psf import Psf, radii

# The radius doubles in so many rings.
RINGS_PER_OCTAVE = 2
# From one ring to the next, the factor's logarithm drifts by about so much.
DRIFT = 0.25
# A round profile describes a real PSF's ring to this share at best.
PRECISION = 0.05
# No mirror's wings fall more slowly than a King profile of this index.
LEAST_INDEX = 1.3
# The fit takes the pixels at about one radius together, in steps of this share of a ring.
FINE = 0.125


class Wings(NamedTuple):
    """A fitted profile in pixels, with the factor and the pulse's trust in each of its rings."""

    profile: Profile
    factors: np.ndarray
    trust: np.ndarray

    @classmethod
    def fitted(
        cls,
        image: np.ndarray,
        variance: np.ndarray,
        good: np.ndarray,
        centre: Position,
        mission: Profile | None,
    ) -> "Wings":
        """Fit the pulsed `image`, in whose unit the wings then are."""
        rings = _Rings(image, variance, good, centre)
        half_power = rings.half_power_radius

        def profile(shape: np.ndarray) -> Profile:
            if mission:
                return mission
            index = LEAST_INDEX + (USUAL_INDEX - LEAST_INDEX) * np.exp(OF_NO_MISSION[-1] * shape[1])
            return Profile((King(1, half_power * np.exp(shape[0]), index),))

        def misfits(values: np.ndarray) -> np.ndarray:
            shape, logs = values[:2], values[2:]
            model = scale * np.exp(logs) * rings.mean(profile(shape))
            return np.concatenate(
                [(model - rings.seen) / rings.error, shape, np.diff(logs) / DRIFT]
            )

        usual = rings.mean(profile(np.zeros(2)))
        scale = abs(usual @ (rings.seen / rings.error**2)) / (usual @ (usual / rings.error**2))
        values = optimize.least_squares(misfits, np.zeros(2 + len(usual)), bounds=(-9, 9)).x
        best, factors = profile(values[:2]), scale * np.exp(values[2:])

        signal = (DRIFT * factors * rings.mean(best)) ** 2
        trust = signal / (signal + rings.noise**2)
        # The core is the pulse's own, and so is all within a ring that it shows well.
        trust[: int(_ring(2 * half_power)) + 1] = 1
        return cls(best, factors, np.maximum.accumulate(trust[::-1])[::-1])

    def blended(self, image: np.ndarray, centre: Position) -> np.ndarray:
        """Return the measured image of the source, with these wings where it is noise."""
        radius = radii(image.shape, centre)
        trust = _at(radius, self.trust)
        return trust * image + (1 - trust) * self._brightness(radius)

    def around(self, core: Psf, reach: int) -> Psf:
        """Continue the measured `core` for so many pixels, and normalise it with all its light."""
        whole = self.profile.psf((1, 1), reach)
        half = max(whole.reach, core.reach)
        centre, shape = (half, half), (2 * half + 1,) * 2
        is_measured = Psf(np.ones(core.image.shape), core.centre).around(centre, shape) > 0
        wings = self._brightness(radii(shape, centre))
        image = np.where(is_measured, core.around(centre, shape), wings)
        farther = self.factors[-1] * self.profile.total * max(1 - whole.image.sum(), 0)
        return Psf(image / (image.sum() + farther), centre)

    def _brightness(self, radius: np.ndarray) -> np.ndarray:
        return np.exp(_at(radius, np.log(self.factors))) * self.profile(_softened(radius))


class _Rings:
    """The pulsed image's mean in each ring, with its noise, and its error as a round profile."""

    def __init__(
        self, image: np.ndarray, variance: np.ndarray, good: np.ndarray, centre: Position
    ) -> None:
        radius, weights = radii(image.shape, centre)[good], 1 / variance[good]
        steps = (_ring(radius) / FINE).astype(int)
        self._weights = np.bincount(steps, weights)
        self._radii = np.bincount(steps, weights * radius) / self._weights.clip(min=1e-300)
        self._rings = (np.arange(len(self._weights)) * FINE).astype(int)
        self._totals = np.bincount(self._rings, self._weights).clip(min=1e-9 * weights.min())
        self.seen = np.bincount(self._rings[steps], weights * image[good]) / self._totals
        self.noise = self._totals**-0.5
        self.error = np.hypot(self.noise, PRECISION * self.seen)

        clear = np.bincount(self._rings[steps]) * (self.seen - 2 * self.noise).clip(min=0)
        ring = np.interp(clear.sum() / 2, clear.cumsum(), np.arange(len(clear)) + 1)
        self.half_power_radius = max(float(np.sinh(ring * np.log(2) / RINGS_PER_OCTAVE)), 0.5)

    def mean(self, profile: Profile) -> np.ndarray:
        weighted = self._weights * profile(_softened(self._radii))
        return np.asarray(np.bincount(self._rings, weighted) / self._totals)


def _ring(radius: np.ndarray | float) -> np.ndarray:
    """Return the place among the rings, of which the first spans 0 to 1."""
    return np.asarray(RINGS_PER_OCTAVE * np.arcsinh(radius) / np.log(2))


def _at(radius: np.ndarray, by_ring: np.ndarray) -> np.ndarray:
    return np.asarray(np.interp(_ring(radius), np.arange(len(by_ring)) + 0.5, by_ring))


def _softened(radius: np.ndarray) -> np.ndarray:
    """Return the root mean square radius within a pixel whose middle lies there."""
    return np.sqrt(radius**2 + 1 / 6)
