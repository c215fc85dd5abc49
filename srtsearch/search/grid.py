"""What every search method offers, and the exhaustive one."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from srtsearch.search.rules import Score
from srtsearch.search.trial import Pair, Trial

STEPS_PER_DECADE = 4
# Far wider than any data need: only the values near the minimum are ever evaluated.
AUTO_MU = tuple(float(f"{10 ** (k / STEPS_PER_DECADE):.10g}") for k in range(-56, 33))


@dataclass(frozen=True)
class Lattice:
    """The configured values of the weights, each in rising order, and what ranks them."""

    mu: tuple[float, ...]
    gamma: tuple[float, ...]
    score: Score = "rmse"
    coupling: tuple[float, ...] = (0.0,)

    @property
    def axes(self) -> dict[str, tuple[float, ...]]:
        return {name: getattr(self, name) for name in Pair._fields}

    def at(self, mu: float) -> list[Pair]:
        """The pairs with this mu, each a good start for the next."""
        return [Pair(mu, gamma, each) for each in self.coupling for gamma in reversed(self.gamma)]

    def towards(self, place: int, side: int, tried: Collection[int]) -> int:
        """The place in `mu` halfway to the nearest tried one on that side, or else a stride on."""
        gaps = [(other - place) * side for other in tried if (other - place) * side > 0]
        stride = STEPS_PER_DECADE if self.is_automatic else 1
        wanted = place + side * (min(gaps) // 2 if gaps else stride)
        return min(max(wanted, 0), len(self.mu) - 1)

    @property
    def is_automatic(self) -> bool:
        return self.mu == AUTO_MU

    def __contains__(self, pair: Pair) -> bool:
        return all(weight in axis for weight, axis in zip(pair, self.axes.values(), strict=True))

    def __len__(self) -> int:
        return math.prod(map(len, self.axes.values()))


def log_axis(values: Sequence[float]) -> np.ndarray:
    """Base-10 logarithms, with a weight of 0 one decade below the smallest other."""
    least = min((value for value in values if value > 0), default=1.0)
    return np.log10(np.maximum(values, least / 10))


class Proposal(NamedTuple):
    """A pair to evaluate, and the pair whose solution it would best start from.

    With `folds`, only so many of the first are wanted. It may come again with more.
    """

    pair: Pair
    parent: Pair | None = None
    folds: int | None = None


class Search:
    """Chooses the pairs of one band. `planned` is how many it expects to propose in all."""

    planned: int

    def trials(self, folds: int) -> int:
        """How many it expects in all."""
        return folds * self.planned

    def propose(self) -> list[Proposal]:
        """New pairs; none if it is finished, or needs more results first."""
        raise NotImplementedError

    def tell(self, pair: Pair, trials: Sequence[Trial] | None) -> None:
        """Report the proposed folds of a pair, or None if any of them failed."""

    def guesses(self) -> list[Pair]:
        """Pairs that it may propose later, likeliest first, for workers that would idle."""
        return []

    def make_room(self, pairs: int) -> None:
        """Learn how many pairs can run at once."""


class GridSearch(Search):
    """Every pair, from the strongest weights down: those fits are quick, and lead to the rest."""

    def __init__(self, lattice: Lattice) -> None:
        self.planned = len(lattice)
        self._proposals: list[Proposal] = []
        row_start = None
        for mu in reversed(lattice.mu):
            row = lattice.at(mu)
            self._proposals += map(Proposal, row, [row_start, *row])
            row_start = row[0]

    def propose(self) -> list[Proposal]:
        proposals, self._proposals = self._proposals, []
        return proposals
