"""An observation moved to a back end, ready for many fits."""

from copy import copy
from functools import cached_property
from typing import Any

import numpy as np
from scipy import fft

from srtsearch.data.observation import Observation
from srtsearch.instrument.response import Operator, Response
from srtsearch.kernels.backend import CPU, Array, Backend
from srtsearch.model.cells import Cells
from srtsearch.model.expected import Expected
from srtsearch.model.smoothness import Penalty, Smoothing, wave_roughness
from srtsearch.model.stars import SkyAndStars

# Keeps 0 / rate**2 defined where nothing is expected and nothing was seen.
RATE_FLOOR = 1e-100


class Optics:
    """A response's operators on a back end. Each is built when first used."""

    def __init__(self, response: Response, backend: Backend) -> None:
        self.response, self.backend = response, backend
        self.shape = response.efficiency.shape
        seen = response.efficiency / response.efficiency.max()
        self.seen = backend.xp.asarray(seen, dtype=np.float32)
        # The preconditioner takes the sky for periodic on this grid. `roughness` is the paper's
        # penalty at each frequency there, and `gentlest` its value for the longest wave.
        self.grid = tuple(fft.next_fast_len(side, real=True) for side in self.shape)
        down, across = (wave_roughness(2 * np.pi * np.arange(n) / n) for n in self.grid)
        roughness = down[:, None] + across[: self.grid[1] // 2 + 1]
        self.gentlest = float(wave_roughness(2 * np.pi / max(self.grid)))
        self.roughness = backend.xp.asarray(roughness, dtype=np.float32)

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
        """A typical PSF's power at each frequency of the grid; mean 1."""
        psfs = self.response.typical_psfs()
        power = (np.abs(fft.rfft2(psfs.astype(np.float32), self.grid)) ** 2).sum(axis=0)
        return self.backend.xp.asarray(power / power.mean())

    def filter(self, spectrum: Array, scale: Array) -> Any:
        """From an image to `scale * (the spectrum's filter of scale * image)`, as `[1, Y, X]`."""
        return self.backend.filter(scale[None], spectrum[None], self.grid, scale[None])


class Problem:
    """The data on a back end, and the linear map from the unknowns to the expected counts.

    The unknowns are one vector: the detected intensity `I[Y, X]`, then the fluxes, one per phase
    for a pulsed source and one in all for a steady source. Pass the `optics` of an earlier
    problem to share them, if the response is the same. The smoothing is by default the paper's.
    """

    def __init__(
        self,
        observation: Observation,
        backend: Backend = CPU,
        optics: Optics | None = None,
        smoothing: Smoothing | None = None,
    ) -> None:
        if optics is None or optics.response is not observation.response:
            optics = Optics(observation.response, backend)
        self.observation, self.backend, self.optics = observation, backend, optics
        xp = backend.xp
        self.pixels = observation.response.efficiency.size
        self.background = xp.asarray(observation.background, dtype=np.float64)
        self.steady, self.single_steady = (
            SkyAndStars(observation, optics.double, backend, np.float64),
            SkyAndStars(observation, optics.single, backend, np.float32),
        )

        places, leading = observation.flux_places, observation.leading
        images = np.reshape(
            [*map(observation.source_image, leading)], (-1, *observation.mask.shape)
        )
        self.source_images, self.cells = images, Cells(observation, images, backend)
        # The first `phased` fluxes are the leading sources'. spread[s, p, k] is 1 where such a
        # source has the flux k in phase p.
        self.phased = observation.leading_fluxes
        self.spread = xp.asarray(places[leading][..., None] == np.arange(self.phased), dtype=float)
        pulsed, pulled = np.zeros((2, places.max(initial=-1) + 1))
        pulsed[places] = observation.pulsed_flux
        # Gamma pulls a flux towards its pulsed part, which a steady source does not have.
        pulled[np.delete(places, observation.steady, axis=0)] = 1
        self.pulsed_flux, self.pulled = xp.asarray(pulsed), xp.asarray(pulled)

        # The model's counts, less the observed ones, are `sensitivity @ unknowns - unexplained`.
        live = observation.weight.sum(axis=1)
        self.seen = float(observation.counts.sum())
        self.unexplained = self.seen - float(observation.background.sum(axis=(1, 2)) @ live)
        sky, stars = self.steady.adjoint(
            xp.asarray(live[:, None, None] * np.ones(images.shape[1:]))
        )
        caught = xp.asarray((images.sum(axis=(2, 3)) @ observation.weight).T)
        self.sensitivity = self.join(sky, self.onto_fluxes(caught).sum(axis=0), stars)
        self.coupling = 0.0
        self._smooth(smoothing or Smoothing.of_the_paper(optics.shape))

    def smoothed(self, smoothing: Smoothing) -> "Problem":
        other = copy(self)
        other._smooth(smoothing)
        return other

    def coupled(self, coupling: float) -> "Problem":
        """Smoothing the nebula over the guide to this power, at an unchanged strength."""
        assert self.observation.guide is not None
        other = self.smoothed(self.smoothing.over(self.observation.guide**coupling))
        other.coupling = coupling
        return other

    def _smooth(self, smoothing: Smoothing) -> None:
        self.smoothing = smoothing
        self.penalty, self.single_penalty = (
            Penalty(smoothing, self.backend, dtype) for dtype in (np.float64, np.float32)
        )
        # The counts of each unknown that the multiplier applies to.
        self.balanced: Array | None = None
        if smoothing.returns is not None:
            share = self.split(self.sensitivity)[0] * self.backend.xp.asarray(smoothing.returns)
            self.balanced = self.join(share, 0 * self.pulled)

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
        """Expected counts per unit weight, `m / w`, in the cells that hold photons."""
        fluxes = self.spread @ self.split(unknowns)[1][: self.phased]
        return self.cells.rate(self._unpulsed(unknowns), fluxes)

    def back_project(self, values: Array) -> Array:
        """The transpose of `rate`'s linear part: from the cells to the unknowns."""
        sky, stars = self.steady.adjoint(self.cells.per_pixel(values))
        return self.join(sky, self.onto_fluxes(self.cells.per_phase(values)).sum(axis=0), stars)

    def onto_fluxes(self, values: Array) -> Array:
        """From values `[p, s]` of the leading sources to their fluxes, `[p, k]`."""
        return (values.T[:, :, None] * self.spread).sum(axis=0)

    def expected(self, unknowns: np.ndarray) -> Expected:
        """From and to the host."""
        backend, observation = self.backend, self.observation
        steady = backend.to_host(self._unpulsed(backend.xp.asarray(unknowns, dtype=np.float64)))
        fluxes = self.fluxes(unknowns)[observation.leading]
        return Expected.of(steady, self.source_images, fluxes, observation.weight)

    def curvatures(self, expected: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of each sky pixel: that of the data under a cube of expected counts, and that of the
        smoothing at a mu of 1. From and to the host."""
        weight, backend = self.observation.weight[..., None, None], self.backend
        rate = expected / weight
        weights = backend.xp.asarray((weight / np.maximum(rate, 1e-3 * rate.mean())).sum(axis=1))
        data = np.maximum(backend.to_host(self.optics.squared.adjoint(weights)), 1e-100)
        return data, backend.to_host(2 * self.penalty.stiffness * self.penalty.scale**2)

    def _unpulsed(self, unknowns: Array) -> Array:
        intensity, flux = self.split(unknowns)
        images = self.steady.forward(intensity, flux[self.phased :])
        return self.backend.xp.maximum(images + self.background, RATE_FLOOR)
