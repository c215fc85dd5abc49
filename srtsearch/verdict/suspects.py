"""What may be wrong with a fit, each with a cure that can be tried."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from srtsearch import limits
from srtsearch.calibration.denoise import smoothed
from srtsearch.calibration.gaps import EDGE, gaps_in
from srtsearch.calibration.levels import fit_levels
from srtsearch.calibration.plan import plan_of
from srtsearch.calibration.stars import find_stars
from srtsearch.calibration.streak import find_streak, with_streaks
from srtsearch.model.observation import Observation
from srtsearch.model.psf import Numbers, summed
from srtsearch.model.response import ConvolutionResponse
from srtsearch.model.varying import convolution_by
from srtsearch.solvers.method import Method
from srtsearch.solvers.steered import PILOT_MU
from srtsearch.verdict.finding import REGION_FILE, Cure, Place
from srtsearch.verdict.fit import Fit
from srtsearch.verdict.inputs import Given
from srtsearch.verdict.misfits import Misfit
from srtsearch.verdict.psf_errors import KING_RADIUS, Doubt, psf_cure, with_errors
from srtsearch.verdict.readings import NO_POINT, PILED_UP, POINT, WRONG_PSF, Reading
from srtsearch.verdict.spots import STARLIKE, Spot, contrast, point_place

# A reading of a spot is tried from the first chance. What a nebula could mimic stays below
# the second.
POSSIBLE, UNSURE = 0.15, 0.9
# The chance that a PSF's usual errors are those which would explain the emission.
AS_ASKED = 0.25
# Deconvolution makes a misplaced count look up to so many times larger.
AMPLIFIED = 4.0
# A piled-up core is masked as far as it lacks this share of its counts.
PILED = 0.04
# A floor under the nebula is a background if it is flat over this share of the field.
FLAT_SHARE = 0.25

MASK_IT = Cure(
    f"Add the band's {REGION_FILE} to the mask, and run under another --name.", "mask", REGION_FILE
)
ALL_SOURCES = Cure(
    "Set source: all, so that the field's point sources are fitted as such.", "source", "all"
)
ADD_SOURCE = Cure(
    "If it is one, add its position to the sources, as in source: [all, {x: , y: }].", "source"
)
LOOKS = {
    "star": "It looks like a star that is not fitted, perhaps as it is wider than the PSF.",
    "edge": "The exposure or the background seems uneven at the edge of the field.",
    "psf": "It lies in the light of a point source.",
    "gap": "The detector seems partly dead here.",
    "unknown": "No cure but a mask mends it.",
}


class Suspect(NamedTuple):
    """
    Attributes:
        claim: What is wrong if it is guilty, in a sentence.
        cured: Makes the fit with its cure.
        chance: That the photons give it, apart from any misfit.
        hides: The misfits that its trial masks.
    """

    cause: str
    claim: str
    cure: Cure
    cured: Callable[[], Fit]
    chance: float = 0.0
    place: Place | None = None
    hides: Sequence[Misfit] = ()


class Overlooked(NamedTuple):
    """What the photons show and the settings lack: stars, and by detector, each kind of gap."""

    stars: list[tuple[float, float]]
    gaps: list[dict[str, np.ndarray]]

    @classmethod
    def of(cls, observation: Observation, given: Given) -> "Overlooked":
        """It takes a search of the whole field, but no fit."""
        stars, gaps = [], []
        if plan_of(observation).stars is None:
            stars = find_stars(observation, limits.SOURCES - len(observation.sources))
        if given.may_have_gaps:
            gaps = [gaps_in(observation, index) for index in range(len(observation.mask))]
        return cls(stars, gaps)


def evident(
    fit: Fit, spots: Sequence[Spot], given: Given, overlooked: Overlooked
) -> Iterator[Suspect]:
    """Those that a fit can absorb into its nebula, and so leave no misfit."""
    yield from _smear(fit, given)
    yield from _gaps(fit, overlooked.gaps)
    points = [each for each in spots if each.source is not None or each.is_amiss]
    if points and fit.is_convolved:
        # A wrong PSF and pile-up show most in the brightest.
        yield from _optics(fit, points[0])
    yield from _stars(fit, spots, overlooked.stars)
    if _has_flat_floor(fit):
        claim = "The nebula has a flat floor, which looks like background that was not given."
        yield from _background(fit, claim, chance=0.5)


def behind(fit: Fit, misfits: list[Misfit], doubt: Doubt) -> Iterator[Suspect]:
    """For the misfits that are still in the list, which shrinks as they are explained."""
    observation = fit.observation
    if any(each.sigmas < 0 or not each.place for each in misfits):
        yield from _background(fit, "The background is too high.")
    if fit.method.smoothing == "paper":
        sharp = partial(fit.again, observation, Method("newton", "steered", True), PILOT_MU)
        cure = Cure("Use preset: sharp.", "preset", "sharp")
        yield Suspect("smoothing", "The paper's smoothing is too stiff here.", cure, sharp)
    yield from _hidden(fit, misfits, "star")
    yield from _hidden(fit, misfits, "edge")
    if misfits:
        yield from _streaks(fit)
    if fit.is_convolved:
        narrower = with_errors(observation, [-doubt.gross])
        yield Suspect("psf", "The PSF is too wide.", psf_cure(fit), partial(fit.adjusted, narrower))
    if fit.method.smoothing != "paper":
        softer = partial(fit.adjusted, observation, mu=fit.cost.mu / 10)
        cure = Cure("Compare with a smaller mu, as from `select --rule min`.", "search.rule", "min")
        yield Suspect("smoothing", "The smoothing is too stiff here.", cure, softer)
    for cause in ("psf", "gap", "unknown"):
        yield from _hidden(fit, misfits, cause)


def _hidden(fit: Fit, misfits: Sequence[Misfit], cause: str) -> Iterator[Suspect]:
    """For those that look like that. A mask mends any, so it only tells how much they matter."""
    observation = fit.observation
    alike = [each for each in misfits if each.looks_like(fit) == cause]
    if not (alike and fit.is_convolved):
        return
    hidden = np.any([each.place.pixels(fit.seen.shape) for each in alike if each.place], axis=0)
    if (observation.observed & hidden).sum() < observation.observed.sum() / 2:
        cure = psf_cure(fit) if cause == "psf" else MASK_IT
        cured = partial(fit.adjusted, _masked(observation, hidden))
        yield Suspect(cause, LOOKS[cause], cure, cured, hides=alike)


def _smear(fit: Fit, given: Given) -> Iterator[Suspect]:
    """The times are gone, but a PSF that moves as the image did is as good as cutting them."""
    response = fit.observation.response
    if (wander := given.wander(fit)) and isinstance(response, ConvolutionResponse):
        shifts, spells = np.unique(given.shifts, axis=0, return_counts=True)
        psfs = {
            index: summed([psf.moved(each) for each in shifts], spells / spells.sum())
            for index, psf in enumerate(response.psfs)
        }
        cured = partial(fit.again, replace(fit.observation.with_psfs(psfs), blurs={}))
        yield Suspect("pointing", wander.evidence, wander.cure, cured, chance=1.0)


def _gaps(fit: Fit, found: Sequence[dict[str, np.ndarray]]) -> Iterator[Suspect]:
    observation = fit.observation
    if not (any(found) and fit.is_convolved):
        return
    nothing = np.zeros(fit.seen.shape, bool)
    dead = np.array([np.any([nothing, *each.values()], axis=0) for each in found])
    is_edge = sum(each.get(EDGE, nothing).sum() for each in found) > dead.sum() / 2
    yield Suspect(
        "edge" if is_edge else "gap",
        f"The detector is dead in {dead.sum()} pixels that are not masked.",
        Cure("Add auto to the mask.", "mask", "auto"),
        lambda: fit.again(_recalibrated(_masked(observation, dead))),
        chance=1.0,
    )


def _stars(
    fit: Fit, spots: Sequence[Spot], stars: Sequence[tuple[float, float]]
) -> Iterator[Suspect]:
    observation = fit.observation
    if stars:
        others = f", and {len(stars) - 1} more elsewhere" if len(stars) > 1 else ""
        claim = f"A point source is not fitted here{others}."
        cured = partial(fit.again, _with_points(observation, stars))
        yield Suspect("star", claim, ALL_SOURCES, cured, 1.0, point_place(fit, stars[0]))
        return
    for spot in spots:
        if spot.source is None and not (spot is spots[0] and spot.is_amiss):
            yield from _unfitted(fit, spot)


def _unfitted(fit: Fit, spot: Spot) -> Iterator[Suspect]:
    observation = fit.observation
    # No data can tell a point from the tip of a cusp for certain.
    chance = min(1 - spot.chance(NO_POINT), UNSURE)
    if chance > POSSIBLE:
        claim = "The nebula has a peak here that may be a point source."
        cured = partial(fit.again, _with_points(observation, [spot.position]))
        yield Suspect("star", claim, ADD_SOURCE, cured, chance, point_place(fit, spot.position))
    elif contrast(fit, spot.position) > STARLIKE and fit.is_convolved:
        claim = "The nebula has a peak here that stands out like a star, but is wider."
        place = point_place(fit, spot.position, blur=1.5 * observation.core_width)
        cured = partial(fit.again, _masked(observation, place.pixels(fit.seen.shape)))
        yield Suspect("star", claim, MASK_IT, cured, UNSURE, place)


def _optics(fit: Fit, spot: Spot) -> Iterator[Suspect]:
    observation = fit.observation
    kind, chance = max((WRONG_PSF, PILED_UP), key=spot.chance), spot.chance(WRONG_PSF, PILED_UP)
    if not spot.is_amiss:
        # Even its usual errors may matter.
        kind, chance = POINT, AS_ASKED * spot.chance(POINT)
    elif psf_cure(fit).value is True:
        # The pulse would measure the source's image, whatever has distorted it.
        kind = WRONG_PSF
    is_measured = spot.source == 0 and len(observation.measured_images) == len(observation.mask)
    if is_measured and kind == WRONG_PSF:
        return
    if spot.source is None:
        observation = _with_points(observation, [spot.position])
    reading = spot.likeliest(kind)
    could_matter = AMPLIFIED * reading.misplaced > fit.error * np.linalg.norm(fit.nebula_counts)
    if chance < POSSIBLE or not (could_matter or spot.is_amiss):
        return
    if kind == PILED_UP:
        yield _pile_up(fit, observation, spot, reading, chance)
    else:
        # Only a pulse proves that it is not the nebula, or a mu that no nebula asks for.
        if not (fit.pulses(spot.source) or fit.has_run_away):
            chance = min(chance, UNSURE)
        claim = "An error of the PSF could make the emission around this point."
        cured = partial(fit.again, replace(with_errors(observation, reading.errors), blurs={}))
        yield Suspect("psf", claim, psf_cure(fit), cured, chance, point_place(fit, spot.position))


def _pile_up(
    fit: Fit, observation: Observation, spot: Spot, reading: Reading, chance: float
) -> Suspect:
    # Where a King profile has fallen that far.
    radius = KING_RADIUS * observation.core_width * np.sqrt((reading.loss / PILED + 1) ** 0.5 - 1)
    place = Place.around(spot.position - observation.origin, radius + 1)
    masked = replace(_masked(observation, place.pixels(fit.seen.shape)), blurs={})
    claim = f"The source lacks {1 - np.exp(-reading.loss):.0%} of its peak, as if piled up."
    return Suspect("pile-up", claim, MASK_IT, partial(fit.again, masked), chance, place)


def _has_flat_floor(fit: Fit) -> bool:
    """One that matters, under a nebula whose background was given."""
    good = fit.observation.observed
    if not fit.has_nebula or len(fit.observation.free_backgrounds) == len(fit.observation.mask):
        return False
    level = smoothed(fit.nebula, good, max(good.shape) / 30)[good]
    lowest, floor = np.quantile(level, [FLAT_SHARE / 5, FLAT_SHARE])
    return bool(lowest > floor / 2 and fit.share_of(floor * np.sqrt(good.sum())) > fit.error)


def _background(fit: Fit, claim: str, chance: float = 0.0) -> Iterator[Suspect]:
    observation, detectors = fit.observation, tuple(range(len(fit.observation.mask)))
    if observation.free_backgrounds != detectors:
        free = replace(observation, free_backgrounds=detectors)
        cure = Cure("Check the background, or set background: auto.", "background", "auto")
        yield Suspect("background", claim, cure, lambda: fit.again(fit_levels(free, ())[0]), chance)


def _streaks(fit: Fit) -> Iterator[Suspect]:
    observation, known = fit.observation, plan_of(fit.observation).streaks
    unknown = (index for index in range(len(observation.mask)) if index not in known)
    if found := {i: streak for i in unknown if (streak := find_streak(observation, i, False))}:
        cured = partial(fit.adjusted, with_streaks(observation, {**known, **found}))
        cure = Cure("Set streak: auto.", "streak", "auto")
        yield Suspect("streak", "A CCD's readout streak shows.", cure, cured)


def _with_points(observation: Observation, positions: Sequence[Numbers]) -> Observation:
    known = len(observation.sources)
    return replace(
        observation,
        sources=(*observation.sources, *((float(y), float(x)) for y, x in positions)),
        steady=(*observation.steady, *range(known, known + len(positions))),
    )


def _masked(observation: Observation, hidden: np.ndarray) -> Observation:
    """`hidden` is `[y, x]` or `[c, y, x]`."""
    response, mask = observation.response, observation.mask & ~hidden
    for box, stamp in observation.footprints:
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


def _recalibrated(observation: Observation) -> Observation:
    return plan_of(observation).calibrated(observation)[0]
