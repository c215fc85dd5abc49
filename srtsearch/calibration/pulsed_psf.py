"""The PSF that a pulsar measures for itself: its ON image minus its OFF image."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from srtsearch.calibration.denoise import denoise, radial_profile, steadied
from srtsearch.calibration.evidence import is_significant
from srtsearch.calibration.faint_psf import fit_faint_psf
from srtsearch.calibration.point_images import BareImage
from srtsearch.calibration.pulse import STRONG, Focus, LightCurve, pulsed_image
from srtsearch.calibration.wings import Wings
from srtsearch.data.observation import Observation
from srtsearch.data.position import Position
from srtsearch.instrument.profile import Profile
from srtsearch.instrument.psf import Psf, mixed, radii, shift_and_blur, summed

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
        mission: The usual profile in pixels, from which a faint pulse and the wings start.
        beyond: The share that is kept of the wings beyond the field. None if the PSF is not
            continued there, as a raw one and that of a sweep before format 4 are not.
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
    beyond: float | None = 1.0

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
                return _with_share_beyond(known, self.beyond or 0, source, shape), None
        image, variance = self.difference(observation, detector)
        good, centre, wings = observation.mask[detector], source.moved(self.offset), None
        if self.beyond is not None and variance[good].any():
            wings = Wings.fitted(image, steadied(variance, good), good, centre, self.mission)
        if self.denoise:
            template = known.placed(np.array(source), shape) if known else None
            image = denoise(image, variance, good, centre, template)
        image = image.clip(min=0)
        if not image.any():
            raise FloatingPointError("the ON image is nowhere brighter than the OFF image")
        if wings:
            image = wings.blended(image, centre)
        return self._as_psf(observation, image, wings), image / image.sum()

    def _image(self, observation: Observation, detector: int) -> BareImage:
        profile = self.profile(observation.counts, observation.weight)
        return BareImage.pulsed(observation, profile, detector)

    def _formula(self, observation: Observation, detector: int) -> tuple[Psf, Position]:
        start, pulsed = (
            observation.sources[0].moved(self.offset),
            self._image(observation, detector),
        )
        return fit_faint_psf(observation.alone(detector), pulsed, start, self.mission)

    def _as_psf(self, observation: Observation, image: np.ndarray, wings: Wings | None) -> Psf:
        """Centre the source's image on a pixel, and continue it with the template or the wings."""
        source = observation.sources[0]
        centre = int(source.y + 0.5), int(source.x + 0.5)
        shifted = shift_and_blur(image, np.subtract(centre, source))
        psf, template = Psf(shifted / shifted.sum(), centre), self.template
        if self.extends and template:
            inside = Psf(np.ones(image.shape), centre).around(template.centre, template.image.shape)
            beyond = Psf(template.image * (1 - inside), template.centre)
            return mixed([psf, beyond], [template.placed(np.array(source), image.shape).sum(), 1])
        if not wings:
            return psf
        reach = max(observation.response.efficiency.shape)
        whole = wings.around(Psf(psf.image * image.sum(), centre), reach)
        return _with_share_beyond(whole, self.beyond or 0, source, image.shape)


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


def share_beyond_field(observation: Observation, detector: int) -> float:
    """Return the share of the first source's PSF that is farther out than any edge of the field."""
    source = observation.sources[0]
    psf = observation.psf_at(detector, source)
    return float(1 - _within_field(psf, source, observation.shape).image.sum())


def _with_share_beyond(psf: Psf, share: float, source: Position, shape: tuple[int, ...]) -> Psf:
    """Keep only this share of that light, and normalise the rest."""
    if share == 1:
        return psf
    within = _within_field(psf, source, shape)
    kept = summed([within, psf], [1 - share, share]) if share else within
    return Psf(kept.image / ((1 - share) * within.image.sum() + share), kept.centre)


def _within_field(psf: Psf, source: Position, shape: tuple[int, ...]) -> Psf:
    reach = np.ceil(np.maximum(source, np.subtract(shape, 1) - source) - 0.5).astype(int)
    return Psf(psf.around(reach, 2 * reach + 1), (int(reach[0]), int(reach[1])))
