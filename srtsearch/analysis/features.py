"""Is a feature real? A test of one region against the same image with that region filled in."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from srtsearch.analysis.filling import Filling
from srtsearch.analysis.linear import LinearFit
from srtsearch.calibration.psf_errors import MODES, with_errors
from srtsearch.calibration.pulsed_psf import PulsedPsf, with_pulsed_psfs
from srtsearch.data.observation import Observation
from srtsearch.model.expected import Expected
from srtsearch.model.problem import Problem
from srtsearch.verdict.fit import Fit

# This share of the mean is added to each cell's variance, so that no empty cell has all the say.
FLOOR = 0.01


@dataclass(frozen=True, eq=False)
class FeatureTest:
    """The statistic is a weighted sum of the counts' residuals against the filled image.

    Attributes:
        null: The filled image's expected counts, `[c, p, y, x]`.
        source_counts: The first source's part of them, `[c, p]`.
        statistic: Of the real counts.
        weights: What a simulated cell's residual adds to it, once the image is refitted and filled.
        psf_shifts: What each error of the PSFs adds to it, at one standard deviation.
    """

    observation: Observation
    pulsed_psfs: Mapping[int, PulsedPsf]
    null: np.ndarray
    source_counts: np.ndarray
    statistic: float
    weights: np.ndarray
    psf_shifts: np.ndarray
    seed: int

    def __call__(self, indices: Sequence[int]) -> list[float]:
        """The statistic of one simulated observation per index."""
        statistics = []
        for index in indices:
            random = np.random.default_rng([self.seed, index, 2])
            counts = random.poisson(self.null)
            noise = np.vdot(self.weights, counts - self._model_for(counts))
            errors = random.normal(size=len(self.psf_shifts))
            statistics.append(float(noise + errors @ self.psf_shifts))
        return statistics

    def p_value(self, nulls: Sequence[float]) -> float:
        as_strong = sum(each >= self.statistic for each in nulls)
        return (as_strong + 1) / (len(nulls) + 1)

    def _model_for(self, counts: np.ndarray) -> np.ndarray:
        """A PSF that the pulse has measured is measured again from the simulated photons."""
        if not self.pulsed_psfs:
            return self.null
        drawn = with_pulsed_psfs(replace(self.observation, counts=counts), self.pulsed_psfs)
        change = drawn.source_image(0) - self.observation.source_image(0)
        return self.null + self.source_counts[..., None, None] * change[:, None]


class FeatureTests:
    """What the regions of one fit share."""

    def __init__(self, fit: Fit, seed: int) -> None:
        self._fit, self._seed = fit, seed
        self._with_wrong_psfs = _with_wrong_psfs(fit)
        self._problem, self._unknowns = fit.cost.problem, fit.solution.unknowns
        self._floor = FLOOR * fit.cube.mean()
        self._linear = LinearFit(fit.cost, self._unknowns, fit.cube + self._floor)
        self._efficiency = fit.observation.response.efficiency
        self._clarity = self._efficiency / self._efficiency.max()
        self._brightness_per_count = np.nan_to_num(fit.observation.nebula(np.ones(1)))

    def of(self, share: np.ndarray) -> FeatureTest | None:
        """For a region's share of each pixel. None if too little is left around it."""
        problem, observation = self._problem, self._fit.observation
        region = np.zeros(self._efficiency.shape)
        region[observation.window] = share
        # Smoothing spreads a feature a little beyond its region.
        hole = ndimage.distance_transform_edt(region == 0) <= observation.core_width
        filling = Filling(hole, self._clarity)
        if not filling.is_possible:
            return None
        intensity, fluxes = problem.split(self._unknowns)
        filled = filling.of(intensity * self._brightness_per_count).clip(min=0)
        null = problem.expected(problem.join(filled * self._efficiency, fluxes)).cube()
        null *= observation.mask[:, None]

        even_excess = self._linear.counts_of(problem.join(region * self._efficiency, 0 * fluxes))
        # Smoothing leaves residuals even on a featureless sky. The first step takes those out of
        # the statistic, and the second stands for the refit of each simulated observation.
        weights = self._less_the_fit(even_excess / (null + self._floor), filling)
        simulated = self._less_the_fit(weights, filling)
        return FeatureTest(
            observation=observation,
            pulsed_psfs=self._fit.calibration.found.pulsed_psfs,
            null=null,
            source_counts=observation.weight * self._fit.detected[:1].sum(axis=0),
            statistic=float(np.vdot(weights, observation.counts - null)),
            weights=simulated,
            psf_shifts=self._psf_shifts(simulated),
            seed=self._seed,
        )

    def _less_the_fit(self, weights: np.ndarray, filling: Filling) -> np.ndarray:
        """How a weighted sum of residuals changes with the counts, since the null follows them."""
        on_intensity, on_fluxes = self._problem.split(self._linear.onto_unknowns(weights))
        on_sky = filling.transposed(on_intensity * self._efficiency)
        on_unknowns = self._problem.join(on_sky * self._brightness_per_count, on_fluxes)
        return weights - self._linear.onto_counts(on_unknowns)

    def _psf_shifts(self, weights: np.ndarray) -> np.ndarray:
        """A PSF that the pulse has measured has errors of its own, which are simulated."""
        weights = weights.copy()
        weights[list(self._fit.calibration.found.pulsed_psfs)] = 0
        shifts = [np.vdot(weights, each.cube() - self._fit.cube) for each in self._with_wrong_psfs]
        return np.array(shifts)


def _with_wrong_psfs(fit: Fit) -> list[Expected]:
    """The expected counts under each kind of error. Only a PSF that was given has those."""
    are_measured = len(fit.calibration.found.pulsed_psfs) == len(fit.observation.mask)
    if are_measured or not fit.is_convolved:
        return []
    observations = (
        with_errors(fit.observation, amounts) for amounts in fit.psf_error.usual * np.eye(MODES)
    )
    return [Problem(each).expected(fit.solution.unknowns) for each in observations]
