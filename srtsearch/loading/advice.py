"""The verdict's advice as a command that can be pasted."""

import shlex
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from srtsearch.analysis.result import Deconvolution, findings_of
from srtsearch.config.alternatives import alternatives_of, detector_path, looked_up
from srtsearch.config.detectors import Detector
from srtsearch.config.invocation import Invocation
from srtsearch.config.loading import load_config
from srtsearch.config.schema import Config
from srtsearch.config.values import as_list, folder_name
from srtsearch.config.writing import inline
from srtsearch.errors import InputError
from srtsearch.verdict.finding import REGION_FILE, Cure

OF_THE_SWEEP = ("preset", "events.time")


def with_command(
    result: Deconvolution, invocation: Invocation | None, folder: Path, step: Sequence[str]
) -> Deconvolution:
    """Add the command that follows the first finding's cure, if that is an edit.

    `step` is the command that made the `folder`, with the options that it requires.
    """
    try:
        words = _command(result, invocation, folder.absolute(), step)
    except InputError:
        # The configuration has moved or changed since, or would refuse the edit.
        words = []
    verdict = result.analysis["verdict"] | {"command": shlex.join(words) or None}
    return replace(result, analysis={**result.analysis, "verdict": verdict})


def _command(
    result: Deconvolution, invocation: Invocation | None, folder: Path, step: Sequence[str]
) -> list[str]:
    cure = next((each.cure for each in findings_of(result)), None)
    if cure is None or cure.key is None:
        return []
    if cure.key == "search.rule" and result.rule:
        return ["srtsearch", "select", str(folder), "--rule", cure.value, "--band", result.band]
    if invocation is None:
        return []
    config = load_config(invocation.config, invocation.overrides)
    edits = edits_for(config, result, folder / result.band / REGION_FILE)
    if not edits:
        return []
    # What is set last must come last, as it may lie within an earlier key.
    kept = {key: value for key, value in invocation.overrides.items() if key not in edits}
    overrides = kept | edits
    # A command that would be refused is no advice.
    edited = load_config(invocation.config, overrides)
    if cure.on_trial:
        # This opens every file, which a mask that is yet to be written would not survive.
        alternatives_of(edited, result.band)

    band = [result.band] if len(config.bands) > 1 else []
    words = ["srtsearch", step[0], invocation.config, *step[1:], "--out", str(folder.parent)]
    words += ["--name", _new_name(folder.name, *band, cure.key.rpartition(".")[2])]
    words += ["--band", *band] if band else []
    for key, value in overrides.items():
        words += ["--set", f"{key}={inline(value)}"]
    return words


def edits_for(config: Config, result: Deconvolution, regions: Path) -> dict[str, Any]:
    """Return the overrides for the first finding's cure. `regions` is the band's findings.reg."""
    record = result.analysis["findings"][0]
    cure = Cure(**record["cure"])
    if result.band not in config.bands or cure.key in (None, "search.rule"):
        return {}
    if cure.key in OF_THE_SWEEP:
        return {cure.key: cure.value}
    if cure.key != "source":
        return dict(_of_the_detectors(config, result.band, cure, regions))
    sources = _sources(config, cure, record["place"])
    # A single fit tries no alternatives.
    if not (cure.on_trial and result.rule):
        return {"source": sources}
    earlier = looked_up(config.origin.settings, ("search", "alternatives", "source")) or []
    return {} if sources in earlier else {"search.alternatives.source": [*earlier, sources]}


def _sources(config: Config, cure: Cure, place: Mapping[str, Any] | None) -> Any:
    """Return those that are named, with all that can be found and any at the finding's place."""
    given = as_list(config.origin.settings["source"]) if config.named_sources else []
    sources = ["all", *(each for each in given if each != "all")]
    if place and cure.value != "all":
        is_cut = place["input_x"] is not None
        x, y = (place[f"input_{axis}" if is_cut else axis] for axis in "xy")
        sources.append({"x": x, "y": y, "pulsed": False})
    return sources if len(sources) > 1 else "all"


def _of_the_detectors(
    config: Config, band: str, cure: Cure, regions: Path
) -> Iterator[tuple[str, Any]]:
    key, *within = str(cure.key).split(".")
    for name, detector in config.detectors_of(band).items():
        path = detector_path(config, band, name, key)
        if key == "mask":
            given = looked_up(config.origin.settings, path)
            added = str(regions) if cure.value == REGION_FILE else cure.value
            masks = as_list(given) if given else []
            yield ".".join(path), masks if added in masks else [*masks, added]
        elif key == "livetime":
            yield ".".join(path), {"mean": cure.value}
        elif key != "psf" or _can_be_refined(detector):
            yield ".".join([*path, *within]), cure.value


def _can_be_refined(detector: Detector) -> bool:
    return detector.psf is not None and not detector.psf.pulsed


def _new_name(*parts: str) -> str:
    try:
        return folder_name("-".join(parts))
    except ValueError as error:
        raise InputError(str(error)) from None
