"""Dead columns and chip gaps: straight strips that are darker than any sky could look.

The sky's light is not negative, so the PSF spills some of it into every real lane. A strip is
dead if the counts across it cannot be fitted by any sky through that PSF.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from srtsearch.calibration.strips import Frame, across, directions, promising

# The test: the strip lacks so many sigmas, of a model that is never known better than this share.
SIGMAS, PRECISION = 5.0, 0.03
# A column beside a dead one is partly dead if it lacks this share. So many may follow.
PARTLY, FRINGE = 0.05, 3
# A strip hides its neighbour until it is masked.
ROUNDS = 3


def dead_lines(counts: np.ndarray, good: np.ndarray, psf: np.ndarray) -> np.ndarray:
    """Return the pixels in dead strips. `psf` is a square image about its middle pixel."""
    dead = np.zeros(good.shape, bool)
    views = [
        (Frame(good.shape, each), _line_spread(psf, each)) for each in directions(counts, good)
    ]
    for _ in range(ROUNDS):
        before = dead.sum()
        for frame, line_spread in views:
            dead |= _dead_in(frame, line_spread, counts, good & ~dead)
        if dead.sum() == before:
            break
    return dead & good


def _line_spread(psf: np.ndarray, angle: float) -> np.ndarray:
    offsets = across(psf.shape, angle).ravel()
    return np.bincount(offsets + len(psf), psf.ravel(), 2 * len(psf) + 1)


def _dead_in(
    frame: Frame, line_spread: np.ndarray, counts: np.ndarray, good: np.ndarray
) -> np.ndarray:
    cells = np.array([frame.summed(counts * good), frame.summed(good * 1.0)])
    dead = np.zeros(frame.shape, bool)
    for stretches, columns in promising(cells, share=0.5):
        profile = _Profile.along(cells[0, stretches], cells[1, stretches], columns)
        if profile.lacks(columns, line_spread) > SIGMAS:
            # Where a strip ends is less certain than where it lies.
            longer = slice(max(stretches.start - 1, 0), stretches.stop + 1)
            dead[longer, profile.with_fringes(columns)] = True
            cells *= ~dead
    return frame.on_pixels(dead)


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
