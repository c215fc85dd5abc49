"""An approximate inverse of the Hessian on the unknowns that are off their bound."""

import numpy as np

from srtsearch.kernels.bfgs import TINY
from srtsearch.model.backend import Array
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
        count = xp.maximum(sky.sum(), 1)

        # Everything is estimated for the image that is smoothed, and scaled back at the end.
        penalty = hessian.penalty
        curvature = hessian.data_diagonal / penalty.scale**2
        curvature = xp.maximum(curvature, 1e-3 * curvature.mean())
        share = (sky + 1e-9) / (sky + 1e-9).sum()
        typical, stiffness = (
            xp.exp((xp.log(x) * share).sum()) for x in (curvature, penalty.stiffness)
        )
        data = typical * (optics.power + optics.power[0, 0] / CONTRAST)
        spectrum = data + 2 * cost.mu * stiffness * optics.roughness
        holes, blur, stiff, weakest = backend.scalars(
            (xp.abs(sky[1:] - sky[:-1]).sum() + xp.abs(sky[:, 1:] - sky[:, :-1]).sum())
            / (4 * count),
            spectrum[0, 0] / spectrum[optics.grid[0] // 2, -1],
            2 * cost.mu * stiffness * optics.gentlest / data[0, 0],
            optics.roughness.ravel()[spectrum.argmin()].astype(hessian.dtype),
        )
        self.directions = [
            self._trade(hessian, free, each) for each in range(problem.spread.shape[0])
        ]
        if stiff > STIFF:
            # Smoothing spares the flat image alone. The filter's version of it is slightly rough.
            flat = problem.join(1 / penalty.scale, 0 * self._flux_diagonal) * free
            self.directions.append(_at_unit_curvature(hessian, flat, TINY))
            spectrum[0, 0] *= 1 + stiff
        if holes < SCATTERED or blur < BLURRED:
            floor = typical * optics.power[0, 0] / SOLID_CONTRAST
            data, spectrum = data + floor, spectrum + floor
            data_share = (data / spectrum).mean()
            local = (
                data_share * curvature / typical + (1 - data_share) * penalty.stiffness / stiffness
            )
            local = local * xp.minimum(optics.seen + UNSEEN, 1)
            self._filter = optics.filter(1 / spectrum, 1 / (xp.sqrt(local) * penalty.scale))
            self._own = None
        else:
            finest = min(weakest + 1e-3, FINEST_MODE)
            smooth = xp.exp(-optics.roughness / finest)
            blurred = optics.filter(smooth, xp.ones_like(sky))
            level = xp.where(optics.roughness <= finest, spectrum, xp.inf).min()
            local = (curvature / typical) ** -0.35 / (xp.sqrt(level) * penalty.scale)
            links = sky / xp.sqrt(xp.maximum(blurred(sky)[0], 1e-3))
            self._filter = optics.filter(-smooth, local * links)
            self._own = local**2 * (10 * level / spectrum[0, 0] + links * blurred(links)[0])

    def times(self, gradient: Array) -> Array:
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
        y, x = np.rint(observation.sources[observation.leading[source]]).astype(int).tolist()
        point = xp.zeros(optics.shape, dtype=hessian.dtype)
        data = hessian.data_diagonal[y, x] * optics.power + 1e-30
        scale = hessian.penalty.scale
        point[y, x] = scale[y, x] ** 2
        smooth = 2 * hessian.cost.mu * hessian.penalty.stiffness[y, x] * scale[y, x] ** 2
        blob = optics.filter(data / (data + smooth * optics.roughness), 1 / scale)(point)
        flux = xp.zeros_like(self._flux_diagonal)
        flux[: problem.phased] = problem.spread[source].max(axis=0)
        direction = problem.join(-blob, flux) * free
        # Rounding makes a curvature far below the source's own meaningless.
        least = 1e-6 * (self._flux_diagonal @ flux)
        return _at_unit_curvature(hessian, direction, least)


def _at_unit_curvature(hessian: Hessian, direction: Array, least: Array) -> Array:
    xp = hessian.cost.problem.backend.xp
    return direction / xp.sqrt(xp.maximum(direction @ hessian.times(direction), least))
