"""The files that compare a sweep's bands, and what each band keeps for that."""

from pathlib import Path

from astropy.io import fits

from srtsearch.analysis.bands import Matched, Portrait
from srtsearch.readers.sky import wcs_header
from srtsearch.search.trial import Pair
from srtsearch.store.arrays import arrays_bytes, read_arrays
from srtsearch.store.atomic import json_bytes
from srtsearch.store.images import ascii_text, fits_bytes


def matched_files(folder: Path, matched: Matched) -> dict[Path, bytes]:
    header, names = wcs_header(matched.grid.wcs), list(map(ascii_text, matched.images))
    hardness = fits.PrimaryHDU(matched.hardness, header)
    hardness.header.update(SOFT=(names[0], "S in (H - S) / (H + S)"), HARD=(names[-1], "H"))
    hdus = [hardness, fits.ImageHDU(matched.hardness_error, header, "ERROR")]
    for number, (name, image) in enumerate(zip(names, matched.images.values(), strict=True), 1):
        hdus.append(fits.ImageHDU(image, header, f"MATCHED{number}"))
        hdus[-1].header["BAND"] = name
    for name, image in zip(("INDEX", "INDEX_ERROR"), matched.index or (), strict=False):
        hdus.append(fits.ImageHDU(image, header, name))
    return {
        folder / "hardness.fits": fits_bytes(*hdus),
        folder / "bands.json": json_bytes(matched.record),
    }


def portrait_bytes(portrait: Portrait, pair: Pair) -> bytes:
    return arrays_bytes(pair=pair, **vars(portrait))


def read_portrait(path: Path, pair: Pair) -> Portrait | None:
    """None unless it is there, whole, and of this pair."""
    parts = read_arrays(path)
    return Portrait(**parts) if tuple(parts.pop("pair", ())) == pair else None
