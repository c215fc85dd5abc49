"""Goodness of fit that also holds at a fraction of a count per pixel."""

from functools import cache

import numpy as np
from scipy import special


def goodness_of_fit(counts: np.ndarray, expected: np.ndarray) -> dict[str, float]:
    """The Poisson deviance, and how many sigmas it lies above what the model would itself give."""
    expected = np.maximum(expected, 1e-10)
    deviance = float(2 * special.kl_div(counts, expected).sum())
    levels, means, variances = _moments()
    mean, variance = (
        np.interp(np.log(expected), levels, each).sum() for each in (means, variances)
    )
    return {
        "deviance": deviance,
        "expected_deviance": float(mean),
        "sigmas": float((deviance - mean) / np.sqrt(variance)),
        "bins": counts.size,
    }


@cache
def _moments() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean and variance of one bin's deviance against the log of its expected counts."""
    level, seen = np.geomspace(1e-10, 500, 600)[:, None], np.arange(700)
    chance = np.exp(seen * np.log(level) - level - special.gammaln(seen + 1))
    deviance = 2 * special.kl_div(seen, level)
    mean = (chance * deviance).sum(axis=1)
    return np.log(level[:, 0]), mean, (chance * deviance**2).sum(axis=1) - mean**2
