"""Is a feature real? A test of one region against the same image with that region filled in."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from srtsearch.analysis.filling import Filling, above_the_rim
from srtsearch.analysis.linear import LinearFit
from srtsearch.analysis.significance import DETECTED, sigmas_of_sum
from srtsearch.calibration.psf_errors import MODES, with_errors
from srtsearch.calibration.pulsed_psf import PulsedPsf, with_pulsed_psfs
from srtsearch.data.observation import Observation
from srtsearch.model.expected import Expected
from srtsearch.model.problem import Problem
from srtsearch.verdict.fit import Fit

# This share of the mean is added to each cell's variance, so that no empty cell has all the say.
FLOOR = 0.01
# A filling's error is this share of how far it rises above its rim, or sinks below it.
FILLING_ERROR = 0.25
NO_SURROUNDINGS = "it leaves too little sky around it to be filled in"
PART_OF_MORE = (
    "it lies on a wider feature, which a filling would continue through it; draw it around the "
    "feature's whole width"
)


class Outcome(NamedTuple):
    """A region's test; or why it has none. Only an excess that is not detected has a limit."""

    p_value: float | None = None
    sigmas: float | None = None
    upper_limit: float | None = None
    untested: str | None = None


@dataclass(frozen=True, eq=False)
class FeatureTest:
    """The statistic is a weighted sum of the counts' residuals against the filled image.

    Attributes:
        null: The filled image's expected counts, `[c, p, y, x]`.
        source_counts: The first source's part of them, `[c, p]`.
        statistic: Of the real counts.
        weights: What a simulated cell's residual adds to it, once the image is refitted and filled.
        shifts: What each error of the PSFs, and the filling's, adds to it at one sigma.
        excess: The counts `[c, p, y, x]` of a unit flux that fills the region evenly.
    """

    observation: Observation
    pulsed_psfs: Mapping[int, PulsedPsf]
    null: np.ndarray
    source_counts: np.ndarray
    statistic: float
    weights: np.ndarray
    shifts: np.ndarray
    excess: np.ndarray
    seed: int

    def __call__(self, indices: Sequence[int]) -> list[float]:
        """The statistic of one simulated observation per index."""
        statistics = []
        for index in indices:
            random = np.random.default_rng([self.seed, index, 2])
            counts = random.poisson(self.null)
            noise = np.vdot(self.weights, counts - self._model_for(counts))
            errors = random.normal(size=len(self.shifts))
            statistics.append(float(noise + errors @ self.shifts))
        return statistics

    def sigmas(self, nulls: Sequence[float] = ()) -> float:
        """Return the significance by the sum's own law, which is negative for a deficit."""
        shift, variance = self._of_the_model(nulls)
        return sigmas_of_sum(self.statistic - shift, self.weights, self.null, variance)

    def upper_limit(self, nulls: Sequence[float] = ()) -> float | None:
        """Return the even excess that would have given a statistic higher by `DETECTED` sigmas.

        A deficit counts as no excess, so that bad luck cannot make the limit small. There is no
        limit where the sources or the filling would take up any excess.
        """
        shift, of_model = self._of_the_model(nulls)
        seen = max(self.statistic - shift, 0)
        variance = np.vdot(self.weights**2, self.null) + of_model
        if (response := np.vdot(self.weights, self.excess)) <= 0:
            return None
        # The excess's own photons add to the variance.
        own = DETECTED**2 * np.vdot(self.weights**2, self.excess) / (2 * response)
        reach = np.sqrt(own**2 + 2 * own * seen + DETECTED**2 * variance)
        return float((seen + own + reach) / response)

    def _of_the_model(self, nulls: Sequence[float]) -> tuple[float, float]:
        """Return the mean and the variance that the null's own errors add to the statistic.

        Only the simulations know those of a pulsed PSF, so they are taken one error too high.
        """
        variance = float(self.shifts @ self.shifts)
        if not nulls:
            return 0.0, variance
        total = np.var(nulls, ddof=1) * (1 + np.sqrt(2 / len(nulls)))
        of_photons = np.vdot(self.weights**2, self.null)
        return max(float(np.mean(nulls)), 0), max(float(total - of_photons), variance)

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
        self._with_wrong_psfs = list(_with_wrong_psfs(fit))
        self._problem, self._unknowns = fit.cost.problem, fit.solution.unknowns
        self._floor = FLOOR * fit.cube.mean()
        self._linear = LinearFit(fit.cost, self._unknowns, fit.cube + self._floor)
        self._efficiency = fit.observation.response.efficiency
        self._clarity = self._efficiency / self._efficiency.max()
        self._brightness_per_count = np.nan_to_num(fit.observation.nebula(np.ones(1)))

    def of(self, share: np.ndarray, skirt: float = 0) -> FeatureTest | None:
        """For a region's share of each pixel. None if too little is left around it.

        The `skirt` is how many more pixels around the region are filled in too.
        """
        problem, observation = self._problem, self._fit.observation
        region = np.zeros(self._efficiency.shape)
        region[observation.window] = share
        # Smoothing spreads a feature a little beyond its region.
        hole = ndimage.distance_transform_edt(region == 0) <= observation.core_width + skirt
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
        rise = above_the_rim(filled, hole)
        by_filling = self._linear.counts_of(
            problem.join(FILLING_ERROR * rise * self._efficiency, 0 * fluxes)
        )
        by_psfs = (each.cube() - self._fit.cube for each in self._with_wrong_psfs)
        return FeatureTest(
            observation=observation,
            pulsed_psfs=self._fit.calibration.found.pulsed_psfs,
            null=null,
            source_counts=observation.weight * self._fit.detected[:1].sum(axis=0),
            statistic=float(np.vdot(weights, observation.counts - null)),
            weights=simulated,
            shifts=np.array([np.vdot(simulated, each) for each in chain([by_filling], by_psfs)]),
            excess=even_excess / region.sum(),
            seed=self._seed,
        )

    def outcome(
        self, share: np.ndarray, nulls: int, simulate: Callable[[FeatureTest], Sequence[float]]
    ) -> Outcome:
        """Test a region. `simulate` runs so many nulls, whose number is the floor of p."""
        if not (test := self.of(share)):
            return Outcome(untested=NO_SURROUNDINGS)
        if self._is_part_of_more(share, test):
            return Outcome(untested=PART_OF_MORE)
        # The law of the photons is known. Only a pulsed PSF's noise has to be simulated.
        simulated = simulate(test) if test.pulsed_psfs else ()
        sigmas = test.sigmas(simulated)
        limit = test.upper_limit(simulated) if sigmas < DETECTED else None
        return Outcome(max(float(special.ndtr(-sigmas)), 1 / (nulls + 1)), max(sigmas, 0), limit)

    def _is_part_of_more(self, share: np.ndarray, test: FeatureTest) -> bool:
        """Tell whether a region stands out only in a hole that is twice as wide."""
        if (own := test.sigmas()) >= DETECTED:
            return False
        half_width = ndimage.distance_transform_edt(np.pad(share > 0, 1)).max()
        wider = self.of(share, skirt=half_width + self._fit.observation.core_width)
        return wider is not None and wider.sigmas() >= max(own, 0) + DETECTED

    def _less_the_fit(self, weights: np.ndarray, filling: Filling) -> np.ndarray:
        """How a weighted sum of residuals changes with the counts, since the null follows them."""
        on_intensity, on_fluxes = self._problem.split(self._linear.onto_unknowns(weights))
        on_sky = filling.transposed(on_intensity * self._efficiency)
        on_unknowns = self._problem.join(on_sky * self._brightness_per_count, on_fluxes)
        return weights - self._linear.onto_counts(on_unknowns)


def _with_wrong_psfs(fit: Fit) -> Iterator[Expected]:
    """Yield the expected counts under each kind of error. A dense response has none."""
    for amounts in fit.psf_error.usual * np.eye(MODES) if fit.is_convolved else ():
        wrong = Problem(with_errors(fit.observation, amounts))
        yield wrong.expected(fit.solution.unknowns)
