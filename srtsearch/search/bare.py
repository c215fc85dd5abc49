"""The model with no nebula: point sources and background alone."""

import numpy as np

from srtsearch.model.observation import Observation
from srtsearch.search import folds

STEPS = 200


def fit_bare(observation: Observation, counts: np.ndarray | None = None) -> np.ndarray:
    """The most likely expected counts `[c, p, y, x]`, by EM steps on the fluxes."""
    counts = observation.counts if counts is None else counts
    images, weight = observation.source_images, observation.weight
    c, p, y, x = np.nonzero(counts)
    photons, shares, floor = counts[c, p, y, x], images[:, c, y, x], observation.background[c, y, x]
    phases = counts.shape[1]
    sensitivity = images.sum(axis=(2, 3)) @ weight
    flux = counts.sum(axis=(0, 2, 3)) / sensitivity / max(len(images), 1)
    for _ in range(STEPS if len(images) else 0):
        ratio = photons / ((flux[:, p] * shares).sum(axis=0) + floor + 1e-100)
        growth = np.array([np.bincount(p, ratio * each, phases) for each in shares]) / sensitivity
        flux = flux * growth
        if (flux * (growth - 1) ** 2 * sensitivity).sum() < 1e-6:
            break
    rate = np.einsum("sp,scyx->cpyx", flux, images) + observation.background[:, None]
    return rate * weight[..., None, None]


def bare_scores(observation: Observation, count: int, seed: int) -> np.ndarray:
    """Each fold's `(rmse, deviance)`, on the same folds as the sweep's trials."""
    return np.array(
        [
            folds.score(
                fit_bare(folds.training(observation, held_out, count)),
                held_out,
                observation.mask,
                count,
            )
            for held_out in folds.deal(observation.counts, count, seed)
        ]
    )
