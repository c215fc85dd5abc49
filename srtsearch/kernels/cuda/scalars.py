"""Single numbers of the device, fetched together."""

import struct
from collections.abc import Sequence
from typing import Any

import numpy as np

from srtsearch.kernels.cuda.launch import Kernel, by_value, plain

MOST = 8
DOUBLE = np.dtype(float)

_GATHER = Kernel(
    """gather_scalars(Places places, Whole count, double* result) {
    EACH(i, count) {
        const void* at = places.at[i];
        result[i] = places.is_single[i] ? *(const float*)at : *(const double*)at;
    }
}""",
    f"struct Places {{ const void* at[{MOST}]; bool is_single[{MOST}]; }};",
)


def gathered(xp: Any, values: Sequence[Any]) -> list[float]:
    """Up to `MOST` of them."""
    if len(values) == 1:
        return [float(values[0].get())]
    values = [each if each.dtype.kind == "f" else plain(xp, each, DOUBLE) for each in values]
    padded = [*values, *[values[0]] * (MOST - len(values))]
    pointers, sizes = [each.data.ptr for each in padded], [each.itemsize for each in padded]
    places = struct.pack(f"{MOST}P{MOST}?", *pointers, *(size == 4 for size in sizes))
    result = xp.empty(len(values), DOUBLE)
    _GATHER(xp, DOUBLE, len(values), by_value(places), len(values), result)
    return list(result.get().tolist())
