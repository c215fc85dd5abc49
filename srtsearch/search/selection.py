"""The selected pair of a band."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from srtsearch.errors import SrtsearchError
from srtsearch.search.closing import Goal, wanted_folds
from srtsearch.search.lattice import Lattice
from srtsearch.search.rules import RULES, Curve, Rule
from srtsearch.search.trial import (
    Pair,
    Task,
    Trial,
    complete_pairs,
    estimated_scores,
    first_folds,
    mean_scores,
)


@dataclass(frozen=True, eq=False)
class Selection:
    """
    Attributes:
        pairs: The trials of each pair that has all its folds.
        begun: The pairs that have any.
        unguided: What the rule selects among the pairs with no coupling.
        dropped: The trials of each pair that a race has left unfinished.
        undecided: For each rule, the pairs that lack folds and could change its choice.
    """

    rule: Rule
    curve: Curve
    lattice: Lattice
    pairs: Mapping[Pair, Sequence[Trial]]
    begun: frozenset[Pair]
    unguided: Pair
    dropped: Mapping[Pair, Sequence[Trial]]
    undecided: Mapping[Rule, Sequence[Pair]]

    @property
    def scores(self) -> Mapping[Pair, float]:
        return mean_scores(self.pairs, self.lattice.score)

    @property
    def estimates(self) -> Mapping[Pair, float]:
        """The dropped pairs' scores."""
        return estimated_scores(self.dropped, self.pairs, self.lattice.score)

    @property
    def unraced_rules(self) -> list[Rule]:
        """Those whose choice lies among the dropped pairs, at a larger mu than `rules` gives."""
        return [rule for rule in RULES if self.dropped and self.undecided[rule]]

    @property
    def pair(self) -> Pair:
        return self.rules[self.rule]

    @property
    def rules(self) -> dict[str, Pair]:
        """Every rule's pair."""
        return {rule: self.curve.pair(self.curve.choice(rule)) for rule in RULES}


def select(
    trials: Sequence[Trial],
    folds: int,
    lattice: Lattice,
    rule: Rule,
    failures: Mapping[Task, str],
    racing: bool = False,
) -> Selection:
    """Apply a rule to the lattice's pairs that have all their folds."""
    trials = [trial for trial in trials if trial.pair in lattice]
    pairs = complete_pairs(trials, folds)
    if not pairs:
        cause = next(iter(failures.values()), "run the sweep first")
        raise SrtsearchError(f"no (mu, gamma) pair has all {folds} folds: {cause}")
    curve = Curve.through_best(pairs, lattice.score)
    alone = {pair: found for pair, found in pairs.items() if not pair.coupling}
    line = Curve.through_best(alone or pairs, lattice.score)
    unguided = line.pair(line.choice(rule))._replace(coupling=0.0)
    begun = first_folds(trials, folds)
    if racing:
        runners = {**begun, **dict.fromkeys((task.pair for task in failures), ())}
        undecided = {
            each: list(wanted_folds(runners, Goal(lattice, folds, each))) for each in RULES
        }
        dropped = {pair for pair, own in runners.items() if own} - set(undecided[rule])
    else:
        undecided = {each: lattice.closing_in(curve, [each], pairs) for each in RULES}
        dropped = {trial.pair for trial in trials if trial.dropped}
    unfinished = {pair: begun[pair] for pair in sorted(dropped - pairs.keys()) if begun[pair]}
    return Selection(rule, curve, lattice, pairs, frozenset(begun), unguided, unfinished, undecided)
