"""The fast Fourier transform of eight complex sequences at once, for lengths of 2, 3 and 5."""

from functools import cache

import numpy as np

from srtsearch.kernels.compiling import helper
from srtsearch.kernels.lanes import LANES, load, store, times_i

# The radices, each input's place in the buffer, and the roots of unity as [n, 2].
Plan = tuple[np.ndarray, np.ndarray, np.ndarray]
SIN_THIRD = np.sin(2 * np.pi / 3)
COS_FIFTH, SIN_FIFTH = np.cos(2 * np.pi / 5), np.sin(2 * np.pi / 5)
COS_TWO_FIFTHS, SIN_TWO_FIFTHS = np.cos(4 * np.pi / 5), np.sin(4 * np.pi / 5)


@cache
def plan(length: int, dtype: np.dtype) -> Plan:
    radices, left = [], length
    for radix in (5, 4, 3, 2):
        while left % radix == 0:
            radices.append(radix)
            left //= radix
    if left > 1:
        raise ValueError(f"the length {length} has a prime factor above 5")
    # Reversing the digits of the index lets every round work in place.
    places = LANES * np.arange(length).reshape(radices[::-1]).T.ravel()
    angles = -2 * np.pi * np.arange(length) / length
    roots = np.stack((np.cos(angles), np.sin(angles)), axis=1).astype(dtype)
    return np.array(radices, np.intp), places, roots


@helper
def transform(work: np.ndarray, radices: np.ndarray, roots: np.ndarray) -> None:
    """From inputs at the plan's places to outputs in order. Read backwards, it is the inverse."""
    length, done = len(roots), 1
    for radix in radices:
        gap, turn = LANES * done, length // (done * radix)
        for k in range(done):
            j = k * turn
            c1, s1, c2, s2 = roots[j, 0], roots[j, 1], roots[2 * j, 0], roots[2 * j, 1]
            c3, s3 = roots[3 * j * (radix > 3), 0], roots[3 * j * (radix > 3), 1]
            c4, s4 = roots[4 * j * (radix > 4), 0], roots[4 * j * (radix > 4), 1]
            for group in range(turn):
                at = LANES * k + group * gap * radix
                a, b = load(work, at), load(work, at + gap)
                b = b * c1 + times_i(b) * s1
                if radix == 2:
                    store(work, at, a + b)
                    store(work, at + gap, a - b)
                    continue
                c = load(work, at + 2 * gap)
                c = c * c2 + times_i(c) * s2
                if radix == 3:
                    even, odd = a - (b + c) * 0.5, times_i(c - b) * SIN_THIRD
                    store(work, at, a + b + c)
                    store(work, at + gap, even + odd)
                    store(work, at + 2 * gap, even - odd)
                    continue
                d = load(work, at + 3 * gap)
                d = d * c3 + times_i(d) * s3
                if radix == 4:
                    store(work, at, (a + c) + (b + d))
                    store(work, at + gap, (a - c) - times_i(b - d))
                    store(work, at + 2 * gap, (a + c) - (b + d))
                    store(work, at + 3 * gap, (a - c) + times_i(b - d))
                    continue
                e = load(work, at + 4 * gap)
                e = e * c4 + times_i(e) * s4
                b, c, d, e = b + e, c + d, times_i(d - c), times_i(e - b)
                store(work, at, a + b + c)
                even = a + b * COS_FIFTH + c * COS_TWO_FIFTHS
                odd = e * SIN_FIFTH + d * SIN_TWO_FIFTHS
                store(work, at + gap, even + odd)
                store(work, at + 4 * gap, even - odd)
                even = a + b * COS_TWO_FIFTHS + c * COS_FIFTH
                odd = e * SIN_TWO_FIFTHS - d * SIN_FIFTH
                store(work, at + 2 * gap, even + odd)
                store(work, at + 3 * gap, even - odd)
        done *= radix
