"""The model with no nebula: point sources and background alone."""

from typing import Any

import numpy as np
from scipy import sparse

from srtsearch.model.observation import Observation

STEPS = 200


def fit_amounts(
    shapes: Any, photons: np.ndarray, known: np.ndarray, totals: np.ndarray
) -> np.ndarray:
    """The most likely `a` in the rate `a @ shapes + known`, by EM steps.

    Only cells that hold photons are needed; `totals` are the counts of a unit of each shape.
    """
    amounts = photons.sum() / totals / len(totals)
    for _ in range(STEPS):
        growth = shapes @ (photons / (amounts @ shapes + known + 1e-100)) / totals
        amounts = amounts * growth
        if (amounts * (growth - 1) ** 2 * totals).sum() < 1e-6:
            break
    return amounts


def fit_bare(observation: Observation) -> np.ndarray:
    """The most likely expected counts `[c, p, y, x]`."""
    images, weight, places = observation.source_images, observation.weight, observation.flux_places
    c, p, y, x = cells = np.nonzero(observation.counts)
    source, cell = np.nonzero(shares := images[:, c, y, x])
    totals = np.bincount(places.ravel(), (images.sum(axis=(2, 3)) @ weight).ravel())
    shapes = sparse.csr_array(
        (shares[source, cell], (places[source, p[cell]], cell)), (len(totals), len(c))
    )
    flux = fit_amounts(shapes, observation.counts[cells], observation.background[c, y, x], totals)
    rate = np.einsum("sp,scyx->cpyx", flux[places], images) + observation.background[:, None]
    return rate * weight[..., None, None]
