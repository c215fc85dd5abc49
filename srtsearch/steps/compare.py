"""`compare`: several sweeps of the same data, side by side."""

import hashlib
from collections.abc import Sequence
from dataclasses import asdict

import numpy as np

from srtsearch.analysis.comparison import Comparison, SweptBand, compare_band
from srtsearch.config.loading import Bands, PathLike, chosen_bands
from srtsearch.config.values import Data
from srtsearch.errors import InputError
from srtsearch.loading.recipes import output_folder, stored_recipe
from srtsearch.messages import log
from srtsearch.readers.fits_file import read_image
from srtsearch.report.comparison import comparison_figure
from srtsearch.report.style import figure_bytes
from srtsearch.store.atomic import json_bytes, write_files
from srtsearch.store.folder import (
    Manifest,
    SweepFolder,
    earlier_manifest,
    open_sweep,
    stored_pair,
    stored_selection,
)
from srtsearch.store.observation import read_band
from srtsearch.store.trials import read_trials
from srtsearch.tracking.tracker import tracking

Stored = tuple[SweepFolder, Manifest]


def compare(
    *sweeps: PathLike, out: PathLike | None = None, name: str | None = None, band: Bands = None
) -> list[Comparison]:
    """Compare finished sweeps of the same data, and return a row per band and sweep.

    The figure and the table go to `<out>/<name>/<band>/` and to MLflow. By default `out` is the
    first sweep's output folder, and `name` joins the sweeps' names.
    """
    if len(sweeps) < 2:
        raise InputError("compare needs at least two sweeps")
    stored = [open_sweep(sweep) for sweep in sweeps]
    first_folder, first = stored[0]
    shared = [each for each in first.bands if all(each in other.bands for _, other in stored)]
    if not shared:
        raise InputError("the sweeps are of different data: they have no band in common")
    names = chosen_bands(shared, band)
    joined = "-vs-".join(folder.path.name for folder, _ in stored)[:50].lstrip(".")
    folder = output_folder(out or first_folder.path.parent, name, joined)
    earlier_manifest(folder, "comparison")

    identity = hashlib.sha256("".join(manifest.id for _, manifest in stored).encode()).hexdigest()
    records = {each: first.bands[each] for each in names}
    manifest = first.model_copy(
        update={"id": identity[:32], "kind": "comparison", "bands": records}
    )
    files, table = {folder.manifest_path: manifest.to_bytes()}, []
    for each in names:
        _check_comparable(stored, each)
        swept = [_swept_band(*sweep, each) for sweep in stored]
        rows = compare_band(each, swept)
        files[folder.path / each / "comparison.json"] = json_bytes([asdict(row) for row in rows])
        files[folder.path / each / "comparison.png"] = figure_bytes(comparison_figure(each, swept))
        table += rows
    with folder.locked():
        write_files(files)
        with tracking(folder.path, first.config["tracking"]["uri"]):
            for each in names:
                log.info("The figure is %s", folder.path / each / "comparison.png")
    return table


def _check_comparable(stored: Sequence[Stored], band: str) -> None:
    (first_folder, first), *others = stored
    counts = read_band(first_folder.observation_path(band)).observation.counts
    for folder, manifest in others:
        both = f"{first_folder.path} and {folder.path}"
        if not np.array_equal(counts, read_band(folder.observation_path(band)).observation.counts):
            raise InputError(f"{both} are sweeps of different data: the counts of {band} differ")
        ours, theirs = (each.bands[band].recipe["search"] for each in (first, manifest))
        if any(ours[key] != theirs[key] for key in ("folds", "seed")):
            log.warning(
                "%s have different folds in band %s, so their scores are not comparable; "
                "give both the same search.folds and search.seed",
                both,
                band,
            )


def _swept_band(folder: SweepFolder, manifest: Manifest, band: str) -> SweptBand:
    return SweptBand(
        sweep=folder.path.name,
        method=manifest.bands[band].identity.get("search.sampler", manifest.kind),
        folds=manifest.bands[band].recipe["search"]["folds"],
        trials=read_trials(folder.trials_path(band)),
        rule=stored_selection(folder, band)["rule"],
        score=stored_recipe(manifest.bands[band]).search.score,
        selected=stored_pair(folder, band),
        choices=stored_selection(folder, band).get("choices", {}),
        nebula=read_image(Data(folder.result_path(band))).values,
    )
