"""How the nebula changes with energy, once every band is as blurred as the faintest."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import fft, ndimage

from srtsearch.analysis.axes import Frame, minor_axis_angle
from srtsearch.analysis.measurements import fades_within, frame_of, projections, within_field
from srtsearch.analysis.resolution import width_of
from srtsearch.analysis.skies import places_on, sampled
from srtsearch.data.band import Band
from srtsearch.errors import InputError
from srtsearch.instrument.psf import filled

AXES = ("minor", "major", "mean")
SHRINK = 0.8


@dataclass(frozen=True, eq=False)
class Portrait:
    """A band's unguided nebula, refits `[n, y, x]` of its model, and its `passband`."""

    nebula: np.ndarray
    draws: np.ndarray
    passband: np.ndarray


@dataclass(frozen=True, eq=False)
class Matched:
    """The bands' nebulae at one resolution, softest first, on the pixels of `grid`.

    `hardness` is `(H - S) / (H + S)` of the last and the first. `record` is bands.json.
    `refits` has each band's draws at that resolution, and `index` the photon index with its error.
    """

    grid: Band
    images: dict[str, np.ndarray]
    hardness: np.ndarray
    hardness_error: np.ndarray
    record: dict[str, Any]
    refits: dict[str, np.ndarray]
    index: tuple[np.ndarray, np.ndarray] | None = None


def match(
    bands: Sequence[Band],
    portraits: Mapping[str, Portrait],
    energies: Mapping[str, tuple[float, float] | None],
    axis_angle: float | None,
) -> Matched:
    middles = {
        name: float(np.sqrt(np.prod(each)))
        for name, each in energies.items()
        if each and each[0] > 0
    }
    if len(middles) == len(bands):
        bands = sorted(bands, key=lambda band: middles[band.name])
    grid, frame = bands[0], frame_of(bands[0])
    stacks = {band.name: _stack(band, portraits[band.name], grid) for band in bands}
    passbands = {band.name: _passband(band, portraits[band.name], grid) for band in bands}
    common = np.min(list(passbands.values()), axis=0)
    seen = np.all([np.isfinite(each[0]) for each in stacks.values()], axis=0)
    if not seen.any():
        raise InputError("the bands show different parts of the sky")
    matched = {
        name: np.where(seen, _filtered(stack, common / passbands[name]), np.nan)
        for name, stack in stacks.items()
    }
    angle = minor_axis_angle(matched[grid.name][0], frame) if axis_angle is None else axis_angle
    sizes = {
        name: np.array([_sizes(each, frame, angle) for each in stack])
        for name, stack in matched.items()
    }

    sharpest = max(passbands, key=lambda name: passbands[name].sum())
    count = min(map(len, matched.values()))
    soft, hard = (matched[band.name][:count] for band in (bands[0], bands[-1]))
    hardness = (hard - soft) / np.where(hard + soft > 0, hard + soft, np.nan)
    record = {
        "pixel_arcsec": frame.pixel_arcsec,
        "axis_angle": angle,
        "resolution_pixels": width_of(common),
        "bands": {
            name: {
                "energy": middles.get(name),
                "resolution_pixels": width_of(passbands[name]),
                "matched_fwhm_pixels": _by_axis(each[0]),
                "matched_fwhm_error": _by_axis(each[1:].std(axis=0, ddof=1)),
            }
            for name, each in sizes.items()
        },
        **_index(
            sizes,
            middles,
            _response(stacks[sharpest][0], common / passbands[sharpest], frame, angle),
        ),
    }
    images = {name: stack[0] for name, stack in matched.items()}
    refits = {name: stack[1:] for name, stack in matched.items()}
    return Matched(grid, images, hardness[0], hardness[1:].std(axis=0, ddof=1), record, refits)


def with_own_sizes(matched: Matched, analyses: Mapping[str, Mapping[str, Any]]) -> Matched:
    """Return it with each band's sizes as its result has them, in the grid's pixels."""
    bands, pixel = {}, matched.record["pixel_arcsec"]
    for name, record in matched.record["bands"].items():
        own = analyses[name]
        scale = own["pixel_arcsec"] / pixel if pixel and own["pixel_arcsec"] else 1
        sizes = scale * np.array(list(own["fwhm_pixels"].values()), float)
        bands[name] = record | {"fwhm_pixels": _by_axis(np.append(sizes, np.sqrt(sizes.prod())))}
    return replace(matched, record=matched.record | {"bands": bands})


def _stack(band: Band, portrait: Portrait, grid: Band) -> np.ndarray:
    """The nebula and then its draws, per pixel of the grid."""
    places, area = places_on(grid, band, margin=False), _pixel_ratio(band, grid) ** 2
    images = (portrait.nebula, *portrait.draws)
    return np.array([area * sampled(within_field(band, each), places) for each in images])


def _passband(band: Band, portrait: Portrait, grid: Band) -> np.ndarray:
    shape = grid.observation.mask.shape[1:]
    steps = np.divide(portrait.passband.shape, shape) / _pixel_ratio(band, grid)
    passed = sampled(portrait.passband, np.indices(shape) * steps[:, None, None])
    return np.maximum(np.nan_to_num(passed), 1e-12)


def _pixel_ratio(band: Band, grid: Band) -> float:
    ours, theirs = (frame_of(each).pixel_arcsec for each in (grid, band))
    return ours / theirs if ours and theirs else 1.0


def _filtered(images: np.ndarray, factor: np.ndarray) -> np.ndarray:
    waves = fft.dctn([filled(each) for each in images], axes=(1, 2))
    return np.asarray(fft.idctn(waves * factor, axes=(1, 2))).clip(min=0)


def _sizes(image: np.ndarray, frame: Frame, angle: float) -> np.ndarray:
    """The minor and major FWHM and their geometric mean; NaN where there is none."""
    sizes = np.array([axis.fwhm for axis in projections(image, frame, angle).values()], float)
    return np.append(sizes, np.sqrt(sizes.prod())) * (1 if fades_within(image) else np.nan)


def _response(image: np.ndarray, blur: np.ndarray, frame: Frame, angle: float) -> np.ndarray:
    """The share of a change in log size that survives the blur, found by shrinking an image."""
    centre, seen = frame.centre[:, None, None], np.isfinite(image)
    shrunk = ndimage.map_coordinates(
        filled(image), centre + (np.indices(image.shape) - centre) / SHRINK, mode="nearest"
    )
    both = np.array([filled(image), shrunk])
    sharp, blurred = (
        np.diff(
            np.log([_sizes(np.where(seen, each, np.nan), frame, angle) for each in images]), axis=0
        )[0]
        for images in (both, _filtered(both, blur))
    )
    return np.nan_to_num(blurred / sharp, nan=1).clip(0.3, 1)


def _index(
    sizes: Mapping[str, np.ndarray], energies: Mapping[str, float], response: np.ndarray
) -> dict[str, Any]:
    """The slope of log size against log energy, weighted by the scatter of the draws."""
    if len(energies) < len(sizes) or len(set(energies.values())) < 2:
        return {"size_index": None, "size_index_error": None}
    x, logs = np.log([[energies[name]] for name in sizes]), [*map(np.log, sizes.values())]
    y = np.array([each[0] for each in logs])
    variances = np.array([each[1:].var(axis=0, ddof=1) for each in logs]) + 1e-12
    x = x - (x / variances).sum(axis=0) / (1 / variances).sum(axis=0)
    factors = x / variances / (x * x / variances).sum(axis=0) / response
    return {
        "size_index": _by_axis((factors * y).sum(axis=0)),
        "size_index_error": _by_axis(np.sqrt((factors**2 * variances).sum(axis=0))),
    }


def _by_axis(values: np.ndarray) -> dict[str, float | None]:
    return {
        axis: float(each) if np.isfinite(each) else None
        for axis, each in zip(AXES, values, strict=True)
    }
