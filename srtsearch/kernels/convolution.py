"""Circular convolution between two sets of weights."""

import numpy as np

from srtsearch.kernels.compiling import compiled
from srtsearch.kernels.fft import Plan, plan, transform
from srtsearch.kernels.lanes import (
    HALF,
    LANES,
    conjugate,
    imaginary_twice,
    load,
    real_twice,
    store,
    times_i,
    transpose,
    zeros,
)
from srtsearch.kernels.threads import in_parts


class CompiledFilter:
    """`after * convolution(before * images)`, summed over the planes if `after` has only one.

    `spectra` are the kernels' `rfft2` on the `grid`. The images and the result lie in its corner.
    It takes three sweeps, each over strips that fit the processor's cache.
    Between them the data are `[plane, block of 8 row frequencies, column, lanes]`, with each
    8 columns transposed.
    """

    def __init__(
        self, before: np.ndarray, spectra: np.ndarray, grid: tuple[int, ...], after: np.ndarray
    ) -> None:
        (height, width), dtype = grid, before.dtype
        # The loops check no bounds.
        for each in (before, after):
            if len(each) not in (1, len(spectra)) or np.greater(each.shape[1:], grid).any():
                raise ValueError(f"weights of the shape {each.shape} do not fit the spectra")
        self._before, self._after = _plain(before, dtype), _plain(after, dtype)
        self._down, self._across = plan(height, dtype), plan(width, dtype)
        kept, given = height // 2 + 1, spectra.shape[2]
        blocks = -(-kept // HALF)
        whole = np.zeros((len(spectra), blocks * HALF, width), spectra.dtype)
        whole[:, :kept, :given] = spectra[:, :kept]
        whole[:, :kept, given:] = spectra[:, -np.arange(kept), width - given : 0 : -1].conj()
        tiles = whole.reshape(len(spectra), blocks, HALF, width).swapaxes(2, 3)
        self._spectra = np.empty((*tiles.shape[:3], LANES), dtype)
        self._spectra[..., :HALF], self._spectra[..., HALF:] = tiles.real, tiles.imag
        self._spectra /= 2 * height * width
        self._strips = [-(-each.shape[2] // LANES) for each in (before, after)]
        planes = max(len(before), len(after))
        self._between = np.zeros((planes, blocks, LANES * max(self._strips), LANES), dtype)

    def __call__(self, images: np.ndarray) -> np.ndarray:
        before, after, between = self._before, self._after, self._between
        images = _plain(images, before.dtype).reshape(-1, *before.shape[1:])
        result, size = np.empty_like(after), between.size
        in_parts(_into_waves, self._strips[0], size, images, before, between, self._down)
        in_parts(
            _along_rows,
            between.shape[1],
            size,
            *(between, self._spectra, self._across, before.shape, after.shape),
        )
        in_parts(_out_of_waves, self._strips[1], size, between, after, result, self._down)
        return result


def _plain(array: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Numba would compile again for a read-only array."""
    is_plain = array.dtype == dtype and array.flags.carray
    return array if is_plain else np.array(array, dtype, order="C")


@compiled
def _into_waves(
    images: np.ndarray, before: np.ndarray, between: np.ndarray, down: Plan, first: int, last: int
) -> None:
    """Transform 16 real columns as 8 complex ones, and part them again by their symmetry."""
    (radices, places, roots), (planes, height, width) = down, before.shape
    length, (_, blocks, columns, _) = len(places), between.shape
    work = np.empty(length * LANES, before.dtype)
    for plane in range(planes):
        image, weight = images[min(plane, len(images) - 1)], before[plane]
        for x in range(first * LANES, last * LANES, LANES):
            if x + LANES <= width:
                for y in range(height):
                    store(work, places[y], load(image, y * width + x) * load(weight, y * width + x))
            else:
                for y in range(height):
                    for j in range(LANES):
                        work[places[y] + j] = (
                            image[y, x + j] * weight[y, x + j] if x + j < width else 0
                        )
            for y in range(height, length):
                store(work, places[y], zeros(work))
            transform(work, radices, roots)
            for k in range(length // 2 + 1):
                wave = load(work, LANES * k)
                mirrored = conjugate(load(work, LANES * (length - k if k else 0)))
                at = LANES * ((plane * blocks + k // HALF) * columns + x + k % HALF)
                store(between, at, wave + mirrored)
                store(between, at + HALF * LANES, times_i(mirrored - wave))


@compiled
def _along_rows(
    between: np.ndarray,
    spectra: np.ndarray,
    across: Plan,
    given: tuple[int, int, int],
    wanted: tuple[int, int, int],
    first: int,
    last: int,
) -> None:
    """Transform along the rows, multiply by the spectra, and transform back."""
    (radices, places, roots), (planes, _, length, _) = across, spectra.shape
    work, product = np.empty(length * LANES, between.dtype), np.empty(length * LANES, between.dtype)
    for block in range(first, last):
        for plane in range(planes):
            if plane < given[0]:
                rows = between[plane, block]
                for x in range(0, given[2], HALF):
                    transpose(rows, LANES * x)
                for x in range(length):
                    store(work, places[x], load(rows, LANES * x) if x < given[2] else zeros(work))
                transform(work, radices, roots)
            spectrum = spectra[plane, block]
            for x in range(length):
                wave, factor = load(work, LANES * x), load(spectrum, LANES * x)
                wave = wave * real_twice(factor) + times_i(wave) * imaginary_twice(factor)
                if plane >= wanted[0]:
                    wave = wave + load(product, places[x])
                store(product, places[x], wave)
            if wanted[0] == planes or plane == planes - 1:
                transform(product, radices, roots)
                rows = between[min(plane, wanted[0] - 1), block]
                for x in range(len(rows)):
                    back = LANES * (length - x if x else 0)
                    store(rows, LANES * x, load(product, back) if x < wanted[2] else zeros(work))
                for x in range(0, wanted[2], HALF):
                    transpose(rows, LANES * x)


@compiled
def _out_of_waves(
    between: np.ndarray, after: np.ndarray, result: np.ndarray, down: Plan, first: int, last: int
) -> None:
    (radices, places, roots), (planes, height, width) = down, after.shape
    length, (_, blocks, columns, _) = len(places), between.shape
    work = np.empty(length * LANES, after.dtype)
    for plane in range(planes):
        image, weight = result[plane], after[plane]
        for x in range(first * LANES, last * LANES, LANES):
            for k in range(length // 2 + 1):
                at = LANES * ((plane * blocks + k // HALF) * columns + x + k % HALF)
                left, right = load(between, at), times_i(load(between, at + HALF * LANES))
                # Filled in backwards, which makes the transform an inverse one.
                store(work, places[k], conjugate(left - right))
                store(work, places[length - k if k else 0], left + right)
            transform(work, radices, roots)
            if x + LANES <= width:
                for y in range(height):
                    store(image, y * width + x, load(work, LANES * y) * load(weight, y * width + x))
            else:
                for y in range(height):
                    for j in range(width - x):
                        image[y, x + j] = work[LANES * y + j] * weight[y, x + j]
