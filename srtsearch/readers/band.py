"""One energy band's observation, with what is needed to label its results."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from astropy.wcs import WCS

from srtsearch.model.observation import Observation


@dataclass(frozen=True, eq=False)
class Band:
    """
    Attributes:
        name: As in the configuration.
        observation: The arrays that a fit uses.
        detectors: The name of each plane along the detector axis.
        phases: The low and high edge of each phase, `[p, 2]`.
        wcs: The coordinates of the detector's grid, if the input has any.
        unit: The FITS unit of the deconvolved image.
        notes: What was masked, clipped, resampled or found while the input was read.
        flags: Reasons for doubt that the input itself gives, each with its advice.
        calibration: What was given or found of the instrument, as analysis.json has it.
    """

    name: str
    observation: Observation
    detectors: tuple[str, ...]
    phases: np.ndarray
    wcs: WCS | None
    unit: str
    notes: tuple[str, ...] = ()
    flags: Mapping[str, str] = field(default_factory=dict)
    calibration: Mapping[str, Any] = field(default_factory=dict)
