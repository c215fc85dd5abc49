"""Fitting a calibration PSF to the observation: an offset and a Gaussian blur per detector."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from srtsearch.calibration.locate import SourceFit, minimise
from srtsearch.model.observation import Observation
from srtsearch.model.response import ConvolutionResponse, Psf
from srtsearch.model.shifting import shift_and_blur
from srtsearch.solvers.bare import fit_amounts

Misfit = Callable[[np.ndarray], float]
# Chance alone gets past each test once in this many observations.
ODDS = 1000


def refine_psfs(
    observation: Observation, chosen: Sequence[int]
) -> tuple[Observation, dict[int, np.ndarray]]:
    """The observation with the chosen detectors' PSFs refined, and each one's `(y, x, blur)`.

    Fitting all counts as one bare source is the most precise, but takes a nebula for blur. So it
    is only used where it agrees with the fit that is blind to the nebula. Changes that are not
    significant are not made.
    """
    response = observation.response
    assert isinstance(response, ConvolutionResponse)
    fit = SourceFit(observation)
    centre = np.subtract(observation.sources[0], observation.origin)
    limit = max(4.0, 3 * fit.core)
    blind, bare = {}, {}
    for index in chosen:
        render = _renderer(response.psfs[index], centre, observation.mask.shape[1:], limit)
        blind[index] = _composed(fit.misfit(index, centre), render)
        bare[index] = _composed(_bare_source_misfit(observation, index), render)
    careful, precise = ({i: _best(each[i], limit) for i in chosen} for each in (blind, bare))
    tension = sum(blind[i](precise[i]) - blind[i](careful[i]) for i in chosen)
    is_bare = tension < special.chdtri(3 * len(chosen), 1 / ODDS)
    misfits, fitted = (bare, precise) if is_bare else (blind, careful)

    psfs, changes = list(response.psfs), {}
    for index in chosen:
        y, x, blur = changes[index] = _significant(misfits[index], fitted[index], limit)
        if changes[index].any():
            pad = int(max(abs(y), abs(x)) + 4 * blur + 2)
            old = psfs[index]
            image = shift_and_blur(np.pad(old.image, pad), (y, x), blur)
            centre_index = (old.centre[0] + pad, old.centre[1] + pad)
            psfs[index] = Psf(image * (old.image.sum() / image.sum()), centre_index)
    return replace(observation, response=replace(response, psfs=psfs)), changes


def _renderer(
    psf: Psf, centre: np.ndarray, field: tuple[int, ...], limit: float
) -> Callable[[np.ndarray], np.ndarray]:
    """The function from `(y, x, blur)` to the source's image on the detector."""
    pad, whole = int(4 * limit), np.rint(centre).astype(int)
    y, x = (np.arange(-pad, field[axis] + pad) - whole[axis] + psf.centre[axis] for axis in (0, 1))
    inside = np.outer((y >= 0) & (y < psf.image.shape[0]), (x >= 0) & (x < psf.image.shape[1]))
    canvas = psf.image.take(y, 0, mode="clip").take(x, 1, mode="clip") * inside

    def render(change: np.ndarray) -> np.ndarray:
        shift = change[:2] + centre - whole
        return shift_and_blur(canvas, tuple(shift), abs(change[2]))[pad:-pad, pad:-pad]

    return render


def _bare_source_misfit(observation: Observation, detector: int) -> Misfit:
    """The Poisson deviance, up to a constant, of a source over the background and a flat sky."""
    good = observation.mask[detector]
    seen = observation.counts[detector].sum(axis=0)[good]
    known = (observation.background[detector] * observation.weight[detector].sum())[good]

    def deviance(source: np.ndarray) -> float:
        shapes = np.array([source[good] / source[good].sum(), np.full(len(seen), 1 / len(seen))])
        amounts = fit_amounts(shapes, seen, known, np.ones(2))
        expected = amounts @ shapes + known + 1e-300
        return float(2 * (expected - seen * np.log(expected)).sum())

    return deviance


def _composed(misfit: Misfit, render: Callable[[np.ndarray], np.ndarray]) -> Misfit:
    return lambda change: misfit(render(change))


def _best(misfit: Misfit, limit: float, free: Sequence[int] = (0, 1, 2)) -> np.ndarray:
    """The best `(y, x, blur)`, with those that are not `free` held at 0."""

    def spread(values: np.ndarray) -> np.ndarray:
        return np.bincount(free, values, 3)

    start, bound = np.array([0, 0, 0.5])[list(free)], np.full(len(free), limit)
    best = spread(minimise(lambda values: misfit(spread(values)), start, -bound, bound))
    return np.array([best[0], best[1], abs(best[2])])


def _significant(misfit: Misfit, best: np.ndarray, limit: float) -> np.ndarray:
    """The fit without its offset, its blur, or both, if the data do as well that way."""
    options = [(0, np.zeros(3)), (1, _best(misfit, limit, [2])), (2, _best(misfit, limit, [0, 1]))]
    for parameters, change in options:
        if misfit(change) - misfit(best) < special.chdtri(3 - parameters, 1 / ODDS):
            return change
    return best
