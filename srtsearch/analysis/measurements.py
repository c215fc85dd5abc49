"""The content of analysis.json. docs/outputs.md describes every key."""

from typing import Any

import numpy as np

from srtsearch.analysis import psf_width
from srtsearch.analysis.axes import Frame, Projection, minor_axis_angle, project
from srtsearch.analysis.checks import goodness_of_fit
from srtsearch.model.response import typical_psfs
from srtsearch.readers.band import Band


def measure(
    band: Band,
    nebula: np.ndarray,
    fluxes: np.ndarray,
    pulsed: np.ndarray,
    expected: np.ndarray,
    axis_angle: float | None,
) -> dict[str, Any]:
    """From the nebula `[y, x]`, the fluxes and their pulsed parts `[s, p]`, and the model."""
    observation, frame = band.observation, frame_of(band)
    angle = minor_axis_angle(nebula, frame) if axis_angle is None else axis_angle
    axes = projections(nebula, frame, angle)
    source = np.average(fluxes.sum(axis=0), weights=np.diff(band.phases)[:, 0])
    good = np.broadcast_to(observation.mask[:, None], expected.shape)
    return {
        "axis_angle": angle,
        "pixel_arcsec": frame.pixel_arcsec,
        "fwhm_pixels": {name: axis.fwhm for name, axis in axes.items()},
        "fwhm_arcsec": {name: _arcsec(axis.fwhm, frame) for name, axis in axes.items()},
        "sides": {name: axis.sides for name, axis in axes.items()},
        "nebula_flux": float(np.nansum(nebula)),
        "source_flux": float(source),
        "source_share": float(source / ((source + np.nansum(nebula)) or 1)),
        "psf": _psfs(band, frame, fluxes),
        "pulse": [
            {"flux": flux.tolist(), "pulsed_flux": part.tolist()}
            for flux, part in zip(fluxes, pulsed, strict=True)
        ],
        "goodness_of_fit": goodness_of_fit(observation.counts[good], expected[good]),
        "projections": {
            name: {"offset_pixels": axis.offsets.tolist(), "brightness": axis.profile.tolist()}
            for name, axis in axes.items()
        },
    }


def frame_of(band: Band) -> Frame:
    """Centred on the first source, or without one on the middle of the field."""
    observation = band.observation
    centre = (np.array(observation.counts.shape[2:]) - 1) / 2
    if observation.sources:
        centre = np.subtract(observation.sources[0], observation.origin)
    return Frame.around(centre, band.wcs)


def projections(nebula: np.ndarray, frame: Frame, angle: float) -> dict[str, Projection]:
    return {"minor": project(nebula, frame, angle), "major": project(nebula, frame, angle + 90)}


def _psfs(band: Band, frame: Frame, fluxes: np.ndarray) -> dict[str, dict[str, float | None]]:
    observation, records = band.observation, {}
    for index, (name, psf) in enumerate(
        zip(band.detectors, typical_psfs(observation.response), strict=True)
    ):
        if not psf.any():
            continue
        y, x = np.unravel_index(psf.argmax(), psf.shape)
        widths = {
            "fwhm": psf_width.fwhm(psf),
            "hpd": psf_width.half_power_diameter(psf, (int(y), int(x))),
        }
        detected = fluxes[:1] @ observation.weight[index] * observation.source_efficiency[:1]
        records[name] = {
            **{f"{key}_pixels": width for key, width in widths.items()},
            **{f"{key}_arcsec": _arcsec(width, frame) for key, width in widths.items()},
            "peak_share": float(psf.max() / psf.sum()),
            "peak_counts": float(detected @ observation.source_images[:1, index].max(axis=(1, 2))),
        }
    return records


def _arcsec(pixels: float | None, frame: Frame) -> float | None:
    return None if pixels is None or frame.pixel_arcsec is None else pixels * frame.pixel_arcsec
