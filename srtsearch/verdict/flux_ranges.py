"""What the data leave open of a flux that no pulse fixes, or that a mask hides."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from srtsearch.model.psf import radii
from srtsearch.verdict.finding import Cure, Finding
from srtsearch.verdict.fit import Fit
from srtsearch.verdict.psf_errors import Doubt
from srtsearch.verdict.spots import Spot, point_place

# A range is a finding if it leaves this share of the image open, and this share of the flux.
OPEN, LOOSE = 0.75, 0.3


class FluxRange(NamedTuple):
    low: float
    high: float
    is_masked: bool


def flux_ranges(fit: Fit, spots: Sequence[Spot], doubt: Doubt) -> dict[int, FluxRange]:
    """By source, for the masked ones and the brightest steady ones."""
    observation, ranges = fit.observation, {}
    read = {spot.source: spot for spot in spots}
    for index, position in enumerate(observation.sources):
        flux, last = float(fit.fluxes[index]), np.subtract(fit.seen.shape, 1)
        pixel = np.rint(np.subtract(position, observation.origin)).astype(int).clip(0, last)
        if not observation.observed[*pixel]:
            low = read[index].flux_range(flux)[0] if index in read else 0.0
            ranges[index] = FluxRange(low, max(_most_by_wings(fit, index, doubt), flux), True)
        elif index in read and (index in observation.steady or not fit.has_pulse):
            ranges[index] = FluxRange(*read[index].flux_range(flux), False)
    return ranges


def range_findings(fit: Fit, ranges: Mapping[int, FluxRange]) -> Iterator[Finding]:
    # What a source does not have would be the sharpest knot that the image can show.
    knot_area = 4 * np.pi * (fit.observation.core_width**2 + 1)
    for index, (low, high, is_masked) in ranges.items():
        norm = (high - low) / 2 / np.sqrt(knot_area)
        change = fit.share_of(norm, norm)
        if change > OPEN and high - low > LOOSE * high:
            why = "Only its wings are seen" if is_masked else "The nebula under it has the rest"
            yield Finding(
                "uncertain_flux",
                f"The data do not fix this source's flux: it is {fit.fluxes[index]:.4g} in the "
                f"fit, but may be from {low:.4g} to {high:.4g}. {why}.",
                Cure("Quote the range, and trust no feature of the nebula at the source."),
                place=point_place(fit, fit.observation.sources[index]),
                change=round(change, 3),
            )


def _most_by_wings(fit: Fit, index: int, doubt: Doubt) -> float:
    """The flux whose wings would be all the counts of some ring, were the PSF's rather weak."""
    observation = fit.observation
    box, stamp = observation.footprints[index]
    unit = np.tensordot(observation.weight.sum(axis=1), stamp.clip(min=0), 1)
    radius = radii(fit.seen.shape, np.subtract(observation.sources[index], observation.origin))
    rings = (3 * np.log1p(radius[box])).astype(int).ravel()
    seen, wings = (np.bincount(rings, each.ravel()) for each in (fit.seen[box], unit))
    most = (seen + 2 * np.sqrt(seen + 1))[wings > 0] / wings[wings > 0]
    return float(most.min() * (1 + 3 * doubt.usual))
