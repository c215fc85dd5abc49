"""The cross-validation curve, and the four rules that choose mu on it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

from srtsearch.search.trial import Pair, Trial, mean_scores

Rule = Literal["one-se", "one-sd", "paired-se", "min"]
Score = Literal["rmse", "deviance"]
RULES: tuple[Rule, ...] = get_args(Rule)


@dataclass(frozen=True, eq=False)
class Curve:
    """Each fold's score `[mu, fold]` along rising mu, at the other weights of the `best` pair."""

    best: Pair
    mu: tuple[float, ...]
    scores: np.ndarray
    score: Score

    @classmethod
    def through_best(cls, pairs: Mapping[Pair, Sequence[Trial]], score: Score = "rmse") -> "Curve":
        means = mean_scores(pairs, score)
        best = min(means, key=lambda pair: (means[pair], pair))
        line = sorted(pair for pair in pairs if pair[1:] == best[1:])
        scores = [[getattr(trial, score) for trial in pairs[pair]] for pair in line]
        return cls(best, tuple(pair.mu for pair in line), np.array(scores), score)

    @property
    def mean(self) -> np.ndarray:
        return self.scores.mean(axis=1)

    @property
    def lowest(self) -> int:
        return int(self.mean.argmin())

    def margin(self, rule: Rule) -> np.ndarray:
        """How far above the minimum each mu's mean may lie."""
        at_minimum, root = self.scores[self.lowest], np.sqrt(self.scores.shape[1])
        margins = {
            "one-se": at_minimum.std(ddof=1) / root,
            "one-sd": at_minimum.std(),
            "paired-se": (self.scores - at_minimum).std(axis=1, ddof=1) / root,
            "min": 0.0,
        }
        return np.broadcast_to(margins[rule], len(self.mu))

    def choice(self, rule: Rule) -> int:
        """The index of the largest mu within the rule's margin."""
        return int(np.flatnonzero(self.mean <= self.mean.min() + self.margin(rule))[-1])

    def pair(self, index: int) -> Pair:
        return self.best._replace(mu=self.mu[index])
