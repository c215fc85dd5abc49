"""Minimisers of the cost. Arrays only."""

import numpy as np

from srtsearch.model.cost import Cost
from srtsearch.solvers import em, newton
from srtsearch.solvers.solution import Solution


def solve(
    cost: Cost, solver: str, start: np.ndarray | None = None, tolerance: float = newton.TOLERANCE
) -> Solution:
    """Run the named solver. EM-MM keeps the paper's own start and stopping rule."""
    return em.solve(cost) if solver == "em" else newton.solve(cost, start, tolerance)
