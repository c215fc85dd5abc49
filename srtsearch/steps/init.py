"""`init`: a first configuration for the given files."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from srtsearch.calibration.pulse import SIGNIFICANT, LightCurve
from srtsearch.config.loading import load_text
from srtsearch.config.values import Data
from srtsearch.config.writing import commented, inline, new_config_path, relative
from srtsearch.errors import InputError
from srtsearch.readers.cubes import CubeReader
from srtsearch.readers.events.binning import PHASE_COLUMNS
from srtsearch.readers.events.file import EventFile
from srtsearch.readers.events.grid import densest_spot, position_columns
from srtsearch.readers.missions import mission_of
from srtsearch.readers.sky import pixel_arcsec
from srtsearch.readers.survey import files_by_role
from srtsearch.steps.common import PathLike, announce
from srtsearch.steps.load import load_band
from srtsearch.store.atomic import write_files

Roles = Mapping[str, list[Path]]
STAND_IN_FWHM = 3.0


def init(*files: PathLike, output: PathLike = "srtsearch.yaml") -> Path:
    """Write a commented configuration for the FITS files, and return its path.

    Each event list or counts image becomes a detector. PSFs, exposures, backgrounds and masks
    go to the detectors in the order of their names, or to all if there is only one.
    """
    path = new_config_path(output)
    roles = files_by_role([Path(file).expanduser() for file in files])
    count = len(roles.get("events") or roles["counts"])
    for role, paths in roles.items():
        if len(paths) not in (1, count):
            raise InputError(
                f"{paths[0]}: {len(paths)} {role} files for {count} detector(s); "
                "give one each, or one for all"
            )
    preamble, fwhm = list[str](), STAND_IN_FWHM
    if "events" in roles:
        preamble, fwhm = _events_section(EventFile(Data(roles["events"][0])))

    def text(psfs: list[str]) -> str:
        return "\n".join([*preamble, *_detectors(roles, psfs, path), *_SEARCH, ""])

    stand_in = commented(
        f"psf: {{fwhm: {fwhm:.3g}}}", "REPLACE this Gaussian with a PSF file, or with: pulsed"
    )
    cubes = CubeReader(load_text(text([stand_in] * count), path)).read("all")
    psfs = []
    for image, weight in zip(cubes.images.values(), cubes.weight, strict=True):
        curve = LightCurve.of(np.nan_to_num(image.values)[None], weight[None])
        pulsed = commented("psf: pulsed", "ON minus OFF; right only if livetime is")
        psfs.append(pulsed if curve.sigmas >= SIGNIFICANT else stand_in)
    config = load_text(text(psfs), path)
    chosen = {
        name: each.model_copy(update={"psf": config.detectors[name].psf})
        for name, each in cubes.detectors.items()
    }
    announce(load_band(config, "all", replace(cubes, detectors=chosen)))
    write_files({path: text(psfs).encode()})
    return path


def _events_section(events: EventFile) -> tuple[list[str], float]:
    """Its lines, and the PSF's likely width in pixels."""
    mission, scale = mission_of(events.header), pixel_arcsec(events.wcs)
    if position_columns(events)[0] == "RA":
        arcsec = mission.pixel if mission else 360.0
        ra, dec = densest_spot(events, 3 * arcsec / 3600).round(4).tolist()
        field = {"ra": ra, "dec": dec, "size": 40, "pixel_arcsec": arcsec}
    else:
        step = max(round(mission.pixel / scale[1]), 1) if mission and scale is not None else 1
        x, y = densest_spot(events, 3 * step).round().tolist()
        field = {"x": int(x), "y": int(y), "size": 80, "bin": step}
        arcsec = 0 if scale is None else step * scale[1]
    lines = ["events:", commented(f"  field: {inline(field)}", "on the densest spot")]
    if events.find(*PHASE_COLUMNS):
        lines.append(commented("phases: 10", "from the files' phase column"))
    else:
        example = "  # ephemeris: {period: 0.0337, epoch_mjd: 57472.5}"
        lines.append(commented(example, "to fold into 10 phases; without it the source is steady"))
    if mission:
        lines += [
            "bands:",
            commented(
                f"  all: {inline({'energy': list(mission.band)})}", "keV; add bands as you like"
            ),
        ]
    return lines, max(mission.fwhm / arcsec, 1.5) if mission and arcsec else STAND_IN_FWHM


def _detectors(roles: Roles, psfs: list[str], config: Path) -> Iterator[str]:
    yield commented("source: auto", "or {x: , y: } from 1, {ra: , dec: }, or none")
    yield "detectors:"
    for index, psf in enumerate(psfs):
        yield f"  det{index + 1}:"
        for role, paths in roles.items():
            name = relative(paths[index % len(paths)], config)
            if role == "psf":
                line = f"    psf: {inline({'file': name, 'refine': True})}"
                yield commented(line, "refine fits an offset and a blur")
            else:
                yield f"    {role}: {inline(name)}"
        if "psf" not in roles:
            yield f"    {psf}"
        yield commented("    livetime: 1", "the live fraction: one number, or one per phase")
        if "exposure" not in roles:
            yield commented("    # exposure: 1", "relative sensitivity: a number or an image")
        if "background" not in roles:
            yield commented("    background: 0", "counts per pixel: a number or an image")


# The ranges stay comments, because they would override those of the sharp preset.
_SEARCH = (
    commented("preset: paper", "or sharp, for the most accurate image"),
    "search:",
    commented("  method: grid", "or bayes"),
    commented("  # mu: {min: 1e-10, max: 1}", "the smoothness weight; faint data need more"),
    commented("  # gamma: {min: 1e-10, max: 1}", "the flux weight"),
)
