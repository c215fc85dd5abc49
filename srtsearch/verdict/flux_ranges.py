"""What the data leave open of a flux that no pulse fixes, or that a mask hides."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from srtsearch.data.observation import Observation
from srtsearch.instrument.psf import radii
from srtsearch.verdict.fit import Fit
from srtsearch.verdict.spots import Spot


class FluxRange(NamedTuple):
    low: float
    high: float
    is_masked: bool


def flux_ranges(fit: Fit, spots: Sequence[Spot]) -> dict[int, FluxRange]:
    """Return a range, by source, for the masked sources and the brightest steady ones."""
    observation, ranges = fit.observation, {}
    examined = {spot.source: spot for spot in spots}
    for index in range(len(observation.sources)):
        flux, spot = float(fit.fluxes[index]), examined.get(index)
        if is_masked(observation, index):
            low = spot.flux_range(flux)[0] if spot else 0.0
            ranges[index] = FluxRange(low, max(_most_by_wings(fit, index), flux), is_masked=True)
        elif spot and (index in observation.steady or not fit.has_pulse):
            ranges[index] = FluxRange(*spot.flux_range(flux), is_masked=False)
    return ranges


def is_masked(observation: Observation, source: int) -> bool:
    return not observation.observed[observation.sources[source].within(observation.shape).pixel]


def _most_by_wings(fit: Fit, index: int) -> float:
    """Return the flux at which even rather weak wings would be all the counts of some ring."""
    observation = fit.observation
    box, stamp = observation.stamps[index]
    unit = np.tensordot(observation.weight.sum(axis=1), stamp.clip(min=0), 1)
    radius = radii(fit.seen.shape, observation.sources[index])
    rings = (3 * np.log1p(radius[box])).astype(int).ravel()
    seen, wings = (np.bincount(rings, each.ravel()) for each in (fit.seen[box], unit))
    most = (seen + 2 * np.sqrt(seen + 1))[wings > 0] / wings[wings > 0]
    return float(most.min() * (1 + 3 * fit.psf_error.usual))
