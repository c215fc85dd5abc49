"""The likelihood's sum of logarithms, plain and compiled."""

from typing import Any

import numpy as np

from srtsearch.kernels.compiling import twin_of

CHUNK = 1024
FRACTION_BITS = 52
ROOT_OF_HALF = int(np.sqrt(np.float64(0.5)).view(np.int64))
# The series of artanh(s) / s in powers of s squared, from the highest. |s| stays below 0.172.
SERIES = tuple(1 / odd for odd in range(19, 0, -2))


def _weighted_logs(xp: Any, weights: Any, values: Any) -> Any:
    """The values are positive numbers in double precision."""
    return weights @ xp.log(values)


@twin_of(_weighted_logs)
def weighted_logs(weights: np.ndarray, values: np.ndarray) -> float:
    # The C library takes one number at a time; this arithmetic takes a vector of them.
    total, bits, powers = 0.0, np.empty(CHUNK, np.int64), np.empty(CHUNK, np.int32)
    near_one = bits.view(np.float64)
    for first in range(0, len(values), CHUNK):
        some, weight, part = values[first : first + CHUNK], weights[first:], 0.0
        whole = some.view(np.int64)
        for i in range(len(some)):
            power = (whole[i] - ROOT_OF_HALF) >> FRACTION_BITS
            powers[i], bits[i] = power, whole[i] - (power << FRACTION_BITS)
        for i in range(len(some)):
            s, series = (near_one[i] - 1) / (near_one[i] + 1), 0.0
            for factor in SERIES:
                series = series * s * s + factor
            log = 2 * s * series + np.log(2) * powers[i]
            part += weight[i] * (log if 0 < some[i] < np.inf else np.nan)
        total += part
    return total
