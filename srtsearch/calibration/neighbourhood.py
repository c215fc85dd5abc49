"""The photons around a place, and what may shine there: a floor, a lumpy nebula and sources."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from srtsearch.calibration.evidence import Posterior, Term, down_weights, fit_terms
from srtsearch.calibration.field import Field
from srtsearch.calibration.textures import ALL, MIDDLING, TEXTURES, UNKNOWN, cells_for, half_side
from srtsearch.data.position import Position
from srtsearch.instrument.psf import Box, Numbers, box_around, cut, shift_and_blur

# The prior width of the logarithm of what has been measured elsewhere.
KNOWN = 0.3
# No PSF or model describes a cell more closely than this, however many photons it has.
PRECISION = 0.02
# A PSF may be off by these shares: in any one cell, and in all its wings.
PSF_ERROR, WINGS = 0.1, 0.25
# Where the PSF's errors are what is fitted, only this share of those is allowed for in each cell.
WHILE_FITTING = 0.3
# The sigmas of the blobs that are tried, in pixels, and the prior width of their ovality.
WIDTHS, OVAL = np.array([0, 0.7, 1.1, 1.7, 2.6, 4, 6, 9]), 0.15
# The step by which a slope is found.
NUDGE = 0.05
# Among the unknowns of a source's term: the logarithm of its flux, its move, and any others.
FLUX, MOVE, SHAPE = 0, slice(1, 3), slice(3, None)


class Patch(NamedTuple):
    """A square of pixels around one of the field's. It may reach beyond the field."""

    middle: tuple[int, int]
    half: int

    @classmethod
    def around(cls, position: Position, core: float) -> "Patch":
        """Return the patch on which a point with a PSF of this core is fitted."""
        return cls(position.pixel, half_side(core))

    @property
    def corner(self) -> Position:
        return Position(self.middle[0] - self.half, self.middle[1] - self.half)

    @property
    def shape(self) -> tuple[int, int]:
        return 2 * self.half + 1, 2 * self.half + 1

    def of(self, images: np.ndarray) -> np.ndarray:
        """Return its part of the field's images, which is 0 beyond the field."""
        return cut(images, self.corner, self.shape)

    def box(self, shape: Numbers) -> Box:
        """Return the pixels that it shares with a field of this shape."""
        return box_around(self.middle, self.half, shape)

    def index_of(self, position: Position) -> np.ndarray:
        return np.subtract(position, self.corner)


class Neighbourhood:
    """The counts in the cells around a position, and the terms of a model for them.

    Args:
        light: The counts `[y, x]` of the other sources.
        floor: The brightness that fills the field evenly.
        tolerance: Scales the errors that are allowed for the PSF and the model in each cell.
    """

    def __init__(
        self, field: Field, centre: Position, light: np.ndarray, floor: float, tolerance: float = 1
    ) -> None:
        self.field, self.patch = field, Patch.around(centre, field.core)
        # The prior width of a source's place, in pixels.
        self.stride = field.core / 2
        self._good = self.patch.of(field.flat).ravel() > 0
        cells = cells_for(field.core)
        used = cells.sums @ self._good > 0
        self._sums, self._textures = cells.sums[used], cells.slopes[:, used]

        box = self.patch.box(field.good.shape)
        even = field.background[box] + floor * field.flat[box]
        images = (field.counts[box], field.flat[box], even, light[box])
        sums = self.binned([self._from_box(image) for image in images])
        self.counts, self._flat, self._floor, self._light = sums

        point = self.point(centre)
        own = self.rough_flux(point) * self.binned([point])[0]
        of_sources = np.minimum(self._light + own, self.counts)
        error = tolerance * np.hypot(PRECISION * self.counts, PSF_ERROR * of_sources)
        weights = down_weights(self.counts, error)
        self._sums = sparse.diags_array(weights) @ self._sums
        self.counts, self._flat, self._floor, self._light = weights * sums

    def binned(self, images: Numbers) -> np.ndarray:
        """Sum images of the patch into `[image, cell]`."""
        return (self._sums @ (np.reshape(images, (len(images), -1)) * self._good).T).T

    def point(self, position: Position) -> np.ndarray:
        """Return the patch's image of a unit flux. Interpolation may leave it slightly negative."""
        return self._from_box(self.field.point(position, self.patch.box(self.field.good.shape)))

    def rough_flux(self, point: np.ndarray) -> float:
        """Return a start for a fit: by least squares on a flat sky, and a few photons at least."""
        shape, sky = self.binned([point])[0], self._beyond_floor()
        flux = (sky - np.median(sky)) @ shape / ((shape**2 / self._flat).sum() + 1e-300)
        return float(max(flux, 3 / (shape.sum() + 1e-100)))

    def sky(self, textures: slice) -> dict[str, Term]:
        """Return the nebula in each of these textures, the floor, and the other sources."""
        least = (0.1 * self.counts.sum() + 1) / self._flat.sum()
        level = max(float(np.median(self._beyond_floor())), least)
        measured = np.full((len(self.counts), 1), KNOWN)
        return {
            "nebula": Term(level * self._flat, self._textures[textures]),
            "floor": Term(self._floor, measured),
            "others": Term(self._light, measured),
        }

    def source(self, image: np.ndarray, changes: Numbers = ()) -> Term:
        """Return a source of unknown flux, to whose image each change may add, to first order."""
        image = image.clip(min=0)
        usual, *slopes = self.binned([image, UNKNOWN * image, *changes])
        return Term(usual, np.transpose(slopes) / (usual + 1e-4 * usual.max() + 1e-300)[:, None])

    def movable(self, position: Position, flux: float) -> Term:
        """Return a point that may move, in units of `stride`, and may have other wings."""
        image = flux * self.point(position)
        moved = (flux * self.point(position.moved(step)) for step in NUDGE * np.eye(2))
        moves = [(each - image) * self.stride / NUDGE for each in moved]
        return self.source(image, [*moves, _wings(image)])

    def blob(self, point: np.ndarray, width: float) -> Term:
        """Return a Gaussian around a point, which may move a little and be somewhat oval."""
        image = shift_and_blur(point, (0, 0), width)
        down, across = np.gradient(image)
        yy, xy = np.gradient(down)
        xx = np.gradient(across, axis=1)
        oval = OVAL * (width**2 + 0.2)
        changes = [self.stride * down, self.stride * across, oval * (yy - xx), 2 * oval * xy]
        return self.source(image, [*changes, _wings(image)])

    def fit(self, first: Posterior, **variants: Sequence[Term]) -> Posterior:
        """Fit each case on every texture, which runs fastest through the models.

        `first` is a fit on the middling texture. The keywords name further terms, each in a
        variant for every case.
        """
        terms, cases = self.sky(ALL), max(map(len, variants.values()), default=1)
        nebula = terms["nebula"]
        # Each texture starts as near to the first fit's nebula as the photons would hold it.
        logs = self._textures[MIDDLING][0] @ first.unknowns["nebula"][0]
        weighted = nebula.slopes.transpose(0, 2, 1) * (first.counts["nebula"][0] + 1)
        curvature = weighted @ nebula.slopes + np.eye(weighted.shape[1])
        nearest = np.linalg.solve(curvature, weighted @ logs[:, None])[..., 0]

        start = {name: first.unknowns[name] for name in terms}
        start["nebula"] = np.tile(nearest, (cases, 1))
        terms["nebula"] = Term(nebula.usual, np.tile(nebula.slopes, (cases, 1, 1)))
        for name, each in variants.items():
            terms[name] = Term(
                np.repeat([term.usual for term in each], len(TEXTURES), axis=0),
                np.repeat([term.slopes for term in each], len(TEXTURES), axis=0),
            )
        return fit_terms(self.counts, terms, start)

    def beneath(self, fitted: Posterior, term: str) -> np.ndarray:
        """Return, for each model, the brightness under a term that is not the field's floor."""
        counts = fitted.counts
        nebula = (counts["nebula"] + counts["floor"] - self._floor).clip(min=0)
        brightness = (nebula + counts["others"]) / self._flat
        return (brightness * counts[term]).sum(axis=1) / counts[term].sum(axis=1) + 1e-100

    def _beyond_floor(self) -> np.ndarray:
        return (self.counts - self._floor - self._light) / self._flat

    def _from_box(self, image: np.ndarray) -> np.ndarray:
        rows, columns = self.patch.box(self.field.good.shape)
        return cut(image, self.patch.corner.moved((-rows.start, -columns.start)), self.patch.shape)


def flux_factor(fitted: Posterior, term: str) -> np.ndarray:
    """Return, for each model, a source's fitted flux over the one that its term began with."""
    return np.exp(UNKNOWN * fitted.unknowns[term][:, FLUX])


def _wings(image: np.ndarray) -> np.ndarray:
    """Return the change of a source whose wings are stronger than its PSF's."""
    return WINGS * image * (1 - image / (image.max() + 1e-300)) ** 4
