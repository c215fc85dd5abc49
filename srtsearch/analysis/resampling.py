"""Statistical errors, from fits to counts that are drawn again from the fitted model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from srtsearch.analysis.band import CalibratedBand
from srtsearch.analysis.measurements import frame_of, projections, within_field
from srtsearch.analysis.significance import DETECTED, sigmas_of
from srtsearch.data.observation import Observation
from srtsearch.kernels.backend import CPU, Backend
from srtsearch.model.cost import Cost
from srtsearch.model.problem import Optics, Problem
from srtsearch.search.trial import Pair
from srtsearch.solvers import newton
from srtsearch.solvers.method import Method

# Far below the scatter of the cost between two draws.
TOLERANCE = 0.3
KEPT_VALUES = 20_000_000


@dataclass(frozen=True, eq=False)
class Draw:
    """One refit: the nebula `[y, x]`, the fluxes `[s, p]`, and the minor and major FWHM or NaN."""

    nebula: np.ndarray
    fluxes: np.ndarray
    fwhm: np.ndarray
    converged: bool


@dataclass(frozen=True, eq=False)
class Resampler:
    """Each draw is calibrated and smoothed anew; only the pair of weights stays.

    A draw depends on its index alone, and not on those that were fitted before it.
    """

    band: CalibratedBand
    expected: np.ndarray
    pair: Pair
    method: Method
    axis_angle: float
    seed: int
    _starts: dict[str, tuple[Optics, np.ndarray | None]] = field(default_factory=dict, init=False)

    def __call__(self, indices: Sequence[int], backend: Backend = CPU) -> list[Draw]:
        if backend.name not in self._starts:
            self._starts[backend.name] = self._nominal_fit(backend)
        return [self._draw(index, backend, *self._starts[backend.name]) for index in indices]

    def _nominal_fit(self, backend: Backend) -> tuple[Optics, np.ndarray | None]:
        # Another draw may find other stars, and so have other unknowns.
        if self.band.calibration.finds_stars:
            return Problem(self.band.observation, backend).optics, None
        problem = self.method.problem(self.band.observation, backend)
        return problem.optics, newton.solve(Cost.of(problem, *self.pair), None, TOLERANCE).unknowns

    def _draw(self, index: int, backend: Backend, optics: Optics, start: np.ndarray | None) -> Draw:
        nominal, calibration = self.band.observation, self.band.calibration
        counts = np.random.default_rng([self.seed, index]).poisson(self.expected)
        observation = calibration.applied(replace(nominal, counts=counts))[0]
        problem = self.method.problem(observation, backend, optics)
        solution = newton.solve(Cost.of(problem, *self.pair), start, TOLERANCE)
        nebula = problem.nebula(solution.unknowns)
        fluxes = problem.fluxes(solution.unknowns) / observation.source_efficiency[:, None]
        if calibration.finds_stars:
            fluxes = matched_sources(fluxes, observation, nominal)
        axes = projections(within_field(self.band, nebula), frame_of(self.band), self.axis_angle)
        fwhm = np.array([axis.fwhm for axis in axes.values()], dtype=float)
        return Draw(nebula.astype(np.float32), fluxes, fwhm, solution.converged)


def matched_sources(fluxes: np.ndarray, own: Observation, nominal: Observation) -> np.ndarray:
    """Put another fit's fluxes in the order of the nominal sources. One that it lacks gets 0."""
    matched = np.zeros((len(nominal.sources), *fluxes.shape[1:]))
    for index, position in enumerate(nominal.sources):
        distances = np.hypot(*(np.reshape(own.sources, (-1, 2)) - position).T)
        if (distances < 2 * nominal.core_width).any():
            matched[index] = fluxes[distances.argmin()]
    return matched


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
        draws: The refits' nebulae `[n, y, x]`; of a very wide field, only the first few.
        features: The p-value of each region that was tested, by a fingerprint of its pixels.
        source_draws: The sources' mean fluxes `[n, s]` in the same refits as `draws`.
        sigmas: The nebula's significance. Beyond all the nulls, it is a lower bound.
        outcomes: Each region's `p_value`, `sigmas` and `upper_limit`, or why it is `untested`.
    """

    resamples: int
    nebula: np.ndarray
    fluxes: np.ndarray
    fwhm_pixels: np.ndarray
    p_value: float
    nulls: int
    draws: np.ndarray | None = None
    features: Mapping[str, float] = field(default_factory=dict)
    source_draws: np.ndarray | None = None
    sigmas: float | None = None
    outcomes: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)

    @property
    def significance(self) -> float:
        """The `sigmas`, or for errors of an earlier release those of the p-value."""
        return sigmas_of(self.p_value) if self.sigmas is None else self.sigmas

    @property
    def is_undetected(self) -> bool:
        return self.sigmas is not None and self.sigmas < DETECTED

    @classmethod
    def of(
        cls, draws: Sequence[Draw], p_value: float, nulls: int, widths: np.ndarray | None = None
    ) -> "Uncertainty":
        """`widths` are those of the phases, which are equal by default."""
        nebula, fluxes, fwhm = (
            np.array([getattr(draw, name) for draw in draws], float).std(axis=0, ddof=1)
            for name in ("nebula", "fluxes", "fwhm")
        )
        kept = draws[: max(KEPT_VALUES // nebula.size, 20)]
        return cls(
            resamples=len(draws),
            nebula=nebula,
            fluxes=fluxes,
            fwhm_pixels=fwhm,
            p_value=p_value,
            nulls=nulls,
            draws=np.array([each.nebula for each in kept]),
            source_draws=np.average([each.fluxes for each in kept], axis=2, weights=widths),
        )
