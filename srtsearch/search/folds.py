"""Photon-level folds, and the scores of a model on held-out photons."""

from dataclasses import replace

import numpy as np

from srtsearch.model.observation import Observation

# A held-out photon where the model expects nothing would make the deviance infinite.
LEAST_EXPECTED = 1e-10


def deal(counts: np.ndarray, folds: int, seed: int) -> np.ndarray:
    """Give each photon to one fold at random. The result has a leading axis of folds."""
    # Unlike Generator, RandomState promises the same stream in every NumPy release, so
    # workers and resumed sweeps agree on the folds.
    random = np.random.RandomState(seed)
    left = counts.astype(np.int64)
    dealt = np.empty((folds, *counts.shape), dtype=np.int64)
    for fold in range(folds):
        dealt[fold] = random.binomial(left, 1 / (folds - fold))
        left -= dealt[fold]
    return dealt


def training(observation: Observation, held_out: np.ndarray, folds: int) -> Observation:
    """The observation without one fold. What is derived from counts is derived anew."""
    background = observation.background * ((folds - 1) / folds)
    return replace(observation, background=background).with_counts(observation.counts - held_out)


def score(
    expected: np.ndarray, held_out: np.ndarray, mask: np.ndarray, folds: int
) -> tuple[float, float]:
    """RMSE and Poisson deviance of a training fit's expected counts, over unmasked pixels."""
    predicted = expected * (mask[:, None] / (folds - 1))
    excess = (predicted - held_out).ravel()
    rmse = np.sqrt(excess @ excess / (mask.sum() * held_out.shape[1]))
    ratio = np.maximum(held_out, 1) / np.maximum(predicted, LEAST_EXPECTED)
    deviance = 2 * (excess.sum() + (held_out * np.log(ratio)).sum())
    return float(rmse), float(deviance)
