"""Finding, while a fit goes on, the Lagrange multiplier with which it keeps its counts."""

from dataclasses import replace
from typing import NamedTuple

from srtsearch.kernels.backend import Array
from srtsearch.model.cost import Cost

# At a multiplier of 1 the cost has no minimum. A rough start asks for far too much.
LARGEST, LARGEST_FIRST, LONGEST_STEP = 0.85, 0.15, 0.25
# Counts that are within this share of their noise need no closer balance.
CLOSE_ENOUGH = 0.1
# While this share of the counts is still to move, they say nothing about the multiplier.
FAR = 0.3


class _Tally(NamedTuple):
    """The model's counts at one step of the solver.

    Attributes:
        multiplier: The multiplier with which the step was made.
        lacking: The counts that the model would lack at the optimum for that multiplier.
        unsettled: The counts that the solver has yet to move on its way there.
    """

    multiplier: float
    lacking: float
    unsettled: float


class Balance:
    """Takes one secant step on the model's total before each step of the solver."""

    def __init__(self, cost: Cost) -> None:
        self._seen = cost.problem.seen
        self._wanted = cost.problem.unexplained
        self._tolerance = CLOSE_ENOUGH * self._seen**0.5
        # The counts that the model gains for each unit of the multiplier.
        self._slope = self._seen
        self._last: _Tally | None = None
        self._has_begun = False

    def adjusted(
        self, cost: Cost, unknowns: Array, value: float = 0.0, gradient: Array = None
    ) -> tuple[Cost, float]:
        """Return the cost for the next step, and `value` under it. `gradient` follows in place."""
        problem = cost.problem
        if problem.balanced is None:
            return cost, value
        slope = 0 * unknowns if gradient is None else gradient
        # Short of the optimum, the slope along the image itself says how many counts will yet go.
        roughness, nebula_counts, total, leaving = problem.backend.scalars(
            cost.roughness(unknowns),
            problem.balanced @ unknowns,
            problem.sensitivity @ unknowns,
            slope @ unknowns,
        )
        now = _Tally(cost.multiplier, self._wanted - (total - leaving), abs(leaving))

        multiplier = cost.multiplier
        if not self._has_begun:
            multiplier = _first_multiplier(cost, roughness, nebula_counts)
            self._has_begun = True
        elif self._needs_a_step(now, total):
            multiplier = self._stepped(now, nebula_counts)

        if gradient is not None and multiplier != cost.multiplier:
            gradient -= (multiplier - cost.multiplier) * problem.balanced
        value += cost.multiplier * (nebula_counts - cost.anchor)
        return replace(cost, multiplier=multiplier, anchor=nebula_counts), value

    def _needs_a_step(self, now: _Tally, total: float) -> bool:
        if now.unsettled >= FAR * self._seen:
            return False
        is_off_now = abs(self._wanted - total) > self._tolerance
        return is_off_now and abs(now.lacking) > self._tolerance / 2

    def _stepped(self, now: _Tally, nebula_counts: float) -> float:
        last = self._last
        if last and last.multiplier != now.multiplier:
            gained = last.lacking - now.lacking
            # Otherwise the secant would measure the solver's progress.
            if max(now.unsettled, last.unsettled) < abs(gained):
                secant = gained / (now.multiplier - last.multiplier)
                least = max(nebula_counts / 2, self._slope / 4)
                self._slope = _clipped(secant, least, 4 * self._seen)
        self._last = now
        step = _clipped(now.lacking / self._slope, -LONGEST_STEP, LONGEST_STEP)
        return _clipped(now.multiplier + step, 0.0, LARGEST)


def _first_multiplier(cost: Cost, roughness: float, nebula_counts: float) -> float:
    """A warm start brings its own. Otherwise it returns what smoothing takes at the optimum."""
    if cost.multiplier:
        return min(cost.multiplier, LARGEST)
    return min(2 * cost.mu * roughness / (nebula_counts or 1), LARGEST_FIRST)


def _clipped(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)
