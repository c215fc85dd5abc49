"""A PSF as an image: cutting it, and moving and blurring it by fractions of a pixel."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from scipy import ndimage, special

FWHM_PER_SIGMA = float(np.sqrt(8 * np.log(2)))

Box: TypeAlias = tuple[slice, slice]
Numbers: TypeAlias = Sequence[Any] | np.ndarray
# A sky index `(y, x)`, and the share of a source that lies there.
Tap: TypeAlias = tuple[int, int, float]


@dataclass(frozen=True, eq=False)
class Psf:
    """The share of a source's photons in each pixel, and the index `(y, x)` of the source."""

    image: np.ndarray
    centre: tuple[int, int]

    @property
    def reach(self) -> int:
        """The largest offset from the centre along either axis."""
        return int(max(*self.centre, *(np.subtract(self.image.shape, 1) - self.centre)))

    def at(self, place: Numbers) -> "Psf":
        """That of a sky index `(y, x)`."""
        return self

    def around(self, pixel: Numbers, shape: Numbers) -> np.ndarray:
        """On a grid of that shape, with the source on that pixel."""
        return cut(self.image, np.subtract(self.centre, pixel), shape)

    def spread(self, taps: Sequence[Tap], corner: Numbers, shape: Numbers) -> np.ndarray:
        """The sum of the taps' images, on a grid whose first pixel has the sky index `corner`."""
        ys, xs, _ = zip(*taps, strict=True)
        last, (height, width) = (max(ys), max(xs)), shape
        larger = (height + last[0] - min(ys), width + last[1] - min(xs))
        canvas = self.around((last[0] - corner[0], last[1] - corner[1]), larger)
        image = np.zeros(shape)
        for y, x, share in taps:
            image += share * canvas[last[0] - y :, last[1] - x :][:height, :width]
        return image

    def placed(self, position: Numbers, shape: Numbers, blur: float = 0) -> np.ndarray:
        """The same with the source at any position, and blurred."""
        pad, whole = int(5 * blur + 4), np.rint(position).astype(int)
        canvas = self.around(whole + pad, np.add(shape, 2 * pad))
        return shift_and_blur(canvas, position - whole, blur)[pad:-pad, pad:-pad]

    def moved(self, shift: Numbers, blur: float = 0, oval: Numbers = (0, 0)) -> "Psf":
        """Shifted against its centre and blurred, with its sum kept."""
        if not (any(shift) or blur):
            return self
        padded, centre = self._padded(self.image, shift, blur)
        image = shifted_and_blurred(padded, shift, blur, oval).clip(min=0)
        return Psf(image * (self.image.sum() / image.sum()), centre)

    def _padded(
        self, images: np.ndarray, shift: Numbers, blur: float
    ) -> tuple[np.ndarray, tuple[int, int]]:
        pad = int(np.abs(shift).max() + 4 * blur + 2)
        padded = cut(images, (-pad, -pad), np.add(self.image.shape, 2 * pad))
        return padded, (self.centre[0] + pad, self.centre[1] + pad)


# Stands for one that is yet to be measured.
UNKNOWN_PSF = Psf(np.ones((1, 1)), (0, 0))


def on_one_grid(psfs: Sequence[Psf]) -> tuple[np.ndarray, tuple[int, int]]:
    """Their images `[n, y, x]`, and the centre that they then share."""
    before = np.max([psf.centre for psf in psfs], axis=0)
    shape = before + np.max([np.subtract(psf.image.shape, psf.centre) for psf in psfs], axis=0)
    return np.array([psf.around(before, shape) for psf in psfs]), (int(before[0]), int(before[1]))


def summed(psfs: Sequence[Psf], amounts: Numbers) -> Psf:
    images, centre = on_one_grid(psfs)
    return Psf(np.tensordot(amounts, images, 1), centre)


def mixed(psfs: Sequence[Psf], amounts: Numbers) -> Psf:
    """Their weighted sum, normalised."""
    total = summed(psfs, amounts)
    return Psf(total.image / total.image.sum(), total.centre)


def cut(images: np.ndarray, corner: Numbers, shape: Numbers) -> np.ndarray:
    """The part of the last two axes that begins at `corner`, with zeros beyond their ends."""
    result = np.zeros((*images.shape[:-2], *shape), images.dtype)
    (y, x), (height, width) = map(int, corner), images.shape[-2:]
    part = images[..., max(y, 0) : max(y + shape[0], 0), max(x, 0) : max(x + shape[1], 0)]
    if y < height and x < width and part.size:
        result[..., max(-y, 0) :, max(-x, 0) :][..., : part.shape[-2], : part.shape[-1]] = part
    return result


def in_blocks(images: np.ndarray, step: int) -> np.ndarray:
    """The last two axes summed in squares of that side. The last ones may be partly empty."""
    height, width = -(-np.array(images.shape[-2:]) // step)
    whole = cut(images, (0, 0), (height * step, width * step))
    return whole.reshape(*images.shape[:-2], height, step, width, step).sum(axis=(-3, -1))


def filled(image: np.ndarray) -> np.ndarray:
    """Each NaN takes the nearest value."""
    nearest = ndimage.distance_transform_edt(
        np.isnan(image), return_distances=False, return_indices=True
    )
    return np.asarray(image[*nearest])


def radii(shape: Numbers, centre: Numbers) -> np.ndarray:
    """Each pixel's distance from a position."""
    return np.hypot(np.arange(shape[0])[:, None] - centre[0], np.arange(shape[1]) - centre[1])


def box_around(centre: Numbers, reach: float, shape: Numbers) -> Box:
    """The pixels of a grid within `reach` of a position along both axes."""
    rows, columns = (
        slice(min(max(round(at - reach), 0), size - 1), min(max(round(at + reach) + 1, 1), size))
        for at, size in zip(centre, shape, strict=True)
    )
    return rows, columns


def cubic_taps(position: float) -> list[tuple[int, float]]:
    """Catmull-Rom weights. Linear interpolation would blur a source and leave a false ring."""
    first = int(np.floor(position))
    t = position - first
    shares = (
        -t * (1 - t) ** 2 / 2,
        1 + t * t * (3 * t - 5) / 2,
        t * (1 + 4 * t - 3 * t * t) / 2,
        -t * t * (1 - t) / 2,
    )
    taps = zip(range(first - 1, first + 3), shares, strict=True)
    return [(index, share) for index, share in taps if share]


def blurred_taps(position: float, blur: float) -> list[tuple[int, float]]:
    """The same with a variance of `blur` squared added, for a blur of under a pixel."""
    taps = cubic_taps(position)
    if not blur:
        return taps
    shares = np.convolve([share for _, share in taps], _gaussian(blur, reach=2))
    return list(enumerate((shares / shares.sum()).tolist(), taps[0][0] - 2))


def keeping_flux(taps: list[tuple[int, float]], spread: np.ndarray) -> list[tuple[int, float]]:
    """Scale the taps so that a source keeps its flux once its image is clipped at 0.

    That only changes them under a PSF that is smaller than a pixel, whose line `spread` cannot
    fill their negative lobes.
    """
    image, peak = np.convolve(spread, [share for _, share in taps]), int(spread.argmax())
    gained = -image[max(peak - 1, 0) : peak + len(taps) + 1].clip(max=0).sum()
    if not gained:
        return taps
    return [(index, share / (1 + gained / spread.sum())) for index, share in taps]


def shift_and_blur(image: np.ndarray, shift: Numbers, blur: float = 0) -> np.ndarray:
    """Move by `(y, x)` pixels and add a variance of `blur` squared. The result is not negative."""
    return shifted_and_blurred(image, shift, blur, (0, 0)).clip(min=0)


def shifted_and_blurred(
    images: np.ndarray, shift: Numbers, blur: float, oval: Numbers
) -> np.ndarray:
    """The same on the last two axes, as a linear map. `oval` is as in `blur_variances`."""
    down, across, slanting = blur_variances(blur**2, oval)
    for axis, distance, variance in zip((-2, -1), shift, (down, across), strict=True):
        half = int(abs(distance)) + 2
        kernel = np.zeros(2 * half + 1)
        for index, share in cubic_taps(distance):
            kernel[half + index] = share
        gaussian = _gaussian(variance**0.5, reach=int(5 * variance**0.5 + 2))
        images = ndimage.convolve1d(images, np.convolve(kernel, gaussian), axis, mode="constant")
    if slanting:
        sigma = abs(slanting) ** 0.5
        diagonal = np.diag(_gaussian(sigma, reach=int(5 * sigma + 2)))[:: 1 if slanting > 0 else -1]
        images = ndimage.convolve(images, diagonal[(None,) * (images.ndim - 2)], mode="constant")
    return images


def blur_variances(variance: float, oval: Numbers) -> tuple[float, float, float]:
    """Of blurs along y, along x and along a diagonal, which rises if its variance is positive.

    Together they add `variance + oval[0]` in y, `variance - oval[0]` in x, and the covariance
    `oval[1]`, as far as that needs no sharpening.
    """
    down, across = max(variance + oval[0], 0), max(variance - oval[0], 0)
    slanting = min(abs(oval[1]), down, across)
    return down - slanting, across - slanting, float(np.copysign(slanting, oval[1]))


def _gaussian(sigma: float, reach: int) -> np.ndarray:
    """The discrete one, which has the right variance even when it is narrower than a pixel."""
    return special.ive(np.arange(-reach, reach + 1), sigma**2)
