"""From a configuration to bands that are ready to fit: read, then calibrate."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from srtsearch.calibration.locate import locate_pulsar, locate_source
from srtsearch.calibration.pulse import SIGNIFICANT, LightCurve, pulsed_image
from srtsearch.calibration.pulsed_psf import PulsedPsf
from srtsearch.calibration.refine import refine_psfs
from srtsearch.config.detectors import PsfConfig
from srtsearch.config.schema import Config
from srtsearch.errors import InputError
from srtsearch.model.backend import CPU
from srtsearch.model.observation import Observation
from srtsearch.readers.assemble import assemble
from srtsearch.readers.band import Band
from srtsearch.readers.cubes import CubeReader, Cubes
from srtsearch.readers.events.folding import phase_bins
from srtsearch.readers.fits_file import size_text
from srtsearch.readers.responses import psf_settings
from srtsearch.readers.sky import pixel_of


def load_bands(config: Config, names: Sequence[str]) -> list[Band]:
    reader = CubeReader(config)
    return [load_band(config, name, reader.read(name)) for name in names]


def load_band(config: Config, name: str, cubes: Cubes | None = None) -> Band:
    cubes = cubes or CubeReader(config).read(name)
    band = assemble(config, name, cubes)
    notes = list(band.notes)
    recipes = pulsed_recipes(config, name, cubes, band.observation.counts, notes)
    observation = _with_sources(
        replace(band.observation, pulsed_psfs=recipes), config, cubes, notes
    )
    observation = _explicable(_refined(observation, cubes, notes), notes)
    return replace(band, observation=observation, notes=tuple(notes))


def pulsed_recipes(
    config: Config, band: str, cubes: Cubes, counts: np.ndarray, notes: list[str]
) -> dict[int, PulsedPsf]:
    """The recipe of each detector that measures its PSF, once the pulse has proved clear enough."""
    recipes = {}
    for index, (name, psf) in enumerate(psf_settings(cubes)):
        if not psf.pulsed:
            continue
        key, own = f"detectors.{name}.psf", slice(index, index + 1)
        pulsed = [True] if config.source is None else [each.pulsed for each in config.source]
        if pulsed[:1] != [True] or any(pulsed[1:]):
            raise InputError(
                f"{key}: a pulsed PSF needs a first source that is pulsed, and no other"
            )
        curve = LightCurve.of(counts[own], cubes.weight[own])
        if curve.sigmas < SIGNIFICANT:
            raise InputError(
                f"{key}: band {band} has no significant pulse to make a PSF from ({curve}; "
                f"{SIGNIFICANT:g} needed); check the phases and ephemeris, or give a PSF file"
            )
        recipes[index] = recipe = recipe_for(psf, cubes.phases, key)
        profile = recipe.profile(counts, cubes.weight)
        if pulsed_image(counts[own], cubes.weight[own], profile)[0].sum() <= 0:
            raise InputError(f"{key}: the ON phases are no brighter than the OFF phases")
        on, off = (ranges_text(cubes.phases[profile == state]) for state in (1, 0))
        notes.append(f"{key}: from the pulsar, ON {on} minus OFF {off}")
    return recipes


def ranges_text(phases: np.ndarray) -> str:
    """Phase ranges, with neighbours joined."""
    joined = [list(phases[0])]
    for low, high in phases[1:]:
        if abs(low - joined[-1][1]) < 1e-9:
            joined[-1][1] = high
        else:
            joined.append([low, high])
    return ", ".join(f"{low:.3g}-{high:.4g}" for low, high in joined)


def _with_sources(
    observation: Observation, config: Config, cubes: Cubes, notes: list[str]
) -> Observation:
    (top, left), (height, width) = observation.origin, observation.counts.shape[2:]
    if config.source is not None:
        pixels = [pixel_of(position, cubes.first.wcs, "source") for position in config.source]
    else:
        if observation.pulsed_psfs:
            pixels = [locate_pulsar(observation.counts, observation.weight)]
        else:
            pixels = [tuple(np.subtract(locate_source(observation), (top, left)))]
        notes.append(f"source: found at x={pixels[0][1] + 1:.2f}, y={pixels[0][0] + 1:.2f}")
    for y, x in pixels:
        if not (-0.5 <= y < height - 0.5 and -0.5 <= x < width - 0.5):
            raise InputError(
                f"source: x={x + 1:.6g}, y={y + 1:.6g} is outside the field of "
                f"{size_text((height, width))}, counted from 1"
            )
    sources = tuple((round(float(y + top), 4), round(float(x + left), 4)) for y, x in pixels)
    if any(math.dist(*two) < 0.5 for two in combinations(sources, 2)):
        raise InputError(
            "source: two sources lie within half a pixel, so they cannot be told apart"
        )
    steady = tuple(index for index, each in enumerate(config.source or ()) if not each.pulsed)
    observation = replace(observation, sources=sources, steady=steady)
    observation = observation.with_counts(observation.counts)
    if not observation.source_efficiency.all():
        raise InputError("source: it has no exposure; to hide a piled-up core, use 'mask' instead")
    return observation


def _refined(observation: Observation, cubes: Cubes, notes: list[str]) -> Observation:
    names = list(cubes.detectors)
    chosen = [i for i, each in enumerate(cubes.detectors.values()) if each.psf and each.psf.refine]
    if not chosen:
        return observation
    if not observation.sources:
        raise InputError(f"detectors.{names[chosen[0]]}.psf: refine needs a point source")
    observation, changes = refine_psfs(observation, chosen)
    for index, (y, x, blur) in changes.items():
        notes.append(
            f"detectors.{names[index]}.psf: refined with offset x={x:+.2f}, y={y:+.2f} and blur "
            f"sigma={blur:.2f} pixels" + ("" if y or x or blur else "; it fits as given")
        )
    return observation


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


def recipe_for(psf: PsfConfig, phases: np.ndarray, key: str) -> PulsedPsf:
    """A phase belongs to the range that holds its middle."""
    chosen = []
    for name, ranges in (("on_phases", psf.on_phases), ("off_phases", psf.off_phases)):
        inside = phase_bins(phases.mean(axis=1), np.array(ranges)) >= 0 if ranges else np.zeros(0)
        if ranges and not 0 < inside.sum() < len(phases):
            raise InputError(f"{key}.{name}: must hold the middle of some phases, but not of all")
        chosen.append(tuple(np.flatnonzero(inside).tolist()))
    if set(chosen[0]) & set(chosen[1]):
        raise InputError(f"{key}: on_phases and off_phases overlap")
    return PulsedPsf(chosen[0], chosen[1], psf.denoise)


def first_recipe(cubes: Cubes) -> PulsedPsf:
    """The ON and OFF phases to show: those of the first pulsed PSF, or else automatic ones."""
    pulsed = ((name, psf) for name, psf in psf_settings(cubes) if psf.pulsed)
    recipes = (recipe_for(psf, cubes.phases, f"detectors.{name}.psf") for name, psf in pulsed)
    return next(recipes, PulsedPsf())
