"""What may be wrong with a fit, each with a cure that can be tried."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from srtsearch import limits
from srtsearch.calibration.calibration import Calibration
from srtsearch.calibration.catalogue import find_stars
from srtsearch.calibration.empty_sky import EMPTIEST
from srtsearch.calibration.footprint import Footprint
from srtsearch.calibration.lanes import Lane, lanes_of
from srtsearch.calibration.levels import fit_levels
from srtsearch.calibration.psf_errors import KING_RADIUS, with_errors
from srtsearch.calibration.streak import find_streak, with_streaks
from srtsearch.data.observation import Observation
from srtsearch.data.position import Position
from srtsearch.instrument.psf import summed
from srtsearch.instrument.response import ConvolutionResponse
from srtsearch.instrument.varying import convolution_by
from srtsearch.solvers.method import Method
from srtsearch.solvers.smoothers import STEERED
from srtsearch.solvers.steered import PILOT_MU
from srtsearch.verdict.finding import REGION_FILE, Cause, Cure, Place, Symptom
from srtsearch.verdict.fit import Fit
from srtsearch.verdict.hypotheses import Hypothesis, Kind
from srtsearch.verdict.misfits import Misfit
from srtsearch.verdict.psf_advice import REFINE_ON_PULSE, psf_cure
from srtsearch.verdict.spots import Spot, stands_out

# A hypothesis about a spot is tried from the first chance. What a nebula could mimic stays below
# the second.
POSSIBLE, UNSURE = 0.15, 0.9
# The chance that a PSF's usual errors are those which would explain the emission.
AS_ASKED = 0.25
# Deconvolution makes a misplaced count look up to so many times larger.
AMPLIFIED = 4.0
# A piled-up core is masked as far as it lacks this share of its counts.
PILED = 0.04

MASK_IT = Cure(f"Add the band's {REGION_FILE} to the mask.", "mask", REGION_FILE)
ALL_SOURCES = Cure(
    "Set source: all, so that the field's point sources are fitted as such.", "source", "all"
)
ADD_SOURCE = Cure(
    "Try a source at that place, or add it to the sources if you know that it is one.",
    "source",
    on_trial=True,
)
LOOKS = {
    Cause.STAR: "It looks like a star that is not fitted, perhaps as it is wider than the PSF.",
    Cause.EDGE: "The exposure or the background seems uneven at the detector's edge.",
    Cause.PSF: "It lies in the light of a point source.",
    Cause.GAP: "The detector seems partly dead here.",
    Cause.UNKNOWN: "No cure that was tried mends it.",
}


class Suspect(NamedTuple):
    """A possible fault, with a cure that can be tried.

    Attributes:
        claim: What is wrong if it is guilty, in a sentence.
        cured: Makes the fit with its cure.
        chance: The probability that the photons give it, apart from any misfit.
        hides: The misfits that its trial masks.
    """

    cause: Cause
    claim: str
    cure: Cure
    cured: Callable[[], Fit]
    chance: float = 0.0
    place: Place | None = None
    hides: Sequence[Misfit] = ()


class Overlooked(NamedTuple):
    """What the photons show and the settings lack: stars, bad pixels and dark lanes."""

    stars: list[Position]
    footprints: list[Footprint]
    lanes: list[Lane]

    @classmethod
    def of(cls, observation: Observation, calibration: Calibration) -> "Overlooked":
        """Search for what the calibration has not looked for. That needs no fit."""
        stars, footprints = [], []
        if not calibration.finds_stars:
            stars = find_stars(observation, limits.SOURCES - len(observation.sources))
        are_sought = [each.gaps_sought for each in calibration.instruments]
        if not (are_sought and all(are_sought)):
            footprints = [Footprint.within(observation, i) for i in range(len(observation.mask))]
        return cls(stars, footprints, lanes_of(observation, footprints))


def evident_suspects(
    fit: Fit, spots: Sequence[Spot], overlooked: Overlooked, wander: Symptom | None
) -> Iterator[Suspect]:
    """Yield the faults that a fit can absorb into its nebula, and that so leave no misfit."""
    if wander and can_undo_wander(fit):
        yield _smear(fit, wander)
    yield from _bad_pixels(fit, overlooked.footprints)
    points = [each for each in spots if each.source is not None or each.is_amiss]
    if points and fit.is_convolved:
        # A wrong PSF and pile-up show most in the brightest.
        yield from _optics(fit, points[0])
    yield from _stars(fit, spots, overlooked.stars)
    yield from _unlikely_background(fit)


def can_undo_wander(fit: Fit) -> bool:
    """Tell whether enough is known of how the image moved to try a cure."""
    return bool(fit.calibration.shifts) and type(fit.observation.response) is ConvolutionResponse


def _high_background(fit: Fit, misfits: Sequence[Misfit]) -> Suspect | None:
    has_deficit = any(each.sigmas < 0 or not each.place for each in misfits)
    if has_deficit and _has_given_background(fit):
        return _free_background(fit, "The background is too high.")
    return None


def _even_smoothing(fit: Fit, _: Sequence[Misfit]) -> Suspect | None:
    if fit.method.smoother.is_adaptive:
        return None
    sharp = partial(fit.again, fit.observation, Method("newton", STEERED), PILOT_MU)
    cure = Cure("Use preset: sharp.", "preset", "sharp")
    return Suspect(Cause.SMOOTHING, "The paper's smoothing is too stiff here.", cure, sharp)


def _large_mu(fit: Fit, _: Sequence[Misfit]) -> Suspect | None:
    if not fit.method.smoother.is_adaptive:
        return None
    softer = partial(fit.adjusted, fit.observation, mu=fit.cost.mu / 10)
    cure = Cure("Compare with a smaller mu, as from `select --rule min`.", "search.rule", "min")
    return Suspect(Cause.SMOOTHING, "The smoothing is too stiff here.", cure, softer)


def _wide_psf(fit: Fit, _: Sequence[Misfit]) -> Suspect | None:
    if not fit.is_convolved:
        return None
    narrower = partial(fit.adjusted, with_errors(fit.observation, [-fit.psf_error.gross]))
    return Suspect(Cause.PSF, "The PSF is too wide.", psf_cure(fit), narrower)


def _streak(fit: Fit, _: Sequence[Misfit]) -> Suspect | None:
    observation, known = fit.observation, fit.calibration.streaks
    others = [index for index in range(len(observation.mask)) if index not in known]
    halved = [index for index, each in enumerate(fit.calibration.instruments) if each.has_halves]
    found = {i: streak for i in others if (streak := find_streak(observation, i, i in halved))}
    if not found:
        return None
    cured = partial(fit.adjusted, with_streaks(observation, {**known, **found}))
    cure = Cure("Set streak: auto.", "streak", "auto")
    return Suspect(Cause.STREAK, "A CCD's readout streak shows.", cure, cured)


def _hidden(cause: Cause, fit: Fit, misfits: Sequence[Misfit]) -> Suspect | None:
    """Mask the misfits that look like this cause. That mends any, so it only tells their harm."""
    observation = fit.observation
    alike = [each for each in misfits if each.looks_like is cause]
    if not (alike and fit.is_convolved):
        return None
    hidden = np.any([each.place.pixels(fit.seen.shape) for each in alike if each.place], axis=0)
    if (observation.observed & hidden).sum() >= observation.observed.sum() / 2:
        return None
    cure = psf_cure(fit) if cause is Cause.PSF else MASK_IT
    cured = partial(fit.adjusted, _masked(observation, hidden))
    return Suspect(cause, LOOKS[cause], cure, cured, hides=alike)


# Each proposes a suspect for the misfits that those before it have left, if it has one.
BEHIND_MISFITS: tuple[Callable[[Fit, Sequence[Misfit]], Suspect | None], ...] = (
    _high_background,
    _even_smoothing,
    partial(_hidden, Cause.STAR),
    partial(_hidden, Cause.EDGE),
    _streak,
    _wide_psf,
    _large_mu,
    partial(_hidden, Cause.PSF),
    partial(_hidden, Cause.GAP),
    partial(_hidden, Cause.UNKNOWN),
)


def _smear(fit: Fit, wander: Symptom) -> Suspect:
    """The times are gone, but a PSF that moves as the image did is as good as cutting them."""
    response = fit.observation.response
    assert isinstance(response, ConvolutionResponse)
    shifts, spells = np.unique(fit.calibration.shifts, axis=0, return_counts=True)
    psfs = {
        index: summed([psf.moved(each) for each in shifts], spells / spells.sum())
        for index, psf in enumerate(response.psfs)
    }
    cured = partial(fit.again, replace(fit.observation.with_psfs(psfs), blurs={}))
    return Suspect(Cause.POINTING, wander.evidence, wander.cure, cured, chance=1.0)


def _bad_pixels(fit: Fit, footprints: Sequence[Footprint]) -> Iterator[Suspect]:
    observation, bad = fit.observation, np.array([each.bad for each in footprints])
    if not (bad.any() and fit.is_convolved):
        return
    hot, edge = (sum(getattr(each, kind).sum() for each in footprints) for kind in ("hot", "edge"))
    cause, state = Cause.GAP, "dead or hot" if hot else "dead"
    if hot == bad.sum():
        cause, state = Cause.HOT_PIXEL, "hot"
    elif edge > bad.sum() / 2:
        cause = Cause.EDGE
    yield Suspect(
        cause,
        f"The detector is {state} in {bad.sum()} pixels that are not masked.",
        Cure("Add auto to the mask.", "mask", "auto"),
        lambda: fit.again(fit.calibration.applied(_masked(observation, bad))[0]),
        chance=1.0,
    )


def _stars(fit: Fit, spots: Sequence[Spot], stars: Sequence[Position]) -> Iterator[Suspect]:
    observation = fit.observation
    if stars:
        others = f", and {len(stars) - 1} more elsewhere" if len(stars) > 1 else ""
        claim = f"A point source is not fitted here{others}."
        cured = partial(fit.again, observation.with_stars(stars))
        yield Suspect(Cause.STAR, claim, ALL_SOURCES, cured, 1.0, fit.point_place(stars[0]))
        return
    for spot in spots:
        if spot.source is None and not (spot is spots[0] and spot.is_amiss):
            yield from _unfitted(fit, spot)


def _unfitted(fit: Fit, spot: Spot) -> Iterator[Suspect]:
    observation = fit.observation
    # No data can tell a point from the tip of a cusp for certain.
    chance = min(1 - spot.chance(Kind.NO_POINT), UNSURE)
    if chance > POSSIBLE:
        claim = "The nebula has a peak here that may be a point source."
        cured = partial(fit.again, observation.with_stars([spot.position]))
        yield Suspect(Cause.STAR, claim, ADD_SOURCE, cured, chance, fit.point_place(spot.position))
    elif stands_out(fit, spot.position) and fit.is_convolved:
        claim = "The nebula has a peak here that stands out like a star, but is wider."
        place = fit.point_place(spot.position, blur=1.5 * observation.core_width)
        cured = partial(fit.again, _masked(observation, place.pixels(fit.seen.shape)))
        yield Suspect(Cause.STAR, claim, MASK_IT, cured, UNSURE, place)


def _optics(fit: Fit, spot: Spot) -> Iterator[Suspect]:
    """Yield the fault of the PSF or the detector that most likely distorts this point."""
    kind, chance = _likeliest_fault(fit, spot)
    observation, hypothesis = fit.observation, spot.likeliest(kind)
    is_measured = spot.source == 0 and len(observation.measured_images) == len(observation.mask)
    if chance < POSSIBLE or (is_measured and kind is Kind.WRONG_PSF):
        return
    could_matter = AMPLIFIED * hypothesis.misplaced > fit.error * np.linalg.norm(fit.nebula_counts)
    if not (could_matter or spot.is_amiss):
        return
    if spot.source is None:
        observation = observation.with_stars([spot.position])
    observation = replace(observation, blurs={})
    if kind is Kind.PILED_UP:
        yield _pile_up(fit, observation, spot, hypothesis, chance)
        return
    # Only a pulse proves that it is not the nebula, or a mu that no nebula asks for.
    if not (fit.pulses(spot.source) or fit.has_run_away):
        chance = min(chance, UNSURE)
    claim = "An error of the PSF could make the emission around this point."
    cured = partial(fit.again, with_errors(observation, hypothesis.psf_errors))
    yield Suspect(Cause.PSF, claim, psf_cure(fit), cured, chance, fit.point_place(spot.position))


def _likeliest_fault(fit: Fit, spot: Spot) -> tuple[Kind, float]:
    """Return the kind of hypothesis whose errors are to be tried, and their chance."""
    if not spot.is_amiss:
        # Even the usual errors of a sound PSF may matter.
        return Kind.POINT, AS_ASKED * spot.chance(Kind.POINT)
    chance = spot.chance(Kind.WRONG_PSF, Kind.PILED_UP)
    if psf_cure(fit) == REFINE_ON_PULSE:
        # The pulse would measure the source's image, whatever has distorted it.
        return Kind.WRONG_PSF, chance
    return max((Kind.WRONG_PSF, Kind.PILED_UP), key=spot.chance), chance


def _pile_up(
    fit: Fit, observation: Observation, spot: Spot, hypothesis: Hypothesis, chance: float
) -> Suspect:
    # The loss follows the rate, so the mask ends where a King profile has fallen that far.
    in_king_radii = np.sqrt((hypothesis.loss / PILED + 1) ** 0.5 - 1)
    place = Place.around(spot.position, in_king_radii * KING_RADIUS * observation.core_width + 1)
    cured = partial(fit.again, _masked(observation, place.pixels(fit.seen.shape)))
    claim = f"The source lacks {1 - np.exp(-hypothesis.loss):.0%} of its peak, as if piled up."
    return Suspect(Cause.PILE_UP, claim, MASK_IT, cured, chance, place)


def _unlikely_background(fit: Fit) -> Iterator[Suspect]:
    """Yield a given background that lies so far outside the photons' bounds that a flux is off."""
    if not (fit.has_nebula and _has_given_background(fit)):
        return
    observation = fit.observation
    free = observation.with_all_backgrounds_free()
    levels, live = fit_levels(free, ()).backgrounds, observation.weight.sum(axis=1)
    given, low, high = (
        each.background.sum(axis=(1, 2)) @ live
        for each in (
            observation,
            free.with_backgrounds({index: level.low for index, level in levels.items()}),
            free.with_backgrounds({index: level.high for index, level in levels.items()}),
        )
    )
    # The faintest sky is a part of the field, and so noisier than all of it.
    noise = np.sqrt(given / EMPTIEST)
    if max(low - given, given - high) > fit.error * fit.nebula_counts.sum() + 3 * noise:
        # What fills the field evenly may be the nebula, unless the sky around it is as bright.
        is_certain = given > high or all(each.is_outside for each in levels.values())
        claim = f"The empty sky is {'darker' if given > high else 'brighter'} than the background."
        yield _free_background(fit, claim, chance=UNSURE if is_certain else 0.5)


def _has_given_background(fit: Fit) -> bool:
    return len(fit.observation.free_backgrounds) < len(fit.observation.mask)


def _free_background(fit: Fit, claim: str, chance: float = 0.0) -> Suspect:
    free = fit.observation.with_all_backgrounds_free()
    cure = Cure("Check the background, or set background: auto.", "background", "auto")
    if len(free.background_maps) == len(free.mask):
        cure = Cure("Check the background's map, or fit its scale.", "background.scale", "auto")
    return Suspect(
        Cause.BACKGROUND, claim, cure, lambda: fit.again(fit_levels(free, ())[0]), chance
    )


def _masked(observation: Observation, hidden: np.ndarray) -> Observation:
    """Return the observation without these pixels, which are `[y, x]` or `[c, y, x]`."""
    response, mask = observation.response, observation.mask & ~hidden
    for box, stamp in observation.stamps:
        # A source that nothing shows could not be fitted.
        if not (mask[:, *box] & (stamp > 0)).any():
            mask[:, *box] |= stamp == stamp.max()
    assert isinstance(response, ConvolutionResponse)
    return replace(
        observation,
        counts=observation.counts * mask[:, None],
        response=convolution_by(response.psfs, response.mask * mask, response.exposure),
        background=observation.background * mask,
        streak=None if observation.streak is None else observation.streak * mask,
        mask=mask,
    )
