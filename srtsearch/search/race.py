"""A search that gives a pair further folds only while it can still decide the rule."""

import sys
from collections.abc import Mapping, Sequence

from srtsearch.search.grid import Lattice, Proposal, Search
from srtsearch.search.rules import Rule
from srtsearch.search.standings import wanted_folds
from srtsearch.search.trial import Pair, Trial

# Where mu has no range, a race begins here.
OPENING_MU = (1.0, 10.0)
# About what the race itself takes for each coupling: whole pairs, and first folds.
DECIDING_PAIRS, FURTHER_PAIRS = 3, 8


class Race(Search):
    """The `scouts` propose pairs for a first fold. Then rounds follow, each waiting for the last.

    So the trials depend on the scores alone, and a resumed sweep retraces them. What `stored` holds
    beyond that, from a run with other settings, joins at the end. `budget` limits the pairs.
    """

    def __init__(
        self,
        scouts: Search,
        lattice: Lattice,
        folds: int,
        rule: Rule,
        stored: Mapping[Pair, Sequence[Trial]],
        budget: int | None = None,
    ) -> None:
        self._scouts, self._lattice, self._folds, self._rule = scouts, lattice, folds, rule
        self._stored = {pair: len(own) for pair, own in stored.items() if own and pair in lattice}
        self._budget = budget or sys.maxsize
        self._asked: dict[Pair, int] = {}
        self._awaited: set[Pair] = set()
        self._results: dict[Pair, Sequence[Trial]] = {}
        self._is_scouting, self._is_over = True, False

    def trials(self, folds: int) -> int:
        asked = sum(self._asked.values())
        each = DECIDING_PAIRS * (folds - 1) + FURTHER_PAIRS
        expected = self._scouts.planned + each * len(self._lattice.coupling)
        return asked if self._is_over else max(asked, min(expected, folds * len(self._lattice)))

    def propose(self) -> list[Proposal]:
        if self._is_scouting and (proposals := self._scouts.propose()):
            return self._ask([each._replace(folds=1) for each in proposals])
        if self._awaited:
            return []
        self._is_scouting = False
        wanted = self._wanted() or self._unused()
        self._is_over = not wanted
        return self._ask([Proposal(pair, None, folds) for pair, folds in wanted.items()])

    def tell(self, pair: Pair, trials: Sequence[Trial] | None) -> None:
        self._awaited.remove(pair)
        self._results[pair] = trials or ()
        if self._is_scouting:
            self._scouts.tell(pair, trials)

    def guesses(self) -> list[Pair]:
        """Those with the lowest first fold, or before there is any, the first."""
        scored = {pair: own for pair, own in self._results.items() if own}
        order = sorted(scored, key=lambda pair: getattr(scored[pair][0], self._lattice.score))
        return [*order[:DECIDING_PAIRS], next(iter(self._asked))] if self._awaited else []

    def _wanted(self) -> dict[Pair, int]:
        room = self._budget - len(self._asked)
        wanted = wanted_folds(self._results, self._lattice, self._folds, self._rule, room > 0)
        beyond = [pair for pair in wanted if pair not in self._asked][max(room, 0) :]
        return {p: n for p, n in wanted.items() if p not in beyond}

    def _unused(self) -> dict[Pair, int]:
        return {pair: n for pair, n in self._stored.items() if n > self._asked.get(pair, 0)}

    def _ask(self, proposals: list[Proposal]) -> list[Proposal]:
        self._asked |= {each.pair: each.folds or self._folds for each in proposals}
        self._awaited |= {each.pair for each in proposals}
        return proposals
