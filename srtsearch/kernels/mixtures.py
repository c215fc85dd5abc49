"""An EM step for a sum of a few shapes, plain and compiled."""

from typing import Any

import numpy as np
from scipy import sparse

from srtsearch.kernels.compiling import twin_of


def _photons_per_amount(
    _: Any, shapes: tuple, amounts: np.ndarray, photons: np.ndarray, known: np.ndarray
) -> np.ndarray:
    """`shapes` are the values, columns and row starts of a sparse matrix `[cell, shape]`."""
    matrix = sparse.csr_array(shapes, (len(photons), len(amounts)))
    return (photons / (matrix @ amounts + known + 1e-100)) @ matrix


@twin_of(_photons_per_amount)
def photons_per_amount(
    shapes: tuple, amounts: np.ndarray, photons: np.ndarray, known: np.ndarray
) -> np.ndarray:
    (values, columns, starts), sums = shapes, np.zeros(len(amounts))
    for cell in range(len(photons)):
        rate, first, last = known[cell] + 1e-100, starts[cell], starts[cell + 1]
        for k in range(first, last):
            rate += values[k] * amounts[columns[k]]
        ratio = photons[cell] / rate
        for k in range(first, last):
            sums[columns[k]] += values[k] * ratio
    return sums
