"""Finding the rebate with which a fit keeps its counts, while the fit goes on."""

from dataclasses import replace

from srtsearch.model.backend import Array
from srtsearch.model.cost import Cost

# At a rebate of 1 the cost has no minimum. A rough start asks for far too much.
LARGEST, LARGEST_FIRST, LONGEST_STEP = 0.85, 0.15, 0.25
# Counts that are within this share of their noise need no closer balance.
CLOSE_ENOUGH = 0.1
# While this share of the counts is still to move, they say nothing about the rebate.
FAR = 0.3


class Balance:
    """Secant steps on the model's total, one before each step of the solver."""

    def __init__(self, cost: Cost) -> None:
        self._seen = self._slope = cost.problem.seen
        self._wanted = cost.problem.unexplained
        self._last: tuple[float, float, float] | None = None
        self._begun = False

    def next(
        self, cost: Cost, unknowns: Array, value: float = 0.0, gradient: Array = None
    ) -> tuple[Cost, float]:
        """The cost for the next step, and `value` under it. `gradient` follows in place.

        A rebate that the first cost has already is kept for the first step.
        """
        problem = cost.problem
        if problem.rebated is None:
            return cost, value
        slope = 0 * unknowns if gradient is None else gradient
        roughness, anchor, total, surplus = problem.backend.scalars(
            cost.roughness(unknowns),
            *(each @ unknowns for each in (problem.rebated, problem.sensitivity, slope)),
        )
        noise, rebate = CLOSE_ENOUGH * self._seen**0.5, cost.rebate
        is_close = abs(self._wanted - total) <= noise
        # Short of the optimum, the slope along the image itself says how many counts will yet go.
        lacking = self._wanted - (total - surplus)
        if not self._begun:
            # Without a background, this is what smoothing takes at the optimum.
            rebate = min(rebate, LARGEST) or min(
                2 * cost.mu * roughness / (anchor or 1), LARGEST_FIRST
            )
            self._begun = True
        elif abs(surplus) < FAR * self._seen and not is_close and abs(lacking) > noise / 2:
            if self._last and self._last[0] != rebate:
                gained = self._last[1] - lacking
                # Otherwise the secant would measure the solver's progress.
                if max(abs(surplus), self._last[2]) < abs(gained):
                    secant = gained / (rebate - self._last[0])
                    self._slope = min(max(secant, 0.5 * anchor, self._slope / 4), 4 * self._seen)
            self._last = rebate, lacking, abs(surplus)
            step = min(max(lacking / self._slope, -LONGEST_STEP), LONGEST_STEP)
            rebate = min(max(rebate + step, 0.0), LARGEST)
        if gradient is not None and rebate != cost.rebate:
            gradient -= (rebate - cost.rebate) * problem.rebated
        plain = value + cost.rebate * (anchor - cost.anchor)
        return replace(cost, rebate=rebate, anchor=anchor), plain
