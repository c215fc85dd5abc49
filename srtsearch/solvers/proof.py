"""A short fit by which a back end shows that it computes what the CPU does, and how fast."""

import time

from srtsearch.data.observation import Observation
from srtsearch.errors import SrtsearchError
from srtsearch.kernels.backend import CPU, Backend
from srtsearch.model.cost import Cost
from srtsearch.model.problem import Problem
from srtsearch.solvers import newton

PASSES = 50
# Two short fits take slightly different paths, so their costs may differ by this share.
ASTRAY = 0.05


class ShortFit:
    def __init__(self, observation: Observation, backend: Backend) -> None:
        # A middling weight, whatever the brightness.
        level = max(observation.counts.sum() / observation.response.efficiency.size, 1e-3)
        self.cost = Cost(Problem(observation, backend), 1 / float(level), 1e-7)
        # This first fit also compiles kernels and plans FFTs, which is no part of the pace.
        self.solution = newton.solve(self.cost, max_passes=PASSES)

    def passes_per_second(self, seconds: float = 0.5) -> float:
        began, passes = time.perf_counter(), 0
        while (spent := time.perf_counter() - began) < seconds:
            passes += newton.solve(self.cost, max_passes=PASSES).passes
        return passes / spent


def prove(observation: Observation, backend: Backend) -> tuple[ShortFit, ShortFit]:
    """The back end's fit and the CPU's. Raises `SrtsearchError` unless they agree."""
    reference = ShortFit(observation, CPU)
    try:
        fit = ShortFit(observation, backend)
    except Exception as error:
        # CUDA's libraries load on first use, and each fails in a way of its own.
        reason = " ".join(f"{type(error).__name__}: {error}".split())[:300]
        raise SrtsearchError(f"a short fit on the {backend.name} fails with {reason}") from error
    found, cost = fit.solution, reference.cost
    recomputed = float(cost.value(found.unknowns, cost.problem.rate(found.unknowns)))
    same_model = abs(found.cost - recomputed) < newton.TOLERANCE + 1e-9 * recomputed
    if not (same_model and recomputed < (1 + ASTRAY) * reference.solution.cost + 1):
        raise SrtsearchError(
            f"a short fit on the {backend.name} differs from the CPU's: it claims a cost of "
            f"{found.cost:.9g} and has {recomputed:.9g}, against {reference.solution.cost:.9g}"
        )
    return fit, reference
