"""FITS region tables, written out as CIAO's algebra."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

from srtsearch.data.coordinates import is_celestial
from srtsearch.readers.fits_file import column_wcs
from srtsearch.readers.sky import pixel_arcsec

# How many of a row's places, radii and angles each shape uses.
USED = {
    "circle": (1, 1, 0),
    "annulus": (1, 2, 0),
    "ellipse": (1, 2, 1),
    "elliptannulus": (1, 4, 2),
    "box": (1, 2, 0),
    "rotbox": (1, 2, 1),
    "rectangle": (2, 0, 0),
    "rotrectangle": (2, 0, 1),
    "sector": (1, 0, 2),
    "pie": (1, 2, 2),
    "field": (0, 0, 0),
}


def is_region_table(hdu: Any) -> bool:
    if not isinstance(hdu, fits.BinTableHDU):
        return False
    return {"SHAPE", "X", "Y"} <= {name.upper() for name in hdu.columns.names}


def table_text(hdu: Any, on_sky: bool = True) -> str:
    """The rows of one COMPONENT intersect, and the components add up.

    With `on_sky`, a table that says where its X and Y point is put there, whatever the image's
    physical coordinates are.
    """
    names = [name.upper() for name in hdu.columns.names]
    columns = names.index("X") + 1, names.index("Y") + 1
    wcs = column_wcs(hdu.header, columns, "a region table") if on_sky else None
    components = defaultdict(list)
    for index, values in enumerate(hdu.data):
        row = {name: np.ravel(value) for name, value in zip(names, values, strict=True)}
        component = row["COMPONENT"][0] if "COMPONENT" in row else index
        components[component].append(_shape(row, wcs if is_celestial(wcs) else None))
    frame = "icrs" if is_celestial(wcs) else "physical"
    return "\n".join([frame, *("*".join(shapes) for shapes in components.values())])


def _shape(row: Mapping[str, np.ndarray], wcs: WCS | None) -> str:
    name = "".join(row["SHAPE"].astype(str)).strip().lower()
    x, y = row["X"].astype(float), row["Y"].astype(float)
    radii, angles = (np.append(row.get(key, []), np.zeros(4)) for key in ("R", "ROTANG"))
    places, sizes, turns = USED.get(name.lstrip("!"), (1, 0, 0))
    if name.endswith("polygon"):
        # The list is padded after its first corner comes again, or with NaN.
        ends = np.isnan(x) | ((x == x[0]) & (y == y[0]) & (np.arange(len(x)) > 2))
        places = int(ends.argmax()) if ends.any() else len(x)
    elif name.endswith("pie") and not np.nan_to_num(radii).any():
        sizes = 0
    elif name.endswith("box") and np.isfinite(angles[0]):
        # Some programs turn a plain box.
        turns = 1
    x, y, radii = x[:places], y[:places], radii[:sizes]
    if wcs and (arcsec := pixel_arcsec(wcs)) is not None:
        sky = wcs.pixel_to_world(x - 1, y - 1).icrs
        x, y, radii = sky.ra.deg, sky.dec.deg, radii * arcsec[1] / 3600
    numbers = [*np.column_stack([x, y]).ravel(), *radii, *angles[:turns]]
    return f"{name}({','.join(str(float(each)) for each in numbers)})"
