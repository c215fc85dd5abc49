"""Dead columns and chip gaps: straight strips that are darker than any sky could look.

The sky's light is not negative, so the PSF spills some of it into every real lane. A strip is
dead if the counts across it cannot be fitted by any sky through that PSF.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, optimize, special

from srtsearch.calibration.denoise import smoothed

# The test: the strip lacks so many sigmas, of a model that is never known better than this share.
SIGMAS, PRECISION = 5.0, 0.03
# A column beside a dead one is partly dead if it lacks this share. So many may follow.
PARTLY, FRINGE = 0.05, 3

# The rest only proposes strips: of these widths, in stretches so long, and with so much
# log likelihood for having half their exposure.
WIDTHS, STRETCH, PROMISING = (1, 2, 3, 4, 6, 9, 13), 4, 6.0
SHORTEST, MOST = 3, 60
# Beside the pixels' axes, so many directions are tried, and those at right angles to them.
DIRECTIONS = 2
# A strip hides its neighbour until it is masked.
ROUNDS = 3


class Strip(NamedTuple):
    stretches: slice
    columns: slice


def dead_lines(counts: np.ndarray, good: np.ndarray, psf: np.ndarray) -> np.ndarray:
    """Return the pixels in dead strips. `psf` is a square image about its middle pixel."""
    dead = np.zeros(good.shape, bool)
    frames = [_Frame(good.shape, angle, psf) for angle in _directions(counts, good)]
    for _ in range(ROUNDS):
        before = dead.sum()
        for frame in frames:
            dead |= frame.dead(counts, good & ~dead)
        if dead.sum() == before:
            break
    return dead & good


def _directions(counts: np.ndarray, good: np.ndarray) -> list[float]:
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


class _Frame:
    """The pixels in cells `[stretch, column]`, with the columns a pixel wide across an angle."""

    def __init__(self, shape: tuple[int, ...], angle: float, psf: np.ndarray) -> None:
        column, along = _across(shape, angle), _across(shape, angle + np.pi / 2)
        stretch = (along - along.min()) // STRETCH
        self._shape = (stretch.max() + 1, np.ptp(column) + 1)
        self._cells = stretch * self._shape[1] + column - column.min()
        offsets = _across(psf.shape, angle).ravel()
        self._line_spread = np.bincount(offsets + len(psf), psf.ravel(), 2 * len(psf) + 1)

    def dead(self, counts: np.ndarray, good: np.ndarray) -> np.ndarray:
        cells = np.array([self._summed(counts * good), self._summed(good * 1.0)])
        dead = np.zeros(self._shape, bool)
        for stretches, columns in _promising(cells):
            profile = _Profile.along(cells[0, stretches], cells[1, stretches], columns)
            if profile.lacks(columns, self._line_spread) > SIGMAS:
                # Where a strip ends is less certain than where it lies.
                longer = slice(max(stretches.start - 1, 0), stretches.stop + 1)
                dead[longer, profile.with_fringes(columns)] = True
                cells *= ~dead
        return dead.take(self._cells)

    def _summed(self, image: np.ndarray) -> np.ndarray:
        size = self._shape[0] * self._shape[1]
        return np.bincount(self._cells.ravel(), image.ravel(), size).reshape(self._shape)


def _across(shape: tuple[int, ...], angle: float) -> np.ndarray:
    y, x = np.ogrid[: shape[0], : shape[1]]
    offsets = (x - shape[1] // 2) * np.cos(angle) + (y - shape[0] // 2) * np.sin(angle)
    return np.rint(offsets).astype(int)


def _promising(cells: np.ndarray) -> Iterator[Strip]:
    """Yield the strips that are clearly darker than both their sides, darkest first.

    `cells` holds the counts and the pixels of each.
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
        gain = np.nan_to_num(np.fmin(left, right)) * pixels / 2 - photons * np.log(2)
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


class _Profile(NamedTuple):
    """Each column's counts along a strip, and those that it would have without the strip."""

    counts: np.ndarray
    area: np.ndarray

    @classmethod
    def along(cls, seen: np.ndarray, area: np.ndarray, strip: slice) -> "_Profile":
        """A line is dark all along, so the brightest stretches count no more than the others."""
        near = slice(max(strip.start - 2 * FRINGE, 0), strip.stop + 2 * FRINGE)
        photons, pixels = (each[:, near].sum(axis=1) for each in (seen, area))
        has_strip = area[:, strip].any(axis=1)
        level = (photons + 1) / (pixels + 1) * has_strip
        usual = np.median(level[has_strip]) if has_strip.any() else 1
        weights = has_strip / np.maximum(level / usual, 1)
        return cls(weights @ seen, (weights * level) @ area)

    def lacks(self, strip: slice, line_spread: np.ndarray) -> float:
        """Return the sigmas that the strip lacks, against the sky that fits around it best."""
        middle = len(line_spread) // 2
        reach = 2 * int((line_spread > line_spread.max() / 2).sum()) + 4
        columns = np.arange(max(strip.start - reach, 0), min(strip.stop + reach, len(self.area)))
        # Columns that hold little of the strip's length see another sky.
        columns = columns[self.area[columns] > 0.4 * self.area[columns].max()]
        is_inside = (columns >= strip.start) & (columns < strip.stop)
        if is_inside.all() or not is_inside.any():
            return 0.0
        sky = np.arange(columns[0] - reach // 2, columns[-1] + reach // 2 + 1)
        offsets = (columns[:, None] - sky + middle).clip(0, 2 * middle)
        design, counts = line_spread[offsets] * self.area[columns, None], self.counts[columns]
        model = np.full(len(counts), counts.mean())
        for _ in range(4):
            noise = np.sqrt(model + 1 + (PRECISION * model) ** 2)
            amounts = optimize.nnls(design / noise[:, None], counts / noise, maxiter=10_000)[0]
            model = (model + 3 * design @ amounts) / 4
        counts, model = counts[is_inside], (design @ amounts)[is_inside]
        deviance = 2 * special.kl_div(counts, model + 1e-9) / (1 + PRECISION**2 * model)
        return float(np.sqrt(deviance[counts < model].sum()))

    def with_fringes(self, strip: slice) -> slice:
        return slice(self._fringe_end(strip.start, -1), self._fringe_end(strip.stop - 1, 1) + 1)

    def _fringe_end(self, column: int, step: int) -> int:
        for _ in range(FRINGE):
            own, beyond = column + step, column + 2 * step
            if not (0 <= beyond < len(self.area) and self.area[own] and self.area[beyond]):
                break
            expected = self.counts[beyond] * self.area[own] / self.area[beyond]
            if expected - self.counts[own] < max(PARTLY * expected, 2 * np.sqrt(expected)):
                break
            column = own
        return column
