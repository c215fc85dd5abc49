"""A detector's mask, exposure and background, each a number or an image."""

from dataclasses import dataclass

import numpy as np

from srtsearch.config.detectors import Detector
from srtsearch.config.values import Data
from srtsearch.errors import InputError
from srtsearch.readers.fits_file import Image, read_plane
from srtsearch.readers.sky import check_alignment, check_same_size


@dataclass(frozen=True, eq=False)
class Maps:
    """`good` and `background` lie on the detector's grid, `exposure` on the sky's."""

    good: np.ndarray
    background: np.ndarray
    exposure: np.ndarray
    exposure_unit: str


def read_maps(
    key: str, detector: Detector, counts: Image, sky: tuple[int, int], notes: list[str]
) -> Maps:
    field = counts.values.shape[1:]
    spare = np.subtract(sky, field)
    padding = [(extra // 2, extra - extra // 2) for extra in spare]
    window = tuple(slice(low, low + size) for (low, _), size in zip(padding, field, strict=True))

    def load(given: float | Data, may_cover_sky: bool = False) -> Image:
        if not isinstance(given, Data):
            return Image(np.full(field, given), counts.header[:0], key)
        image = read_plane(given)
        covers_sky = may_cover_sky and image.values.shape == sky
        if not covers_sky:
            check_same_size(image, counts)
        if note := check_alignment(image, counts, padding[0][0] if covers_sky else 0):
            notes.append(note)
        if np.isinf(image.values).any() or (image.values < 0).any():
            raise InputError(f"{image.name}: has negative or infinite values; use 0 or NaN to mask")
        return image

    exposure_image = load(detector.exposure, may_cover_sky=True)
    exposure = np.nan_to_num(exposure_image.values)
    if exposure.shape != sky:
        exposure = np.pad(exposure, padding, mode="edge")
    background = load(detector.background).values

    good = np.nan_to_num(load(detector.mask or 1.0).values) != 0
    for reason, bad in (
        ("NaN counts", np.isnan(counts.values).any(axis=0)),
        ("no exposure", exposure[window] == 0),
        ("NaN background", np.isnan(background)),
    ):
        if (bad & good).any():
            notes.append(f"{key}: masked {(bad & good).sum()} pixels with {reason}")
        good &= ~bad
    if not good.any():
        raise InputError(
            f"{key}: no pixel is left; non-zero is good in a mask, and exposure must be above 0"
        )
    unit = str(exposure_image.header.get("BUNIT", "")).strip()
    return Maps(good, np.where(good, background, 0.0), exposure, unit)
