"""The records of cross-validation: what to run, and what came of it."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import takewhile
from statistics import fmean
from typing import Any, NamedTuple

# The name of the variant that takes none of the alternatives.
CONFIGURED = ""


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
    variant: str = CONFIGURED

    @classmethod
    def of(cls, model: str, mu: float, gamma: float) -> "Task":
        """Return a model's first fold at these weights."""
        band, _, variant = model.partition("/")
        return cls(band, Pair(mu, gamma), 0, variant)

    @property
    def model(self) -> str:
        return model_name(self.band, self.variant)


def model_name(band: str, variant: str) -> str:
    """Return what the workers call one variant of one band."""
    return f"{band}/{variant}" if variant else band


@dataclass(frozen=True)
class Trial:
    """One fit to the training photons, scored on the held-out fold. A row of trials.csv.

    It is `dropped` if a race has ended without its pair's other folds.
    """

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
    dropped: bool = False
    variant: str = CONFIGURED

    @property
    def pair(self) -> Pair:
        return Pair(self.mu, self.gamma, self.coupling)


def first_folds(trials: Iterable[Trial], folds: int) -> dict[Pair, list[Trial]]:
    """Each pair's trials in the order of the folds, up to the first that it lacks."""
    by_pair: dict[Pair, dict[int, Trial]] = defaultdict(dict)
    for trial in trials:
        by_pair[trial.pair][trial.fold] = trial
    return {
        pair: [found[fold] for fold in takewhile(found.__contains__, range(folds))]
        for pair, found in by_pair.items()
    }


def by_variant(trials: Iterable[Trial], folds: int) -> dict[str, dict[Pair, list[Trial]]]:
    """Return the first folds of each variant's pairs."""
    grouped = defaultdict(list)
    for trial in trials:
        grouped[trial.variant].append(trial)
    return {variant: first_folds(own, folds) for variant, own in grouped.items()}


def complete_pairs(trials: Iterable[Trial], folds: int) -> dict[Pair, list[Trial]]:
    return {pair: own for pair, own in first_folds(trials, folds).items() if len(own) == folds}


def mean_scores(pairs: Mapping[Pair, Sequence[Trial]], score: str) -> dict[Pair, float]:
    """The mean "rmse" or "deviance" of each pair."""
    return {pair: fmean(getattr(each, score) for each in found) for pair, found in pairs.items()}


def estimated_scores(
    dropped: Mapping[Pair, Sequence[Trial]], complete: Mapping[Pair, Sequence[Trial]], score: str
) -> dict[Pair, float]:
    """The best complete pair's mean, plus a dropped one's difference from it on its own folds."""
    if not (means := mean_scores(complete, score)):
        return {}
    best = min(means, key=means.__getitem__)
    alike = mean_scores({pair: complete[best][: len(own)] for pair, own in dropped.items()}, score)
    return {p: means[best] + own - alike[p] for p, own in mean_scores(dropped, score).items()}
