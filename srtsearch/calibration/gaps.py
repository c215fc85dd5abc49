"""The pixels that a detector did not record, from its counts alone."""

import numpy as np
from scipy import ndimage, signal, special

from srtsearch.calibration.dead_lines import SIGMAS, dead_lines
from srtsearch.data.observation import Observation
from srtsearch.instrument.outline import convex_hull
from srtsearch.instrument.psf import Psf, radii

# The PSF is taken to be sharper by this factor, so that its errors never mask real sky.
SHARPER = 0.8
# In pixels: how far the PSF is followed, and the core of one that is not known yet.
REACH, UNKNOWN_CORE = 24, 1.2
# A void has no count in boxes where faint sky, this quantile of the field's, would have so many.
FAINT, VOID_COUNTS = 0.2, 12
# The exposure is whole where the counts reach this share of the faint sky's.
WHOLE = 0.8
# So many photons along the outline of all of them show that the field ends there.
BRINK_COUNTS = 25
# A wobbling pointing lets it fade over up to this share of the field's side.
FADE = 0.12
# A dead pixel has less than this share of its neighbours' counts.
DEAD_SHARE = 0.25

EDGE, LINES, SPOTS = "beyond the field's edge or in wide gaps", "in dead lines", "in dead spots"


def find_gaps(psf: Psf, step: float, counts: np.ndarray, good: np.ndarray) -> dict[str, np.ndarray]:
    """By kind, the dead among the `good` pixels. One of the PSF's pixels is `step` of these."""
    counts, kernel = np.where(good, counts, 0.0), _kernel(psf, step)
    if not counts.any():
        return {}
    edge = _voids(counts, good, kernel)
    lines = dead_lines(counts, good & ~edge, kernel) if (good & ~edge).any() else edge
    return {EDGE: edge, LINES: lines, SPOTS: _spots(counts, good & ~edge & ~lines, kernel)}


def gaps_in(observation: Observation, detector: int) -> dict[str, np.ndarray]:
    """The same on an observation's grid, without the kinds that it does not have."""
    image = observation.response.typical_psfs()[detector]
    # A pixel that is partly masked looks dim.
    good = observation.coverage[detector] > 0.99
    found = find_gaps(Psf(image, (0, 0)), 1, observation.counts[detector].sum(axis=0), good)
    return {kind: pixels for kind, pixels in found.items() if pixels.any()}


def _kernel(psf: Psf, step: float) -> np.ndarray:
    side = 2 * REACH + 1
    if np.count_nonzero(psf.image) <= 1:
        kernel = (1 + (radii((side, side), (REACH, REACH)) / UNKNOWN_CORE) ** 2) ** -2.0
    else:
        peak = np.unravel_index(psf.image.argmax(), psf.image.shape)
        places = (np.indices((side, side)) - REACH) / (SHARPER * step) + np.reshape(peak, (2, 1, 1))
        kernel = ndimage.map_coordinates(psf.image.clip(min=0), places, order=1)
    return kernel / kernel.sum()


def _voids(counts: np.ndarray, good: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    """Wide areas without a count, where the field ends or a chip is dead, and their rims."""
    lit, side = counts > 0, max(max(good.shape) // 16, 7)
    level = _boxes(counts, side) / np.maximum(_boxes(good, side), 1e-9)
    box = max(int(np.sqrt(VOID_COUNTS / np.quantile(level[lit], FAINT))) // 2 * 2 + 1, 3)
    labels, dead = _empty_areas(lit, good, box), np.zeros(good.shape, bool)
    if not labels.any():
        return dead
    depth, nearest = ndimage.distance_transform_edt(labels == 0, return_indices=True)
    widest_fade = FADE * np.sqrt((good & (labels == 0)).sum())
    inner = good & (depth > widest_fade / 2)
    if not inner.any():
        return dead
    faint, hull = np.quantile(level[inner], FAINT), convex_hull(lit)[0]
    brink = hull & ~ndimage.binary_erosion(hull, iterations=2, border_value=1)
    brink &= depth < 2 * box
    # The photons that bound a void are there by construction, and say nothing of it.
    spilt = signal.fftconvolve(counts * (depth > 1.5), kernel, "same")
    # Real sky thins out, so that few photons lie along the line that joins its outermost.
    last = counts[brink & good]
    ends_here = last.sum() > BRINK_COUNTS
    # A nebula with no background also fades into nothing, but within the picture.
    sides = np.concatenate([labels[0], labels[-1], labels[:, 0], labels[:, -1]])
    may_fade = (sides == 0).mean() > 0.25

    surroundings = ndimage.value_indices(labels[*nearest] * good)
    for label, void in ndimage.value_indices(labels, ignore_value=0).items():
        if (beside := surroundings.get(label)) is None:
            continue
        rim = _rim(counts[beside], depth[beside], faint)
        is_sharp = rim <= 1 + box / 2
        if ends_here and hull[void].mean() < 0.5:
            is_dead = (is_sharp and last.mean() > faint / 3) or (may_fade and rim < widest_fade)
        else:
            is_dead = is_sharp and spilt[void].sum() > 2 * SIGMAS**2
        if is_dead:
            dead[beside] = depth[beside] <= rim
    return dead


def _empty_areas(lit: np.ndarray, good: np.ndarray, box: int) -> np.ndarray:
    """Each is numbered. They are made of empty boxes; small ones come by chance."""
    is_middle = (_boxes(good, box) > 0.8) & ~ndimage.maximum_filter(lit, box)
    labels = ndimage.label(ndimage.maximum_filter(is_middle, box))[0]
    return np.where(np.bincount(labels.ravel())[labels] > 4 * box**2, labels, 0)


def _rim(counts: np.ndarray, depth: np.ndarray, faint: float) -> float:
    """The depth beside a void up to which the exposure is not whole."""
    rings = np.ceil(depth).astype(int)
    seen, pixels = np.bincount(rings, counts), np.bincount(rings)
    is_whole = (pixels > 0) & (seen >= WHOLE * faint * pixels)
    # The first ring may straddle the edge, and photons lie in it by construction.
    is_whole[:2] = False
    return float(is_whole.argmax() - 1) if is_whole.any() else np.inf


def _spots(counts: np.ndarray, good: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    """Pixels far darker than most of a ring around them, and their neighbours."""
    ring = abs(radii((5, 5), (2, 2)) - 2) < 0.5
    around = ndimage.percentile_filter(counts, 25, footprint=ring, mode="mirror")
    # The PSF spills at least this much of the ring's light into its middle.
    spill = min(1 - kernel[REACH - 1 : REACH + 2, REACH - 1 : REACH + 2].sum(), DEAD_SHARE)
    least = spill * around
    is_dead = good & (counts < least) & (2 * special.kl_div(counts, least) > SIGMAS**2)
    return np.asarray(good & ndimage.binary_dilation(is_dead, np.ones((3, 3))))


def _boxes(image: np.ndarray, side: int) -> np.ndarray:
    return ndimage.uniform_filter(image * 1.0, side, mode="mirror")
