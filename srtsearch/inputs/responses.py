"""A band's response, from its detectors' PSFs, pulsed-PSF settings or matrices."""

from collections.abc import Sequence

import numpy as np

from srtsearch.errors import InputError
from srtsearch.inputs import limits
from srtsearch.inputs.config import Config
from srtsearch.inputs.cubes import Cubes
from srtsearch.inputs.detector_config import PsfConfig
from srtsearch.inputs.fits_file import size_text
from srtsearch.inputs.folding import phase_bins
from srtsearch.inputs.maps import Maps
from srtsearch.inputs.matrix import read_matrix
from srtsearch.inputs.psf import gaussian_psf, read_psf
from srtsearch.model.pulse import SIGNIFICANT, LightCurve, pulsed_image
from srtsearch.model.pulsed_psf import PulsedPsf
from srtsearch.model.response import ConvolutionResponse, DenseResponse, Psf, Response


def read_matrices(config: Config, band: str, cubes: Cubes, notes: list[str]) -> np.ndarray | None:
    """The stacked dense responses, or None if the detectors have PSFs."""
    for key, detector in cubes.detectors.items():
        if detector.psf is None and detector.response is None:
            raise InputError(
                f"detectors.{key}: has no PSF for band {band}; give 'psf' or 'response'"
            )
    files = [detector.response for detector in cubes.detectors.values() if detector.response]
    if not files:
        return None
    if len(files) < len(cubes.detectors):
        raise InputError(f"band {band}: give every detector a 'psf', or every one a 'response'")
    field = (cubes.first.values.shape[1], cubes.first.values.shape[2])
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


def make_response(
    cubes: Cubes, maps: Sequence[Maps], matrix: np.ndarray | None, notes: list[str]
) -> Response:
    """A pulsed PSF is a single pixel here, until `Observation.with_counts` measures it."""
    good, exposure = np.array([m.good for m in maps]), np.array([m.exposure for m in maps])
    if matrix is not None:
        matrix *= good[:, None, None]
        matrix *= exposure[..., None, None]
        return DenseResponse(matrix)
    reach, psfs = max(exposure.shape[1:]), []
    for key, psf in _psf_settings(cubes):
        if psf.file:
            psfs.append(read_psf(psf.file, psf.center, cubes.first.wcs, reach, notes))
        elif psf.fwhm:
            psfs.append(gaussian_psf(psf.fwhm, reach))
            notes.append(f"detectors.{key}.psf: a Gaussian has no wings; use a real PSF to publish")
        else:
            psfs.append(Psf(np.ones((1, 1)), (0, 0)))
    return ConvolutionResponse(psfs, good, exposure)


def pulsed_recipes(
    config: Config, band: str, cubes: Cubes, counts: np.ndarray, notes: list[str]
) -> dict[int, PulsedPsf]:
    """The recipe of each detector that measures its PSF, once the pulse has proved clear enough."""
    recipes = {}
    for index, (name, psf) in enumerate(_psf_settings(cubes)):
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


def ranges_text(phases: np.ndarray) -> str:
    """Phase ranges, with neighbours joined."""
    joined = [list(phases[0])]
    for low, high in phases[1:]:
        if abs(low - joined[-1][1]) < 1e-9:
            joined[-1][1] = high
        else:
            joined.append([low, high])
    return ", ".join(f"{low:.3g}-{high:.4g}" for low, high in joined)


def _psf_settings(cubes: Cubes) -> list[tuple[str, PsfConfig]]:
    return [(key, detector.psf) for key, detector in cubes.detectors.items() if detector.psf]
