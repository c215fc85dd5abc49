"""The cost that a fit minimises, with its gradient and Hessian."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from srtsearch.kernels.backend import Array
from srtsearch.kernels.cuda.launch import plain
from srtsearch.kernels.cuda.products import HessianProduct, links_of
from srtsearch.kernels.fusing import fused
from srtsearch.model.problem import Problem


@dataclass(frozen=True)
class Cost:
    """`sum(m - Y - Y ln(m / Y)) + mu sum((I[r] - I[s])**2) + gamma sum((f - f0)**2)`.

    Methods take `rate = problem.rate(unknowns)` too, so that it is computed only once.

    At its optimum the model lacks `2 mu sum((I[r] - I[s])**2)` counts. A problem that keeps its
    counts holds the model's total instead, through a Lagrange `multiplier`: the cost gains
    `-multiplier * (the nebula's counts - anchor)`, which is linear and leaves it convex.
    """

    problem: Problem
    mu: float
    gamma: float
    multiplier: float = 0.0
    anchor: float = 0.0

    @classmethod
    def of(cls, problem: Problem, mu: float, gamma: float, coupling: float = 0.0) -> "Cost":
        return cls(problem.coupled(coupling) if coupling else problem, mu, gamma)

    @cached_property
    def sensitivity(self) -> Array:
        """The slope of the cost's linear part."""
        counts, plain = self.problem.balanced, self.problem.sensitivity
        return plain if counts is None else plain - self.multiplier * counts

    def roughness(self, unknowns: Array) -> Array:
        intensity = self.problem.split(unknowns)[0]
        return intensity.ravel() @ self.problem.penalty.times(intensity).ravel()

    def value(self, unknowns: Array, rate: Array) -> Array:
        """The cost, as a scalar that is still on the device."""
        problem = self.problem
        xp, cells, flux = problem.backend.xp, problem.cells, problem.split(unknowns)[1]
        linear = self.sensitivity @ unknowns
        constant = self.multiplier * self.anchor - problem.unexplained
        # A step may overshoot to a rate of 0. Its cost is then not finite, and it is refused.
        with np.errstate(divide="ignore", invalid="ignore"):
            logs = cells.counts @ xp.log(rate * cells.weight_per_count)
        departure = _departure(xp, flux, problem.pulsed_flux, problem.pulled)
        penalties = (self.mu, self.roughness(unknowns), self.gamma, departure)
        return _total(xp, linear, constant, logs, *penalties)

    def gradient(self, unknowns: Array, rate: Array) -> Array:
        problem = self.problem
        intensity, flux = problem.split(unknowns)
        gradient = self.sensitivity - problem.back_project(problem.cells.counts / rate)
        on_sky, on_fluxes = problem.split(gradient)
        on_sky += 2 * self.mu * problem.penalty.times(intensity)
        on_fluxes += _pull(
            problem.backend.xp, flux, problem.pulsed_flux, problem.pulled, self.gamma
        )
        return gradient


@fused
def _departure(xp: Any, flux: Array, pulsed: Array, pulled: Array) -> Array:
    return xp.sum(pulled * (flux - pulsed) * (flux - pulsed))


@fused
def _pull(_: Any, flux: Array, pulsed: Array, pulled: Array, gamma: float) -> Array:
    return 2 * gamma * pulled * (flux - pulsed)


@fused
def _total(
    _: Any,
    linear: Array,
    constant: float,
    logs: Array,
    mu: float,
    roughness: Array,
    gamma: float,
    departure: Array,
) -> Array:
    return mu * roughness + gamma * departure + (linear + constant - logs)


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
        pull = 2 * cost.gamma * problem.pulled
        self._pull, fluxes = pull[count:].astype(self.dtype), xp.diag(pull[:count])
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
        ).astype(self.dtype, copy=False)

    def times(self, vector: Array, out: Array = None) -> Array:
        """One pass: a forward and an adjoint product."""
        problem = self.cost.problem
        xp = problem.backend.xp
        out = xp.empty(vector.size, self.dtype) if out is None else out
        if problem.backend.is_gpu:
            self._fused(plain(xp, vector, out.dtype), out)
            return out
        intensity, flux = problem.split(vector)
        flux, stars = flux[: problem.phased], flux[problem.phased :]
        images = self._steady.forward(intensity, stars)
        lit, weighted = problem.cells.lit_pixels, self._weights * images
        weighted.ravel()[lit] += self._onto_pixels.dot(flux)
        smoothing = 2 * self.cost.mu * self.penalty.times(intensity)
        sky, onto_stars = self._steady.adjoint(weighted)
        onto_sky, onto_fluxes = problem.split(out)
        np.add(sky, smoothing, out=onto_sky)
        coupled = self._onto_fluxes.dot(images.ravel().take(lit))
        onto_fluxes[: problem.phased] = coupled + self._fluxes @ flux
        onto_fluxes[problem.phased :] = onto_stars + self._pull * stars
        return out

    @cached_property
    def _fused(self) -> HessianProduct:
        problem, steady = self.cost.problem, self._steady
        return HessianProduct(
            xp=problem.backend.xp,
            forward=steady.stages[0],
            adjoint=steady.stages[1],
            taps=steady.taps.back if steady.taps else None,
            fixes=steady.fixes.back if steady.fixes else None,
            weights=self._weights,
            lit_rows=problem.cells.lit_rows,
            coupling=self._onto_pixels if problem.cells.lit else None,
            among_fluxes=self._fluxes,
            pull=self._pull,
            links=links_of(*self.penalty.links),
            mu=self.cost.mu,
        )
