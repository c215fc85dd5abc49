"""How a band is fitted, whatever the weights are."""

from dataclasses import dataclass

import numpy as np

from srtsearch.model.backend import CPU, Backend
from srtsearch.model.cost import Cost
from srtsearch.model.observation import Observation
from srtsearch.model.problem import Optics, Problem
from srtsearch.solvers import em, newton
from srtsearch.solvers.adaptive import adaptive_smoothing
from srtsearch.solvers.progress import Solution
from srtsearch.solvers.steered import steered_smoothing


@dataclass(frozen=True)
class Method:
    """`solver` is "newton" or "em", and `smoothing` "paper", "adaptive" or "steered"."""

    solver: str = "newton"
    smoothing: str = "paper"
    keeps_counts: bool = False

    def problem(
        self, observation: Observation, backend: Backend = CPU, optics: Optics | None = None
    ) -> Problem:
        """Its smoothing comes from these photons alone."""
        problem = Problem(observation, backend, optics)
        if self.smoothing == "paper":
            return problem
        if self.smoothing == "steered":
            return problem.smoothed(steered_smoothing(problem))
        return problem.smoothed(adaptive_smoothing(problem, self.keeps_counts))

    def solve(
        self, cost: Cost, start: np.ndarray | None = None, tolerance: float = newton.TOLERANCE
    ) -> Solution:
        """EM-MM keeps the paper's own start and stopping rule."""
        return em.solve(cost) if self.solver == "em" else newton.solve(cost, start, tolerance)
