"""The photons around a place, and what may shine there: a floor, a lumpy nebula and sources."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft, sparse

from srtsearch.calibration.denoise import smoothed
from srtsearch.calibration.evidence import Fits, Term, fit_terms
from srtsearch.data.observation import Observation
from srtsearch.data.position import Position
from srtsearch.instrument.psf import Box, Numbers, box_around, cut, shift_and_blur
from srtsearch.kernels.backend import CPU

# A neighbourhood's radius, in sigmas of the PSF's core.
REACH = 8


class Texture(NamedTuple):
    """A nebula's logarithm is a quadratic plus a Gaussian field.

    Its power falls with this `slope`, and `size` is its standard deviation. `lumps` is how often,
    against smooth sky, it mimics a star: real clouds have heavier tails than a Gaussian field, and
    little of any sky is as rough as the last of each slope. Those weights are the survey's.
    """

    slope: float
    size: float
    lumps: float = 1.0


TEXTURES = (
    Texture(3, 0.02),
    Texture(3, 0.08),
    Texture(3, 0.25, lumps=20),
    Texture(3, 0.7, lumps=2),
    Texture(3, 1.8, lumps=0.02),
    Texture(7, 0.15),
    Texture(7, 0.7),
    Texture(7, 3.0, lumps=0.02),
)
SMOOTHEST, MIDDLING, ALL = slice(0, 1), slice(3, 4), slice(None)
# So many of the field's modes are fitted.
MODES = 36
# The prior widths of logarithms: of what is unknown, and of what has been measured elsewhere.
UNKNOWN, KNOWN = 3.0, 0.3
# The floor is this quantile of the field's brightness.
FAINTEST = 0.1
# No PSF or model describes a cell more closely than this, however many photons it has.
PRECISION = 0.02
# A PSF may be off by these shares: in any one cell, and in all its wings.
PSF_ERROR, WINGS = 0.1, 0.25
# The sigmas of the blobs that are tried, in pixels, and the prior width of their ovality.
WIDTHS, OVAL = np.array([0, 0.7, 1.1, 1.7, 2.6, 4, 6, 9]), 0.15
# Of a position, to find a slope.
NUDGE = 0.05


class Source(NamedTuple):
    """At a sky index `(y, x)`."""

    position: np.ndarray
    flux: float


class Field:
    """An observation's counts `[y, x]`, summed over detectors and phases."""

    def __init__(self, observation: Observation) -> None:
        self.observation, self.core = observation, observation.core_width
        self.good, self._weight = observation.observed, observation.weight.sum(axis=1)
        self.counts = observation.counts.sum(axis=(0, 1)).astype(float)
        response = observation.response
        flat = response.operator(CPU, np.float64).forward(response.efficiency).clip(min=0)
        self.flat = np.tensordot(self._weight, flat, 1) * self.good
        self.background = np.tensordot(self._weight, observation.background, 1)

    def point(self, position: Numbers, box: Box) -> np.ndarray:
        """The counts of a unit flux."""
        return np.tensordot(self._weight, self.observation.stamp(Position.of(position), box), 1)

    def is_seen_around(self, position: np.ndarray) -> bool:
        box = box_around(position, REACH * self.core / 2, self.good.shape)
        return bool(self.flat[box].any())

    def light(self, sources: Sequence[Source]) -> np.ndarray:
        image = np.zeros(self.counts.shape)
        for position, flux in sources:
            box = self.observation.box_lit_by(Position.of(position))
            image[box] += flux * self.point(position, box).clip(min=0)
        return image

    def level(self, image: np.ndarray, width: float) -> np.ndarray:
        """The brightness of the sky that gives an image, smoothed."""
        return smoothed(image, self.good, width) / np.maximum(
            smoothed(self.flat, self.good, width), 1e-9 * self.flat.max()
        )

    def floor(self, light: np.ndarray) -> float:
        """The brightness that fills the field evenly, beside the background and this light."""
        level = self.level(self.counts - self.background - light, max(3 * self.core, 4))
        return max(float(np.quantile(level[self.good], FAINTEST)), 0.0)


class Neighbourhood:
    """About a hundred cells around a sky index, which are finer than the PSF's core in the middle.

    `light` is that of the other sources `[y, x]`, and `floor` the field's. `doubt` scales how far
    the PSF and the model are mistrusted.
    """

    def __init__(
        self,
        field: Field,
        centre: np.ndarray,
        light: np.ndarray,
        floor: float,
        doubt: float = 1.0,
    ) -> None:
        self.field, half = field, _half(field.core)
        # The prior width of a source's place, in pixels.
        self.stride = field.core / 2
        pixel = np.rint(centre).astype(int)
        self._box = box_around(pixel, half, field.good.shape)
        self._corner = pixel - half - (self._box[0].start, self._box[1].start)
        self._shape = (2 * half + 1,) * 2
        self._good = self.around(field.flat > 0).ravel()
        sums, textures = _cells(field.core)
        used = sums @ self._good > 0
        self._sums, self._textures = sums[used], textures[:, used]

        images = (field.counts, field.flat, field.background + floor * field.flat, light)
        cells = self.binned([self.around(image) for image in images])
        self.counts, self._flat, self._floor, self._light = cells
        point = self.point(centre)
        own = self.rough_flux(point) * self.binned([point])[0]
        of_sources = np.minimum(self._light + own, self.counts)
        error = doubt * np.hypot(PRECISION * self.counts, PSF_ERROR * of_sources)
        # Scaled down so, the counts of a cell are as noisy as they are uncertain.
        scale = 1 / (1 + error**2 / np.maximum(self.counts, 1))
        self._sums = sparse.diags_array(scale) @ self._sums
        self.counts, self._flat, self._floor, self._light = scale * cells

    def binned(self, images: Numbers) -> np.ndarray:
        """From images of the neighbourhood to `[image, cell]`."""
        return (self._sums @ (np.reshape(images, (len(images), -1)) * self._good).T).T

    def around(self, image: np.ndarray) -> np.ndarray:
        """The neighbourhood's part of an image of the field."""
        return self._placed(image[self._box])

    def index_of(self, position: Numbers) -> np.ndarray:
        """In the neighbourhood's images, of a sky index."""
        first = np.add(self._corner, (self._box[0].start, self._box[1].start))
        return position - first

    def point(self, position: Numbers) -> np.ndarray:
        """The image of a unit flux. Interpolation may leave it slightly negative."""
        return self._placed(self.field.point(position, self._box))

    def rough_flux(self, point: np.ndarray) -> float:
        """By least squares over a flat sky, and at least a few photons: a start for a fit."""
        shape, sky = self.binned([point])[0], self._beyond_floor()
        flux = (sky - np.median(sky)) @ shape / ((shape**2 / self._flat).sum() + 1e-300)
        return float(max(flux, 3 / (shape.sum() + 1e-100)))

    def source(self, image: np.ndarray, changes: Numbers) -> Term:
        """A source of unknown flux, to whose image each change may be added, to first order."""
        image = image.clip(min=0)
        usual, *slopes = self.binned([image, UNKNOWN * image, *changes])
        return Term(usual, np.transpose(slopes) / (usual + 1e-4 * usual.max() + 1e-300)[:, None])

    def movable(self, position: np.ndarray, flux: float) -> Term:
        """A point. After its flux, its unknowns are its moves in y and x, in strides."""
        image, *moved = (flux * self.point(position + step) for step in NUDGE * np.eye(3, 2, -1))
        moves = [(each - image) * self.stride / NUDGE for each in moved]
        return self.source(image, [*moves, _wings(image)])

    def blob(self, point: np.ndarray, width: float) -> Term:
        """A Gaussian around a point, which may move a little and be somewhat oval."""
        image = shift_and_blur(point, (0, 0), width)
        down, across = np.gradient(image)
        (yy, xy), xx = np.gradient(down), np.gradient(across, axis=1)
        oval = OVAL * (width**2 + 0.2)
        changes = [self.stride * down, self.stride * across, oval * (yy - xx), 2 * oval * xy]
        return self.source(image, [*changes, _wings(image)])

    def fit(self, first: Fits, *variants: Sequence[Term]) -> Fits:
        """With further terms, each in a variant for each case; every case on each texture.

        The texture runs fastest through the models. `first` is a fit on the middling sky.
        """
        nebula, *others = self.sky(ALL)
        # Each texture starts as near to that fit's nebula as the photons would hold it.
        logs = self._textures[MIDDLING][0] @ first.unknowns[0][0]
        weighted = nebula.slopes.transpose(0, 2, 1) * (first.counts[0][0] + 1)
        curvature = weighted @ nebula.slopes + np.eye(weighted.shape[1])
        start = np.linalg.solve(curvature, weighted @ logs[:, None])[..., 0]
        if variants:
            nebula = Term(nebula.usual, np.tile(nebula.slopes, (len(variants[0]), 1, 1)))
            start = np.tile(start, (len(variants[0]), 1))
        for term in variants:
            usual, slopes = (np.array(each) for each in zip(*term, strict=True))
            others.append(Term(*(each.repeat(len(TEXTURES), axis=0) for each in (usual, slopes))))
        return fit_terms(self.counts, [nebula, *others], [start, *first.unknowns[1:3]])

    def beneath(self, fits: Fits) -> np.ndarray:
        """In each model, the brightness under the last term that is not the field's floor."""
        nebula, floor, light, *_, own = fits.counts
        brightness = ((nebula + floor - self._floor).clip(min=0) + light) / self._flat
        return (brightness * own).sum(axis=1) / own.sum(axis=1) + 1e-100

    def sky(self, textures: slice) -> list[Term]:
        """The nebula in each of these textures, the floor, and the other sources."""
        least = (0.1 * self.counts.sum() + 1) / self._flat.sum()
        level = max(float(np.median(self._beyond_floor())), least)
        measured = np.full((len(self.counts), 1), KNOWN)
        return [
            Term(level * self._flat, self._textures[textures]),
            Term(self._floor, measured),
            Term(self._light, measured),
        ]

    def _beyond_floor(self) -> np.ndarray:
        return (self.counts - self._floor - self._light) / self._flat

    def _placed(self, image: np.ndarray) -> np.ndarray:
        return cut(image, self._corner, self._shape)


def _wings(image: np.ndarray) -> np.ndarray:
    """The change of a source whose wings are stronger than its PSF's."""
    return WINGS * image * (1 - image / (image.max() + 1e-300)) ** 4


def ring_numbers(radius: np.ndarray, core: float) -> np.ndarray:
    """From 0, of rings that widen outward."""
    return np.rint(3.5 * np.arcsinh(radius / (2.5 * core)))


def _half(core: float) -> int:
    return int(REACH * core) + 1


@lru_cache(maxsize=4)
def _cells(core: float) -> tuple[sparse.csr_array, np.ndarray]:
    """The matrix that sums pixels into cells, and the nebula's slopes `[texture, cell, k]`."""
    half = _half(core)
    y, x = np.indices((2 * half + 1,) * 2) - half
    # Rings that widen outward, cut into sectors about as long as they are wide.
    ring = ring_numbers(np.hypot(y, x), core)
    sectors = np.maximum(np.rint(22 * np.tanh(ring / 3.5)), 1)
    sector = np.floor((np.arctan2(y, x) / (2 * np.pi) + 0.51) % 1 * sectors)
    inside = np.flatnonzero(np.hypot(y, x) <= half)
    cell = np.unique((100 * ring + sector).ravel()[inside], return_inverse=True)[1]
    sums = sparse.csr_array((np.ones(len(cell)), (cell, inside)), (cell.max() + 1, y.size))

    means = (sums / sums.sum(axis=1)[:, None]).tocsr()
    v, u = y.ravel() / half, x.ravel() / half
    quadratic = UNKNOWN * means @ np.transpose([u**0, u, v, u * u / 2, u * v / 2, v * v / 2])
    modes = {slope: _modes(means, core, slope) for slope in {each.slope for each in TEXTURES}}
    return sums, np.array(
        [np.hstack([quadratic, each.size * modes[each.slope]]) for each in TEXTURES]
    )


def _modes(means: sparse.csr_array, core: float, slope: float) -> np.ndarray:
    """The strongest principal components, on the cells, of a field of unit variance."""
    side = 2 * _half(core) + 1
    grid = (fft.next_fast_len(2 * side, real=True),) * 2
    waves = 2 * np.pi * core * np.hypot(fft.fftfreq(grid[0])[:, None], fft.rfftfreq(grid[1]))
    # A core with wings passes waves much as an exponential does.
    power = (waves**2 + (2 / REACH) ** 2) ** (-slope / 2) * np.exp(-2.4 * waves)
    power /= fft.irfft2(power, grid)[0, 0]
    cells = (fft.rfft2(row.toarray().reshape(side, side), grid) for row in means)
    covariance = [means @ fft.irfft2(each * power, grid)[:side, :side].ravel() for each in cells]
    variances, modes = np.linalg.eigh(covariance)
    return (modes * np.sqrt(variances.clip(min=0)))[:, -MODES:]
