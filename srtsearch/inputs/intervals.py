"""Sets of time intervals, as arrays of `[start, stop]` rows."""

from collections.abc import Sequence

import numpy as np


def union(sets: Sequence[np.ndarray]) -> np.ndarray:
    """Sorted, disjoint intervals."""
    rows = np.concatenate(sets).reshape(-1, 2)
    return _covered(rows[rows[:, 1] > rows[:, 0]], 1)


def intersection(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Of two sets that are each disjoint."""
    return _covered(np.concatenate([first, second]), 2)


def contains(intervals: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Both ends count as inside: missions end an interval at its last event."""
    if not len(intervals):
        return np.zeros(len(times), bool)
    row = np.searchsorted(intervals[:, 0], times, side="right") - 1
    return (row >= 0) & (times <= intervals[row, 1])


def _covered(rows: np.ndarray, depth: int) -> np.ndarray:
    """Where at least `depth` of the rows overlap."""
    edges, steps = rows.T.ravel(), np.repeat([1, -1], len(rows))
    order = np.argsort(edges, kind="stable")
    inside = np.cumsum(steps[order]) >= depth
    return edges[order][np.diff(inside, prepend=False)].reshape(-1, 2)
