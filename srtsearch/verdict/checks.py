"""The checks of a fit to all photons. `judge.CHECKS` gives each its name and its gravity."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from srtsearch.calibration.evidence import is_significant
from srtsearch.calibration.psf_errors import with_errors
from srtsearch.calibration.pulsed_psf import with_pulsed_psfs
from srtsearch.verdict.cures import NOTABLE, Harm
from srtsearch.verdict.examination import Examination
from srtsearch.verdict.finding import Cause, Cure, Place, Symptom
from srtsearch.verdict.fit import Fit
from srtsearch.verdict.psf_advice import psf_cure
from srtsearch.verdict.selection import convergence_cure
from srtsearch.verdict.suspects import can_undo_wander

# Detectors that disagree significantly must also differ by this share.
BALANCE_SHARE = 0.06
# The share of the counts that a fit may lose.
LOST_SHARE = 0.02
# Dark lanes matter if they lack this share of the nebula's counts.
LANES = 0.01
# Where the live time is unknown, this much dead time is tried, as Hitomi and IXPE had on the Crab.
DEAD_TIME = 0.25
# These could make a point look extended, just as an error of its PSF could.
LIKE_A_WRONG_PSF = (Cause.STAR, Cause.PILE_UP, Cause.POINTING, Cause.BACKGROUND, Cause.GAP)


def unconverged_fit(examination: Examination) -> Iterator[Symptom]:
    fit = examination.fit
    if not fit.solution.converged:
        yield Symptom(
            f"The fit stopped after {fit.solution.passes} passes, short of its optimum, so the "
            "image is not final.",
            convergence_cure(fit.method.solver),
        )


def unsteady_image(examination: Examination) -> Iterator[Symptom]:
    """Where the cure can be tried, an image that moved is only a finding if that matters."""
    if can_undo_wander(examination.fit):
        yield from examination.harms[Harm.SMEAR]
    elif wander := examination.given.get("unsteady_image"):
        yield wander


def unresolved_emission(examination: Examination) -> Iterator[Symptom]:
    """The PSF is blamed, unless the cure that matters most has a better cause."""
    if not examination.is_unresolved:
        return
    cure, cause = psf_cure(examination.fit), Cause.PSF
    place: Place | None = examination.fit.point_place(examination.spots[0].position)
    first = next((each.symptom for each in examination.cures), None)
    if first and first.cause in LIKE_A_WRONG_PSF:
        cure, cause = first.cure, first.cause
        place = first.place if first.is_to_hide else place
    yield Symptom(
        "A point here and the errors that its PSF may have explain all of the nebula, so it is no "
        "detection of extended emission.",
        cure,
        cause,
        place,
    )


def no_extended_emission(examination: Examination) -> Iterator[Symptom]:
    if examination.fit.has_nebula:
        return
    why = "point sources and a background alone explain the photons as well as any nebula does"
    if examination.needs_nebula:
        why = "the little that the image shows is within the PSF's errors"
    yield Symptom(f"No extended emission is needed: {why}.", Cure("Take the image as noise."))


def psf_mismatch(examination: Examination) -> Iterator[Symptom]:
    fit = examination.fit
    if share := examination.misplaced_share:
        yield Symptom(
            f"The PSF does not fit the point source: about {min(share, 1):.0%} of its counts are "
            "misplaced, so emission close to it may be false.",
            psf_cure(fit),
            Cause.PSF,
            fit.point_place(fit.observation.sources[0]),
        )


def livetime_unknown(examination: Examination) -> Iterator[Symptom]:
    """It is only a finding if the photons allow a dead time that would change the image."""
    fit, unknown = examination.fit, examination.given.get("livetime_unknown")
    if not unknown:
        return
    observation = fit.observation
    rates = observation.counts.sum(axis=(2, 3)) / observation.weight
    live = np.exp(-DEAD_TIME / (1 - DEAD_TIME) * rates / rates.mean(axis=1, keepdims=True))
    live /= np.average(live, axis=1, weights=observation.weight)[:, None]
    busy = replace(observation, weight=observation.weight * live)
    # A faint pulse may not show under other weights.
    with suppress(FloatingPointError):
        busy = with_pulsed_psfs(busy, fit.calibration.found.pulsed_psfs)
    refit = fit.adjusted(busy)
    change = round(fit.change_to(refit), 3)
    is_rejected = is_significant(refit.deviance - fit.deviance, live.size)
    if change > NOTABLE * fit.error and not is_rejected:
        tried = f"A dead time of {DEAD_TIME:.0%} would change this image by {change:.0%}."
        yield replace(unknown, evidence=f"{unknown.evidence} {tried}", change=change)


def dark_lane(examination: Examination) -> Iterator[Symptom]:
    """Dithering leaves a gap too soft to be told from a real lane, so none is masked."""
    fit, lanes = examination.fit, examination.overlooked.lanes
    if not fit.has_nebula or sum(each.missing for each in lanes) < LANES * fit.nebula_counts.sum():
        return
    for lane in lanes:
        yield Symptom(
            f"A straight lane, {lane.width} pixels wide, lacks {lane.depth:.0%} of the counts "
            "beside it, as a gap between chips does under dithering. The image has it too.",
            Cure("Give the detector's exposure map as its exposure."),
            Cause.GAP,
            Place.covering(lane.pixels),
        )


def exposure_mismatch(examination: Examination) -> Iterator[Symptom]:
    fit = examination.fit
    seen, model = fit.observation.counts.sum(axis=(1, 2, 3)), fit.cube.sum(axis=(1, 2, 3))
    ratios = seen / np.maximum(model, 1e-300) * (model.sum() / seen.sum())
    if np.ptp(ratios) <= BALANCE_SHARE:
        return
    if not is_significant((model * (ratios - 1) ** 2).sum(), len(seen) - 1):
        return
    text = "Multiply each detector's exposure by its ratio, or set exposure: auto."
    cure = Cure(text, "exposure", "auto")
    if fit.calibration.found.exposures:
        cure = Cure("Check their backgrounds.")
    named = zip(examination.detectors, ratios, strict=True)
    listed = ", ".join(f"{name} {ratio:.3f}" for name, ratio in named)
    yield Symptom(
        f"The detectors' counts disagree with their exposures (observed over expected: {listed}).",
        cure,
    )


def counts_lost(examination: Examination) -> Iterator[Symptom]:
    fit = examination.fit
    observation, smoother, seen = fit.observation, fit.method.smoother, fit.seen.sum()
    lost = seen - fit.model.sum()
    # Only a background's noise makes the totals differ by chance.
    noise = np.sqrt(observation.background.sum(axis=(1, 2)) @ observation.weight.sum(axis=1))
    if lost <= max(LOST_SHARE * seen, 3 * noise):
        return
    if smoother.keeps_counts:
        cure = Cure("Check the background, and leave gamma at 0.")
    elif smoother.is_adaptive:
        cure = Cure("Sweep again under another --name: this release keeps them.")
    else:
        cure = Cure("Use preset: sharp, which keeps them.", "preset", "sharp")
    yield Symptom(
        f"The model holds {1 - lost / seen:.1%} of the counts: smoothing has taken the rest, so "
        "the nebula is too faint.",
        cure,
        Cause.SMOOTHING,
    )


def approximate_psf(examination: Examination) -> Iterator[Symptom]:
    """A formula is only a finding if the fit shows that the PSF matters."""
    if not (formula := examination.given.get("approximate_psf")):
        return
    causes = [each.cause for symptoms in examination.harms.values() for each in symptoms]
    causes += [each.cause for each in unresolved_emission(examination)]
    if Cause.PSF in causes or examination.misplaced_share or _psf_matters(examination.fit):
        yield formula


def _psf_matters(fit: Fit) -> bool:
    """Tell whether the image changes if the core and the wings are off by their usual errors."""
    if not (fit.has_nebula and fit.is_convolved):
        return False
    usual = fit.psf_error.usual
    refits = (fit.adjusted(with_errors(fit.observation, [each] * 2)) for each in (-usual, usual))
    return any(fit.change_to(each) > fit.error for each in refits)
