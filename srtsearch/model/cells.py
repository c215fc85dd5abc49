"""The cells of a cube that hold photons. The likelihood needs no others, but for their sum."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from srtsearch.data.observation import Observation
from srtsearch.kernels.backend import Array, Backend

# A matrix that is fuller than this multiplies faster as a dense one.
DENSE_SHARE = 0.3


class Photons(NamedTuple):
    """The occupied cells of a cube: their flat indices of `(c, p)` and of `(c, y, x)`."""

    planes: np.ndarray
    pixels: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, cube: np.ndarray) -> "Photons":
        cells = np.flatnonzero(cube > 0)
        return cls.at(cells, cube.take(cells), cube.shape)

    @classmethod
    def at(cls, cells: np.ndarray, counts: np.ndarray, shape: tuple[int, ...]) -> "Photons":
        """From flat indices into a cube of this shape."""
        area = shape[2] * shape[3]
        planes = cells // area
        return cls(planes, cells - (planes - planes // shape[1]) * area, counts.astype(float))


class Cells:
    """Arrays along the `n` cells. Those that a leading source lights come first, by pixel.

    Elsewhere the rate is the same in every phase, so a pixel is one cell however many there are.

    Attributes:
        counts: `[n]`.
        weight_per_count: Turns a rate into expected over observed counts, `[n]`. For a whole
            pixel, it is the geometric mean over its photons.
        lit: How many of the cells a leading source lights.
        light: The share of each leading source that lands in a lit cell's pixel, `[s, lit]`.
        lit_pixels: The flat indices of the pixels `(c, y, x)` that have lit cells.
    """

    def __init__(self, observation: Observation, images: np.ndarray, backend: Backend) -> None:
        """`images` are the leading sources', `[s, c, y, x]`."""
        xp, phases, size = backend.xp, observation.counts.shape[1], observation.mask.size
        self._backend, self._shape = backend, observation.mask.shape
        planes, pixel, counts = Photons.of(observation.counts)
        logs = np.log(observation.weight.take(planes) / counts)
        images = images.reshape(len(images), size)
        is_lit = np.count_nonzero(images, axis=0) > 0
        lit = np.flatnonzero(is_lit[pixel])
        lit = lit[np.argsort(pixel[lit], kind="stable")]
        totals, log_totals = (np.bincount(pixel, each, size) for each in (counts, counts * logs))
        dark = np.flatnonzero((totals > 0) & ~is_lit)
        logs = np.append(logs[lit], log_totals[dark] / totals[dark])
        self.counts = xp.asarray(np.append(counts[lit], totals[dark]))
        self.weight_per_count = xp.asarray(np.exp(logs))
        self.light = xp.asarray(images.take(pixel[lit], axis=1))
        pixel, phase = np.append(pixel[lit], dark), planes[lit] % phases
        self._pixel, self._phase, self.lit = xp.asarray(pixel), xp.asarray(phase), len(lit)
        self._by_pixel = backend.sparse(_summing(pixel, size))
        self._by_phase = backend.sparse(_summing(phase, phases))

        # The coupling has a row for each lit pixel, and a column for each leading flux.
        lit_pixels, starts, rows = np.unique(pixel[: len(lit)], True, True)
        columns = observation.flux_places[observation.leading][:, phase]
        self.lit_pixels, self._fluxes = xp.asarray(lit_pixels), observation.leading_fluxes
        self._onto_dense = None
        if columns.size > DENSE_SHARE * len(starts) * self._fluxes and not backend.is_gpu:
            # BLAS is faster along the long side.
            places = (columns * len(starts) + rows).ravel()
            self._onto_dense = backend.sparse(_summing(places, self._fluxes * len(starts)))
        else:
            ends = np.append(starts, len(lit)) * len(images)
            parts = (np.zeros(columns.size, np.float32), columns.T.ravel(), ends)
            self._pattern = backend.sparse(sparse.csr_array(parts, (len(starts), self._fluxes)))

    @cached_property
    def lit_rows(self) -> Array:
        """Each pixel's place among the `lit_pixels`, or -1."""
        rows = np.full(self._shape, -1, np.int32)
        rows.ravel()[self._backend.to_host(self.lit_pixels)] = np.arange(self.lit_pixels.size)
        return self._backend.xp.asarray(rows)

    def rate(self, steady: Array, fluxes: Array) -> Array:
        """From the images `[c, y, x]` that all phases share, and the leading fluxes `[s, p]`."""
        rate = steady.ravel().take(self._pixel)
        for source in range(fluxes.shape[0]):
            rate[: self.lit] += fluxes[source].take(self._phase) * self.light[source]
        return rate

    def per_pixel(self, values: Array) -> Array:
        """Summed over phases, `[c, y, x]`."""
        return (self._by_pixel @ values).reshape(self._shape)

    def per_phase(self, values: Array) -> Array:
        """The sums `[p, s]` of the lit cells' values times each source's light."""
        if not self.light.size:
            return self._backend.xp.zeros((self._by_phase.shape[0], self.light.shape[0]))
        return self._by_phase @ (values[: self.lit] * self.light).T

    def coupling(self, values: Array, dtype: type) -> Array:
        """The same sums, as a matrix from the leading sources' fluxes to the lit pixels."""
        entries, shape = values[: self.lit] * self.light, (self.lit_pixels.size, self._fluxes)
        if not entries.size:
            return self._backend.xp.zeros(shape, dtype=dtype)
        if self._onto_dense is None:
            return self._backend.refilled(self._pattern, entries.T.ravel().astype(dtype))
        return (self._onto_dense @ entries.ravel()).astype(dtype).reshape(shape[::-1]).T


def _summing(groups: np.ndarray, count: int) -> sparse.csr_array:
    """The matrix that adds up values by their groups."""
    parts = (
        np.ones(len(groups)),
        groups.astype(np.int32),
        np.arange(len(groups) + 1, dtype=np.int32),
    )
    return sparse.csc_array(parts, (count, len(groups))).tocsr()
