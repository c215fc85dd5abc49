"""Telling what kind of input a FITS file is, for `init`."""

import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from srtsearch.config.values import Data
from srtsearch.errors import InputError
from srtsearch.readers.fits_file import open_fits, read_image

# Words in a file's name or header that give its role away.
_HINTS = {
    "psf": r"psf",
    "mask": r"mask",
    "exposure": r"expo|expmap|(?<![a-z])exp(?![a-z])",
    "background": r"bkg|bgd|backgr",
    "truth": r"truth",
}


def files_by_role(paths: Sequence[Path]) -> dict[str, list[Path]]:
    """The files under the detector key that each belongs to, in natural order of their names."""
    roles = defaultdict(list)
    for path in sorted(dict.fromkeys(paths), key=_natural):
        roles[_role(path)].append(path)
    roles.pop("truth", None)
    if bool(roles.get("counts")) == bool(roles.get("events")):
        raise InputError("init needs either event lists or images of whole counts, but not both")
    return dict(roles)


def _role(path: Path) -> str:
    with open_fits(Data(path)) as hdus:
        images = [hdu for hdu in hdus if hdu.is_image and any(hdu.shape)]
        if not images or ("EVENTS" in hdus and not hdus["EVENTS"].is_image):
            return "events"
        labels = [
            path.name,
            *(images[0].header.get(key, "") for key in ("EXTNAME", "HDUNAME", "CONTENT")),
        ]
    for role, pattern in _HINTS.items():
        if re.search(pattern, " ".join(map(str, labels)).lower()):
            return role
    values = np.nan_to_num(read_image(Data(path)).values)
    if (values == np.rint(values)).all():
        return "counts"
    if values.ndim == 2 and values.max() > 10 * np.median(values):
        return "psf"
    raise InputError(
        f"{path}: has fractional values, so it is not photon counts; if it is a PSF, exposure or "
        "background, put that word in its name"
    )


def _natural(path: Path) -> list[str]:
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", str(path))]
