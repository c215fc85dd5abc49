"""Telling what a band's calibration found: in notes."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from srtsearch import limits
from srtsearch.analysis.band import CalibratedBand, streak_record
from srtsearch.calibration.pulsed_psf import PulsedPsf, share_beyond_field
from srtsearch.calibration.refine import Refinement
from srtsearch.calibration.star_psf import FEWEST
from srtsearch.calibration.unbinned import unbinned_place
from srtsearch.config.recipe import BandRecipe
from srtsearch.config.schema import Config
from srtsearch.data.band import Band
from srtsearch.data.surroundings import Cells
from srtsearch.loading.symptoms import with_symptoms
from srtsearch.messages import log, tell_notes
from srtsearch.readers.cubes import Cubes

# A note says that there is no empty sky if that leaves this share of the counts in doubt.
IN_DOUBT = 0.03


def announce(band: CalibratedBand) -> CalibratedBand:
    """Tell the user what was read, and what had to be changed in it."""
    detectors, phases, height, width = band.observation.counts.shape
    log.info(
        "%s: %s counts in %d detector(s), %d phase(s), %d x %d pixels",
        band.name,
        f"{band.observation.counts.sum():,}",
        detectors,
        phases,
        width,
        height,
    )
    tell_notes(band.name, band.notes)
    return band


def tell_of_given_mu(config: Config, band: str, recipe: BandRecipe) -> None:
    """For a mu that may have been chosen when the sharp preset had another smoothing."""
    if config.preset_smooths and recipe.smoothing == config.smoothing:
        note = (
            "preset: sharp stands for smoothing: steered, in which mu has another scale than it "
            "had up to release 2, typically 0.3 to 10; smoothing: adaptive gives the earlier image"
        )
        tell_notes(band, [note])


def described(band: CalibratedBand, cubes: Cubes) -> CalibratedBand:
    """Return the band with notes on its calibration, and with the symptoms that its input shows."""
    band = _with_unbinned_places(band, cubes)
    notes = (
        *band.notes,
        *_psf_and_level_notes(band),
        *_source_notes(band),
        *_detector_notes(band, cubes),
    )
    return with_symptoms(replace(band, notes=notes), cubes)


def _with_unbinned_places(band: CalibratedBand, cubes: Cubes) -> CalibratedBand:
    """A source that the user has placed stays there."""
    offsets = [each.offsets for each in cubes.pointings.values() if each.offsets is not None]
    if len(offsets) < len(cubes.pointings):
        return band
    observation, calibration = band.observation, band.calibration
    named = 0 if calibration.finds_target else calibration.found.fixed_sources
    summed = np.sum(offsets, axis=0)
    found = (unbinned_place(observation, i, summed) for i in range(named, len(observation.sources)))
    return replace(band, unbinned=(*observation.sources[:named], *found))


def _psf_and_level_notes(band: CalibratedBand) -> Iterator[str]:
    observation, found = band.observation, band.calibration.found
    for index, name in enumerate(band.detectors):
        key, pulsed = f"detectors.{name}", found.pulsed_psfs.get(index)
        few = "; the pulse is faint, so as a smooth profile" if pulsed and pulsed.faint else ""
        if change := found.refinements.get(index):
            mended = f", and its wings from the pulsar{few}" if pulsed else ""
            yield f"{key}.psf: {_refinement_text(change, mended)}"
        elif pulsed:
            profile = pulsed.profile(observation.counts, observation.weight)
            on, off = (_ranges_text(band.phases[profile == state]) for state in (1, 0))
            yield f"{key}.psf: from the pulsar, ON {on} minus OFF {off}{few}"
        if pulsed and pulsed.beyond is not None and not pulsed.extends:
            yield f"{key}.psf: {_wings_text(band, index, pulsed)}"
        if index in found.backgrounds:
            yield f"{key}.background: {_level_text(band, index)}"
        if index in found.exposures:
            yield f"{key}.exposure: {found.exposures[index]:.4g}, from its counts"


def _wings_text(band: CalibratedBand, detector: int, pulsed: PulsedPsf) -> str:
    share = share_beyond_field(band.observation, detector)
    origin = "the mission's" if pulsed.mission else "its own"
    text = f"its wings are continued by {origin} profile, with {share:.1%} beyond the field"
    return text if pulsed.beyond == 1 else f"{text}, which is all that the faintest sky allows"


def _level_text(band: CalibratedBand, detector: int) -> str:
    level = band.calibration.found.backgrounds[detector]
    text = f"{level.value:.4g} per pixel"
    if detector in band.observation.background_maps:
        text = f"{level.value:.4g} times its map"
    origin = "the faintest part of the field"
    if level.is_outside and level.sky is not None:
        cells = Cells(band.observation.shape)
        away = np.hypot(*(cells.centres[:, level.sky].T - np.divide(cells.field_shape, 2)).T)
        span = f"{away.min():.0f} to {away.max():.0f} pixels"
        origin = f"the sky outside the field, {span} from its middle"
    if detector in band.calibration.lowered:
        return f"{text}, from {origin}, less the nebula that may be left there"
    observation = band.observation
    area = observation.background_shapes[detector].sum() * observation.weight[detector].sum()
    is_open = (level.high - level.low) * area > IN_DOUBT * observation.counts[detector].sum()
    if is_open and not level.is_outside:
        origin += (
            f"; the sky still falls there and the data show no empty sky, so it may be from "
            f"{level.low:.2g} to {level.high:.2g}"
        )
    return f"{text}, from {origin}"


def _source_notes(band: CalibratedBand) -> Iterator[str]:
    observation, calibration = band.observation, band.calibration
    if (calibration.finds_target or calibration.finds_stars) and observation.sources:
        found = f"source: found at {_source_place(band, 0)}"
        if calibration.finds_stars:
            found += f", and {len(observation.sources) - 1} other point source(s)"
        if len(observation.sources) == limits.SOURCES:
            found += ", which is the limit"
        yield found
    elif calibration.finds_target:
        yield "source: no significant point source was found"
    for index, blur in sorted(observation.blurs.items()):
        yield (
            f"source: the one at {_source_place(band, index)} is fitted as wider than its PSF by "
            f"sigma={blur:.2f} pixels; that light counts as the source's, though a nebula "
            "so small would look alike"
        )


def _detector_notes(band: CalibratedBand, cubes: Cubes) -> Iterator[str]:
    for name, pointing in cubes.pointings.items():
        if pointing.wander and pointing.wander.shifts.size:
            yield (
                f"detectors.{name}: the image is out of place for {pointing.wander.share:.0%} of "
                f"the photons, by up to {np.hypot(*pointing.wander.shifts.T).max():.0f} pixels"
            )
    for index, (name, detector) in enumerate(cubes.detectors.items()):
        if found := streak_record(band, index):
            yield (
                f"detectors.{name}.streak: {found['share']:.1%} of the counts are a readout "
                f"streak, at {found['angle']:.1f} degrees from x towards y, fitted as background"
            )
        elif detector.streak == "auto":
            yield f"detectors.{name}.streak: none shows in the counts, so none is fitted"


def _refinement_text(change: Refinement, mended: str) -> str:
    if change.stars == 0:
        return f"used as given, as fewer than {FEWEST} other sources are seen to be points"
    text = (
        f"refined{f' from {change.stars} stars' if change.stars else ''} with offset "
        f"x={change.x:+.2f}, y={change.y:+.2f} and blur sigma={change.blur:.2f} pixels"
    )
    if any(change.oval):
        long, short, angle = change.ellipse
        text += f" ({long:.2f} by {short:.2f}, at {angle:.0f} degrees from x towards y)"
    if change.withheld and not mended:
        why = "without a pulse it may be a compact nebula"
        if change.stars:
            why = "one of the sources is sharper; give the PSF of each place"
        return f"{text}; a blur of {change.withheld:.2f} was not made, as {why}"
    return text + (mended or ("" if change.is_made else "; it fits as given"))


def _source_place(band: Band, index: int) -> str:
    return band.place(band.source_places[index], 2)


def _ranges_text(phases: np.ndarray) -> str:
    """Phase ranges, with neighbours joined."""
    joined = [list(phases[0])]
    for low, high in phases[1:]:
        if abs(low - joined[-1][1]) < 1e-9:
            joined[-1][1] = high
        else:
            joined.append([low, high])
    return ", ".join(f"{low:.3g}-{high:.4g}" for low, high in joined)
