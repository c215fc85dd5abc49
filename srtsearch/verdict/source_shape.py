"""Whether the first source is shifted or blurred against its PSF."""

from dataclasses import replace

import numpy as np
from scipy import ndimage, special

from srtsearch.calibration.pulse import pulsed_image
from srtsearch.verdict.fit import Fit

# It is reported when chance would give it this rarely, and it misplaces this share of the counts.
CHANCE, SHARE = 1e-4, 0.03


def misplaced_share(fit: Fit) -> float:
    if not fit.observation.sources:
        return 0.0
    chance, share = _source_misfit(fit)
    return share if chance < CHANCE and share > SHARE else 0.0


def _source_misfit(fit: Fit) -> tuple[float, float]:
    """The chance of so clear a shift or blur of the source in the residuals, and its size.

    It looks at the pulsed image if there is one, where the nebula can neither hide a misfit
    nor cause one.
    """
    observation, expected, flux = fit.observation, fit.cube, fit.detected[0]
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
