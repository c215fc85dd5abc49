"""How a band is fitted, whatever the weights are."""

from dataclasses import dataclass

import numpy as np

from srtsearch.data.observation import Observation
from srtsearch.kernels.backend import CPU, Backend
from srtsearch.model.cost import Cost
from srtsearch.model.problem import Optics, Problem
from srtsearch.solvers import em, newton
from srtsearch.solvers.progress import Solution
from srtsearch.solvers.smoothers import PAPER, Smoother


@dataclass(frozen=True)
class Method:
    """`solver` is "newton" or "em"."""

    solver: str = "newton"
    smoother: Smoother = PAPER

    def problem(
        self, observation: Observation, backend: Backend = CPU, optics: Optics | None = None
    ) -> Problem:
        """Its smoothing comes from these photons alone."""
        problem = Problem(observation, backend, optics)
        return problem.smoothed(self.smoother.build(problem))

    def solve(
        self, cost: Cost, start: np.ndarray | None = None, tolerance: float = newton.TOLERANCE
    ) -> Solution:
        """EM-MM keeps the paper's own start and stopping rule."""
        return em.solve(cost) if self.solver == "em" else newton.solve(cost, start, tolerance)
