"""Photon-level folds, and the scores of a model on held-out photons."""

import math
from dataclasses import replace

import numpy as np

from srtsearch.data.observation import Observation
from srtsearch.model.cells import Photons
from srtsearch.model.expected import Expected

# A held-out photon where the model expects nothing would make the deviance infinite.
LEAST_EXPECTED = 1e-10
CHUNK = 2**16
# Up to this mean, RandomState makes a binomial draw from exactly one uniform one.
INVERTED_MEAN = 30


class Folds:
    """Each photon in one fold at random. A fold is dealt when it, or a later one, is asked for."""

    def __init__(self, counts: np.ndarray, folds: int, seed: int) -> None:
        # Unlike Generator, RandomState promises the same stream in every NumPy release, so
        # workers and resumed sweeps agree on the folds.
        self._random, self._count = np.random.RandomState(seed), folds
        self._shape, self._cells = counts.shape, np.flatnonzero(counts > 0)
        most = int(counts.max())
        self._counts = counts.take(self._cells).astype(np.min_scalar_type(most))
        # Signed, and wide enough for squares, so that no later arithmetic overflows.
        self._type = np.promote_types(np.min_scalar_type(-min(most**2, 2**62) - 1), np.int16)
        self._left, self._dealt = self._counts, list[np.ndarray]()

    def held_out(self, fold: int) -> Photons:
        counts = self._share(fold)
        (kept,) = np.nonzero(counts)
        return Photons.at(self._cells[kept], counts[kept], self._shape)

    def rest(self, fold: int) -> np.ndarray:
        """The cube of the other folds' photons."""
        cube = np.zeros(self._shape, self._type)
        cube.ravel()[self._cells] = self._counts - self._share(fold)
        return cube

    def training(self, observation: Observation, fold: int) -> Observation:
        """Return the observation without one fold, and without a streak, which each finds anew."""
        share = (self._count - 1) / self._count
        background = observation.plain_background * share
        return replace(observation, counts=self.rest(fold), background=background, streak=None)

    def _share(self, fold: int) -> np.ndarray:
        while len(self._dealt) <= fold:
            open_folds = self._count - len(self._dealt)
            self._dealt.append(self._drawn(1 / open_folds) if open_folds > 1 else self._left)
            self._left = self._left - self._dealt[-1]
        return self._dealt[fold]

    def _drawn(self, share: float) -> np.ndarray:
        drawn, size = np.empty_like(self._left), math.prod(self._shape)
        for first in range(0, size, CHUNK):
            part = slice(*np.searchsorted(self._cells, (first, first + CHUNK)))
            cells, length = self._cells[part] - first, min(CHUNK, size - first)
            drawn[part] = _binomial(
                self._random, self._left[part].astype(int), share, cells, length
            )
        return drawn


def _binomial(
    random: np.random.RandomState, counts: np.ndarray, share: float, cells: np.ndarray, length: int
) -> np.ndarray:
    """`random.binomial` of an array that is 0 but in these cells. Empty ones use up a draw too."""
    if counts.max(initial=0) * share > INVERTED_MEAN:
        whole = np.zeros(length, int)
        whole[cells] = counts
        return random.binomial(whole, share)[cells]
    # The same draws, five times faster where most cells are empty.
    left, chance = random.random_sample(length)[cells], (1 - share) ** counts
    drawn, going, number = np.zeros_like(counts), np.arange(len(counts)), 0
    while (more := (left > chance) & (counts > number)).any():
        going, counts, left, number = going[more], counts[more], (left - chance)[more], number + 1
        chance = chance[more] * (counts - number + 1) * share / (number * (1 - share))
        drawn[going] = number
    return drawn


def score(
    expected: Expected, held_out: Photons, mask: np.ndarray, folds: int
) -> tuple[float, float]:
    """RMSE and Poisson deviance over unmasked pixels, of a training fit's expected counts."""
    scale, photons = 1 / (folds - 1), held_out.counts
    total, squares = expected.sums(mask)
    predicted = scale * expected.at(held_out.planes, held_out.pixels)
    squares = scale**2 * squares + photons @ (photons - 2 * predicted)
    logs = photons @ np.log(photons / np.maximum(predicted, LEAST_EXPECTED))
    bins = mask.sum() * expected.amounts.shape[1]
    return math.sqrt(max(squares, 0) / bins), float(2 * (scale * total - photons.sum() + logs))
