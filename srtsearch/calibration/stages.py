"""The stages of a calibration. Each finds one thing from the photons; `ORDER` says when."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from srtsearch import limits
from srtsearch.calibration.levels import fit_levels
from srtsearch.calibration.locate import locate_pulsar, locate_source
from srtsearch.calibration.pulse import Focus, LightCurve
from srtsearch.calibration.pulsed_psf import PulsedPsf, with_pulsed_psfs
from srtsearch.calibration.refine import Refinement, refine_psfs, wings_to_mend
from srtsearch.calibration.star_psf import fit_to_stars
from srtsearch.calibration.stars import find_stars
from srtsearch.calibration.streak import Streak, with_streaks
from srtsearch.calibration.widths import find_blurs, pulsar_blur
from srtsearch.data.observation import Observation
from srtsearch.data.position import Position
from srtsearch.instrument.psf import Psf


@dataclass(frozen=True, eq=False)
class Found:
    """What the stages have found from all photons. The mappings are by detector.

    Attributes:
        focus: The aperture in which the pulse is clearest; None is the whole field.
        fixed_sources: How many of the first sources stay as they are in every fold.
        refinements: How each PSF was shifted and blurred.
        pulsed_psfs: How each PSF is measured from the pulsar, be it wholly or in its wings.
        backgrounds: The flat backgrounds, per pixel.
        exposures: The exposures, relative to the first detector's.
    """

    focus: Focus | None = None
    fixed_sources: int = 0
    refinements: Mapping[int, Refinement] = field(default_factory=dict)
    pulsed_psfs: Mapping[int, PulsedPsf] = field(default_factory=dict)
    backgrounds: Mapping[int, float] = field(default_factory=dict)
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
class Target(Stage):
    """Places the first source.

    Attributes:
        must_be_star: Whether there is none unless it pulses, or passes the test for a star.
    """

    must_be_star: bool = False

    def apply(self, observation: Observation, found: Found) -> Calibrated:
        sources = self._sources(replace(observation, sources=()), found)
        return replace(observation, sources=sources), replace(found, fixed_sources=len(sources))

    def _sources(self, observation: Observation, found: Found) -> tuple[Position, ...]:
        curve, pulsed = found.curve(observation), found.pulsed_psfs
        if pulsed:
            rough = locate_pulsar(observation.counts, observation.weight, curve)
            if not all(each.faint for each in pulsed.values()):
                return (rough,)
            observation = replace(observation, sources=(rough,))
            places = [each.locate(observation, index) for index, each in pulsed.items()]
            return (Position.of(np.mean(places, axis=0)).rounded(),)
        if self.must_be_star and not curve.is_significant:
            return tuple(find_stars(observation, 1))
        return (locate_source(observation, curve),)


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
    """Shifts and blurs these PSFs, as they were `given`, to fit the field's stars.

    Attributes:
        target: The stage that has placed the first source, and must do so again with the new PSFs.
    """

    given: Mapping[int, Psf]
    target: Target | None = None

    def apply(self, observation: Observation, found: Found) -> Calibrated:
        seeks_target = bool(self.target) and not found.curve(observation).is_significant
        changes = fit_to_stars(observation, list(self.given), seeks_target)
        found = replace(found, refinements={**found.refinements, **changes})
        psfs = {i: each.of(self.given[i]) for i, each in changes.items() if each.is_made}
        observation = observation.with_psfs(psfs)
        # A pulsar that measures a PSF has placed itself without the others.
        if psfs and self.target and not found.pulsed_psfs:
            return self.target.apply(observation, found)
        return observation, found

    def undo(self, observation: Observation) -> Observation:
        return observation.with_psfs(self.given)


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
        observation, changes = refine_psfs(observation, list(self.given), curve)
        wings = wings_to_mend(observation, changes, curve, self.formulas)
        found = replace(
            found,
            refinements={**found.refinements, **changes},
            pulsed_psfs={**found.pulsed_psfs, **wings},
        )
        return with_pulsed_psfs(observation, wings), found

    def undo(self, observation: Observation) -> Observation:
        return observation.with_psfs(self.given)


@dataclass(frozen=True, eq=False)
class Stars(Stage):
    """Finds the field's other point sources."""

    per_fold = True

    def apply(self, observation: Observation, found: Found) -> Calibrated:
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
    """Fits the observation's free backgrounds, and the exposures of these detectors."""

    exposures: tuple[int, ...] = ()

    def apply(self, observation: Observation, found: Found) -> Calibrated:
        observation, backgrounds, exposures = fit_levels(observation, self.exposures)
        return observation, replace(found, backgrounds=backgrounds, exposures=exposures)


# Each stage needs the results of those before it.
ORDER = (Streaks, Target, PulsedPsfs, RefineFromStars, RefineOnTarget, Stars, Widths, Levels)
