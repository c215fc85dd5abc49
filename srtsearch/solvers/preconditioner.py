"""An approximate inverse of the Hessian on the unknowns that are off their bound."""

import math
from typing import Any

from srtsearch.kernels.backend import Array
from srtsearch.kernels.bfgs import TINY
from srtsearch.kernels.cuda.products import PreconditionerProduct
from srtsearch.kernels.fusing import fused
from srtsearch.model.cost import Hessian

# Free pixels are "scattered" when more than this share of their neighbours is at zero.
SCATTERED = 0.05
# Holes only matter when the flat mode is this much stiffer than the finest one.
BLURRED = 10
# The largest ratio between the strongest mode of the data and the weakest that is boosted.
# Every edge of a solid region leaks flux into the strong modes, so there it is far lower.
CONTRAST = 1e4
SOLID_CONTRAST = 100
# Scattered pixels only support modes smoother than this Laplacian eigenvalue.
FINEST_MODE = 0.2
# Smoothing is stiff when it gives the longest wave this share of the data's curvature.
STIFF = 0.1
# No data hold the long waves of the margin, so its curvature counts for only this much.
UNSEEN = 0.3
# Of a pixel at its bound in a mean, which thus exists even where none is free.
BOUND_WEIGHT = 1e-9


class Preconditioner:
    """`own * g + scale * filter(scale * g)` on the sky, with the filter a convolution.

    Where the free pixels form solid regions, the filter inverts the Hessian's mean spectrum.
    Where they are scattered, that inverse creates flux at every hole, which the data punish.
    There a graph Laplacian serves better: it only moves flux between nearby free pixels.
    A few `directions` that no filter captures are added, at the price of one pass each.
    """

    def __init__(self, hessian: Hessian, free: Array) -> None:
        cost = hessian.cost
        problem = self._problem = cost.problem
        backend, xp, optics = problem.backend, problem.backend.xp, problem.optics
        self._flux_diagonal = problem.split(hessian.diagonal)[1]
        sky = problem.split(free)[0]

        # Everything is estimated for the image that is smoothed, and scaled back at the end.
        penalty = hessian.penalty
        curvature = hessian.data_diagonal * penalty.squared_unscale
        curvature = _floored(xp, curvature, curvature.mean())
        count, down, across, *logs = backend.scalars(
            sky.sum(),
            _changes(xp, sky[1:], sky[:-1]),
            _changes(xp, sky[:, 1:], sky[:, :-1]),
            *(_free_logs(xp, each, sky) for each in (curvature, penalty.stiffness)),
        )
        holes = (down + across) / (4 * max(count, 1))
        typical, stiffness = (math.exp(each / (count + BOUND_WEIGHT * sky.size)) for each in logs)
        smoothing = 2 * cost.mu * stiffness
        data, spectrum = _spectra(
            xp, optics.power, optics.roughness, typical, smoothing, optics.power[0, 0]
        )
        flattest, finest = backend.scalars(spectrum[0, 0], spectrum[optics.grid[0] // 2, -1])
        stiff = smoothing * optics.gentlest / flattest
        self.directions = [
            self._trade(hessian, free, each) for each in range(problem.spread.shape[0])
        ]
        if stiff > STIFF:
            # Smoothing spares the flat image alone. The filter's version of it is slightly rough.
            flat = problem.join(penalty.unscale, 0 * self._flux_diagonal) * free
            self.directions.append(_at_unit_curvature(hessian, flat, TINY))
            spectrum[0, 0] *= 1 + stiff
        if holes < SCATTERED or flattest < BLURRED * finest:
            floor = flattest / SOLID_CONTRAST
            data_share = _data_share(xp, data, spectrum, floor, spectrum.size)
            ratios = (curvature, typical, penalty.stiffness, stiffness)
            local = _local_scale(xp, *ratios, data_share, optics.seen, penalty.unscale)
            self._filter = optics.filter(1 / (spectrum + floor), local)
            self._own = None
        else:
            (weakest,) = backend.scalars(optics.roughness.ravel()[spectrum.argmin()])
            finest = min(weakest + 1e-3, FINEST_MODE)
            smooth = xp.exp(-optics.roughness / finest)
            blurred = optics.filter(smooth, xp.ones_like(sky))
            level = xp.where(optics.roughness <= finest, spectrum, xp.inf).min()
            local = (curvature / typical) ** -0.35 / (xp.sqrt(level) * penalty.scale)
            links = sky / xp.sqrt(xp.maximum(blurred(sky)[0], 1e-3))
            self._filter = optics.filter(-smooth, local * links)
            self._own = local**2 * (10 * level / spectrum[0, 0] + links * blurred(links)[0])
        self._fused = None
        if backend.is_gpu:
            parts = (self._filter, self._own, self._flux_diagonal, self.directions)
            self._fused = PreconditionerProduct(xp, *parts)

    def times(self, gradient: Array) -> Array:
        if self._fused:
            return self._fused(gradient)
        sky, flux = self._problem.split(gradient)
        filtered = self._filter(sky)
        if self._own is not None:
            filtered += self._own * sky
        result = self._problem.join(filtered, flux / self._flux_diagonal)
        for direction in self.directions:
            result += direction * (direction @ gradient)
        return result

    def _trade(self, hessian: Hessian, free: Array, source: int) -> Array:
        """The direction that moves flux from the nebula into a source, at unit curvature.

        The data hardly tell the two apart, so this is by far the slowest mode.
        """
        problem = self._problem
        xp, optics, observation = problem.backend.xp, problem.optics, problem.observation
        y, x = map(round, observation.on_sky(observation.sources[observation.leading[source]]))
        point = xp.zeros(optics.shape, dtype=hessian.dtype)
        penalty = hessian.penalty
        point[y, x] = -1
        scale = penalty.scale[y, x]
        there = (hessian.data_diagonal[y, x], penalty.stiffness[y, x], scale, 2 * hessian.cost.mu)
        spectrum = _point_spectrum(xp, optics.power, optics.roughness, *there)
        blob = optics.filter(spectrum, penalty.unscale)(point)
        flux = xp.zeros_like(self._flux_diagonal)
        flux[: problem.phased] = problem.spread[source].max(axis=0)
        direction = problem.join(blob, flux) * free
        # Rounding makes a curvature far below the source's own meaningless.
        least = 1e-6 * (self._flux_diagonal @ flux)
        return _at_unit_curvature(hessian, direction, least)


def _at_unit_curvature(hessian: Hessian, direction: Array, least: Array) -> Array:
    xp = hessian.cost.problem.backend.xp
    return _over_root(xp, direction, direction @ hessian.times(direction), least)


@fused
def _over_root(xp: Any, values: Array, size: Array, least: Array) -> Array:
    return values / xp.sqrt(xp.maximum(size, least))


@fused
def _floored(xp: Any, values: Array, mean: Array) -> Array:
    return xp.maximum(values, 1e-3 * mean)


@fused
def _changes(xp: Any, first: Array, second: Array) -> Array:
    return xp.sum(xp.abs(first - second))


@fused
def _free_logs(xp: Any, values: Array, free: Array) -> Array:
    return xp.sum(xp.log(values) * (free + BOUND_WEIGHT))


@fused
def _spectra(
    _: Any, power: Array, roughness: Array, typical: float, smoothing: float, strongest: Array
) -> tuple[Array, Array]:
    """The Hessian's mean spectrum: the data's part, and the whole."""
    data = typical * (power + strongest / CONTRAST)
    return data, data + smoothing * roughness


@fused
def _data_share(xp: Any, data: Array, spectrum: Array, floor: float, size: int) -> Array:
    return xp.sum((data + floor) / (spectrum + floor) / size)


@fused
def _local_scale(
    xp: Any,
    curvature: Array,
    typical_curvature: float,
    stiffness: Array,
    typical_stiffness: float,
    data_share: Array,
    seen: Array,
    unscale: Array,
) -> Array:
    """The inverse root of each pixel's curvature, relative to the mean spectrum's."""
    data, smoothing = curvature / typical_curvature, stiffness / typical_stiffness
    local = data_share * data + (1 - data_share) * smoothing
    return unscale / xp.sqrt(local * xp.minimum(seen + UNSEEN, 1))


@fused
def _point_spectrum(
    _: Any,
    power: Array,
    roughness: Array,
    curvature: Array,
    stiffness: Array,
    scale: Array,
    twice_mu: float,
) -> Array:
    """How much of a point the nebula can take over at each frequency."""
    data, squared = curvature * power + 1e-30, scale * scale
    return squared * data / (data + twice_mu * stiffness * squared * roughness)
