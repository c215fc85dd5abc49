"""Dark lanes: long straight strips that are dim but not dead, as dithered chip gaps are."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from srtsearch.calibration.dead_lines import SIGMAS
from srtsearch.calibration.footprint import Footprint
from srtsearch.calibration.strips import STRETCH, Frame, Strip, directions, promising
from srtsearch.data.observation import Observation
from srtsearch.instrument.response import ConvolutionResponse

# A lane is so many times as long as it, or the PSF's FWHM, is wide, or else crosses this share of
# the field. The sky's own are not straight for that long.
SLENDER, ACROSS = 8, 0.8
# Each of so many parts of its length is darker than both of its sides.
PARTS = 3
# Lanes are sought that have about this share of their exposure, or less.
DIM = 0.7


class Lane(NamedTuple):
    """Its pixels `[y, x]`, its width in pixels, and the share and the counts that it lacks."""

    pixels: np.ndarray
    width: int
    depth: float
    missing: float


def lanes_of(observation: Observation, footprints: Sequence[Footprint] = ()) -> list[Lane]:
    """Return the lanes that neither the exposure nor these bad pixels account for."""
    response, lanes = observation.response, list[Lane]()
    if not isinstance(response, ConvolutionResponse):
        return lanes
    for index, counts in enumerate(observation.counts.sum(axis=1)):
        exposure = response.exposure[index][observation.window] * observation.coverage[index]
        if footprints:
            exposure = exposure * ~footprints[index].bad
        if (counts * exposure).any():
            lanes += _lanes(counts * (exposure > 0), exposure, 2.355 * observation.core_width)
    return sorted(lanes, key=lambda each: -each.missing)


def _lanes(counts: np.ndarray, exposure: np.ndarray, fwhm: float) -> Iterator[Lane]:
    found, area = list[Lane](), exposure / np.median(exposure[exposure > 0])
    for angle in directions(counts, exposure > 0):
        frame = Frame(counts.shape, angle)
        cells = np.array([frame.summed(counts), frame.summed(area)])
        strips = promising(cells, DIM)
        found += filter(None, (_lane(frame, cells, strip, fwhm) for strip in strips))
    taken = np.zeros(counts.shape, bool)
    # A lane also shows at the angles and widths next to its own.
    for lane in sorted(found, key=lambda each: -each.missing):
        if taken[lane.pixels].mean() < 0.25:
            taken |= lane.pixels
            yield lane


def _lane(frame: Frame, cells: np.ndarray, strip: Strip, fwhm: float) -> Lane | None:
    stretches, columns = strip
    width, length = columns.stop - columns.start, STRETCH * (stretches.stop - stretches.start)
    if length < min(SLENDER * max(width, fwhm), ACROSS * STRETCH * frame.shape[0]):
        return None
    side = max(width // 2, 2)
    left = slice(max(columns.start - 1 - side, 0), max(columns.start - 1, 0))
    right = slice(columns.stop + 1, columns.stop + 1 + side)
    expected = 0.0
    for part in np.array_split(cells[:, stretches], PARTS, axis=1):
        seen, area = part[..., columns].sum(axis=(1, 2))
        beside, areas = np.transpose([part[..., each].sum(axis=(1, 2)) for each in (left, right)])
        if not areas.all():
            return None
        usual = beside / areas * area
        noise = np.sqrt(usual * (1 + area / areas) + 1)
        if ((usual - seen) / noise).min() < SIGMAS / np.sqrt(PARTS):
            return None
        expected += usual.mean()
    chosen, missing = np.zeros(frame.shape, bool), expected - cells[0][strip].sum()
    chosen[strip] = True
    return Lane(frame.on_pixels(chosen), width, float(missing / expected), float(missing))
