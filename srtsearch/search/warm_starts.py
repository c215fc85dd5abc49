"""Finished solutions for later trials to start from."""

import math
from collections import OrderedDict
from collections.abc import Collection
from functools import reduce

import numpy as np

from srtsearch.search.trial import Pair, Task

MAX_BYTES = 256 * 2**20
# A step in mu reshapes the whole image, a step in gamma only the source's surroundings.
MU_WEIGHT = 100


class WarmStarts:
    """Keeps the latest solutions. A trial only ever gets one of its own model and fold,
    because every other fold was trained on its held-out photons."""

    def __init__(self) -> None:
        self._solutions: OrderedDict[Task, np.ndarray] = OrderedDict()
        self._bytes = 0

    def add(self, task: Task, unknowns: np.ndarray) -> None:
        self._solutions[task] = unknowns
        self._bytes += unknowns.nbytes
        while self._bytes > MAX_BYTES and len(self._solutions) > 1:
            self._bytes -= self._solutions.popitem(last=False)[1].nbytes

    def for_task(self, task: Task, parent: Pair | None) -> np.ndarray | None:
        """The parent's solution if it is there; else one between those around, or the nearest."""
        if parent is not None and task._replace(pair=parent) in self._solutions:
            return self._solutions[task._replace(pair=parent)]
        kin = {
            other.pair: solution
            for other, solution in self._solutions.items()
            if other.fold == task.fold and other.model == task.model
        }
        if not kin:
            return None
        if not (shares := _between(task.pair, kin)):
            return kin[min(kin, key=lambda other: (_distance(other, task.pair), other))]
        # A polynomial can overshoot, and a pixel pushed to 0 may leave photons unexplained.
        low, high = (
            reduce(pick, map(kin.__getitem__, shares)) for pick in (np.minimum, np.maximum)
        )
        return np.clip(sum(share * kin[each] for each, share in shares.items()), low / 2, 2 * high)


def _between(pair: Pair, known: Collection[Pair]) -> dict[Pair, float]:
    """The shares of a polynomial in log mu, through up to two solutions on either side."""
    line = sorted(each for each in known if each[1:] == pair[1:] and each.mu > 0)
    below, above = [e for e in line if e.mu < pair.mu], [e for e in line if e.mu > pair.mu]
    if not (below and above):
        return {}
    places = {each: math.log10(each.mu / pair.mu) for each in below[-2:] + above[:2]}
    return {
        each: math.prod(other / (other - place) for other in places.values() if other != place)
        for each, place in places.items()
    }


def _distance(a: Pair, b: Pair) -> float:
    mu, gamma = (abs(math.log10((a[n] + 1e-30) / (b[n] + 1e-30))) for n in (0, 1))
    return MU_WEIGHT * (mu + abs(a.coupling - b.coupling)) + gamma
