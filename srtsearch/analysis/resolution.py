"""The achieved resolution: how wide a faint point on the nebula comes out."""

from collections.abc import Sequence

import numpy as np
from scipy import fft

from srtsearch.analysis.psf_width import half_maximum_diameter
from srtsearch.model.cost import Cost
from srtsearch.model.problem import Problem
from srtsearch.model.smoothness import eigenvalues

LARGEST_PATCH = 256


def resolution(cost: Cost, unknowns: np.ndarray, expected: np.ndarray) -> float | None:
    """In pixels: the median FWHM over the nebula's photons. None if it is as wide as the field."""
    shape = cost.problem.observation.mask.shape[1:]
    side = min(max(shape), LARGEST_PATCH // 2)
    return width_of(passband(cost, unknowns, expected, (side, side)))


def passband(
    cost: Cost, unknowns: np.ndarray, expected: np.ndarray, shape: Sequence[int] = ()
) -> np.ndarray:
    """The share of each cosine mode of the field that the fit restores, at its median photon.

    Around a place, the fit answers a small change of the sky with the filter
    `data / (data + smoothing)`, whose two parts are the cost's curvatures there.
    `expected` is the fit's cube of counts.
    """
    observation = cost.problem.observation
    height, width = shape or observation.mask.shape[1:]
    stiffness, place = median_photon(cost.problem, unknowns, expected)
    median, psfs = cost.mu * stiffness, observation.response.typical_psfs(place)
    y, x = (
        np.exp(-1j * np.pi * np.outer(np.arange(modes), np.arange(size)) / modes)
        for modes, size in zip((height, width), psfs.shape[1:], strict=True)
    )
    # A cosine mode mixes the frequencies (ky, kx) and (-ky, kx).
    power = np.mean([(np.abs(each @ psfs @ x.T) ** 2).sum(axis=0) for each in (y, y.conj())], 0)
    seen = power / (psfs**2).sum() + 1e-300
    return np.asarray(seen / (seen + median * eigenvalues((height, width))))


def median_photon(
    problem: Problem, unknowns: np.ndarray, expected: np.ndarray
) -> tuple[float, np.ndarray]:
    """At a mu of 1, the smoothing's curvature over the data's: its median over the nebula's
    photons, and the sky index of that photon."""
    observation = problem.observation
    data, smoothing = (each[observation.window].ravel() for each in problem.curvatures(expected))
    photons = (problem.split(unknowns)[0][observation.window] * observation.observed).ravel()
    order = np.argsort(ratio := smoothing / data, kind="stable")
    median = order[np.searchsorted(photons[order].cumsum(), photons.sum() / 2)]
    place = np.add(np.unravel_index(median, observation.observed.shape), observation.origin)
    return float(ratio[median]), place


def width_of(passed: np.ndarray) -> float | None:
    """The FWHM of a point behind a passband."""
    height, width = passed.shape
    mirrored = np.pad(np.pad(passed, (0, 1), "edge"), ((0, height - 1), (0, width - 1)), "reflect")
    point = fft.fftshift(fft.ifft2(mirrored).real)
    is_wide = max(point[height, width // 2], point[height // 2, width]) > point.max() / 2
    return None if is_wide else half_maximum_diameter(point)
