"""A region of an image, smoothly filled in from its surroundings."""

from typing import Any

import numpy as np
from scipy import ndimage, sparse
from scipy.interpolate import BSpline
from scipy.sparse.linalg import splu

# In half-widths of the region: between the spline's knots, and how far its surroundings reach.
SPACING, REACH = 0.5, 4.0
# A stiffer plate misses the curves of a bright nebula; a softer one follows a feature's skirts.
STIFFNESS = 0.03
# Surroundings with fewer clear pixels than this share of the region's say too little about it.
LEAST_SURROUNDINGS = 0.25


class Filling:
    """A thin plate that follows the surroundings on the region's own scale, and spans the region.

    It is linear in the image. Unlike a membrane it carries their slope and curvature inwards, so
    the top of a broad nebula is no feature. `clarity` weighs the pixels, from 0 to 1.
    """

    def __init__(self, region: np.ndarray, clarity: np.ndarray) -> None:
        half_width = ndimage.distance_transform_edt(np.pad(region, 1)).max()
        near = ndimage.distance_transform_edt(~region) <= REACH * half_width
        self._region, self._around = region, near & ~region & (clarity > 0)
        (self._box,) = ndimage.find_objects(near.astype(int))
        spacing = max(SPACING * half_width, 1)
        down, across = (_splines(each.stop - each.start, spacing) for each in self._box)
        basis = sparse.kron(down, across, "csr")
        self._inside = basis[region[self._box].ravel()]
        outside = basis[self._around[self._box].ravel()]
        self._weighted = outside.T @ sparse.diags_array(clarity[self._around] / spacing**2)
        bending = _bending(down.shape[1], across.shape[1])
        self._solve = splu(sparse.csc_array(self._weighted @ outside + STIFFNESS * bending)).solve
        self.is_possible = clarity[self._around].sum() >= LEAST_SURROUNDINGS * region.sum()

    def of(self, image: np.ndarray) -> np.ndarray:
        filled = image.copy()
        filled[self._region] = self._inside @ self._solve(self._weighted @ image[self._around])
        return filled

    def transposed(self, weights: np.ndarray) -> np.ndarray:
        """The weights on an image that amount to these on the filled image."""
        moved = np.where(self._region, 0, weights)
        moved[self._around] += self._weighted.T @ self._solve(
            self._inside.T @ weights[self._region]
        )
        return moved


def above_the_rim(image: np.ndarray, region: np.ndarray) -> np.ndarray:
    """Return the image within the region, less the plane that fits the region's rim."""
    rim = ndimage.binary_dilation(region) & ~region
    terms = np.array([np.ones(image.shape), *np.indices(image.shape)])
    plane = np.linalg.lstsq(terms[:, rim].T, image[rim])[0]
    return np.asarray((image - np.tensordot(plane, terms, 1)) * region)


def _splines(length: int, spacing: float) -> Any:
    """Cubic B-splines `[pixel, knot]`, placed evenly about the middle."""
    intervals = int(length / spacing) + 1
    knots = (np.arange(-3, intervals + 4) - intervals / 2) * spacing + (length - 1) / 2
    return BSpline.design_matrix(np.arange(length, dtype=float), knots, 3)


def _bending(rows: int, columns: int) -> Any:
    """The plate's energy as a matrix on its knots. A slight pull towards 0 keeps it regular."""

    def squares(count: int, order: int) -> Any:
        differences = sparse.csr_array(np.diff(np.eye(count), order, axis=0))
        return differences.T @ differences

    def term(down: int, across: int) -> Any:
        return sparse.kron(squares(rows, down), squares(columns, across))

    return term(2, 0) + 2 * term(1, 1) + term(0, 2) + 1e-6 * term(0, 0)
