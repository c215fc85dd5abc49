"""A fit's progress, from which it judges how far the optimum still is, and its outcome."""

from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass, field

import numpy as np

# Gains are judged over the last quarter of the passes, and never over fewer than this.
SHORTEST_WINDOW = 4
# A fit has settled when the tolerance would cover this many such windows, and also
# this many passes at the latest pace. The second guards against a short plateau.
WINDOWS_AHEAD = 12
PASSES_AHEAD = 400
# Far from the optimum a Newton step ends once the window holds only this share of its gain.
ROUGH_SHARE = 0.03
# Is told the passes and the cost before each Newton step, of any fit in this context.
WATCHER = ContextVar[Callable[[int, float], None] | None]("watcher", default=None)


@dataclass
class Progress:
    """The decrease of the quadratic model at each pass, and the passes spent otherwise."""

    tolerance: float
    max_passes: int
    rough: bool = False
    gains: list[float] = field(default_factory=list)
    other_passes: int = 0
    step_start: int = 0
    cost: float = 0.0
    # While the cost itself still changes, no step is worth finishing.
    shifting: bool = False

    @property
    def passes(self) -> int:
        return len(self.gains) + self.other_passes

    def begin_step(self, cost: float) -> None:
        self.step_start, self.cost = len(self.gains), cost
        if watch := WATCHER.get():
            watch(self.passes, cost)

    def step_gain(self) -> float:
        return sum(self.gains[self.step_start :])

    def has_settled(self) -> bool:
        if len(self.gains) < SHORTEST_WINDOW:
            return False
        pace = sum(self.gains[-SHORTEST_WINDOW:]) / SHORTEST_WINDOW
        recent = sum(self.gains[-_window(len(self.gains)) :])
        if len(self.gains) - self.step_start >= SHORTEST_WINDOW:
            # What earlier steps gained does not count against one that finds next to nothing.
            recent = min(recent, 100 * self.step_gain())
        return max(WINDOWS_AHEAD * recent, PASSES_AHEAD * pace) < self.tolerance

    def step_is_done(self) -> bool:
        length, gain = len(self.gains) - self.step_start, self.step_gain()
        # The cost cannot fall below 0, so a far larger gain is rounding that has run away.
        if self.passes >= self.max_passes or gain > 10 * self.cost + 1:
            return True
        if length < SHORTEST_WINDOW:
            return False
        far = self.rough or self.shifting or gain > 100 * self.tolerance
        rough = far and sum(self.gains[-_window(length) :]) < ROUGH_SHARE * gain
        return rough or self.has_settled()


def _window(passes: int) -> int:
    return max(SHORTEST_WINDOW, passes // 4)


@dataclass(frozen=True, eq=False)
class Solution:
    """The unknowns on the host (see `Problem.split`), their cost, and the work it took.

    A pass is one forward and one adjoint product with the response. See `Cost` for the multiplier.
    """

    unknowns: np.ndarray
    cost: float
    converged: bool
    passes: int
    multiplier: float
