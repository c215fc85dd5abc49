"""An observation moved to a back end, ready for many fits."""

from functools import cached_property

import numpy as np

from srtsearch.model import smoothness
from srtsearch.model.backend import CPU, Array, Backend
from srtsearch.model.observation import Observation
from srtsearch.model.response import Operator, Response, typical_psfs

# Keeps 0 / rate**2 defined where nothing is expected and nothing was seen.
RATE_FLOOR = 1e-100


class Optics:
    """A response's operators on a back end. Each is built when first used."""

    def __init__(self, response: Response, backend: Backend) -> None:
        self.response, self.backend = response, backend
        self.shape = response.efficiency.shape
        self.neighbours = backend.xp.asarray(smoothness.neighbour_counts(self.shape))
        self.roughness = backend.xp.asarray(smoothness.eigenvalues(self.shape), dtype=np.float32)

    @cached_property
    def double(self) -> Operator:
        return self.response.operator(self.backend, np.float64)

    @cached_property
    def single(self) -> Operator:
        return self.response.operator(self.backend, np.float32)

    @cached_property
    def squared(self) -> Operator:
        return self.response.squared(self.backend, np.float64)

    @cached_property
    def power(self) -> Array:
        """A typical PSF's power at each frequency of the sky's cosine transform; mean 1."""
        height, width = self.shape
        psfs = typical_psfs(self.response)
        power = (np.abs(np.fft.rfft2(psfs, (2 * height, 2 * width))) ** 2).sum(axis=0)
        # A cosine mode mixes the frequencies (ky, kx) and (-ky, kx).
        power = power[:height, :width] + power[-np.arange(height), :width]
        return self.backend.xp.asarray(power / power.mean(), dtype=np.float32)


class Problem:
    """The data on a back end, and the linear map from the unknowns to the expected counts.

    The unknowns are one vector: the detected intensity `I[Y, X]`, then the fluxes `f[s, p]`.
    Pass the `optics` of an earlier problem to share them, if the response is the same.
    """

    def __init__(
        self, observation: Observation, backend: Backend = CPU, optics: Optics | None = None
    ) -> None:
        if optics is None or optics.response is not observation.response:
            optics = Optics(observation.response, backend)
        self.observation, self.backend, self.optics = observation, backend, optics
        xp = backend.xp
        self.pixels = observation.response.efficiency.size
        self.counts = xp.asarray(observation.counts, dtype=np.float64)
        self.weight = xp.asarray(observation.weight[:, :, None, None], dtype=np.float64)
        self.background = xp.asarray(observation.background, dtype=np.float64)
        self.source_images = xp.asarray(observation.source_images)
        self.pulsed_flux = xp.asarray(observation.pulsed_flux)
        # The cost's log(m / Y) is log(rate * this); where Y is 0 any finite value serves.
        self.weight_per_count = self.weight / xp.maximum(self.counts, 1.0)
        self.sensitivity = self.back_project(xp.broadcast_to(self.weight, self.counts.shape))

    def split(self, unknowns: Array) -> tuple[Array, Array]:
        """Views of the intensity `[Y, X]` and the fluxes `[s, p]`."""
        return (
            unknowns[: self.pixels].reshape(self.optics.shape),
            unknowns[self.pixels :].reshape(self.pulsed_flux.shape),
        )

    def join(self, intensity: Array, flux: Array) -> Array:
        return self.backend.xp.concatenate((intensity.ravel(), flux.ravel()))

    def rate(self, unknowns: Array) -> Array:
        """Expected counts per unit weight, `m / w`, as `[c, p, y, x]`."""
        xp = self.backend.xp
        intensity, flux = self.split(unknowns)
        steady = xp.maximum(self.optics.double.forward(intensity) + self.background, RATE_FLOOR)
        rate = xp.broadcast_to(steady[:, None], self.counts.shape)
        for source in range(flux.shape[0]):
            rate = rate + flux[source][:, None, None] * self.source_images[source][:, None]
        return rate

    def back_project(self, cube: Array) -> Array:
        """The transpose of `rate`'s linear part: from `[c, p, y, x]` to the unknowns."""
        return self.join(self.optics.double.adjoint(cube.sum(axis=1)), self.onto_sources(cube))

    def onto_sources(self, cube: Array) -> Array:
        """The sum of `d[s, c, v] * cube[c, p, v]` over detectors and pixels, as `[s, p]`."""
        detectors, phases, height, width = cube.shape
        images = self.source_images.reshape(-1, detectors, height * width).transpose(1, 2, 0)
        return (cube.reshape(detectors, phases, -1) @ images).sum(axis=0).T

    def expected(self, unknowns: np.ndarray) -> np.ndarray:
        """Expected counts `m[c, p, y, x]`, from and to the host."""
        rate = self.rate(self.backend.xp.asarray(unknowns, dtype=np.float64))
        return self.backend.to_host(rate * self.weight)
