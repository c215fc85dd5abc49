"""An observation moved to a back end, ready for many fits."""

from functools import cached_property

import numpy as np
from scipy.fft import dct

from srtsearch.model.backend import CPU, Array, Backend
from srtsearch.model.observation import Observation
from srtsearch.model.response import Operator, Response, typical_psfs
from srtsearch.model.smoothness import Penalty, Smoothing, eigenvalues
from srtsearch.model.stars import SkyAndStars

# Keeps 0 / rate**2 defined where nothing is expected and nothing was seen.
RATE_FLOOR = 1e-100
LARGEST_COSINE_MATRIX = 1100


class Optics:
    """A response's operators on a back end. Each is built when first used."""

    def __init__(self, response: Response, backend: Backend) -> None:
        self.response, self.backend = response, backend
        self.shape = response.efficiency.shape
        self.roughness = backend.xp.asarray(eigenvalues(self.shape), dtype=np.float32)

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

    def filtered(self, image: Array, spectrum: Array) -> Array:
        """The image with its cosine transform multiplied by `spectrum`."""
        if self._cosines:
            down, across = self._cosines
            return down.T @ ((down @ image @ across.T) * spectrum) @ across
        fft = self.backend.fft
        return fft.idctn(fft.dctn(image, norm="ortho") * spectrum, norm="ortho", overwrite_x=True)

    @cached_property
    def _cosines(self) -> list[Array]:
        """On a GPU, two matrix products replace the 14 kernel launches of a transform."""
        if self.backend.xp is np or max(self.shape) > LARGEST_COSINE_MATRIX:
            return []
        matrices = (dct(np.eye(side), norm="ortho", axis=0) for side in self.shape)
        return [self.backend.xp.asarray(each, dtype=np.float32) for each in matrices]


class Problem:
    """The data on a back end, and the linear map from the unknowns to the expected counts.

    The unknowns are one vector: the detected intensity `I[Y, X]`, then the fluxes, one per phase
    for a pulsed source and one in all for a steady source. Pass the `optics` of an earlier
    problem to share them, if the response is the same. With `returns`, a fit gets back the counts
    that smoothing takes (see `Cost`), each sky pixel in proportion to its intensity times that
    image.
    """

    def __init__(
        self,
        observation: Observation,
        backend: Backend = CPU,
        optics: Optics | None = None,
        smoothing: Smoothing | None = None,
        returns: np.ndarray | None = None,
    ) -> None:
        if optics is None or optics.response is not observation.response:
            optics = Optics(observation.response, backend)
        self.observation, self.backend, self.optics = observation, backend, optics
        xp = backend.xp
        self.pixels = observation.response.efficiency.size
        self.penalty = Penalty(smoothing, optics.shape, backend, np.float64)
        self.single_penalty = Penalty(smoothing, optics.shape, backend, np.float32)
        self.counts = xp.asarray(observation.counts, dtype=np.float64)
        self.weight = xp.asarray(observation.weight[:, :, None, None], dtype=np.float64)
        self.background = xp.asarray(observation.background, dtype=np.float64)
        self.steady = SkyAndStars(observation, optics.double, backend, np.float64)

        places, leading = observation.flux_places, observation.leading
        images = np.reshape(
            [*map(observation.source_image, leading)], (-1, *observation.mask.shape)
        )
        self.source_images = xp.asarray(images)
        # The first `phased` fluxes are the leading sources'. spread[s, p, k] is 1 where such a
        # source has the flux k in phase p.
        self.phased = int(places[leading].max(initial=-1)) + 1
        self.spread = xp.asarray(places[leading][..., None] == np.arange(self.phased), dtype=float)
        pulsed, pulled = np.zeros((2, places.max(initial=-1) + 1))
        pulsed[places] = observation.pulsed_flux
        # Gamma pulls a flux towards its pulsed part, which a steady source does not have.
        pulled[np.delete(places, observation.steady, axis=0)] = 1
        self.pulsed_flux, self.pulled = xp.asarray(pulsed), xp.asarray(pulled)

        # The cost's log(m / Y) is log(rate * this); where Y is 0 any finite value serves.
        self.weight_per_count = self.weight / xp.maximum(self.counts, 1.0)
        self.sensitivity = self.back_project(xp.broadcast_to(self.weight, self.counts.shape))
        # The counts of each unknown that the rebate applies to.
        self.rebated = None
        if returns is not None:
            self.rebated = self.join(
                self.split(self.sensitivity)[0] * xp.asarray(returns), 0 * self.pulled
            )

    @cached_property
    def single_steady(self) -> SkyAndStars:
        return SkyAndStars(self.observation, self.optics.single, self.backend, np.float32)

    def split(self, unknowns: Array) -> tuple[Array, Array]:
        """Views of the intensity `[Y, X]` and the fluxes `[k]`."""
        return unknowns[: self.pixels].reshape(self.optics.shape), unknowns[self.pixels :]

    def join(self, intensity: Array, *fluxes: Array) -> Array:
        return self.backend.xp.concatenate((intensity.ravel(), *fluxes))

    def fluxes(self, unknowns: np.ndarray) -> np.ndarray:
        """`f[s, p]`, from and to the host."""
        return unknowns[self.pixels + self.observation.flux_places]

    def nebula(self, unknowns: np.ndarray) -> np.ndarray:
        """The brightness `[y, x]` on the detector's pixels, from and to the host."""
        return self.observation.nebula(self.split(unknowns)[0])[self.observation.window]

    def rate(self, unknowns: Array) -> Array:
        """Expected counts per unit weight, `m / w`, as `[c, p, y, x]`."""
        xp = self.backend.xp
        intensity, flux = self.split(unknowns)
        flux, stars = flux[: self.phased], flux[self.phased :]
        steady = xp.maximum(self.steady.forward(intensity, stars) + self.background, RATE_FLOOR)
        rate = xp.broadcast_to(steady[:, None], self.counts.shape)
        for source in range(self.spread.shape[0]):
            lit = (self.spread[source] @ flux)[:, None, None] * self.source_images[source][:, None]
            lit += rate
            rate = lit
        return rate

    def back_project(self, cube: Array) -> Array:
        """The transpose of `rate`'s linear part: from `[c, p, y, x]` to the unknowns."""
        sky, stars = self.steady.adjoint(cube.sum(axis=1))
        return self.join(sky, self.onto_sources(cube).sum(axis=0), stars)

    def onto_sources(self, cube: Array) -> Array:
        """Each phase's sum of `d * cube` over detectors and pixels, by leading flux: `[p, k]`."""
        detectors, phases, height, width = cube.shape
        images = self.source_images.reshape(-1, detectors, height * width).transpose(1, 2, 0)
        sums = (cube.reshape(detectors, phases, -1) @ images).sum(axis=0)
        return (sums.T[:, :, None] * self.spread).sum(axis=0)

    def expected(self, unknowns: np.ndarray) -> np.ndarray:
        """Expected counts `m[c, p, y, x]`, from and to the host."""
        rate = self.rate(self.backend.xp.asarray(unknowns, dtype=np.float64))
        return self.backend.to_host(rate * self.weight)
