"""Moving and blurring images by fractions of a pixel."""

import numpy as np
from scipy import ndimage, special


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


def shift_and_blur(image: np.ndarray, shift: tuple[float, float], blur: float = 0) -> np.ndarray:
    """Move by `(y, x)` pixels and add a variance of `blur` squared. The result is not negative."""
    # The discrete Gaussian has the right variance even when it is narrower than a pixel.
    reach = int(5 * blur + 2)
    gaussian = special.ive(np.arange(-reach, reach + 1), blur**2)
    for axis, distance in enumerate(shift):
        half = int(abs(distance)) + 2
        kernel = np.zeros(2 * half + 1)
        for index, share in cubic_taps(distance):
            kernel[half + index] = share
        image = ndimage.convolve1d(image, np.convolve(kernel, gaussian), axis, mode="constant")
    return image.clip(min=0)
