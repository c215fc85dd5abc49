"""The PSF that a pulsar measures for itself: its ON image minus its OFF image."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from srtsearch.calibration.denoise import denoise, radial_profile
from srtsearch.calibration.evidence import is_significant
from srtsearch.calibration.faint_psf import fit_faint_psf
from srtsearch.calibration.point_images import BareImage
from srtsearch.calibration.pulse import STRONG, Focus, LightCurve, pulsed_image
from srtsearch.data.observation import Observation
from srtsearch.data.position import Position
from srtsearch.instrument.profile import Profile
from srtsearch.instrument.psf import Psf, mixed, radii, shift_and_blur

# A free radial profile has about so many degrees of freedom. It is only worth its noise if it
# moves this share of the source.
PROFILE_FREEDOM, PROFILE_SHARE = 8, 0.02


@dataclass(frozen=True, eq=False)
class PulsedPsf:
    """How a PSF is measured from the pulsar, so that a fold can do the same with its own photons.

    Attributes:
        on, off: Indices of phases. One that is empty is chosen from the light curve.
        denoise: False keeps the raw difference.
        focus: The aperture of that light curve; None is the whole field.
        faint: Whether to fit a formula, with the help of the steady image.
        template: What is known of the PSF already.
        extends: Whether the template is trusted beyond the field, where the pulsar shows nothing.
        offset: Where this detector sees the source, `(y, x)` from its position.
        mission: The profile that a faint pulse starts from, in pixels.
    """

    on: tuple[int, ...] = ()
    off: tuple[int, ...] = ()
    denoise: bool = True
    focus: Focus | None = None
    faint: bool = False
    template: Psf | None = None
    extends: bool = False
    offset: tuple[float, float] = (0.0, 0.0)
    mission: Profile | None = None

    def profile(self, counts: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """Return 1 for the ON phases, 0 for the OFF phases, and NaN for the others."""
        rate, time = LightCurve.of(counts, weight, self.focus).rate, weight.sum(axis=0)
        given = self.on + self.off
        rising = [phase for phase in np.argsort(rate, kind="stable") if phase not in given]
        any_count = range(1, len(rising) + 1)
        splits = [
            (list(self.on or rising[len(rising) - high :]), list(self.off or rising[:low]))
            for high, low in product([0] if self.on else any_count, [0] if self.off else any_count)
            if high + low <= len(rising)
        ]

        def signal_to_noise(split: tuple[list[int], list[int]]) -> float:
            on, off = (np.average(rate[phases], weights=time[phases]) for phases in split)
            return float(
                (on - off)
                / np.sqrt(on / time[split[0]].sum() + off / time[split[1]].sum() + 1e-300)
            )

        on, off = max(splits, key=signal_to_noise)
        profile = np.full(len(rate), np.nan)
        profile[on], profile[off] = 1, 0
        return profile

    def difference(self, observation: Observation, detector: int) -> tuple[np.ndarray, np.ndarray]:
        """Return one detector's ON minus OFF `[y, x]` as if wholly observed, and its variance."""
        counts, weight, own = observation.counts, observation.weight, slice(detector, detector + 1)
        (image,), (variance,) = pulsed_image(counts[own], weight[own], self.profile(counts, weight))
        share = np.where(observation.mask[detector], observation.coverage[detector], 1)
        return image / share, variance / share**2

    def locate(self, observation: Observation, detector: int) -> Position:
        """Return the first source's place, by a faint pulse and the steady image together."""
        return self._formula(observation, detector)[1].moved(np.negative(self.offset))

    def shows_other_profile(
        self, observation: Observation, detector: int, psf: Psf, is_guess: bool = False
    ) -> bool:
        """Tell whether the pulsed image has another radial profile than this PSF.

        A given PSF must be rejected. One that `is_guess` gives way as soon as a free profile would
        predict better, by Akaike's criterion; but not to a weak pulse, which loses the wings.
        """
        pulsed, source = self._image(observation, detector), observation.sources[0]
        good, coverage = observation.mask[detector], observation.coverage[detector]
        template = psf.placed(np.array(source), good.shape)
        radius = radii(good.shape, source.moved(self.offset))
        whole = pulsed.seen / np.where(good, coverage, 1)
        variance = np.where(good, pulsed.variance, pulsed.variance.max())
        free = coverage * radial_profile(whole, variance, good, radius, template)
        plain = coverage * template * pulsed.flux(coverage * template)
        if np.abs(free - plain).sum() / 2 <= PROFILE_SHARE * free.sum():
            return False
        best = float(pulsed.gain(free))
        gain = best - float(pulsed.gain(plain))
        if is_guess and best > STRONG**2:
            return gain > 2 * PROFILE_FREEDOM
        return is_significant(gain, PROFILE_FREEDOM)

    def measure(self, observation: Observation, detector: int) -> tuple[Psf, np.ndarray | None]:
        """Return the PSF and, unless it is a formula, the first source as the detector sees it."""
        source, shape, known = observation.sources[0], observation.shape, self.template
        if self.faint:
            formula, place = self._formula(observation, detector)
            known = formula.moved(np.subtract(place, source))
            if not self.shows_other_profile(observation, detector, known, is_guess=True):
                return _within_field(known, source, shape), None
        image, variance = self.difference(observation, detector)
        if self.denoise:
            template = known.placed(np.array(source), shape) if known else None
            centre = source.moved(self.offset)
            image = denoise(image, variance, observation.mask[detector], centre, template)
        image = image.clip(min=0)
        if not image.any():
            raise FloatingPointError("the ON image is nowhere brighter than the OFF image")
        image /= image.sum()
        return self._as_psf(image, source), image

    def _image(self, observation: Observation, detector: int) -> BareImage:
        profile = self.profile(observation.counts, observation.weight)
        return BareImage.pulsed(observation, profile, detector)

    def _formula(self, observation: Observation, detector: int) -> tuple[Psf, Position]:
        start, pulsed = (
            observation.sources[0].moved(self.offset),
            self._image(observation, detector),
        )
        return fit_faint_psf(observation.alone(detector), pulsed, start, self.mission)

    def _as_psf(self, image: np.ndarray, source: Position) -> Psf:
        """Centre the source's image on a pixel, and continue it with a template that `extends`."""
        centre = int(source.y + 0.5), int(source.x + 0.5)
        shifted = shift_and_blur(image, np.subtract(centre, source))
        psf, template = Psf(shifted / shifted.sum(), centre), self.template
        if not (self.extends and template):
            return psf
        inside = Psf(np.ones(image.shape), centre).around(template.centre, template.image.shape)
        beyond = Psf(template.image * (1 - inside), template.centre)
        return mixed([psf, beyond], [template.placed(np.array(source), image.shape).sum(), 1])


def with_pulsed_psfs(observation: Observation, settings: Mapping[int, PulsedPsf]) -> Observation:
    """Return the observation with these detectors' PSFs measured from its own photons."""
    psfs, images = {}, dict(observation.measured_images)
    for detector, each in settings.items():
        psfs[detector], image = each.measure(observation, detector)
        # A fold may get a formula where all photons gave an image, which must not stay.
        images.pop(detector, None)
        if image is not None:
            images[detector] = image
    return replace(observation.with_psfs(psfs), measured_images=images) if psfs else observation


def _within_field(psf: Psf, source: Position, shape: tuple[int, ...]) -> Psf:
    """Cut a formula where any PSF from the pulsar ends: wings beyond the field would be a guess."""
    reach = np.maximum(source, np.subtract(shape, 1) - source).astype(int)
    image = psf.around(reach, 2 * reach + 1)
    return Psf(image / image.sum(), (int(reach[0]), int(reach[1])))
