"""The reasons to doubt a selection that its scores give."""

from collections.abc import Iterator, Mapping

import numpy as np

from srtsearch.search.selection import Selection
from srtsearch.search.trial import Task
from srtsearch.solvers.method import Method
from srtsearch.verdict.finding import Cure, Finding

# In paired standard errors.
CLEARLY = 3
# A rule is expected to smooth about a decade more than the data ask for, but not this much.
OVERSMOOTHED = 30


def selection_findings(
    selection: Selection, failures: Mapping[Task, str], method: Method
) -> Iterator[Finding]:
    curve, rule, pairs = selection.curve, selection.rule, selection.pairs
    at_edge = list(_mu_at_edge(selection))
    yield from at_edge
    yield from _gamma_at_edge(selection)

    chosen, paired = (curve.mu[curve.choice(each)] for each in (rule, "paired-se"))
    # A score that keeps falling with mu points at the PSF, and less smoothing is then bad advice.
    if chosen > OVERSMOOTHED * paired and all(e.name != "mu_at_lower_edge" for e in at_edge):
        sharp = ", or preset: sharp" if method.smoothing == "paper" else ""
        yield Finding(
            "oversmoothed",
            f"The {rule} rule selects mu={chosen:.3g}, but the folds agree that mu={paired:.3g} "
            "fits better, so the image is blurred and its sizes are too large.",
            Cure(f"Consider `select --rule paired-se`{sharp}.", "search.rule", "paired-se"),
        )
    deciding = range(max(curve.lowest - 1, 0), min(curve.choice(rule) + 2, len(curve.mu)))
    if short := sum(not t.converged for index in deciding for t in pairs[curve.pair(index)]):
        yield Finding(
            "unconverged_trials",
            f"{short} of the trials that decide the selection stopped short of their optimum.",
            convergence_cure(method.solver),
        )
    # Those that a race still wants are told of below.
    unfinished = selection.begun - selection.dropped.keys() - set(selection.undecided[rule])
    if left_out := (unfinished | {task.pair for task in failures}) - pairs.keys():
        cause = f" ({next(iter(failures.values()))})" if failures else ""
        yield Finding(
            "incomplete_pairs",
            f"{len(left_out)} pair(s), such as {min(left_out)}, lack a fold{cause} and were left "
            "out of the selection.",
            Cure("Run the same command again to retry them."),
        )
    if missing := selection.undecided[rule]:
        advice = "Finish the sweep; for a Bayesian one, raise search.budget."
        if selection.dropped:
            advice = f"Run it again with search.rule: {rule}; if Bayesian, with a larger budget."
        yield Finding(
            "undecided",
            f"mu={missing[0].mu:.3g} lacks folds at the best gamma and could change the selection.",
            Cure(advice),
        )


def convergence_cure(solver: str) -> Cure:
    if solver == "em":
        return Cure("Use solver: newton.")
    return Cure("Keep to a larger mu, or check the PSF and background.")


def _mu_at_edge(selection: Selection) -> Iterator[Finding]:
    """A weight with a single value was fixed on purpose, so it has no edge."""
    curve, lattice = selection.curve, selection.lattice
    if len(lattice.mu) == 1:
        return
    # A minimum next to the edge is only bracketed if the score clearly rises again below it.
    is_level = curve.mean[0] <= curve.mean.min() + CLEARLY * curve.margin("paired-se")[0]
    if selection.pair.mu == lattice.mu[-1]:
        first = "Raise search.mu.max and run again; if it stays at the edge, take"
        if lattice.is_automatic:
            first = "Take"
        yield Finding(
            "mu_at_upper_edge",
            f"The selected mu={selection.pair.mu:.3g} is at the upper edge of the grid.",
            Cure(f"{first} it that the data show no structure in the nebula."),
        )
    elif curve.mu[0] == lattice.mu[0] and is_level and curve.mu[curve.lowest] in lattice.mu[:2]:
        first = "Lower search.mu.min; if that does not help, check"
        if lattice.is_automatic:
            first = "Check"
        yield Finding(
            "mu_at_lower_edge",
            f"The score is as low at the grid's lower edge, mu={curve.mu[0]:.3g}, as anywhere.",
            Cure(
                f"{first} the PSF, and whether the field holds point sources that are not fitted."
            ),
        )


def _gamma_at_edge(selection: Selection) -> Iterator[Finding]:
    """The RMSE levels off at both ends of gamma, so an edge only matters while it still falls."""
    curve, gammas = selection.curve, selection.lattice.gamma
    best = curve.pair(curve.lowest)
    if len(gammas) == 1 or best.gamma not in (gammas[0], gammas[-1]):
        return
    at_top = best.gamma == gammas[-1]
    inner = best._replace(gamma=gammas[-2 if at_top else 1])
    scores = {**selection.scores, **selection.estimates}
    if scores.get(inner, -np.inf) > curve.mean.min() + curve.margin("one-se")[0]:
        advice = "Raise search.gamma.max" if at_top else "Lower search.gamma.min"
        yield Finding(
            "gamma_at_edge",
            f"The score is still falling at the edge of the grid, gamma={best.gamma:.3g}.",
            Cure(f"{advice} and run again."),
        )
