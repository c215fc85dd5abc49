"""Photon-level folds, and the scores of a model on held-out photons."""

import math
from dataclasses import replace

import numpy as np

from srtsearch.kernels.logarithms import weighted_logs
from srtsearch.model.cells import Photons
from srtsearch.model.expected import Expected
from srtsearch.model.observation import Observation

# A held-out photon where the model expects nothing would make the deviance infinite.
LEAST_EXPECTED = 1e-10
CHUNK = 2**16


class Folds:
    """Each photon in one fold at random. A fold is dealt when it, or a later one, is asked for."""

    def __init__(self, counts: np.ndarray, folds: int, seed: int) -> None:
        # Unlike Generator, RandomState promises the same stream in every NumPy release, so
        # workers and resumed sweeps agree on the folds.
        self._random, self._count = np.random.RandomState(seed), folds
        self._shape, self._cells = counts.shape, np.flatnonzero(counts > 0)
        most = int(counts.max())
        self._counts = counts.take(self._cells).astype(np.min_scalar_type(most))
        self._type = np.promote_types(np.min_scalar_type(-most - 1), np.int32)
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
        """The observation without one fold. What is derived from counts is derived anew."""
        background = observation.background * ((self._count - 1) / self._count)
        return replace(observation, background=background).with_counts(self.rest(fold))

    def _share(self, fold: int) -> np.ndarray:
        while len(self._dealt) <= fold:
            open_folds = self._count - len(self._dealt)
            self._dealt.append(self._drawn(1 / open_folds) if open_folds > 1 else self._left)
            self._left = self._left - self._dealt[-1]
        return self._dealt[fold]

    def _drawn(self, share: float) -> np.ndarray:
        drawn, size = np.empty_like(self._left), math.prod(self._shape)
        # Empty cells draw a number too, so they cannot be skipped.
        for first in range(0, size, CHUNK):
            part = slice(*np.searchsorted(self._cells, (first, first + CHUNK)))
            photons, cells = np.zeros(min(CHUNK, size - first), np.int64), self._cells[part] - first
            photons[cells] = self._left[part]
            drawn[part] = self._random.binomial(photons, share)[cells]
        return drawn


def score(
    expected: Expected, held_out: Photons, mask: np.ndarray, folds: int
) -> tuple[float, float]:
    """RMSE and Poisson deviance over unmasked pixels, of a training fit's expected counts."""
    scale, photons = 1 / (folds - 1), held_out.counts
    total, squares = expected.sums(mask)
    predicted = scale * expected.at(held_out.planes, held_out.pixels)
    squares = scale**2 * squares + photons @ (photons - 2 * predicted)
    logs = weighted_logs(np, photons, photons / np.maximum(predicted, LEAST_EXPECTED))
    bins = mask.sum() * expected.amounts.shape[1]
    return math.sqrt(max(squares, 0) / bins), float(2 * (scale * total - photons.sum() + logs))
