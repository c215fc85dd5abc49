"""Statistical errors, from fits to counts that are drawn again from the fitted model."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from srtsearch.analysis.axes import Frame
from srtsearch.analysis.measurements import projections
from srtsearch.model.cost import Cost
from srtsearch.model.observation import Observation
from srtsearch.model.problem import Optics
from srtsearch.search.trial import Pair
from srtsearch.solvers import newton
from srtsearch.solvers.method import Method

# Far below the scatter of the cost between two draws.
TOLERANCE = 0.3


@dataclass(frozen=True, eq=False)
class Draw:
    """One refit: the nebula `[y, x]`, the fluxes `[s, p]`, and the minor and major FWHM or NaN."""

    nebula: np.ndarray
    fluxes: np.ndarray
    fwhm: np.ndarray
    converged: bool


@dataclass(frozen=True, eq=False)
class Resampler:
    """A pulsed PSF and adaptive smoothing are made anew for each draw; mu and gamma stay."""

    observation: Observation
    expected: np.ndarray
    pair: Pair
    method: Method
    frame: Frame
    axis_angle: float
    seed: int

    def __call__(self, indices: Sequence[int]) -> list[Draw]:
        draws, start = [], None
        optics: Optics | None = None
        for index in indices:
            counts = np.random.default_rng([self.seed, index]).poisson(self.expected)
            observation = self.observation.with_counts(counts)
            problem = self.method.problem(observation, optics=optics)
            solution = newton.solve(Cost(problem, *self.pair), start, TOLERANCE)
            optics, start = problem.optics, solution.unknowns
            nebula = problem.nebula(start)
            fluxes = problem.fluxes(start) / observation.source_efficiency[:, None]
            axes = projections(nebula, self.frame, self.axis_angle).values()
            fwhm = np.array([axis.fwhm for axis in axes], dtype=float)
            draws.append(Draw(nebula.astype(np.float32), fluxes, fwhm, solution.converged))
        return draws


@dataclass(frozen=True, eq=False, kw_only=True)
class Uncertainty:
    """Standard errors at fixed mu and gamma. They leave out the bias of smoothing.

    Attributes:
        resamples: How many refits they rest on.
        nebula: Of each pixel, `[y, x]`.
        fluxes: Of each source's flux in each phase, `[s, p]`.
        fwhm_pixels: Of the nebula's minor and major FWHM; NaN if a refit had none.
        p_value: The chance of as much extended emission from the sources and background alone.
        nulls: How many such observations were simulated; the least p is `1 / (nulls + 1)`.
    """

    resamples: int
    nebula: np.ndarray
    fluxes: np.ndarray
    fwhm_pixels: np.ndarray
    p_value: float
    nulls: int

    @classmethod
    def of(cls, draws: Sequence[Draw], p_value: float, nulls: int) -> "Uncertainty":
        nebula, fluxes, fwhm = (
            np.array([getattr(draw, name) for draw in draws], float).std(axis=0, ddof=1)
            for name in ("nebula", "fluxes", "fwhm")
        )
        return cls(
            resamples=len(draws),
            nebula=nebula,
            fluxes=fluxes,
            fwhm_pixels=fwhm,
            p_value=p_value,
            nulls=nulls,
        )
