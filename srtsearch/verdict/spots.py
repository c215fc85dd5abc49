"""A fit's bright spots: its sources, and the peaks of its nebula."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, special

from srtsearch.calibration.neighbourhood import (
    Neighbourhood,
    Source,
)
from srtsearch.calibration.stars import APART, settled
from srtsearch.data.position import Position
from srtsearch.instrument.psf import Numbers, radii
from srtsearch.verdict.fit import POINT_RADIUS, Fit
from srtsearch.verdict.readings import CELL_DOUBT, PILED_UP, POINT, WRONG_PSF, Reading, readings_of

# A flux's range holds this much of its probability.
LIKELY = 0.9
# No reading is a real nebula's shape, so for a range their chances are taken to this power.
TEMPER = 0.3
# So many of the brightest sources, and of the nebula's peaks, are read.
SOURCES, PEAKS = 6, 3
# A peak that outshines its surroundings so many times is seldom the nebula's.
STARLIKE = 50.0


@dataclass(frozen=True, eq=False)
class Spot:
    """At a sky index. `source` is its number among the fit's sources, if it is one."""

    position: Position
    source: int | None
    readings: list[Reading]

    def chance(self, *kinds: str) -> float:
        return sum(each.chance for each in self.readings if each.kind in kinds)

    @property
    def is_amiss(self) -> bool:
        """Whether it is likely a point that its PSF does not describe."""
        return self.chance(WRONG_PSF, PILED_UP) > 0.5

    def likeliest(self, kind: str) -> Reading:
        return max((each for each in self.readings if each.kind == kind), key=lambda r: r.chance)

    def flux_range(self, fitted: float) -> tuple[float, float]:
        """Over all readings. It holds the fit's own flux."""
        sigmas = special.ndtri((np.arange(40) + 0.5) / 40)
        fluxes = np.array([each.flux + each.error * sigmas for each in self.readings]).clip(min=0)
        # A point has most where there is no knot.
        alone = self.likeliest(WRONG_PSF), self.likeliest(POINT)
        fluxes = fluxes.clip(max=max(each.flux + 2 * each.error for each in alone))
        weights = np.repeat([each.chance**TEMPER for each in self.readings], len(sigmas))
        tails = (1 + LIKELY * np.array([-1, 1])) / 2
        low, high = np.quantile(fluxes.ravel(), tails, weights=weights, method="inverted_cdf")
        return float(min(low, fitted)), float(max(high, fitted))


def spots_of(fit: Fit) -> list[Spot]:
    """The brightest sources, and the nebula's peaks that could matter if they were points.

    The one with most counts comes first.
    """
    observation, field = fit.observation, fit.field
    sources = list(map(Source, map(np.array, observation.sources), fit.fluxes))
    floor, spots = field.floor(fit.source_counts), []
    for index in np.argsort(-fit.fluxes)[:SOURCES].tolist():
        position = sources[index].position
        if field.is_seen_around(position):
            others = (fit.source_counts - field.light([sources[index]])).clip(min=0)
            near = Neighbourhood(field, position, others, floor, CELL_DOUBT)
            spots.append(_read(fit, near, position, index))
    for peak in _peaks(fit) if fit.has_nebula else ():
        near = Neighbourhood(field, peak, fit.source_counts, floor, CELL_DOUBT)
        spots.append(_read(fit, near, peak, None))
    return sorted(spots, key=lambda spot: -_brightness(fit, spot))


def _brightness(fit: Fit, spot: Spot) -> float:
    """Of the sky in its core."""
    near = fit.point_place(spot.position).pixels(fit.seen.shape)
    return float(fit.nebula[near].sum() + (0 if spot.source is None else fit.fluxes[spot.source]))


def contrast(fit: Fit, position: Numbers) -> float:
    """The nebula's peak near a sky index, over all the light in a ring around it."""
    observation = fit.observation
    radius = radii(fit.seen.shape, position)
    reach = 2 * POINT_RADIUS * max(observation.core_width, 1)
    ring = observation.observed & (radius > reach) & (radius < 1.5 * reach)
    gain = observation.weight.sum(axis=1).mean() * observation.response.efficiency.max()
    around = np.mean((fit.model - fit.source_counts)[ring]) / gain if ring.any() else np.inf
    return float(fit.nebula[radius <= reach / 3].max() / (around + 1e-100))


def _peaks(fit: Fit) -> list[np.ndarray]:
    """Sky indices, apart from the sources."""
    observation, core = fit.observation, fit.observation.core_width
    image = ndimage.gaussian_filter(fit.nebula * observation.observed, core)
    is_top = observation.observed & (image == ndimage.maximum_filter(image, int(4 * core) + 3))
    summits = (image - ndimage.grey_opening(image, int(6 * core) + 3)) * is_top
    # The norm of such a summit, were it as narrow as the PSF.
    is_top &= summits * 3 * core * fit.share_of(1.0) > fit.error / 2
    places = np.argwhere(is_top)[np.argsort(-summits[is_top])]
    distances = np.linalg.norm(places[:, None] - np.reshape(observation.sources, (-1, 2)), axis=2)
    places = places[(distances >= APART * core).all(axis=1)][:PEAKS]
    return [_middle(image, each, core) for each in places]


def _middle(image: np.ndarray, peak: np.ndarray, core: float) -> np.ndarray:
    """Of the top of a summit, which may be the rim of a piled-up crater."""
    near = radii(image.shape, peak) <= 2 * POINT_RADIUS * core
    top = (image - (image[*peak] + np.median(image[near])) / 2).clip(min=0) * near
    labels = ndimage.label(top)[0]
    if not labels[*peak]:
        return peak * 1.0
    return np.array(ndimage.center_of_mass(top, labels, labels[*peak]))


def _read(fit: Fit, near: Neighbourhood, start: np.ndarray, index: int | None) -> Spot:
    source, first = settled(near, start, moves=0)
    readings = readings_of(fit, near, source, first, fit.pulses(index))
    return Spot(Position.of(source.position), index, readings)
