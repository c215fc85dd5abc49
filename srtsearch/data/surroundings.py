"""What a detector has recorded around the field, in coarse cells."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from srtsearch.instrument.psf import Box

# The field's longer side spans so many cells, and so many more lie beyond each of its edges.
SIDE, BEYOND = 24, 36


class Cells(NamedTuple):
    """Squares of whole pixels, which cover a field of this shape and the sky around it."""

    field_shape: tuple[int, int]

    @property
    def step(self) -> int:
        """The side of a cell, in the field's pixels."""
        return -(-max(self.field_shape) // SIDE)

    @property
    def reach(self) -> int:
        """How many of the field's pixels they reach beyond its edges, at least."""
        return BEYOND * self.step

    @property
    def field(self) -> Box:
        """The cells that hold any of the field."""
        height, width = (-(-side // self.step) for side in self.field_shape)
        return slice(BEYOND, BEYOND + height), slice(BEYOND, BEYOND + width)

    @property
    def shape(self) -> tuple[int, int]:
        return self.field[0].stop + BEYOND, self.field[1].stop + BEYOND

    @property
    def centres(self) -> np.ndarray:
        """The field's index `[2, y, x]` of each cell's middle."""
        return (np.indices(self.shape) - BEYOND + 0.5) * self.step - 0.5

    def summed(self, y: np.ndarray, x: np.ndarray, values: np.ndarray | None = None) -> np.ndarray:
        """Add up values that lie at these indices of the field; without values, count them."""
        (height, width), (y, x) = self.shape, np.broadcast_arrays(y, x)
        row, column = (np.floor((each + 0.5) / self.step) + BEYOND for each in (y, x))
        inside = (row >= 0) & (row < height) & (column >= 0) & (column < width)
        cells = (row[inside] * width + column[inside]).astype(int)
        weights = None if values is None else values[inside]
        return np.bincount(cells, weights, height * width).reshape(height, width) * 1.0


@dataclass(frozen=True, eq=False)
class Surroundings:
    """Images on the field's `Cells`.

    Attributes:
        counts: The photons of all phases.
        area: How many of the field's pixels were wholly recorded; 0 within the field itself.
        exposure: An exposure map's value over its mean in the field; 1 without a map.
    """

    counts: np.ndarray
    area: np.ndarray
    exposure: np.ndarray
