"""Finished solutions for later trials to start from."""

import math
from collections import OrderedDict

import numpy as np

from srtsearch.search.trial import Pair, Task

MAX_BYTES = 256 * 2**20
# A step in mu reshapes the whole image, a step in gamma only the source's surroundings.
MU_WEIGHT = 100


class WarmStarts:
    """Keeps the latest solutions. A trial only ever gets one of its own band and fold,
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
        """The parent's solution if it is there, otherwise the nearest one."""
        if parent is not None and task._replace(pair=parent) in self._solutions:
            return self._solutions[task._replace(pair=parent)]
        kin = [t for t in self._solutions if (t.band, t.fold) == (task.band, task.fold)]
        if not kin:
            return None
        return self._solutions[min(kin, key=lambda t: (_distance(t.pair, task.pair), t.pair))]


def _distance(a: Pair, b: Pair) -> float:
    mu, gamma = (abs(math.log10((a[n] + 1e-30) / (b[n] + 1e-30))) for n in (0, 1))
    return MU_WEIGHT * (mu + abs(a.coupling - b.coupling)) + gamma
