"""Steady point sources, which ride on the sky's convolution and so cost almost nothing."""

import numpy as np
from numpy.typing import DTypeLike

from srtsearch.model.backend import Array, Backend
from srtsearch.model.observation import Observation
from srtsearch.model.response import Operator


class SkyAndStars:
    """The map from the sky and the fluxes of all but the leading sources to `[c, y, x]`.

    A star is its few interpolation weights on the sky. Where they would make its image negative,
    a sparse correction brings it back to 0.
    """

    def __init__(
        self, observation: Observation, operator: Operator, backend: Backend, dtype: DTypeLike
    ) -> None:
        self._operator = operator
        stars = sorted(set(range(len(observation.sources))) - set(observation.leading))
        efficiency, taps, fixes = observation.response.efficiency, [], []
        for number, source in enumerate(stars):
            (rows, columns), stamp = observation.footprints[source]
            total = observation.source_efficiency[source]
            taps += [
                (number, y * efficiency.shape[1] + x, share * efficiency[y, x] / total)
                for y, x, share in observation.taps(observation.sources[source])
            ]
            c, y, x = np.nonzero(stamp < 0)
            cells = np.ravel_multi_index(
                (c, y + rows.start, x + columns.start), observation.mask.shape
            )
            fixes += [(number, *each) for each in zip(cells, -stamp[c, y, x] / total, strict=True)]
        self._taps, self._fixes = (
            _Sparse(each, len(stars), backend, dtype) if each else None for each in (taps, fixes)
        )
        self._no_stars = backend.xp.zeros(0, dtype=dtype)

    def forward(self, sky: Array, fluxes: Array) -> Array:
        images = self._operator.forward(self._taps.added(sky, fluxes) if self._taps else sky)
        return self._fixes.added(images, fluxes) if self._fixes else images

    def adjoint(self, images: Array) -> tuple[Array, Array]:
        sky = self._operator.adjoint(images)
        fluxes = self._taps.gathered(sky) if self._taps else self._no_stars
        return sky, fluxes + self._fixes.gathered(images) if self._fixes else fluxes

    def at_stars(self, sky: Array) -> Array:
        """A positive image's values at the stars."""
        return self._taps.gathered(sky, absolute=True) if self._taps else self._no_stars


class _Sparse:
    """A matrix from the stars to the cells of an array, given as `(star, cell, value)` rows."""

    def __init__(self, rows: list, stars: int, backend: Backend, dtype: DTypeLike) -> None:
        self._xp, self._count = backend.xp, stars
        self._stars, self._cells, self._values = (
            backend.xp.asarray(np.array(column), dtype=kind)
            for column, kind in zip(zip(*rows, strict=True), (int, int, dtype), strict=True)
        )

    def added(self, array: Array, fluxes: Array) -> Array:
        sums = self._xp.bincount(self._cells, self._values * fluxes[self._stars], array.size)
        return array + sums.astype(array.dtype).reshape(array.shape)

    def gathered(self, array: Array, absolute: bool = False) -> Array:
        values = (self._xp.abs(self._values) if absolute else self._values) * array.ravel()[
            self._cells
        ]
        return self._xp.bincount(self._stars, values, self._count).astype(array.dtype)
