"""Fits to all of a band's photons."""

import numpy as np
from threadpoolctl import ThreadpoolController

from srtsearch.analysis.result import Evidence, Result, make_result
from srtsearch.model.backend import CPU, Backend
from srtsearch.model.cost import Cost
from srtsearch.readers.band import Band
from srtsearch.search.trial import Pair
from srtsearch.solvers import newton
from srtsearch.solvers.method import Method

# An image to be published is worth a few more passes than a trial; a thumbnail fewer.
FINAL_TOLERANCE = 1e-3
PREVIEW_TOLERANCE = 3.0


class Fitter:
    def __init__(
        self, band: Band, method: Method, axis_angle: float | None = None, backend: Backend = CPU
    ) -> None:
        self.band, self._method, self._axis_angle = band, method, axis_angle
        # The matrices are so small that BLAS threads only get in each other's way.
        self._threads = ThreadpoolController()
        with self._threads.limit(limits=1):
            self._problem = method.problem(band.observation, backend)
        self._starts: dict[Pair, np.ndarray] = {}

    def result(self, pair: Pair, evidence: Evidence | None = None) -> Result:
        """Always from a cold start, so that the image depends on the pair alone."""
        cost = Cost(self._problem, *pair)
        with self._threads.limit(limits=1):
            solution = self._method.solve(cost, tolerance=FINAL_TOLERANCE)
            self._starts[pair] = solution.unknowns
            return make_result(self.band, self._method, cost, solution, self._axis_angle, evidence)

    def preview(self, pair: Pair, near: Pair) -> np.ndarray:
        """The nebula, good enough to look at, started from the earlier fit at `near`."""
        with self._threads.limit(limits=1):
            solution = newton.solve(
                Cost(self._problem, *pair), self._starts[near], PREVIEW_TOLERANCE
            )
        self._starts[pair] = solution.unknowns
        return self._problem.nebula(solution.unknowns)

    def mosaic(self, centre: Pair, along_gamma: bool) -> dict[Pair, np.ndarray]:
        """The paper's mosaic: two decades of mu and of gamma either side of a fitted pair."""
        images = {}
        for step, previous in ((0, 0), (1, 0), (2, 1), (-1, 0), (-2, -1)):
            pair, near = (centre._replace(mu=centre.mu * 10.0**each) for each in (step, previous))
            images[pair] = self.preview(pair, near)
            for factor in (0.01, 100) if along_gamma and centre.gamma > 0 else ():
                other = pair._replace(gamma=pair.gamma * factor)
                images[other] = self.preview(other, pair)
        return images
