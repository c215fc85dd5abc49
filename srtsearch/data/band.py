"""One energy band's observation, with what is needed to label its results."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from astropy.wcs import WCS

from srtsearch.data.coordinates import place_text
from srtsearch.data.observation import Observation
from srtsearch.data.position import Position
from srtsearch.instrument.psf import Numbers


class Exposure(NamedTuple):
    """What one detector's exposure stands for.

    Attributes:
        unit: That of its map; empty for a number, or a map without one.
        seconds: The time which its weights make the live time; None if the files do not say.
    """

    unit: str = ""
    seconds: float | None = None


@dataclass(frozen=True, eq=False)
class Band:
    """One energy band, as its files give it.

    Attributes:
        name: As in the configuration.
        observation: The arrays that a fit uses.
        detectors: The name of each plane along the detector axis.
        phases: The low and high edge of each phase, `[p, 2]`.
        wcs: The coordinates of the detector's grid, if the input has any.
        unit: The FITS unit of the deconvolved image.
        notes: What was masked, clipped, resampled or found while the input was read.
        cut: The grid's step and its corner's y and x, in the pixels that `source` counts. Sweeps
            before format 3 did not keep it.
        labels: FITS keywords for what was observed and when, and for the physical coordinates.
        dead_pixels: How many of its own pixels `mask: auto` has hidden in each detector. A stored
            band has only the note that tells of them.
        unbinned: Each source's place by its unbinned photons, if there are such.
        exposures: One for each detector.
    """

    name: str
    observation: Observation
    detectors: tuple[str, ...]
    phases: np.ndarray
    wcs: WCS | None
    unit: str
    notes: tuple[str, ...] = ()
    cut: tuple[int, int, int] | None = None
    labels: Mapping[str, str | float] = field(default_factory=dict)
    dead_pixels: tuple[int, ...] = ()
    unbinned: tuple[Position, ...] = ()
    exposures: tuple[Exposure, ...] = ()

    @property
    def source_places(self) -> tuple[Position, ...]:
        """Where the sources lie on the sky. The fit has them where their binned photons do."""
        return self.unbinned or self.observation.sources

    def input_index(self, index: Numbers) -> np.ndarray:
        """Return the index in the input's own pixels of a position in the field."""
        step, *corner = self.cut or (1, 0, 0)
        return np.add(index, 0.5) * step + corner - 0.5

    def place(self, index: Numbers, digits: int = 0) -> str:
        """Return a position in the field as text that can be pasted into the configuration."""
        if self.cut and self.cut[0] % 2 == 0:
            # The middle of such a block lies between two pixels.
            digits = max(digits, 1)
        text = place_text(self.input_index(index), self.wcs, index, digits)
        return text if self.cut else f"{text} of result.fits"
