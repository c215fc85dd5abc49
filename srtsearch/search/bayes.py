"""Bayesian search: Optuna explores the lattice, then the points that decide are scored."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import optuna
from optuna.distributions import BaseDistribution, FloatDistribution
from optuna.samplers import GPSampler, RandomSampler, TPESampler
from optuna.trial import TrialState, create_trial

from srtsearch.search.grid import Lattice, Proposal, Search, log_axis
from srtsearch.search.rules import RULES, Curve
from srtsearch.search.trial import Pair, Trial

# The share of the budget that Optuna spends, and the pairs always kept for the line in mu.
EXPLORING_SHARE = 0.56
# A race finds its own way from there.
SCOUTING_SHARE = 0.4
LINE_PAIRS = 4


# The whole range of the coupling counts as so many decades of the other weights.
COUPLING_DECADES = 4
SAMPLERS: dict[str, Any] = {
    "tpe": partial(TPESampler, n_startup_trials=4, multivariate=False),
    "gp": partial(GPSampler, n_startup_trials=4),
    "random": RandomSampler,
}


class BayesSearch(Search):
    """Proposes at most `budget` different pairs, counting the `started` ones of earlier runs.

    Each proposal uses the results of all but the latest pairs that can run at once, no more and no
    fewer. Workers therefore stay busy, and timing does not change the search. As a race's scouts,
    it `only_explores`.
    """

    def __init__(
        self,
        lattice: Lattice,
        budget: int,
        seed: int,
        started: Sequence[Pair] = (),
        sampler: str = "tpe",
        only_explores: bool = False,
    ) -> None:
        self._lattice, self._in_flight = lattice, 3
        self._resumed = [pair for pair in dict.fromkeys(started) if pair in lattice]
        self.planned = max(min(budget, len(lattice)), len(self._resumed))
        exploring = max(min(round(EXPLORING_SHARE * budget), budget - LINE_PAIRS), 1)
        self._exploring = self.planned if budget >= len(lattice) else exploring
        if only_explores:
            self.planned = self._exploring = min(math.ceil(SCOUTING_SHARE * budget), len(lattice))
        self._proposed: list[Pair] = []
        self._results: dict[Pair, Sequence[Trial] | None] = {}
        self._told = 0
        self._axes = {"mu": log_axis(lattice.mu), "gamma": log_axis(lattice.gamma)}
        if len(lattice.coupling) > 1:
            self._axes["coupling"] = np.multiply(lattice.coupling, COUPLING_DECADES)
        self._space: dict[str, BaseDistribution] = {
            name: _span(axis) for name, axis in self._axes.items()
        }
        verbosity = optuna.logging.get_verbosity()
        optuna.logging.set_verbosity(optuna.logging.WARNING)
        self._study = optuna.create_study(
            sampler=SAMPLERS[sampler](seed=(seed + len(self._resumed)) % 2**32)
        )
        optuna.logging.set_verbosity(verbosity)

    def propose(self) -> list[Proposal]:
        if self._resumed:
            pairs, self._resumed = self._resumed, []
        elif len(self._proposed) < self._exploring:
            pairs = self._explore()
        else:
            pairs = self._finish()
        self._proposed += pairs
        return [Proposal(pair) for pair in pairs]

    def tell(self, pair: Pair, trials: Sequence[Trial] | None) -> None:
        self._results[pair] = trials

    def make_room(self, pairs: int) -> None:
        self._in_flight = max(pairs + 1, self._in_flight)

    def _explore(self) -> list[Pair]:
        due = self._proposed[self._told : max(len(self._proposed) - self._in_flight + 1, 0)]
        if any(pair not in self._results for pair in due):
            return []
        for pair in due:
            if trials := self._results[pair]:
                mean = float(np.mean([getattr(trial, self._lattice.score) for trial in trials]))
                params = self._coordinates(pair)
                self._study.add_trial(
                    create_trial(params=params, distributions=self._space, value=mean)
                )
        self._told += len(due)
        # Optuna learns from the lattice point that is really evaluated, not from its own wish.
        wish = self._study.ask(self._space)
        self._study.tell(wish, state=TrialState.FAIL)
        return [self._nearest_unspent(wish.params)]

    def _coordinates(self, pair: Pair) -> dict[str, float]:
        return {
            name: float(axis[self._lattice.axes[name].index(getattr(pair, name))])
            for name, axis in self._axes.items()
        }

    def _nearest_unspent(self, wish: dict[str, float]) -> Pair:
        axes = self._lattice.axes
        offsets = [self._axes.get(name, np.zeros(1)) - wish.get(name, 0) for name in axes]
        distance = np.sum(np.square(np.meshgrid(*offsets, indexing="ij")), axis=0)
        for pair in self._proposed:
            distance[*map(tuple.index, axes.values(), pair)] = np.inf
        nearest = np.unravel_index(distance.argmin(), distance.shape)
        return Pair(*(axis[place] for axis, place in zip(axes.values(), nearest, strict=True)))

    def _finish(self) -> list[Pair]:
        """Walk to the best gamma, then score what the rules need, then the rest of that line."""
        left = self.planned - len(self._proposed)
        if len(self._results) < len(self._proposed) or not left:
            return []
        if scored := {pair: trials for pair, trials in self._results.items() if trials}:
            curve, mus = Curve.through_best(scored, self._lattice.score), self._lattice.mu
            best = curve.pair(curve.lowest)
            around = [
                best._replace(**{name: value})
                for name, axis in self._lattice.axes.items()
                for value in _by_distance(axis, getattr(best, name), 1)
            ]
            needed = [best._replace(mu=mu) for rule in RULES for mu in curve.undecided(mus, rule)]
            rest = [best._replace(mu=mu) for mu in _by_distance(mus, best.mu, len(mus))]
            # A step in gamma starts a new line, so it must leave the pairs for one.
            for pairs, room in ((around, left - LINE_PAIRS), (needed, left), (rest, left)):
                fresh = [pair for pair in dict.fromkeys(pairs) if pair not in self._results]
                if fresh and room > 0:
                    return fresh[:room]
        self.planned = len(self._proposed)
        return []


def _by_distance(values: Sequence[float], centre: float, reach: int) -> list[float]:
    """The values within `reach` places of the centre: nearest first, and larger before smaller."""
    at = values.index(centre)
    places = (at + side * step for step in range(1, reach + 1) for side in (1, -1))
    return [values[place] for place in places if 0 <= place < len(values)]


def _span(axis: np.ndarray) -> FloatDistribution:
    """Half a step beyond each end, so that the end points are as likely as the others."""
    half_step = float(np.diff(axis).mean() / 2) if len(axis) > 1 else 0.0
    return FloatDistribution(float(axis[0]) - half_step, float(axis[-1]) + half_step)
