"""The stages of a calibration. Each finds one thing from the photons; `ORDER` says when."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from srtsearch import limits
from srtsearch.calibration.catalogue import APART, find_stars
from srtsearch.calibration.levels import Level, fit_levels, room_in_empty_sky
from srtsearch.calibration.pulse import Focus, LightCurve
from srtsearch.calibration.pulsed_psf import PulsedPsf, share_beyond_field, with_pulsed_psfs
from srtsearch.calibration.refine import Refinement, refinement_on_target, wings_to_mend
from srtsearch.calibration.star_psf import refinements_from_stars
from srtsearch.calibration.streak import Streak, with_streaks
from srtsearch.calibration.target import locate_pulsar, locate_source, unresolved_peak
from srtsearch.calibration.widths import find_blurs, pulsar_blur
from srtsearch.data.observation import Observation
from srtsearch.data.position import Position
from srtsearch.instrument.profile import NEGLECTED
from srtsearch.instrument.psf import Psf


@dataclass(frozen=True, eq=False)
class Found:
    """What the stages have found from all photons. The mappings are by detector.

    Attributes:
        focus: The aperture in which the pulse is clearest; None is the whole field.
        fixed_sources: How many of the first sources stay as they are in every fold.
        has_stars: Whether the observation has its stars already, as its present PSFs show them.
        refinements: How each PSF was shifted and blurred.
        pulsed_psfs: How each PSF is measured from the pulsar, be it wholly or in its wings.
        backgrounds: The levels of the free backgrounds.
        exposures: The exposures, relative to the first detector's.
    """

    focus: Focus | None = None
    fixed_sources: int = 0
    has_stars: bool = False
    refinements: Mapping[int, Refinement] = field(default_factory=dict)
    pulsed_psfs: Mapping[int, PulsedPsf] = field(default_factory=dict)
    backgrounds: Mapping[int, Level] = field(default_factory=dict)
    exposures: Mapping[int, float] = field(default_factory=dict)

    def curve(self, observation: Observation) -> LightCurve:
        return LightCurve.of(observation.counts, observation.weight, self.focus)


Calibrated = tuple[Observation, Found]


class Stage:
    """One step of a calibration.

    A stage is `per_fold` if what it finds has so many degrees of freedom that it would know the
    held-out photons. Every fold then applies it again, to its training photons alone.
    """

    per_fold: ClassVar[bool] = False

    def apply(self, observation: Observation, found: Found) -> Calibrated:
        """Return the observation with this stage's result, and what is known from then on."""
        raise NotImplementedError

    def undo(self, observation: Observation) -> Observation:
        """Take back as much of its result as would mislead a second calibration."""
        return observation


@dataclass(frozen=True, eq=False)
class Streaks(Stage):
    """Adds the readout streak of these detectors to their background."""

    per_fold = True
    streaks: Mapping[int, Streak]

    def apply(self, observation: Observation, found: Found) -> Calibrated:
        return with_streaks(observation, self.streaks), found


@dataclass(frozen=True, eq=False)
class Pulsar(Stage):
    """Places the first source where the pulse is, if there is one."""

    def apply(self, observation: Observation, found: Found) -> Calibrated:
        curve, pulsed = found.curve(observation), found.pulsed_psfs
        if not curve.is_significant:
            return observation, found
        position = (locate_pulsar if pulsed else locate_source)(observation, curve)
        if pulsed and all(each.faint for each in pulsed.values()):
            roughly = replace(observation, sources=(position,))
            places = [each.locate(roughly, index) for index, each in pulsed.items()]
            position = Position.of(np.mean(places, axis=0)).rounded()
        return replace(observation, sources=(position,)), replace(found, fixed_sources=1)

    def undo(self, observation: Observation) -> Observation:
        return observation.with_first_sources(0)


@dataclass(frozen=True, eq=False)
class PulsedPsfs(Stage):
    """Measures from the pulsar each PSF that `found.pulsed_psfs` lists."""

    per_fold = True

    def apply(self, observation: Observation, found: Found) -> Calibrated:
        return with_pulsed_psfs(observation, found.pulsed_psfs), found

    def undo(self, observation: Observation) -> Observation:
        return replace(observation, measured_images={})


@dataclass(frozen=True, eq=False)
class RefineFromStars(Stage):
    """Shifts and blurs these PSFs, as they were `given`, to fit the field's stars."""

    given: Mapping[int, Psf]

    def apply(self, observation: Observation, found: Found) -> Calibrated:
        return _refined(
            observation, found, self.given, refinements_from_stars(observation, list(self.given))
        )

    def undo(self, observation: Observation) -> Observation:
        return observation.with_psfs(self.given)


@dataclass(frozen=True, eq=False)
class Target(Stage):
    """Places the first source if it has no pulse, or again if the stars have changed the PSFs.

    Attributes:
        must_be_star: Whether it is the brightest of the stars, and there is none without them.
        has_formula: Whether a PSF is a mere formula, under which a bright point may fail as a star.
    """

    must_be_star: bool = False
    has_formula: bool = False

    def apply(self, observation: Observation, found: Found) -> Calibrated:
        is_changed = any(each.is_made for each in found.refinements.values())
        if found.pulsed_psfs or (observation.sources and not is_changed):
            return observation, found
        observation, curve = observation.with_first_sources(0), found.curve(observation)
        if curve.is_significant or not self.must_be_star:
            position = locate_source(observation, curve)
            return replace(observation, sources=(position,)), replace(found, fixed_sources=1)
        stars = find_stars(observation, limits.SOURCES)
        peak = unresolved_peak(observation) if self.has_formula else None
        if peak and all(peak.distance_to(each) > APART * observation.core_width for each in stars):
            return replace(observation, sources=(peak,)), replace(found, fixed_sources=1)
        observation = replace(observation, sources=tuple(stars[:1])).with_stars(stars[1:])
        return observation, replace(found, fixed_sources=len(stars[:1]), has_stars=True)


@dataclass(frozen=True, eq=False)
class RefineOnTarget(Stage):
    """Shifts and blurs these PSFs, as they were `given`, to fit the first source.

    If a pulse then shows other wings, that PSF joins those which the pulsar measures.

    Attributes:
        formulas: The detectors whose PSF is a mere formula, and so not trusted beyond the field.
    """

    given: Mapping[int, Psf]
    formulas: tuple[int, ...] = ()

    def apply(self, observation: Observation, found: Found) -> Calibrated:
        if not observation.sources:
            return observation, found
        curve = found.curve(observation)
        changes = {index: refinement_on_target(observation, index, curve) for index in self.given}
        observation, found = _refined(observation, found, self.given, changes)
        wings = wings_to_mend(observation, changes, curve, self.formulas)
        found = replace(found, pulsed_psfs={**found.pulsed_psfs, **wings})
        return with_pulsed_psfs(observation, wings), found

    def undo(self, observation: Observation) -> Observation:
        return observation.with_psfs(self.given)


@dataclass(frozen=True, eq=False)
class FarWings(Stage):
    """Weakens the wings that were continued beyond the field, if its empty sky is too dark.

    They carry the nebula's light across the field, so its faintest part bounds them from above.
    """

    def apply(self, observation: Observation, found: Found) -> Calibrated:
        continued = {
            index: each
            for index, each in found.pulsed_psfs.items()
            if each.beyond
            and not each.extends
            and share_beyond_field(observation, index) > NEGLECTED
        }
        if not continued:
            return observation, found
        with_all, noise = room_in_empty_sky(observation)
        if with_all >= -noise:
            return observation, found

        def keeping(share: float) -> dict[int, PulsedPsf]:
            return {index: replace(each, beyond=share) for index, each in continued.items()}

        with_none = max(room_in_empty_sky(with_pulsed_psfs(observation, keeping(0)))[0], 0)
        weaker = keeping(with_none / (with_none - with_all))
        found = replace(found, pulsed_psfs={**found.pulsed_psfs, **weaker}, has_stars=False)
        return with_pulsed_psfs(observation, weaker), found


@dataclass(frozen=True, eq=False)
class Stars(Stage):
    """Finds the field's other point sources."""

    per_fold = True

    def apply(self, observation: Observation, found: Found) -> Calibrated:
        if found.has_stars:
            return observation, found
        observation = observation.with_first_sources(found.fixed_sources)
        stars = find_stars(observation, limits.SOURCES - found.fixed_sources)
        return observation.with_stars(stars), found


@dataclass(frozen=True, eq=False)
class Widths(Stage):
    """Lets each bright source be a little wider than its PSF."""

    per_fold = True

    def apply(self, observation: Observation, found: Found) -> Calibrated:
        if not observation.sources:
            return observation, found
        observation, curve = self.undo(observation), found.curve(observation)
        changes = found.refinements.values()
        has_pulsar = curve.is_significant and 0 not in observation.steady
        # Once the stars have set the PSF's width, what is wider at the target is its nebula.
        is_set_by_stars = any(each.stars and each.blur for each in changes)
        first = 1 if has_pulsar or is_set_by_stars else 0
        blurs = find_blurs(observation, range(first, len(observation.sources)))
        # A PSF that the pulsar has measured or refined is as wide as the pulsar already.
        is_set_by_pulsar = found.pulsed_psfs or any(each.stars is None for each in changes)
        if has_pulsar and not is_set_by_pulsar:
            blurs[0] = pulsar_blur(observation, curve)
        return replace(observation, blurs={i: blur for i, blur in blurs.items() if blur}), found

    def undo(self, observation: Observation) -> Observation:
        return replace(observation, blurs={})


@dataclass(frozen=True, eq=False)
class Levels(Stage):
    """Fits the observation's free backgrounds, and the exposures of some detectors.

    Attributes:
        lowered: The detectors whose empty sky is taken to hold some of the nebula still.
    """

    exposures: tuple[int, ...] = ()
    lowered: tuple[int, ...] = ()

    def apply(self, observation: Observation, found: Found) -> Calibrated:
        observation, backgrounds, exposures = fit_levels(observation, self.exposures, self.lowered)
        return observation, replace(found, backgrounds=backgrounds, exposures=exposures)


def _refined(
    observation: Observation,
    found: Found,
    given: Mapping[int, Psf],
    changes: Mapping[int, Refinement],
) -> Calibrated:
    psfs = {index: change.of(given[index]) for index, change in changes.items() if change.is_made}
    refinements = {**found.refinements, **changes}
    found = replace(found, refinements=refinements, has_stars=found.has_stars and not psfs)
    return observation.with_psfs(psfs), found


# Each stage needs the results of those before it.
ORDER = (
    Streaks,
    Pulsar,
    PulsedPsfs,
    RefineFromStars,
    Target,
    RefineOnTarget,
    FarWings,
    Stars,
    Widths,
    Levels,
)
