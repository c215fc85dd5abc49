"""A fit as the checks see it, and the same fit under other assumptions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage, special

from srtsearch.calibration.calibration import Calibration
from srtsearch.calibration.field import Field
from srtsearch.calibration.point_images import BareImage
from srtsearch.calibration.psf_errors import OF_A_FILE, OF_A_FORMULA, PsfError
from srtsearch.calibration.pulse import LightCurve
from srtsearch.data.observation import Observation
from srtsearch.data.position import Position
from srtsearch.instrument.response import ConvolutionResponse
from srtsearch.model.cost import Cost
from srtsearch.model.expected import Expected
from srtsearch.model.problem import Problem
from srtsearch.solvers import newton
from srtsearch.solvers.method import Method
from srtsearch.solvers.progress import Solution
from srtsearch.verdict.finding import Place

# The image's own error is taken to lie between these shares of it.
LEAST_ERROR, MOST_ERROR = 0.1, 0.35
# Where mu has no unit, nebulae ask for 0.1 to 100, and rarely for a tenth of that.
LEAST_USUAL_MU = 0.01
# In cores: how far a mask's effect reaches.
NEAR = 8
# A refit stops at this gain in cost for each sky pixel, or after so many passes.
TOLERANCE, PASSES = 1e-4, 3000
# Where no nebula is detected, a change is measured against this share of the sources' image.
LEAST_NEBULA = 0.05
# In cores: how far the core of a point reaches.
POINT_RADIUS = 3.0


@dataclass(frozen=True, eq=False)
class Fit:
    """A solution for all photons, with the images and the measures that the checks need.

    It does not have a nebula if the photons need none, or only one within the PSF's errors.
    """

    calibration: Calibration
    method: Method
    cost: Cost
    solution: Solution
    has_nebula: bool = True

    @property
    def observation(self) -> Observation:
        return self.cost.problem.observation

    @property
    def is_convolved(self) -> bool:
        """A dense response has no PSF or mask that could be changed."""
        return isinstance(self.observation.response, ConvolutionResponse)

    @cached_property
    def nebula(self) -> np.ndarray:
        """The brightness `[y, x]` on the detector's pixels; 0 where it is not seen."""
        return np.nan_to_num(self.cost.problem.nebula(self.solution.unknowns))

    @cached_property
    def detected(self) -> np.ndarray:
        """The sources' detected fluxes, `[s, p]`."""
        return self.cost.problem.fluxes(self.solution.unknowns)

    @property
    def fluxes_by_phase(self) -> np.ndarray:
        """The sources' fluxes on the sky, `[s, p]`."""
        return self.detected / self.observation.source_efficiency[:, None]

    @cached_property
    def fluxes(self) -> np.ndarray:
        """The sources' fluxes on the sky, `[s]`, averaged over the live time."""
        live = self.observation.weight.sum(axis=0)
        return self.detected @ live / live.sum() / self.observation.source_efficiency

    @cached_property
    def expected(self) -> Expected:
        return self.cost.problem.expected(self.solution.unknowns)

    @cached_property
    def cube(self) -> np.ndarray:
        return self.expected.cube()

    @cached_property
    def seen(self) -> np.ndarray:
        """The counts `[y, x]`."""
        return np.asarray(self.observation.counts.sum(axis=(0, 1)))

    @cached_property
    def model(self) -> np.ndarray:
        """The expected counts `[y, x]`, 0 where masked."""
        return np.asarray((self.cube.sum(axis=1) * self.observation.mask).sum(axis=0))

    @property
    def deviance(self) -> float:
        good = np.broadcast_to(self.observation.mask[:, None], self.cube.shape)
        return float(2 * special.kl_div(self.observation.counts[good], self.cube[good]).sum())

    @cached_property
    def source_counts(self) -> np.ndarray:
        """The sources' part of the expected counts, `[y, x]`."""
        observation, image = self.observation, np.zeros(self.seen.shape)
        for (box, stamp), flux in zip(observation.stamps, self.fluxes, strict=True):
            image[box] += flux * np.tensordot(observation.weight.sum(axis=1), stamp.clip(min=0), 1)
        return image

    @cached_property
    def nebula_counts(self) -> np.ndarray:
        observation = self.observation
        background = np.tensordot(observation.weight.sum(axis=1), observation.background, 1)
        return np.asarray((self.model - self.source_counts - background).clip(min=0))

    @cached_property
    def field(self) -> Field:
        return Field(self.observation)

    @cached_property
    def curve(self) -> LightCurve:
        return self.calibration.found.curve(self.observation)

    @property
    def has_pulse(self) -> bool:
        return self.curve.is_significant

    @property
    def has_run_away(self) -> bool:
        """Whether mu is so small as only something as sharp as a point would ask."""
        return self.method.smoother.is_adaptive and self.cost.mu < LEAST_USUAL_MU

    @property
    def psf_error(self) -> PsfError:
        return OF_A_FORMULA if self.calibration.formulas else OF_A_FILE

    def point_place(self, position: Position, blur: float = 0) -> Place:
        """Return the circle that the core of a point there fills."""
        radius = POINT_RADIUS * max(np.hypot(self.observation.core_width, blur), 1)
        return Place.around(position, radius)

    def pulses(self, source: int | None) -> bool:
        """Tell whether that is the source whose pulse is seen."""
        return source == 0 and self.has_pulse and 0 not in self.observation.steady

    @cached_property
    def pulsed_image(self) -> BareImage:
        """ON minus OFF, in which the nebula cancels."""
        return BareImage.pulsed(self.observation, self.curve.rate)

    def again(
        self, observation: Observation, method: Method | None = None, mu: float | None = None
    ) -> "Fit":
        """Fit another observation, with the smoothing derived anew and by default the same mu."""
        method, own = method or self.method, self.cost
        problem = method.problem(observation, own.problem.backend, own.problem.optics)
        cost = Cost.of(problem, own.mu if mu is None else mu, own.gamma, own.problem.coupling)
        return Fit(self.calibration, method, cost, rough_solution(cost, None))

    def adjusted(self, observation: Observation, mu: float | None = None) -> "Fit":
        """Fit the same sources under the same smoothing, so that only what must change does."""
        own, smoothing = self.cost.problem, self.cost.problem.smoothing
        before, after = (each.response.efficiency for each in (self.observation, observation))
        kept = np.divide(after, before, out=np.ones(after.shape), where=(before > 0) & (after > 0))
        if self.method.smoother.is_adaptive:
            smoothing = replace(smoothing, scale=smoothing.scale / kept)
        start = self.solution.unknowns.copy()
        own.split(start)[0][:] *= kept
        problem = Problem(observation, own.backend, own.optics, replace(smoothing, first_fit=None))
        cost = Cost(problem, self.cost.mu if mu is None else mu, self.cost.gamma)
        return Fit(self.calibration, self.method, cost, rough_solution(cost, start))

    def change_to(self, other: "Fit", places: Sequence[Place] = ()) -> float:
        """Return the distance between the nebulae over the larger; with places, only near those."""
        weights = self._clarity * other.observation.in_field
        if places:
            inside = np.any([each.pixels(weights.shape) for each in places], axis=0)
            weights *= ndimage.distance_transform_edt(~inside) < NEAR * self.observation.core_width
        own, its = self._at_optimum.nebula * weights, other.nebula * weights
        return self.share_of(np.linalg.norm(own - its), np.linalg.norm(its))

    def share_of(self, norm: float | np.floating, other: float | np.floating = 0.0) -> float:
        """Divide the L2 norm of some emission by the image's, or by another that is larger."""
        size = max(np.linalg.norm(self.nebula * self._clarity * self.observation.in_field), other)
        if not self.has_nebula:
            gain = self.observation.weight.sum() * self.observation.response.efficiency.max()
            size = max(size, LEAST_NEBULA * np.linalg.norm(self.source_counts) / gain)
        return float(norm / (size + 1e-300))

    @cached_property
    def error(self) -> float:
        """The share of the image that noise and smoothing leave open, whatever else is right.

        It is the inverse of the cost's curvature, with each pixel's taken to hold all around it.
        """
        problem, window = self.cost.problem, self.observation.window
        data, smoothing = (each[window] for each in problem.curvatures(self.cube))
        optics, to_host = problem.optics, problem.backend.to_host
        power, roughness = to_host(optics.power), to_host(optics.roughness)
        ratios = np.geomspace(1e-5, 1e7, 13)
        inverses = [np.mean(1 / (power + each * roughness + 1e-12)) for each in ratios]
        own = np.log(self.cost.mu * smoothing / data + 1e-300)
        variance = np.exp(np.interp(own, np.log(ratios), np.log(inverses))) / data
        best = self.observation.response.efficiency.max()
        norm = np.sqrt(variance[self._clarity > 0].sum()) / best
        return float(np.clip(self.share_of(norm), LEAST_ERROR, MOST_ERROR))

    @cached_property
    def _clarity(self) -> np.ndarray:
        """How well each pixel's sky is seen, from 0 to 1."""
        efficiency = self.observation.response.efficiency
        return np.asarray(efficiency[self.observation.window] / efficiency.max())

    @cached_property
    def _at_optimum(self) -> "Fit":
        """The paper's solver stops short, which a refit would not."""
        if self.method.solver == "newton":
            return self
        return self.again(self.observation, replace(self.method, solver="newton"))


def rough_solution(cost: Cost, start: np.ndarray | None) -> Solution:
    tolerance = max(TOLERANCE * cost.problem.pixels, 1)
    return newton.solve(cost, start, tolerance, PASSES, rough=True)
