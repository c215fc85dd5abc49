"""The checks, and the findings that they make of a fit. docs/flags.md describes each."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from srtsearch.verdict import checks, selection
from srtsearch.verdict.cures import Harm
from srtsearch.verdict.examination import Examination
from srtsearch.verdict.finding import (
    CAUTION,
    NO_NEBULA,
    UNRELIABLE,
    WITHOUT_NEBULA,
    Finding,
    Symptom,
)
from srtsearch.verdict.ranges import Range, open_fluxes
from srtsearch.verdict.selection import CrossValidation

Run = Callable[[Examination], Iterable[Symptom]]


class Check(NamedTuple):
    """A check reads what it needs from an examination, and knows of no other check."""

    name: str
    gravity: str
    run: Run

    def findings(self, examination: Examination) -> list[Finding]:
        symptoms = self.run(examination)
        return [Finding(**vars(each), name=self.name, gravity=self.gravity) for each in symptoms]


# It waits for the ranges, which `uncertainty` sharpens after the fit has been examined.
UNCERTAIN_FLUX = Check("uncertain_flux", CAUTION, lambda _: ())


def _of_the_input(name: str) -> Run:
    return lambda examination: [examination.given[name]] if name in examination.given else []


def _of_the_search(run: Callable[[CrossValidation], Iterable[Symptom]]) -> Run:
    return lambda examination: run(examination.search) if examination.search else []


def _of_the_cures(harm: Harm) -> Run:
    return lambda examination: examination.harms[harm]


# The first finding gives the verdict its status and its advice, so the gravest come first.
CHECKS = (
    Check("unconverged_fit", UNRELIABLE, checks.unconverged_fit),
    Check("unsteady_image", UNRELIABLE, checks.unsteady_image),
    Check("unresolved_emission", UNRELIABLE, checks.unresolved_emission),
    Check("poor_fit", UNRELIABLE, _of_the_cures(Harm.POOR_FIT)),
    Check("false_emission", UNRELIABLE, _of_the_cures(Harm.FALSE_EMISSION)),
    Check("no_extended_emission", NO_NEBULA, checks.no_extended_emission),
    Check("no_pulse", CAUTION, _of_the_input("no_pulse")),
    Check("unknown_psf", CAUTION, _of_the_input("unknown_psf")),
    Check("dark_lane", CAUTION, checks.dark_lane),
    Check("doubtful_emission", CAUTION, _of_the_cures(Harm.DOUBTFUL_EMISSION)),
    Check("local_misfit", CAUTION, _of_the_cures(Harm.LOCAL_MISFIT)),
    Check("psf_mismatch", CAUTION, checks.psf_mismatch),
    Check("livetime_unknown", CAUTION, checks.livetime_unknown),
    Check("exposure_mismatch", CAUTION, checks.exposure_mismatch),
    Check("counts_lost", CAUTION, checks.counts_lost),
    UNCERTAIN_FLUX,
    Check("approximate_psf", CAUTION, checks.approximate_psf),
    Check("mu_at_upper_edge", CAUTION, _of_the_search(selection.mu_at_upper_edge)),
    Check("mu_at_lower_edge", CAUTION, _of_the_search(selection.mu_at_lower_edge)),
    Check("gamma_at_edge", CAUTION, _of_the_search(selection.gamma_at_edge)),
    Check("oversmoothed", CAUTION, _of_the_search(selection.oversmoothed)),
    Check("unconverged_trials", CAUTION, _of_the_search(selection.unconverged_trials)),
    Check("incomplete_pairs", CAUTION, _of_the_search(selection.incomplete_pairs)),
    Check("undecided", CAUTION, _of_the_search(selection.undecided)),
)


def judge(examination: Examination) -> list[Finding]:
    """Return the findings, the gravest first."""
    findings = [finding for check in CHECKS for finding in check.findings(examination)]
    return sorted(findings, key=_rank)


def with_open_fluxes(findings: Iterable[Finding], nebula: Range, sources: Range) -> list[Finding]:
    """Return the findings with the one that these ranges of the fluxes call for, if any."""
    name, gravity, _ = UNCERTAIN_FLUX
    kept = [each for each in findings if each.name != name]
    if not any(each.name in WITHOUT_NEBULA for each in kept):
        symptoms = open_fluxes(nebula, sources)
        kept += [Finding(**vars(each), name=name, gravity=gravity) for each in symptoms]
    return sorted(kept, key=_rank)


def _rank(finding: Finding) -> tuple[int, float]:
    """Within a check, what changes the image most comes first."""
    # Both of these are faults whose cure was tried, so their changes compare.
    name = "doubtful_emission" if finding.name == "local_misfit" else finding.name
    return [check.name for check in CHECKS].index(name), -(finding.change or 0)
