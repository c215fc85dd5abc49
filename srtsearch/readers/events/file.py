"""An OGIP event list, read a block of rows at a time."""

import bz2
import gzip
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from itertools import product
from typing import IO, Any

import numpy as np
from astropy import units
from astropy.io import fits
from astropy.wcs import WCS

from srtsearch.config.values import Data
from srtsearch.errors import InputError
from srtsearch.readers.fits_file import header_number, header_word, named_hdu, open_fits, wcs_from

BLOCK_BYTES = 2**22
DAY = 86400


@dataclass(frozen=True, eq=False)
class GoodTime:
    """One extension's `[start, stop]` rows in seconds, and the CCD they apply to, if it says."""

    name: str
    ccd: int | None
    intervals: np.ndarray


class EventFile:
    """Column names are upper case here, whatever they are in the file."""

    def __init__(self, data: Data) -> None:
        if data.path is None:
            raise InputError("events: expected a file name, not an array")
        self.data, self.name = data, str(data)
        with open_fits(data) as hdus:
            table = _event_table(hdus, data)
            self.header = hdus[0].header.copy()
            self.header.update(table.header)
            self._columns = {column.name.upper(): column for column in table.columns}
            self._numbers = {name: index for index, name in enumerate(self._columns, 1)}
            self._layout = table.columns.dtype.newbyteorder(">")
            self._start, self.rows = table.fileinfo()["datLoc"], table.header["NAXIS2"]
            self.good_times = [self._good_time(hdu) for hdu in hdus if _is_good_time(hdu)]
            self.region_rows = [row for hdu in hdus for row in _region_rows(hdu)]

    def find(self, *names: str) -> str | None:
        """The first of these columns that the file has."""
        return next((name for name in names if name in self._columns), None)

    def unit(self, name: str) -> str:
        return str(self._columns[name].unit or "").strip()

    def is_whole(self, name: str) -> bool:
        return self._layout[self._columns[name].name].kind in "iu"

    def blocks(self, names: Sequence[str]) -> Iterator[dict[str, np.ndarray]]:
        """Columns as floats, scaled, with NaN for nulls. TIME is in seconds, with TIMEZERO."""
        size = self._layout.itemsize
        step = max(BLOCK_BYTES // size, 1)
        with open_fits(self.data), self._open() as file:
            file.seek(self._start)
            for first in range(0, self.rows, step):
                rows = np.frombuffer(
                    file.read(step * size), self._layout, min(step, self.rows - first)
                )
                yield {name: self._values(rows, name) for name in names}

    @cached_property
    def wcs(self) -> WCS | None:
        """From the pixel values in X and Y, less 1, to the sky; None if the file does not say."""
        if not (self.find("X") and self.find("Y")):
            return None
        header, numbers = fits.Header(), [self._numbers[name] for name in "XY"]
        for axis, column in enumerate(numbers, 1):
            keys = {f"{theirs}{column}": f"{ours}{axis}" for theirs, ours in _WCS_KEYS.items()}
            for (other, second), (theirs, ours) in product(
                enumerate(numbers, 1), _MATRIX_KEYS.items()
            ):
                keys[f"{theirs}{column}_{second}"] = f"{ours}{axis}_{other}"
            header.update(
                {ours: self.header[key] for key, ours in keys.items() if key in self.header}
            )
        needed = [f"{key}{axis}" for key in ("CRPIX", "CRVAL", "CDELT") for axis in "12"]
        if not all(
            key in header for key in needed[: 4 if "CD1_1" in header or "CD1_2" in header else 6]
        ):
            return None
        header.setdefault("CTYPE1", "RA---TAN")
        header.setdefault("CTYPE2", "DEC--TAN")
        header["RADESYS"] = self.frame
        if self.frame.startswith("FK") and "EQUINOX" in self.header:
            header["EQUINOX"] = self.header["EQUINOX"]
        return wcs_from(header, f"{self.name}: the WCS of its X and Y columns")

    @property
    def frame(self) -> str:
        unnamed = "FK4" if (header_number(self.header, "EQUINOX") or 2000) < 1984 else "ICRS"
        return (
            header_word(self.header, "RADESYS") or header_word(self.header, "RADECSYS") or unnamed
        )

    @property
    def frame_seconds(self) -> float:
        """How finely times are recorded; 0 if the file does not say."""
        return (header_number(self.header, "TIMEDEL") or 0) * self._time_unit(self.header)

    @property
    def stamp_offset(self) -> float:
        """The seconds from a time stamp to the middle of its frame."""
        place = header_number(self.header, "TIMEPIXR")
        return 0.0 if place is None else (0.5 - place) * self.frame_seconds

    @property
    def reference_mjd(self) -> Fraction | None:
        """Exact, because a float's MJD is only good to a microsecond."""
        keys = ("MJDREFI", "MJDREFF") if "MJDREFI" in self.header else ("MJDREF",)
        if keys[0] not in self.header:
            return None
        return sum((Fraction(str(self._number(self.header, key))) for key in keys), Fraction())

    @property
    def is_barycentred(self) -> bool:
        place = str(self.header.get("TIMEREF", self.header.get("TREFPOS", ""))).upper()
        return (
            place in ("SOLARSYSTEM", "BARYCENTER") if place else self.header.get("TIMESYS") == "TDB"
        )

    def _open(self) -> IO[bytes] | gzip.GzipFile:
        assert self.data.path is not None
        with self.data.path.open("rb") as file:
            magic = file.read(2)
        openers: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZ": bz2.open, b"SI": open}
        if magic not in openers:
            raise InputError(f"{self.name}: unpack it first; only gzip and bzip2 are read directly")
        return openers[magic](self.data.path, "rb")

    def _values(self, rows: np.ndarray, name: str) -> np.ndarray:
        column = self._columns[name]
        stored = rows[column.name]
        if stored.ndim != 1 or stored.dtype.kind not in "iuf":
            raise InputError(f"{self.name}: column {name} must hold one number per event")
        values = stored.astype(float) * (column.bscale or 1) + (column.bzero or 0)
        if column.null is not None and stored.dtype.kind != "f":
            values[stored == column.null] = np.nan
        return self._seconds(values, self.header, column.unit) if name == "TIME" else values

    def _seconds(
        self, times: np.ndarray, header: fits.Header, column_unit: str | None
    ) -> np.ndarray:
        keys = ("TIMEZERO", "TIMEZERI", "TIMEZERF", "TIMEOFFS")
        own = header if any(key in header for key in keys) else self.header
        zero = sum(self._number(own, key) for key in (keys[1:3] if keys[1] in own else keys[:1]))
        # TIMEOFFS is the FITS standard's name for the same thing, and some files have both.
        if (offset := self._number(own, "TIMEOFFS")) != zero:
            zero += offset
        return times * self._time_unit(header, column_unit) + zero * self._time_unit(own)

    def _time_unit(self, header: fits.Header, column_unit: str | None = None) -> float:
        """In seconds. A column's own unit comes before the header's."""
        stated = header_word(header, "TIMEUNIT") or header_word(self.header, "TIMEUNIT") or "s"
        for name in (str(column_unit or "").strip().lower(), stated.lower()):
            for spelling in (
                name,
                name.removesuffix("s"),
                name.removesuffix("s").replace("sec", "s"),
            ):
                with suppress(ValueError):
                    return float(units.Unit(spelling).to("s"))
        raise InputError(
            f"{self.name}: its TIMEUNIT, {stated!r}, is not a unit of time; correct it"
        )

    def _number(self, header: fits.Header, key: str) -> float:
        value = header_number(header, key) if key in header else 0.0
        if value is None:
            raise InputError(f"{self.name}: its keyword {key} is not a number; correct it")
        return value

    def _good_time(self, hdu: Any) -> GoodTime:
        intervals = np.column_stack([hdu.data["START"], hdu.data["STOP"]]).astype(float)
        ccd = hdu.header.get("CCD_ID", hdu.header.get("CCDID"))
        if ccd is None and hdu.name.removeprefix("STDGTI").isdigit():
            ccd = hdu.name.removeprefix("STDGTI")
        return GoodTime(
            hdu.name,
            ccd and int(ccd),
            self._seconds(intervals, hdu.header, hdu.columns["START"].unit),
        )


_WCS_KEYS = {
    "TCTYP": "CTYPE",
    "TCRPX": "CRPIX",
    "TCRVL": "CRVAL",
    "TCDLT": "CDELT",
    "TCUNI": "CUNIT",
    "TCROT": "CROTA",
}
_MATRIX_KEYS = {"TP": "PC", "TPC": "PC", "TC": "CD", "TCD": "CD"}


def _event_table(hdus: fits.HDUList, data: Data) -> Any:
    candidates = [named_hdu(hdus, data)] if data.extension else hdus
    tables = [hdu for hdu in candidates if type(hdu) is fits.BinTableHDU and not _is_good_time(hdu)]
    if not tables:
        raise InputError(f"{data}: holds no event table; an image goes under the key 'counts'")
    return next((table for table in tables if table.name == "EVENTS"), tables[0])


def _is_good_time(hdu: Any) -> bool:
    if not isinstance(hdu, fits.BinTableHDU):
        return False
    named = "GTI" in hdu.name or hdu.header.get("HDUCLAS1") == "GTI"
    return named and {"START", "STOP"} <= {name.upper() for name in hdu.columns.names}


def _region_rows(hdu: Any) -> list[dict[str, Any]]:
    """The shapes in X and Y that the events were cut to."""
    if not isinstance(hdu, fits.BinTableHDU) or not hdu.name.startswith("REG"):
        return []
    names = [name.upper() for name in hdu.columns.names]
    if not {"SHAPE", "X", "Y"} <= set(names):
        return []
    return [
        {name: np.array(value) for name, value in zip(names, row, strict=True)} for row in hdu.data
    ]
