"""Steady point sources, which ride on the sky's convolution and so cost almost nothing."""

from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from srtsearch.data.observation import Observation
from srtsearch.instrument.response import Convolution, Operator
from srtsearch.kernels.backend import Array, Backend
from srtsearch.kernels.cuda.filters import FunctionStage, Stage


class SkyAndStars:
    """The map from the sky and the fluxes of all but the leading sources to `[c, y, x]`.

    A star is its few interpolation weights on the sky. Where they would make its image negative,
    a sparse correction brings it back to 0.
    """

    def __init__(
        self, observation: Observation, operator: Operator, backend: Backend, dtype: DTypeLike
    ) -> None:
        self._operator, self._xp = operator, backend.xp
        self._shapes = (observation.response.efficiency.shape, observation.mask.shape)
        stars = sorted(set(range(len(observation.sources))) - set(observation.leading))
        efficiency, taps, fixes = observation.response.efficiency, [], []
        for number, source in enumerate(stars):
            (rows, columns), stamp = observation.stamps[source]
            total = observation.source_efficiency[source]
            own = observation.taps(observation.sources[source], observation.blurs.get(source, 0))
            taps += [
                (number, y * efficiency.shape[1] + x, share * efficiency[y, x] / total)
                for y, x, share in own
            ]
            c, y, x = np.nonzero(stamp < 0)
            cells = np.ravel_multi_index(
                (c, y + rows.start, x + columns.start), observation.mask.shape
            )
            fixes += [(number, *each) for each in zip(cells, -stamp[c, y, x] / total, strict=True)]
        self.taps, self.fixes = (
            _Sparse(each, (size, len(stars)), backend, dtype) if each else None
            for each, size in ((taps, efficiency.size), (fixes, observation.mask.size))
        )
        self._no_stars = backend.xp.zeros(0, dtype=dtype)

    def forward(self, sky: Array, fluxes: Array) -> Array:
        images = self._operator.forward(self.taps.added(sky, fluxes) if self.taps else sky)
        return self.fixes.added(images, fluxes) if self.fixes else images

    def adjoint(self, images: Array) -> tuple[Array, Array]:
        sky = self._operator.adjoint(images)
        fluxes = self.taps.back @ sky.ravel() if self.taps else self._no_stars
        return sky, fluxes + self.fixes.back @ images.ravel() if self.fixes else fluxes

    @cached_property
    def stages(self) -> tuple[Stage, Stage]:
        """The forward and the adjoint product without the stars, for a GPU's fused kernels."""
        operator, dtype = self._operator, self._no_stars.dtype
        if isinstance(operator, Convolution):
            return operator.direct, operator.transposed
        sky, images = self._shapes
        return (
            FunctionStage(self._xp, operator.forward, sky, dtype),
            FunctionStage(self._xp, operator.adjoint, images, dtype),
        )

    def at_stars(self, sky: Array) -> Array:
        """A positive image's values at the stars."""
        return self.taps.sizes @ sky.ravel() if self.taps else self._no_stars


class _Sparse:
    """A matrix from the stars to the cells of an array, given as `(star, cell, value)` rows."""

    def __init__(
        self, rows: list, shape: tuple[int, int], backend: Backend, dtype: DTypeLike
    ) -> None:
        stars, cells, values = zip(*rows, strict=True)
        back = sparse.csr_array((values, (stars, cells)), shape[::-1], dtype)
        self.back, self.sizes = backend.sparse(back), backend.sparse(abs(back))
        self._forth = self.back.T

    def added(self, array: Array, fluxes: Array) -> Array:
        return array + (self._forth @ fluxes).reshape(array.shape)
