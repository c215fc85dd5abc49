"""What the planes of a cube are, as far as its tables and its header say."""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.io import fits

from srtsearch.config.values import Data
from srtsearch.errors import InputError
from srtsearch.readers.fits_file import Image, header_number, header_word, open_fits
from srtsearch.readers.units import size_in

# The columns that bound a plane, or give its middle, in OGIP's, Fermi's and gammapy's tables.
ENERGY = r"(E|ENERGY|ENERGY_TRUE|ENERG)_(MIN|MAX|LO|HI)", r"ENERGY(_TRUE)?"
PHASE = r"PHASE_(MIN|MAX|LO|HI)"
KINDS = {
    "phase": r".*PHAS.*",
    "energy": r"(LOG|PHOTON)?.{0,4}(ENER|FREQ|WAVE|CHAN).*|PI|PHA|E_M(IN|AX).*",
    "time": r"(TIME|MJD|T_?START|T_MIN|UTC).*|TT|TDB",
    # What programs write for an axis of which they know nothing.
    "": r"|LINEAR|PIXELS?|PHYSICAL|UNKNOWN|NONE|Z|AXIS_?3",
}
# Each column's values and unit.
Columns = Mapping[str, tuple[np.ndarray, str | None]]


@dataclass(frozen=True, eq=False)
class Planes:
    """
    Attributes:
        kind: "phase", "energy", "time", the file's own word for another axis, or "" if the file
            does not say.
        kev, phases, live: Each plane's middle energy, edges of phase and live fraction, if known.
    """

    kind: str
    kev: np.ndarray | None = None
    phases: np.ndarray | None = None
    live: np.ndarray | None = None

    def within(self, energy: tuple[float, float], name: str) -> np.ndarray:
        """A plane belongs to the band that holds its middle."""
        if self.kev is None:
            raise InputError(
                f"{name}: does not say its planes' energies; leave out the band's energy"
            )
        chosen = (self.kev >= energy[0]) & (self.kev < energy[1])
        if not chosen.any():
            raise InputError(
                f"{name}: no plane is in the band; their middles are {self.kev.min():.4g} to "
                f"{self.kev.max():.4g} keV"
            )
        return chosen


def planes_of(data: Data, image: Image) -> Planes:
    """The leading axes count as one, in the order of a table's rows."""
    if image.values.ndim < 3:
        return Planes("")
    header, count = image.header, math.prod(image.values.shape[:-2])
    # The axis that has the planes is the third, or the last if only that has several.
    axis = 3 + int(np.argmax(image.values.shape[-3::-1]))
    word = header_word(header, f"CTYPE{axis}") or header_word(header, "AXCOLS1")
    if re.match(r"RA--|DEC-|[GE]LON|[GE]LAT", word):
        raise InputError(f"{image.name}: its axis {axis} is on the sky; put the sky's axes first")
    columns = _axis_table(data, header, count)
    kev = _table_energies(columns)
    if kev is None:
        kev = _header_energies(header, axis, count)
    if len(edges := _named(columns, PHASE)) == 2:
        phases = np.sort(np.transpose([columns[name][0] for name in edges]))
        return Planes("phase", kev, phases, columns["LIVE"][0] if "LIVE" in columns else None)
    kind = _kind(word) or _kind(next((name for name in columns if name != "CHANNEL"), ""))
    if kind != "phase" and kev is not None:
        return Planes("energy", kev)
    if not kind and size_in("s", header.get(f"CUNIT{axis}")):
        return Planes("time")
    return Planes(kind)


def _kind(word: str) -> str:
    known = (kind for kind, pattern in KINDS.items() if re.fullmatch(pattern, word))
    return next(known, word.lower())


def _axis_table(data: Data, header: fits.Header, count: int) -> Columns:
    """The columns of the table that has a row for each plane, and names itself as theirs."""
    if data.path is None:
        return {}
    with open_fits(data) as hdus:
        own = header_word(header, "BANDSHDU")
        pattern = re.escape(own) if own else r"EBOUNDS|ENERGIES|PHASES|TIMES|(\w+_)?BANDS"
        tables = [hdu for hdu in hdus if not hdu.is_image and re.fullmatch(pattern, hdu.name)]
        for table in tables:
            if table.header["NAXIS2"] == count:
                return dict(_numbers(table))
    return {}


def _numbers(table: Any) -> Iterator[tuple[str, tuple[np.ndarray, str | None]]]:
    for column in table.columns:
        values = table.data[column.name]
        if values.dtype.kind in "iuf" and values.size == len(values):
            yield column.name.upper(), (np.array(values, float).ravel(), column.unit)


def _named(columns: Columns, pattern: str) -> list[str]:
    return [name for name in columns if re.fullmatch(pattern, name)]


def _table_energies(columns: Columns) -> np.ndarray | None:
    # OGIP's unit for the bounds, and Fermi's for a list of energies.
    for pattern, usual in zip(ENERGY, ("keV", "MeV"), strict=True):
        found = [columns[name] for name in _named(columns, pattern)]
        kev = [values * (size_in("keV", unit or usual) or np.nan) for values, unit in found]
        if kev and np.isfinite(kev).all():
            return np.mean(kev, axis=0)
    return None


def _header_energies(header: fits.Header, axis: int, count: int) -> np.ndarray | None:
    first, step, pixel = (
        header_number(header, f"{key}{axis}") for key in ("CRVAL", "CDELT", "CRPIX")
    )
    step = step or header_number(header, f"CD{axis}_{axis}")
    unit = size_in("keV", header.get(f"CUNIT{axis}"))
    if first is None or not step or not unit:
        return None
    offsets = step * (np.arange(1, count + 1) - (1 if pixel is None else pixel))
    if header_word(header, f"CTYPE{axis}").endswith("-LOG"):
        return unit * first * np.exp(offsets / first)
    return unit * (first + offsets)
