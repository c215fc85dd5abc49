"""From a configuration to bands that are ready to fit: read, then calibrate."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from srtsearch import limits
from srtsearch.analysis.band import CalibratedBand
from srtsearch.calibration.catalogue import APART
from srtsearch.calibration.hidden import hidden_sources
from srtsearch.calibration.pulse import STRONG, LightCurve, find_pulse
from srtsearch.calibration.target import locate_pulsar, locate_source
from srtsearch.config.schema import Config
from srtsearch.data.observation import Observation
from srtsearch.data.position import Position
from srtsearch.errors import InputError
from srtsearch.kernels.backend import CPU
from srtsearch.loading.assemble import DeadPixels, assemble
from srtsearch.loading.calibrating import calibration_for
from srtsearch.loading.notes import described
from srtsearch.readers.cubes import CubeReader, Cubes
from srtsearch.readers.sky import pixel_of


def load_bands(config: Config, names: Sequence[str]) -> list[CalibratedBand]:
    reader = CubeReader(config)
    return [load_band(config, name, reader.read(name)) for name in names]


def load_band(config: Config, name: str, cubes: Cubes | None = None) -> CalibratedBand:
    cubes = cubes or CubeReader(config).read(name)
    return described(calibrated(uncalibrated_band(config, name, cubes, {})), cubes)


def uncalibrated_band(
    config: Config, name: str, cubes: Cubes, dead: dict[str, DeadPixels]
) -> CalibratedBand:
    """Return the band as it is read, with the stages of its calibration yet to be applied."""
    band = assemble(config, name, cubes, dead)
    observation = _with_sources(band.observation, config, cubes)
    curve = pulse_of(config, cubes, observation.counts)
    if config.finds_stars and observation.sources:
        observation, curve = _with_pulsar(observation, curve)
    if config.source == "all" and not curve.is_significant:
        # No search finds a source that a mask hides, but its wings are still there.
        hidden = hidden_sources(observation, cubes.counts.sum(axis=(0, 1)))
        observation = replace(observation, sources=hidden[:1]).with_stars(hidden[1:])
    calibration = calibration_for(config, name, cubes, observation, curve)
    return CalibratedBand(**vars(replace(band, observation=observation)), calibration=calibration)


def calibrated(band: CalibratedBand) -> CalibratedBand:
    """Apply those stages, which open no file. What they find is not yet put into notes."""
    observation, calibration = band.calibration.applied(band.observation)
    if not observation.source_efficiency.all():
        raise InputError("source: it has no exposure; to hide a piled-up core, use 'mask' instead")
    notes = list(band.notes)
    observation = _explicable(observation, notes)
    observation = replace(
        observation, is_calibrated_on_pulse=calibration.rests_on_pulse(observation)
    )
    return replace(band, observation=observation, calibration=calibration, notes=tuple(notes))


def pulse_of(config: Config, cubes: Cubes, counts: np.ndarray) -> LightCurve:
    """At the first source if it is named and pulsed, and otherwise wherever it is clearest."""
    pulsed = [each.pulsed for each in config.named_sources or ()]
    at = _named_positions(config, cubes)[0] if pulsed[:1] == [True] else None
    return find_pulse(counts, cubes.weight, at)


def _named_positions(config: Config, cubes: Cubes) -> list[Position]:
    """Return the named sources' positions. For images, `x` and `y` are pixels of the first file."""
    pixels = []
    for position in config.named_sources or ():
        given = pixel_of(position, cubes.grid.reference.wcs, "source")
        y, x = cubes.grid.index_of(given).tolist()
        if not (-0.5 <= y < cubes.grid.shape[0] - 0.5 and -0.5 <= x < cubes.grid.shape[1] - 0.5):
            low = np.add(cubes.grid.corner, 1)
            high = low + np.multiply(cubes.grid.shape, cubes.grid.step) - 1
            raise InputError(
                f"source: x={given[1] + 1:.6g}, y={given[0] + 1:.6g} is outside the field, "
                f"in which x runs from {low[1]} to {high[1]} and y from {low[0]} to {high[0]}"
            )
        pixels.append(Position(y, x).rounded(4))
    return pixels


def _with_sources(observation: Observation, config: Config, cubes: Cubes) -> Observation:
    sources = tuple(_named_positions(config, cubes))
    if any(math.dist(*two) < 0.5 for two in combinations(sources, 2)):
        raise InputError(
            "source: two sources lie within half a pixel, so they cannot be told apart"
        )
    steady = tuple(
        index for index, each in enumerate(config.named_sources or ()) if not each.pulsed
    )
    observation = replace(observation, sources=sources, steady=steady)
    if len(observation.leading) * observation.counts.size > limits.PULSED_VALUES:
        raise InputError(
            f"source: {len(observation.leading)} pulsed sources are too many for a cube of this "
            "size; give the steady ones pulsed: false"
        )
    return observation


def _with_pulsar(observation: Observation, curve: LightCurve) -> tuple[Observation, LightCurve]:
    """`all` also stands for a pulsar that is not named. It comes first; the rest are steady."""
    anywhere = find_pulse(observation.counts, observation.weight)
    if not anywhere.is_significant:
        return observation, curve
    pulsar = locate_pulsar(observation, anywhere)
    # A faint pulse only says roughly where it is.
    blur = anywhere.focus.width if anywhere.focus and anywhere.sigmas < STRONG else 1.5
    reach = APART * max(observation.core_width, blur)
    if any(pulsar.distance_to(each) < reach for each in observation.sources):
        return observation, curve
    if all(np.count_nonzero(each) > 1 for each in observation.response.typical_psfs()):
        pulsar = locate_source(observation, anywhere)
    named = observation.sources
    return replace(observation, sources=(pulsar,), steady=()).with_stars(named), anywhere


def _explicable(observation: Observation, notes: list[str]) -> Observation:
    """Without the pixels that no model can light: one photon there would make the cost infinite."""
    response = observation.response
    lit = response.operator(CPU, np.float64).forward(np.ones(response.efficiency.shape))
    dark = observation.mask & (lit <= 1e-12 * lit.max()) & (observation.background == 0)
    if not dark.any():
        return observation
    notes.append(f"masked {dark.sum()} pixels that neither the response nor a background reaches")
    mask = observation.mask & ~dark
    return replace(observation, mask=mask, counts=observation.counts * mask[:, None])
