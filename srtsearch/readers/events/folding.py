"""Pulse phases: from times, and into bins."""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from srtsearch.config.events import Ephemeris
from srtsearch.errors import InputError
from srtsearch.readers.events.file import DAY, EventFile


@dataclass(frozen=True)
class Spin:
    """A frequency and its derivatives at `epoch`, in one file's seconds, where the phase is 0."""

    epoch: float
    f0: float
    f1: float
    f2: float

    def turns(self, times: np.ndarray) -> np.ndarray:
        dt = times - self.epoch
        return dt * (self.f0 + dt * (self.f1 / 2 + dt * self.f2 / 6))

    def coverage(self, intervals: np.ndarray, phases: np.ndarray) -> np.ndarray:
        """The good time in each phase range, over what an even coverage would give it."""
        low, width = phases[:, 0], phases[:, 1] - phases[:, 0]
        turns = self.turns(intervals)
        turns -= np.floor(turns[:, :1])
        whole, part = np.divmod(turns[..., None] - low, 1)
        inside = np.diff(whole * width + np.minimum(part, width), axis=1)[:, 0]
        seconds, span = np.diff(intervals), np.maximum(np.diff(turns), 1e-300)
        return (inside * seconds / span).sum(axis=0) / (seconds.sum() * width)


def spin_for(ephemeris: Ephemeris, events: EventFile, clock_offset: float) -> Spin:
    """`clock_offset` turns the configuration's mission seconds into this file's."""
    if ephemeris.barycentred and not events.is_barycentred:
        raise InputError(
            f"{events.name}: its times are not barycentred (TIMEREF is "
            f"{events.header.get('TIMEREF', 'missing')}); correct them with the mission's tool, or "
            "set events.ephemeris.barycentred: false if the ephemeris is for these times"
        )
    if ephemeris.epoch_mjd is None:
        epoch = (ephemeris.epoch or 0) + clock_offset
    elif events.reference_mjd is None:
        raise InputError(f"{events.name}: has no MJDREF for epoch_mjd; give epoch, in its seconds")
    else:
        epoch = float((Fraction(ephemeris.epoch_mjd) - events.reference_mjd) * DAY)
    if ephemeris.period is None:
        return Spin(epoch, ephemeris.f0 or 0, ephemeris.f1, ephemeris.f2)
    f0, pdot = 1 / ephemeris.period, ephemeris.pdot
    return Spin(epoch, f0, -pdot * f0**2, 2 * pdot**2 * f0**3)


def phase_bins(turns: np.ndarray, phases: np.ndarray) -> np.ndarray:
    """The index of the half-open range that holds each phase, or -1 if none does."""
    lows = np.round(phases[:, 0] % 1, 12)
    order = np.argsort(lows)
    highs, following = (lows + phases[:, 1] - phases[:, 0])[order], np.roll(lows[order], -1)
    following[-1] += 1
    # Rounding must not open a gap between ranges that meet.
    highs = np.where(np.abs(highs - following) < 1e-9, np.inf, np.round(highs, 12))
    phase = turns % 1 % 1
    place = np.searchsorted(lows[order], phase, side="right") - 1
    # What lies before the first range can only belong to the last one, wrapped around.
    return np.where(phase + (place < 0) < highs[place], order[place], -1)
