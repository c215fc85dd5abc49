"""Everything that one fit needs to know: the photons and how they were observed."""

import pickle
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from srtsearch.model.response import ConvolutionResponse, Psf, Response, typical_psfs
from srtsearch.model.shifting import cubic_taps, shift_and_blur


@dataclass(frozen=True, eq=False)
class Observation:
    """Validated host arrays. Axes: detector `c`, phase `p`, source `s`, then `y` and `x`.

    Attributes:
        counts: Photons `[c, p, y, x]`, 0 where masked.
        response: The map from the sky, which has a margin, to the detectors.
        weight: Phase width times live fraction, `[c, p]`.
        background: Counts `[c, y, x]` over a whole, fully live exposure, 0 where masked.
        mask: True for the good pixels, `[c, y, x]`.
        sources: Each point source's `(y, x)` on the sky grid, from 0; may be fractional.
        steady: The indices of the sources whose flux is the same in every phase.
        pulsed_psfs: The recipe of each detector whose PSF is measured from the first source.
        measured_images: That source as those detectors saw it, `[y, x]`.
    """

    counts: np.ndarray
    response: Response
    weight: np.ndarray
    background: np.ndarray
    mask: np.ndarray
    sources: tuple[tuple[float, float], ...] = ()
    pulsed_psfs: Mapping[int, Any] = field(default_factory=dict)
    measured_images: Mapping[int, np.ndarray] = field(default_factory=dict)
    steady: tuple[int, ...] = ()

    @property
    def origin(self) -> tuple[int, int]:
        """The sky index `(y, x)` of the first detector pixel. An odd spare row lies at the end."""
        sky, seen = self.response.efficiency.shape, self.counts.shape[2:]
        return (sky[0] - seen[0]) // 2, (sky[1] - seen[1]) // 2

    @property
    def window(self) -> tuple[slice, slice]:
        """Where the detector's pixels lie on the sky grid."""
        (y, x), (height, width) = self.origin, self.counts.shape[2:]
        return slice(y, y + height), slice(x, x + width)

    @cached_property
    def flux_places(self) -> np.ndarray:
        """Each source's flux in each phase as an index `[s, p]`; a steady source has only one."""
        phases = self.counts.shape[1]
        lengths = np.array(
            [1 if s in self.steady else phases for s in range(len(self.sources))], int
        )
        return (lengths.cumsum() - lengths)[:, None] + np.arange(phases) % lengths[:, None]

    @cached_property
    def pulsed_flux(self) -> np.ndarray:
        """`f0[s, p]`: the count rate of each phase above that of the faintest; 0 if steady."""
        pulsed = [index for index in range(len(self.sources)) if index not in self.steady]
        rates = np.zeros((len(self.sources), self.counts.shape[1]))
        if len(pulsed) == 1:
            rates[pulsed] = (self.counts.sum(axis=(2, 3)) / self.weight).sum(axis=0)
        elif pulsed:
            # Several share the rate by a least-squares fit of their images to each phase.
            cube = np.moveaxis(self.counts / self.weight[..., None, None], 1, -1)[self.mask]
            scale = (cube.mean(axis=1) + cube.mean()) ** -0.5
            images = self.source_images[pulsed][:, self.mask]
            rates[pulsed] = np.linalg.lstsq((images * scale).T, cube * scale[:, None])[0]
        return rates - rates.min(axis=1, keepdims=True)

    @cached_property
    def source_efficiency(self) -> np.ndarray:
        """The detected share of each source's flux, `[s]`."""
        return self._raw_source_images.sum(axis=(1, 2, 3))

    @cached_property
    def source_images(self) -> np.ndarray:
        """`d[s, c, y, x]`: where each source's photons land. Each sums to 1."""
        return self._raw_source_images / self.source_efficiency[:, None, None, None]

    @cached_property
    def core_width(self) -> float:
        """The sigma, in pixels, of a Gaussian with the PSF's area above half maximum."""
        psf = typical_psfs(self.response).sum(axis=0)
        return max(float(np.sqrt((psf > psf.max() / 2).sum() / (2 * np.pi * np.log(2)))), 0.7)

    @property
    def nbytes(self) -> int:
        """The size of the arrays, found without copying them."""
        buffers: list[pickle.PickleBuffer] = []
        rest = pickle.dumps(self, protocol=5, buffer_callback=buffers.append)
        return len(rest) + sum(memoryview(buffer).nbytes for buffer in buffers)

    def nebula(self, intensity: np.ndarray) -> np.ndarray:
        """The sky's brightness from the detected intensity; NaN where nothing is seen."""
        return intensity / np.where(self.response.efficiency > 0, self.response.efficiency, np.nan)

    def with_counts(self, counts: np.ndarray) -> "Observation":
        """The same telescopes with other photons, from which pulsed PSFs are measured anew."""
        if not self.pulsed_psfs:
            return replace(self, counts=counts)
        assert isinstance(self.response, ConvolutionResponse)
        y, x = np.subtract(self.sources[0], self.origin).tolist()
        psfs, measured = list(self.response.psfs), {}
        for index, recipe in self.pulsed_psfs.items():
            measured[index] = recipe.image(counts, self.weight, self.mask, index, (y, x))
            centre = int(y + 0.5), int(x + 0.5)
            centred = shift_and_blur(measured[index], (centre[0] - y, centre[1] - x))
            psfs[index] = Psf(centred / centred.sum(), centre)
        response = replace(self.response, psfs=psfs)
        return replace(self, counts=counts, response=response, measured_images=measured)

    @cached_property
    def _raw_source_images(self) -> np.ndarray:
        efficiency = self.response.efficiency
        images = np.zeros((len(self.sources), *self.mask.shape))
        for image, position in zip(images, self.sources, strict=True):
            for (y, y_share), (x, x_share) in product(*map(cubic_taps, position)):
                y, x = np.clip((y, x), 0, np.subtract(efficiency.shape, 1)).tolist()
                image += y_share * x_share * efficiency[y, x] * self.response.column(y, x)
        images = np.maximum(images, 0)
        for index, measured in self.measured_images.items():
            # The measurement itself is sharper than its PSF shifted there and back.
            seen = measured * self.mask[index]
            images[0, index] = seen * (images[0, index].sum() / seen.sum())
        return images
