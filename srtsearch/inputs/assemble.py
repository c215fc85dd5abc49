"""Joins a band's counts, maps, responses and sources into an observation."""

import math
from dataclasses import replace
from itertools import combinations

import numpy as np
from astropy import units

from srtsearch.errors import InputError
from srtsearch.inputs import limits
from srtsearch.inputs.band import Band
from srtsearch.inputs.config import Config
from srtsearch.inputs.cubes import Cubes, load_cubes
from srtsearch.inputs.fits_file import size_text
from srtsearch.inputs.locate import locate_pulsar, locate_source
from srtsearch.inputs.maps import Maps, read_maps
from srtsearch.inputs.refine import refine_psfs
from srtsearch.inputs.responses import make_response, pulsed_recipes, read_matrices
from srtsearch.inputs.sky import pixel_of
from srtsearch.model.backend import CPU
from srtsearch.model.observation import Observation


def load_band(config: Config, name: str) -> Band:
    return assemble(config, name, load_cubes(config, name))


def assemble(config: Config, name: str, cubes: Cubes) -> Band:
    notes = list(cubes.notes)
    matrix = read_matrices(config, name, cubes, notes)
    field = cubes.first.values.shape[1:]
    sky = (field[0] + 2 * config.margin, field[1] + 2 * config.margin)
    sky = sky if matrix is None else (matrix.shape[1], matrix.shape[2])
    if cubes.weight.size * math.prod(sky) > limits.CUBE_VALUES:
        raise InputError(
            f"band {name}: detectors x phases x sky pixels exceed {limits.CUBE_VALUES}; "
            "crop or rebin"
        )
    maps = [
        read_maps(f"detectors.{key}", cubes.detectors[key], image, sky, notes)
        for key, image in cubes.images.items()
    ]
    good = np.array([each.good for each in maps])
    counts = np.where(good[:, None], [image.values for image in cubes.images.values()], 0)
    if not counts.any():
        raise InputError(f"{cubes.first.name}: band {name} has no counts in its good pixels")
    observation = Observation(
        counts=counts.astype(np.int64),
        response=make_response(cubes, maps, matrix, notes),
        weight=cubes.weight,
        background=np.array([each.background for each in maps]),
        mask=good,
        pulsed_psfs=pulsed_recipes(config, name, cubes, counts, notes),
    )
    observation = _with_sources(observation, config, cubes, notes)
    observation = _explicable(_refined(observation, cubes, notes), notes)
    detectors = tuple(cubes.images)
    return Band(
        name, observation, detectors, cubes.phases, cubes.first.wcs, _unit(maps), tuple(notes)
    )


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


def _unit(maps: list[Maps]) -> str:
    """Counts, over the exposure maps' unit if they agree on one."""
    first, *others = {each.exposure_unit for each in maps}
    if not first or others:
        return "count"
    try:
        return str((units.count / units.Unit(first.replace("**", ""))).to_string("fits"))
    except ValueError:
        return f"count / ({first})"
