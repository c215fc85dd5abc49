"""The opening of a Bayesian search, in which Optuna explores the lattice."""

import math
from collections.abc import Sequence

import numpy as np
import optuna
from optuna.distributions import BaseDistribution, FloatDistribution
from optuna.trial import TrialState, create_trial

from srtsearch.search.closing import LINE_PAIRS
from srtsearch.search.grid import Opening, Proposal
from srtsearch.search.lattice import Lattice, log_axis
from srtsearch.search.samplers import DEFAULT_SAMPLER, SAMPLERS
from srtsearch.search.trial import Pair, Trial

# The share of the budget that Optuna spends. A race finds its own way from a smaller one.
EXPLORING_SHARE, SHARE_IN_A_RACE = 0.56, 0.4
# The whole range of the coupling counts as so many decades of the other weights.
COUPLING_DECADES = 4


class BayesOpening(Opening):
    """Spends a share of the `budget` of pairs, counting the `started` ones of earlier runs.

    Each proposal uses the results of all but the latest pairs that can run at once, no more and no
    fewer. Workers therefore stay busy, and timing does not change the search.
    """

    def __init__(
        self,
        lattice: Lattice,
        budget: int,
        seed: int,
        started: Sequence[Pair] = (),
        sampler: str = DEFAULT_SAMPLER,
        races: bool = False,
    ) -> None:
        self._lattice, self._in_flight = lattice, 3
        self._resumed = [pair for pair in dict.fromkeys(started) if pair in lattice]
        self.planned = max(_pairs_to_explore(len(lattice), budget, races), len(self._resumed))
        self._proposed: list[Pair] = []
        self._results: dict[Pair, Sequence[Trial]] = {}
        self._told = 0
        self._axes = {"mu": log_axis(lattice.mu), "gamma": log_axis(lattice.gamma)}
        if len(lattice.coupling) > 1:
            self._axes["coupling"] = np.multiply(lattice.coupling, COUPLING_DECADES)
        self._space: dict[str, BaseDistribution] = {
            name: _span(axis) for name, axis in self._axes.items()
        }
        verbosity = optuna.logging.get_verbosity()
        optuna.logging.set_verbosity(optuna.logging.WARNING)
        kind, options = getattr(optuna.samplers, SAMPLERS[sampler].kind), SAMPLERS[sampler].options
        own_seed = (seed + len(self._resumed)) % 2**32
        self._study = optuna.create_study(sampler=kind(seed=own_seed, **options))
        optuna.logging.set_verbosity(verbosity)

    def propose(self) -> list[Proposal]:
        if self._resumed:
            pairs, self._resumed = self._resumed, []
        elif len(self._proposed) < self.planned:
            pairs = self._explore()
        else:
            pairs = []
        self._proposed += pairs
        return [Proposal(pair) for pair in pairs]

    def tell(self, pair: Pair, trials: Sequence[Trial]) -> None:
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


def _pairs_to_explore(available: int, budget: int, races: bool) -> int:
    if races:
        return min(math.ceil(SHARE_IN_A_RACE * budget), available)
    if budget >= available:
        return available
    return max(min(round(EXPLORING_SHARE * budget), budget - LINE_PAIRS), 1)


def _span(axis: np.ndarray) -> FloatDistribution:
    """Half a step beyond each end, so that the end points are as likely as the others."""
    half_step = float(np.diff(axis).mean() / 2) if len(axis) > 1 else 0.0
    return FloatDistribution(float(axis[0]) - half_step, float(axis[-1]) + half_step)
