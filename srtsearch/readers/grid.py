"""The one sky grid of a band, and how an image on another grid comes onto it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product

import numpy as np
from astropy.io import fits
from astropy.wcs.utils import pixel_to_pixel
from scipy import ndimage

from srtsearch import limits
from srtsearch.config.events import FieldConfig
from srtsearch.data.coordinates import is_celestial, place_text
from srtsearch.errors import InputError
from srtsearch.instrument.psf import Box, Numbers, cut
from srtsearch.readers.fits_file import Image
from srtsearch.readers.sky import check_same_size, pixel_arcsec, pixel_of, scaled

# From indices `[2, ...]`, as `(y, x)`, on one grid to those on another.
PixelMap = Callable[[np.ndarray], np.ndarray]
# In pixels. Offsets below the first are rounding; whole blocks may drift by up to the second.
EXACT, DRIFT = 0.01, 0.5


@dataclass(frozen=True, eq=False)
class Placement:
    """An image's pixels on the grid, in whole blocks of `step` from its index `corner`.

    A block's centre lies `fraction` of a grid pixel beyond that pixel's own, in `(y, x)`.
    """

    shape: tuple[int, int]
    step: float = 1
    corner: tuple[int, int] = (0, 0)
    fraction: np.ndarray = field(default_factory=lambda: np.zeros(2))

    @property
    def blur(self) -> float:
        """The sigma, in grid pixels, that the move adds to the PSF."""
        return 0.0

    def is_identity(self, image: Image) -> bool:
        return (self.step, self.corner, self.shape) == (1, (0, 0), image.values.shape[-2:])

    def summed(self, images: np.ndarray, margin: int = 0) -> np.ndarray:
        """What each grid pixel, and a margin around them, collects of the last two axes."""
        step, (height, width) = int(self.step), np.add(self.shape, 2 * margin)
        part = cut(images, np.subtract(self.corner, margin * step), (height * step, width * step))
        return part.reshape(*images.shape[:-2], height, step, width, step).sum(axis=(-3, -1))

    def photons(self, counts: np.ndarray) -> np.ndarray:
        return self.summed(counts)

    def within(self, reach: int, shape: Numbers) -> Box:
        """Of an image of that shape, the pixels that lie on the grid or so near to it."""
        low = np.subtract(self.corner, reach).clip(0, shape)
        high = (self.corner + np.multiply(self.shape, int(self.step)) + reach).clip(0, shape)
        return slice(low[0], high[0]), slice(low[1], high[1])

    def places(self, box: Box) -> tuple[np.ndarray, np.ndarray]:
        """Return the grid's indices y and x of the image's pixels in this box."""
        y, x = (
            (own - first + 0.5) / self.step - 0.5
            for own, first in zip(np.ogrid[box], self.corner, strict=True)
        )
        return y, x


@dataclass(frozen=True, eq=False, kw_only=True)
class TurnedPlacement(Placement):
    """For pixels that are turned or scaled against the grid's, so that no blocks fit.

    Giving each whole pixel to its nearest would leave a moire pattern that no PSF describes. So
    each photon gets a random place in its own pixel, which keeps the counts whole and Poissonian.
    """

    centres: np.ndarray
    matrix: np.ndarray

    @property
    def blur(self) -> float:
        return float(6**-0.5 / self.step)

    def is_identity(self, image: Image) -> bool:
        return False

    def summed(self, images: np.ndarray, margin: int = 0) -> np.ndarray:
        shape = np.add(self.shape, 2 * margin)
        total = np.zeros(shape.prod() + 1)
        for cells in self._cells(self.centres.reshape(2, -1) + margin, shape):
            total += np.bincount(cells, images.ravel(), total.size)
        return total[:-1].reshape(shape) / len(self._spots)

    def photons(self, counts: np.ndarray) -> np.ndarray:
        # RandomState promises the same stream in every NumPy release.
        random, (phase, y, x) = np.random.RandomState(0), np.nonzero(counts)
        left, size = counts[phase, y, x].astype(np.int64), self.shape[0] * self.shape[1] + 1
        total = np.zeros(len(counts) * size)
        for done, cells in enumerate(self._cells(self.centres[:, y, x], self.shape)):
            here = random.binomial(left, 1 / (len(self._spots) - done))
            total += np.bincount(phase * size + cells, here, total.size)
            left -= here
        return total.reshape(-1, size)[:, :-1].reshape(-1, *self.shape)

    def within(self, reach: int, shape: Numbers) -> Box:
        return slice(0, shape[0]), slice(0, shape[1])

    def places(self, box: Box) -> tuple[np.ndarray, np.ndarray]:
        return self.centres[0][box], self.centres[1][box]

    @cached_property
    def _spots(self) -> np.ndarray:
        count = 5 * int(np.ceil(1 / self.step - EXACT))
        steps = (np.arange(count) + 0.5) / count - 0.5
        return np.array(list(product(steps, repeat=2))) @ self.matrix.T

    def _cells(self, centres: np.ndarray, shape: Numbers) -> Iterator[np.ndarray]:
        """For each spot within a pixel, the flat grid index; one past the last if outside."""
        for spot in self._spots:
            y, x = np.floor(centres + spot[:, None] + 0.5).astype(int)
            inside = (y >= 0) & (y < shape[0]) & (x >= 0) & (x < shape[1])
            yield np.where(inside, y * shape[1] + x, shape[0] * shape[1])


@dataclass(frozen=True, eq=False)
class Grid:
    """Blocks of `step` pixels of the `reference` image, from its index `corner`."""

    reference: Image
    shape: tuple[int, int]
    step: int = 1
    corner: tuple[int, int] = (0, 0)

    @classmethod
    def of(cls, image: Image) -> "Grid":
        return cls(image, (image.values.shape[-2], image.values.shape[-1]))

    @cached_property
    def header(self) -> fits.Header:
        if self.reference.wcs is None:
            return fits.Header()
        wcs = self.reference.wcs.deepcopy()
        wcs.wcs.crpix = (wcs.wcs.crpix - 0.5 - self.corner[::-1]) / self.step + 0.5
        return scaled(wcs, self.step).to_header(relax=True)

    def index_of(self, pixel: Numbers) -> np.ndarray:
        """The grid's indices `[2, ...]` for those of the reference."""
        return ((np.transpose(pixel) + 0.5 - self.corner) / self.step - 0.5).T

    def reference_index(self, index: Numbers) -> np.ndarray:
        return np.add(index, 0.5) * self.step + self.corner - 0.5

    def placement(self, image: Image) -> Placement:
        onto_reference, size = mapping(image, self.reference), np.array(image.values.shape[-2:])

        def onto_grid(pixels: np.ndarray) -> np.ndarray:
            return self.index_of(onto_reference(pixels))

        # Only the part that reaches the grid has to fit it.
        reached = mapping(self.reference, image)(
            (corners(np.multiply(self.shape, self.step)).T + self.corner).T
        )
        low, high = (
            np.clip(each, 0, size - 1) for each in (reached.min(axis=1), reached.max(axis=1))
        )
        middle = (low + high) / 2
        centre, *steps = onto_grid(middle[:, None] + [[0, 1, 0], [0, 0, 1]]).T
        matrix = np.transpose(steps - centre)
        if not np.isfinite(matrix).all():
            raise InputError(
                f"{image.name}: lies on another part of the sky than {self.reference.name}"
            )
        step = float(abs(np.linalg.det(matrix)) ** -0.5)
        if step < 0.1:
            raise InputError(
                f"{image.name}: its pixels are {1 / step:.3g} times the field's; raise field.bin"
            )
        whole, ends = (
            max(round(step), 1),
            np.array(list(product(*zip(low - 0.5, high + 0.5, strict=True)))).T,
        )
        if np.abs(onto_grid(ends).T - centre - (ends.T - middle) / whole).max() > DRIFT:
            centres = np.nan_to_num(onto_grid(np.indices(size.tolist())), nan=-1e6)
            return TurnedPlacement(self.shape, step, centres=centres, matrix=matrix)
        exact = middle - centre * whole - (whole - 1) / 2
        # An image that is all but on the grid loses no row to a shift.
        nearly = tuple(size) == self.shape and whole == 1 and np.abs(exact).max() < 1 - EXACT
        y, x = np.zeros(2) if nearly else np.rint(exact)
        fraction = ((y, x) - exact) / whole
        return Placement(
            self.shape, whole, (int(y), int(x)), fraction * (np.abs(fraction).max() >= EXACT)
        )


def mapping(image: Image, other: Image) -> PixelMap:
    """By way of the sky if both have coordinates; otherwise their pixels must be the same."""
    if not (is_celestial(image.wcs) and is_celestial(other.wcs)):
        check_same_size(image, other)
        return lambda pixels: pixels * 1.0
    if image.wcs and other.wcs and image.wcs.wcs.compare(other.wcs.wcs, cmp=1):
        return lambda pixels: pixels * 1.0
    return lambda pixels: np.array(pixel_to_pixel(image.wcs, other.wcs, *pixels[::-1]))[::-1]


def corners(shape: Numbers) -> np.ndarray:
    """The indices `[2, 4]` of the corner pixels."""
    return np.array([[0, 0, 1, 1], [0, 1, 0, 1]]) * (np.array(shape[-2:]) - 1)[:, None]


def image_grid(field: FieldConfig | None, images: Sequence[Image], notes: list[str]) -> Grid:
    """On the first image's pixels. Without a size it covers all the images."""
    first = images[0]
    ends = np.array([mapping(each, first)(corners(each.values.shape)) for each in images])
    own = corners(first.values.shape)
    ends = ends if field else np.where(np.abs(ends - own) < 1 - EXACT, own, ends)
    low, high = np.rint(ends.min(axis=(0, 2))), np.rint(ends.max(axis=(0, 2)))
    step, sized = _step(field, first, notes), field and "size" in field.model_fields_set
    shape = np.array(field.size[::-1]) if field and sized else np.ceil((high - low + 1) / step)
    if field and (sized or field.has_centre):
        centre = (
            np.array(pixel_of(field, first.wcs, "field"))
            if field.has_centre
            else _densest(first, step, notes)
        )
        if not sized:
            shape = 2 * np.ceil(np.maximum(centre - low, high - centre) / step) + 1
        low = np.floor(centre - (step - 1) / 2 + 0.5) - shape // 2 * step
    if not np.isfinite([low, shape]).all() or (
        shape.max() > max(limits.FIELD_SIDE, *first.values.shape)
    ):
        raise InputError(
            f"{images[-1].name}: it, {first.name} and the field lie too far apart on the sky for "
            "one image; check their coordinates, or give field.size or field.bin"
        )
    return Grid(first, (int(shape[0]), int(shape[1])), step, (int(low[0]), int(low[1])))


def _step(field: FieldConfig | None, first: Image, notes: list[str]) -> int:
    step, scale = (field and field.bin) or 1.0, pixel_arcsec(first.wcs)
    if field and field.pixel_arcsec:
        if scale is None:
            raise InputError(f"{first.name}: has no sky coordinates, so give field.bin")
        step = field.pixel_arcsec / scale[1]
    whole = max(round(step), 1)
    if abs(step / whole - 1) > 1e-3:
        notes.append(
            f"field: counts are binned by whole pixels, so a pixel is exactly {whole} of them"
        )
    return whole


def _densest(image: Image, step: int, notes: list[str]) -> np.ndarray:
    smooth = ndimage.gaussian_filter(np.nan_to_num(image.values).sum(axis=0), 1.5 * step)
    spot = np.array(np.unravel_index(smooth.argmax(), smooth.shape))
    notes.append(f"field: centred on the densest spot, {place_text(spot, image.wcs, spot, 0)}")
    return spot
