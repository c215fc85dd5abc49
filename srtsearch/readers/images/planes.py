"""What the third axis of a cube is."""

import re
from contextlib import suppress

import numpy as np
from astropy import units

from srtsearch.config.values import Data
from srtsearch.readers.fits_file import Image, header_number, header_word, open_fits

TABLES = ("EBOUNDS", "ENERGIES")


def axis_kind(data: Data, image: Image) -> str:
    """Either "energy" or "time" if the file says so, and otherwise "phase"."""
    kind = header_word(image.header, "CTYPE3")
    if image.values.ndim < 3 or "PHASE" in kind:
        return "phase"
    if (
        re.match(r"(LOG|PHOTON)?.{0,4}ENER|FREQ|WAVE|PI$|PHA$|CHAN", kind)
        or energies(data, image) is not None
    ):
        return "energy"
    return "time" if re.match("TIME|MJD", kind) else "phase"


def energies(data: Data, image: Image) -> np.ndarray | None:
    """Each plane's middle energy in keV, from a table in the file or else from the header."""
    planes = image.values.size // (image.values.shape[-2] * image.values.shape[-1])
    if data.path:
        with open_fits(data) as hdus:
            for table in (hdu for hdu in hdus if hdu.name in TABLES and not hdu.is_image):
                columns = [
                    c for c in table.columns if c.name.upper() in ("E_MIN", "E_MAX", "ENERGY")
                ]
                if columns and len(table.data) == planes:
                    # OGIP's unit for the bounds, and Fermi's for a list of energies.
                    usual = "keV" if len(columns) > 1 else "MeV"
                    kev = [table.data[c.name] * (_kev(c.unit or usual) or np.nan) for c in columns]
                    if np.isfinite(kev).all():
                        return np.mean(kev, axis=0, dtype=float)
    first, step, pixel = (
        header_number(image.header, f"{key}3") for key in ("CRVAL", "CDELT", "CRPIX")
    )
    unit = _kev(header_word(image.header, "CUNIT3"))
    if first is None or not step or not unit:
        return None
    offsets = step * (np.arange(1, planes + 1) - (1 if pixel is None else pixel))
    logarithmic = header_word(image.header, "CTYPE3").endswith("-LOG")
    return unit * (first * np.exp(offsets / first) if logarithmic else first + offsets)


def _kev(unit: str) -> float | None:
    with suppress(ValueError):
        return float(units.Unit(_SPELLINGS.get(unit.strip().upper(), unit)).to("keV"))
    return None


_SPELLINGS = {name.upper(): name for name in ("eV", "keV", "MeV", "GeV", "TeV")}
