"""The records of cross-validation: what to run, and what came of it."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import Any, NamedTuple


class Pair(NamedTuple):
    """The paper's pair of weights, and in a guided band the coupling too."""

    mu: float
    gamma: float
    coupling: float = 0.0

    @property
    def named(self) -> dict[str, float]:
        """Without a coupling of 0, so that an unguided band's records never mention one."""
        return {key: value for key, value in self._asdict().items() if value or key != "coupling"}

    @classmethod
    def of(cls, record: Mapping[str, Any]) -> "Pair":
        return cls(**{key: record[key] for key in cls._fields if key in record})

    def __str__(self) -> str:
        return " ".join(f"{name}={value:.3g}" for name, value in self.named.items())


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
    coupling: float = 0.0

    @property
    def pair(self) -> Pair:
        return Pair(self.mu, self.gamma, self.coupling)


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
