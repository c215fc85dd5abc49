"""The geometry of regions: figures, the algebra that joins them, and the pixels that they hold."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.wcs import WCS

from srtsearch.data.coordinates import is_celestial
from srtsearch.errors import InputError
from srtsearch.readers.fits_file import Image
from srtsearch.readers.sky import pixel_arcsec

# From the indices `[2, ...]` of an image, as `(y, x)`, to physical coordinates.
Physical = Callable[[np.ndarray], np.ndarray]
# The frames of the sky by DS9's names for them, as astropy calls them.
SKY_FRAMES = {
    "fk4": "fk4",
    "b1950": "fk4",
    "fk5": "fk5",
    "j2000": "fk5",
    "icrs": "icrs",
    "galactic": "galactic",
    "ecliptic": "barycentricmeanecliptic",
}
EVERYWHERE = np.array([[-np.inf, -np.inf], [np.inf, np.inf]])


class Place(NamedTuple):
    """In "image" or "physical" coordinates, or in degrees in a frame of the sky."""

    x: float
    y: float
    frame: str


class Length(NamedTuple):
    """In "image" or "physical" pixels, or in "degree"."""

    size: float
    unit: str


@dataclass(frozen=True, eq=False)
class Canvas:
    """An image's coordinates, for the region file `name`. Its points are indices `(y, x)`."""

    image: Image
    name: str
    physical: Physical | None = None
    # The sky's trigonometry is slow, and the cells of a shape share their centre.
    _compasses: dict[Place, np.ndarray] = field(default_factory=dict)

    @cached_property
    def _wcs(self) -> WCS:
        if self.image.wcs is None or not is_celestial(self.image.wcs):
            raise InputError(f"{self.name}: is in sky coordinates, but {self.image.name} has none")
        return self.image.wcs

    @cached_property
    def _physical(self) -> tuple[np.ndarray, np.ndarray]:
        """The matrix and the offset from physical coordinates to indices."""
        middle = np.array(self.image.values.shape[-2:]) // 2
        points = middle[:, None] + np.array([[0.0, 16, 0], [0, 0, 16]])
        # As in DS9, an image that does not say has its own pixels as physical coordinates.
        scale, zero = self.image.physical or (1, 0)
        there = self.physical(points) if self.physical else ((points.T + 1) * scale + zero).T
        matrix = 16 * np.linalg.inv(there[:, 1:] - there[:, :1])
        return matrix, middle - matrix @ there[:, 0]

    def index(self, place: Place) -> np.ndarray:
        if place.frame == "image":
            return np.array([place.y, place.x]) - 1
        if place.frame == "physical":
            matrix, offset = self._physical
            return matrix @ (place.y, place.x) + offset
        return self._compass(place)[:, 0]

    def axes(self, place: Place, frame: str) -> np.ndarray:
        """As columns, a step along the frame's y and along its x. On the sky, x points west."""
        if frame == "image":
            return np.eye(2)
        if frame == "physical":
            return self._physical[0]
        points = self._compass(place)
        return 3600 * (points[:, 1:] - points[:, :1])

    def _compass(self, place: Place) -> np.ndarray:
        """The indices `[2, 3]` of a place on the sky, and of an arcsecond north and west of it."""
        if place not in self._compasses:
            centre = SkyCoord(place.x, place.y, unit="deg", frame=SKY_FRAMES[place.frame])
            points = centre.directional_offset_by([0, 0, 270] * units.deg, [0, 1, 1] * units.arcsec)
            self._compasses[place] = np.array(self._wcs.world_to_pixel(points)[::-1])
        return self._compasses[place]

    def size(self, length: Length, frame: str) -> float:
        """In the frame's own unit."""
        own = "degree" if frame in SKY_FRAMES else frame
        if length.unit == own:
            return length.size
        return length.size * self._pixels_in(length.unit) / self._pixels_in(own)

    def _pixels_in(self, unit: str) -> float:
        if unit == "image":
            return 1.0
        if unit == "physical":
            return float(np.sqrt(abs(np.linalg.det(self._physical[0]))))
        if (arcsec := pixel_arcsec(self.image.wcs)) is None:
            raise InputError(f"{self.name}: has a size on the sky, but {self.image.name} has none")
        return float(3600 / np.sqrt(arcsec.prod()))


@dataclass(frozen=True)
class Centred:
    """A figure around a place, along the axes of a frame.

    An "ellipse" or a "box" has two half-widths, and is turned anticlockwise by its one angle. A
    "sector" has no end, and runs anticlockwise from its first angle to its second.
    """

    kind: str
    centre: Place
    frame: str
    sizes: tuple[Length, ...]
    angles: tuple[float, ...]

    def contains(self, canvas: Canvas, pixels: np.ndarray) -> np.ndarray:
        from regions import EllipsePixelRegion, PixCoord, RectanglePixelRegion

        centre, axes = canvas.index(self.centre), canvas.axes(self.centre, self.frame)
        # Releases of `regions` disagree about a point on the very edge. Here it lies outside.
        widths = [2 * (1 - 1e-12) * canvas.size(each, self.frame) for each in self.sizes]
        if not (np.isfinite(axes).all() and np.linalg.det(axes) and all(widths)):
            # It lies on the far side of the sky, or has no area.
            return np.zeros(pixels.shape[1:], bool)
        y, x = np.tensordot(np.linalg.inv(axes), (pixels.T - centre).T, 1)
        if self.kind == "sector":
            first, last = self.angles
            return (np.degrees(np.arctan2(y, x)) - first) % 360 < ((last - first) % 360 or 360)
        make: Any = EllipsePixelRegion if self.kind == "ellipse" else RectanglePixelRegion
        figure = make(PixCoord(0, 0), *widths, self.angles[0] * units.deg)
        return np.asarray(figure.contains(PixCoord(x, y)))

    def bounds(self, canvas: Canvas) -> np.ndarray:
        if self.kind == "sector":
            return EVERYWHERE
        sizes = [canvas.size(each, self.frame) for each in self.sizes]
        radius = max(sizes) if self.kind == "ellipse" else math.hypot(*sizes)
        reach = radius * np.linalg.norm(canvas.axes(self.centre, self.frame), axis=1)
        return canvas.index(self.centre) + np.array([-reach, reach])


@dataclass(frozen=True)
class Polygon:
    corners: tuple[Place, ...]

    def contains(self, canvas: Canvas, pixels: np.ndarray) -> np.ndarray:
        from regions import PixCoord, PolygonPixelRegion

        y, x = np.transpose([canvas.index(each) for each in self.corners])
        if not np.isfinite([y, x]).all():
            return np.zeros(pixels.shape[1:], bool)
        inside = PolygonPixelRegion(PixCoord(x, y)).contains(PixCoord(pixels[1], pixels[0]))
        return np.asarray(inside)

    def bounds(self, canvas: Canvas) -> np.ndarray:
        corners = [canvas.index(each) for each in self.corners]
        return np.array([np.min(corners, axis=0), np.max(corners, axis=0)])


@dataclass(frozen=True)
class Rectangle:
    """Between two opposite corners, and then turned about its middle."""

    corners: tuple[Place, Place]
    angle: float

    def contains(self, canvas: Canvas, pixels: np.ndarray) -> np.ndarray:
        return self._box(canvas).contains(canvas, pixels)

    def bounds(self, canvas: Canvas) -> np.ndarray:
        return self._box(canvas).bounds(canvas)

    def _box(self, canvas: Canvas) -> Centred:
        first, second = np.nan_to_num([canvas.index(each) for each in self.corners])
        (y, x), (height, width) = (first + second) / 2 + 1, np.abs(first - second) / 2
        sizes = Length(width, "image"), Length(height, "image")
        return Centred("box", Place(x, y, "image"), "image", sizes, (self.angle,))


@dataclass(frozen=True)
class Not:
    part: "Area"

    def contains(self, canvas: Canvas, pixels: np.ndarray) -> np.ndarray:
        return ~self.part.contains(canvas, pixels)

    def bounds(self, canvas: Canvas) -> np.ndarray:
        return EVERYWHERE


@dataclass(frozen=True)
class All:
    """With no parts, it is the whole field."""

    parts: tuple["Area", ...]

    def contains(self, canvas: Canvas, pixels: np.ndarray) -> np.ndarray:
        inside = np.ones(pixels.shape[1:], bool)
        for part in self.parts:
            inside &= part.contains(canvas, pixels)
        return inside

    def bounds(self, canvas: Canvas) -> np.ndarray:
        low, high = np.swapaxes([EVERYWHERE, *(part.bounds(canvas) for part in self.parts)], 0, 1)
        return np.array([low.max(axis=0), high.min(axis=0)])


@dataclass(frozen=True)
class Either:
    """With no parts, it is empty."""

    parts: tuple["Area", ...]

    def contains(self, canvas: Canvas, pixels: np.ndarray) -> np.ndarray:
        inside = np.zeros(pixels.shape[1:], bool)
        for part in self.parts:
            inside |= part.contains(canvas, pixels)
        return inside

    def bounds(self, canvas: Canvas) -> np.ndarray:
        low, high = np.swapaxes([-EVERYWHERE, *(part.bounds(canvas) for part in self.parts)], 0, 1)
        return np.array([np.fmin.reduce(low), np.fmax.reduce(high)])


Area = Centred | Polygon | Rectangle | Not | All | Either
