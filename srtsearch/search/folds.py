"""Photon-level folds, and the scores of a model on held-out photons."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from srtsearch.model.observation import Observation

# A held-out photon where the model expects nothing would make the deviance infinite.
LEAST_EXPECTED = 1e-10


class Folds:
    """Each photon in one fold at random. Only the cells that hold photons are kept."""

    def __init__(self, counts: np.ndarray, folds: int, seed: int) -> None:
        # Unlike Generator, RandomState promises the same stream in every NumPy release, so
        # workers and resumed sweeps agree on the folds.
        random = np.random.RandomState(seed)
        self._shape, self._cells = counts.shape, np.flatnonzero(counts)
        self._type = np.promote_types(np.min_scalar_type(-int(counts.max()) - 1), np.int32)
        left, self._dealt = counts.astype(self._type).ravel(), []
        for fold in range(folds - 1):
            # Empty cells draw a number too, so they cannot be skipped.
            parts = np.array_split(left, left.size // 2**18 + 1)
            dealt = np.concatenate(
                [random.binomial(p, 1 / (folds - fold)).astype(self._type) for p in parts]
            )
            left -= dealt
            self._dealt.append(dealt[self._cells].astype(np.min_scalar_type(dealt.max())))
        self._dealt.append(left[self._cells].astype(np.min_scalar_type(left.max())))

    def __getitem__(self, fold: int) -> np.ndarray:
        """The counts that a fold holds out."""
        held_out = np.zeros(self._shape, self._type)
        held_out.flat[self._cells] = self._dealt[fold]
        return held_out


def training(observation: Observation, held_out: np.ndarray, folds: int) -> Observation:
    """The observation without one fold. What is derived from counts is derived anew."""
    background = observation.background * ((folds - 1) / folds)
    return replace(observation, background=background).with_counts(rest(observation, held_out))


def rest(observation: Observation, held_out: np.ndarray) -> np.ndarray:
    return np.subtract(observation.counts, held_out, dtype=held_out.dtype, casting="unsafe")


def score(
    planes: Iterable[np.ndarray], held_out: np.ndarray, mask: np.ndarray, folds: int
) -> tuple[float, float]:
    """RMSE and Poisson deviance over unmasked pixels, of a training fit's counts in each phase."""
    squares = deviance = 0.0
    scale = mask / (folds - 1)
    for expected, seen in zip(planes, held_out.swapaxes(0, 1), strict=True):
        predicted, lit = expected * scale, seen > 0
        excess, photons = (predicted - seen).ravel(), seen[lit]
        squares += excess @ excess
        ratio = photons / np.maximum(predicted[lit], LEAST_EXPECTED)
        deviance += 2 * (excess.sum() + photons @ np.log(ratio))
    return float(np.sqrt(squares / (mask.sum() * held_out.shape[1]))), float(deviance)
