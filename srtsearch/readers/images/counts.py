"""A detector's count images."""

import math
from collections.abc import Sequence

import numpy as np

from srtsearch import limits
from srtsearch.config.values import Data
from srtsearch.errors import InputError
from srtsearch.readers.fits_file import Image, read_image, read_plane, tell_choice
from srtsearch.readers.grid import corners, mapping
from srtsearch.readers.images.planes import axis_kind, energies
from srtsearch.readers.sky import check_same_size


def read_counts(
    files: Sequence[Data], energy: tuple[float, float] | None, notes: list[str]
) -> Image:
    """A cube `[p, y, x]` of whole numbers or NaN, from a cube, an image, or an image per phase."""
    first = read_plane(files[0]) if len(files) > 1 else read_image(files[0])
    tell_choice(first, notes)
    if (kind := axis_kind(files[0], first)) != "phase":
        first = _summed(files[0], first, kind, energy, notes)
    elif energy:
        notes.append(
            f"{first.name}: has no energy axis, so the band's energy selects nothing in it"
        )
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
        ends = corners(shape)
        if not (offset := np.abs(mapping(image, first)(ends) - ends).max()) < 1:
            raise InputError(
                f"{image.name}: offset by {offset:.2f} pixels on the sky from {first.name}; "
                "the phases of one detector must share a grid"
            )
        planes.append(_photons(image))
    return Image(np.reshape(planes, (phases, *shape[-2:])), first.header, first.name)


def _summed(
    data: Data, cube: Image, kind: str, energy: tuple[float, float] | None, notes: list[str]
) -> Image:
    """A plane belongs to the band that holds its middle."""
    planes = _photons(cube).reshape(-1, *cube.values.shape[-2:])
    chosen = np.ones(len(planes), bool)
    if energy and kind == "energy":
        if (kev := energies(data, cube)) is None:
            raise InputError(
                f"{cube.name}: does not say its planes' energies; leave out the band's energy"
            )
        chosen = (kev >= energy[0]) & (kev < energy[1])
        if not chosen.any():
            raise InputError(
                f"{cube.name}: no plane is in the band; their middles are {kev.min():.4g} to "
                f"{kev.max():.4g} keV"
            )
    notes.append(
        f"{cube.name}: its third axis is {kind}, not phase; summed {chosen.sum()} of {len(planes)} "
        "planes"
    )
    return Image(planes[chosen].sum(axis=0), cube.header, cube.name)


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
