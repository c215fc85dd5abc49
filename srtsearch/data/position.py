"""Where a source lies.

There are two grids. The field's is that of the counts, and of result.fits. The sky's is the field
with a margin around it. Only the model works on the sky's grid, and `Observation.on_sky` takes a
position there.
"""

import math
from typing import NamedTuple

from srtsearch.instrument.psf import Numbers


class Position(NamedTuple):
    """A place on the field's grid, in pixels. The middle of the first pixel is (0, 0)."""

    y: float
    x: float

    @classmethod
    def of(cls, index: Numbers) -> "Position":
        return cls(float(index[0]), float(index[1]))

    @property
    def pixel(self) -> tuple[int, int]:
        """The index of the pixel that holds it."""
        return round(self.y), round(self.x)

    def moved(self, step: Numbers) -> "Position":
        return Position.of((self.y + step[0], self.x + step[1]))

    def rounded(self, digits: int = 2) -> "Position":
        return Position(round(self.y, digits), round(self.x, digits))

    def within(self, shape: Numbers) -> "Position":
        """Return the nearest position that lies inside a field of this shape."""
        inside = (min(max(at, -0.49), side - 0.51) for at, side in zip(self, shape, strict=True))
        return Position(*inside)

    def distance_to(self, other: "Position") -> float:
        return math.dist(self, other)


class SkyPosition(NamedTuple):
    """A place on the sky's grid, in pixels."""

    y: float
    x: float
