"""Reads a band's files and checks them against each other."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from astropy import units
from astropy.wcs import WCS

from srtsearch.errors import InputError
from srtsearch.inputs import limits
from srtsearch.inputs.band import Band
from srtsearch.inputs.config import Config, Detector
from srtsearch.inputs.counts import read_counts
from srtsearch.inputs.fits_file import Image, size_text
from srtsearch.inputs.locate import locate_source
from srtsearch.inputs.maps import Maps, read_maps
from srtsearch.inputs.matrix import read_matrix
from srtsearch.inputs.psf import read_psf
from srtsearch.inputs.sky import check_alignment, check_same_size, pixel_of
from srtsearch.model.backend import CPU
from srtsearch.model.observation import Observation
from srtsearch.model.response import ConvolutionResponse, DenseResponse, Response


def load_band(config: Config, name: str) -> Band:
    detectors = config.detectors_of(name)
    notes: list[str] = []
    cubes = _cubes(detectors, name, notes)
    first = next(iter(cubes.values()))
    phases = _phases(config, first)
    weight = np.array([_weight(key, detector, phases) for key, detector in detectors.items()])

    matrix = _matrix(config, detectors, first, name, notes)
    field = first.values.shape[1:]
    sky = (field[0] + 2 * config.margin, field[1] + 2 * config.margin)
    sky = sky if matrix is None else (matrix.shape[1], matrix.shape[2])
    if weight.size * math.prod(sky) > limits.CUBE_VALUES:
        raise InputError(
            f"band {name}: detectors x phases x sky pixels exceed {limits.CUBE_VALUES}; "
            "crop or rebin"
        )
    maps = [read_maps(f"detectors.{key}", detectors[key], cubes[key], sky, notes) for key in cubes]
    response = _response(detectors, maps, matrix, first.wcs, notes)

    background = np.array([each.background for each in maps])
    mask = _explicable(np.array([each.good for each in maps]), response, background, notes)
    counts = np.where(mask[:, None], [cube.values for cube in cubes.values()], 0).astype(np.int64)
    if not counts.any():
        raise InputError(f"{first.name}: band {name} has no counts in its good pixels")
    observation = Observation(counts, response, weight, background, mask)
    observation = _with_sources(observation, config, first.wcs, notes)
    return Band(name, observation, tuple(cubes), phases, first.wcs, _unit(maps), tuple(notes))


def _cubes(detectors: Mapping[str, Detector], band: str, notes: list[str]) -> dict[str, Image]:
    cubes = {}
    for key, detector in detectors.items():
        if detector.counts is None:
            raise InputError(f"detectors.{key}: has no counts for band {band}; give 'counts'")
        cubes[key] = read_counts(detector.counts)
    first, *others = cubes.values()
    for cube in others:
        check_same_size(cube, first)
        if len(cube.values) != len(first.values):
            raise InputError(
                f"{cube.name}: has {len(cube.values)} phases, but {first.name} has "
                f"{len(first.values)}; their shapes must match"
            )
        if note := check_alignment(cube, first):
            notes.append(note)
    return cubes


def _phases(config: Config, cube: Image) -> np.ndarray:
    planes = len(cube.values)
    if config.phases is None:
        return (np.arange(planes)[:, None] + [0, 1]) / planes
    if len(config.phases) != planes:
        raise InputError(
            f"phases: {len(config.phases)} are given, but {cube.name} has {planes} planes"
        )
    return np.array(config.phases)


def _weight(key: str, detector: Detector, phases: np.ndarray) -> np.ndarray:
    if len(detector.livetime) not in (1, len(phases)):
        raise InputError(
            f"detectors.{key}.livetime: expected one number or {len(phases)}, one per phase, "
            f"got {len(detector.livetime)}"
        )
    return (phases[:, 1] - phases[:, 0]) * detector.livetime


def _matrix(
    config: Config, detectors: Mapping[str, Detector], cube: Image, band: str, notes: list[str]
) -> np.ndarray | None:
    """The stacked dense responses, or None if the detectors have PSFs."""
    for key, detector in detectors.items():
        if detector.psf is None and detector.response is None:
            raise InputError(
                f"detectors.{key}: has no PSF for band {band}; give 'psf' or 'response'"
            )
    files = [detector.response for detector in detectors.values() if detector.response]
    if not files:
        return None
    if len(files) < len(detectors):
        raise InputError(f"band {band}: give every detector a 'psf', or every one a 'response'")
    field = (cube.values.shape[1], cube.values.shape[2])
    matrices = [read_matrix(files[0], field, notes)]
    if len(files) * matrices[0].size > limits.MATRIX_VALUES:
        raise InputError(f"band {band}: its responses exceed {limits.MATRIX_VALUES} values in all")
    matrices += [read_matrix(file, field, notes) for file in files[1:]]
    sky = matrices[0].shape[:2]
    for file, matrix in zip(files, matrices, strict=True):
        if matrix.shape[:2] != sky:
            raise InputError(f"{file}: its sky grid is not the {size_text(sky)} of {files[0]}")
    if "margin" in config.model_fields_set and (sky[0] - field[0]) // 2 != config.margin:
        raise InputError(
            f"margin: {config.margin} does not fit the {size_text(sky)} sky of {files[0]}"
        )
    return np.stack(matrices)


def _response(
    detectors: Mapping[str, Detector],
    maps: list[Maps],
    matrix: np.ndarray | None,
    wcs: WCS | None,
    notes: list[str],
) -> Response:
    good, exposure = np.array([m.good for m in maps]), np.array([m.exposure for m in maps])
    if matrix is not None:
        matrix *= good[:, None, None]
        matrix *= exposure[..., None, None]
        return DenseResponse(matrix)
    reach = max(exposure.shape[1:])
    psfs = [read_psf(each.psf, wcs, reach, notes) for each in detectors.values() if each.psf]
    return ConvolutionResponse(psfs, good, exposure)


def _explicable(
    good: np.ndarray, response: Response, background: np.ndarray, notes: list[str]
) -> np.ndarray:
    """Without the pixels that no model can light: one photon there would make the cost infinite."""
    lit = response.operator(CPU, np.float64).forward(np.ones(response.efficiency.shape))
    dark = good & (lit <= 1e-12 * lit.max()) & (background == 0)
    if dark.any():
        notes.append(
            f"masked {dark.sum()} pixels that neither the response nor a background reaches"
        )
    return good & ~dark


def _with_sources(
    observation: Observation, config: Config, wcs: WCS | None, notes: list[str]
) -> Observation:
    top, left = observation.origin
    if config.source is None:
        y, x = locate_source(observation)
        notes.append(f"source: found at x={x - left + 1:.2f}, y={y - top + 1:.2f}")
        return replace(observation, sources=((y, x),))
    height, width = observation.counts.shape[2:]
    sources = []
    for position in config.source:
        y, x = pixel_of(position, wcs, "source")
        if not (-0.5 <= y < height - 0.5 and -0.5 <= x < width - 0.5):
            raise InputError(
                f"source: x={x + 1:.6g}, y={y + 1:.6g} is outside the field of "
                f"{size_text((height, width))}, counted from 1"
            )
        sources.append((round(y, 4) + top, round(x, 4) + left))
    observation = replace(observation, sources=tuple(sources))
    if not observation.source_efficiency.all():
        raise InputError("source: it has no exposure; to hide a piled-up core, use 'mask' instead")
    return observation


def _unit(maps: list[Maps]) -> str:
    """Counts, over the exposure maps' unit if they agree on one."""
    first, *others = {each.exposure_unit for each in maps}
    if not first or others:
        return "count"
    try:
        return str((units.count / units.Unit(first.replace("**", ""))).to_string("fits"))
    except ValueError:
        return f"count / ({first})"
