"""The smoothness penalty's operator: the Laplacian of the pixel grid, with free edges."""

import numpy as np

from srtsearch.model.backend import Array, Backend


def laplacian(image: Array, backend: Backend) -> Array:
    """`L I`, where `I . L I` is the sum of squared differences between neighbours."""
    width = image.shape[1]
    # On the flattened image every slice is contiguous, which is twice as fast.
    flat = image.ravel()
    down, across = flat[width:] - flat[:-width], flat[1:] - flat[:-1]
    across[width - 1 :: width] = 0
    result = backend.xp.zeros_like(flat)
    result[width:] = down
    result[:-width] -= down
    result[1:] += across
    result[:-1] -= across
    return result.reshape(image.shape)


def neighbour_counts(shape: tuple[int, ...]) -> np.ndarray:
    """The Laplacian's diagonal: 4 inside, 3 on an edge, 2 in a corner."""
    rows, columns = (np.minimum(np.arange(n), 1) + np.minimum(np.arange(n), 1)[::-1] for n in shape)
    return (rows[:, None] + columns).astype(float)


def eigenvalues(shape: tuple[int, ...]) -> np.ndarray:
    """The Laplacian in the basis of the type-II cosine transform, where it is diagonal."""
    rows, columns = (2 - 2 * np.cos(np.pi * np.arange(n) / n) for n in shape)
    return rows[:, None] + columns
