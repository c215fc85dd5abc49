"""Finding the rebate with which a fit keeps its counts, while the fit goes on."""

from dataclasses import replace

from srtsearch.model.backend import Array
from srtsearch.model.cost import Cost

# At a rebate of 1 the cost has no minimum. A rough start asks for far too much.
LARGEST, LARGEST_FIRST, LONGEST_STEP = 0.85, 0.15, 0.25
# Counts that are within this share of their noise need no closer balance.
CLOSE_ENOUGH = 0.1


class Balance:
    """Secant steps on the model's total, one before each step of the solver."""

    def __init__(self, cost: Cost) -> None:
        self._seen = self._slope = cost.problem.seen
        self._wanted = cost.problem.unexplained
        self._last: tuple[float, float] | None = None
        self._begun = False

    def next(
        self, cost: Cost, unknowns: Array, value: float = 0.0, gradient: Array = None
    ) -> tuple[Cost, float]:
        """The cost for the next step, and `value` under it."""
        problem = cost.problem
        if problem.rebated is None:
            return cost, value
        slope = 0 * unknowns if gradient is None else gradient
        roughness, anchor, total, surplus = problem.backend.scalars(
            cost.roughness(unknowns),
            *(each @ unknowns for each in (problem.rebated, problem.sensitivity, slope)),
        )
        is_close = abs(self._wanted - total) <= CLOSE_ENOUGH * self._seen**0.5
        # Short of the optimum, the slope along the image itself says how many counts will yet go.
        total -= surplus if abs(surplus) < 0.1 * self._seen else 0
        rebate, lacking = cost.rebate, self._wanted - total
        if not self._begun:
            # Without a background, this is what smoothing takes at the optimum.
            rebate, self._begun = min(2 * cost.mu * roughness / (anchor or 1), LARGEST_FIRST), True
        elif not is_close and abs(lacking) > CLOSE_ENOUGH * self._seen**0.5 / 2:
            if self._last and self._last[0] != rebate:
                secant = (total - self._last[1]) / (rebate - self._last[0])
                self._slope = min(max(secant, 0.5 * anchor, self._slope / 4), 4 * self._seen)
            self._last = rebate, total
            step = min(max(lacking / self._slope, -LONGEST_STEP), LONGEST_STEP)
            rebate = min(max(rebate + step, 0.0), LARGEST)
        plain = value + cost.rebate * (anchor - cost.anchor)
        return replace(cost, rebate=rebate, anchor=anchor), plain
