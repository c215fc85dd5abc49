"""Taking the photon noise out of a PSF that was measured from the data."""

from functools import cache
from itertools import pairwise

import numpy as np
from scipy import ndimage, optimize

from srtsearch.instrument.psf import Numbers, radii
from srtsearch.kernels.blurring import blurred

# The detail that the radial profile misses is split at these Gaussian widths, in pixels.
SCALES = (0.8, 1.6, 3.2, 6.4, 12.8)
# Detail is kept where its power exceeds that of the noise by this many standard deviations.
CAUTION = 2.0


def denoise(
    image: np.ndarray,
    variance: np.ndarray,
    good: np.ndarray,
    centre: Numbers,
    template: np.ndarray | None = None,
) -> np.ndarray:
    """Return a falling radial profile, plus whatever departs from it significantly.

    The profile keeps the core sharp with almost no noise. The rest is Wiener-filtered by scale
    and by radius, so real azimuthal structure stays and its absence costs nothing. A `template`
    of what is known of the PSF takes as large a part in the profile as fits.
    """
    radius, variance = radii(image.shape, centre), steadied(variance, good)
    result = radial_profile(image, variance, good, radius, template)

    residual = np.where(good, image - result, 0.0)
    finer = residual
    for sigma, share in zip((*SCALES, None), _noise_shares(), strict=True):
        coarser = smoothed(residual, good, sigma) if sigma else 0 * residual
        width = sigma or SCALES[-1]
        noise = smoothed(variance, good, width / 2) * share
        detail = finer - coarser
        result = result + detail * _wiener_gain(
            detail**2 / np.maximum(noise, 1e-9 * noise.max()), good, radius, width
        )
        finer = coarser
    return result


@cache
def _noise_shares() -> list[float]:
    """Return how much of white noise's power lies between each two scales."""
    point = np.zeros((8 * int(SCALES[-1]),) * 2)
    point[len(point) // 2, len(point) // 2] = 1
    kernels = [point, *(ndimage.gaussian_filter(point, sigma) for sigma in SCALES), 0 * point]
    return [float(((finer - coarser) ** 2).sum()) for finer, coarser in pairwise(kernels)]


def smoothed(images: np.ndarray, good: np.ndarray, sigma: float) -> np.ndarray:
    """Smooth the last two axes with a Gaussian, in which masked pixels carry no weight."""
    weights = good.astype(float)
    total = blurred(images * weights, sigma, "constant")
    return total / np.maximum(blurred(weights, sigma, "constant"), 1e-6)


def steadied(variance: np.ndarray, good: np.ndarray) -> np.ndarray:
    """Smooth a variance, as a pixel's own count would weight low fluctuations up."""
    return smoothed(variance, good, 1.5) + 0.02 * variance[good].mean()


def radial_profile(
    image: np.ndarray,
    variance: np.ndarray,
    good: np.ndarray,
    radius: np.ndarray,
    template: np.ndarray | None,
) -> np.ndarray:
    """Return the best non-negative sum of concentric Gaussians, and of the template."""
    widths = np.geomspace(0.4, 2 * radius.max(), 20)
    rings = np.exp(-0.5 * (radius[..., None] / widths) ** 2)
    if template is not None:
        # Wings that were cut off return beyond the template's edge alone.
        beyond = rings[..., widths > 2] * (template == 0)[..., None]
        rings = np.concatenate([rings, beyond, template[..., None]], axis=-1)
    scale = variance[good] ** -0.5
    design = rings[good] * scale[:, None]
    norms = np.linalg.norm(design, axis=0) + 1e-300
    # A Gaussian that lies wholly within a mask is not constrained.
    seen = norms > 1e-3 * np.linalg.norm(rings / np.sqrt(variance)[..., None], axis=(0, 1))
    q, r = np.linalg.qr(design[:, seen] / norms[seen])
    amounts = optimize.nnls(r, q.T @ (image[good] * scale), maxiter=10_000)[0]
    return rings[..., seen] @ (amounts / norms[seen])


def _wiener_gain(
    power: np.ndarray, good: np.ndarray, radius: np.ndarray, width: float
) -> np.ndarray:
    """Return the share of the signal at each radius, from the power in units of the noise's."""
    zones = np.log2(1 + radius / (2 * width)) * 2
    knots = np.arange(int(zones.max()) + 2)
    gains = []
    for knot in knots:
        weights = np.maximum(1 - np.abs(zones - knot) / 1.5, 0) * good
        samples = max(weights.sum() / (2 * width**2), 1.0)
        excess = (weights * power).sum() / max(weights.sum(), 1e-9) - CAUTION * np.sqrt(2 / samples)
        gains.append(1 - 1 / max(excess, 1))
    return np.interp(zones, knots, gains)
