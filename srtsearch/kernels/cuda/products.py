"""The products of a pass: with the penalty, the preconditioner and the Hessian."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from srtsearch.kernels.cuda.filters import DeviceFilter, Stage
from srtsearch.kernels.cuda.launch import Kernel, blocks_for, plain, structure
from srtsearch.kernels.cuda.sparse import NO_ROWS, DeviceSparse

_PENALTY = Kernel("""penalty_times(Links links, const Real* image, Real* result) {
    EACH(i, links.height * links.width) result[i] = links.times(i, image);
}""")

_BEFORE_FILTER = Kernel("""before_filter(Whole n, const Real* gradient, Planes inlet,
        const Real* directions, Whole count, Real* parts) {
    EACH(pixel, inlet.area()) inlet.set(pixel, gradient[pixel]);
    for (int k = 0; k < count; k++) {
        Real overlap[1] = {};
        EACH(i, n) overlap[0] += directions[k * n + i] * gradient[i];
        deposit(overlap, parts + k, count);
    }
}""")
_AFTER_FILTER = Kernel("""after_filter(Whole n, const Real* gradient, Planes outlet,
        const Real* own, const Real* flux_diagonal, const Real* directions, Whole count,
        const Real* parts, Real* result) {
    int pixels = outlet.area();
    EACH(i, n) {
        if (i >= pixels) result[i] = gradient[i] / flux_diagonal[i - pixels];
        else result[i] = outlet.get(i) + (own ? own[i] * gradient[i] : 0);
    }
    for (int k = 0; k < count; k++) {
        Real overlap[1];
        collect(overlap, parts + k, count);
        EACH(i, n) result[i] += overlap[0] * directions[k * n + i];
    }
}""")

_ONTO_SKY = Kernel("""onto_sky(const Real* vector, Whole phased, Rows taps, Planes inlet) {
    const Real* stars = vector + inlet.area() + phased;
    EACH(pixel, inlet.area()) inlet.set_all(pixel, vector[pixel] + taps.times(pixel, stars));
}""")
_WEIGH = Kernel("""weigh_images(Planes outlet, const Real* fluxes, Whole phased, Rows fixes,
        const Real* weights, const int* lit_rows, Rows coupling, Real* lit, Real* weighted,
        Planes inlet) {
    EACH(cell, outlet.count * outlet.area()) {
        Real image = outlet.get(cell) + fixes.times(cell, fluxes + phased);
        Real value = weights[cell] * image;
        int row = lit_rows[cell];
        if (row >= 0) {
            lit[row] = image;
            value += coupling.times(row, fluxes);
        }
        weighted[cell] = value;
        inlet.set(cell, value);
    }
}""")
_ONTO_UNKNOWNS = Kernel("""onto_unknowns(Whole n, const Real* vector, Planes outlet, Links links,
        double twice_mu, Whole phased, const Real* among_fluxes, Rows coupling, const Real* lit,
        Rows taps, Rows fixes, const Real* weighted, const Real* pull, Real* result) {
    int pixels = outlet.area();
    EACH(i, n) {
        int flux = i - pixels, star = flux - phased;
        Real value;
        if (flux < 0) {
            value = outlet.sum(i) + Real(twice_mu) * links.times(i, vector);
        } else if (star < 0) {
            value = coupling.times(flux, lit);
            for (int k = 0; k < phased; k++)
                value += among_fluxes[flux * phased + k] * vector[pixels + k];
        } else {
            value = pull[star] * vector[i] + fixes.times(star, weighted);
            for (int k = taps.first(star); k < taps.first(star + 1); k++)
                value += taps.values[k] * outlet.sum(taps.columns[k]);
        }
        result[i] = value;
    }
}""")


def links_of(scale: Any, down: Any, across: Any, diagonals: Any) -> np.ndarray:
    return structure((scale, down, across, diagonals), scale.shape)


def penalty_times(xp: Any, image: Any, scale: Any, down: Any, across: Any, diagonals: Any) -> Any:
    result, links = xp.empty(scale.shape, scale.dtype), links_of(scale, down, across, diagonals)
    _PENALTY(xp, scale.dtype, scale.size, links, plain(xp, image, scale.dtype), result)
    return result


class PreconditionerProduct:
    """`Preconditioner.times`, from the same parts."""

    def __init__(
        self, xp: Any, filter: DeviceFilter, own: Any, flux_diagonal: Any, directions: list[Any]
    ) -> None:
        self._xp, self._filter, self._flux_diagonal = xp, filter, flux_diagonal
        self._own = None if own is None else plain(xp, own, flux_diagonal.dtype)
        self._directions, self._count = None, len(directions)
        if directions:
            stacked = xp.stack(directions) if directions[1:] else directions[0]
            self._directions = plain(xp, stacked, flux_diagonal.dtype)

    def __call__(self, gradient: Any) -> Any:
        xp, size, dtype = self._xp, gradient.size, gradient.dtype
        parts, result = xp.empty(blocks_for(size) * self._count, dtype), xp.empty(size, dtype)
        overlaps = (self._directions, self._count, parts)
        _BEFORE_FILTER(xp, dtype, size, size, gradient, self._filter.inlet, *overlaps)
        filtered = (self._filter.run(), self._own, self._flux_diagonal)
        _AFTER_FILTER(xp, dtype, size, size, gradient, *filtered, *overlaps, result)
        return result


@dataclass(frozen=True, eq=False, kw_only=True)
class HessianProduct:
    """`Hessian.times`, from the same parts. A matrix is None where it would be empty.

    Attributes:
        taps, fixes: From the sky, and from the detectors, to the stars.
        lit_rows: The row of the `coupling` that belongs to each of the detectors' pixels, or -1.
    """

    xp: Any
    forward: Stage
    adjoint: Stage
    taps: DeviceSparse | None
    fixes: DeviceSparse | None
    weights: Any
    lit_rows: Any
    coupling: DeviceSparse | None
    among_fluxes: Any
    pull: Any
    links: np.ndarray
    mu: float

    def __call__(self, vector: Any, result: Any) -> None:
        xp, size, dtype, phased = self.xp, vector.size, vector.dtype, len(self.among_fluxes)
        pixels, cells = size - phased - self.pull.size, self.weights.size
        taps, fixes = (_rows(each and each.T, dtype) for each in (self.taps, self.fixes))
        _ONTO_SKY(xp, dtype, pixels, vector, phased, taps, self.forward.inlet)

        lit, weighted = xp.empty(cells, dtype), xp.empty(cells, dtype)
        images = (self.forward.run(), vector[pixels:], phased, fixes, self.weights)
        coupling = (self.lit_rows, _rows(self.coupling, dtype))
        _WEIGH(xp, dtype, cells, *images, *coupling, lit, weighted, self.adjoint.inlet)

        sky = (self.adjoint.run(), self.links, 2.0 * self.mu)
        fluxes = (phased, self.among_fluxes, *_shortened(self.coupling and self.coupling.T, lit))
        stars = (_rows(self.taps, dtype), *_shortened(self.fixes, weighted), self.pull)
        _ONTO_UNKNOWNS(xp, dtype, size, size, vector, *sky, *fluxes, *stars, result)


def _rows(matrix: DeviceSparse | None, dtype: np.dtype) -> np.ndarray:
    return matrix.rows(dtype) if matrix else NO_ROWS


def _shortened(matrix: DeviceSparse | None, vector: Any) -> tuple[np.ndarray, Any]:
    return matrix.shortened(vector) if matrix else (NO_ROWS, None)
