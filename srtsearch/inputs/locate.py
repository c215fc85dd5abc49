"""Finding the point source, to a fraction of a pixel."""

from dataclasses import replace

import numpy as np
from scipy import ndimage, optimize

from srtsearch.model.backend import CPU
from srtsearch.model.observation import Observation
from srtsearch.model.pulse import SIGNIFICANT, LightCurve, pulsed_image


def locate_source(observation: Observation) -> tuple[float, float]:
    """The sky index `(y, x)` where the response best fits the pulsed image.

    Without a pulse it fits all counts, near the sharpest peak and over a smooth background.
    """
    counts, weight, mask = observation.counts, observation.weight, observation.mask
    curve = LightCurve.of(counts, weight)
    pulsed = curve.sigmas >= SIGNIFICANT
    total = counts.sum(axis=1).astype(float)
    core = core_width(observation)
    noise = smoothed(total, mask, core) + 0.1 * total.mean() + 1e-9

    # Matched to the core alone, so that a broad nebula cannot outshine the source.
    image = pulsed_image(counts, weight, curve.rate)[0] if pulsed else total
    sharp = smoothed(image, mask, core) - (0 if pulsed else smoothed(image, mask, 2.5 * core))
    back_projected = observation.response.operator(CPU, np.float64).adjoint(image)
    peaks = back_projected[observation.window] if pulsed else sharp.sum(axis=0)
    peak = np.array(np.unravel_index(peaks.argmax(), peaks.shape))

    y, x = (np.indices(mask.shape[1:]) - peak[:, None, None]) / core
    near = mask if pulsed else mask & (np.hypot(y, x) < max(4, 4 / core))
    smooth = [] if pulsed else [y**0, y, x, y * y, x * x, y * x]

    def misfit(position: np.ndarray) -> float:
        source = replace(observation, sources=(tuple(position),)).source_images[0]
        chi2 = 0.0
        for seen, model, variance, used in zip(image, source, noise, near, strict=True):
            scale = variance[used] ** -0.5
            design = np.column_stack([term[used] * scale for term in (model, *smooth)])
            amounts = np.linalg.lstsq(design, seen[used] * scale)[0]
            chi2 += ((design @ amounts - seen[used] * scale) ** 2).sum()
        return chi2

    start = peak + observation.origin
    low = np.array(observation.origin) - 0.49
    reach = max(2.0, 2 * core)
    bounds = optimize.Bounds(
        np.maximum(start - reach, low), np.minimum(start + reach, low + mask.shape[1:] - 0.02)
    )
    simplex = start + np.array([[-0.3, -0.3], [0.4, 0], [0, 0.4]])
    options = {"initial_simplex": simplex, "xatol": 0.002, "fatol": np.inf}
    best = optimize.minimize(misfit, start, method="Nelder-Mead", bounds=bounds, options=options).x
    return round(float(best[0]), 2), round(float(best[1]), 2)


def core_width(observation: Observation) -> float:
    """The sigma, in pixels, of a Gaussian with the PSF's area above half maximum."""
    response = observation.response
    y, x = np.unravel_index(response.efficiency.argmax(), response.efficiency.shape)
    psf = response.column(int(y), int(x)).sum(axis=0)
    return max(float(np.sqrt((psf > psf.max() / 2).sum() / (2 * np.pi * np.log(2)))), 0.7)


def smoothed(images: np.ndarray, mask: np.ndarray, sigma: float) -> np.ndarray:
    """Gaussian smoothing over the last two axes, in which masked pixels carry no weight."""
    blurred, weights = (
        ndimage.gaussian_filter(each, sigma, axes=(-2, -1), mode="constant")
        for each in (images * mask, mask.astype(float))
    )
    return blurred / np.maximum(weights, 1e-6)
