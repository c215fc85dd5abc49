"""Replay the Bayesian search on finished grid sweeps, with several samplers and ten seeds.

    python benchmarks/samplers.py runs/crab-grid [MORE_SWEEPS...]

A replay looks each proposed pair up in the grid's trials, so all share the grid's folds.
"""

import argparse
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from common import print_table
from optuna.samplers import BaseSampler, RandomSampler, TPESampler

from srtsearch.config.recipe import SearchConfig
from srtsearch.search.bayes import BayesSearch, default_sampler
from srtsearch.search.rules import Curve
from srtsearch.search.trial import Trial, complete_pairs
from srtsearch.steps.common import stored_recipe
from srtsearch.store.folder import open_sweep
from srtsearch.store.trials import read_trials

SAMPLERS: dict[str, Callable[..., BaseSampler]] = {
    "default": default_sampler,
    "random (control)": RandomSampler,
    "TPE, Optuna's defaults": TPESampler,
    **{
        f"TPE, {start} start-up, {'joint' if joint else 'independent'}": partial(
            TPESampler, n_startup_trials=start, multivariate=joint
        )
        for start in (4, 6)
        for joint in (False, True)
        if (start, joint) != (4, False)
    },
}


def replay(trials: Sequence[Trial], config: SearchConfig, sampler: BaseSampler) -> list[bool]:
    """Whether it selects the grid's mu, and whether it finds the grid's best pair."""
    grid, seen = complete_pairs(trials, config.folds), {}
    search = BayesSearch(config.lattice, config.budget, 0, sampler=sampler)
    while proposals := search.propose():
        for pair, _ in proposals:
            seen[pair] = grid[pair]
            search.tell(pair, grid[pair])
    ours, theirs = Curve.through_best(seen), Curve.through_best(grid)
    same_mu = ours.mu[ours.choice(config.rule)] == theirs.mu[theirs.choice(config.rule)]
    return [same_mu, ours.pair(ours.lowest) == theirs.pair(theirs.lowest)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sweeps", nargs="+")
    parser.add_argument("--seeds", type=int, default=10)
    arguments = parser.parse_args()
    bands = {}
    for sweep in arguments.sweeps:
        folder, manifest = open_sweep(sweep)
        for band, record in manifest.bands.items():
            trials = read_trials(folder.trials_path(band))
            bands[f"{folder.path.name}/{band}"] = trials, stored_recipe(record).search
    rows = []
    for name, make in SAMPLERS.items():
        hits = [
            np.sum([replay(*band, make(seed=seed)) for seed in range(arguments.seeds)], axis=0)
            for band in bands.values()
        ]
        rows.append([name, *(f"{mu} / {best}" for mu, best in hits)])
    print(f"Of {arguments.seeds} seeds: selects the grid's mu / finds the grid's best pair")
    print_table(["Sampler", *bands], rows)


if __name__ == "__main__":
    main()
