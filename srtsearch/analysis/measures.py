"""What a band's configuration asks to have measured, and its part of analysis.json."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from srtsearch.analysis.physical import NO_CONVERSION, Conversion
from srtsearch.analysis.regions import region_fluxes
from srtsearch.analysis.resampling import Uncertainty


@dataclass(frozen=True, eq=False)
class Measures:
    """By default, only what every fit has.

    Attributes:
        axis_angle: The minor axis; None for the image's own.
        regions: Each region's share of each pixel, by name.
        regions_text: The region file that they come from.
        shape: The model to fit through the response: "gaussian", "beta" or "none".
        conversion: To physical fluxes.
    """

    axis_angle: float | None = None
    regions: Mapping[str, np.ndarray] = field(default_factory=dict)
    regions_text: str | None = None
    shape: str = "none"
    conversion: Conversion = NO_CONVERSION

    def of_regions(self, nebula: np.ndarray, uncertainty: Uncertainty | None) -> dict[str, Any]:
        records = region_fluxes(nebula, self.regions, uncertainty)
        return {"regions": records, "regions_text": self.regions_text}


PLAIN = Measures()
