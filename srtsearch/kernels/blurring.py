"""Gaussian blurs. On a small image, two matrix products are many times faster than SciPy's sums."""

from functools import lru_cache

import numpy as np
from scipy import ndimage

# A product wins up to about so many pixels a side for each sigma of the blur, and one more.
SIDE_PER_SIGMA, LONGEST_SIDE = 80, 512


def blurred(images: np.ndarray, sigma: float, mode: str) -> np.ndarray:
    """`ndimage.gaussian_filter` of floats, over the last two axes."""
    height, width = images.shape[-2:]
    is_small = max(height, width) <= min(SIDE_PER_SIGMA * (sigma + 1), LONGEST_SIDE)
    # A product would spread a NaN over the whole image.
    if is_small and sigma > 0 and np.isfinite(images).all():
        return _matrix(height, float(sigma), mode) @ images @ _matrix(width, float(sigma), mode).T
    return ndimage.gaussian_filter(images, sigma, mode=mode, axes=(-2, -1))


@lru_cache(maxsize=32)
def _matrix(side: int, sigma: float, mode: str) -> np.ndarray:
    return ndimage.gaussian_filter1d(np.eye(side), sigma, axis=0, mode=mode)
