"""What the speed benchmark compares with."""

import time
import timeit
from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy import fft, optimize

from srtsearch.data.observation import Observation
from srtsearch.kernels.backend import CPU


def papers_sweep_seconds() -> float:
    """605 fits of 9,500 dense steps over 2 cores, from timed steps on one thread."""
    matrix, sky = np.random.default_rng(0).random((6400, 10000)), np.ones(10000)
    step = np.median(timeit.repeat(lambda: (matrix @ sky) @ matrix, number=1, repeat=25))
    return float(605 * 9500 * step / 2)


def bare_fft_seconds(grid: tuple[int, ...], sky: tuple[int, ...]) -> float:
    """The transforms of one pass, in its precision: two convolutions and the preconditioner's."""
    images = [np.ones(shape, np.float32) for shape in (grid, grid, sky)]
    return _seconds(lambda: [fft.irfft2(fft.rfft2(each), each.shape) for each in images])


def compiled_fft_seconds(grid: tuple[int, ...], sky: tuple[int, ...]) -> float:
    images = [np.ones((1, *shape), np.float32) for shape in (grid, grid, sky)]
    filters = [(CPU.filter(e, fft.rfft2(e), e.shape[1:], e), e) for e in images]
    return _seconds(lambda: [convolve(each) for convolve, each in filters])


def _seconds(work: Callable[[], object]) -> float:
    return float(np.median(timeit.repeat(work, number=100, repeat=7))) / 100


class _Reached(Exception):
    pass


def lbfgsb(observation: Observation, mu: float, gamma: float, target: float) -> tuple[float, int]:
    """Seconds and passes until SciPy's cost is below `target`. For one detector and source."""
    response, scale, passes = observation.response, 20.0, 0
    counts, weight = observation.counts[0], observation.weight[0][:, None, None]
    gain, psf = response.exposure[0] / response.efficiency, response.psfs[0]
    grid = [
        fft.next_fast_len(a + b - 1, real=True)
        for a, b in zip(gain.shape, psf.image.shape, strict=True)
    ]
    corner = np.add(psf.centre, observation.origin)
    window = tuple(map(slice, corner, corner + counts.shape[1:]))
    kernel, source, pulsed = (
        fft.rfft2(psf.image, grid),
        observation.source_image(0)[0],
        observation.pulsed_flux[0],
    )
    at_least_one = np.maximum(counts, 1)

    def cost(unknowns: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal passes
        passes += 1
        sky, flux = unknowns[: gain.size].reshape(gain.shape), scale * unknowns[gain.size :]
        steady = fft.irfft2(fft.rfft2(gain * sky, grid) * kernel, grid)[window]
        model = (steady + observation.background[0] + flux[:, None, None] * source) * weight
        down, across = np.diff(sky, axis=0), np.diff(sky, axis=1)
        value = (model - counts - counts * np.log(model / at_least_one)).sum()
        value += mu * ((down**2).sum() + (across**2).sum()) + gamma * ((flux - pulsed) ** 2).sum()
        if value < target:
            raise _Reached
        slope, spread = (1 - counts / model) * weight, np.zeros(grid)
        spread[window] = slope.sum(axis=0)
        back = fft.irfft2(fft.rfft2(spread) * kernel.conj(), grid)[: gain.shape[0], : gain.shape[1]]
        rough = np.diff(down, 1, 0, 0, 0) + np.diff(across, 1, 1, 0, 0)
        along = (slope * source).sum(axis=(1, 2)) + 2 * gamma * (flux - pulsed)
        return value, np.append(gain * back - 2 * mu * rough, scale * along)

    total = counts.sum() / 2
    start = np.append(
        np.full(gain.size, total / gain.size), np.full(len(counts), total / len(counts) / scale)
    )
    began, options = time.perf_counter(), {"maxiter": 10**5, "maxfun": 10**5, "ftol": 0, "gtol": 0}
    with suppress(_Reached):
        bounds = optimize.Bounds(0, np.inf)
        optimize.minimize(cost, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        raise RuntimeError("L-BFGS-B stopped short of the optimum")
    return time.perf_counter() - began, passes
