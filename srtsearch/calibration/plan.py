"""What is to be found from an observation's photons, and finding it in the right order."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from srtsearch import limits
from srtsearch.calibration import earlier_stars
from srtsearch.calibration.levels import fit_levels
from srtsearch.calibration.locate import locate_pulsar, locate_source
from srtsearch.calibration.pulse import SIGNIFICANT, STRONG, Focus, LightCurve
from srtsearch.calibration.pulsed_psf import PulsedPsf
from srtsearch.calibration.refine import Refinement, needs_wings, refine_psfs
from srtsearch.calibration.star_psf import fit_to_stars
from srtsearch.calibration.stars import find_stars
from srtsearch.calibration.streak import Streak, with_streaks
from srtsearch.calibration.widths import find_blurs, pulsar_blur
from srtsearch.model.observation import Observation
from srtsearch.model.psf import Psf
from srtsearch.model.response import ConvolutionResponse


@dataclass(frozen=True, eq=False)
class Measured:
    """What a calibration has to tell. Keys and axes are detectors."""

    refinements: Mapping[int, Refinement]
    backgrounds: np.ndarray
    exposures: np.ndarray


@dataclass(frozen=True, eq=False)
class Plan:
    """Indices are detectors. Free backgrounds are named by the observation itself.

    Attributes:
        focus: The aperture in which the pulse is clearest; None is the whole field.
        locate: Whether the first source is to be found.
        pulsed: The recipe of each PSF that is measured from the pulsar.
        refine: Each PSF to refine, as it was given; None if that is no longer known.
        formulas: Those of them that are mere formulas.
        stars: How many sources come before those that are to be found; None finds none.
        exposures: The detectors whose exposure is to be found.
        widens: Whether a source may be a little wider than its PSF.
        has_earlier_stars: Whether stars are found as in the sweeps of format 2.
        from_stars: The PSFs in `refine` that the field's stars refine, and not the first source.
        is_blurred: Whether they have blurred one. The first source then gets no width of its own.
        streaks: How the CCDs of those detectors that show a streak are read out.
    """

    focus: Focus | None = None
    locate: bool = False
    pulsed: Mapping[int, PulsedPsf] = field(default_factory=dict)
    refine: Mapping[int, Psf | None] = field(default_factory=dict)
    formulas: tuple[int, ...] = ()
    stars: int | None = None
    exposures: tuple[int, ...] = ()
    widens: bool = False
    has_earlier_stars: bool = False
    from_stars: tuple[int, ...] = ()
    is_blurred: bool = False
    streaks: Mapping[int, Streak] = field(default_factory=dict)

    @property
    def from_source(self) -> list[int]:
        """The PSFs that the first source refines."""
        return [index for index in self.refine if index not in self.from_stars]

    def curve(self, observation: Observation) -> LightCurve:
        return LightCurve.of(observation.counts, observation.weight, self.focus)

    def measured(self, observation: Observation) -> Observation:
        """With what has many degrees of freedom derived anew: streaks, pulsed PSFs and sources."""
        observation = with_streaks(observation, self.streaks)
        return self._with_blurs(self._with_stars(self._with_pulsed_psfs(observation)))

    def calibrated(self, observation: Observation) -> tuple[Observation, Measured]:
        """With everything derived anew. The result carries the plan by which folds follow it."""
        curve = self.curve(observation)
        given = {index: psf for index, psf in self.refine.items() if psf}
        plan = replace(self, pulsed={i: each for i, each in self.pulsed.items() if i not in given})
        observation = replace(
            self._without_stars(observation.with_psfs(given)), measured_images={}, blurs={}
        )
        observation = with_streaks(observation, self.streaks)
        if self.locate:
            observation = plan._located(observation, curve)
        observation, refinements = plan._with_pulsed_psfs(observation), dict[int, Refinement]()
        if self.from_stars:
            observation, refinements = plan._refined_from_stars(observation, curve)
            plan = replace(plan, is_blurred=any(each.blur for each in refinements.values()))
        if self.stars is not None:
            plan = replace(plan, stars=len(observation.sources))
        chosen = [index for index in self.from_source if index in given]
        if chosen and observation.sources:
            observation, changes = refine_psfs(observation, chosen, curve)
            refinements |= changes
            mended = _wing_recipes(observation, changes, curve, self.formulas)
            observation = Plan(pulsed=mended)._with_pulsed_psfs(observation)
            plan = replace(plan, pulsed={**plan.pulsed, **mended})
        observation = plan._with_blurs(plan._with_stars(observation))
        levels, scales = np.zeros(len(observation.mask)), np.ones(len(observation.mask))
        if observation.free_backgrounds or self.exposures:
            observation, levels, scales = fit_levels(observation, self.exposures)
        return replace(observation, calibration=plan), Measured(refinements, levels, scales)

    def _refined_from_stars(
        self, observation: Observation, curve: LightCurve
    ) -> tuple[Observation, dict[int, Refinement]]:
        seeks_target = self.locate and curve.sigmas < SIGNIFICANT
        changes = fit_to_stars(observation, self.from_stars, seeks_target)
        psfs = {
            index: change.of(psf)
            for index, change in changes.items()
            if change.is_made and (psf := self.refine[index])
        }
        observation = observation.with_psfs(psfs)
        if psfs and self.locate:
            observation = self._with_pulsed_psfs(self._located(observation, curve))
        return observation, changes

    def _located(self, observation: Observation, curve: LightCurve) -> Observation:
        if self.pulsed:
            y, x = np.add(
                locate_pulsar(observation.counts, observation.weight, curve), observation.origin
            )
            observation = replace(observation, sources=((round(y, 2), round(x, 2)),))
            if not all(recipe.faint for recipe in self.pulsed.values()):
                return observation
            if all(recipe.with_steady for recipe in self.pulsed.values()):
                places = [recipe.locate(observation, i) for i, recipe in self.pulsed.items()]
                y, x = np.mean(places, axis=0).round(2).tolist()
                return replace(observation, sources=((y, x),))
            observation = self._with_pulsed_psfs(observation)
        if self.stars is None or curve.sigmas >= SIGNIFICANT:
            return replace(observation, sources=(locate_source(observation, curve),))
        # Without a pulse, the first source must pass the test like any star.
        if self.has_earlier_stars:
            position = locate_source(observation, curve)
            is_star = earlier_stars.is_first_source(observation, position)
            return replace(observation, sources=(position,) if is_star else ())
        return replace(observation, sources=tuple(find_stars(replace(observation, sources=()), 1)))

    def _with_pulsed_psfs(self, observation: Observation) -> Observation:
        if not self.pulsed:
            return observation
        found = {index: recipe.measure(observation, index) for index, recipe in self.pulsed.items()}
        # A fold may get a formula where all photons gave an image, which must not stay.
        images = {**observation.measured_images, **{i: image for i, (_, image) in found.items()}}
        observation = observation.with_psfs({index: psf for index, (psf, _) in found.items()})
        kept = {index: image for index, image in images.items() if image is not None}
        return replace(observation, measured_images=kept)

    def _without_stars(self, observation: Observation) -> Observation:
        if self.stars is None:
            return observation
        steady = tuple(index for index in observation.steady if index < self.stars)
        return replace(observation, sources=observation.sources[: self.stars], steady=steady)

    def _with_stars(self, observation: Observation) -> Observation:
        if self.stars is None:
            return observation
        observation = self._without_stars(observation)
        find = earlier_stars.find_stars if self.has_earlier_stars else find_stars
        sources = (*observation.sources, *find(observation, limits.SOURCES - self.stars))
        return replace(
            observation,
            sources=sources,
            steady=(*observation.steady, *range(self.stars, len(sources))),
        )

    def _with_blurs(self, observation: Observation) -> Observation:
        if not (self.widens and observation.sources):
            return observation
        observation, curve = replace(observation, blurs={}), self.curve(observation)
        is_pulsar = curve.sigmas >= SIGNIFICANT and 0 not in observation.steady
        first = int(is_pulsar or self.is_blurred)
        blurs = find_blurs(observation, range(first, len(observation.sources)))
        # A PSF that the pulsar has measured or mended is as wide as the pulsar.
        if is_pulsar and not (self.pulsed or self.from_source):
            blurs[0] = pulsar_blur(observation, curve)
        return replace(observation, blurs={index: each for index, each in blurs.items() if each})


def plan_of(observation: Observation) -> Plan:
    return observation.calibration if isinstance(observation.calibration, Plan) else Plan()


def detector_curve(observation: Observation, detector: int, curve: LightCurve) -> LightCurve:
    """One detector's, through the aperture that all have chosen."""
    own, focus = slice(detector, detector + 1), curve.focus and curve.focus._replace(tries=1)
    return LightCurve.of(observation.counts[own], observation.weight[own], focus)


def _wing_recipes(
    observation: Observation,
    refinements: Mapping[int, Refinement],
    curve: LightCurve,
    formulas: tuple[int, ...],
) -> dict[int, PulsedPsf]:
    """For the PSFs that a shift and a blur have not brought into line with the pulsed image."""
    assert isinstance(observation.response, ConvolutionResponse)
    recipes = {
        index: PulsedPsf(
            focus=curve.focus,
            faint=detector_curve(observation, index, curve).sigmas < STRONG,
            template=observation.response.psfs[index].at(observation.sources[0]),
            extends=index not in formulas,
            offset=(change.y, change.x),
        )
        for index, change in refinements.items()
        if curve.sigmas >= SIGNIFICANT and 0 not in observation.steady
    }
    return {index: each for index, each in recipes.items() if needs_wings(observation, index, each)}
