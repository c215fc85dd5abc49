"""Gaussian blurs as products with a banded matrix, which BLAS does many times faster than SciPy."""

from functools import lru_cache
from typing import Literal

import numpy as np
from scipy import ndimage

from srtsearch.kernels.threads import in_parts

Mode = Literal["constant", "nearest"]
# Rows that one product makes.
BLOCK = 96
# In sigmas, as in SciPy.
REACH = 4


def blurred(images: np.ndarray, sigma: float, mode: Mode) -> np.ndarray:
    """`ndimage.gaussian_filter` over the last two axes, in double precision."""
    # A product would spread a NaN over its whole block.
    if sigma <= 0 or not np.isfinite(images).all():
        return ndimage.gaussian_filter(images, sigma, output=float, mode=mode, axes=(-2, -1))
    halfway, result = np.empty(images.shape), np.empty(images.shape)
    _down(images, halfway, float(sigma), mode)
    _down(halfway.swapaxes(-1, -2), result.swapaxes(-1, -2), float(sigma), mode)
    return result


def _down(images: np.ndarray, result: np.ndarray, sigma: float, mode: Mode) -> None:
    side, reach = images.shape[-2], int(REACH * sigma + 0.5)

    def blocks(first: int, last: int) -> None:
        for top in range(first * BLOCK, last * BLOCK, BLOCK):
            rows = min(BLOCK, side - top)
            low, high = max(top - reach, 0), min(top + rows + reach, side)
            matrix = _matrix(rows, high - low, top - low, sigma, mode)
            np.matmul(matrix, images[..., low:high, :], out=result[..., top : top + rows, :])

    in_parts(blocks, -(-side // BLOCK), images.size)


@lru_cache(maxsize=64)
def _matrix(rows: int, columns: int, offset: int, sigma: float, mode: Mode) -> np.ndarray:
    """Its first row is centred on the column `offset`."""
    steps = np.arange(-int(REACH * sigma + 0.5), int(REACH * sigma + 0.5) + 1)
    weights = np.exp(-0.5 * (steps / sigma) ** 2)
    wanted = np.arange(rows)[:, None] + offset + steps
    taken = wanted.clip(0, columns - 1)
    shares = weights / weights.sum() * ((taken == wanted) | (mode == "nearest"))
    places = np.arange(rows)[:, None] * columns + taken
    return np.bincount(places.ravel(), shares.ravel(), rows * columns).reshape(rows, columns)
