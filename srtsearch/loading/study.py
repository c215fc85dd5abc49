"""optuna.db: a Bayesian sweep's pairs as one of Optuna's studies for each band."""

import tempfile
from collections.abc import Mapping, Sequence
from datetime import datetime
from pathlib import Path
from statistics import fmean
from typing import Any

import optuna
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution
from optuna.trial import FrozenTrial, TrialState, create_trial

from srtsearch.config.recipe import BandRecipe
from srtsearch.names import STUDIES
from srtsearch.search.trial import Trial, by_variant
from srtsearch.store.folder import SweepFolder
from srtsearch.store.trials import read_trials
from srtsearch.text import value_text


def study_files(folder: SweepFolder, recipes: Mapping[str, BandRecipe]) -> dict[Path, bytes]:
    """The tables of trials are the record, so the studies are made anew from those."""
    verbosity = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    try:
        with tempfile.TemporaryDirectory() as workshop:
            storage = optuna.storages.RDBStorage(f"sqlite:///{workshop}/{STUDIES}")
            for name, recipe in recipes.items():
                study = optuna.create_study(storage=storage, study_name=name)
                study.add_trials(_pairs(recipe, read_trials(folder.trials_path(name))))
            storage.remove_session()
            storage.engine.dispose()
            return {folder.path / STUDIES: Path(workshop, STUDIES).read_bytes()}
    finally:
        optuna.logging.set_verbosity(verbosity)


def _pairs(recipe: BandRecipe, trials: Sequence[Trial]) -> list[FrozenTrial]:
    lattice = recipe.search.lattice
    tried = by_variant((each for each in trials if each.pair in lattice), recipe.search.folds)
    pairs = [own for variant in recipe.space for own in tried.get(variant, {}).values() if own]
    return [_pair(recipe, own) for own in sorted(pairs, key=lambda own: own[0].ended)]


def _pair(recipe: BandRecipe, folds: Sequence[Trial]) -> FrozenTrial:
    """One that a race has left without all its folds is pruned."""
    first, scores = folds[0], [getattr(each, recipe.search.score) for each in folds]
    params: dict[str, Any] = {}
    space: dict[str, BaseDistribution] = {}
    for name, axis in recipe.search.lattice.axes.items():
        if len(axis) > 1:
            params[name] = getattr(first, name)
            space[name] = FloatDistribution(axis[0], axis[-1], log=axis[0] > 0)
    places = recipe.space.places[first.variant]
    for (key, values), place in zip(recipe.values.items(), places, strict=True):
        texts = [value_text(each) for each in values]
        params[key], space[key] = texts[place], CategoricalDistribution(texts)
    is_whole = len(folds) == recipe.search.folds
    trial = create_trial(
        state=TrialState.COMPLETE if is_whole else TrialState.PRUNED,
        value=fmean(scores) if is_whole else None,
        params=params,
        distributions=space,
        intermediate_values={fold: fmean(scores[: fold + 1]) for fold in range(len(scores))},
    )
    trial.datetime_start = datetime.fromtimestamp(first.ended - first.seconds)
    trial.datetime_complete = datetime.fromtimestamp(max(each.ended for each in folds))
    return trial
