"""The search for straight strips that are darker than their sides. It only proposes them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from srtsearch.calibration.denoise import smoothed

# Strips have these widths, in stretches so long, and so much log likelihood for being dim.
WIDTHS, STRETCH, PROMISING = (1, 2, 3, 4, 6, 9, 13), 4, 6.0
SHORTEST, MOST = 3, 60
# Beside the pixels' axes, so many directions are tried, and those at right angles to them.
DIRECTIONS = 2


class Strip(NamedTuple):
    stretches: slice
    columns: slice


class Frame:
    """The pixels in cells `[stretch, column]`, with the columns a pixel wide across an angle."""

    def __init__(self, shape: tuple[int, ...], angle: float) -> None:
        column, along = across(shape, angle), across(shape, angle + np.pi / 2)
        stretch = (along - along.min()) // STRETCH
        self.shape = (stretch.max() + 1, np.ptp(column) + 1)
        self._cells = stretch * self.shape[1] + column - column.min()

    def summed(self, image: np.ndarray) -> np.ndarray:
        size = self.shape[0] * self.shape[1]
        return np.bincount(self._cells.ravel(), image.ravel(), size).reshape(self.shape)

    def on_pixels(self, cells: np.ndarray) -> np.ndarray:
        return np.asarray(cells.take(self._cells))


def directions(counts: np.ndarray, good: np.ndarray) -> list[float]:
    """Return likely angles across strips, from x towards y, by ridges in the power spectrum."""
    level = smoothed(counts, good, 3.0)
    deficit = ((counts - level) / np.sqrt(level + 1 + (0.1 * level) ** 2)).clip(max=1)
    deficit = (deficit - deficit[good].mean()) * good
    side = fft.next_fast_len(int(1.5 * max(good.shape)))
    power = np.abs(fft.fft2(deficit.astype(np.float32), (side, side))) ** 2
    angles = np.linspace(0, np.pi, 4 * side, endpoint=False)
    waves = np.arange(side // 16, side // 2)
    rays = np.array([np.outer(np.sin(angles), waves), np.outer(np.cos(angles), waves)])
    along_rays = ndimage.map_coordinates(power, rays, order=1, mode="grid-wrap")
    ridge = (along_rays / (np.median(along_rays, axis=0) + 1e-30)).mean(axis=1)
    # Chips are rectangles, so two directions at right angles support each other.
    ridge = ridge.reshape(2, -1).sum(axis=0)
    is_top = ridge == ndimage.maximum_filter1d(ridge, 9, mode="wrap")
    is_top[:3] = is_top[-2:] = False
    best = angles[np.argsort(-ridge * is_top)[:DIRECTIONS]]
    return [float(angle + turn) for angle in (0, *best) for turn in (0, np.pi / 2)]


def across(shape: tuple[int, ...], angle: float) -> np.ndarray:
    y, x = np.ogrid[: shape[0], : shape[1]]
    offsets = (x - shape[1] // 2) * np.cos(angle) + (y - shape[0] // 2) * np.sin(angle)
    return np.rint(offsets).astype(int)


def promising(cells: np.ndarray, share: float) -> Iterator[Strip]:
    """Yield the strips that are clearly darker than both their sides, darkest first.

    `cells` holds the counts and the pixels of each. Those strips are sought that have about this
    `share` of their exposure, or less.
    """
    count = cells.shape[2]
    pad = max(WIDTHS) + 4
    cells = np.pad(cells, ((0, 0), (0, 0), (pad, pad)))
    sums, sides = cells.cumsum(axis=2), ndimage.uniform_filter1d(cells, 3, axis=1).cumsum(axis=2)

    def between(cumulative: np.ndarray, first: int, stop: int) -> np.ndarray:
        """Return, for each column, the sums over those at these offsets from it."""
        low, high = (cumulative[..., pad + each - 1 :][..., :count] for each in (first, stop))
        return high - low

    def rate(first: int) -> np.ndarray:
        photons, pixels = between(sides, first, first + 2)
        return np.where(pixels > 1, photons / np.maximum(pixels, 1), np.nan)

    gains, left = [], rate(-3)
    for width in WIDTHS:
        photons, pixels = between(sums, 0, width)
        right = rate(width + 1)
        gain = np.nan_to_num(np.fmin(left, right)) * pixels * (1 - share) + photons * np.log(share)
        # With one side only, any slope of the sky looks like a strip, unless that is empty.
        gains.append(np.where(np.isnan(left + right) & (photons > 0), -photons, gain))
    best, first, last = _best_runs(np.stack(gains, axis=1))
    for _ in range(MOST):
        kind, column = place = np.unravel_index(best.argmax(), best.shape)
        if best[place] < PROMISING:
            return
        stretches = slice(first[place], last[place] + 1)
        if last[place] - first[place] + 1 >= SHORTEST:
            yield Strip(stretches, slice(column, min(column + WIDTHS[kind], count)))
        # Other widths at this place are the same strip.
        for other, width in enumerate(WIDTHS):
            same = other, slice(max(column - width + 1, 0), column + WIDTHS[kind])
            best[same] *= (last[same] < stretches.start) | (first[same] >= stretches.stop)


def _best_runs(gains: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the largest sum of neighbours along the first axis, and where it starts and ends."""
    # A run must not reach into stretches that say nothing.
    sums = np.concatenate([np.zeros((1, *gains.shape[1:])), (gains - 1e-6).cumsum(axis=0)])
    rises = (sums - np.minimum.accumulate(sums))[1:]
    last = rises.argmax(axis=0)
    is_before = np.arange(len(sums))[:, None, None] <= last
    return rises.max(axis=0), np.where(is_before, sums, np.inf).argmin(axis=0), last
