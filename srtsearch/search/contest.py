"""From the trials of all variants so far to the folds that are still wanted.

As in `closing`, nothing here keeps any state, so neither timing nor a pause changes the search.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from srtsearch.search.choice import LEAST_CLEAR, Choice
from srtsearch.search.closing import Goal, Tried, wanted_folds
from srtsearch.search.standings import STANDARD_ERRORS, Standings, Wanted
from srtsearch.search.trial import CONFIGURED, Pair

# One fold says too little of the scatter to end a near tie.
FOLDS_OF_A_TIE = 2


def wanted_by_variant(tried: Mapping[str, Tried], goal: Goal) -> dict[str, Wanted]:
    """Return how many folds each variant's pairs are to have next; nothing once all is settled."""
    is_whole_grid = goal.budget is None and not goal.raced_rule
    choice = Choice.among(tried, goal.variants, goal.lattice.score)
    if len(goal.variants) == 1 or is_whole_grid or not choice.best:
        return _asked({each: wanted_folds(own, goal) for each, own in tried.items()})
    contest = _Contest({each: tried.get(each, {}) for each in goal.variants}, goal, choice)
    if not goal.raced_rule:
        return contest.unseen_neighbours(goal.folds) or contest.closing_in()
    return contest.unseen_neighbours(1) or contest.first_folds() or contest.further_folds()


@dataclass(frozen=True, eq=False)
class _Contest:
    """The steps of a search around the leader, which is the variant that the rule would choose."""

    tried: Mapping[str, Tried]
    goal: Goal
    choice: Choice

    @property
    def leader(self) -> str:
        return self.choice.chosen

    def unseen_neighbours(self, folds: int) -> dict[str, Wanted]:
        """Try each single change of the leader at its weights, or at least near them."""
        pair, stride = self._best_pair(self.leader), self.goal.lattice.stride
        return {
            each: {pair: folds}
            for each in self.goal.variants.neighbours(self.leader)
            if not any(self._steps(pair, other) <= stride for other in self.tried[each])
        }

    def closing_in(self) -> dict[str, Wanted]:
        """Close in on the leader's weights, and on those of its neighbours on another scale."""
        variants = self.goal.variants
        others = variants.neighbours(self.leader)
        unlike = [each for each in others if not variants.share_scale(each, self.leader)]
        return _asked(
            {each: wanted_folds(self.tried[each], self.goal) for each in (self.leader, *unlike)}
        )

    def first_folds(self) -> dict[str, Wanted]:
        """Walk the leader to its best weights on the first fold, and then those with any hope."""
        if own_walk := self._walk(self.leader):
            return {self.leader: own_walk}
        pair, wanted = self._best_pair(self.leader), {}
        for each, trials in self.choice.best.items():
            if len(trials) > 1 or each == self.leader:
                continue
            if not self.goal.variants.share_scale(each, self.leader):
                wanted[each] = self._walk(each)
            elif self._is_hopeless(each):
                continue
            elif pair not in self.tried[each]:
                wanted[each] = {pair: 1}
            elif self._best_pair(each) != pair or self.choice.is_rejected(each):
                wanted[each] = self._walk(each)
        return _asked(wanted)

    def further_folds(self) -> dict[str, Wanted]:
        """Race the leader's weights, and give each rival a fold for as long as it is in doubt.

        The configured variant gets all folds, so that no single one can overturn it.
        """
        wanted = _asked({self.leader: wanted_folds(self.tried[self.leader], self.goal)})
        for each, trials in self.choice.best.items():
            if each == self.leader or len(trials) == self.goal.folds:
                continue
            if each == CONFIGURED:
                wanted[each] = {self._best_pair(each): self.goal.folds}
            elif not self.choice.is_rejected(each) and self._may_become_clear(each):
                wanted[each] = {self._best_pair(each): len(trials) + 1}
        return wanted

    def _walk(self, variant: str) -> Wanted:
        goal, coupling = self.goal, self._best_pair(variant).coupling
        own = {
            pair: each for pair, each in self.tried[variant].items() if pair.coupling == coupling
        }
        if len(self.choice.best[variant]) > 1:
            return {}
        return Standings(own, goal.lattice, goal.folds, goal.room(own) > 0).first_folds()

    def _is_hopeless(self, variant: str) -> bool:
        """Tell whether it would be clearly behind even if it gained as much as its last step."""
        best, (lowest,) = self._best_pair(variant), self.choice.best[variant]
        beside = [
            (self._steps(pair, best), trials[0].deviance - lowest.deviance)
            for pair, trials in self.tried[variant].items()
            if trials and pair != best and pair[1:] == best[1:]
        ]
        last_step = min(beside, default=(0, 0.0))[1]
        return self.choice.difference(variant, self.leader).excess - last_step > LEAST_CLEAR

    def _may_become_clear(self, variant: str) -> bool:
        """Tell whether all folds could plausibly show it to be better or worse than the leader."""
        excess, error, folds = self.choice.difference(variant, self.leader)
        if len(self.choice.best[variant]) < FOLDS_OF_A_TIE:
            return True
        factor = self.goal.folds / folds
        reach = abs(excess) * factor + STANDARD_ERRORS * error * math.sqrt(factor * (factor - 1))
        return reach > LEAST_CLEAR

    def _best_pair(self, variant: str) -> Pair:
        return self.choice.best[variant][0].pair

    def _steps(self, pair: Pair, other: Pair) -> int:
        """Return how many steps of the lattice lie between two pairs, along the farthest weight."""
        axes = self.goal.lattice.axes.values()
        return max(
            abs(axis.index(own) - axis.index(its))
            for axis, own, its in zip(axes, pair, other, strict=True)
        )


def _asked(wanted: Mapping[str, Wanted]) -> dict[str, Wanted]:
    return {variant: own for variant, own in wanted.items() if own}
