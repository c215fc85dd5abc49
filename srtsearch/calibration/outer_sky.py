"""The background that the sky around the field shows.

Outward from the field, the sky's brightness falls while the nebula fades, levels off, and falls
again through vignetting and the detector's edge. The background is taken where it levels off.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import fft

from srtsearch.calibration.empty_sky import TAIL_POWER
from srtsearch.data.observation import Observation
from srtsearch.data.position import Position
from srtsearch.data.surroundings import SIDE, Cells
from srtsearch.instrument.psf import cut, in_blocks
from srtsearch.instrument.response import ConvolutionResponse

# Rings are so many cells wide, and have so many sectors. One counts if a few of those are whole.
WIDTH, SECTORS, FEWEST_SECTORS = 2, 16, 3
# So many neighbouring rings are fitted together.
SPANS = (4, 8, 16)
# A sector has a source or a gap if it is so many sigmas and this share from the ring's median.
OUTLIER_SIGMAS, OUTLIER_SHARE = 3.0, 0.05
# Between the rings and the field, vignetting may be so many times as steep as within the rings.
STEEPER = 1.5
# In sigmas: how far noise widens the bounds.
NOISE = 1.645
# The shares of the background that may follow an exposure map. Particles do not.
VIGNETTED = (0.0, 0.5, 1.0)


class OuterSky(NamedTuple):
    """The field's background per pixel by some `cells` around it, and its bounds."""

    level: float
    low: float
    high: float
    cells: np.ndarray


class _Ring(NamedTuple):
    """Its radius in cells, its rate per pixel with that rate's variance, and its used cells."""

    radius: float
    rate: float
    variance: float
    cells: np.ndarray


def outer_sky(observation: Observation, detector: int, within: float) -> OuterSky | None:
    """Return the rings that bound the background most tightly from above, if there are any.

    `within` is the level of the field's own faintest part.
    """
    if (around := observation.surroundings.get(detector)) is None:
        return None
    cells, live = Cells(observation.shape), observation.weight[detector].sum()
    scattered = _scattered(observation, detector, within, cells) * around.area
    candidates: list[OuterSky] = []
    for share in VIGNETTED if np.ptp(around.exposure[around.area > 0]) > 0.01 else (0.0,):
        area = live * around.area * (1 - share + share * around.exposure)
        rings = list(_rings(around.counts, scattered, area, cells))
        for span in SPANS:
            for first in range(len(rings) - span + 1):
                has_more = first + span + SPANS[0] <= len(rings)
                candidates.append(_fitted(rings[first : first + span], has_more))
    return min(candidates, key=lambda each: each.high, default=None)


def _scattered(observation: Observation, detector: int, level: float, cells: Cells) -> np.ndarray:
    """Return the counts per pixel that the PSF's wings carry from the field into each cell."""
    if not isinstance(observation.response, ConvolutionResponse):
        return np.zeros(cells.shape)
    flat = level * observation.weight[detector].sum() * observation.coverage[detector]
    light = in_blocks(observation.counts[detector].sum(axis=0) - flat, cells.step)
    psf = observation.psf_at(detector, Position.of(np.divide(observation.shape, 2)))
    # The kernel reaches from any cell of the field to the last one, and wraps into no other.
    half = np.array(cells.shape) - cells.field[0].start
    middle, side = half * cells.step + cells.step // 2, 2 * half + 1
    kernel = in_blocks(psf.around(middle, side * cells.step), cells.step)
    grid = [fft.next_fast_len(each, real=True) for each in side]
    spread = fft.irfft2(fft.rfft2(light, grid) * fft.rfft2(kernel, grid), grid)
    return cut(spread, half - cells.field[0].start, cells.shape).clip(min=0) / cells.step**2


def _rings(
    counts: np.ndarray, known: np.ndarray, area: np.ndarray, cells: Cells
) -> Iterator[_Ring]:
    """Yield the rings around the field's middle, without the sectors that are unlike the rest."""
    y, x = (cells.centres.T - np.subtract(cells.field_shape, 1) / 2).T / cells.step
    radius, used = np.hypot(y, x), area > 0
    sector = (np.arctan2(y, x) / (2 * np.pi) % 1 * SECTORS).astype(int) % SECTORS
    parts = (radius // WIDTH).astype(int) * SECTORS + sector
    size = (parts.max() // SECTORS + 1) * SECTORS
    sums = [np.bincount(parts[used], each[used], size) for each in (counts, known, area, used)]
    for number, (seen, spilt, exposed, taken) in enumerate(
        np.reshape(sums, (len(sums), -1, SECTORS)).transpose(1, 0, 2)
    ):
        kept = taken >= WIDTH**2
        if kept.sum() < FEWEST_SECTORS:
            continue
        median = np.quantile((seen - spilt)[kept] / exposed[kept], 0.5, method="lower")
        usual = (spilt + median * exposed).clip(min=0)
        allowed = OUTLIER_SIGMAS * np.sqrt(usual + 1) + OUTLIER_SHARE * usual
        kept &= np.abs(seen - usual) <= allowed
        chosen = used & np.isin(parts, number * SECTORS + np.flatnonzero(kept))
        if chosen.any():
            total = exposed[kept].sum()
            rate, variance = (seen - spilt)[kept].sum() / total, (seen[kept].sum() + 1) / total**2
            yield _Ring(radius[chosen].mean(), rate, variance, chosen)


def _fitted(rings: list[_Ring], has_more: bool) -> OuterSky:
    """Fit a line to these rings, whose slope may be the nebula's last or the first of vignetting.

    If they are the best although the data have more beyond them, the sky falls faster again
    there, as no fading nebula does. The level then follows the slope back to the field.
    """
    radius, rate, variance = np.transpose([each[:3] for each in rings])
    # A ring's own counts would weight the low ones up.
    areas = np.array([each.cells.sum() for each in rings])
    weights = areas / np.mean(variance * areas)
    middle, level = np.average(radius, weights=weights), np.average(rate, weights=weights)
    leverage = weights @ (radius - middle) ** 2
    fall = -(weights @ ((radius - middle) * rate)) / leverage
    misfit = weights @ (rate - level + fall * (radius - middle)) ** 2 / (len(rings) - 2)
    noise, fall_noise = np.sqrt(max(misfit, 1) / np.array([weights.sum(), leverage]))

    way_in = STEEPER * (middle - SIDE / 2)
    high = level + way_in * abs(fall) + NOISE * np.hypot(noise, way_in * fall_noise)
    clear_fall = max(fall - NOISE * fall_noise, 0)
    low = level - clear_fall * middle / TAIL_POWER - NOISE * noise
    if has_more:
        # Near its axis, vignetting grows as the square of the distance.
        level += clear_fall * middle / 2
    cells = np.any([each.cells for each in rings], axis=0)
    level, low, high = (max(float(each), 0.0) for each in (min(level, high), low, high))
    return OuterSky(level, low, high, cells)
