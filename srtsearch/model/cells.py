"""The cells of a cube that hold photons. The likelihood needs no others, but for their sum."""

import numpy as np

from srtsearch.model.backend import Array, Backend
from srtsearch.model.observation import Observation

# A matrix that is fuller than this multiplies faster as a dense one.
DENSE_SHARE = 0.15


class Cells:
    """Arrays along the `n` cells, in the order of their pixels `(c, y, x)`.

    Attributes:
        counts: `[n]`.
        weight_per_count: Turns a rate into expected over observed counts, `[n]`.
        light: The share of each leading source that lands in the cell's pixel, `[n, s]`.
    """

    def __init__(self, observation: Observation, images: np.ndarray, backend: Backend) -> None:
        """`images` are the leading sources', `[s, c, y, x]`."""
        xp, (detectors, phases, height, width) = backend.xp, observation.counts.shape
        self._backend, self._shape = backend, (detectors, height, width)
        by_pixel = observation.counts.reshape(detectors, phases, -1).transpose(0, 2, 1)
        pixel, phase = np.divmod(np.flatnonzero(by_pixel > 0), phases)
        detector, place = np.divmod(pixel, height * width)
        counts = by_pixel[detector, place, phase].astype(float)
        self.counts = xp.asarray(counts)
        self.weight_per_count = xp.asarray(observation.weight[detector, phase] / counts)
        self.light = xp.asarray(images.reshape(len(images), observation.mask.size).T[pixel])
        self._pixel, self._phase = xp.asarray(pixel), xp.asarray(phase)

        ones, each = xp.ones(len(pixel)), xp.arange(len(pixel) + 1, dtype=np.int32)
        starts = np.searchsorted(pixel, np.arange(observation.mask.size + 1)).astype(np.int32)
        self._starts = xp.asarray(starts)
        self._by_pixel = backend.csr(
            (ones, each[:-1], self._starts), shape=(observation.mask.size, len(pixel))
        )
        self._by_phase = backend.csr(
            (ones, self._phase.astype(np.int32), each), shape=(len(pixel), phases)
        ).T
        places = observation.flux_places[observation.leading].T.astype(np.int32)
        self._places = xp.asarray(places[phase].ravel())

    def from_pixels(self, images: Array) -> Array:
        return images.ravel().take(self._pixel)

    def from_phases(self, values: Array) -> Array:
        return values.take(self._phase)

    def per_pixel(self, values: Array) -> Array:
        """Summed over phases, `[c, y, x]`."""
        return (self._by_pixel @ values).reshape(self._shape)

    def per_phase(self, values: Array) -> Array:
        """The sums `[p, s]` of the values times each source's light."""
        if not self.light.size:
            return self._backend.xp.zeros((self._by_phase.shape[0], self.light.shape[1]))
        return self._by_phase @ (values[:, None] * self.light)

    def coupling(self, values: Array, fluxes: int, dtype: type) -> Array:
        """The same sums, as a matrix from the leading sources' fluxes to the flattened pixels."""
        entries, pixels = (values[:, None] * self.light).astype(dtype), self._starts.size - 1
        if not entries.size:
            return self._backend.xp.zeros((pixels, fluxes), dtype=dtype)
        rows = self._starts * self.light.shape[1]
        matrix = self._backend.csr((entries.ravel(), self._places, rows), shape=(pixels, fluxes))
        is_full = entries.size + pixels > DENSE_SHARE * pixels * fluxes
        # BLAS is faster along the long side.
        return matrix.T.toarray(order="C").T if is_full else matrix
