"""The files that compare a sweep's bands, and what each band keeps for that."""

import io
import zipfile
from pathlib import Path

import numpy as np
from astropy.io import fits

from srtsearch.analysis.bands import Matched, Portrait
from srtsearch.search.trial import Pair
from srtsearch.store.atomic import json_bytes
from srtsearch.store.images import ascii_text, fits_bytes, wcs_header


def matched_files(folder: Path, matched: Matched) -> dict[Path, bytes]:
    header, names = wcs_header(matched.grid.wcs), list(map(ascii_text, matched.images))
    hardness = fits.PrimaryHDU(matched.hardness, header)
    hardness.header.update(SOFT=(names[0], "S in (H - S) / (H + S)"), HARD=(names[-1], "H"))
    hdus = [hardness, fits.ImageHDU(matched.hardness_error, header, "ERROR")]
    for number, (name, image) in enumerate(zip(names, matched.images.values(), strict=True), 1):
        hdus.append(fits.ImageHDU(image, header, f"MATCHED{number}"))
        hdus[-1].header["BAND"] = name
    return {
        folder / "hardness.fits": fits_bytes(*hdus),
        folder / "bands.json": json_bytes(matched.record),
    }


def portrait_bytes(portrait: Portrait, pair: Pair) -> bytes:
    buffer = io.BytesIO()
    np.savez(buffer, pair=pair, **vars(portrait))
    return buffer.getvalue()


def read_portrait(path: Path, pair: Pair) -> Portrait | None:
    """None unless it is there, whole, and of this pair."""
    try:
        with path.open("rb") as file, np.load(file) as arrays:
            parts = dict(arrays)
        return Portrait(**parts) if tuple(parts.pop("pair")) == pair else None
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        return None
