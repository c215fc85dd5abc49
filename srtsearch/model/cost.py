"""The cost that a fit minimises, with its gradient and Hessian."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from srtsearch.kernels.logarithms import weighted_logs
from srtsearch.model.backend import Array
from srtsearch.model.problem import Problem


@dataclass(frozen=True)
class Cost:
    """`sum(m - Y - Y ln(m / Y)) + mu sum((I[r] - I[s])**2) + gamma sum((f - f0)**2)`.

    Methods take `rate = problem.rate(unknowns)` too, so that it is computed only once.

    At its optimum the model lacks `2 mu sum((I[r] - I[s])**2)` counts. A problem that keeps its
    counts holds the model's total instead, through the multiplier `rebate`: the cost gains
    `-rebate * (the nebula's counts - anchor)`, which is linear and leaves it convex.
    """

    problem: Problem
    mu: float
    gamma: float
    rebate: float = 0.0
    anchor: float = 0.0

    @classmethod
    def of(cls, problem: Problem, mu: float, gamma: float, coupling: float = 0.0) -> "Cost":
        return cls(problem.coupled(coupling) if coupling else problem, mu, gamma)

    @cached_property
    def sensitivity(self) -> Array:
        """The slope of the cost's linear part."""
        counts, plain = self.problem.rebated, self.problem.sensitivity
        return plain if counts is None else plain - self.rebate * counts

    def roughness(self, unknowns: Array) -> Array:
        intensity = self.problem.split(unknowns)[0]
        return (intensity * self.problem.penalty.times(intensity)).sum()

    def value(self, unknowns: Array, rate: Array) -> Array:
        """The cost, as a scalar that is still on the device."""
        problem = self.problem
        flux = problem.split(unknowns)[1]
        cells = problem.cells
        logs = weighted_logs(problem.backend.xp, cells.counts, rate * cells.weight_per_count)
        misfit = problem.sensitivity @ unknowns - problem.unexplained - logs
        departure = (problem.pulled * (flux - problem.pulsed_flux) ** 2).sum()
        value = self.mu * self.roughness(unknowns) + self.gamma * departure + misfit
        if self.rebate:
            value -= self.rebate * (problem.rebated @ unknowns - self.anchor)
        return value

    def gradient(self, unknowns: Array, rate: Array) -> Array:
        problem = self.problem
        intensity, flux = problem.split(unknowns)
        penalties = problem.join(
            2 * self.mu * problem.penalty.times(intensity),
            2 * self.gamma * problem.pulled * (flux - problem.pulsed_flux),
        )
        return self.sensitivity - problem.back_project(problem.cells.counts / rate) + penalties


class Hessian:
    """The cost's second derivative at one point, summed over phases in advance.

    Products are in single precision unless `exact`: they only steer the search, and the
    cost and gradient that judge each step stay in double.
    """

    def __init__(self, cost: Cost, rate: Array, exact: bool = False) -> None:
        problem = cost.problem
        xp, optics = problem.backend.xp, problem.optics
        self.cost = cost
        self.dtype = np.float64 if exact else np.float32
        self._steady = problem.steady if exact else problem.single_steady
        self.penalty = problem.penalty if exact else problem.single_penalty

        cells, count = problem.cells, problem.phased
        weights = cells.counts / (rate * rate)
        summed = cells.per_pixel(weights)
        self._pull = (2 * cost.gamma * problem.pulled[count:]).astype(self.dtype)
        fluxes = 2 * cost.gamma * xp.diag(problem.pulled[:count])
        for source in range(problem.spread.shape[0]):
            sums = cells.per_phase(weights[: cells.lit] * cells.light[source])
            fluxes += problem.spread[source].T @ problem.onto_fluxes(sums)
        self._weights, self._fluxes = summed.astype(self.dtype), fluxes.astype(self.dtype)
        self._onto_pixels = cells.coupling(weights, self.dtype)
        self._onto_fluxes = self._onto_pixels.T

        # Pixels that no photon constrains have no curvature; the floor keeps steps finite.
        level = optics.squared.adjoint(summed)
        self.data_diagonal = xp.maximum(level, 1e-9 * level.max()).astype(self.dtype)
        own = self._fluxes.diagonal()
        self.diagonal = problem.join(
            self.data_diagonal + 2 * cost.mu * self.penalty.diagonal,
            xp.where(own > 0, own, self.data_diagonal.min()),
            self._steady.at_stars(self.data_diagonal) + self._pull,
        ).astype(self.dtype)

    def times(self, vector: Array) -> Array:
        """One pass: a forward and an adjoint product."""
        problem = self.cost.problem
        intensity, flux = problem.split(vector)
        flux, stars = flux[: problem.phased], flux[problem.phased :]
        images = self._steady.forward(intensity, stars)
        lit, weighted = problem.cells.lit_pixels, self._weights * images
        weighted.ravel()[lit] += self._onto_pixels.dot(flux)
        smoothing = 2 * self.cost.mu * self.penalty.times(intensity)
        sky, onto_stars = self._steady.adjoint(weighted)
        return problem.join(
            sky + smoothing,
            self._onto_fluxes.dot(images.ravel().take(lit)) + self._fluxes @ flux,
            onto_stars + self._pull * stars if stars.size else stars,
        )
