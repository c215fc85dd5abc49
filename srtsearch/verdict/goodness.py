"""How far the counts are from a model, also at a fraction of a count per pixel."""

from functools import cache

import numpy as np
from scipy import special

from srtsearch.instrument.psf import in_blocks
from srtsearch.kernels.blurring import blurred
from srtsearch.search.folds import LEAST_EXPECTED


def residual_sigmas(
    counts: np.ndarray, model: np.ndarray, width: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the excess under a Gaussian of that width: in sigmas, and as a share of the model."""
    seen, usual, squares = (
        blurred(image * 1.0, sigma, "constant")
        for image, sigma in ((counts, width), (model, width), (model, width / 2**0.5))
    )
    usual = np.maximum(usual, LEAST_EXPECTED)
    # Scaled to the number of photons that would be as noisy.
    scale = 4 * np.pi * width**2 * usual / np.maximum(squares, usual / 2)
    deviance = 2 * scale * special.kl_div(seen, usual).clip(min=0)
    return np.sign(seen - usual) * np.sqrt(deviance), seen / usual - 1


def goodness_of_fit(counts: np.ndarray, expected: np.ndarray) -> dict[str, float]:
    """Return the Poisson deviance, and its sigmas above what the model would itself give."""
    deviance, mean, variance = _deviance_and_moments(counts, expected)
    return {
        "deviance": deviance,
        "expected_deviance": mean,
        "sigmas": float((deviance - mean) / np.sqrt(variance)),
        "bins": counts.size,
    }


def log_chances_in_blocks(counts: np.ndarray, expected: np.ndarray) -> list[float]:
    """Return the log chance of so high a deviance in squares of 1, 2, 4 and more pixels a side."""
    chances = []
    for level in range(max(int(np.log2(max(counts.shape))) - 1, 1)):
        seen, model = in_blocks(counts, 2**level), in_blocks(expected, 2**level)
        deviance, mean, variance = _deviance_and_moments(seen[model > 0], model[model > 0])
        # Wilson and Hilferty's cube root makes a chi-squared of few bins nearly normal.
        spread = np.sqrt(variance) / (3 * mean)
        sigmas = (np.cbrt(deviance / mean) - 1 + spread**2) / spread
        chances.append(float(special.log_ndtr(-sigmas)))
    return chances


def _deviance_and_moments(counts: np.ndarray, expected: np.ndarray) -> tuple[float, float, float]:
    expected = np.maximum(expected, LEAST_EXPECTED)
    deviance = float(2 * special.kl_div(counts, expected).sum())
    levels, means, variances = _moments()
    # Linear interpolation, summed: each bin is shared between the two levels around it.
    places = ((np.log(expected.ravel()) - levels[0]) / (levels[1] - levels[0])).clip(
        0, len(levels) - 1
    )
    below = places.astype(int)
    upper = np.bincount(below, places - below, len(levels))
    shares = np.bincount(below, minlength=len(levels)) - upper + np.roll(upper, 1)
    return deviance, float(shares @ means), float(shares @ variances)


@cache
def _moments() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return logarithms of expected counts, and the mean and variance of a bin's deviance."""
    level, seen = np.geomspace(LEAST_EXPECTED, 500, 600)[:, None], np.arange(700)
    chance = np.exp(seen * np.log(level) - level - special.gammaln(seen + 1))
    deviance = 2 * special.kl_div(seen, level)
    mean = (chance * deviance).sum(axis=1)
    return np.log(level[:, 0]), mean, (chance * deviance**2).sum(axis=1) - mean**2
