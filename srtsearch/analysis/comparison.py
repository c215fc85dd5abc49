"""How several sweeps of the same data fared."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from srtsearch.search.trial import Pair, Trial


@dataclass(frozen=True, eq=False)
class SweptBand:
    """One band of a finished sweep. `trials` are in the order in which they ended."""

    sweep: str
    method: str
    folds: int
    trials: Sequence[Trial]
    rule: str
    selected: Pair
    nebula: np.ndarray
    score: str
    choices: Mapping[str, Any] = field(default_factory=dict)

    def history(self, score: str) -> np.ndarray:
        """Rows of (trials, compute seconds, best mean score so far), one per completed pair."""
        scores: dict[tuple[str, Pair], list[float]] = {}
        rows, seconds, best = [], 0.0, np.inf
        for count, trial in enumerate(self.trials, 1):
            seconds += trial.seconds
            own = scores.setdefault((trial.variant, trial.pair), [])
            own.append(getattr(trial, score))
            if len(own) == self.folds:
                best = min(best, float(np.mean(own)))
                rows.append((count, seconds, best))
        return np.array(rows)


@dataclass(frozen=True, kw_only=True)
class Comparison:
    """A row of `compare`'s table.

    `seconds` sums the trials' compute time. `image_difference` is the relative L2 distance of
    the nebula from that of the first sweep. `best_score` is the lowest mean of the `score` by which
    the first sweep selects. `choices` has the chosen value of each key that has alternatives.
    """

    band: str
    sweep: str
    method: str
    trials: int
    seconds: float
    best_rmse: float
    rule: str
    mu: float
    gamma: float
    image_difference: float
    coupling: float = 0.0
    score: str = "rmse"
    best_score: float = np.nan
    choices: Mapping[str, Any] = field(default_factory=dict, hash=False)


def compare_band(band: str, sweeps: Sequence[SweptBand]) -> list[Comparison]:
    return [
        Comparison(
            band=band,
            sweep=each.sweep,
            method=each.method,
            trials=len(each.trials),
            seconds=sum(trial.seconds for trial in each.trials),
            best_rmse=float(each.history("rmse")[-1, 2]),
            score=sweeps[0].score,
            best_score=float(each.history(sweeps[0].score)[-1, 2]),
            rule=each.rule,
            choices=each.choices,
            **each.selected._asdict(),
            image_difference=relative_distance(each.nebula, sweeps[0].nebula),
        )
        for each in sweeps
    ]


def relative_distance(image: np.ndarray, reference: np.ndarray) -> float:
    """The L2 distance over the reference's norm, without NaN pixels. 1 from an empty reference."""
    distance, size = (np.sqrt(np.nansum(each**2)) for each in (image - reference, reference))
    return float(distance / size) if size else float(distance > 0)
