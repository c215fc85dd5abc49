"""From the settings to the stages of a band's calibration."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from srtsearch.calibration.calibration import Calibration, Instrument, PsfKind
from srtsearch.calibration.faint_psf import CLEAR
from srtsearch.calibration.pulse import (
    SIGNIFICANT,
    LightCurve,
    detector_curve,
)
from srtsearch.calibration.pulsed_psf import PulsedPsf
from srtsearch.calibration.stages import (
    FarWings,
    Found,
    Levels,
    Pulsar,
    PulsedPsfs,
    RefineFromStars,
    RefineOnTarget,
    Stage,
    Stars,
    Streaks,
    Target,
    Widths,
)
from srtsearch.calibration.streak import Streak, find_streak
from srtsearch.config.detectors import PsfConfig
from srtsearch.config.schema import Config
from srtsearch.data.observation import Observation
from srtsearch.errors import InputError
from srtsearch.instrument.profile import Profile
from srtsearch.instrument.response import ConvolutionResponse
from srtsearch.loading.symptoms import pulse_advice
from srtsearch.readers.cubes import Cubes
from srtsearch.readers.events.folding import phase_bins
from srtsearch.readers.fits_file import Image
from srtsearch.readers.missions import mission_of
from srtsearch.readers.sky import pixel_arcsec


def calibration_for(
    config: Config, band: str, cubes: Cubes, observation: Observation, curve: LightCurve
) -> Calibration:
    """Return the calibration that the settings ask for, before any of its stages has run."""
    pulsed = _pulsed_psfs(config, band, cubes, observation, curve)
    detectors = list(cubes.detectors.values())
    instruments = tuple(_instrument(cubes, name) for name in cubes.detectors)
    # The first detector sets the scale.
    exposures = tuple(i for i, each in enumerate(detectors) if i and each.exposure == "auto")

    stages: list[Stage] = [
        PulsedPsfs(),
        FarWings(),
        *_refinements(config, cubes, observation, curve),
    ]
    if config.named_sources is None and not observation.sources:
        stages += [
            Pulsar(),
            Target(config.finds_stars, any(each.is_formula for each in instruments)),
        ]
    if streaks := _streaks(cubes, observation, instruments):
        stages.append(Streaks(streaks))
    if config.finds_stars:
        stages.append(Stars())
    if config.smoother.follows_detail and config.named_sources != ():
        stages.append(Widths())
    if observation.free_backgrounds or exposures:
        lowered = tuple(i for i, each in enumerate(detectors) if each.background == "low")
        stages.append(Levels(exposures, lowered))

    missions = [mission_of(image.header) for image in cubes.images.values()]
    return Calibration(
        stages=tuple(stages),
        found=Found(curve.focus, len(observation.sources), pulsed_psfs=pulsed),
        instruments=instruments,
        may_pile_up=any(mission is None or mission.frames for mission in missions),
    )


def on_and_off(cubes: Cubes, curve: LightCurve) -> PulsedPsf:
    """Return the ON and OFF phases to show: the first pulsed PSF's, or else automatic ones."""
    for name, detector in cubes.detectors.items():
        if detector.psf and detector.psf.pulsed:
            return _given_phases(detector.psf, cubes.phases, f"detectors.{name}.psf", curve)
    return PulsedPsf(focus=curve.focus)


def _instrument(cubes: Cubes, name: str) -> Instrument:
    detector, live = cubes.detectors[name], cubes.live[name]
    exposure = 1.0 if detector.exposure == "auto" else detector.exposure
    mission = mission_of(cubes.images[name].header)
    return Instrument(
        psf=_psf_kind(detector.psf),
        livetime=tuple(live.fractions.tolist()),
        livetime_origin=live.origin,
        exposure=exposure if isinstance(exposure, float) else None,
        gaps_sought="auto" in detector.masks,
        has_halves=bool(mission and mission.halves),
    )


def _psf_kind(psf: PsfConfig | None) -> PsfKind:
    if psf is None:
        return "response"
    if psf.file or psf.files:
        return "file"
    if psf.pulsed:
        return "pulsed"
    return "mission" if psf.mission else "formula"


def _streaks(
    cubes: Cubes, observation: Observation, instruments: Sequence[Instrument]
) -> dict[int, Streak]:
    streaks = {}
    for index, detector in enumerate(cubes.detectors.values()):
        has_halves = instruments[index].has_halves
        if detector.streak == "auto" and (streak := find_streak(observation, index, has_halves)):
            streaks[index] = streak
    return streaks


def _refinements(
    config: Config, cubes: Cubes, observation: Observation, curve: LightCurve
) -> Iterator[Stage]:
    has_no_source = config.named_sources == ()
    has_pulsar = curve.is_significant and not has_no_source
    from_stars, on_target, formulas = {}, {}, []
    for index, (name, detector) in enumerate(cubes.detectors.items()):
        if not (psf := detector.psf) or not psf.refine:
            continue
        if has_no_source and psf.refine is True:
            raise InputError(f"detectors.{name}.psf: refine needs a point source")
        assert isinstance(observation.response, ConvolutionResponse)
        if psf.refine == "stars" or (psf.refine == "auto" and not has_pulsar):
            from_stars[index] = observation.response.psfs[index]
        else:
            on_target[index] = observation.response.psfs[index]
            if _psf_kind(psf) != "file":
                formulas.append(index)
    if from_stars:
        yield RefineFromStars(from_stars)
    if on_target:
        yield RefineOnTarget(on_target, tuple(formulas))


def _pulsed_psfs(
    config: Config, band: str, cubes: Cubes, observation: Observation, curve: LightCurve
) -> dict[int, PulsedPsf]:
    pulsing = [s for s in range(len(observation.sources)) if s not in observation.steady]
    settings = {}
    for index, (name, detector) in enumerate(cubes.detectors.items()):
        if not (psf := detector.psf) or not psf.pulsed:
            continue
        key, own = f"detectors.{name}.psf", detector_curve(observation, index, curve)
        if config.named_sources is not None and pulsing != [0]:
            raise InputError(
                f"{key}: a pulsed PSF needs a first source that is pulsed, and no other"
            )
        _check_pulse(f"{key}: band {band}", cubes, observation, curve, own)
        y, x = -cubes.pointings[name].placement.fraction
        settings[index] = replace(
            _given_phases(psf, cubes.phases, key, curve),
            faint=psf.denoised and own.sigmas < CLEAR,
            offset=(float(y), float(x)),
            mission=_mission_profile(cubes.images[name]),
            beyond=1.0 if psf.denoised else None,
        )
        aperture = curve.focus.weights(observation.shape) if curve.focus else 1
        difference = settings[index].difference(observation, index)[0] * observation.coverage[index]
        if (difference * aperture).sum() <= 0:
            raise InputError(f"{key}: the ON phases are no brighter than the OFF phases")
    return settings


def _check_pulse(
    whose: str, cubes: Cubes, observation: Observation, curve: LightCurve, own: LightCurve
) -> None:
    """Refuse a pulsed PSF unless the pulse is clear in all detectors, and in its `own` too."""
    if len(cubes.phases) == 1:
        raise InputError(
            f"{whose} has one phase, so no significant pulse to make a PSF from; give phases, "
            "or a PSF file, psf: mission or {fwhm, hpd}"
        )
    weakest = min(own, curve, key=lambda each: each.sigmas)
    if not weakest.is_significant:
        advice = "The other detectors show it."
        if not curve.is_significant:
            advice = pulse_advice(cubes, observation)
        raise InputError(
            f"{whose} has no significant pulse to make a PSF from ({weakest}; "
            f"{SIGNIFICANT:g} needed). {advice} Or give a PSF file"
        )


def _mission_profile(image: Image) -> Profile | None:
    """Return the mission's usual profile, in pixels."""
    mission, pixel = mission_of(image.header), pixel_arcsec(image.wcs)
    if mission is None or mission.profile is None or pixel is None:
        return None
    return mission.profile.reshaped(1 / float(pixel.mean()))


def _given_phases(psf: PsfConfig, phases: np.ndarray, key: str, curve: LightCurve) -> PulsedPsf:
    """A phase belongs to the range that holds its middle."""
    chosen = []
    for name, ranges in (("on_phases", psf.on_phases), ("off_phases", psf.off_phases)):
        inside = phase_bins(phases.mean(axis=1), np.array(ranges)) >= 0 if ranges else np.zeros(0)
        if ranges and not 0 < inside.sum() < len(phases):
            raise InputError(f"{key}.{name}: must hold the middle of some phases, but not of all")
        chosen.append(tuple(np.flatnonzero(inside).tolist()))
    if set(chosen[0]) & set(chosen[1]):
        raise InputError(f"{key}: on_phases and off_phases overlap")
    return PulsedPsf(chosen[0], chosen[1], psf.denoised, curve.focus)
