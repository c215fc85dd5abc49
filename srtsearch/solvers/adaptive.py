"""Smoothing that acts on the nebula itself, and relaxes where a first fit finds it bright."""

import numpy as np
from scipy import ndimage

from srtsearch.model.backend import CPU, Backend
from srtsearch.model.cost import Cost
from srtsearch.model.observation import Observation
from srtsearch.model.problem import Optics, Problem
from srtsearch.model.smoothness import Smoothing
from srtsearch.solvers import em, newton

# The first fit's mu, with the nebula in units of its peak, and the EM steps that find that peak.
FIRST_MU = 30.0
PEAK_STEPS = 20
# The first fit is blurred by this many core widths, and this share of its peak is added.
BLUR = 2.0
FLOOR = 0.02


def make_problem(
    observation: Observation, smoothing: str, backend: Backend = CPU, optics: Optics | None = None
) -> Problem:
    """The problem with the "paper" or the "adaptive" smoothing, from these photons alone."""
    problem = Problem(observation, backend, optics)
    if smoothing == "paper":
        return problem
    return Problem(observation, backend, problem.optics, _adaptive(problem))


def _adaptive(problem: Problem) -> Smoothing:
    """The stiffness is `1 / (peak * (first fit + floor))`, which leaves mu without a unit."""
    observation, backend = problem.observation, problem.backend
    efficiency = observation.response.efficiency
    scale = efficiency.max() / np.where(efficiency > 0, efficiency, efficiency.max())
    # Without a nebula the peak would be 0; this is far below anything that can be detected.
    faintest = 0.01 * np.sqrt(observation.counts.sum()) / problem.pixels

    def blurred(unknowns: np.ndarray) -> tuple[np.ndarray, float]:
        """The nebula, with each pixel weighted by how well it is seen, and its peak."""
        intensity, seen = (
            ndimage.gaussian_filter(each, BLUR * observation.core_width)
            for each in (
                problem.split(unknowns)[0] * (efficiency > 0),
                efficiency / efficiency.max(),
            )
        )
        nebula = intensity / np.maximum(seen, 1e-3)
        return nebula, max(float((nebula * (seen > 0.25)).max()), faintest)

    rough = em.flat_start(problem)
    for _ in range(PEAK_STEPS):
        rough = em.step(Cost(problem, 0, 0), rough)
    _, peak = blurred(backend.to_host(rough))
    even = Smoothing(scale, np.full(scale.shape, peak**-2))
    first = newton.solve(Cost(Problem(observation, backend, problem.optics, even), FIRST_MU, 0))
    nebula, peak = blurred(first.unknowns)
    return Smoothing(scale, 1 / (peak * (np.minimum(nebula, peak) + FLOOR * peak)))
