"""A detector's count images."""

import math
from collections.abc import Sequence

import numpy as np

from srtsearch import limits
from srtsearch.config.values import Data
from srtsearch.errors import InputError
from srtsearch.readers.fits_file import Image, read_image, read_plane
from srtsearch.readers.sky import check_alignment, check_same_size


def read_counts(files: Sequence[Data]) -> Image:
    """A cube `[p, y, x]` of whole numbers or NaN, from a cube, an image, or an image per phase."""
    first = read_plane(files[0]) if len(files) > 1 else read_image(files[0])
    shape = first.values.shape
    if sum(length > 1 for length in shape[:-2]) > 1:
        raise InputError(f"{first.name}: expected [phase, y, x] or one image, got shape {shape}")
    phases = len(files) * math.prod(shape[:-2])
    if phases > limits.PHASES or len(files) * first.values.size > limits.CUBE_VALUES:
        raise InputError(
            f"{first.name}: {phases} phases of this size exceed the limits "
            f"({limits.PHASES} phases, {limits.CUBE_VALUES} values); the axes must be [phase, y, x]"
        )
    planes = [_photons(first)]
    for image in map(read_plane, files[1:]):
        check_same_size(image, first)
        check_alignment(image, first)
        planes.append(_photons(image))
    return Image(np.reshape(planes, (phases, *shape[-2:])), first.header, first.name)


def _photons(image: Image) -> np.ndarray:
    values, whole = image.values, np.rint(image.values)
    if np.isinf(values).any() or (whole > 2**53).any():
        raise InputError(f"{image.name}: has infinite or huge values; photon counts are needed")
    if (values < -1e-6).any():
        raise InputError(
            f"{image.name}: has negative values; photon counts are needed, with no background "
            "subtracted"
        )
    if (np.abs(values - whole) > 1e-6).any():
        raise InputError(
            f"{image.name}: has fractional values, like a rate or fluxed image; photon counts "
            "are needed"
        )
    return whole
