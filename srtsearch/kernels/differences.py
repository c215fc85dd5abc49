"""The product of the smoothness penalty's matrix with an image."""

import numpy as np

from srtsearch.kernels.compiling import helper, twin_of
from srtsearch.kernels.cuda import products


@helper
def _along_sides(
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


@helper
def _add_diagonals(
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


@twin_of(products.penalty_times)
def penalty_times(
    image: np.ndarray,
    scale: np.ndarray,
    down: np.ndarray,
    across: np.ndarray,
    diagonals: np.ndarray | None,
) -> np.ndarray:
    """`down[i]` links the flattened image's pixel `i` to the one below, `across[i]` to the next.

    Of the `diagonals`, `[2, Y - 1, X - 1]`, the first joins the first pixel of each 2 x 2 cell to
    its last, and the second the other two.
    """
    result = _along_sides(image, scale, down, across)
    if diagonals is not None:
        _add_diagonals(image, scale, diagonals, result)
    return result
