"""The outline of a set of pixels."""

import numpy as np
from scipy import spatial


def convex_hull(lit: np.ndarray) -> tuple[np.ndarray, int]:
    """The pixels within the hull of these, and its number of sides; 0 if they span no area."""
    rows = np.flatnonzero(lit.any(axis=1))
    first, last = lit[rows].argmax(axis=1), lit.shape[1] - 1 - lit[rows, ::-1].argmax(axis=1)
    ends = np.column_stack([np.tile(rows, 2), np.append(first, last)])
    try:
        sides = spatial.ConvexHull(ends).equations
    except (spatial.QhullError, ValueError):
        return lit, 0
    y, x = np.ogrid[: lit.shape[0], : lit.shape[1]]
    inside = np.ones(lit.shape, bool)
    for down, across, offset in sides:
        inside &= down * y + across * x + offset < 0.3
    return inside, len(sides)
