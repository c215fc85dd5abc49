"""The achieved resolution: how wide a faint point on the nebula comes out."""

import numpy as np
from scipy import fft

from srtsearch.analysis.psf_width import half_maximum_diameter
from srtsearch.model.cost import Cost
from srtsearch.model.response import typical_psfs

PLACES, LARGEST_PATCH = 9, 256


def resolution(cost: Cost, unknowns: np.ndarray) -> float | None:
    """In pixels: the median FWHM over the nebula's photons. None if it is as wide as the field.

    Around a place, the fit answers a small change of the sky with the filter
    `data / (data + smoothing)`, whose two parts are the cost's curvatures there.
    """
    problem = cost.problem
    observation, backend, penalty = problem.observation, problem.backend, problem.penalty
    weight = observation.weight[..., None, None]
    rate = problem.expected(unknowns) / weight
    weights = backend.xp.asarray((weight / np.maximum(rate, 1e-3 * rate.mean())).sum(axis=1))
    data, smoothing = (
        backend.to_host(each)[observation.window].ravel()
        for each in (
            problem.optics.squared.adjoint(weights),
            2 * cost.mu * penalty.stiffness * penalty.scale**2,
        )
    )
    photons = (problem.split(unknowns)[0][observation.window] * observation.observed).ravel()
    if not photons.any():
        return None
    # Places at even steps through the photons, in order of brightness.
    order = np.argsort(photons, kind="stable")
    places = order[
        np.searchsorted(photons[order].cumsum(), (np.arange(PLACES) + 0.5) / PLACES * photons.sum())
    ]

    psfs = typical_psfs(observation.response)
    side = fft.next_fast_len(
        max(min(2 * max(observation.mask.shape[1:]), LARGEST_PATCH), *psfs.shape[1:])
    )
    power = (np.abs(fft.fft2(psfs, (side, side))) ** 2).sum(axis=0)
    waves = 2 - 2 * np.cos(2 * np.pi * np.arange(side) / side)
    widths = []
    for place in places:
        seen = data[place] * power / power.mean() + 1e-300
        point = fft.fftshift(
            fft.ifft2(seen / (seen + smoothing[place] * (waves[:, None] + waves))).real
        )
        is_wide = point[side // 2, side // 4] > point.max() / 2
        widths.append(np.inf if is_wide else half_maximum_diameter(point))
    width = float(np.sort(widths)[PLACES // 2])
    return width if np.isfinite(width) else None
