"""The weights that a search may try."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from srtsearch.search.rules import Curve, Rule, Score
from srtsearch.search.trial import Pair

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
        wanted = place + side * (min(gaps) // 2 if gaps else self.stride)
        return min(max(wanted, 0), len(self.mu) - 1)

    def closing_in(
        self, curve: Curve, rules: Sequence[Rule], tried: Collection[Pair]
    ) -> list[Pair]:
        """Return the next pairs on the curve's line; none once it settles these rules.

        It does so when the minimum has both its neighbours, and each rule's choice the next mu.
        """
        known = {self.mu.index(pair.mu) for pair in tried if pair[1:] == curve.best[1:]}
        lowest = self.mu.index(curve.best.mu)
        choices = [self.mu.index(curve.mu[curve.choice(rule)]) for rule in rules]
        places = [self.towards(place, 1, known) for place in (*choices, lowest)]
        places.append(self.towards(lowest, -1, known))
        fresh = (place for place in dict.fromkeys(places) if place not in known)
        return [curve.best._replace(mu=self.mu[place]) for place in fresh]

    @property
    def is_automatic(self) -> bool:
        return self.mu == AUTO_MU

    @property
    def stride(self) -> int:
        """How many places a search steps into the unknown."""
        return STEPS_PER_DECADE if self.is_automatic else 1

    def __contains__(self, pair: Pair) -> bool:
        return all(weight in axis for weight, axis in zip(pair, self.axes.values(), strict=True))

    def __len__(self) -> int:
        return math.prod(map(len, self.axes.values()))


def log_axis(values: Sequence[float]) -> np.ndarray:
    """Base-10 logarithms, with a weight of 0 one decade below the smallest other."""
    least = min((value for value in values if value > 0), default=1.0)
    return np.log10(np.maximum(values, least / 10))
