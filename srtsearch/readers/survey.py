"""Telling what kind of input a FITS file is, and which files belong together, for `init`."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from astropy.io import fits

from srtsearch.config.values import Data
from srtsearch.errors import InputError
from srtsearch.readers.fits_file import (
    Image,
    header_number,
    header_word,
    is_fits,
    open_fits,
    read_image,
)
from srtsearch.readers.psf import has_peak
from srtsearch.text import read_text

# Words in a file's name or header that say which of the roles its content allows is meant.
_HINTS = {
    "truth": r"truth",
    "psf": r"psf",
    "mask": r"mask",
    "background": r"bkg|bgd|backgr",
    "exposure": r"expo|expmap|(?<![a-z])exp(?![a-z])",
}
_LABELS = ("OBS_ID", "INSTRUME", "DETNAM")


@dataclass(frozen=True, eq=False)
class Found:
    """`role` is a key of the configuration, or "map" for an exposure or a background."""

    path: Path
    role: str
    header: fits.Header
    total: float = 0.0


def detectors_among(
    paths: Sequence[Path], notes: list[str]
) -> tuple[list[dict[str, Path]], Path | None]:
    """Each detector's files by key, in natural order of their names; and a .par file, if any."""
    roles = defaultdict(list)
    for path in sorted(dict.fromkeys(paths), key=_natural):
        found = _examined(path, notes)
        roles[found.role].append(found)
    roles.pop("truth", None)
    ephemerides, maps = roles.pop("ephemeris", []), roles.pop("map", [])
    if bool(roles.get("counts")) == bool(roles.get("events")):
        if maps:
            raise InputError(f"{maps[0].path}: has fractional values, so it is not photon counts")
        raise InputError("init needs either event lists or images of whole counts, but not both")
    if len(ephemerides) > 1 or (ephemerides and roles.get("counts")):
        raise InputError(
            f"{ephemerides[-1].path}: init takes one .par file, and only with event lists"
        )
    kind = "events" if roles.get("events") else "counts"
    observations = roles.pop(kind)
    for each in maps:
        roles[_map_role(each, observations, notes)].append(each)
    detectors = [{kind: each.path} for each in observations]
    for role, files in roles.items():
        for detector, own in zip(detectors, _paired(observations, files), strict=True):
            detector.update({role: own} if own else {})
    return detectors, ephemerides[0].path if ephemerides else None


def _examined(path: Path, notes: list[str]) -> Found:
    if not is_fits(Data(path)) and path.stat().st_size < 2**20:
        text = read_text(path)
        for role, pattern in (
            ("ephemeris", r"(?im)^\s*PEPOCH\s"),
            ("mask", r"(?i)\b(circle|box|ellipse|polygon|annulus)\b"),
        ):
            if re.search(pattern, text):
                return Found(path, role, fits.Header())
    with open_fits(Data(path)) as hdus:
        images = [hdu for hdu in hdus if hdu.is_image and any(hdu.shape)]
        if not images or ("EVENTS" in hdus and not hdus["EVENTS"].is_image):
            header = hdus[0].header.copy()
            header.update(hdus["EVENTS" if "EVENTS" in hdus else min(len(hdus) - 1, 1)].header)
            return Found(path, "events", header)
    image = read_image(Data(path))
    role = _image_role(image, path)
    if role == "psf" and not has_peak(image):
        notes.append(
            f"{path}: has no peak, so it is no PSF (a map of PSF radii, perhaps); left out"
        )
        role = "truth"
    return Found(path, role, image.header, float(np.nansum(image.values)))


def _image_role(image: Image, path: Path) -> str:
    labels = " ".join(
        [path.name, *(header_word(image.header, key) for key in ("EXTNAME", "HDUNAME", "CONTENT"))]
    )
    hint = next(
        (role for role, pattern in _HINTS.items() if re.search(pattern, labels.lower())), None
    )
    values, unit = np.nan_to_num(image.values), header_word(image.header, "BUNIT")
    whole = (values == np.rint(values)).all()
    # Neighbours differ by their photon noise in counts, and far less in a map.
    noisy = (np.diff(values) ** 2).mean() > values.mean() if values.shape[-1] > 1 else True
    if whole and hint == "exposure" and noisy and np.median(values[values > 0]) < 100:
        return "counts"
    if hint:
        return hint
    if unit in ("ARCSEC", "ARCMIN", "DEG"):
        return "psf"
    if re.fullmatch(r"(CM\W*2\W*)?(S|SEC|SECONDS)(\W*CM\W*2)?", unit):
        return "exposure"
    if whole:
        return "mask" if values.max() == 1 and not noisy else "counts"
    peak = np.unravel_index(values.argmax(), values.shape)[-2:]
    central = (np.abs(np.divide(peak, values.shape[-2:]) - 0.5) < 0.25).all()
    return "psf" if central and values.max() > 10 * np.median(values[values > 0]) else "map"


def _map_role(found: Found, observations: Sequence[Found], notes: list[str]) -> str:
    """A background holds fewer counts than its image, and an exposure in seconds far more."""
    own = [each for each in observations if each.total and _agreement(found, each) > 0]
    if own and 0.01 < found.total / own[0].total < 0.95:
        role = "background"
    elif own and found.total > 100 * own[0].total:
        role = "exposure"
    else:
        raise InputError(
            f"{found.path}: has fractional values, so it is not photon counts; if it is a PSF, "
            "exposure or background, put that word in its name"
        )
    notes.append(f"{found.path}: taken as the {role} of {own[0].path}, by its grid and its sum")
    return role


def _paired(observations: Sequence[Found], files: Sequence[Found]) -> list[Path | None]:
    """One file serves all, unless it belongs to one. Several go by pointing, then by name."""
    scores = np.array([[_agreement(file, each) for file in files] for each in observations])
    if len(files) == 1 and (files[0].role == "psf" or scores.min() >= 0 or scores.max() <= 0):
        return [files[0].path] * len(observations)
    chosen: list[Path | None] = [None] * len(observations)
    left = scores.astype(float)
    for _ in range(min(scores.shape)):
        row, column = np.unravel_index(left.argmax(), left.shape)
        chosen[row], left[row], left[:, column] = files[int(column)].path, -np.inf, -np.inf
    # Short of a file each, only the headers can say whose they are.
    if len(files) != len(observations) and not (
        len(files) < len(observations) and ((scores > 0).sum(axis=0) == 1).all()
    ):
        raise InputError(
            f"{files[0].path}: {len(files)} {files[0].role} files for {len(observations)} "
            "detector(s); give one each, or one for all"
        )
    return chosen


def _agreement(file: Found, observation: Found) -> int:
    """The labels that two headers share, less those in which they differ."""
    pairs: list[tuple[object, object]] = [
        (header_word(file.header, key) or None, header_word(observation.header, key) or None)
        for key in _LABELS
    ]
    if file.role != "psf":
        grids = [
            [header_number(each.header, f"{key}{n}") for key in ("CRVAL", "CRPIX") for n in "12"]
            for each in (file, observation)
        ]
        if None not in (*grids[0], *grids[1]):
            pairs += [(True, bool(np.ptp(np.array(grids, float), axis=0).max() < 1e-5))] * 2
    return sum(1 if ours == theirs else -1 for ours, theirs in pairs if None not in (ours, theirs))


def _natural(path: Path) -> list[str]:
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", str(path))]
