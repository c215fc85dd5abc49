"""Flat backgrounds and the detectors' relative exposure, from the photons.

A flat background differs from a flat nebula only in that the nebula cannot be negative. So the
empty sky is taken to hold no nebula, and the background is what the light that the PSF scatters
there does not explain. That light is found by EM steps on the counts of all phases together.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from srtsearch.calibration.empty_sky import empty_sky, fall_of_faint_sky
from srtsearch.data.observation import Observation
from srtsearch.instrument.psf import filled
from srtsearch.model.problem import Problem
from srtsearch.solvers import em

# Scattered light depends on large scales only, which settle first. So a large field gets fewer
# steps: as many as it takes to go over so many pixels.
FEWEST_STEPS, MOST_STEPS, PIXEL_STEPS = 40, 200, 3e6
# Emission that falls as the distance to the power 1.4, which is slowly, leaves so many
# of its last steps in the faintest part of a field.
STEPS_LEFT = 3.0


class Leveled(NamedTuple):
    """The observation with the fitted levels; and by detector, those levels."""

    observation: Observation
    backgrounds: dict[int, float]
    exposures: dict[int, float]


class _MeasuredSky(NamedTuple):
    """Each detector's empty pixels `[c, y, x]`, with their summed count rate and coverage `[c]`."""

    pixels: np.ndarray
    rate: np.ndarray
    area: np.ndarray

    def background(self, scattered: np.ndarray) -> np.ndarray:
        """Return the rate per pixel `[c]` that this light `[c, y, x]` leaves unexplained."""
        explained = (scattered * self.pixels).sum(axis=(1, 2))
        return np.asarray(((self.rate - explained) / self.area).clip(min=0))


def fit_levels(
    observation: Observation, free_exposures: Sequence[int], lowered: Sequence[int] = ()
) -> Leveled:
    """Fit the observation's free backgrounds, and the exposures of these detectors.

    A background that is `lowered` lacks what the nebula may still hold in the faintest part.
    """
    free, free_exposures = list(observation.free_backgrounds), list(free_exposures)
    counts, coverage = observation.counts.sum(axis=1), observation.coverage
    live = observation.weight.sum(axis=1)[:, None, None]
    known = observation.background.copy()
    known[free] = 0 if observation.streak is None else observation.streak[free]
    problem = Problem(
        replace(observation, counts=counts[:, None], weight=live[..., 0], background=0 * known)
    )
    unknowns = em.flat_start(problem)
    sky = _measured_sky(observation, known) if free else None
    if sky:
        # EM leaves at 0 what starts there.
        is_empty = (sky.pixels | ~observation.mask)[free].all(axis=0)
        problem.split(unknowns)[0][_on_sky(observation, is_empty)] = 0

    def back_projected(images: np.ndarray) -> np.ndarray:
        nebula, stars = problem.steady.adjoint(images)
        return problem.join(nebula, np.tensordot(problem.source_images, images, 3), stars)

    one_at_a_time = np.eye(len(counts))[:, :, None, None] * live * np.ones(counts.shape)
    sensitivities = np.array([back_projected(each) for each in one_at_a_time])
    backgrounds, exposures = np.zeros(len(counts)), np.ones(len(counts))
    for turn in range(int(np.clip(PIXEL_STEPS / counts.size, FEWEST_STEPS, MOST_STEPS))):
        gain = exposures[:, None, None]
        signal = problem.expected(unknowns).cube()[:, 0] / live
        if sky and turn:
            backgrounds[free] = sky.background(gain * signal)[free]
        rate = gain * signal + known + backgrounds[:, None, None] * coverage
        ratio = counts / np.maximum(rate, 1e-6 * rate.mean())
        growth = back_projected(gain * ratio) / np.maximum(exposures @ sensitivities, 1e-100)
        unknowns *= growth.clip(min=0)
        # The detectors whose exposure is given hold the scale.
        wanted = (signal * ratio).sum(axis=(1, 2)) / (signal * live).sum(axis=(1, 2))
        exposures[free_exposures] *= (
            wanted[free_exposures] / np.delete(wanted, free_exposures).mean()
        )

    if lowered:
        problem.split(unknowns)[0][:] = 0
        accounted = (
            known * live + exposures[:, None, None] * problem.expected(unknowns).cube()[:, 0]
        )
        for index in lowered:
            step = fall_of_faint_sky(counts[index], (coverage * live)[index], accounted[index])
            backgrounds[index] = max(backgrounds[index] - STEPS_LEFT * step, 0)

    response = observation.response
    if free_exposures:
        response = response.scaled(exposures[:, None, None])
    background = known + backgrounds[:, None, None] * coverage
    return Leveled(
        replace(observation, response=response, background=background),
        {index: float(backgrounds[index]) for index in free},
        {index: float(exposures[index]) for index in free_exposures},
    )


def _measured_sky(observation: Observation, known: np.ndarray) -> _MeasuredSky:
    """One half of the photons chooses the place and the other measures, or noise would bias it."""
    counts, coverage = observation.counts.sum(axis=1), observation.coverage
    choosing = np.random.RandomState(0).binomial(counts, 0.5)
    if np.array_equal(observation.mask.all(axis=0), observation.observed):
        shared = empty_sky(choosing.sum(axis=0), coverage.mean(axis=0)).pixels
        pixels = np.broadcast_to(shared, counts.shape)
    else:
        pixels = np.array(
            [empty_sky(*each).pixels for each in zip(choosing, coverage, strict=True)]
        )
    rates = 2 * (counts - choosing) / observation.weight.sum(axis=1)[:, None, None] - known
    return _MeasuredSky(
        pixels, (rates * pixels).sum(axis=(1, 2)), (coverage * pixels).sum(axis=(1, 2))
    )


def _on_sky(observation: Observation, chosen: np.ndarray) -> np.ndarray:
    """Carry a choice of pixels to the sky's grid. Those unseen follow the nearest that was seen."""
    values = np.full(observation.response.efficiency.shape, np.nan)
    values[observation.window] = np.where(observation.observed, chosen, np.nan)
    return filled(values) > 0
