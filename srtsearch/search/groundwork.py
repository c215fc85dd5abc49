"""What a fold's photons decide, whatever the weights are."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from srtsearch.data.observation import Observation
from srtsearch.data.position import Position
from srtsearch.instrument.psf import Psf
from srtsearch.instrument.response import ConvolutionResponse
from srtsearch.model.smoothness import Smoothing


@dataclass(frozen=True, eq=False)
class Groundwork:
    """A fold's calibration and its smoothing, which are slow to find.

    A sweep stores them, so its later trials do not depend on the code that found them. The fields
    are the observation's, but `psfs` has only those that the fold has measured for itself.
    """

    psfs: Mapping[int, Psf]
    sources: tuple[Position, ...]
    steady: tuple[int, ...]
    blurs: Mapping[int, float]
    measured_images: Mapping[int, np.ndarray]
    streak: np.ndarray | None
    smoothing: Smoothing

    @classmethod
    def of(cls, training: Observation, fold: Observation, smoothing: Smoothing) -> "Groundwork":
        """Take it from the training photons, before and after the fold has calibrated them."""
        psfs = {}
        before, after = training.response, fold.response
        if isinstance(before, ConvolutionResponse) and isinstance(after, ConvolutionResponse):
            psfs = {i: psf for i, psf in enumerate(after.psfs) if psf is not before.psfs[i]}
        return cls(
            psfs,
            fold.sources,
            fold.steady,
            fold.blurs,
            fold.measured_images,
            fold.streak,
            smoothing,
        )

    def applied(self, training: Observation) -> Observation:
        """Return the training photons as the fold has calibrated them."""
        background = training.background
        return replace(
            training.with_psfs(self.psfs),
            sources=self.sources,
            steady=self.steady,
            blurs=self.blurs,
            measured_images=self.measured_images,
            streak=self.streak,
            background=background if self.streak is None else background + self.streak,
        )
