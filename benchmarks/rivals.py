"""The other ways to an image that the survey compares with. Each is told more than a user knows."""

from collections.abc import Iterator

import numpy as np
from population import MARGIN, Scene
from scipy import fft, ndimage

STEPS = (1, 2, 3, 4, 6, 8, 11, 15, 20, 28, 40, 56, 80, 110, 160, 220, 320, 450, 640)
BLURS = (0, 0.4, 0.55, 0.7, 0.85, 1, 1.25, 1.5, 2, 2.5, 3.2, 4, 5)
FIELD = (slice(MARGIN, -MARGIN),) * 2


def raw_counts(scene: Scene) -> np.ndarray:
    """The counts, less the true background and the true images of the point sources."""
    return scene.counts.sum(axis=0) - scene.background - sum(each.image for each in scene.points)


def tuned_lucy(scene: Scene, knows_fluxes: bool) -> np.ndarray:
    """Richardson-Lucy, with the steps and the final blur that come closest to the truth.

    It has the true PSF and background, and a component for each point source at its true place.
    """
    images = (
        ndimage.gaussian_filter(sky, blur)[FIELD]
        for sky in _lucy(scene, knows_fluxes)
        for blur in BLURS
    )
    return min(images, key=lambda image: np.linalg.norm(image - scene.nebula))


def _lucy(scene: Scene, knows_fluxes: bool) -> Iterator[np.ndarray]:
    counts, psf = scene.counts, scene.telescope.psf
    seen = np.pad(np.ones(counts.shape[1:]), MARGIN)
    grid = [fft.next_fast_len(side + len(psf) // 2, real=True) for side in seen.shape]
    kernel = np.roll(np.pad(psf, [(0, side - len(psf)) for side in grid]), -(len(psf) // 2), (0, 1))
    spectrum = fft.rfft2(kernel)

    def blurred(image: np.ndarray) -> np.ndarray:
        # The PSF is symmetric about its centre, so this is its own transpose.
        whole = fft.irfft2(fft.rfft2(image, grid) * spectrum, grid)
        return whole[: seen.shape[0], : seen.shape[1]].clip(min=1e-12)

    shapes = np.reshape([each.image for each in scene.points], (-1, *counts.shape[1:]))
    if knows_fluxes:
        counts = counts.sum(axis=0, keepdims=True)
    totals, efficiency = shapes.sum(axis=(1, 2)), blurred(seen)
    # In units of each point's true flux. Fitted ones start with half of the photons among them.
    amounts = np.ones((len(counts), len(shapes)))
    if not knows_fluxes:
        amounts *= counts.sum() / 2 / totals / max(len(shapes), 1)
    sky = np.full(seen.shape, counts.sum() / 2 / seen.sum())
    for step in range(1, STEPS[-1] + 1):
        rate = blurred(sky)[FIELD] + scene.background + np.tensordot(amounts, shapes, 1)
        ratio = counts * len(counts) / rate
        sky = sky * blurred(np.pad(ratio.mean(axis=0), MARGIN)) / efficiency
        if not knows_fluxes:
            amounts *= np.tensordot(ratio, shapes, ((1, 2), (1, 2))) / totals
        if step in STEPS:
            yield sky


def jolideco(scene: Scene) -> np.ndarray:
    """With its default patch prior and steps, and the true point sources as part of the background.

    The prior needs Jolideco's library of mixture models, which JOLIDECO_GMM_LIBRARY names.
    """
    from jolideco.core import MAPDeconvolver
    from jolideco.models import SpatialFluxComponent
    from jolideco.priors import GMMPatchPrior

    counts = scene.counts.sum(axis=0)
    # The prior was learnt on images of order 1.
    unit = max(ndimage.gaussian_filter(raw_counts(scene), 2).max(), 1e-3)
    dataset = {
        "counts": counts,
        "psf": scene.telescope.psf,
        "exposure": np.full(counts.shape, unit),
        "background": counts - raw_counts(scene),
    }
    dataset = {key: each.astype(np.float32) for key, each in dataset.items()}
    sky = SpatialFluxComponent.from_numpy(np.full(counts.shape, 0.1), prior=GMMPatchPrior())
    fit = MAPDeconvolver(display_progress=False).run({"scene": dataset}, components=sky)
    return unit * fit.flux_total
