"""The checks of a selection, by its scores. `judge.CHECKS` gives each its name and its gravity."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from srtsearch.search.choice import CLEARLY
from srtsearch.search.groundwork import Groundwork
from srtsearch.search.selection import Selection
from srtsearch.search.trial import Task
from srtsearch.solvers.method import Method
from srtsearch.text import value_text
from srtsearch.verdict.finding import Cure, Symptom

# A rule is expected to smooth about a decade more than the data ask for, but not this much.
OVERSMOOTHED = 30


class CrossValidation(NamedTuple):
    """How a band's weights were chosen.

    Attributes:
        failures: The trials that kept failing, each with the reason.
        seed: The seed of the folds.
        groundwork: That of each fold for which it is at hand.
        alternatives: How each value of `search.alternatives` has fared, as in analysis.json.
    """

    selection: Selection
    method: Method
    failures: Mapping[Task, str] = {}
    seed: int = 0
    groundwork: Mapping[int, Groundwork] = {}
    alternatives: Sequence[Mapping[str, Any]] = ()


def mu_at_upper_edge(search: CrossValidation) -> Iterator[Symptom]:
    """A weight with a single value was fixed on purpose, so it has no edge."""
    lattice, mu = search.selection.lattice, search.selection.pair.mu
    if len(lattice.mu) > 1 and mu == lattice.mu[-1]:
        first = "Raise search.mu.max and run again; if it stays at the edge, take"
        if lattice.is_automatic:
            first = "Take"
        yield Symptom(
            f"The selected mu={mu:.3g} is at the upper edge of the grid.",
            Cure(f"{first} it that the data show no structure in the nebula."),
        )


def mu_at_lower_edge(search: CrossValidation) -> Iterator[Symptom]:
    selection = search.selection
    if _is_lowest_at_lower_edge(selection):
        first = "Lower search.mu.min; if that does not help, check"
        if selection.lattice.is_automatic:
            first = "Check"
        yield Symptom(
            f"The score is as low at the grid's lower edge, mu={selection.curve.mu[0]:.3g}, as "
            "anywhere.",
            Cure(
                f"{first} the PSF, and whether the field holds point sources that are not fitted."
            ),
        )


def gamma_at_edge(search: CrossValidation) -> Iterator[Symptom]:
    """The RMSE levels off at both ends of gamma, so an edge only matters while it still falls."""
    selection = search.selection
    curve, gammas, best = selection.curve, selection.lattice.gamma, selection.curve.best
    if len(gammas) == 1 or best.gamma not in (gammas[0], gammas[-1]):
        return
    at_top = best.gamma == gammas[-1]
    inner = best._replace(gamma=gammas[-2 if at_top else 1])
    scores = {**selection.scores, **selection.estimates}
    if scores.get(inner, -np.inf) > curve.mean.min() + curve.margin("one-se")[0]:
        advice = "Raise search.gamma.max" if at_top else "Lower search.gamma.min"
        yield Symptom(
            f"The score is still falling at the edge of the grid, gamma={best.gamma:.3g}.",
            Cure(f"{advice} and run again."),
        )


def oversmoothed(search: CrossValidation) -> Iterator[Symptom]:
    selection = search.selection
    chosen, paired = selection.pair.mu, selection.rules["paired-se"].mu
    # A score that keeps falling with mu points at the PSF, and less smoothing is then bad advice.
    if chosen > OVERSMOOTHED * paired and not _is_lowest_at_lower_edge(selection):
        sharp = "" if search.method.smoother.is_adaptive else ", or preset: sharp"
        yield Symptom(
            f"The {selection.rule} rule selects mu={chosen:.3g}, but the folds agree that "
            f"mu={paired:.3g} fits better, so the image is blurred and its sizes are too large.",
            Cure(f"Consider `select --rule paired-se`{sharp}.", "search.rule", "paired-se"),
        )


def unconverged_trials(search: CrossValidation) -> Iterator[Symptom]:
    selection, curve = search.selection, search.selection.curve
    deciding = curve.mu[max(curve.lowest - 1, 0) : curve.choice(selection.rule) + 2]
    trials = [trial for mu in deciding for trial in selection.pairs[curve.best._replace(mu=mu)]]
    if short := sum(not trial.converged for trial in trials):
        yield Symptom(
            f"{short} of the trials that decide the selection stopped short of their optimum.",
            convergence_cure(search.method.solver),
        )


def incomplete_pairs(search: CrossValidation) -> Iterator[Symptom]:
    selection, failures = search.selection, search.failures
    # Those that a race has dropped, or still wants, are no fault.
    accounted_for = {*selection.dropped, *selection.undecided[selection.rule]}
    unfinished = (selection.begun - accounted_for) | {task.pair for task in failures}
    if left_out := unfinished - selection.pairs.keys():
        cause = f" ({next(iter(failures.values()))})" if failures else ""
        yield Symptom(
            f"{len(left_out)} pair(s), such as {min(left_out)}, lack a fold{cause} and were left "
            "out of the selection.",
            Cure("Run the same command again to retry them."),
        )


def undecided(search: CrossValidation) -> Iterator[Symptom]:
    selection, rule = search.selection, search.selection.rule
    if missing := selection.undecided[rule]:
        advice = "Finish the sweep; for a Bayesian one, raise search.budget."
        if selection.dropped:
            advice = f"Run it again with search.rule: {rule}; if Bayesian, with a larger budget."
        yield Symptom(
            f"mu={missing[0].mu:.3g} lacks folds at the best gamma and could change the selection.",
            Cure(advice),
        )
    if untried := [each for each in search.alternatives if each["status"] == "untried"]:
        yield Symptom(
            f"{untried[0]['key']}: {value_text(untried[0]['value'])} has no score, so neither the "
            "choice nor the ranges allow for it.",
            Cure("Run the same command again; if its trials fail, take it out of the list."),
        )


def convergence_cure(solver: str) -> Cure:
    if solver == "em":
        return Cure("Use solver: newton.")
    return Cure("Keep to a larger mu, or check the PSF and background.")


def _is_lowest_at_lower_edge(selection: Selection) -> bool:
    """A minimum next to the edge is only bracketed if the score clearly rises again below it."""
    curve, values = selection.curve, selection.lattice.mu
    if len(values) == 1 or selection.pair.mu == values[-1]:
        return False
    is_level = curve.mean[0] <= curve.mean.min() + CLEARLY * curve.margin("paired-se")[0]
    return bool(is_level and curve.mu[0] == values[0] and curve.best.mu in values[:2])
