"""An image's sums along parallel lines, plain and compiled."""

from typing import Any

import numpy as np
from scipy import ndimage

from srtsearch.kernels.compiling import twin_of


def _line_sums(_: Any, image: np.ndarray, starts: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Over the points `starts[:, i] + steps[:, j]`, interpolated linearly, with 0 outside."""
    points = starts[:, :, None] + steps[:, None]
    return ndimage.map_coordinates(image, points, order=1, mode="grid-constant").sum(axis=1)


@twin_of(_line_sums)
def line_sums(image: np.ndarray, starts: np.ndarray, steps: np.ndarray) -> np.ndarray:
    (height, width), sums = image.shape, np.zeros(starts.shape[1])
    framed = np.zeros((height + 2, width + 2))
    for y in range(height):
        for x in range(width):
            framed[y + 1, x + 1] = image[y, x]
    for i in range(len(sums)):
        for j in range(steps.shape[1]):
            down, across = starts[0, i] + steps[0, j] + 1, starts[1, i] + steps[1, j] + 1
            if 0 < down < height + 1 and 0 < across < width + 1:
                y, x = int(down), int(across)
                upper = framed[y, x] + (across - x) * (framed[y, x + 1] - framed[y, x])
                lower = framed[y + 1, x] + (across - x) * (framed[y + 1, x + 1] - framed[y + 1, x])
                sums[i] += upper + (down - y) * (lower - upper)
    return sums
