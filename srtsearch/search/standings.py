"""Which pairs can still decide a rule, when most have been scored on their first folds only.

The folds differ far more from each other than two pairs do on one fold, so pairs are compared by
their differences on the folds that both have.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from srtsearch.search.lattice import Lattice
from srtsearch.search.rules import Curve, Rule
from srtsearch.search.trial import Pair, Trial

# A pair is dropped once it is this many standard errors from deciding anything.
STANDARD_ERRORS = 1.5
# So many complete pairs show that single folds mislead, as on a curve that is flat but for noise.
MISLED = 6
# Gamma hardly matters where a step of it changes the score by less than this share of one of mu.
FLAT = 0.25

# How many folds each pair is to have.
Wanted = dict[Pair, int]


class Standings:
    """The race at one coupling. `trials` are each pair's first folds; none if it has failed.

    Unless it `may_grow`, no new pair is wanted.
    """

    def __init__(
        self, trials: Mapping[Pair, Sequence[Trial]], lattice: Lattice, folds: int, may_grow: bool
    ) -> None:
        self._may_grow = may_grow
        self._lattice, self._folds, self._tried = lattice, folds, set(trials)
        self._complete = {pair: own for pair, own in trials.items() if len(own) == folds}
        self._scores = {
            pair: np.array([getattr(trial, lattice.score) for trial in own])
            for pair, own in trials.items()
            if own
        }

    def wanted(self, rule: Rule) -> Wanted:
        """The next step of the race; nothing once the rule's choice is settled."""
        if not self._scores:
            return {}
        if not self._complete:
            return self.first_folds() or self._completed(self._leader)
        curve = Curve.through_best(self._complete, self._lattice.score)
        if len(curve.mu) >= MISLED and self._may_grow:
            failed = self._tried - self._scores.keys()
            closer = self._lattice.closing_in(curve, [rule], {*self._complete, *failed})
            return dict.fromkeys(sorted(closer), self._folds)
        return self._for_the_minimum(curve) or self._for_the_choice(curve, rule)

    def first_folds(self) -> Wanted:
        """The next step of the first fold's walk to its lowest pair; nothing once it is there."""
        return self._at_other_gammas(self._leader) or self._beside(self._leader)

    @property
    def _leader(self) -> Pair:
        return min(self._scores, key=lambda pair: (self._scores[pair][0], pair))

    def _for_the_minimum(self, curve: Curve) -> Wanted:
        best, wanted = curve.best, self._beside(curve.best)
        for pair, differences in self._rivals(curve).items():
            if pair[1:] != best[1:]:
                # Another gamma needs a line of its own, which a lead within the noise is not worth.
                if differences.mean() < -self._scatter(curve, 1):
                    return self._completed(pair)
            elif differences.mean() < 0:
                return self._completed(pair)
            elif self._steps(pair, best) == 1 and self._least_excess(curve, pair, differences) < 0:
                wanted[pair] = len(differences) + 1
        return wanted

    def _for_the_choice(self, curve: Curve, rule: Rule) -> Wanted:
        """The largest mu within the margin gets all folds, and so does the next, which is not."""
        largest = curve.pair(curve.choice(rule))
        for pair, differences in sorted(self._rivals(curve).items()):
            if pair[1:] != largest[1:] or pair < largest:
                continue
            margin = curve.margin(rule)[curve.lowest]
            if rule == "paired-se":
                margin = self._own_scatter(curve, pair, differences) / math.sqrt(self._folds)
            if differences.mean() <= margin:
                largest = pair
        if unseen := self._towards(largest, 1):
            return unseen
        above = self._at(largest, min(self._place(largest) + 1, len(self._lattice.mu) - 1))
        return self._completed(largest) | self._completed(above)

    def _rivals(self, curve: Curve) -> dict[Pair, np.ndarray]:
        """The unfinished pairs' differences from the minimum, the lowest first."""
        lowest = self._scores[curve.best]
        found = {
            pair: own - lowest[: len(own)]
            for pair, own in self._scores.items()
            if pair not in self._complete
        }
        return dict(sorted(found.items(), key=lambda item: (item[1].mean(), item[0])))

    def _least_excess(self, curve: Curve, pair: Pair, differences: np.ndarray) -> float:
        """How low its mean difference could plausibly end, with the folds that it lacks."""
        unknown = math.sqrt(1 / len(differences) - 1 / self._folds)
        return differences.mean() - STANDARD_ERRORS * unknown * self._own_scatter(
            curve, pair, differences
        )

    def _own_scatter(self, curve: Curve, pair: Pair, differences: np.ndarray) -> float:
        """Return its differences' scatter. Until it has three, its neighbours' stands in."""
        if len(differences) >= 3:
            return float(differences.std(ddof=1))
        return self._scatter(curve, self._steps(pair, curve.best))

    def _scatter(self, curve: Curve, steps: int) -> float:
        """Return the scatter of differences over so many steps of mu, or 0 if it is unknown."""
        places = np.array([self._lattice.mu.index(mu) for mu in curve.mu])
        distances = np.abs(places - places[curve.lowest])
        if not distances.any():
            return 0.0
        nearest = distances == distances[distances > 0].min()
        scatters = (curve.scores - curve.scores[curve.lowest]).std(axis=1, ddof=1)
        return float(steps * (scatters[nearest] / distances[nearest]).mean())

    def _beside(self, pair: Pair) -> Wanted:
        return self._towards(pair, 1) | self._towards(pair, -1)

    def _towards(self, pair: Pair, side: int) -> Wanted:
        """A first fold for the next mu to try on that side, unless its neighbour has one."""
        tried = {self._place(other) for other in self._tried if other[1:] == pair[1:]}
        place = self._lattice.towards(self._place(pair), side, tried)
        return {self._at(pair, place): 1} if self._may_grow and place not in tried else {}

    def _at_other_gammas(self, leader: Pair) -> Wanted:
        """A first fold for its neighbours in gamma, unless one shows that gamma hardly matters."""
        first = {pair: own[0] for pair, own in self._scores.items()}
        steps_of_mu = [
            abs(score - first[pair._replace(mu=leader.mu)])
            for pair, score in first.items()
            if self._steps(pair, leader) == 1 and pair._replace(mu=leader.mu) in first
        ]
        if not (steps_of_mu and self._may_grow):
            return {}
        gammas, at = self._lattice.gamma, self._lattice.gamma.index(leader.gamma)
        others = (*gammas[max(at - 1, 0) : at], *gammas[at + 1 : at + 2])
        around = [leader._replace(gamma=gamma) for gamma in others]
        rise = min(
            (first[pair] - first[leader] for pair in around if pair in first), default=np.inf
        )
        if rise < FLAT * min(steps_of_mu):
            return {}
        return {pair: 1 for pair in around if pair not in self._tried}

    def _completed(self, pair: Pair) -> Wanted:
        is_open = pair in self._scores and pair not in self._complete
        return {pair: self._folds} if is_open else {}

    def _at(self, pair: Pair, place: int) -> Pair:
        return pair._replace(mu=self._lattice.mu[place])

    def _steps(self, pair: Pair, other: Pair) -> int:
        return abs(self._place(pair) - self._place(other))

    def _place(self, pair: Pair) -> int:
        return self._lattice.mu.index(pair.mu)
