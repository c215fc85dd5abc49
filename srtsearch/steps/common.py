"""What the steps share."""

import logging
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from srtsearch.analysis.fitter import Fitter
from srtsearch.analysis.regions import region_fluxes, region_shares
from srtsearch.analysis.result import Result
from srtsearch.config.identity import band_identity, input_hashes, resolved
from srtsearch.config.recipe import REVISION, BandRecipe
from srtsearch.config.schema import Config
from srtsearch.config.values import folder_name
from srtsearch.errors import InputError
from srtsearch.model.backend import CPU, Backend
from srtsearch.readers.band import Band
from srtsearch.readers.regions.text import parse_region, region_text
from srtsearch.report.files import figure_files
from srtsearch.report.images import before_and_after
from srtsearch.store.folder import SWEEP_KINDS, BandRecord, Manifest, SweepFolder, new_manifest
from srtsearch.store.results import result_files
from srtsearch.tracking.store import ARTIFACTS, DATABASE

log = logging.getLogger("srtsearch")

PathLike: TypeAlias = str | os.PathLike[str]
Bands: TypeAlias = str | Sequence[str] | None
Overrides: TypeAlias = Mapping[str, Any] | None
# Calls a function with a back end, wherever that is.
Runner: TypeAlias = Callable[[Callable[[Backend], Any]], Any]


def here(work: Callable[[Backend], Any]) -> Any:
    return work(CPU)


def with_options(overrides: Overrides, options: Mapping[str, Any]) -> dict[str, Any]:
    """The overrides, plus the keys that named arguments stand for."""
    return {**(overrides or {}), **{k: value for k, value in options.items() if value is not None}}


def output_folder(out: PathLike, name: str | None, default: str) -> SweepFolder:
    try:
        name = default if name is None else folder_name(name)
    except ValueError as error:
        raise InputError(f"--name: {error}") from None
    if name in (DATABASE, ARTIFACTS):
        raise InputError(f"--name: {name} belongs to MLflow; choose another")
    root = Path(out).expanduser()
    if blocker := next(
        (path for path in (root / name, root, *root.parents) if path.is_file()), None
    ):
        raise InputError(f"--out: {blocker} is a file, not a folder")
    return SweepFolder(root / name)


def announce(band: Band) -> Band:
    """Tell the user what was read, and what had to be changed in it."""
    detectors, phases, height, width = band.observation.counts.shape
    log.info(
        "%s: %s counts in %d detector(s), %d phase(s), %d x %d pixels",
        band.name,
        f"{band.observation.counts.sum():,}",
        detectors,
        phases,
        width,
        height,
    )
    tell_notes(band.name, band.notes)
    return band


def tell_notes(band: str, notes: Sequence[str]) -> None:
    for note in notes:
        log.warning("%s: %s", band, note, extra={"label": "note"})


def tell_of_given_mu(config: Config, band: str, recipe: BandRecipe) -> None:
    """For a mu that may have been chosen when the sharp preset had another smoothing."""
    if config.preset_smooths and recipe.smoothing == "steered":
        note = (
            "preset: sharp stands for smoothing: steered, in which mu has another scale than it "
            "had up to release 2, typically 0.3 to 10; smoothing: adaptive gives the earlier image"
        )
        tell_notes(band, [note])


def warn_of_flags(results: Mapping[str, Result]) -> None:
    for band, result in results.items():
        for advice in result.flags.values():
            log.warning("%s: %s", band, advice)
        tell_notes(band, result.analysis["verdict"]["remarks"])


def manifest_bytes(
    kind: str, config: Config, notes: Mapping[str, Sequence[str]], earlier: Manifest | None
) -> bytes:
    """sweep.json, with a new record for each band that `notes` names."""
    recipes = {band: recipe_for(config, band, earlier) for band in notes}
    records = {
        band: BandRecord(
            identity=band_identity(config, band, recipes[band].revision),
            inputs=input_hashes(config, band),
            notes=list(notes[band]),
            recipe=recipes[band].model_dump(mode="json"),
        )
        for band in notes
    }
    # The preset may stand for an earlier smoothing here.
    smoothing = config.smoothing_at(min(recipe.revision for recipe in recipes.values()))
    settings = resolved(config) | {"smoothing": smoothing}
    return new_manifest(kind, settings, records, earlier).to_bytes()


def stored_recipe(record: BandRecord) -> BandRecipe:
    return BandRecipe.model_validate(record.recipe)


def recipe_for(config: Config, band: str, earlier: Manifest | None) -> BandRecipe:
    """A band that has been swept keeps the revision of the model that its trials have."""
    revision, regions = REVISION, config.analysis.regions
    if earlier and earlier.kind in SWEEP_KINDS and band in earlier.bands:
        revision = stored_recipe(earlier.bands[band]).revision
    text = region_text(regions) if regions else None
    return config.recipe(revision, band).model_copy(update={"regions": text})


def fitter_for(band: Band, recipe: BandRecipe, backend: Backend = CPU) -> Fitter:
    return Fitter(band, recipe.method, recipe.analysis.axis_angle, backend)


def regions_of(band: Band, recipe: BandRecipe) -> dict[str, np.ndarray]:
    if recipe.regions is None:
        return {}
    return region_shares(band, parse_region(recipe.regions, "analysis.regions"))


def with_regions(band: Band, result: Result, recipe: BandRecipe) -> Result:
    fluxes = region_fluxes(result, regions_of(band, recipe))
    return replace(result, analysis={**result.analysis, "regions": fluxes})


def fit_files(folder: Path, band: Band, result: Result, recipe: BandRecipe) -> dict[Path, bytes]:
    figures = figure_files(
        folder, {"image": before_and_after(band, result)}, recipe.analysis.report
    )
    return result_files(folder, band, result, recipe.method) | figures
