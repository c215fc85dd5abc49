"""Joins a band's counts, maps and responses into an observation that is not yet calibrated."""

import math

import numpy as np
from astropy import units

from srtsearch import limits
from srtsearch.config.schema import Config
from srtsearch.errors import InputError
from srtsearch.model.observation import Observation
from srtsearch.readers.band import Band
from srtsearch.readers.cubes import Cubes
from srtsearch.readers.images.maps import Maps, read_maps
from srtsearch.readers.responses import make_response, read_matrices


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
    )
    detectors = tuple(cubes.images)
    return Band(
        name, observation, detectors, cubes.phases, cubes.first.wcs, _unit(maps), tuple(notes)
    )


def _unit(maps: list[Maps]) -> str:
    """Counts, over the exposure maps' unit if they agree on one."""
    first, *others = {each.exposure_unit for each in maps}
    if not first or others:
        return "count"
    try:
        return str((units.count / units.Unit(first.replace("**", ""))).to_string("fits"))
    except ValueError:
        return f"count / ({first})"
