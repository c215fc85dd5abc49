"""The selected pair of a band."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from srtsearch.errors import SrtsearchError
from srtsearch.search.grid import Lattice
from srtsearch.search.rules import RULES, Curve, Rule
from srtsearch.search.trial import Pair, Task, Trial, complete_pairs, mean_scores


@dataclass(frozen=True, eq=False)
class Selection:
    """
    Attributes:
        pairs: The trials of each pair that has all its folds.
        begun: The pairs that have any.
        unguided: What the rule selects among the pairs with no coupling.
    """

    rule: Rule
    curve: Curve
    lattice: Lattice
    pairs: Mapping[Pair, Sequence[Trial]]
    begun: frozenset[Pair]
    unguided: Pair

    @property
    def scores(self) -> Mapping[Pair, float]:
        return mean_scores(self.pairs, self.lattice.score)

    @property
    def pair(self) -> Pair:
        return self.rules[self.rule]

    @property
    def rules(self) -> dict[str, Pair]:
        """Every rule's pair."""
        return {rule: self.curve.pair(self.curve.choice(rule)) for rule in RULES}


def select(
    trials: Sequence[Trial], folds: int, lattice: Lattice, rule: Rule, failures: Mapping[Task, str]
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
    begun = frozenset(trial.pair for trial in trials)
    return Selection(rule, curve, lattice, pairs, begun, unguided)
