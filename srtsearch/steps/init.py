"""`init`: a first configuration for the given files."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from srtsearch.calibration.extent import source_width
from srtsearch.calibration.pulse import SIGNIFICANT, LightCurve, find_pulse
from srtsearch.config.loading import load_text
from srtsearch.config.values import Data
from srtsearch.config.writing import commented, inline, new_config_path, relative
from srtsearch.readers.cubes import CubeReader, Cubes
from srtsearch.readers.events.binning import PHASE_COLUMNS
from srtsearch.readers.events.file import EventFile
from srtsearch.readers.fits_file import read_image
from srtsearch.readers.missions import mission_of
from srtsearch.readers.psf import peak_and_middle
from srtsearch.readers.sky import pixel_arcsec
from srtsearch.readers.survey import detectors_among
from srtsearch.steps.common import PathLike, announce, tell_notes
from srtsearch.steps.first_field import event_field, image_field
from srtsearch.steps.load import load_band
from srtsearch.store.atomic import write_files

Files = Mapping[str, Path]
# In pixels, for a field with no point source; and a usual half-power diameter over the FWHM.
STAND_IN_FWHM, STAND_IN_WINGS = 2.5, 1.5
# A pulse of fewer sigmas in a detector gives it no PSF of its own.
CLEAR_PULSE = 1.5 * SIGNIFICANT
OFF_CENTRE = 0.2


def init(*files: PathLike, output: PathLike = "srtsearch.yaml") -> Path:
    """Write a commented configuration for the files, and return its path.

    Each event list or counts image becomes a detector. PSFs, exposures, backgrounds and masks go
    to the detectors by pointing, else in the order of their names, or to all if there is only one.
    A DS9 region file is a mask, and a `.par` file the ephemeris.
    """
    path, notes = new_config_path(output), list[str]()
    detectors, par = detectors_among([Path(file).expanduser() for file in files], notes)
    tell_notes("init", notes)
    if "events" in detectors[0]:
        lists = [each["events"] for each in detectors]
        preamble, may_pulse = _events_lines(lists, relative(par, path) if par else None)
    else:
        field, may_pulse = image_field([each["counts"] for each in detectors]), False
        preamble = [commented(f"field: {inline(field)}", "around the emission")] if field else []

    def text(psfs: Sequence[str]) -> str:
        return "\n".join([*_HEAD, *preamble, *_detector_lines(detectors, psfs, path), ""])

    cubes = CubeReader(load_text(text(["psf: pulsed"] * len(detectors)), path)).read("all")
    psfs = list(_psf_lines(detectors, cubes, may_pulse, path))
    config = load_text(text(psfs), path)
    chosen = {
        name: each.model_copy(update={"psf": config.detectors[name].psf})
        for name, each in cubes.detectors.items()
    }
    announce(load_band(config, "all", replace(cubes, detectors=chosen)))
    write_files({path: text(psfs).encode()})
    return path


_HEAD = (
    commented("preset: sharp", "or paper, for the analysis of Morii et al. (2024)"),
    commented("source: all", "or auto, none, {x: , y: } from 1, or {ra: , dec: }"),
)


def _events_lines(lists: Sequence[Path], par: str | None) -> tuple[list[str], bool]:
    """And whether an ephemeris that is added later could show a pulse."""
    events = EventFile(Data(lists[0]))
    mission, has_phases = mission_of(events.header), bool(par or events.find(*PHASE_COLUMNS))
    band = list(mission.band) if mission and mission.band and events.find("PI", "ENERGY") else None
    lines = [
        "events:",
        commented(f"  field: {inline(event_field(lists, band))}", "around the emission"),
    ]
    if par:
        lines.append(f"  ephemeris: {inline(par)}")
    elif has_phases:
        lines.append(commented("phases: 10", "from the files' phase column"))
    else:
        example = "  # ephemeris: {period: 0.0337, epoch_mjd: 57472.5}"
        lines.append(commented(example, "or a .par file; without it the source is steady"))
    if band:
        lines += [
            "bands:",
            commented(f"  all: {inline({'energy': band})}", "keV; add bands as you like"),
        ]
    return lines, bool(events.find("TIME")) and not has_phases and events.frame_seconds < 0.1


def _psf_lines(
    detectors: Sequence[Files], cubes: Cubes, may_pulse: bool, config: Path
) -> Iterator[str]:
    curve = find_pulse(cubes.counts, cubes.weight)
    refine: dict[str, Any] = (
        {"refine": True} if curve.sigmas >= SIGNIFICANT else {"refine": "auto"} if may_pulse else {}
    )
    why = {True: "; the pulse mends it", "auto": "; a pulse, if one shows, mends it"}.get(
        refine.get("refine", ""), ""
    )
    for index, (files, image) in enumerate(zip(detectors, cubes.images.values(), strict=True)):
        mission, scale = mission_of(image.header), pixel_arcsec(image.wcs)
        own = LightCurve.of(cubes.counts[[index]], cubes.weight[[index]], curve.focus)
        psf: Any
        if "psf" in files:
            psf, comment = (
                {"file": relative(files["psf"], config), **_psf_keys(files["psf"]), **refine},
                f"as calibrated{why}",
            )
        elif own.sigmas >= CLEAR_PULSE:
            psf, comment = "pulsed", "the pulsar's ON image minus its OFF image"
        elif mission and mission.psf and scale is not None:
            psf, comment = (
                {"mission": True, **refine} if refine else "mission",
                f"the on-axis shape{why}",
            )
        else:
            measured = source_width(image.values.sum(axis=0))
            unit, fwhm = (
                "" if scale is None else "_arcsec",
                (measured or STAND_IN_FWHM) * (1 if scale is None else scale[1]),
            )
            psf = {
                f"{key}{unit}": float(f"{fwhm * factor:.3g}")
                for key, factor in (("fwhm", 1), ("hpd", STAND_IN_WINGS))
            } | refine
            comment = (
                f"{'from the brightest source' if measured else 'a guess'}: REPLACE it with a "
                f"file{why}"
            )
        yield commented(f"psf: {inline(psf)}", comment)


def _psf_keys(file: Path) -> dict[str, Any]:
    """The core's middle, where the brightest pixel misses it, so that detectors line up."""
    values = np.nan_to_num(read_image(Data(file)).values)
    if values.ndim > 2:
        return {}
    peak, middle = peak_and_middle(values)
    return (
        {"center": (middle[::-1] + 1).round(2).tolist()}
        if np.abs(peak - middle).max() > OFF_CENTRE
        else {}
    )


def _detector_lines(detectors: Sequence[Files], psfs: Sequence[str], config: Path) -> Iterator[str]:
    yield "detectors:"
    for index, (files, psf) in enumerate(zip(detectors, psfs, strict=True)):
        yield f"  det{index + 1}:"
        yield from (
            f"    {role}: {inline(relative(file, config))}"
            for role, file in files.items()
            if role != "psf"
        )
        yield f"    {psf}"
        if "events" not in files:
            yield commented("    # livetime: {mean: 0.8}", "or auto, or a live fraction per phase")
        if index and "exposure" not in files:
            yield commented(
                "    exposure: auto", "its sensitivity against det1's; or a number or a map"
            )
        if "background" not in files:
            yield commented(
                "    background: auto", "or counts per pixel, a map, or {region: sky.reg}"
            )
