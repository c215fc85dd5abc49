"""A detector's footprint: which pixels it has recorded, judged by its counts alone."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from srtsearch.calibration.dead_lines import SIGMAS, dead_lines
from srtsearch.calibration.evidence import is_significant
from srtsearch.data.observation import Observation
from srtsearch.data.surroundings import Surroundings
from srtsearch.instrument.outline import convex_hull
from srtsearch.instrument.psf import UNKNOWN_PSF, Psf, radii

# The PSF is taken to be sharper by this factor, so that its errors never mask real sky.
SHARPER = 0.8
# In pixels: how far the PSF is followed, and the core of one that is not known yet.
REACH, UNKNOWN_CORE = 24, 1.5
# Faint sky is this quantile of the field. It cannot be the emptiest part, which may be dead.
FAINT = 0.2
# A void has no count in boxes where faint sky would have so many.
VOID_COUNTS = 12
# The exposure is whole where the counts reach this share of the faint sky's.
WHOLE = 0.8
# So many photons along the outline of all of them show that the field ends there.
OUTLINE_COUNTS = 25
# A wobbling pointing lets it fade over up to this share of the field's side.
FADE = 0.12
# A dead pixel has less than this share of its neighbours' counts.
DEAD_SHARE = 0.25
# A hot pixel is sharper than a PSF of this share of the given width could make any sky.
SHARPEST = 0.5
# Its counts may differ from phase to phase by this share, as the live time does.
DEAD_TIME = 0.1


class Footprint(NamedTuple):
    """A detector's bad pixels `[y, x]`, by their kind.

    Attributes:
        edge: Those beyond the field's edge or in wide gaps.
        lines: Those in dead columns and narrow gaps between chips.
        spots: Single dead ones, with their neighbours.
        hot: Single ones with counts that are not the sky's.
    """

    edge: np.ndarray
    lines: np.ndarray
    spots: np.ndarray
    hot: np.ndarray

    @classmethod
    def of(cls, cube: np.ndarray, good: np.ndarray, psf: Psf, step: float = 1) -> "Footprint":
        """Search the `good` pixels of a cube `[p, y, x]`. One of the PSF's is `step` of these."""
        counts, nothing = np.where(good, cube.sum(axis=0), 0.0), np.zeros(good.shape, bool)
        if not counts.any():
            return cls(nothing, nothing, nothing, nothing)
        # The light that a hot pixel seems to spill would make its neighbours look dead.
        hot = _hot_pixels(counts, good, _kernel(psf, SHARPEST * step))
        hot[hot] = [not _pulses(each, cube) for each in cube[:, hot].T]
        good, kernel = good & ~hot, _kernel(psf, SHARPER * step)
        counts = counts * good
        edge = _dead_voids(counts, good, kernel) if counts.any() else nothing
        lines = dead_lines(counts, good & ~edge, kernel) if (good & ~edge).any() else nothing
        return cls(edge, lines, _spots(counts, good & ~edge & ~lines, kernel), hot)

    @classmethod
    def within(cls, observation: Observation, detector: int) -> "Footprint":
        """Search one detector of an observation, on the band's grid."""
        psf = Psf(observation.response.own_psf(detector), (0, 0))
        # A pixel that is partly masked looks dim.
        good = observation.coverage[detector] > 0.99
        return cls.of(observation.counts[detector], good, psf)

    @property
    def bad(self) -> np.ndarray:
        return self.edge | self.lines | self.spots | self.hot


def surely_recorded(surroundings: Surroundings) -> np.ndarray:
    """Return their area without any cell that may be dead.

    Sky that is wrongly left out costs only photons here, so every void goes, however it ends.
    """
    counts, area = surroundings.counts, surroundings.area
    whole = area > 0.9 * area.max()
    if not counts[whole].any():
        return 0 * area
    voids = _voids(counts * whole, whole).labels
    outside = (voids > 0) | ~convex_hull(counts > 0)[0]
    good = whole & ~ndimage.binary_dilation(outside, np.ones((3, 3)))
    if (counts * good).any():
        good &= ~dead_lines(counts * good, good, _kernel(UNKNOWN_PSF, SHARPER))
    return np.asarray(area * good)


def _kernel(psf: Psf, size: float) -> np.ndarray:
    """Return the PSF on the counts' pixels, with each of its own as wide as `size` of those."""
    side = 2 * REACH + 1
    if np.count_nonzero(psf.image) <= 1:
        core = UNKNOWN_CORE * min(size, 1)
        kernel = (1 + (radii((side, side), (REACH, REACH)) / core) ** 2) ** -2.0
    else:
        peak = np.unravel_index(psf.image.argmax(), psf.image.shape)
        places = (np.indices((side, side)) - REACH) / size + np.reshape(peak, (2, 1, 1))
        kernel = ndimage.map_coordinates(psf.image.clip(min=0), places, order=1)
    return kernel / kernel.sum()


def _dead_voids(counts: np.ndarray, good: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    """Return the wide areas without a count where the field ends or a chip is dead, and their rims.

    The sky may be just as empty, but it cannot end so sharply.
    """
    lit, dead = counts > 0, np.zeros(good.shape, bool)
    voids, box, level = _voids(counts, good)
    if not voids.any():
        return dead
    depth, nearest = ndimage.distance_transform_edt(voids == 0, return_indices=True)
    widest_fade = FADE * np.sqrt((good & (voids == 0)).sum())
    inner = good & (depth > widest_fade / 2)
    if not inner.any():
        return dead
    sky, hull = np.quantile(level[inner], FAINT), convex_hull(lit)[0]

    # Real sky thins out, so that few photons lie along the line that joins its outermost.
    outline = hull & ~ndimage.binary_erosion(hull, iterations=2, border_value=1)
    on_outline = counts[outline & good & (depth < 2 * box)]
    field_ends = on_outline.sum() > OUTLINE_COUNTS
    # A nebula with no background also fades into nothing, but within the picture.
    border = np.concatenate([voids[0], voids[-1], voids[:, 0], voids[:, -1]])
    may_fade = (border == 0).mean() > 0.25
    # The photons that bound a void are there by construction, and say nothing of it.
    spilt = _convolved(counts * (depth > 1.5), kernel)

    surroundings = ndimage.value_indices(voids[*nearest] * good)
    for number, void in ndimage.value_indices(voids, ignore_value=0).items():
        if (beside := surroundings.get(number)) is None:
            continue
        rim = _rim(counts[beside], depth[beside], sky)
        is_sharp = rim <= 1 + box / 2
        if field_ends and hull[void].mean() < 0.5:
            ends_at_full_brightness = is_sharp and on_outline.mean() > sky / 3
            is_dead = ends_at_full_brightness or (may_fade and rim < widest_fade)
        else:
            # The PSF would have spilt light into a hole in the sky.
            is_dead = is_sharp and spilt[void].sum() > 2 * SIGMAS**2
        if is_dead:
            dead[beside] = depth[beside] <= rim
    return dead


class _Voids(NamedTuple):
    """The numbered areas of empty boxes, the side of such a box, and the smoothed counts."""

    labels: np.ndarray
    box: int
    level: np.ndarray


def _voids(counts: np.ndarray, good: np.ndarray) -> _Voids:
    """Find the areas that are made of empty boxes. Small ones come by chance, and get 0."""
    lit, side = counts > 0, max(max(good.shape) // 16, 7)
    level = _boxes(counts, side) / np.maximum(_boxes(good, side), 1e-9)
    box = max(int(np.sqrt(VOID_COUNTS / np.quantile(level[lit], FAINT))) // 2 * 2 + 1, 3)
    is_middle = (_boxes(good, box) > 0.8) & ~ndimage.maximum_filter(lit, box)
    labels = ndimage.label(ndimage.maximum_filter(is_middle, box))[0]
    return _Voids(np.where(np.bincount(labels.ravel())[labels] > 4 * box**2, labels, 0), box, level)


def _rim(counts: np.ndarray, depth: np.ndarray, sky: float) -> float:
    """Return the depth beside a void up to which the exposure is not whole."""
    rings = np.ceil(depth).astype(int)
    seen, pixels = np.bincount(rings, counts), np.bincount(rings)
    is_whole = (pixels > 0) & (seen >= WHOLE * sky * pixels)
    # The first ring may straddle the edge, and photons lie in it by construction.
    is_whole[:2] = False
    return float(is_whole.argmax() - 1) if is_whole.any() else np.inf


def _spots(counts: np.ndarray, good: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    """Return the pixels far darker than most of a ring around them, and their neighbours."""
    ring = abs(radii((5, 5), (2, 2)) - 2) < 0.5
    around = ndimage.percentile_filter(counts, 25, footprint=ring, mode="mirror")
    # The PSF spills at least this much of the ring's light into its middle.
    spill = min(1 - kernel[REACH - 1 : REACH + 2, REACH - 1 : REACH + 2].sum(), DEAD_SHARE)
    least = spill * around
    is_dead = good & (counts < least) & (2 * special.kl_div(counts, least) > SIGMAS**2)
    return np.asarray(good & ndimage.binary_dilation(is_dead, np.ones((3, 3))))


def _hot_pixels(counts: np.ndarray, good: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    """Return the pixels that outshine their four neighbours by more than a point would."""
    cross = np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]])
    beside, neighbours = (
        ndimage.convolve(each * 1.0, cross, mode="constant") for each in (counts, good)
    )
    core = kernel[REACH - 1 : REACH + 2, REACH - 1 : REACH + 2]
    # Of the photons in a pixel and beside it, a point leaves at most this share in that pixel.
    most = 1 / (1 + neighbours * core[cross > 0].min() / core[1, 1])
    total = counts + beside
    deviance = 2 * (
        special.rel_entr(counts, most * total) + special.rel_entr(beside, (1 - most) * total)
    )
    return np.asarray(good & (counts > most * total) & (deviance > SIGMAS**2))


def _pulses(pixel: np.ndarray, cube: np.ndarray) -> bool:
    """Tell whether a pixel's counts follow the phase, as a pulsar's do under an unknown PSF."""
    # Dead time and uneven phases show in all pixels alike, but so may a bright pulsar's wings.
    lit = cube[:, cube.sum(axis=0) > 0]
    usual = pixel.sum() * (lit / lit.sum(axis=0)).mean(axis=1)
    misfit = min(2 * special.kl_div(pixel, steady).sum() for steady in (usual, pixel.mean()))
    misfit /= 1 + DEAD_TIME**2 * pixel.mean()
    return len(pixel) > 1 and is_significant(misfit, len(pixel) - 1)


def _convolved(image: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    # Importing it would cost every command and worker half a second, and few fields have a void.
    from scipy.signal import fftconvolve

    return np.asarray(fftconvolve(image, kernel, "same"))


def _boxes(image: np.ndarray, side: int) -> np.ndarray:
    return ndimage.uniform_filter(image * 1.0, side, mode="mirror")
