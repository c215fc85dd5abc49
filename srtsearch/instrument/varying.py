"""A PSF that varies over the sky, as a few images whose shares vary: a response of low rank."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike
from scipy import spatial
from scipy.fft import rfft2

from srtsearch.instrument.psf import Numbers, Psf, Tap, cut, on_one_grid, shifted_and_blurred
from srtsearch.instrument.response import ConvolutionResponse, Operator, drop_negligible
from srtsearch.kernels.backend import CPU, Array, Backend

# The rank is the lowest at which no place has this share of its counts misplaced, up to a limit.
MISPLACED, HIGHEST_RANK = 0.008, 48


@dataclass(frozen=True, eq=False)
class VaryingPsf(Psf):
    """At the sky pixel `u` it is the sum over `k` of `weights[k, u] * modes[k]`.

    The modes share `centre` and have both signs. `image` is the PSF in the middle of the sky.
    """

    modes: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, modes: np.ndarray, centre: tuple[int, int], weights: np.ndarray) -> "VaryingPsf":
        middle = weights[:, weights.shape[1] // 2, weights.shape[2] // 2]
        return cls(np.tensordot(middle, modes, 1).clip(min=0), centre, modes, weights)

    def at(self, place: Numbers) -> Psf:
        return Psf(np.tensordot(self._weights_at(place), self.modes, 1), self.centre)

    def spread(self, taps: Sequence[Tap], corner: Numbers, shape: Numbers) -> np.ndarray:
        image = np.zeros(shape)
        for y, x, share in taps:
            modes = cut(self.modes, np.add(self.centre, corner) - (y, x), shape)
            image += np.tensordot(share * self._weights_at((y, x)), modes, 1)
        return image

    def moved(self, shift: Numbers, blur: float = 0, oval: Numbers = (0, 0)) -> Psf:
        if not (any(shift) or blur):
            return self
        modes, centre = self._padded(self.modes, shift, blur)
        return VaryingPsf.of(shifted_and_blurred(modes, shift, blur, oval), centre, self.weights)

    def _weights_at(self, place: Numbers) -> np.ndarray:
        y, x = np.rint(place).astype(int).clip(0, np.subtract(self.weights.shape[1:], 1))
        return self.weights[:, y, x]


@dataclass(frozen=True, eq=False)
class VaryingResponse(ConvolutionResponse):
    """`T[c, v, u] = mask[c, v] * psf_c(v - u; u) * exposure[c, u]`."""

    @cached_property
    def efficiency(self) -> np.ndarray:
        raw = self._operator(self.exposure, CPU, np.float64)
        return drop_negligible(raw.adjoint(np.ones(self.mask.shape)))

    def operator(self, backend: Backend, dtype: DTypeLike) -> Operator:
        return self._operator(self._gain, backend, dtype)

    def squared(self, backend: Backend, dtype: DTypeLike) -> Operator:
        """Roughly, as it only scales the solver's steps: one shape, at each place's sharpness."""
        sharpness = np.array([_sharpness(psf) * np.ones(self._gain.shape[1:]) for psf in self.psfs])
        return self._convolution(self._kernels**2, self._gain**2 * sharpness, backend, dtype)

    def typical_psfs(self, near: Numbers | None = None) -> np.ndarray:
        """By default those in the middle of the sky."""
        place = np.array(self.exposure.shape[1:]) // 2 if near is None else near
        images, _ = on_one_grid([psf.at(place) for psf in self.psfs])
        shares = (self.exposure * self.mask.mean(axis=(1, 2), keepdims=True)).mean(axis=(1, 2))
        images = images.clip(min=0) * shares[:, None, None]
        return images / images.sum()

    def _operator(self, gain: np.ndarray, backend: Backend, dtype: DTypeLike) -> Operator:
        parts = []
        for index, psf in enumerate(self.psfs):
            modes, weights = _factors(psf)
            kernels = self._wrapped(modes, psf.centre)
            parts.append(_LowRank(kernels, self.mask[index], weights * gain[index], backend, dtype))
        return _Detectors(parts, backend)


def convolution_by(
    psfs: Sequence[Psf], mask: np.ndarray, exposure: np.ndarray
) -> ConvolutionResponse:
    """The plain response, unless a PSF varies."""
    varies = any(isinstance(psf, VaryingPsf) for psf in psfs)
    return (VaryingResponse if varies else ConvolutionResponse)(psfs, mask, exposure)


def interpolated(
    psfs: Sequence[Psf], places: np.ndarray, sky: tuple[int, int]
) -> tuple[Psf, float]:
    """The PSF that goes linearly between those at the sky indices `[n, 2]`, and the largest share
    of their counts that its low rank misplaces. It does not vary if one PSF serves as well."""
    images, centre = on_one_grid(psfs)
    samples = images.reshape(len(images), -1)
    mean = samples.mean(axis=0)
    if (misplaced := _misplaced(mean, samples)) < MISPLACED:
        return Psf(mean.reshape(images.shape[1:]), centre), misplaced
    # In units of the photon noise, so that the faint wings are as well described as the core.
    scale = np.sqrt(mean + 1e-6 * mean.max())
    whitened = samples / scale
    amounts = np.linalg.eigh(whitened @ whitened.T)[1][:, ::-1][:, :HIGHEST_RANK]
    modes, left = amounts.T @ samples, samples.copy()
    for rank in range(1, len(modes) + 1):
        left -= np.outer(amounts[:, rank - 1], modes[rank - 1])
        if (misplaced := _misplaced(0, left)) < MISPLACED:
            break
    corners, shares = _barycentric(places, np.indices(sky).reshape(2, -1).T)
    weights = np.array([(each[corners] * shares).sum(axis=1) for each in amounts[:, :rank].T])
    modes = modes[:rank].reshape(rank, *images.shape[1:])
    return VaryingPsf.of(modes, centre, weights.reshape(rank, *sky)), misplaced


def _misplaced(first: np.ndarray | float, second: np.ndarray) -> float:
    return float(np.abs(second - first).sum(axis=1).max() / 2)


def _barycentric(places: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each point, three of the places and their shares, both `[n, 3]`.

    Beyond the outermost places, a point is like the nearest point of their outline.
    """
    corners, shares = np.zeros((len(points), 3), int), np.zeros((len(points), 3))
    try:
        mesh = spatial.Delaunay(places)
    except spatial.QhullError:
        # They lie on a line.
        order = np.lexsort(places.T[np.argsort(np.ptp(places, axis=0))])
        edges, outside = np.column_stack([order[:-1], order[1:]]), np.arange(len(points))
    else:
        triangles = mesh.find_simplex(points)
        maps = mesh.transform[triangles]
        shares[:, :2] = np.einsum("nij,nj->ni", maps[:, :2], points - maps[:, 2])
        shares[:, 2], corners[:] = 1 - shares.sum(axis=1), mesh.simplices[triangles]
        edges, outside = mesh.convex_hull, np.flatnonzero(triangles < 0)
    nearest = np.full(len(outside), np.inf)
    for first, second in edges:
        side, offsets = places[second] - places[first], points[outside] - places[first]
        along = (offsets @ side / (side @ side)).clip(0, 1)
        distances = np.linalg.norm(offsets - along[:, None] * side, axis=1)
        is_nearer, nearest = distances < nearest, np.minimum(distances, nearest)
        corners[outside[is_nearer]] = first, second, second
        shares[outside[is_nearer]] = np.column_stack([1 - along, along, 0 * along])[is_nearer]
    return corners, shares


def _factors(psf: Psf) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(psf, VaryingPsf):
        return psf.modes, psf.weights
    return psf.image[None], np.ones((1, 1, 1))


def _sharpness(psf: Psf) -> np.ndarray:
    """The sum of the PSF's squares at each place, over that of its `image`."""
    modes, weights = _factors(psf)
    overlaps = np.tensordot(modes, modes, ((1, 2), (1, 2)))
    return (weights * np.tensordot(overlaps, weights, 1)).sum(axis=0) / (psf.image**2).sum()


class _LowRank:
    """One detector. The modes' images add up as waves, so one transform brings them all back."""

    def __init__(
        self,
        kernels: np.ndarray,
        mask: np.ndarray,
        gains: np.ndarray,
        backend: Backend,
        dtype: DTypeLike,
    ) -> None:
        mask, gains = (backend.xp.asarray(each, dtype=dtype) for each in (mask[None], gains))
        spectra = backend.xp.asarray(rfft2(kernels), dtype=np.result_type(dtype, np.complex64))
        self.forward = backend.filter(gains, spectra, kernels.shape[1:], mask)
        self.adjoint = backend.filter(mask, spectra.conj(), kernels.shape[1:], gains)


class _Detectors:
    def __init__(self, parts: Sequence[_LowRank], backend: Backend) -> None:
        self._parts, self._xp = parts, backend.xp

    def forward(self, sky: Array) -> Array:
        return self._xp.concatenate([part.forward(sky) for part in self._parts])

    def adjoint(self, images: Array) -> Array:
        first, *others = (part.adjoint(images[c]).sum(axis=0) for c, part in enumerate(self._parts))
        return sum(others, first)
