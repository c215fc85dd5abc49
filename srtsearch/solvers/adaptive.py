"""Smoothing that acts on the nebula itself, and relaxes where a first fit finds it bright."""

import numpy as np
from scipy import fft

from srtsearch.kernels.threads import in_order
from srtsearch.model.cost import Cost
from srtsearch.model.problem import Problem
from srtsearch.model.smoothness import Smoothing, wave_roughness
from srtsearch.solvers import em, newton

# The first fit's mu, with the nebula in units of its peak, and the EM steps that find that peak.
FIRST_MU = 30.0
PEAK_STEPS = 20
# Later steps are too noisy to start the first fit from.
START_STEPS = 5
FIRST_TOLERANCE = 3e-4
# The first fit is blurred by this many core widths, and more until this many photons share in it.
BLUR = 2.0
PHOTONS = 100
# This share of its mean is added, so that empty sky is stiff but not frozen.
FLOOR = 0.1
# Waves that a blur damps below this are not transformed back.
NEGLIGIBLE = 1e-16


def adaptive_smoothing(problem: Problem, keeps_counts: bool) -> Smoothing:
    """The stiffness is `1 / (peak * (first fit + floor))`, which leaves mu without a unit.

    Lost counts return by the nebula's share of each pixel: they do not belong on the background.
    """
    observation, backend = problem.observation, problem.backend
    efficiency = observation.response.efficiency
    scale = efficiency.max() / np.where(efficiency > 0, efficiency, efficiency.max())

    start = em.unsmoothed(problem, em.flat_start(problem), START_STEPS)
    rough = em.unsmoothed(problem, start, PEAK_STEPS - START_STEPS)
    peak = _level(problem, backend.to_host(rough)).max()
    even = Smoothing(scale, np.full(scale.shape, peak**-2))
    # It is blurred before use, so its finest detail may be left unfinished. Sweeps from before
    # counts were kept had it finished, and their new trials must match their old ones.
    tolerance = max(FIRST_TOLERANCE * problem.pixels, 1.0) if keeps_counts else newton.TOLERANCE
    cost = Cost(problem.smoothed(even), FIRST_MU, 0)
    first = newton.solve(cost, backend.to_host(start), tolerance, rough=keeps_counts)
    level = _level(problem, first.unknowns)
    background = observation.background.sum() / observation.observed.sum()
    returns = level / (level + background) if keeps_counts else None
    return Smoothing(scale, 1 / (level.max() * level), returns, first.unknowns)


def level_of(smoothing: Smoothing) -> np.ndarray:
    """The blurred first fit, with its floor, that an adaptive smoothing was made from."""
    return np.sqrt(smoothing.stiffness.min()) / smoothing.stiffness


def _level(problem: Problem, unknowns: np.ndarray) -> np.ndarray:
    """A fit's nebula, blurred until its noise is small, plus the floor."""
    observation = problem.observation
    seen = observation.response.efficiency / observation.response.efficiency.max()
    waves = fft.dctn([problem.split(unknowns)[0] * (seen > 0), seen], axes=(1, 2))
    roughness = [wave_roughness(np.pi * np.arange(side) / side) for side in seen.shape]
    mean = waves[0, 0, 0] / waves[1, 0, 0]
    level = np.full(seen.shape, mean)
    widths = BLUR * observation.core_width * 2 ** np.arange(0, 12, 0.5)

    def blurred(width: float) -> tuple[np.ndarray, np.ndarray]:
        factors = [np.exp(-each * width**2 / 2) for each in roughness]
        down, across = (each[each > NEGLIGIBLE] for each in factors)
        kept = waves[:, : len(down), : len(across)] * np.outer(down, across)
        intensity, share = fft.idct(fft.idct(kept, n=seen.shape[0], axis=1), n=seen.shape[1])
        # A width takes over gradually, from half the photons that it needs.
        trust = (8 * np.pi * width**2 / PHOTONS * intensity - 1).clip(0, 1) * (4 * share).clip(0, 1)
        return trust, intensity / np.maximum(share, 1e-6)

    for trust, value in in_order(blurred, widths[widths < max(seen.shape) / 2][::-1], seen.size):
        level += trust * (value - level)
    # Without a nebula the mean would be 0; this is far below anything that can be detected.
    return level + FLOOR * mean + 0.01 * np.sqrt(observation.counts.sum()) / problem.pixels
