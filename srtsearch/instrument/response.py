"""How the sky appears on the detectors: by FFT convolution, or by a dense matrix.

A response holds host arrays and describes the raw `T[c, v, u]`. Its `operator` applies
`t = T / efficiency` on a back end, in a given precision.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np
from numpy.typing import DTypeLike
from scipy.fft import next_fast_len, rfft2

from srtsearch.instrument.psf import Box, Numbers, Psf, Tap, box_around
from srtsearch.kernels.backend import CPU, Array, Backend

# Below this share of the best efficiency a sky pixel counts as unseen: dividing by less
# would amplify the FFT's rounding errors into the image.
NEGLIGIBLE_EFFICIENCY = 1e-6


class Operator(Protocol):
    """A linear map from the sky `[Y, X]` to the detectors `[c, y, x]`, with its transpose."""

    def forward(self, sky: Array) -> Array: ...

    def adjoint(self, images: Array) -> Array: ...


class Response(Protocol):
    """What the solvers need to know about the telescopes."""

    @property
    def efficiency(self) -> np.ndarray:
        """The detected share of each sky pixel, `[Y, X]`; exactly 0 where negligible."""

    @property
    def sky_shape(self) -> tuple[int, ...]:
        """The shape of `efficiency`, which is known without any convolution."""

    def operator(self, backend: Backend, dtype: DTypeLike) -> Operator:
        """Multiplication by `t`."""

    def squared(self, backend: Backend, dtype: DTypeLike) -> Operator:
        """Multiplication by the element-wise square of `t`, which scales Hessian diagonals."""

    def scaled(self, factor: np.ndarray) -> "Response":
        """With its exposure times a factor that broadcasts to `[c, Y, X]`."""

    def reach_of(self, place: Numbers) -> Box:
        """The detector pixels that the sky around this position can light."""

    def stamp(self, taps: Sequence[Tap], box: Box) -> np.ndarray:
        """`T[c, box]`, summed over one or more sky pixels."""

    def typical_psfs(self, near: Numbers | None = None) -> np.ndarray:
        """`[c, y, x]`, uncut by any edge or mask. If they vary, those `near` a sky index."""

    def own_psf(self, detector: int, near: Numbers | None = None) -> np.ndarray:
        """One detector's, where it sees the sky: `near` a sky index, if it sees that."""

    def best_exposure(self, detector: int) -> float:
        """One detector's highest exposure in the field."""


@dataclass(frozen=True, eq=False)
class ConvolutionResponse:
    """`T[c, v, u] = mask[c, v] * psf_c(v - u) * exposure[c, u]`.

    `mask` is the observed share of each pixel, `[c, y, x]`. `exposure` is `[c, Y, X]`, larger by
    the margin on each side.
    """

    psfs: Sequence[Psf]
    mask: np.ndarray
    exposure: np.ndarray

    @cached_property
    def efficiency(self) -> np.ndarray:
        raw = self._convolution(self._kernels, self.exposure, CPU, np.float64)
        return drop_negligible(raw.adjoint(np.ones(self.mask.shape)))

    @property
    def sky_shape(self) -> tuple[int, ...]:
        return self.exposure.shape[1:]

    def operator(self, backend: Backend, dtype: DTypeLike) -> Operator:
        return self._convolution(self._kernels, self._gain, backend, dtype)

    def squared(self, backend: Backend, dtype: DTypeLike) -> Operator:
        return self._convolution(self._kernels**2, self._gain**2, backend, dtype)

    def scaled(self, factor: np.ndarray) -> Response:
        return replace(self, exposure=self.exposure * factor)

    def reach_of(self, place: Numbers) -> Box:
        reach = max(psf.reach for psf in self.psfs) + 3
        return box_around(np.subtract(place, self._margin), reach, self.mask.shape[1:])

    def stamp(self, taps: Sequence[Tap], box: Box) -> np.ndarray:
        mask, corner = self.mask[:, *box], np.add(self._margin, (box[0].start, box[1].start))
        return self.unmasked_stamp(taps, corner, mask.shape[1:]) * mask

    def unmasked_stamp(self, taps: Sequence[Tap], corner: np.ndarray, shape: Numbers) -> np.ndarray:
        """The same without the mask, on pixels of which the first has the sky index `corner`."""
        # Placed, not convolved: a bright source must not leak rounding errors into zeros.
        placed = np.empty((len(self.psfs), *shape))
        for index, (psf, exposure) in enumerate(zip(self.psfs, self.exposure, strict=True)):
            exposed = [(y, x, share * exposure[y, x]) for y, x, share in taps]
            placed[index] = psf.spread(exposed, corner.tolist(), shape)
        return placed

    def typical_psfs(self, near: Numbers | None = None) -> np.ndarray:
        return _best_seen(self)

    def own_psf(self, detector: int, near: Numbers | None = None) -> np.ndarray:
        seen = np.argwhere(self.mask[detector]) + self._margin
        wanted = seen.mean(axis=0) if near is None else np.asarray(near)
        place = seen[((seen - wanted) ** 2).sum(axis=1).argmin()]
        return self.psfs[detector].at(place).image.clip(min=0)

    def best_exposure(self, detector: int) -> float:
        seen = np.argwhere(self.mask[detector]) + self._margin
        return float(self.exposure[detector, *seen.T].max())

    def _convolution(
        self, kernels: np.ndarray, gain: np.ndarray, backend: Backend, dtype: DTypeLike
    ) -> Operator:
        return Convolution(kernels, self.mask, gain, backend, dtype)

    @cached_property
    def _margin(self) -> np.ndarray:
        return np.subtract(self.exposure.shape[1:], self.mask.shape[1:]) // 2

    @cached_property
    def _gain(self) -> np.ndarray:
        return self.exposure * _reciprocal(self.efficiency)

    @cached_property
    def _kernels(self) -> np.ndarray:
        return np.concatenate([self._wrapped(psf.image[None], psf.centre) for psf in self.psfs])

    def _wrapped(self, images: np.ndarray, centre: tuple[int, int]) -> np.ndarray:
        """A PSF's images `[k, y, x]` on the circular grid."""
        (ys, down), (xs, across) = (self._usable(images.shape[1 + n], centre[n], n) for n in (0, 1))
        kernels, (height, width) = np.zeros((len(images), *self._grid)), self._grid
        # Shifting by the margin puts the detector window at the grid's origin.
        rows, columns = (down - self._margin[0]) % height, (across - self._margin[1]) % width
        kernels[:, rows[:, None], columns] = images[:, ys[:, None], xs]
        return kernels

    @cached_property
    def _grid(self) -> tuple[int, ...]:
        """The smallest fast one on which convolution is exact in the detector window."""
        sides = []
        for axis, sky in enumerate(self.exposure.shape[1:]):
            used = (
                self._usable(psf.image.shape[axis], psf.centre[axis], axis) for psf in self.psfs
            )
            widest = max(int(np.abs(offsets).max()) for _, offsets in used)
            needed = self.mask.shape[1 + axis] + self._margin[axis] + widest
            sides.append(next_fast_len(int(max(sky, needed)), real=True))
        return tuple(sides)

    def _usable(self, length: int, centre: int, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """The indices along a PSF that can carry light into the window, and their offsets."""
        offsets = np.arange(length) - centre
        usable = np.flatnonzero(np.abs(offsets) < self.mask.shape[1 + axis] + self._margin[axis])
        return usable, offsets[usable]


@dataclass(frozen=True, eq=False)
class DenseResponse:
    """Any `T`, as an array `[c, Y, X, y, x]` with masks and exposures already applied."""

    matrix: np.ndarray

    @cached_property
    def efficiency(self) -> np.ndarray:
        return drop_negligible(self.matrix.sum(axis=(0, 3, 4), dtype=np.float64))

    @property
    def sky_shape(self) -> tuple[int, ...]:
        return self.matrix.shape[1:3]

    def operator(self, backend: Backend, dtype: DTypeLike) -> Operator:
        return _Matrix(self.matrix, _reciprocal(self.efficiency), backend, dtype)

    def squared(self, backend: Backend, dtype: DTypeLike) -> Operator:
        squares = np.square(self.matrix, dtype=dtype)
        return _Matrix(squares, _reciprocal(self.efficiency) ** 2, backend, dtype)

    def scaled(self, factor: np.ndarray) -> Response:
        return DenseResponse(self.matrix * factor[..., None, None])

    def reach_of(self, place: Numbers) -> Box:
        return slice(0, self.matrix.shape[3]), slice(0, self.matrix.shape[4])

    def stamp(self, taps: Sequence[Tap], box: Box) -> np.ndarray:
        return np.sum([share * self.matrix[:, y, x, *box] for y, x, share in taps], 0, float)

    def typical_psfs(self, near: Numbers | None = None) -> np.ndarray:
        return _best_seen(self)

    def own_psf(self, detector: int, near: Numbers | None = None) -> np.ndarray:
        images = self.matrix[detector].reshape(-1, *self.matrix.shape[3:])
        return np.asarray(images[images.sum(axis=(1, 2)).argmax()], float)

    def best_exposure(self, detector: int) -> float:
        return float(self.own_psf(detector).sum())


def _best_seen(response: Response) -> np.ndarray:
    """The image `[c, y, x]` of the best seen sky pixel, which no edge or mask cuts into."""
    y, x = map(int, np.unravel_index(response.efficiency.argmax(), response.efficiency.shape))
    return response.stamp([(y, x, 1.0)], response.reach_of((y, x))) / response.efficiency[y, x]


class Convolution:
    """Its two filters are all that it does, but for a sum over the detectors' skies."""

    def __init__(
        self,
        kernels: np.ndarray,
        mask: np.ndarray,
        gain: np.ndarray,
        backend: Backend,
        dtype: DTypeLike,
    ) -> None:
        spectra, grid = rfft2(kernels), kernels.shape[1:]
        # Where the exposures differ by a factor only, one transform of the sky serves all.
        totals = gain.sum(axis=(1, 2), keepdims=True)
        factors = totals / (totals.max() or 1)
        if np.allclose(gain, factors * gain[factors.argmax()], 1e-13, 0):
            spectra, gain = spectra * factors, gain[[factors.argmax()]]
        mask, gain = (backend.xp.asarray(each, dtype=dtype) for each in (mask, gain))
        spectra = backend.xp.asarray(spectra, dtype=np.result_type(dtype, np.complex64))
        self.direct = backend.filter(gain, spectra, grid, mask)
        self.transposed = backend.filter(mask, spectra.conj(), grid, gain)

    def forward(self, sky: Array) -> Array:
        return self.direct(sky)

    def adjoint(self, images: Array) -> Array:
        skies = self.transposed(images)
        return skies[0] if skies.shape[0] == 1 else skies.sum(axis=0)


class _Matrix:
    def __init__(
        self, matrix: np.ndarray, gain: np.ndarray, backend: Backend, dtype: DTypeLike
    ) -> None:
        detectors, *_, height, width = matrix.shape
        self._images = (detectors, height, width)
        self._matrix = backend.xp.asarray(matrix.reshape(detectors, gain.size, -1), dtype=dtype)
        self._gain = backend.xp.asarray(gain, dtype=dtype)

    def forward(self, sky: Array) -> Array:
        return ((self._gain * sky).ravel() @ self._matrix).reshape(self._images)

    def adjoint(self, images: Array) -> Array:
        sky = self._matrix @ images.reshape(self._images[0], -1, 1)
        return sky.sum(axis=0).reshape(self._gain.shape) * self._gain


def drop_negligible(efficiency: np.ndarray) -> np.ndarray:
    return np.where(efficiency > NEGLIGIBLE_EFFICIENCY * efficiency.max(), efficiency, 0.0)


def _reciprocal(efficiency: np.ndarray) -> np.ndarray:
    return np.divide(1.0, efficiency, out=np.zeros_like(efficiency), where=efficiency > 0)
