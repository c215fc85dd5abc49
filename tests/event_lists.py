"""Small event lists, as missions write them."""

import numpy as np
from astropy.io import fits

from srtsearch.config.loading import load_config
from srtsearch.readers.cubes import CubeReader

FIELD = {"x": 100, "y": 200, "size": [8, 6]}
PIXEL = 2 / 3600


def write(
    path,
    columns,
    keys=None,
    gtis=(),
    reference=(100, 200),
    sky=(30.0, 60.0),
    options=None,
    extra=(),
):
    made = []
    for name, values in columns.items():
        values, own = np.asarray(values), dict((options or {}).get(name, {}))
        if name.upper() in ("X", "Y") and reference:
            axis = "XY".index(name.upper())
            own.update(coord_type=("RA---TAN", "DEC--TAN")[axis], coord_inc=(-PIXEL, PIXEL)[axis])
            own.update(coord_ref_point=reference[axis], coord_ref_value=sky[axis])
        made.append(
            fits.Column(name, "J" if values.dtype.kind == "i" else "D", array=values, **own)
        )
    table = fits.BinTableHDU.from_columns(made, name="EVENTS")
    table.header.update({"TIMEREF": "SOLARSYSTEM", "MJDREF": 50000.0} | (keys or {}))
    hdus = [fits.PrimaryHDU(), table]
    for name, rows, header in gtis:
        edges = zip(("START", "STOP"), np.transpose(rows), strict=True)
        hdus.append(
            fits.BinTableHDU.from_columns(
                [fits.Column(n, "D", array=v) for n, v in edges], name=name
            )
        )
        hdus[-1].header.update(header)
    fits.HDUList([*hdus, *extra]).writeto(path)
    return path


def at_centre(**columns):
    count = len(next(iter(columns.values())))
    return {"X": np.full(count, 100.0), "Y": np.full(count, 200.0), **columns}


def cubes(*files, top=None, **events):
    detectors = {f"d{index}": {"events": file} for index, file in enumerate(files)}
    settings = {"detectors": detectors, "events": {"field": FIELD, **events}} | (top or {})
    return CubeReader(load_config(settings)).read("all")


def per_phase(loaded):
    return loaded.first.values.sum(axis=(1, 2)).tolist()
