"""Flat backgrounds and the detectors' relative exposure, from the photons."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from srtsearch.calibration.denoise import smoothed
from srtsearch.data.observation import Observation
from srtsearch.instrument.psf import filled
from srtsearch.model.problem import Problem
from srtsearch.solvers import em

# At least this share of the field is taken for empty sky, and all within so many sigmas of it.
EMPTIEST, NOISE = 0.08, 2.5
# The field is judged at a resolution of this many photons, but in no fewer cells a side than so.
PHOTONS, CELLS = 400, 12
# EM steps: scattered light depends on large scales only, which settle first.
STEPS = (40, 200)


def fit_levels(
    observation: Observation, exposures: Sequence[int]
) -> tuple[Observation, dict[int, float], dict[int, float]]:
    """Fit the free backgrounds and these detectors' exposures; return both `[c]` too.

    A flat background differs from a flat nebula only in that the nebula cannot be negative. So
    the faintest part of the field is taken to hold no nebula, and the background is what the
    light scattered there does not explain.
    """
    free, coverage = list(observation.free_backgrounds), observation.coverage
    counts, weight = observation.counts.sum(axis=1), observation.weight.sum(axis=1)[:, None, None]
    known = observation.background.copy()
    known[free] = 0 if observation.streak is None else observation.streak[free]
    problem = Problem(
        replace(observation, counts=counts[:, None], weight=weight[..., 0], background=0 * known)
    )
    unknowns, levels, scales = em.flat_start(problem), np.zeros(len(counts)), np.ones(len(counts))
    if free:
        # One half of the photons chooses the place and the other measures, or noise would bias it.
        chooser = np.random.RandomState(0).binomial(counts, 0.5)
        empty = np.array([_empty_sky(*each) for each in zip(chooser, coverage, strict=True)])
        if np.array_equal(observation.mask.all(axis=0), observation.observed):
            empty[:] = _empty_sky(chooser.sum(axis=0), coverage.mean(axis=0))
        rates, area = (
            (each * empty).sum(axis=(1, 2))
            for each in (2 * (counts - chooser) / weight - known, coverage)
        )
        problem.split(unknowns)[0][
            _on_sky(observation, (empty | ~observation.mask)[free].all(axis=0))
        ] = 0

    def back_projected(images: np.ndarray) -> np.ndarray:
        sky, stars = problem.steady.adjoint(images)
        return problem.join(sky, np.tensordot(problem.source_images, images, 3), stars)

    alone = np.eye(len(counts))[:, :, None, None] * weight * np.ones(counts.shape)
    sensitivities = np.array([*map(back_projected, alone)])
    for step in range(int(np.clip(3e6 / counts.size, *STEPS))):
        gain = scales[:, None, None]
        signal = problem.expected(unknowns).cube()[:, 0] / weight
        if free and step:
            levels[free] = ((rates - (gain * signal * empty).sum(axis=(1, 2))) / area).clip(min=0)[
                free
            ]
        rate = gain * signal + known + levels[:, None, None] * coverage
        ratio = counts / np.maximum(rate, 1e-6 * rate.mean())
        growth = back_projected(gain * ratio) / np.maximum(scales @ sensitivities, 1e-100)
        unknowns *= growth.clip(min=0)
        wanted = (signal * ratio).sum(axis=(1, 2)) / (signal * weight).sum(axis=(1, 2))
        fixed = np.delete(wanted, exposures).mean()
        scales[list(exposures)] *= (wanted / fixed)[list(exposures)]

    response = (
        observation.response.scaled(scales[:, None, None]) if exposures else observation.response
    )
    background = known + levels[:, None, None] * coverage
    return (
        replace(observation, response=response, background=background),
        {i: float(levels[i]) for i in free},
        {i: float(scales[i]) for i in exposures},
    )


def _empty_sky(counts: np.ndarray, coverage: np.ndarray) -> np.ndarray:
    good = coverage > 0
    widest = max(np.sqrt(good.sum()) / CELLS / 2, 1)
    faint = max(np.quantile(smoothed(counts, good, widest)[good], EMPTIEST), 1e-9)
    width = float(np.clip(np.sqrt(PHOTONS / (4 * np.pi * faint)), 1, widest))
    level = smoothed(counts, good, width) / np.maximum(smoothed(coverage, good, width), 1e-9)
    floor = np.quantile(level[good], EMPTIEST)
    return good & (level <= floor + NOISE * np.sqrt(floor / (4 * np.pi * width**2)))


def _on_sky(observation: Observation, chosen: np.ndarray) -> np.ndarray:
    """Pixels that no detector saw follow the nearest that one did."""
    values = np.full(observation.response.efficiency.shape, np.nan)
    values[observation.window] = np.where(observation.observed, chosen, np.nan)
    return filled(values) > 0
