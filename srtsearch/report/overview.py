"""What spans a sweep's bands: their comparison at one resolution, and the report."""

from pathlib import Path

from srtsearch.analysis.bands import Matched, match, with_own_sizes
from srtsearch.analysis.spectra import Concluded, with_photon_indices
from srtsearch.errors import InputError
from srtsearch.loading.recipes import (
    chosen_model,
    conversion_of,
    fitter_for,
    regions_of,
    stored_recipe,
)
from srtsearch.messages import log, tell_notes
from srtsearch.names import ACROSS_BANDS
from srtsearch.report.bands import colour_and_hardness
from srtsearch.report.console import fit_progress
from srtsearch.report.files import figure_files
from srtsearch.report.page import report_files
from srtsearch.search.trial import Pair
from srtsearch.store.atomic import write_files
from srtsearch.store.bands import matched_files, portrait_bytes, read_portrait
from srtsearch.store.folder import SweepFolder, stored_selection
from srtsearch.store.results import read_analysis, read_other_skies
from srtsearch.verdict.finding import WITHOUT_NEBULA


def summarise(folder: SweepFolder, report: bool) -> None:
    """From the folder alone, for all bands that have a result."""
    files: dict[Path, bytes] = {}
    try:
        matched = _matched(folder, files)
    except InputError as error:
        tell_notes("the bands are not compared", [str(error)])
        matched = None
    if matched:
        files |= matched_files(folder.path, matched)
        files |= figure_files(
            folder.path, {"colour": colour_and_hardness(matched)} if report else {}
        )
        if index := (matched.record["size_index"] or {}).get("mean"):
            spread = matched.record["size_index_error"]["mean"]
            log.info(
                "At one resolution, size goes as energy to the power %.3f ± %.3f", index, spread
            )
        nebula = (matched.record["photon_index"] or {}).get("nebula")
        if nebula and nebula["index"] is not None:
            text = "The nebula's photon index is %.3f; 90%% range %.3f to %.3f"
            log.info(text, nebula["index"], *nebula["range"])
    write_files(files, (folder.path / name for name in ACROSS_BANDS))
    if report:
        write_files(report_files(folder))


def _matched(folder: SweepFolder, files: dict[Path, bytes]) -> Matched | None:
    """A guide would lend a band its own shape, so the unguided fits are compared."""
    records = folder.manifest().bands
    selections = {
        n: stored_selection(folder, n) for n in records if folder.selection_path(n).exists()
    }
    analyses = {
        name: analysis
        for name, selection in selections.items()
        if not WITHOUT_NEBULA & set(selection["flags"])
        and (analysis := read_analysis(folder.path / name))
    }
    recipes = {name: stored_recipe(records[name]) for name in analyses}
    if len(recipes) < 2:
        return None
    models = [chosen_model(folder, name, recipe) for name, recipe in recipes.items()]
    bands, portraits = [band for band, _ in models], {}
    for name, (band, recipe) in zip(recipes, models, strict=True):
        pair, path = (
            Pair.of(selections[name].get("unguided", selections[name])),
            folder.portrait_path(name),
        )
        if not (portrait := read_portrait(path, pair)):
            with fit_progress(name):
                portrait = fitter_for(band, recipe).portrait(pair, recipe.search.seed)
            files[path] = portrait_bytes(portrait, pair)
        portraits[name] = portrait
    energies = {name: recipe.energy for name, recipe in recipes.items()}
    angle = next(iter(analyses.values()))["axis_angle"]
    matched = with_own_sizes(match(bands, portraits, energies, angle), analyses)
    concluded = {
        name: Concluded(
            band=band,
            conversion=conversion_of(band, recipes[name]),
            analysis=analyses[name],
            portrait=portraits[name],
            other_skies=read_other_skies(folder.path / name),
        )
        for name, band in zip(recipes, bands, strict=True)
    }
    regions = regions_of(matched.grid, recipes[matched.grid.name])
    return with_photon_indices(matched, concluded, regions)
