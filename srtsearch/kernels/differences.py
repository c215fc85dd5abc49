"""The product of the smoothness penalty's matrix with an image, plain and compiled."""

from typing import Any

import numpy as np

from srtsearch.kernels.compiling import twin_of


def _weighted_differences(xp: Any, image: Any, scale: Any, down: Any, across: Any) -> Any:
    """`down[i]` links the flattened image's pixel `i` to the one below, `across[i]` to the next."""
    width, flat = image.shape[1], (scale * image).ravel()
    down, across = down * (flat[width:] - flat[:-width]), across * (flat[1:] - flat[:-1])
    result = xp.zeros_like(flat)
    result[width:] = down
    result[:-width] -= down
    result[1:] += across
    result[:-1] -= across
    return scale * result.reshape(image.shape)


@twin_of(_weighted_differences)
def weighted_differences(
    image: np.ndarray, scale: np.ndarray, down: np.ndarray, across: np.ndarray
) -> np.ndarray:
    (height, width), result = image.shape, np.empty_like(scale)
    above, beside = np.zeros(width, scale.dtype), np.zeros(width + 1, scale.dtype)
    for y in range(height):
        row, own, out, links = image[y], scale[y], result[y], across[y * width :]
        for x in range(width - 1):
            beside[x + 1] = links[x] * (own[x + 1] * row[x + 1] - own[x] * row[x])
        for x in range(width):
            out[x] = own[x] * (above[x] + (beside[x] - beside[x + 1]))
        if y + 1 < height:
            lower, its, links = image[y + 1], scale[y + 1], down[y * width :]
            for x in range(width):
                above[x] = links[x] * (its[x] * lower[x] - own[x] * row[x])
                out[x] -= own[x] * above[x]
    return result


def _diagonal_differences(xp: Any, image: Any, scale: Any, links: Any, result: Any) -> None:
    """Add to `result` what the diagonals of each 2 x 2 cell give: `links` is `[2, Y - 1, X - 1]`.

    The first joins a cell's first pixel to its last, and the second the other two.
    """
    values = scale * image
    first = links[0] * (values[1:, 1:] - values[:-1, :-1])
    second = links[1] * (values[1:, :-1] - values[:-1, 1:])
    sums = xp.zeros_like(values)
    sums[1:, 1:] = first
    sums[:-1, :-1] -= first
    sums[1:, :-1] += second
    sums[:-1, 1:] -= second
    result += scale * sums


@twin_of(_diagonal_differences)
def diagonal_differences(
    image: np.ndarray, scale: np.ndarray, links: np.ndarray, result: np.ndarray
) -> None:
    height, width = image.shape
    first, second = np.zeros(width + 1, scale.dtype), np.zeros(width + 1, scale.dtype)
    for y in range(height - 1):
        row, own, lower, its = image[y], scale[y], image[y + 1], scale[y + 1]
        falling, rising, out, below = links[0, y], links[1, y], result[y], result[y + 1]
        for x in range(width - 1):
            first[x + 1] = falling[x] * (its[x + 1] * lower[x + 1] - own[x] * row[x])
        for x in range(width - 1):
            second[x + 1] = rising[x] * (its[x] * lower[x] - own[x + 1] * row[x + 1])
        for x in range(width):
            out[x] -= own[x] * (first[x + 1] + second[x])
        for x in range(width):
            below[x] += its[x] * (first[x] + second[x + 1])
