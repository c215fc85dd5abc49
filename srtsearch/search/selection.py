"""The selected pair of a band, with every reason to doubt it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from srtsearch.errors import SrtsearchError
from srtsearch.search.grid import Lattice
from srtsearch.search.rules import RULES, Curve, Rule
from srtsearch.search.trial import Pair, Task, Trial, complete_pairs, mean_scores
from srtsearch.solvers.method import Method

# In paired standard errors.
CLEARLY = 3
# A rule is expected to smooth about a decade more than the data ask for, but not this much.
OVERSMOOTHED = 30
# Where mu has no unit, nebulae ask for 0.1 to 100, and rarely for a tenth of that.
LEAST_USUAL_MU = 3e-3


@dataclass(frozen=True, eq=False)
class Selection:
    """`rules` holds every rule's pair; `flags` maps each flag's name to advice in words."""

    rule: Rule
    curve: Curve
    lattice: Lattice
    scores: Mapping[Pair, float]
    flags: Mapping[str, str]
    # What the rule selects among the pairs with no coupling.
    unguided: Pair

    def has_run_away(self, method: Method) -> bool:
        """Whether `mu: auto` has gone where only something as sharp as a point would take it."""
        return (
            method.smoothing != "paper"
            and self.lattice.is_automatic
            and self.pair.mu < LEAST_USUAL_MU
        )

    @property
    def pair(self) -> Pair:
        return self.rules[self.rule]

    @property
    def rules(self) -> dict[str, Pair]:
        return {rule: self.curve.pair(self.curve.choice(rule)) for rule in RULES}


def select(
    trials: Sequence[Trial],
    folds: int,
    lattice: Lattice,
    rule: Rule,
    failures: Mapping[Task, str],
    method: Method | None = None,
) -> Selection:
    """Apply a rule to the lattice's pairs that have all their folds."""
    method = method or Method()
    trials = [trial for trial in trials if trial.pair in lattice]
    pairs = complete_pairs(trials, folds)
    if not pairs:
        cause = next(iter(failures.values()), "run the sweep first")
        raise SrtsearchError(f"no (mu, gamma) pair has all {folds} folds: {cause}")
    curve = Curve.through_best(pairs, lattice.score)
    flags = dict(_edge_flags(curve, pairs, lattice, rule))

    chosen, paired = (curve.mu[curve.choice(each)] for each in (rule, "paired-se"))
    # A score that keeps falling with mu points at the PSF, and less smoothing is then bad advice.
    if chosen > OVERSMOOTHED * paired and "mu_at_lower_edge" not in flags:
        flags["oversmoothed"] = (
            f"The {rule} rule selects mu={chosen:.3g}, but the folds agree that mu={paired:.3g} "
            "fits better, so the image is blurred and its sizes are too large. Consider "
            "`select --rule paired-se`" + ", or preset: sharp" * (method.smoothing == "paper") + "."
        )
    deciding = range(max(curve.lowest - 1, 0), min(curve.choice(rule) + 2, len(curve.mu)))
    if short := sum(not t.converged for index in deciding for t in pairs[curve.pair(index)]):
        flags["unconverged_trials"] = (
            f"{short} of the trials that decide the selection stopped short of their optimum. "
            + convergence_cure(method.solver)
        )
    left_out = ({trial.pair for trial in trials} | {task.pair for task in failures}) - pairs.keys()
    if left_out:
        cause = f" ({next(iter(failures.values()))})" if failures else ""
        flags["incomplete_pairs"] = (
            f"{len(left_out)} pair(s), such as {min(left_out)}, lack a fold{cause} and were left "
            "out of the selection. Run the same command again to retry them."
        )
    if missing := curve.undecided(lattice.mu, rule):
        flags["undecided"] = (
            f"mu={missing[0]:.3g} has no score at the best gamma and could change the selection. "
            "Finish the sweep; for a Bayesian one, raise search.budget."
        )
    alone = {pair: found for pair, found in pairs.items() if not pair.coupling}
    line = Curve.through_best(alone or pairs, lattice.score)
    unguided = line.pair(line.choice(rule))._replace(coupling=0.0)
    return Selection(rule, curve, lattice, mean_scores(pairs, lattice.score), flags, unguided)


def convergence_cure(solver: str) -> str:
    return (
        "Use solver: newton."
        if solver == "em"
        else "Keep to a larger mu, or check the PSF and background."
    )


def _edge_flags(
    curve: Curve, pairs: Mapping[Pair, Sequence[Trial]], lattice: Lattice, rule: Rule
) -> Iterator[tuple[str, str]]:
    """A weight with a single value was fixed on purpose, so it has no edge."""
    chosen, best = curve.pair(curve.choice(rule)), curve.pair(curve.lowest)
    # A minimum next to the edge is only bracketed if the score clearly rises again below it.
    level = curve.mean[0] <= curve.mean.min() + CLEARLY * curve.margin("paired-se")[0]
    level_at_bottom = level and best.mu in lattice.mu[:2]
    if len(lattice.mu) > 1 and chosen.mu == lattice.mu[-1]:
        advice = "Raise search.mu.max and run again; if it stays at the edge, take"
        advice = "Take" if lattice.is_automatic else advice
        yield (
            "mu_at_upper_edge",
            f"The selected mu={chosen.mu:.3g} is at the upper edge of the grid. {advice} "
            "it that the data show no structure in the nebula.",
        )
    elif len(lattice.mu) > 1 and curve.mu[0] == lattice.mu[0] and level_at_bottom:
        yield (
            "mu_at_lower_edge",
            f"The score is as low at the grid's lower edge, mu={curve.mu[0]:.3g}, as anywhere. "
            + (
                "Check"
                if lattice.is_automatic
                else "Lower search.mu.min; if that does not help, check"
            )
            + " the PSF, and whether the field holds point sources that are not fitted.",
        )
    if len(lattice.gamma) > 1 and best.gamma in (lattice.gamma[0], lattice.gamma[-1]):
        # The RMSE levels off at both ends of gamma, so an edge only matters while it still falls.
        at_top = best.gamma == lattice.gamma[-1]
        inner = pairs.get(best._replace(gamma=lattice.gamma[-2 if at_top else 1]))
        ceiling = curve.mean.min() + curve.margin("one-se")[0]
        if inner and np.mean([getattr(trial, curve.score) for trial in inner]) > ceiling:
            advice = "Raise search.gamma.max" if at_top else "Lower search.gamma.min"
            yield (
                "gamma_at_edge",
                f"The score is still falling at the edge of the grid, gamma={best.gamma:.3g}. "
                f"{advice} and run again.",
            )
