"""From a sweep's stored trials to its results: select, fit to all photons, write."""

from collections.abc import Mapping
from dataclasses import replace

from srtsearch.analysis.result import Result
from srtsearch.inputs.band import Band
from srtsearch.inputs.config import SearchConfig
from srtsearch.outputs.atomic import write_files
from srtsearch.outputs.folder import SweepFolder
from srtsearch.outputs.products import fit_files, selection_files
from srtsearch.outputs.trials_csv import read_trials
from srtsearch.search.selection import select
from srtsearch.search.trial import Task
from srtsearch.steps.common import fit_band


def conclude(
    folder: SweepFolder, band: Band, search: SearchConfig, solver: str, failures: Mapping[Task, str]
) -> Result:
    trials = read_trials(folder.trials_path(band.name))
    failures = {task: reason for task, reason in failures.items() if task.band == band.name}
    selection = select(trials, search.folds, search.lattice, search.rule, failures)
    result = fit_band(band, selection.pair, solver)
    result = replace(
        result,
        rule=selection.rule,
        rules=selection.rules,
        flags={**selection.flags, **result.flags},
        path=folder.result_path(band.name),
    )
    write_files(
        fit_files(folder, band, result, solver) | selection_files(folder, selection, result)
    )
    return result
