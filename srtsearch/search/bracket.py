"""A search in mu that finds its own range, then narrows to quarter decades."""

from collections.abc import Sequence

from srtsearch.search.grid import Lattice, Proposal, Search
from srtsearch.search.rules import RULES, Curve
from srtsearch.search.trial import Pair, Trial

FIRST_DECADES = (2, 1, 0, -1)
GUESS_STEPS = 8


class BracketSearch(Search):
    """Steps by decades until every rule's choice has a worse neighbour, then halves the step.

    Each round waits for the last, so the pairs depend on the scores alone and a resumed sweep
    retraces them. Each coupling has a bracket of its own.
    """

    def __init__(self, lattice: Lattice) -> None:
        self._lattice = lattice
        self._results: dict[Pair, Sequence[Trial] | None] = {}
        self._proposed: set[Pair] = set()
        self._centre = lattice.mu.index(10.0)
        self.planned = 12 * len(lattice.at(1))

    def propose(self) -> list[Proposal]:
        if len(self._results) < len(self._proposed):
            return []
        pairs = [
            Pair(mu, gamma, coupling)
            for coupling in self._lattice.coupling
            for mu in self._next_mus(coupling)
            for gamma in reversed(self._lattice.gamma)
        ]
        self._proposed.update(pairs)
        self.planned = max(self.planned if pairs else 0, len(self._proposed))
        return [Proposal(pair) for pair in pairs]

    def tell(self, pair: Pair, trials: Sequence[Trial] | None) -> None:
        self._results[pair] = trials

    def guesses(self) -> list[Pair]:
        """The values around the lowest score so far, half decades before quarters."""
        if len(self._results) == len(self._proposed):
            return []
        values, centre = self._lattice.mu, self._centre
        near = range(max(centre - GUESS_STEPS, 0), min(centre + GUESS_STEPS + 1, len(values)))
        places = sorted(near, key=lambda place: abs(place - centre) + 3 * (place % 2))
        pairs = (pair for place in places for pair in self._lattice.at(values[place]))
        return [pair for pair in pairs if pair not in self._proposed]

    def _next_mus(self, coupling: float) -> list[float]:
        if not self._proposed:
            return [10.0**power for power in FIRST_DECADES]
        own = {pair: trials for pair, trials in self._results.items() if pair.coupling == coupling}
        if not (scored := {pair: trials for pair, trials in own.items() if trials}):
            return []
        curve, values = Curve.through_best(scored, self._lattice.score), self._lattice.mu
        tried = {values.index(pair.mu) for pair in own}
        lowest = self._centre = values.index(curve.mu[curve.lowest])
        choices = [values.index(curve.mu[curve.choice(rule)]) for rule in RULES]
        sides = [(lowest, -1), *((choice, 1) for choice in choices)]
        places = {self._lattice.towards(place, side, tried) for place, side in sides} - tried
        return [values[place] for place in sorted(places, reverse=True)]
