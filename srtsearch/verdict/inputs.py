"""The reasons for doubt that the input gives before any fit."""

from collections.abc import Sequence

from srtsearch.calibration.calibration import Calibration
from srtsearch.calibration.pulse import LightCurve
from srtsearch.data.observation import Observation
from srtsearch.verdict.finding import Cause, Cure, Symptom


def no_pulse(curve: LightCurve, advice: str) -> Symptom:
    evidence = (
        f"The phases show no significant pulse ({curve}), so they do not help to tell the source "
        "from the nebula; a steady source needs only one phase."
    )
    return Symptom(evidence, Cure(advice))


def unsteady_image(share: float, steady: tuple[float, float] | None) -> Symptom:
    """`steady` is the longest time for which the image stands still, if that is known."""
    harm = (
        "A bright source that moves draws a streak or a ghost, which the image shows as a nebula."
    )
    if steady:
        times = [round(each, 1) for each in steady]
        evidence = f"The image is out of place for {share:.0%} of the photons. {harm}"
        text = f"Set events.time: [{times[0]}, {times[1]}], the longest time that it stands still."
        return Symptom(evidence, Cure(text, "events.time", times), Cause.POINTING)
    evidence = (
        f"At least {share:.1%} of the photons come in bursts at faint places: the pointing "
        f"wandered, or something flared. {harm}"
    )
    text = (
        "Plot the events' X and Y against TIME, and cut those times with events.time or the "
        "mission's tools."
    )
    return Symptom(evidence, Cure(text), Cause.POINTING)


def approximate_psf(
    names: Sequence[str], observation: Observation, calibration: Calibration
) -> Symptom | None:
    if not (formulas := calibration.formulas):
        return None
    has_pulsar = observation.sources and calibration.found.curve(observation).is_significant
    detectors = [names[index] for index in formulas]
    cure = Cure("To publish, give a PSF file made for this observation.")
    if has_pulsar and not set(formulas) <= calibration.refined_on_target:
        cure = Cure("Add refine: true to the PSF, and the pulse will mend it.", "psf.refine", True)
    evidence = (
        f"The PSF of {', '.join(detectors)} is a formula, which ignores energy and the mirrors' "
        "finer structure, so fine detail and faint emission around a bright source may be false."
    )
    return Symptom(evidence, cure, Cause.PSF)


def unknown_psf(detectors: Sequence[str]) -> Symptom:
    evidence = (
        f"The PSF of {', '.join(detectors)} is a guess, so the image may be a mere point, and its "
        "sizes mean little."
    )
    return Symptom(evidence, Cure("Give a PSF file, or the PSF's true widths."), Cause.PSF)


def livetime_unknown(detectors: Sequence[str], mean: float) -> Symptom:
    cure = Cure("Give its mean as livetime: {mean: 0.8}, or livetime: 1 if there is no dead time.")
    if mean < 1:
        cure = Cure(f"Give livetime: {{mean: {mean:.4g}}}.", "livetime.mean", round(mean, 4))
    evidence = (
        f"The live time of {', '.join(detectors)} in each phase is unknown. Dead time at the "
        "pulse's peak subtracts part of the nebula from a PSF that the pulsar measures, which "
        "distorts the image."
    )
    return Symptom(evidence, cure)
