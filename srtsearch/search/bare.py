"""The model with no nebula: point sources and background alone."""

from collections.abc import Sequence

import numpy as np

from srtsearch.model.observation import Observation
from srtsearch.search import folds
from srtsearch.search.rules import Curve
from srtsearch.search.selection import CLEARLY
from srtsearch.search.trial import Trial, complete_pairs

STEPS = 200


def fit_bare(observation: Observation) -> np.ndarray:
    """The most likely expected counts `[c, p, y, x]`, by EM steps on the fluxes."""
    counts = observation.counts
    images, weight = observation.source_images, observation.weight
    c, p, y, x = np.nonzero(counts)
    photons, shares, floor = counts[c, p, y, x], images[:, c, y, x], observation.background[c, y, x]
    phases = counts.shape[1]
    sensitivity = images.sum(axis=(2, 3)) @ weight
    steady = list(observation.steady)
    flux = counts.sum(axis=(0, 2, 3)) / sensitivity / max(len(images), 1)
    flux[steady] = flux[steady].mean(axis=1, keepdims=True)
    for _ in range(STEPS if len(images) else 0):
        ratio = photons / ((flux[:, p] * shares).sum(axis=0) + floor + 1e-100)
        growth = np.array([np.bincount(p, ratio * each, phases) for each in shares]) / sensitivity
        pooled = (growth * sensitivity).sum(axis=1) / sensitivity.sum(axis=1)
        growth[steady] = pooled[steady, None]
        flux = flux * growth
        if (flux * (growth - 1) ** 2 * sensitivity).sum() < 1e-6:
            break
    rate = np.einsum("sp,scyx->cpyx", flux, images) + observation.background[:, None]
    return rate * weight[..., None, None]


def bare_flags(
    observation: Observation, trials: Sequence[Trial], curve: Curve, seed: int
) -> dict[str, str]:
    """A flag if no nebula on the curve predicts the held-out photons clearly better than none."""
    count = curve.scores.shape[1]
    bare = []
    for held_out in folds.deal(observation.counts, count, seed):
        expected = fit_bare(folds.training(observation, held_out, count))
        bare.append(folds.score(expected, held_out, observation.mask, count))
    pairs = complete_pairs(trials, count)
    fitted = [[(t.rmse, t.deviance) for t in pairs[curve.pair(i)]] for i in range(len(curve.mu))]
    gains = np.array(bare) - fitted
    significant = gains.mean(axis=1) > CLEARLY * gains.std(axis=1, ddof=1) / np.sqrt(count)
    if significant.any():
        return {}
    return {
        "no_extended_emission": "No extended emission is needed: point source and background "
        "alone predict the held-out photons as well as any nebula does. Take the image as noise."
    }
