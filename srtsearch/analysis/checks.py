"""Signs in the residuals that the model's inputs are wrong."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from srtsearch.inputs.band import Band
from srtsearch.model.pulse import SIGNIFICANT, LightCurve, pulsed_image

# A misfit is reported when chance would give it this rarely, and it is also this large.
CHANCE = 1e-4
PSF_SHARE = 0.05
BALANCE_SHARE = 0.03


def residual_flags(band: Band, expected: np.ndarray, flux: np.ndarray) -> Iterator[tuple[str, str]]:
    """From expected counts `[c, p, y, x]` and detected source fluxes `[s, p]`."""
    observation = band.observation
    if observation.sources:
        chance, share = _source_misfit(band, expected, flux[0])
        if chance < CHANCE and share > PSF_SHARE:
            yield (
                "psf_mismatch",
                f"The PSF does not fit the point source: the residuals there hold {share:.0%} of "
                "its counts, so emission close to it may be false. Check source, set the PSF's "
                "refine: true, or use psf: pulsed.",
            )
    seen, model = (each.sum(axis=(1, 2, 3)) for each in (observation.counts, expected))
    ratios = seen / np.maximum(model, 1e-300) * (model.sum() / seen.sum())
    chi2 = (model * (ratios - 1) ** 2).sum()
    if (
        len(seen) > 1
        and chi2 > special.chdtri(len(seen) - 1, CHANCE)
        and np.ptp(ratios) > 2 * BALANCE_SHARE
    ):
        listed = ", ".join(
            f"{name} {ratio:.3f}" for name, ratio in zip(band.detectors, ratios, strict=True)
        )
        yield (
            "exposure_mismatch",
            f"The detectors' counts disagree with their exposures (observed over expected: "
            f"{listed}). Multiply each detector's exposure by its ratio.",
        )


def _source_misfit(band: Band, expected: np.ndarray, flux: np.ndarray) -> tuple[float, float]:
    """A chi-squared test in rings and quadrants around the source, and the misfit's size.

    It looks at the pulsed image if there is one, where the nebula can neither hide a misfit
    nor cause one.
    """
    observation = band.observation
    counts, weight = observation.counts, observation.weight
    source = observation.source_images[0]
    if LightCurve.of(counts, weight).sigmas >= SIGNIFICANT and np.ptp(flux) > 0:
        residual = pulsed_image(counts - expected, weight, flux)[0]
        variance = pulsed_image(expected, weight, flux)[1]
    else:
        residual, variance = (counts - expected).sum(axis=1), expected.sum(axis=1)
        source = source * (weight @ flux)[:, None, None]
    centre = np.subtract(observation.sources[0], observation.origin)
    y, x = np.indices(source.shape[1:]) - centre[:, None, None]
    ring = np.digitize(np.hypot(y, x), observation.core_width * np.array([1, 2, 4]))
    cell = np.where(ring == 0, 0, 4 * ring - 3 + 2 * (y > 0) + (x > 0))
    cells = cell + 9 * np.arange(len(source))[:, None, None]
    used = observation.mask & (ring < 3)
    excess, noise, signal = (
        np.bincount(cells[used], each[used]) for each in (residual, variance, source)
    )
    filled = noise > 0
    if not filled.any() or not signal.sum():
        return 1.0, 0.0
    chance = special.chdtrc(filled.sum(), (excess[filled] ** 2 / noise[filled]).sum())
    return float(chance), float(np.sqrt(np.maximum(excess**2 - noise, 0)).sum() / signal.sum())
