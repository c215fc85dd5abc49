"""The records of cross-validation: what to run, and what came of it."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import NamedTuple


class Pair(NamedTuple):
    mu: float
    gamma: float

    def __str__(self) -> str:
        return f"mu={self.mu:.3g} gamma={self.gamma:.3g}"


class Task(NamedTuple):
    band: str
    pair: Pair
    fold: int


@dataclass(frozen=True)
class Trial:
    """One fit to the training photons, scored on the held-out fold. A row of trials.csv."""

    mu: float
    gamma: float
    fold: int
    rmse: float
    deviance: float
    cost: float
    converged: bool
    seconds: float
    worker: str
    device: str
    passes: int
    ended: float

    @property
    def pair(self) -> Pair:
        return Pair(self.mu, self.gamma)


def complete_pairs(trials: Iterable[Trial], folds: int) -> dict[Pair, list[Trial]]:
    """The pairs that have every fold, each with its trials in the order of the folds."""
    by_pair: dict[Pair, dict[int, Trial]] = defaultdict(dict)
    for trial in trials:
        by_pair[trial.pair][trial.fold] = trial
    return {
        pair: [found[fold] for fold in range(folds)]
        for pair, found in by_pair.items()
        if found.keys() >= set(range(folds))
    }


def mean_scores(pairs: Mapping[Pair, Sequence[Trial]], score: str) -> dict[Pair, float]:
    """The mean "rmse" or "deviance" of each pair."""
    return {pair: fmean(getattr(each, score) for each in found) for pair, found in pairs.items()}
