"""Signs in a fit that its image is not to be trusted, each with a cure that is open to the user."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage, special

from srtsearch.analysis.goodness import Misfit, goodness_of_fit, worst_misfit
from srtsearch.calibration.plan import plan_of
from srtsearch.calibration.pulse import SIGNIFICANT, pulsed_image
from srtsearch.calibration.star_psf import FEWEST
from srtsearch.model.psf import radii
from srtsearch.model.response import ConvolutionResponse
from srtsearch.readers.band import Band
from srtsearch.solvers.method import Method

# A misfit is reported when chance would give it this rarely, and it is also this large.
CHANCE = 1e-4
PSF_SHARE = 0.03
BALANCE_SHARE = 0.03
LOST_SHARE = 0.02
# A fit is poor from these sigmas in its deviance, or in a patch that is off by this share.
POOR_DEVIANCE, POOR_PATCH, PATCH_SHARE = 5.0, 6.0, 0.1
# Emission is unresolved if this share of it lies within so many FWHMs of a point. The radius is
# larger around a source that outshines it, unless a pulse has proved the PSF.
UNRESOLVED_SHARE, WITHIN, OUTSHONE = 0.55, 0.8, 2.0
FWHM = float(np.sqrt(8 * np.log(2)))

Flags = Iterator[tuple[str, str]]


@dataclass(frozen=True, eq=False)
class Checks:
    """Of the detected `intensity[y, x]`, fluxes `detected[s, p]` and `expected[c, p, y, x]`.

    The last sentence of each flag's text is what to do.
    """

    band: Band
    method: Method
    intensity: np.ndarray
    detected: np.ndarray
    expected: np.ndarray

    @cached_property
    def has_pulse(self) -> bool:
        observation = self.band.observation
        return plan_of(observation).curve(observation).sigmas >= SIGNIFICANT

    @cached_property
    def _misplaced(self) -> float:
        """The share of the first source that its PSF clearly puts in the wrong place."""
        chance, share = _source_misfit(self) if self.band.observation.sources else (1, 0)
        return min(share, 1) if chance < CHANCE and share > PSF_SHARE else 0

    def residual_flags(self) -> Flags:
        yield from self._poor_fit()
        if self._misplaced:
            yield (
                "psf_mismatch",
                f"The PSF does not fit the point source: about {self._misplaced:.0%} of its counts "
                f"are misplaced, so emission close to it may be false. {self._psf_cure()}",
            )
        yield from self._lost_counts()
        yield from self._imbalance()

    def unresolved(self, runaway: float | None) -> Flags:
        """`runaway` is a mu that the search has driven far below its usual range."""
        observation = self.band.observation
        core, observed = FWHM * observation.core_width, observation.observed
        excess = (self.intensity - np.median(self.intensity[observed])).clip(min=0) * observed
        y, x = np.unravel_index(
            ndimage.gaussian_filter(excess, observation.core_width).argmax(), excess.shape
        )
        beside, cause = self._source_near((y, x), 3 * core), ""
        at, reach, flux = np.array([y, x]), WITHIN * core, 0.0
        if beside is not None:
            at, flux = (
                np.subtract(observation.sources[beside], observation.origin),
                self.detected[beside].mean(),
            )
            is_proved = self.has_pulse and not self._misplaced
            reach = OUTSHONE * core if excess.sum() < flux and not is_proved else reach
        # What is far too faint to matter is left to the test for any nebula at all.
        matters = excess.sum() > max(PSF_SHARE * flux, 0.1 * self.intensity[observed].sum(), 0)
        close = max(
            excess[radii(excess.shape, place) <= limit].sum()
            for place, limit in ((at, reach), ((y, x), WITHIN * core))
        )
        if matters and close > UNRESOLVED_SHARE * excess.sum():
            cause = (
                f"{close / excess.sum():.0%} of the nebula lies within the PSF's core, near "
                f"{self.band.place((y, x))}"
            )
        elif runaway is not None:
            cause = (
                f"The search ran to mu={runaway:.3g}, far below its usual 0.1 to 100, to fit "
                "something as sharp as a point"
            )
        if cause:
            cure = self._psf_cure() if beside is not None else self._star_cure() or self._psf_cure()
            yield (
                "unresolved_emission",
                f"{cause}. That is what an error in the PSF or a point source looks like, so it is "
                f"no detection of extended emission. {cure}",
            )

    def _poor_fit(self) -> Flags:
        observation = self.band.observation
        counts, expected, good = observation.counts, self.expected, observation.mask
        summed = counts.sum(axis=1), expected.sum(axis=1)
        cells = np.broadcast_to(good[:, None], counts.shape)
        sigmas = max(
            goodness_of_fit(counts[cells], expected[cells])["sigmas"],
            goodness_of_fit(summed[0][good], summed[1][good])["sigmas"],
        )
        seen, model = summed[0].sum(axis=0), (summed[1] * good).sum(axis=0)
        patch = worst_misfit(seen, model, observation.core_width, PATCH_SHARE)
        window = np.exp(-0.5 * (radii(seen.shape, patch.place) / patch.width) ** 2)
        lit = sum(
            np.tensordot(
                observation.weight @ self.detected[index], observation.source_image(index), 1
            )
            for index in observation.leading
        )
        background = np.tensordot(observation.weight.sum(axis=1), observation.background, 1)
        of_source, of_background = (
            (each * window).sum() / ((model * window).sum() or 1) for each in (lit, background)
        )
        # No PSF has its wings quite right, and a small dent in them makes no false nebula.
        is_dent = of_source > 0.5 and 0 < 2 * ((model - seen) * window).sum() < PSF_SHARE * np.sum(
            lit
        )
        causes = [f"its deviance is {sigmas:.0f} sigma too high"] * (sigmas > POOR_DEVIANCE)
        if abs(patch.sigmas) > POOR_PATCH and not is_dent:
            kind = "excess" if patch.sigmas > 0 else "deficit"
            place = self.band.place(patch.place)
            causes.append(f"the counts show a {abs(patch.sigmas):.0f} sigma {kind} at {place}")
        if causes:
            yield (
                "poor_fit",
                f"The model does not fit: {', and '.join(causes)}. "
                f"{self._fit_cure(patch, of_source, of_background)}",
            )

    def _fit_cure(self, patch: Misfit, of_source: float, of_background: float) -> str:
        """From the worst patch, and the shares of its model that are source and background."""
        observation = self.band.observation
        is_sharp = patch.sigmas > 0 and patch.width < 2.1 * max(observation.core_width, 1)
        beside = self._source_near(patch.place, 2 * FWHM * observation.core_width + patch.width)
        if of_source > 0.5 or (beside is not None and (self._misplaced or not self.has_pulse)):
            return self._psf_cure()
        if is_sharp and beside is None and (cure := self._star_cure()):
            # The paper's rule may also have smoothed away a bright knot of the nebula.
            stiff = self.method.smoothing == "paper"
            return "Try preset: sharp; if this is a star, set source: all." if stiff else cure
        if patch.sigmas < 0 and of_background > 0.3 and not observation.free_backgrounds:
            return "The background may be too high: try background: auto."
        if self.method.smoothing == "paper":
            return "Try preset: sharp, and check the PSF, the live time and the exposure."
        return "Check the PSF, the live time and the exposure, and mask bad pixels and chip gaps."

    def _lost_counts(self) -> Flags:
        observation = self.band.observation
        seen = observation.counts.sum()
        lost = seen - (self.expected * observation.mask[:, None]).sum()
        # Only a background's noise makes the totals differ by chance.
        noise = np.sqrt(observation.background.sum(axis=(1, 2)) @ observation.weight.sum(axis=1))
        if lost > max(LOST_SHARE * seen, 3 * noise):
            cure = "Check the background, and leave gamma at 0."
            if self.method.smoothing == "paper":
                cure = "Use preset: sharp, which keeps them."
            elif not self.method.keeps_counts:
                cure = "Sweep again under another --name: this release keeps them."
            yield (
                "counts_lost",
                f"The model holds {1 - lost / seen:.1%} of the counts: smoothing has taken the "
                f"rest, so the nebula is too faint. {cure}",
            )

    def _imbalance(self) -> Flags:
        observation = self.band.observation
        seen, model = (each.sum(axis=(1, 2, 3)) for each in (observation.counts, self.expected))
        ratios = seen / np.maximum(model, 1e-300) * (model.sum() / seen.sum())
        chi2 = (model * (ratios - 1) ** 2).sum()
        if (
            len(seen) > 1
            and chi2 > special.chdtri(len(seen) - 1, CHANCE)
            and np.ptp(ratios) > 2 * BALANCE_SHARE
        ):
            listed = ", ".join(
                f"{name} {r:.3f}" for name, r in zip(self.band.detectors, ratios, strict=True)
            )
            cure = "Multiply each detector's exposure by its ratio"
            cure = (
                "Check their backgrounds"
                if plan_of(observation).exposures
                else f"{cure}, or set exposure: auto"
            )
            yield (
                "exposure_mismatch",
                "The detectors' counts disagree with their exposures (observed over expected: "
                f"{listed}). {cure}.",
            )

    def _source_near(self, place: tuple, reach: float) -> int | None:
        observation = self.band.observation
        distances = np.hypot(
            *(np.reshape(observation.sources, (-1, 2)) - observation.origin - place).T
        )
        return int(distances.argmin()) if (distances <= reach).any() else None

    def _star_cure(self) -> str | None:
        finds = plan_of(self.band.observation).stars is not None
        return (
            None
            if finds
            else "Set source: all, so that the field's point sources are fitted as such."
        )

    def _psf_cure(self) -> str:
        observation = self.band.observation
        plan, detectors = plan_of(observation), set(range(len(observation.mask)))
        if not isinstance(observation.response, ConvolutionResponse):
            return "Check the response and the source's position."
        if detectors <= plan.pulsed.keys():
            return "Check the live time, and mask the core if it is piled up."
        if (
            self.has_pulse
            and observation.sources
            and not detectors <= {*plan.pulsed, *plan.from_source}
        ):
            return "Set the PSF's refine: true, and the pulse will mend it."
        if not (self.has_pulse or plan.from_stars) and len(observation.sources) > FEWEST:
            return "Set the PSF's refine: stars, and the other point sources will mend it."
        position = "Give" if plan.locate else "Check the source's position, give"
        return f"{position} a PSF made for this observation, and mask the core if it is piled up."


def _source_misfit(fit: Checks) -> tuple[float, float]:
    """The chance of so clear a shift or blur of the source in the residuals, and its size.

    It looks at the pulsed image if there is one, where the nebula can neither hide a misfit
    nor cause one.
    """
    observation, expected, flux = fit.band.observation, fit.expected, fit.detected[0]
    counts, weight = observation.counts, observation.weight
    source = observation.source_image(0)
    if 0 in observation.blurs:
        # The fit has made up for this much, but the PSF that deconvolves the nebula still lacks it.
        widened, source = source, replace(observation, blurs={}).source_image(0)
        expected = expected + (weight * flux)[..., None, None] * (source - widened)[:, None]
    if fit.has_pulse and np.ptp(flux) > 0:
        residual = pulsed_image(counts - expected, weight, flux)[0]
        variance = pulsed_image(expected, weight, flux)[1]
    else:
        residual, variance = (counts - expected).sum(axis=1), expected.sum(axis=1)
        source = source * (weight @ flux)[:, None, None]
    chi2 = misfit = 0.0
    for seen, noise, image, good in zip(residual, variance, source, observation.mask, strict=True):
        width = observation.core_width / 2
        templates = [ndimage.gaussian_filter(image, width, order) for order in ((1, 0), (0, 1))]
        templates.append(ndimage.gaussian_laplace(image, width))
        scale = (noise[good] + 1e-3 * noise[good].mean() + 1e-300) ** -0.5
        design = np.column_stack([each[good] * scale for each in (image, *templates)])
        # The source's own amplitude is no matter of shape, so it is fitted and left out.
        whole, plain = (
            part @ np.linalg.lstsq(part, seen[good] * scale)[0] for part in (design, design[:, :1])
        )
        chi2 += ((whole - plain) ** 2).sum()
        misfit += np.abs((whole - plain) / scale).sum() / 2
    return float(special.chdtrc(3 * len(source), chi2)), float(misfit / (source.sum() or 1))
