"""Trying the suspects' cures. A cause is named if its cure mends a misfit, or changes the image."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from srtsearch.verdict.finding import Cause, Cure, Symptom
from srtsearch.verdict.fit import Fit
from srtsearch.verdict.misfits import Misfit, misfits_of
from srtsearch.verdict.psf_advice import psf_cure
from srtsearch.verdict.suspects import ADD_SOURCE, BEHIND_MISFITS, Suspect

# From this chance, a suspect is taken to be guilty.
CERTAIN = 0.95
# In the image's own errors. A cure's change times its chance is worth a caution from the first;
# from the second the image is wrong, as its error then nearly doubles.
NOTABLE, GRAVE = 0.5, 1.5
# What is merely possible must also come to this share of the image.
SLIGHTEST = 0.08
# A misfit is grave if its cure changes this share of the image, however noisy that is.
GRAVE_MISFIT = 0.25
# It is none at all if its cure changes less than this.
NOTHING = 0.02
# Apart from a piled-up core, the advised masks may together hide this share of the nebula's flux.
MOST_HIDDEN = 0.05

MASK_IF_KNOWN = Cure("The photons allow both, so mask that place only if you know it to be so.")
CHECK_ALL = Cure("Check the PSF, the live time and the exposure, and mask bad pixels.")


class Harm(Enum):
    """What a fault does to the image. The first three make it wrong."""

    SMEAR = auto()
    POOR_FIT = auto()
    FALSE_EMISSION = auto()
    DOUBTFUL_EMISSION = auto()
    LOCAL_MISFIT = auto()


class TriedCure(NamedTuple):
    harm: Harm
    symptom: Symptom

    @property
    def rank(self) -> tuple[int, float]:
        """The lowest is the most harmful. The two mild harms only differ by their change."""
        return min(self.harm.value, Harm.DOUBTFUL_EMISSION.value), -(self.symptom.change or 0)


def tried_cures(
    fit: Fit, evident: Iterable[Suspect], is_rejected: Callable[[Cure], bool]
) -> list[TriedCure]:
    """Try the evident suspects, and then others for as long as any misfit is unexplained."""
    tried: list[TriedCure] = []
    misfits = misfits_of(fit)
    for suspect in evident:
        if not is_rejected(suspect.cure):
            outcomes, misfits = _tried(fit, suspect, misfits)
            tried += outcomes
    for propose in BEHIND_MISFITS:
        if misfits and (another := propose(fit, misfits)) and not is_rejected(another.cure):
            outcomes, misfits = _tried(fit, another, misfits)
            tried += outcomes
    tried += [TriedCure(Harm.POOR_FIT, _unexplained(fit, each)) for each in misfits]
    return list(_sparing_the_nebula(fit, sorted(tried, key=lambda each: each.rank)))


def _sparing_the_nebula(fit: Fit, tried: Iterable[TriedCure]) -> Iterator[TriedCure]:
    """Withdraw the masks that would hide too much of it, and with them the cause that they gave."""
    nebula, hidden = fit.nebula * fit.observation.observed, np.zeros(fit.seen.shape, bool)
    for harm, symptom in tried:
        if symptom.is_to_hide and symptom.place and symptom.cause is not Cause.PILE_UP:
            more = hidden | symptom.place.pixels(hidden.shape)
            if nebula[more].sum() <= MOST_HIDDEN * nebula.sum() or not fit.has_nebula:
                hidden = more
            elif symptom.cause is Cause.STAR:
                symptom = replace(symptom, cure=ADD_SOURCE)
            else:
                symptom = replace(symptom, cure=CHECK_ALL, cause=None)
        yield TriedCure(harm, symptom)


def _tried(
    fit: Fit, suspect: Suspect, misfits: Sequence[Misfit]
) -> tuple[list[TriedCure], list[Misfit]]:
    """Return what the cure has shown, and the misfits that it has not mended."""
    cured = suspect.cured()
    hidden_places = [each.place for each in suspect.hides if each.place]
    change = round(fit.change_to(cured, hidden_places), 3)
    trial = "Leaving that place out" if suspect.hides else "Trying the cure"
    evidence = f"{suspect.claim} {trial} changes the image by {change:.0%}."
    symptom = Symptom(evidence, suspect.cure, suspect.cause, suspect.place, change)

    mended = list(suspect.hides) or [each for each in misfits if each.is_mended_in(cured)]
    left = [each for each in misfits if each not in mended]
    if mended and change < NOTHING:
        return [], left
    if mended:
        return _as_misfits(fit, suspect, symptom, mended), left
    if symptom.is_to_hide and suspect.chance <= CERTAIN:
        symptom = replace(symptom, cure=MASK_IF_KNOWN)
    harm = _harm_without_misfit(fit, suspect, change)
    if harm is Harm.DOUBTFUL_EMISSION and symptom.cure.key == "source":
        # Even what passes the test for a star may be a knot.
        symptom = replace(symptom, cure=symptom.cure._replace(on_trial=True))
    return [TriedCure(harm, symptom)] if harm else [], left


def _as_misfits(
    fit: Fit, suspect: Suspect, symptom: Symptom, mended: Sequence[Misfit]
) -> list[TriedCure]:
    first, *others = mended
    is_large = (symptom.change or 0) > min(GRAVE * fit.error, GRAVE_MISFIT)
    harm = Harm.POOR_FIT if is_large and _can_be_grave(fit, suspect) else Harm.LOCAL_MISFIT
    # The mask for pile-up is the whole core, wherever in it the misfit shows.
    place = suspect.place if suspect.cause is Cause.PILE_UP else first.place or suspect.place
    tried = [TriedCure(harm, replace(symptom, evidence=f"{first} {symptom.evidence}", place=place))]
    if symptom.is_to_hide:
        for each in others:
            further = Symptom(f"{each} {suspect.claim}", suspect.cure, suspect.cause, each.place)
            tried.append(TriedCure(Harm.LOCAL_MISFIT, further))
    return tried


def _harm_without_misfit(fit: Fit, suspect: Suspect, change: float) -> Harm | None:
    is_certain = suspect.chance > CERTAIN
    if is_certain and change > GRAVE * fit.error and _can_be_grave(fit, suspect):
        return Harm.SMEAR if suspect.cause is Cause.POINTING else Harm.FALSE_EMISSION
    least = NOTABLE * fit.error if is_certain else max(NOTABLE * fit.error, SLIGHTEST)
    return Harm.DOUBTFUL_EMISSION if suspect.chance * change > least else None


def _can_be_grave(fit: Fit, suspect: Suspect) -> bool:
    # No PSF is quite right, and where no nebula is claimed it has made no false one.
    if suspect.cause is Cause.PSF:
        return fit.has_nebula
    # A rule that smooths more than the photons ask is the user's own choice.
    if suspect.cause is Cause.SMOOTHING:
        return not fit.method.smoother.is_adaptive
    return True


def _unexplained(fit: Fit, misfit: Misfit) -> Symptom:
    if misfit.looks_like is Cause.PSF:
        return Symptom(str(misfit), psf_cure(fit), Cause.PSF, misfit.place)
    return Symptom(str(misfit), CHECK_ALL, place=misfit.place)
