"""Chances as sigmas, also where no simulation comes near the observation."""

from collections.abc import Sequence

import numpy as np
from scipy import optimize, special

# In sigmas: what counts as a detection, and the level of an upper limit.
DETECTED = 3.0
# A tail is continued from this share of the simulations.
TAIL = 0.1
# No exponent may be larger, or its power would overflow.
LARGEST_EXPONENT = 300.0


def sigmas_of(p_value: float) -> float:
    """Return the one-sided Gaussian equivalent, or 0 for what is no excess at all."""
    return max(float(-special.ndtri(p_value)), 0.0)


def is_least(p_value: float, nulls: int) -> bool:
    """Tell whether no simulation was as strong as the data, so that p is only an upper bound."""
    return p_value * (nulls + 1) < 1.5


def sigmas_beyond(observed: float, nulls: Sequence[float] | np.ndarray) -> float:
    """Return the sigmas of a value above all the simulations, if their tail is exponential.

    They are too few for a tail that falls faster. The form is Lomax's, which allows for the
    slope being known from those simulations only.
    """
    ranked = np.sort(nulls)[::-1]
    count = min(max(round(TAIL * len(ranked)), 10), len(ranked) - 1)
    total = (ranked[:count] - ranked[count]).sum()
    if total <= 0 or observed <= ranked[count]:
        return 0.0
    log_chance = np.log((count + 1) / (len(ranked) + 1))
    log_chance -= count * np.log1p((observed - ranked[count]) / total)
    return float(-special.ndtri_exp(log_chance))


def sigmas_of_sum(
    observed: float, weights: np.ndarray, means: np.ndarray, variance: float
) -> float:
    """Return the sigmas of a weighted sum of Poisson residuals, with Gaussian noise added.

    This is Barndorff-Nielsen's saddlepoint form, whose relative error stays small far out.
    """
    weights, means = weights[means > 0], means[means > 0]
    spread = np.sqrt(means @ weights**2 + variance)
    if observed < 0.1 * spread:
        return float(observed / spread)

    def slope(tilt: float) -> float:
        return float(means @ (weights * np.expm1(tilt * weights)) + tilt * variance - observed)

    highest = LARGEST_EXPONENT / max(weights.max(), 1e-3 * spread)
    tilt = optimize.brentq(slope, 0, highest) if slope(highest) > 0 else highest
    cumulant = means @ (np.expm1(tilt * weights) - tilt * weights) + tilt**2 * variance / 2
    root = np.sqrt(2 * (tilt * observed - cumulant))
    wald = tilt * np.sqrt(means @ (weights**2 * np.exp(tilt * weights)) + variance)
    return float(root + np.log(wald / root) / root)
