"""From a sweep's stored trials to its results: `select`, and what later steps share with it."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial

import numpy as np

from srtsearch.analysis.band import CalibratedBand
from srtsearch.analysis.resampling import Uncertainty
from srtsearch.analysis.result import Deconvolution, RuleChoice
from srtsearch.config.loading import Bands, PathLike, chosen_bands
from srtsearch.config.recipe import BandRecipe
from srtsearch.errors import InputError
from srtsearch.kernels.backend import CPU, Backend, Runner, here
from srtsearch.loading.recipes import fitter_for, stored_recipe, with_regions
from srtsearch.messages import tell_notes
from srtsearch.report.console import fit_progress, warn_of_flags
from srtsearch.report.files import diagnostic_files, figure_files, fit_files
from srtsearch.report.overview import summarise
from srtsearch.report.scores import cv_curve
from srtsearch.search.groundwork import Groundwork
from srtsearch.search.rules import RULES
from srtsearch.search.selection import Selection
from srtsearch.search.selection import select as select_pair
from srtsearch.search.trial import Pair, Task, Trial
from srtsearch.steps.result import Result, public
from srtsearch.store.atomic import json_bytes, write_files
from srtsearch.store.folder import OF_THE_PAIR, SweepFolder, open_sweep, stored_pair
from srtsearch.store.observation import read_band
from srtsearch.store.results import (
    read_judgement,
    read_uncertainty,
    selection_record,
    uncertainty_bytes,
)
from srtsearch.store.trials import marked_trials, read_trials
from srtsearch.tracking.tracker import tracking
from srtsearch.verdict.judge import Judgement
from srtsearch.verdict.selection import CrossValidation
from srtsearch.verdict.words import once_errors_are_known


def decide(
    band: CalibratedBand,
    recipe: BandRecipe,
    trials: Sequence[Trial],
    failures: Mapping[Task, str],
    backend: Backend = CPU,
    *,
    groundwork: Mapping[int, Groundwork] | None = None,
    judged: Mapping[Pair, Judgement] | None = None,
) -> tuple[Selection, dict[Pair, np.ndarray], Deconvolution]:
    """Select a pair and fit all photons with it, and for a report, with its neighbours too.

    `groundwork` and `judged` hold what is known already, of the folds and of a pair's verdict.
    """
    search, fitter = recipe.search, fitter_for(band, recipe, backend)
    selection = select_pair(
        trials, search.folds, search.lattice, search.rule, failures, search.races
    )
    if judged and selection.pair in judged:
        result = fitter.already_judged(selection.pair, judged[selection.pair])
    else:
        validation = CrossValidation(
            selection, recipe.method, failures, search.seed, groundwork or {}
        )
        result = fitter.result(selection.pair, validation)
    mosaic = fitter.mosaic(selection.pair, len(search.gamma) > 1) if recipe.analysis.report else {}
    rules = {rule: RuleChoice(*pair[:2]) for rule, pair in selection.rules.items()}
    if recipe.analysis.report and selection.pair.coupling:
        mosaic[selection.unguided] = fitter.preview(selection.unguided, selection.pair)
    unraced = tuple(selection.unraced_rules)
    result = replace(result, rule=selection.rule, rules=rules, unraced_rules=unraced)
    return selection, mosaic, result


def conclude(
    folder: SweepFolder,
    band: CalibratedBand,
    recipe: BandRecipe,
    failures: Mapping[Task, str] | None = None,
    estimate: Callable[[Deconvolution], Uncertainty] | None = None,
    runner: Runner = here,
) -> Result:
    """With `estimate`, the fit gets new errors; without, the stored ones if they are its own."""
    place = folder.path / band.name
    trials = read_trials(folder.trials_path(band.name))
    failed = {task: why for task, why in (failures or {}).items() if task.band == band.name}
    # New errors change nothing that the verdict rests on.
    judged = stored_judgement(folder, band) if estimate else {}
    known = partial(decide, groundwork=folder.groundwork(band.name), judged=judged)
    with fit_progress(band.name):
        selection, mosaic, result = runner(partial(known, band, recipe, trials, failed))
    tell_notes(band.name, recipe.missed_corrections(band.calibration.finds_stars))
    errors = folder.uncertainty_path(band.name)
    result = replace(
        result,
        uncertainty=estimate(result) if estimate else read_uncertainty(errors, result),
        path=folder.result_path(band.name),
    )
    if result.uncertainty:
        verdict = once_errors_are_known(result.analysis["verdict"])
        result = replace(result, analysis={**result.analysis, "verdict": verdict})
    result = with_regions(band, result, recipe)
    files = fit_files(place, band, result, recipe.method, recipe.analysis.report)
    files[folder.selection_path(band.name)] = json_bytes(selection_record(selection, result))
    files |= marked_trials(folder.trials_path(band.name), trials, selection.dropped)
    files |= figure_files(
        place, {"cv_curve": cv_curve(band.name, selection)}, recipe.analysis.report
    )
    if estimate and result.uncertainty:
        files[errors] = uncertainty_bytes(result, result.uncertainty)
    if recipe.analysis.report:
        files |= diagnostic_files(place, band, selection, result, mosaic)
    stale = [] if recipe.analysis.report else [folder.path / "report.html", *place.glob("*.pdf")]
    stale += place.glob("score_map.*") if recipe.analysis.report else ()
    with suppress(InputError):
        if stored_pair(folder, band.name) != selection.pair:
            stale += [path for name in OF_THE_PAIR for path in place.glob(f"{name}.*")]
    write_files(files)
    for path in set(stale) - files.keys():
        path.unlink(missing_ok=True)
    return public(result)


def stored_judgement(folder: SweepFolder, band: CalibratedBand) -> dict[Pair, Judgement]:
    """Return the verdict of a finished band by its pair; nothing if the folder lacks it."""
    judgement = read_judgement(folder.path / band.name, band)
    return {stored_pair(folder, band.name): judgement} if judgement else {}


@contextmanager
def revisiting(
    sweep: PathLike, wanted: Bands
) -> Iterator[tuple[SweepFolder, list[tuple[CalibratedBand, BandRecipe]]]]:
    """Yield the locked folder and its stored bands; afterwards, renew the report and MLflow."""
    folder, manifest = open_sweep(sweep)
    with folder.locked():
        bands = [
            (read_band(folder.observation_path(name)), stored_recipe(manifest.bands[name]))
            for name in chosen_bands(list(manifest.bands), wanted)
        ]
        with tracking(folder.path, manifest.config["tracking"]["uri"]):
            yield folder, bands
            summarise(folder, any(recipe.analysis.report for _, recipe in bands))


def select(sweep: PathLike, rule: str | None = None, *, band: Bands = None) -> dict[str, Result]:
    """Apply a rule to a sweep's trials, rewrite its results, and return them by band.

    `sweep` is the sweep's folder; the original input files are not needed. `rule` is one of
    "one-se", "one-sd", "paired-se" and "min"; by default, the one that it was run with.
    """
    if rule is not None and rule not in RULES:
        raise InputError(f"rule: expected one of {', '.join(RULES)}, got {rule!r}")
    with revisiting(sweep, band) as (folder, bands):
        results = {
            each.name: conclude(folder, each, recipe.with_rule(rule)) for each, recipe in bands
        }
    warn_of_flags(results)
    return results
