"""The reasons for doubt that the input gives before any fit."""

from collections.abc import Sequence
from typing import NamedTuple

from srtsearch.calibration.pulse import LightCurve
from srtsearch.model.response import ConvolutionResponse
from srtsearch.verdict.finding import Cure, Finding
from srtsearch.verdict.fit import Fit


class Given(NamedTuple):
    """What is known of a band beside its arrays.

    Attributes:
        may_have_gaps: False if `mask: auto` has looked for them.
        may_pile_up: False if no detector can be a CCD.
        shifts: If the image moved, its `(y, x)` in each of several equal spells.
    """

    detectors: Sequence[str]
    findings: Sequence[Finding]
    may_have_gaps: bool
    may_pile_up: bool
    shifts: Sequence[Sequence[float]]

    def named(self, name: str) -> Finding | None:
        return next((each for each in self.findings if each.name == name), None)

    def wander(self, fit: Fit) -> Finding | None:
        """The finding of an image that moved, if enough is known to try its cure."""
        is_plain = type(fit.observation.response) is ConvolutionResponse
        return self.named("unsteady_image") if self.shifts and is_plain else None


def no_pulse(curve: LightCurve, advice: str) -> Finding:
    evidence = (
        f"The phases show no significant pulse ({curve}), so they do not help to tell the source "
        "from the nebula; a steady source needs only one phase."
    )
    return Finding("no_pulse", evidence, Cure(advice))


def unsteady_image(share: float, steady: tuple[float, float] | None) -> Finding:
    """`steady` is the longest time for which the image stands still, if that is known."""
    harm = (
        "A bright source that moves draws a streak or a ghost, which the image shows as a nebula."
    )
    if steady:
        times = [round(each, 1) for each in steady]
        evidence = f"The image is out of place for {share:.0%} of the photons. {harm}"
        text = f"Set events.time: [{times[0]}, {times[1]}], the longest time that it stands still."
        return Finding("unsteady_image", evidence, Cure(text, "events.time", times), "pointing")
    evidence = (
        f"At least {share:.1%} of the photons come in bursts at faint places: the pointing "
        f"wandered, or something flared. {harm}"
    )
    text = (
        "Plot the events' X and Y against TIME, and cut those times with events.time or the "
        "mission's tools."
    )
    return Finding("unsteady_image", evidence, Cure(text), "pointing")


def approximate_psf(detectors: Sequence[str], can_refine: bool) -> Finding:
    """It stands only if the fit then shows that the PSF matters."""
    cure = Cure("To publish, give a PSF file made for this observation.")
    if can_refine:
        cure = Cure("Add refine: true to the PSF, and the pulse will mend it.", "psf.refine", True)
    evidence = (
        f"The PSF of {', '.join(detectors)} is a formula, which ignores energy and the mirrors' "
        "finer structure, so fine detail and faint emission around a bright source may be false."
    )
    return Finding("approximate_psf", evidence, cure, "psf")


def livetime_unknown(detectors: Sequence[str], mean: float) -> Finding:
    cure = Cure("Give its mean as livetime: {mean: 0.8}, or livetime: 1 if there is no dead time.")
    if mean < 1:
        cure = Cure(f"Give livetime: {{mean: {mean:.4g}}}.", "livetime.mean", round(mean, 4))
    evidence = (
        f"The live time of {', '.join(detectors)} in each phase is unknown. Dead time at the "
        "pulse's peak subtracts part of the nebula from a PSF that the pulsar measures, which "
        "distorts the image: sizes come out 30% too large at 50% live time."
    )
    return Finding("livetime_unknown", evidence, cure)
