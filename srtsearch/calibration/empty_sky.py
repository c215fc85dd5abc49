"""The one estimate of empty sky: the faintest part of a field, and its brightness."""

from typing import NamedTuple

import numpy as np

from srtsearch.calibration.denoise import smoothed

# At least this share of the field is taken for empty sky, and all within so many sigmas of it.
EMPTIEST, NOISE = 0.08, 2.5
# The field is judged at a resolution of this many photons, but in no fewer cells a side than so.
PHOTONS, CELLS = 400, 12


class EmptySky(NamedTuple):
    """Its pixels `[y, x]`, and its mean counts per unit of exposure beyond what was known."""

    pixels: np.ndarray
    level: float


def empty_sky(
    counts: np.ndarray, exposure: np.ndarray, known: np.ndarray | None = None
) -> EmptySky:
    """Find it among the pixels with any exposure. `known` are counts that are accounted for."""
    good, coverage = exposure > 0, exposure / exposure.max()
    widest = max(np.sqrt(good.sum()) / CELLS / 2, 1)
    faint = max(np.quantile(smoothed(counts, good, widest)[good], EMPTIEST), 1e-9)
    width = float(np.clip(np.sqrt(PHOTONS / (4 * np.pi * faint)), 1, widest))
    covered = np.maximum(smoothed(coverage, good, width), 1e-9)

    level = smoothed(counts, good, width) / covered
    accounted = 0.0 if known is None else smoothed(known, good, width) / covered
    floor = np.quantile((level - accounted)[good], EMPTIEST)
    noise = np.sqrt(np.maximum(floor + accounted, 0) / (4 * np.pi * width**2))
    pixels = good & (level - accounted <= floor + NOISE * noise)
    rest = counts if known is None else counts - known
    return EmptySky(pixels, max(float(rest[pixels].sum() / exposure[pixels].sum()), 0.0))
