"""The one estimate of empty sky: the faintest part of a field, and its brightness."""

from typing import NamedTuple

import numpy as np

from srtsearch.calibration.denoise import smoothed

# At least this share of the field is taken for empty sky, and all within so many sigmas of it.
EMPTIEST, NOISE = 0.08, 2.5
# The field is judged at a resolution of this many photons, but in no fewer cells a side than so.
PHOTONS, CELLS = 400, 12
# The faintest sky is compared with the rest of this share of the field.
FAINT = 0.4
# Emission that falls as the distance to this power, which is slowly, leaves so many of its last
# steps in the faintest part of a field.
TAIL_POWER, STEPS_LEFT = 1.4, 3.0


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
    noise = np.sqrt(np.maximum(floor + accounted, 0) / (4 * np.pi * width**2 * covered))
    pixels = good & (level - accounted <= floor + NOISE * noise)
    rest = counts if known is None else counts - known
    return EmptySky(pixels, max(float(rest[pixels].sum() / exposure[pixels].sum()), 0.0))


def fall_of_faint_sky(counts: np.ndarray, exposure: np.ndarray, known: np.ndarray) -> float:
    """Return by how much more than its noise the faint sky is brighter than the faintest.

    That is 0 on a plateau, and more where a nebula is still fading at the end of the field. One
    half of the photons chooses the places and the other measures, or noise would bias it.
    """
    good = exposure > 0
    choosing = np.random.RandomState(0).binomial(counts, 0.5)
    width = max(np.sqrt(good.sum()) / CELLS / 2, 1)
    level = smoothed(2 * choosing - known, good, width) / smoothed(exposure, good, width).clip(1e-9)
    lowest, low = np.quantile(level[good], [EMPTIEST, FAINT])
    rates, variances = [], []
    for part in (good & (level <= lowest), good & (level > lowest) & (level <= low)):
        if not part.any():
            return 0.0
        seen, area = 2 * (counts - choosing)[part].sum(), exposure[part].sum()
        rates.append((seen - known[part].sum()) / area)
        variances.append(2 * seen / area**2)
    return float(max(rates[1] - rates[0] - np.sqrt(sum(variances)), 0))
