"""One band's search: its opening proposals, then rounds of the folds that are still wanted."""

from collections.abc import Mapping, Sequence
from statistics import fmean

from srtsearch.search.closing import Goal, wanted_folds
from srtsearch.search.grid import Opening, Proposal
from srtsearch.search.trial import Pair, Trial

# About what closing in takes for each coupling: a race's whole pairs and first folds, and the
# values of mu that a grid with no range adds.
DECIDING_PAIRS, FURTHER_PAIRS = 3, 8
# Spare workers try this many steps of mu on each side of the best so far.
GUESS_STEPS = 8


class Search:
    """Each round waits for the last. In a race, the opening's pairs get one fold each.

    `stored` holds the first folds that earlier runs have of each pair. What those have beyond the
    search's own wishes, from a run with other settings, joins at the end of a race.
    """

    def __init__(
        self, opening: Opening, goal: Goal, stored: Mapping[Pair, Sequence[Trial]] | None = None
    ) -> None:
        self._opening, self._goal = opening, goal
        self._stored = {
            pair: len(trials)
            for pair, trials in (stored or {}).items()
            if pair in goal.lattice and goal.raced_rule
        }
        self._asked: dict[Pair, int] = {}
        self._awaited: set[Pair] = set()
        self._results: dict[Pair, Sequence[Trial]] = {}
        self._is_opening, self._is_over = True, False

    @property
    def planned(self) -> int:
        """How many trials it expects in all."""
        goal, asked = self._goal, sum(self._asked.values())
        if self._is_over:
            return asked
        lattice, opening = goal.lattice, self._opening.planned
        if goal.raced_rule:
            closing = DECIDING_PAIRS * (goal.folds - 1) + FURTHER_PAIRS
            expected = opening + closing * len(lattice.coupling)
        else:
            expected = goal.folds * (goal.budget or opening + FURTHER_PAIRS * len(lattice.at(1)))
        return max(asked, min(expected, goal.folds * len(lattice)))

    def propose(self) -> list[Proposal]:
        """Return what is to be run next; nothing if it is finished, or needs more results first."""
        if self._is_opening and (proposals := self._opening.propose()):
            folds = 1 if self._goal.raced_rule else self._goal.folds
            return self._ask([each._replace(folds=folds) for each in proposals])
        if self._awaited:
            return []
        self._is_opening = False
        wanted = wanted_folds(self._results, self._goal) or self._unused()
        self._is_over = not wanted
        return self._ask([Proposal(pair, None, folds) for pair, folds in wanted.items()])

    def tell(self, pair: Pair, trials: Sequence[Trial]) -> None:
        """Learn the proposed folds of a pair. There are none if any of them failed."""
        self._awaited.remove(pair)
        self._results[pair] = trials
        if self._is_opening:
            self._opening.tell(pair, trials)

    def make_room(self, pairs: int) -> None:
        """Learn how many pairs can run at once."""
        self._opening.make_room(pairs)

    def guesses(self) -> list[Pair]:
        """Return pairs that it may want later, likeliest first, for workers that would idle."""
        goal, lattice = self._goal, self._goal.lattice
        if not self._awaited:
            return []
        if goal.raced_rule:
            return [*self._ranked(folds=1)[:DECIDING_PAIRS], next(iter(self._asked))]
        if goal.budget or not lattice.is_automatic:
            return []
        best = next(iter(self._ranked(goal.folds) or self._asked))
        centre = lattice.mu.index(best.mu)
        near = range(max(centre - GUESS_STEPS, 0), min(centre + GUESS_STEPS + 1, len(lattice.mu)))
        # Half decades are wanted before quarters.
        places = sorted(near, key=lambda place: abs(place - centre) + 3 * (place % 2))
        pairs = (pair for place in places for pair in lattice.at(lattice.mu[place]))
        return [pair for pair in pairs if pair not in self._asked]

    def _ranked(self, folds: int) -> list[Pair]:
        """Return the pairs by their mean score on so many folds, the best first."""
        scores = {
            pair: fmean(getattr(trial, self._goal.lattice.score) for trial in trials[:folds])
            for pair, trials in self._results.items()
            if trials
        }
        return sorted(scores, key=scores.__getitem__)

    def _unused(self) -> dict[Pair, int]:
        return {pair: n for pair, n in self._stored.items() if n > self._asked.get(pair, 0)}

    def _ask(self, proposals: list[Proposal]) -> list[Proposal]:
        self._asked |= {each.pair: each.folds or self._goal.folds for each in proposals}
        self._awaited |= {each.pair for each in proposals}
        return proposals
