"""An observation's counts in one image, and the light that point sources add to it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from srtsearch.calibration.empty_sky import empty_sky
from srtsearch.calibration.textures import REACH
from srtsearch.data.observation import Observation
from srtsearch.data.position import Position
from srtsearch.instrument.psf import Box, box_around
from srtsearch.kernels.backend import CPU


class Source(NamedTuple):
    position: Position
    flux: float


class Field:
    """The sum over an observation's detectors and phases. The images are `[y, x]`.

    Attributes:
        core: The sigma of the PSF's core, in pixels.
        good: The pixels that any detector saw.
        flat: The counts that a flat sky of unit brightness gives.
        background: The counts that the background gives.
    """

    def __init__(self, observation: Observation) -> None:
        self.observation = observation
        self.core = observation.core_width
        self.good = observation.observed
        self.counts = observation.counts.sum(axis=(0, 1)).astype(float)
        self._live = observation.weight.sum(axis=1)
        response = observation.response
        flat = response.operator(CPU, np.float64).forward(response.efficiency).clip(min=0)
        self.flat = np.tensordot(self._live, flat, 1) * self.good
        self.background = np.tensordot(self._live, observation.background, 1)

    def point(self, position: Position, box: Box) -> np.ndarray:
        """Return the counts of a unit flux."""
        return np.tensordot(self._live, self.observation.stamp(position, box), 1)

    def is_seen_around(self, position: Position) -> bool:
        return bool(self.flat[box_around(position, REACH * self.core / 2, self.good.shape)].any())

    def centroid(self, peak: Position) -> Position:
        """Return the middle of a peak's top. No fit leaves a pixel that holds the whole PSF."""
        box = box_around(peak, 1, self.good.shape)
        brightness = self.counts[box] / np.where(self.good[box], self.flat[box], np.inf)
        top = (brightness - np.median(brightness)).clip(min=0)
        if not top.any():
            return peak
        return Position.of(np.add(ndimage.center_of_mass(top), (box[0].start, box[1].start)))

    def light(self, sources: Sequence[Source]) -> np.ndarray:
        """Return the counts of these sources."""
        image = np.zeros(self.counts.shape)
        for position, flux in sources:
            box = self.observation.box_lit_by(position)
            image[box] += flux * self.point(position, box).clip(min=0)
        return image

    def floor(self, light: np.ndarray) -> float:
        """Return the brightness that fills the field, beside the background and this light."""
        return empty_sky(self.counts, self.flat, known=self.background + light).level
