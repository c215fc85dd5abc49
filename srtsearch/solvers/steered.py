"""Smoothing that takes its stiffness and its direction from a pilot image.

It gives way where the pilot is bright or steep, and smooths along the pilot's ridges and rims.
The pilot does not depend on the weights, so a fold makes it once for all its trials.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from srtsearch.kernels.blurring import blurred
from srtsearch.model.cost import Cost
from srtsearch.model.problem import Problem
from srtsearch.model.smoothness import SteeredSmoothing, cell_means
from srtsearch.solvers import newton
from srtsearch.solvers.adaptive import adaptive_smoothing, level_of

# Of both pilots: an adaptive fit, and then one that is steered by that.
PILOT_MU = 1.5
# In cost for each sky pixel.
PILOT_TOLERANCE = 1e-4

# Blurs, in sigmas of the PSF's core: of the pilot's brightness, of the pilot before its slopes are
# taken, and of their squares.
BRIGHTNESS_BLUR, SLOPE_BLUR, TENSOR_BLUR = 0.4, 1.0, 1.5
# Empty sky counts as this share of the mean brightness, and flat sky as this share of the typical
# squared slope.
EMPTY, FLAT = 0.2, 0.01
# The sky's variance goes as its brightness up to this many times the typical one, and beyond that
# gains this power: a core may be far rougher than its photons are noisy.
KNEE, BEYOND_KNEE = 2.0, 1.3
# Along a ridge, the smoothing is at most this many times stiffer than across it.
ANISOTROPY = 20

# This share of a source, spread over so many cores, may have strayed into the pilot.
STRAY, STRAY_BLUR = 0.02, 1.7
# Where that would matter, the pilot is filled in from this many cores around.
FILL_BLUR = 3.0
# Under a pulsar that has calibrated the PSF, the smoothing leaves room for a nebula with this share
# of its faintest phase's light, spread over so many cores. Otherwise it would take all of that.
ROOM, ROOM_BLUR = 0.2, 2.0
# The room is at most so many times the nebula around, or noise would raise a spike on a faint one.
MOST_ROOM = 4.0


def steered_smoothing(problem: Problem) -> SteeredSmoothing:
    """From these photons alone. The counts are kept as in adaptive smoothing."""
    adaptive = adaptive_smoothing(problem, keeps_counts=True)
    assert adaptive.first_fit is not None
    core, efficiency = problem.observation.core_width, problem.observation.response.efficiency
    level = level_of(adaptive)
    trust = _trust(problem, adaptive.first_fit, level)
    room = np.minimum(_room(problem, adaptive.first_fit), MOST_ROOM * level)
    empty = EMPTY * np.average(level, weights=efficiency)

    smoothing = adaptive
    if room.any():
        smoothing = replace(adaptive, stiffness=1 / ((level + room).max() * (level + room)))
    for _ in range(2):
        cost = Cost(problem.smoothed(smoothing), PILOT_MU, 0)
        fit = newton.solve(cost, tolerance=max(PILOT_TOLERANCE * problem.pixels, 1), rough=True)
        pilot = _guarded(problem.split(fit.unknowns)[0] * adaptive.scale, trust, core)
        stiffness, along = steering(np.maximum(pilot, room), empty, efficiency, core)
        smoothing = SteeredSmoothing(
            adaptive.scale, stiffness, adaptive.returns, fit.unknowns, along=along
        )
    assert isinstance(smoothing, SteeredSmoothing)
    return smoothing


def steering(
    pilot: np.ndarray, empty: float, efficiency: np.ndarray, core: float
) -> tuple[np.ndarray, np.ndarray]:
    """The `stiffness` and `along` of a `SteeredSmoothing`, scaled so that mu has no unit."""
    brightness = _blurred(pilot, BRIGHTNESS_BLUR * core) + empty
    photons = brightness * efficiency
    typical = np.exp(np.average(np.log(brightness), weights=photons))
    variance = brightness * typical * np.maximum(brightness / (KNEE * typical), 1) ** BEYOND_KNEE

    # The structure tensor of the slopes, in units of that variance and of its own typical size.
    dy, dx = _slopes(_blurred(pilot, SLOPE_BLUR * core))
    tensor = _blurred(np.array([dy * dy, dy * dx, dx * dx]) / variance, TENSOR_BLUR * core)
    yy, xy, xx = tensor / (np.average(tensor[0] + tensor[2], weights=photons) + 1e-300)
    middle, gap = (yy + xx) / 2, np.hypot((yy - xx) / 2, xy)
    steepest, gentlest = middle + gap + FLAT, (middle - gap).clip(min=0) + FLAT

    give_across = variance * np.sqrt(steepest)
    give_along = give_across / np.minimum(steepest / gentlest, ANISOTROPY)
    added = (1 / cell_means(give_along) - 1 / cell_means(give_across)).clip(min=0)
    uphill = np.arctan2(2 * cell_means(xy), cell_means(xx - yy)) / 2
    return 1 / give_across, np.sqrt(added) * np.array([np.cos(uphill), -np.sin(uphill)])


def _trust(problem: Problem, unknowns: np.ndarray, level: np.ndarray) -> np.ndarray:
    """From 0 where a source's stray light could outshine the nebula, to 1 far from any."""
    observation, fluxes = problem.observation, problem.fluxes(unknowns).mean(axis=1)
    if observation.is_calibrated_on_pulse:
        fluxes[0] = 0
    stray = STRAY * _blurred(_as_points(problem, fluxes), STRAY_BLUR * observation.core_width)
    return 1 / (1 + (stray / level) ** 2)


def _room(problem: Problem, unknowns: np.ndarray) -> np.ndarray:
    """Return the nebula that could hide in a pulsar's steady light, where no PSF's error can."""
    observation = problem.observation
    steady = np.zeros(len(observation.sources))
    if observation.is_calibrated_on_pulse:
        steady[0] = problem.fluxes(unknowns)[0].min()
    return ROOM * _blurred(_as_points(problem, steady), ROOM_BLUR * observation.core_width)


def _as_points(problem: Problem, detected: np.ndarray) -> np.ndarray:
    """Return the sources on the sky's grid, in the pilot's unit."""
    observation, efficiency = problem.observation, problem.observation.response.efficiency
    points, fluxes = np.zeros(efficiency.shape), detected / observation.source_efficiency
    for source, flux in zip(observation.sources, fluxes, strict=True):
        pixel = np.minimum(np.rint(observation.on_sky(source)), np.subtract(points.shape, 1))
        points[*pixel.astype(int)] += flux
    return np.asarray(points * efficiency.max())


def _guarded(pilot: np.ndarray, trust: np.ndarray, core: float) -> np.ndarray:
    """Otherwise the smoothing would relax under a source, and the nebula draw more of its light."""
    if trust.min() == 1:
        return pilot
    around = _blurred(trust * pilot, FILL_BLUR * core) / _blurred(trust, FILL_BLUR * core)
    return trust * pilot + (1 - trust) * np.minimum(pilot, around)


def _slopes(image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Central differences, also of an image that is one pixel wide."""
    dy, dx = (ndimage.correlate1d(image, [-0.5, 0, 0.5], axis, mode="nearest") for axis in (0, 1))
    return dy, dx


def _blurred(images: np.ndarray, sigma: float) -> np.ndarray:
    return blurred(images, sigma, "nearest")
