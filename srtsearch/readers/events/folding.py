"""Pulse phases: from times, and into bins."""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from math import factorial

import numpy as np

from srtsearch.config.events import Ephemeris
from srtsearch.errors import InputError
from srtsearch.readers.events.file import DAY, EventFile
from srtsearch.readers.events.par_file import Timing, from_period


@dataclass(frozen=True)
class Spin:
    """The phase as a polynomial in the seconds since `start`, on one file's clock."""

    start: float
    terms: tuple[float, ...]

    @classmethod
    def near(cls, start: float, epoch: Fraction, frequencies: Sequence[Fraction]) -> "Spin":
        """From a frequency and its derivatives at the epoch of phase 0.

        The series moves to `start` in exact arithmetic, so years between the two cost no digit.
        """
        series, wait = [Fraction(), *frequencies], Fraction(start) - epoch
        moved = [
            sum((each * wait**k / factorial(k) for k, each in enumerate(series[n:])), Fraction())
            for n in range(len(series))
        ]
        moved[0] %= 1
        return cls(start, tuple(float(each / factorial(n)) for n, each in enumerate(moved)))

    @property
    def frequency(self) -> float:
        return self.terms[1]

    def turns(self, times: np.ndarray) -> np.ndarray:
        return np.polynomial.polynomial.polyval(times - self.start, self.terms)

    def coverage(self, intervals: np.ndarray, phases: np.ndarray) -> np.ndarray:
        """The good time in each phase range, over what an even coverage would give it."""
        return self.seconds_in(intervals, phases) / (
            np.diff(intervals).sum() * np.diff(phases)[:, 0]
        )

    def seconds_in(self, intervals: np.ndarray, phases: np.ndarray) -> np.ndarray:
        """How much of the intervals falls in each phase range."""
        low, width = phases[:, 0], phases[:, 1] - phases[:, 0]
        turns = self.turns(intervals)
        turns -= np.floor(turns[:, :1])
        whole, part = np.divmod(turns[..., None] - low, 1)
        inside = np.diff(whole * width + np.minimum(part, width), axis=1)[:, 0]
        seconds, span = np.diff(intervals), np.maximum(np.diff(turns), 1e-300)
        return (inside * seconds / span).sum(axis=0)


def spin_for(ephemeris: Ephemeris | Timing, events: EventFile, clock_offset: float) -> Spin:
    """`clock_offset` turns the configuration's mission seconds into this file's."""
    if ephemeris.barycentred and not events.is_barycentred:
        raise InputError(
            f"{events.name}: its times are not barycentred (TIMEREF is "
            f"{events.header.get('TIMEREF', 'missing')}); correct them with the mission's tool, or "
            "set events.ephemeris.barycentred: false if the ephemeris is for these times"
        )
    if isinstance(ephemeris, Ephemeris) and ephemeris.epoch_mjd is None:
        epoch = Fraction(ephemeris.epoch or 0) + Fraction(clock_offset)
    elif events.reference_mjd is None:
        raise InputError(
            f"{events.name}: has no MJDREF for an epoch in MJD; give epoch, in its seconds"
        )
    else:
        epoch = (Fraction(ephemeris.epoch_mjd or 0) - events.reference_mjd) * DAY
    times = (block["TIME"][np.isfinite(block["TIME"])] for block in events.blocks(["TIME"]))
    return Spin.near(
        next((float(each[0]) for each in times if len(each)), 0.0), epoch, frequencies_of(ephemeris)
    )


def frequencies_of(ephemeris: Ephemeris | Timing) -> Sequence[Fraction]:
    if isinstance(ephemeris, Timing):
        return ephemeris.frequencies
    if ephemeris.period:
        return from_period(Fraction(str(ephemeris.period)), Fraction(str(ephemeris.pdot)))
    return [Fraction(str(each)) for each in (ephemeris.f0, ephemeris.f1, ephemeris.f2)]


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
