"""A CCD's readout streak: photons that arrive while it is read out land anywhere in their column.

So every pixel gains a fixed share of its column's counts. The faint sky along the columns of
bright sources tells that share and the columns' direction.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from srtsearch.calibration.denoise import smoothed
from srtsearch.calibration.empty_sky import empty_sky
from srtsearch.data.observation import Observation
from srtsearch.instrument.psf import in_blocks

# A streak must reach so many sigmas, and in each quarter of its length this share of its mean.
# A jet fades, or has one side only.
SIGMAS, EVENNESS = 5.0, 0.5
# Columns are cut into so many stretches. What is smooth over this share of the field is sky.
STRETCHES, SMOOTH = 16, 0.05
# Directions are first tried on an image of no more pixels a side.
COARSE = 100


class Streak(NamedTuple):
    """How a CCD is read out.

    Attributes:
        angle: The columns' direction, in radians from the grid's y towards its x.
        split: Where two CCDs meet, in pixels along the columns from the grid's middle.
        rate: The share of a column's counts that each of its pixels gains.
    """

    angle: float
    split: float | None = None
    rate: float = 0.0

    def image(self, counts: np.ndarray, coverage: np.ndarray) -> np.ndarray:
        """Return the streak that one detector's counts `[y, x]` make."""
        columns = _Columns(counts.shape, self.angle, self.split)
        totals = columns.totals(columns.summed(_excess(counts, coverage)))
        return self.rate * columns.spread(totals.clip(min=0)) * coverage


def with_streaks(observation: Observation, streaks: Mapping[int, Streak]) -> Observation:
    """Return the observation with these detectors' streaks, derived anew, in its background."""
    if not streaks:
        return observation
    images = np.zeros(observation.background.shape)
    for index, streak in streaks.items():
        image = streak.image(_unexplained(observation, index), observation.coverage[index])
        images[index] = image / observation.weight[index].sum()
    return replace(observation, background=observation.plain_background + images, streak=images)


def find_streak(observation: Observation, detector: int, has_halves: bool) -> Streak | None:
    """A camera `has_halves` if two rows of CCDs are read out in opposite directions."""
    counts, coverage = _unexplained(observation, detector), observation.coverage[detector]
    step = -(-max(counts.shape) // COARSE)
    coarse, fine = (
        _Picture(in_blocks(counts, step), in_blocks(coverage, step)),
        _Picture(counts, coverage),
    )
    # Each turn moves a column's end by about a pixel.
    turns = np.linspace(0, np.pi, 2 * max(coarse.shape), endpoint=False)
    best, turn = coarse.best(map(Streak, turns.tolist())), float(turns[1])
    while turn > 0.5 / max(fine.shape):
        turn /= 2
        best = fine.best(Streak(best.angle + each) for each in (0, -turn, turn))
    # An image in detector coordinates has its columns along an axis.
    square = Streak(round(best.angle / (np.pi / 2)) % 2 * np.pi / 2)
    if has_halves:
        best, square = fine.with_split(best), fine.with_split(square)
    if fine.gain(best) < fine.gain(square) + SIGMAS**2:
        best = square

    scores, information = fine.evidence(best)
    if _sigmas(scores, information) < SIGMAS:
        return None
    rate = scores.sum() / information.sum()
    known, gained = np.append(0, information.cumsum()), np.append(0, scores.cumsum())
    quarters = np.diff(np.interp(np.linspace(0, known[-1], 5), known, gained))
    if quarters.min() < EVENNESS * quarters.mean():
        return None
    return best._replace(rate=float(rate))


class _Columns:
    """The pixels in cells `[stretch, column]`. Each is shared by its two nearest columns."""

    def __init__(self, shape: tuple[int, ...], angle: float, split: float | None) -> None:
        y, x = np.ogrid[: shape[0], : shape[1]]
        y, x = y - shape[0] // 2, x - shape[1] // 2
        across = (x * np.cos(angle) - y * np.sin(angle)).ravel()
        along = (y * np.cos(angle) + x * np.sin(angle)).ravel() - (split or 0)
        stretch = np.floor(along / (np.ptp(along) / STRETCHES + 1e-9)).astype(int)
        self._is_beyond = np.arange(stretch.min(), stretch.max() + 1) >= (
            -np.inf if split is None else 0
        )
        column, self._share = np.divmod(across - across.min() + 1e-9, 1)
        self._pixels, self._shape = shape, (len(self._is_beyond), int(column.max()) + 2)
        self._cells = (stretch - stretch.min()) * self._shape[1] + column.astype(int)

    def summed(self, image: np.ndarray) -> np.ndarray:
        size, values = self._shape[0] * self._shape[1], image.ravel()
        cells = np.bincount(self._cells, values * (1 - self._share), size)
        return (cells + np.bincount(self._cells + 1, values * self._share, size)).reshape(
            self._shape
        )

    def totals(self, cells: np.ndarray, apart: int = 0) -> np.ndarray:
        """Return, for each cell, the sum of its CCD's column from so many stretches away."""
        numbers = np.arange(len(cells))
        is_joined = self._is_beyond[:, None] == self._is_beyond
        return (is_joined & (abs(numbers[:, None] - numbers) >= apart)) @ cells

    def spread(self, cells: np.ndarray) -> np.ndarray:
        first, second = cells.take(self._cells), cells.take(self._cells + 1)
        return (first + self._share * (second - first)).reshape(self._pixels)


class _Picture:
    def __init__(self, counts: np.ndarray, coverage: np.ndarray) -> None:
        self.shape, self._counts, self._coverage = counts.shape, counts, coverage
        self._excess = _excess(counts, coverage)
        # Columns differ a little in their own right. Only what is clearly a source may foretell.
        bright = ndimage.gaussian_filter(self._excess, 1.5)
        flat = max(float(np.mean((counts - self._excess)[coverage == coverage.max()])), 0)
        self._sources = self._excess * (bright > flat + np.sqrt(flat + 0.1))

    def best(self, trials: Iterable[Streak]) -> Streak:
        return max(trials, key=self.gain)

    def with_split(self, streak: Streak) -> Streak:
        """Return the streak with the best border between two CCDs, or without if none helps."""
        reach = max(self.shape) / 2
        splits, gap = np.linspace(-reach, reach, 2 * STRETCHES + 1), reach / STRETCHES
        best = self.best([streak, *(streak._replace(split=each) for each in splits.tolist())])
        while best.split is not None and gap > 1:
            gap /= 2
            best = self.best([best._replace(split=best.split + each) for each in (0, -gap, gap)])
        return best

    def gain(self, trial: Streak) -> float:
        """Return the chi-squared that this streak gains at its best rate."""
        scores, information = self.evidence(trial)
        return float(max(scores.sum(), 0) ** 2 / (information.sum() + 1e-300))

    def evidence(self, trial: Streak) -> tuple[np.ndarray, np.ndarray]:
        """Return each stretch's score and information in a least-squares fit of the rate."""
        columns = _Columns(self.shape, trial.angle, trial.split)
        counts, area = columns.summed(self._counts), columns.summed(self._coverage)

        def usual(cells: np.ndarray, weights: np.ndarray) -> np.ndarray:
            sums = ndimage.gaussian_filter1d([cells, weights], SMOOTH * max(self.shape))
            return sums[0] / (sums[1] + 1e-9)

        # A source reaches into the stretches beside its own, and must not foretell itself.
        foretold = area * columns.totals(columns.summed(self._sources), apart=2)
        level = usual(counts, area)
        seen, foretold = counts - area * level, foretold - area * usual(foretold, area)
        # Where the sky has structure of its own, it says less.
        variance = area * np.maximum(usual(seen**2, area), level) + 1
        return (seen * foretold / variance).sum(axis=1), (foretold**2 / variance).sum(axis=1)


def _sigmas(scores: np.ndarray, information: np.ndarray) -> float:
    """Return a streak's significance. Its error grows if the stretches disagree."""
    if (used := information > 1e-3 * information.max()).sum() < 4:
        return 0.0
    joint = scores.sum() / np.sqrt(information.sum())
    scatter = ((scores[used] ** 2 / information[used]).sum() - joint**2) / (used.sum() - 1)
    return float(joint / np.sqrt(max(scatter, 1)))


def _unexplained(observation: Observation, detector: int) -> np.ndarray:
    """Return the counts without the structure of a background map, which may hold the streak."""
    known = observation.plain_background[detector] * observation.weight[detector].sum()
    structure = known - np.median(known[observation.mask[detector]]) * observation.mask[detector]
    return np.asarray(observation.counts[detector].sum(axis=0) - structure)


def _excess(counts: np.ndarray, coverage: np.ndarray) -> np.ndarray:
    """Return the counts above the empty sky as if wholly observed: hidden ones streak too."""
    good = coverage > 0
    excess = (counts - empty_sky(counts, coverage).level * coverage) / np.where(good, coverage, 1)
    return np.where(good, excess, smoothed(excess, good, 1.0))
