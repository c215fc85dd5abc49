"""Signs in the residuals that the model's inputs are wrong."""

from collections.abc import Iterator
from functools import cache

import numpy as np
from scipy import ndimage, special

from srtsearch.calibration.pulse import SIGNIFICANT, LightCurve, pulsed_image
from srtsearch.readers.band import Band
from srtsearch.search.folds import LEAST_EXPECTED

# A misfit is reported when chance would give it this rarely, and it is also this large.
CHANCE = 1e-4
PSF_SHARE = 0.03
BALANCE_SHARE = 0.03


def residual_flags(band: Band, expected: np.ndarray, flux: np.ndarray) -> Iterator[tuple[str, str]]:
    """From expected counts `[c, p, y, x]` and detected source fluxes `[s, p]`."""
    observation = band.observation
    if observation.sources:
        chance, share = _source_misfit(band, expected, flux[0])
        if chance < CHANCE and share > PSF_SHARE:
            yield (
                "psf_mismatch",
                f"The PSF does not fit the point source: about {min(share, 1):.0%} of its counts "
                "are misplaced, so emission close to it may be false. Check source, set the PSF's "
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
    """The chance of so clear a shift or blur of the source in the residuals, and its size.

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


def goodness_of_fit(counts: np.ndarray, expected: np.ndarray) -> dict[str, float]:
    """The Poisson deviance, and how many sigmas it lies above what the model would itself give."""
    expected = np.maximum(expected, LEAST_EXPECTED)
    deviance = float(2 * special.kl_div(counts, expected).sum())
    levels, means, variances = _moments()
    mean, variance = (
        np.interp(np.log(expected), levels, each).sum() for each in (means, variances)
    )
    return {
        "deviance": deviance,
        "expected_deviance": float(mean),
        "sigmas": float((deviance - mean) / np.sqrt(variance)),
        "bins": counts.size,
    }


@cache
def _moments() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean and variance of one bin's deviance against the log of its expected counts."""
    level, seen = np.geomspace(LEAST_EXPECTED, 500, 600)[:, None], np.arange(700)
    chance = np.exp(seen * np.log(level) - level - special.gammaln(seen + 1))
    deviance = 2 * special.kl_div(seen, level)
    mean = (chance * deviance).sum(axis=1)
    return np.log(level[:, 0]), mean, (chance * deviance**2).sum(axis=1) - mean**2
