"""The PSF that a pulsar measures for itself: its ON image minus its OFF image."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from srtsearch.calibration.denoise import denoise, steadied
from srtsearch.calibration.faint_psf import Pulse, fit_faint_psf, has_other_profile
from srtsearch.calibration.profile_fit import ProfileFit, fit_profile, fitted_psf
from srtsearch.calibration.pulse import Focus, LightCurve, pulsed_image
from srtsearch.data.observation import Observation
from srtsearch.instrument.profile import Profile
from srtsearch.instrument.psf import Psf, mixed, shift_and_blur


@dataclass(frozen=True, eq=False)
class PulsedPsf:
    """The recipe, so that a fold can follow it with its own photons.

    Attributes:
        on, off: Indices of phases. One that is empty is chosen from the light curve.
        denoise: False keeps the raw difference.
        focus: The aperture of that light curve; None is the whole field.
        faint: Whether to fit a few parameters only.
        template: What is known of the PSF already.
        extends: Whether the template is trusted beyond the field, where the pulsar shows nothing.
        offset: Where this detector sees the source, `(y, x)` from its position.
        with_steady: Whether the steady image helps a faint pulse, as from format 3 on.
        mission: The profile that it then starts from, in pixels.
    """

    on: tuple[int, ...] = ()
    off: tuple[int, ...] = ()
    denoise: bool = True
    focus: Focus | None = None
    faint: bool = False
    template: Psf | None = None
    extends: bool = False
    offset: tuple[float, float] = (0.0, 0.0)
    with_steady: bool = False
    mission: Profile | None = None

    def profile(self, counts: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """1 for the ON phases, 0 for the OFF phases, and NaN for the others."""
        rate, time = LightCurve.of(counts, weight, self.focus).rate, weight.sum(axis=0)
        order = [
            phase for phase in np.argsort(rate, kind="stable") if phase not in self.on + self.off
        ]
        splits = [
            (list(self.on or order[len(order) - high :]), list(self.off or order[:low]))
            for high, low in product(
                *([0] if given else range(1, len(order) + 1) for given in (self.on, self.off))
            )
            if high + low <= len(order)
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
        """One detector's ON minus OFF `[y, x]` as if wholly observed, and its variance."""
        counts, weight, own = observation.counts, observation.weight, slice(detector, detector + 1)
        (image,), (variance,) = pulsed_image(counts[own], weight[own], self.profile(counts, weight))
        share = np.where(observation.mask[detector], observation.coverage[detector], 1)
        return image / share, variance / share**2

    def locate(self, observation: Observation, detector: int) -> np.ndarray:
        """The first source's sky index, by a faint pulse and the steady image together."""
        alone = observation.alone(detector)
        pulse = _pulse(alone, *self.difference(observation, detector))
        return np.subtract(self._with_steady_image(alone, pulse)[1], self.offset)

    def measure(self, observation: Observation, detector: int) -> tuple[Psf, np.ndarray | None]:
        """The PSF and, unless it is a formula, the first source as the detector sees it."""
        (image, variance), good = self.difference(observation, detector), observation.mask[detector]
        source = np.array(observation.sources[0])
        template = self.template.placed(source, good.shape) if self.template else None
        if self.faint and not self.with_steady:
            fit = self.few_parameters(image, steadied(variance, good), good, source, template)
            psf = fitted_psf(fit, max(good.shape), self.offset, self.template)
            return _within(psf, source, good.shape), None
        if self.faint:
            alone = observation.alone(detector)
            pulse = _pulse(alone, image, variance)
            psf, place = self._with_steady_image(alone, pulse)
            psf = psf.moved(place - observation.sources[0])
            template = psf.placed(source, good.shape)
            if not has_other_profile(alone, pulse, template, source):
                return _within(psf, source, good.shape), None
        if self.denoise:
            image = denoise(image, variance, good, source + self.offset, template)
        image = image.clip(min=0)
        if not image.any():
            raise FloatingPointError("the ON image is nowhere brighter than the OFF image")
        image /= image.sum()
        centre = int(source[0] + 0.5), int(source[1] + 0.5)
        shifted = shift_and_blur(image, centre - source)
        psf = Psf(shifted / shifted.sum(), centre)
        if self.extends and self.template and template is not None:
            inside = Psf(np.ones(good.shape), centre).around(
                self.template.centre, self.template.image.shape
            )
            beyond = Psf(self.template.image * (1 - inside), self.template.centre)
            psf = mixed([psf, beyond], [template.sum(), 1])
        return psf, image

    def _with_steady_image(self, alone: Observation, pulse: Pulse) -> tuple[Psf, np.ndarray]:
        return fit_faint_psf(alone, pulse, np.add(alone.sources[0], self.offset), self.mission)

    def few_parameters(
        self,
        image: np.ndarray,
        variance: np.ndarray,
        good: np.ndarray,
        source: np.ndarray,
        template: np.ndarray | None,
    ) -> ProfileFit:
        # The best aperture is about as wide as the PSF.
        fwhm = 2 * self.focus.width if self.focus else max(good.shape) / 4
        others = [] if template is None else [template]
        return fit_profile(image, variance, good, source + self.offset, fwhm, others)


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


def _pulse(alone: Observation, image: np.ndarray, variance: np.ndarray) -> Pulse:
    """From a difference as if wholly observed."""
    share = alone.coverage[0]
    return Pulse(image * share, float((variance * share**2).sum() / alone.counts.sum()))


def _within(psf: Psf, source: np.ndarray, shape: tuple[int, ...]) -> Psf:
    """Like any PSF from the pulsar it ends with the field: wings beyond would be a guess."""
    reach = np.maximum(source, np.subtract(shape, 1) - source).astype(int)
    image = psf.around(reach, 2 * reach + 1)
    return Psf(image / image.sum(), (int(reach[0]), int(reach[1])))
