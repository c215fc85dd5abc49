"""Refusing a band that is too large, before its arrays are made."""

import math
from collections.abc import Sequence

from srtsearch import limits
from srtsearch.environment import available_memory
from srtsearch.errors import InputError

# The peak of reading, calibrating, fitting and checking, by value of the cube and by sky pixel.
PER_VALUE, PER_PIXEL, PER_DETECTOR_PIXEL = 90, 500, 500
CURE = "lower field.size, the phases or the margin, or raise field.bin"


def check_size(detectors: int, phases: int, shape: Sequence[int], margin: int) -> None:
    values = detectors * phases * math.prod(shape)
    if values > limits.CUBE_VALUES:
        raise InputError(f"field: detectors x phases x pixels exceed {limits.CUBE_VALUES}; {CURE}")
    sky = math.prod(side + 2 * margin for side in shape)
    needed = PER_VALUE * values + (PER_PIXEL + PER_DETECTOR_PIXEL * detectors) * sky
    if needed > (free := available_memory()):
        raise InputError(
            f"field: a fit needs about {needed / 1e9:.1f} GB of memory, and {free / 1e9:.1f} GB "
            f"are free; {CURE}"
        )
