"""The levels of the backgrounds, and the detectors' relative exposure, from the photons.

A flat background differs from a flat nebula only in that the nebula cannot be negative. So any
empty sky bounds it from above: the field's faintest part, less the light that the PSF scatters
there, and the sky around the field. The tighter bound is taken.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from srtsearch.calibration.empty_sky import STEPS_LEFT, empty_sky, fall_of_faint_sky
from srtsearch.calibration.outer_sky import outer_sky
from srtsearch.data.observation import Observation
from srtsearch.instrument.psf import filled
from srtsearch.model.problem import Problem
from srtsearch.solvers import em

# Scattered light depends on large scales only, which settle first. So a large field gets fewer
# steps: as many as it takes to go over so many pixels.
FEWEST_STEPS, MOST_STEPS, PIXEL_STEPS = 40, 200, 3e6


class Level(NamedTuple):
    """A background's counts per pixel, or the factor on its map.

    Attributes:
        low, high: How far from its `value` it may lie, for want of sky that is known to be empty.
        is_outside: Whether the sky around the field has shown it.
        sky: The pixels that have; if it is outside, the `Cells`. A stored sweep lacks them.
    """

    value: float
    low: float
    high: float
    is_outside: bool = False
    sky: np.ndarray | None = None


class Leveled(NamedTuple):
    """The observation with the fitted levels; and by detector, those levels."""

    observation: Observation
    backgrounds: dict[int, Level]
    exposures: dict[int, float]


class _MeasuredSky(NamedTuple):
    """Each detector's empty pixels `[c, y, x]`, with their summed rate and background's shape."""

    pixels: np.ndarray
    rate: np.ndarray
    area: np.ndarray

    def unexplained(self, scattered: np.ndarray) -> np.ndarray:
        """Return the summed rate `[c]` that this light `[c, y, x]` leaves. It may be negative."""
        return np.asarray(self.rate - (scattered * self.pixels).sum(axis=(1, 2)))


class _Inside(NamedTuple):
    """What the field alone shows. The empty sky has `unexplained` counts `[c]` beyond all light."""

    levels: dict[int, Level]
    exposures: np.ndarray
    unexplained: np.ndarray


def fit_levels(
    observation: Observation, free_exposures: Sequence[int], lowered: Sequence[int] = ()
) -> Leveled:
    """Fit the observation's free backgrounds, and the exposures of these detectors.

    A background that is `lowered` is taken at its low end.
    """
    levels, exposures, _ = _within_field(observation, list(free_exposures))
    levels = {index: _with_outer_sky(observation, index, each) for index, each in levels.items()}
    leveled = observation.with_backgrounds({i: each.value for i, each in levels.items()})
    if free_exposures and any(each.is_outside for each in levels.values()):
        fixed = replace(leveled, free_backgrounds=())
        exposures = _within_field(fixed, list(free_exposures)).exposures
    if lowered:
        levels |= {index: levels[index]._replace(value=levels[index].low) for index in lowered}
        leveled = leveled.with_backgrounds({index: levels[index].value for index in lowered})
    if free_exposures:
        leveled = replace(leveled, response=leveled.response.scaled(exposures[:, None, None]))
    return Leveled(leveled, levels, {index: float(exposures[index]) for index in free_exposures})


def room_in_empty_sky(observation: Observation) -> tuple[float, float]:
    """Return how many more photons the PSFs could scatter into the empty sky, and its noise.

    That is negative if they put more there than was seen, beside the backgrounds that are given.
    """
    others = list(range(1, len(observation.mask)))
    inside = _within_field(observation.with_all_backgrounds_free(), others)
    counts = observation.counts.sum(axis=1)
    seen = sum(counts[index][level.sky].sum() for index, level in inside.levels.items())
    given = sum(
        observation.plain_background[index][level.sky].sum() * observation.weight[index].sum()
        for index, level in inside.levels.items()
        if index not in observation.free_backgrounds
    )
    # Half of the photons have measured it.
    return float(inside.unexplained.sum() - given), float(np.sqrt(2 * seen))


def _with_outer_sky(observation: Observation, detector: int, within: Level) -> Level:
    outer = outer_sky(observation, detector, within.value)
    # Surroundings that are brighter than the field's faintest part are not empty.
    if outer is None or outer.low > within.value:
        return within
    if outer.high < within.value:
        return Level(outer.level, outer.low, outer.high, True, outer.cells)
    return within._replace(low=max(within.low, outer.low))


def _within_field(observation: Observation, free_exposures: list[int]) -> _Inside:
    """Find the scattered light and the exposures by EM steps, on all phases together."""
    free = list(observation.free_backgrounds)
    counts, shapes = observation.counts.sum(axis=1), observation.background_shapes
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
            backgrounds[free] = (sky.unexplained(gain * signal) / sky.area)[free].clip(min=0)
        rate = gain * signal + known + backgrounds[:, None, None] * shapes
        ratio = counts / np.maximum(rate, 1e-6 * rate.mean())
        growth = back_projected(gain * ratio) / np.maximum(exposures @ sensitivities, 1e-100)
        unknowns *= growth.clip(min=0)
        # The detectors whose exposure is given hold the scale.
        wanted = (signal * ratio).sum(axis=(1, 2)) / (signal * live).sum(axis=(1, 2))
        exposures[free_exposures] *= (
            wanted[free_exposures] / np.delete(wanted, free_exposures).mean()
        )

    if not sky:
        return _Inside({}, exposures, np.zeros(len(counts)))
    problem.split(unknowns)[0][:] = 0
    sources = exposures[:, None, None] * problem.expected(unknowns).cube()[:, 0]
    levels = {}
    for index in free:
        step = fall_of_faint_sky(
            counts[index], (shapes * live)[index], (known * live + sources)[index]
        )
        level = float(backgrounds[index])
        levels[index] = Level(
            level, max(level - STEPS_LEFT * step, 0), level, sky=sky.pixels[index]
        )
    return _Inside(levels, exposures, sky.unexplained(gain * signal) * live.ravel())


def _measured_sky(observation: Observation, known: np.ndarray) -> _MeasuredSky:
    """One half of the photons chooses the place and the other measures, or noise would bias it."""
    counts, shapes = observation.counts.sum(axis=1), observation.background_shapes
    choosing = np.random.RandomState(0).binomial(counts, 0.5)
    if np.array_equal((shapes > 0).all(axis=0), observation.observed):
        shared = empty_sky(choosing.sum(axis=0), shapes.mean(axis=0)).pixels
        pixels = np.broadcast_to(shared, counts.shape)
    else:
        pixels = np.array([empty_sky(*each).pixels for each in zip(choosing, shapes, strict=True)])
    rates = 2 * (counts - choosing) / observation.weight.sum(axis=1)[:, None, None] - known
    return _MeasuredSky(
        pixels, (rates * pixels).sum(axis=(1, 2)), (shapes * pixels).sum(axis=(1, 2))
    )


def _on_sky(observation: Observation, chosen: np.ndarray) -> np.ndarray:
    """Carry a choice of pixels to the sky's grid. Those unseen follow the nearest that was seen."""
    values = np.full(observation.response.efficiency.shape, np.nan)
    values[observation.window] = np.where(observation.observed, chosen, np.nan)
    return filled(values) > 0
