"""A fit's bright spots: its sources, and the peaks that it has left to its nebula."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from srtsearch.calibration.catalogue import candidates, is_apart, settled
from srtsearch.calibration.field import Source
from srtsearch.calibration.neighbourhood import WHILE_FITTING, Neighbourhood
from srtsearch.data.position import Position
from srtsearch.instrument.psf import radii
from srtsearch.verdict.fit import POINT_RADIUS, Fit
from srtsearch.verdict.hypotheses import Hypothesis, Kind, hypotheses_for

# So many of the brightest sources, and of the nebula's peaks, are examined.
SOURCES, PEAKS = 6, 3
# A peak that outshines its surroundings so many times is seldom the nebula's.
STARLIKE = 50.0


@dataclass(frozen=True, eq=False)
class Spot:
    """A bright place, with all that it may be. `source` is its number, if the fit has it as one."""

    position: Position
    source: int | None
    hypotheses: list[Hypothesis]

    def chance(self, *kinds: Kind) -> float:
        return sum(each.chance for each in self.hypotheses if each.kind in kinds)

    @property
    def is_amiss(self) -> bool:
        """Whether it is likely a point that its PSF does not describe."""
        return self.chance(Kind.WRONG_PSF, Kind.PILED_UP) > 0.5

    def likeliest(self, kind: Kind) -> Hypothesis:
        alike = (each for each in self.hypotheses if each.kind is kind)
        return max(alike, key=lambda each: each.chance)


def spots_of(fit: Fit) -> list[Spot]:
    """Examine the brightest sources, and the peaks that could matter if they were points.

    The spot with most counts comes first.
    """
    field, sources = fit.field, list(map(Source, fit.observation.sources, fit.fluxes))
    floor, spots = field.floor(fit.source_counts), []

    def examined(position: Position, others: np.ndarray, index: int | None) -> Spot:
        near = Neighbourhood(field, position, others, floor, WHILE_FITTING)
        source, first = settled(near, position, moves=0)
        return Spot(position, index, hypotheses_for(fit, near, source, first, fit.pulses(index)))

    for index in np.argsort(-fit.fluxes)[:SOURCES].tolist():
        if field.is_seen_around(sources[index].position):
            others = (fit.source_counts - field.light([sources[index]])).clip(min=0)
            spots.append(examined(sources[index].position, others, index))
    if fit.has_nebula:
        spots += [examined(peak, fit.source_counts, None) for peak in _peaks(fit, sources)]
    return sorted(spots, key=lambda spot: -_brightness(fit, spot))


def stands_out(fit: Fit, position: Position) -> bool:
    """Tell whether the nebula's peak there outshines the light in a ring around it like a star."""
    observation, radius = fit.observation, radii(fit.seen.shape, position)
    reach = 2 * POINT_RADIUS * max(observation.core_width, 1)
    ring = observation.observed & (radius > reach) & (radius < 1.5 * reach)
    if not ring.any():
        return False
    gain = observation.weight.sum(axis=1).mean() * observation.response.efficiency.max()
    around = np.mean((fit.model - fit.source_counts)[ring]) / gain
    return bool(fit.nebula[radius <= reach / 3].max() > STARLIKE * around)


def _brightness(fit: Fit, spot: Spot) -> float:
    """Return the flux of the sky within a spot's core."""
    core = fit.point_place(spot.position).pixels(fit.seen.shape)
    return float(fit.nebula[core].sum() + (0 if spot.source is None else fit.fluxes[spot.source]))


def _peaks(fit: Fit, sources: list[Source]) -> list[Position]:
    """Return the catalogue's candidates at which the nebula has its highest summits."""
    core = fit.field.core
    image = ndimage.gaussian_filter(fit.nebula * fit.observation.observed, core)
    heights = image - ndimage.grey_opening(image, int(6 * core) + 3)
    # A summit matters if its norm would, were it as narrow as the PSF.
    least = fit.error / 2 / fit.share_of(3 * core)
    peaks = [
        each for each in candidates(fit.field, fit.source_counts) if heights[each.pixel] > least
    ]
    kept: list[Source] = []
    for peak in sorted(peaks, key=lambda each: -heights[each.pixel]):
        if len(kept) < PEAKS and is_apart(peak, sources, core):
            middle = _middle(image, peak, core)
            # Several candidates may lie on one summit.
            if is_apart(middle, [*sources, *kept], core):
                kept.append(Source(middle, 0.0))
    return [each.position for each in kept]


def _middle(image: np.ndarray, peak: Position, core: float) -> Position:
    """Return the middle of the top of a summit, which may be the rim of a piled-up crater."""
    near = radii(image.shape, peak) <= 2 * POINT_RADIUS * core
    top = (image - (image[peak.pixel] + np.median(image[near])) / 2).clip(min=0) * near
    labels = ndimage.label(top)[0]
    if not labels[peak.pixel]:
        return peak
    return Position.of(ndimage.center_of_mass(top, labels, labels[peak.pixel]))
