"""Opening FITS files, and reading images with their sky coordinates."""

import math
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning
from astropy.wcs import WCS

from srtsearch import limits
from srtsearch.config.values import Data
from srtsearch.errors import InputError
from srtsearch.text import unreadable

_FITS_ERRORS = (AstropyWarning, fits.VerifyError)


@dataclass(frozen=True, eq=False)
class Image:
    """Pixel values as floats, with the header they came with and a name for messages."""

    values: np.ndarray
    header: fits.Header
    name: str

    @cached_property
    def wcs(self) -> WCS | None:
        """The coordinates of the first two axes, if the header has any."""
        if "CRPIX1" not in self.header or not self.header.get("CTYPE1"):
            return None
        try:
            with warnings.catch_warnings(action="ignore", category=AstropyWarning):
                return WCS(self.header, naxis=2)
        except (ValueError, KeyError, MemoryError) as error:
            reason = str(error).strip().splitlines()[-1]
            raise InputError(
                f"{self.name}: its WCS is broken ({reason}); mend or remove it"
            ) from error


@contextmanager
def open_fits(data: Data) -> Iterator[fits.HDUList]:
    """Whatever goes wrong while the file is read becomes one line that names it."""
    assert data.path is not None
    try:
        file = data.path.open("rb")
    except OSError as error:
        raise unreadable(data.path, error) from error
    try:
        with file, warnings.catch_warnings(action="ignore", category=AstropyWarning):
            warnings.filterwarnings("error", "File may have been truncated")
            with fits.open(file) as hdus:
                yield hdus
    except InputError:
        raise
    except (OSError, EOFError, ValueError, TypeError, KeyError, zlib.error, *_FITS_ERRORS) as error:
        reason = str(error).split(".")[0].split(",")[0].strip()
        raise InputError(
            f"{data}: not a whole FITS file ({reason}); fetch or write it again"
        ) from error


def named_hdu(hdus: fits.HDUList, data: Data) -> Any:
    """The HDU that `file.fits[NAME]` or `file.fits[1]` asks for."""
    assert data.extension is not None
    try:
        return hdus[int(data.extension) if data.extension.isdigit() else data.extension]
    except (KeyError, IndexError):
        names = ", ".join(hdu.name or str(index) for index, hdu in enumerate(hdus))
        raise InputError(f"{data}: no such extension; the file has {names}") from None


def read_image(data: Data, limit: int = limits.CUBE_VALUES) -> Image:
    """The named extension, or else the first that holds an image."""
    if data.array is not None:
        _check_size(data, data.array.shape, limit)
        return Image(_floats(data.array), data.header or fits.Header(), str(data))
    with open_fits(data) as hdus:
        candidates = [named_hdu(hdus, data)] if data.extension else hdus
        hdu = next((hdu for hdu in candidates if hdu.is_image and any(hdu.shape)), None)
        if hdu is None:
            raise InputError(f"{data}: holds no image; an event list goes under the key 'events'")
        _check_size(data, hdu.shape, limit)
        return Image(_floats(hdu.data), hdu.header.copy(), str(data))


def read_plane(data: Data) -> Image:
    """A two-dimensional image. Leading axes of length 1 are dropped."""
    image = read_image(data)
    if math.prod(image.values.shape[:-2]) != 1:
        raise InputError(f"{data}: expected one image, got shape {image.values.shape}")
    return Image(image.values.reshape(image.values.shape[-2:]), image.header, image.name)


def size_text(shape: tuple[int, ...]) -> str:
    """An image's size as a FITS viewer gives it: width first."""
    return f"{shape[-1]} x {shape[-2]} pixels"


def _check_size(data: Data, shape: tuple[int, ...], limit: int) -> None:
    if len(shape) < 2 or 0 in shape:
        raise InputError(f"{data}: expected an image, got shape {shape}")
    if math.prod(shape) > limit:
        raise InputError(
            f"{data}: {math.prod(shape)} values exceed the limit of {limit}; crop or rebin"
        )


def _floats(values: np.ndarray) -> np.ndarray:
    return np.array(values, dtype=np.float64)
