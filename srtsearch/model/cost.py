"""The cost that a fit minimises, with its gradient and Hessian."""

from dataclasses import dataclass

import numpy as np

from srtsearch.model.backend import Array
from srtsearch.model.problem import Problem
from srtsearch.model.smoothness import laplacian


@dataclass(frozen=True)
class Cost:
    """`sum(m - Y - Y ln(m / Y)) + mu sum((I[r] - I[s])**2) + gamma sum((f - f0)**2)`.

    Methods take `rate = problem.rate(unknowns)` too, so that it is computed only once.
    """

    problem: Problem
    mu: float
    gamma: float

    def value(self, unknowns: Array, rate: Array) -> Array:
        """The cost, as a scalar that is still on the device."""
        problem = self.problem
        intensity, flux = problem.split(unknowns)
        misfit = problem.backend.xp.log(rate * problem.weight_per_count)
        misfit += 1
        misfit *= problem.counts
        misfit -= rate * problem.weight
        roughness = (intensity * laplacian(intensity, problem.backend)).sum()
        departure = ((flux - problem.pulsed_flux) ** 2).sum()
        return self.mu * roughness + self.gamma * departure - misfit.sum()

    def gradient(self, unknowns: Array, rate: Array) -> Array:
        problem = self.problem
        intensity, flux = problem.split(unknowns)
        penalties = problem.join(
            2 * self.mu * laplacian(intensity, problem.backend),
            2 * self.gamma * (flux - problem.pulsed_flux),
        )
        return problem.sensitivity - problem.back_project(problem.counts / rate) + penalties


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
        self._operator = optics.double if exact else optics.single

        weights = problem.counts / (rate * rate)
        summed = weights.sum(axis=1)
        sources, phases = problem.pulsed_flux.shape
        coupling = xp.empty((sources, phases, *summed.shape), dtype=self.dtype)
        fluxes = 2 * cost.gamma * xp.eye(sources * phases).reshape(sources, phases, sources, phases)
        for source in range(sources):
            weighted = weights * problem.source_images[source][:, None]
            coupling[source] = weighted.transpose(1, 0, 2, 3)
            fluxes[source] += problem.onto_sources(weighted) * xp.eye(phases)[:, None, :]
        self._weights = summed.astype(self.dtype)
        self._coupling = coupling.reshape(sources * phases, summed.size)
        self._fluxes = fluxes.reshape(sources * phases, sources * phases).astype(self.dtype)

        # Pixels that no photon constrains have no curvature; the floor keeps steps finite.
        level = optics.squared.adjoint(summed)
        self.data_diagonal = xp.maximum(level, 1e-9 * level.max()).astype(self.dtype)
        self.diagonal = problem.join(
            self.data_diagonal + 2 * cost.mu * optics.neighbours,
            xp.maximum(self._fluxes.diagonal(), self.data_diagonal.min()),
        ).astype(self.dtype)

    def times(self, vector: Array) -> Array:
        """One pass: a forward and an adjoint product."""
        problem = self.cost.problem
        intensity, flux = problem.split(vector)[0], vector[problem.pixels :]
        images = self._operator.forward(intensity)
        weighted = self._weights * images + (flux @ self._coupling).reshape(images.shape)
        smoothing = 2 * self.cost.mu * laplacian(intensity, problem.backend)
        return problem.join(
            self._operator.adjoint(weighted) + smoothing,
            self._coupling @ images.ravel() + self._fluxes @ flux,
        )
