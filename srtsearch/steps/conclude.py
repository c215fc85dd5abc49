"""From a sweep's stored trials to its results: select, fit to all photons, write."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

from srtsearch.analysis.fitter import Fitter
from srtsearch.analysis.result import Result
from srtsearch.errors import InputError
from srtsearch.inputs.band import Band
from srtsearch.inputs.recipe import Recipe
from srtsearch.outputs import products
from srtsearch.outputs.atomic import write_files
from srtsearch.outputs.folder import OF_THE_PAIR, SweepFolder
from srtsearch.outputs.report import report_files
from srtsearch.outputs.stored_sweep import stored_pair
from srtsearch.outputs.stored_uncertainty import read_uncertainty
from srtsearch.outputs.trials_csv import read_trials
from srtsearch.search.bare import bare_flags
from srtsearch.search.selection import select
from srtsearch.search.trial import Task


def conclude(
    folder: SweepFolder, band: Band, recipe: Recipe, failures: Mapping[Task, str] | None = None
) -> Result:
    search, place = recipe.search, folder.path / band.name
    trials = read_trials(folder.trials_path(band.name))
    failed = {task: why for task, why in (failures or {}).items() if task.band == band.name}
    selection = select(trials, search.folds, search.lattice, search.rule, failed)
    fitter = Fitter(band, recipe)
    result = fitter.result(selection.pair)
    bare = bare_flags(band.observation, trials, selection.curve, search.seed)
    result = replace(
        result,
        rule=selection.rule,
        rules=selection.rules,
        flags={**bare, **selection.flags, **result.flags},
        uncertainty=read_uncertainty(folder.uncertainty_path(band.name), result),
        path=folder.result_path(band.name),
    )
    files = products.fit_files(place, band, result, recipe)
    files |= products.selection_files(place, selection, result, recipe)
    if recipe.analysis.report:
        mosaic = fitter.mosaic(selection.pair)
        files |= products.diagnostic_files(place, band, selection, result, mosaic)
    stale = [] if recipe.analysis.report else [folder.path / "report.html", *place.glob("*.pdf")]
    with suppress(InputError):
        if stored_pair(folder, band.name) != selection.pair:
            stale += [path for name in OF_THE_PAIR for path in place.glob(f"{name}.*")]
    write_files(files)
    for path in set(stale) - files.keys():
        path.unlink(missing_ok=True)
    return result


def write_report(folder: SweepFolder, *recipes: Recipe) -> None:
    if any(recipe.analysis.report for recipe in recipes):
        write_files(report_files(folder))
