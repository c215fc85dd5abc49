"""Whether the image stands still. A source that drifts for some minutes draws a false jet."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from srtsearch.instrument.psf import in_blocks

RADII = (2, 4, 8, 16)
# Photons this far apart in the list are the control: the source's brightness is still alike.
LATER = range(24, 40)
# Where a photon's neighbour in time lands this often anyway, closeness says nothing.
CROWDED = 0.03
SIGMAS, SHARE = 6.0, 0.005
# So many photons are looked at for bursts, and as many for shifts.
PHOTONS = 300_000
# For shifts they are cut into up to so many spells of at least so many, on so many pixels a side.
SPELLS, SPELL_PHOTONS, SIDE = 64, 150, 128
# A spell is out of place if a shift gains this log likelihood.
GAIN = 15.0
# A shift matters from this share of the PSF's core, as the root mean square over all photons.
SMEAR = 0.5


class Wander(NamedTuple):
    """
    Attributes:
        bursts: The share of the photons that follow one another to the same faint place.
        shifts: The image's `(y, x)` in pixels in each spell, if any is out of place.
        steady: The longest time without such a spell, if there is any such spell.
    """

    bursts: float
    shifts: np.ndarray = np.zeros((0, 2))
    steady: tuple[float, float] | None = None

    @property
    def share(self) -> float:
        """Of the photons that are out of place."""
        return float(self.shifts.any(axis=1).mean()) if self.shifts.size else self.bursts

    def matters(self, core: float) -> bool:
        smear = np.sqrt((self.shifts**2).sum() / max(len(self.shifts), 1))
        return bool(self.bursts or smear > SMEAR * core)


def steady_time(wanders: Sequence[Wander]) -> tuple[float, float] | None:
    """For all of them at once."""
    if not (times := [each.steady for each in wanders if each.steady]):
        return None
    start, stop = max(each[0] for each in times), min(each[1] for each in times)
    return (start, stop) if start < stop else None


class Timeline:
    """Collects a list's photons `[time, flat index]`: the first, and a sample of all."""

    def __init__(self, rows: int, shape: tuple[int, int]) -> None:
        self._shape, self._every = shape, rows // (4 * PHOTONS) + 1
        self._first, self._sample = np.zeros((2, 0)), [np.zeros((2, 0))]

    def note(self, times: np.ndarray, pixels: np.ndarray) -> None:
        photons = np.array([times, pixels], float)
        if self._first.shape[1] < PHOTONS:
            self._first = np.hstack([self._first, photons])
        self._sample.append(photons[:, :: self._every].copy())

    def wander(self, frame: float) -> Wander:
        """`frame` is the time in which the detector cannot tell the order of its photons."""
        bursts = _burst_share(self._first[0], self._first[1].astype(int), self._shape, frame)
        sample = np.hstack(self._sample)
        sample = sample[:, :: sample.shape[1] // PHOTONS + 1]
        times, pixels = sample[:, np.argsort(sample[0], kind="stable")]
        count = min(len(times) // SPELL_PHOTONS, SPELLS)
        if count < 4:
            return Wander(bursts)
        shifts = _shifts(np.array_split(pixels.astype(int), count), self._shape)
        if not shifts.any():
            return Wander(bursts)
        # A drift begins before it shows.
        runs = ndimage.label(~ndimage.binary_dilation(shifts.any(axis=1)))[0]
        steady = None
        if runs.any():
            spells = np.array_split(times, count)
            (longest,) = np.nonzero(runs == np.bincount(runs)[1:].argmax() + 1)
            steady = float(spells[longest[0]][0]), float(spells[longest[-1]][-1])
        return Wander(bursts, shifts, steady)


def _shifts(spells: Sequence[np.ndarray], shape: tuple[int, int]) -> np.ndarray:
    """Where each spell's image lies from that of most, `[n, 2]`; 0 unless that is clear."""
    step = -(-max(shape) // SIDE)
    images = np.array(
        [
            in_blocks(np.bincount(each, minlength=np.prod(shape)).reshape(shape), step)
            for each in spells
        ]
    )
    # A spell is compared with the half of the spells that it is not in, or it would fit itself.
    halves = np.array([images[1::2].sum(axis=0), images[::2].sum(axis=0)], float)
    blurs = [ndimage.gaussian_filter(halves, width, axes=(1, 2)) for width in (1, 4)]
    density = np.where(blurs[0] > 2, blurs[0], blurs[1]) + 0.02 * halves.mean() + 1e-9
    logs = fft.rfft2(np.log(density))[np.arange(len(images)) % 2]
    scores = fft.irfft2(fft.rfft2(images) * logs.conj(), images.shape[1:]).reshape(len(images), -1)

    sides = np.reshape(images.shape[1:], (2, 1))
    wrapped = np.array(np.unravel_index(scores.argmax(axis=1), images.shape[1:]))
    best = np.where(wrapped > sides // 2, wrapped - sides, wrapped)
    usual = np.rint(np.median(best, axis=1, keepdims=True)).astype(int)
    at_home = scores[:, np.ravel_multi_index(tuple(usual % sides), images.shape[1:])[0]]
    # A flare of the background fits nowhere.
    sharpness = scores.max(axis=1) - scores.mean(axis=1)
    is_clear = (scores.max(axis=1) - at_home > GAIN) & (sharpness > 0.3 * np.median(sharpness))
    is_clear &= np.hypot(*(best - usual)) > 1
    return np.asarray(step * (best - usual) * is_clear).T


def _burst_share(
    times: np.ndarray, pixels: np.ndarray, shape: tuple[int, int], frame: float
) -> float:
    """The share of the photons that follow one another to the same faint place; 0 if unclear.

    On a steady sky, where a photon lands says nothing about the next. `pixels` are flat indices.
    """
    order = np.argsort(times, kind="stable")
    times, pixels = times[order], pixels[order]
    image = np.bincount(pixels, minlength=np.prod(shape)).reshape(shape) / max(len(pixels), 1)
    largest = 0.0
    for radius in RADII:
        side = 2 * radius + 1
        faint = ndimage.uniform_filter(image, side, mode="constant").ravel() * side**2 < CROWDED
        when, where = times[faint[pixels]], np.divmod(pixels[faint[pixels]], shape[1])
        if len(when) < 10 * LATER.stop:
            continue
        # A CCD lists the photons of one frame by their place.
        apart = np.diff(when)[: -LATER.stop] > frame
        close, *later = (
            np.sum(apart & (_distances(where, lag)[: len(apart)] <= radius)) for lag in (1, *LATER)
        )
        excess = close - np.mean(later)
        if excess > max(SIGMAS * np.sqrt(np.mean(later) + 1), 0.2 * np.mean(later)):
            largest = max(largest, float(excess) / len(pixels))
    return largest if largest > SHARE else 0.0


def _distances(places: tuple[np.ndarray, np.ndarray], lag: int) -> np.ndarray:
    return np.hypot(*(each[lag:] - each[:-lag] for each in places))
