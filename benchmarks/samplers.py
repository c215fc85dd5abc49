"""Replay the Bayesian search on finished grid sweeps, with each sampler and ten seeds.

    python benchmarks/samplers.py runs/crab-grid [MORE_SWEEPS...] [--budgets 12 25]

A replay looks each proposed pair up in the grid's trials, so all share the grid's folds.
"""

import argparse
from collections.abc import Sequence
from itertools import product

import numpy as np
from common import print_table

from srtsearch.config.recipe import SearchConfig
from srtsearch.loading.recipes import stored_recipe
from srtsearch.search.bayes import SAMPLERS, BayesSearch
from srtsearch.search.rules import Curve
from srtsearch.search.trial import Trial, complete_pairs
from srtsearch.store.folder import open_sweep
from srtsearch.store.trials import read_trials


def replay(
    trials: Sequence[Trial], config: SearchConfig, budget: int, sampler: str, seed: int
) -> list:
    """Whether it selects the grid's mu, and its regret: its best mean score above the grid's."""
    grid, seen = complete_pairs(trials, config.folds), {}
    search = BayesSearch(config.lattice, budget, seed, sampler=sampler)
    while proposals := search.propose():
        for pair, _ in proposals:
            seen[pair] = grid[pair]
            search.tell(pair, grid[pair])
    ours, theirs = (Curve.through_best(each, config.score) for each in (seen, grid))
    same_mu = ours.mu[ours.choice(config.rule)] == theirs.mu[theirs.choice(config.rule)]
    return [same_mu, ours.mean.min() - theirs.mean.min()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sweeps", nargs="+")
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--budgets", type=int, nargs="+", default=[12, 25])
    arguments = parser.parse_args()
    bands = {}
    for sweep in arguments.sweeps:
        folder, manifest = open_sweep(sweep)
        for band, record in manifest.bands.items():
            trials = read_trials(folder.trials_path(band))
            bands[f"{folder.path.name}/{band}"] = trials, stored_recipe(record).search
    rows = []
    for case in product(arguments.budgets, SAMPLERS):
        found = (
            [replay(*band, *case, seed) for seed in range(arguments.seeds)]
            for band in bands.values()
        )
        totals = (np.sum(each, axis=0) for each in found)
        rows.append(
            [*case, *(f"{hits:.0f}, {regret / arguments.seeds:.2g}" for hits, regret in totals)]
        )
    print(f"Seeds of {arguments.seeds} that select the grid's mu, and the mean regret")
    print_table(["Pairs", "Sampler", *bands], rows)


if __name__ == "__main__":
    main()
