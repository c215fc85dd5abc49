"""Looking for the pulse a little around an ephemeris that shows none."""

from typing import NamedTuple

import numpy as np
from scipy import fft, special

# The range on each side is this share of the frequency, but from so many to so many independent
# ones.
SHARE, FEWEST, MOST = 1e-3, 100, 2**17
HARMONICS, OVERSAMPLING = 3, 4


class BestFrequency(NamedTuple):
    """The hertz to add, the reach and the step of the search, and the sigmas after all tries."""

    offset: float
    reach: float
    step: float
    sigmas: float


def search_frequency(times: np.ndarray, turns: np.ndarray, frequency: float) -> BestFrequency:
    """Make the Z-squared test of the photons' `turns`, with the frequency changed."""
    span = max(float(np.ptp(times)), 1e-9)
    # Half the frequency away, a harmonic of the search would meet the constant rate.
    reach = min(float(np.clip(SHARE * frequency * span, FEWEST, MOST)), 0.3 * frequency * span)
    slots, most = fft.next_fast_len(int(4 * HARMONICS * reach) + 8), int(reach * OVERSAMPLING)
    slot = np.minimum((times - times.min()) / span * slots, slots - 1).astype(int)
    steps, power = np.arange(-most, most + 1), np.zeros(2 * most + 1)
    for harmonic in range(1, HARMONICS + 1):
        waves = np.exp(-2j * np.pi * harmonic * (turns % 1))
        series = np.bincount(slot, waves.real, slots) + 1j * np.bincount(slot, waves.imag, slots)
        power += (
            2 / len(times) * np.abs(fft.fft(series, OVERSAMPLING * slots)[harmonic * steps]) ** 2
        )
    chance = max(special.chdtrc(2 * HARMONICS, power.max()) * len(steps), 1e-300)
    step = 1 / (OVERSAMPLING * span)
    return BestFrequency(
        steps[power.argmax()] * step,
        reach / span,
        step,
        float(-special.ndtri(min(chance, 0.5))) + 0.0,
    )
