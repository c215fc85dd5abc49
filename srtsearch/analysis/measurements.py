"""The content of analysis.json. docs/outputs.md describes every key."""

from typing import Any

import numpy as np
from scipy import ndimage

from srtsearch.analysis import psf_width
from srtsearch.analysis.axes import Frame, Projection, minor_axis_angle, project
from srtsearch.analysis.band import CalibratedBand, calibration_record
from srtsearch.data.band import Band
from srtsearch.data.coordinates import ra_and_dec
from srtsearch.verdict.goodness import goodness_of_fit


def measure(
    band: CalibratedBand,
    nebula: np.ndarray,
    fluxes: np.ndarray,
    pulsed: np.ndarray,
    expected: np.ndarray,
    axis_angle: float | None,
    resolution: float | None,
    has_nebula: bool,
) -> dict[str, Any]:
    """From the nebula `[y, x]`, the fluxes and their pulsed parts `[s, p]`, and the model."""
    observation, frame = band.observation, frame_of(band)
    total = float(np.nansum(nebula[observation.observed]))
    nebula = within_field(band, nebula)
    angle = minor_axis_angle(nebula, frame) if axis_angle is None else axis_angle
    axes = projections(nebula, frame, angle)
    is_bounded = has_nebula and fades_within(nebula)
    sizes = {name: axis.fwhm if is_bounded else None for name, axis in axes.items()}
    means = np.average(fluxes, axis=1, weights=np.diff(band.phases)[:, 0])
    source = means.sum()
    good = np.broadcast_to(observation.mask[:, None], expected.shape)
    return {
        "axis_angle": angle,
        "pixel_arcsec": frame.pixel_arcsec,
        "fwhm_pixels": sizes,
        "fwhm_arcsec": {name: _arcsec(size, frame) for name, size in sizes.items()},
        "resolution_pixels": resolution,
        "resolution_arcsec": _arcsec(resolution, frame),
        "counts": {"observed": int(observation.counts.sum()), "model": float(expected[good].sum())},
        "sides": {name: axis.sides for name, axis in axes.items()},
        "nebula_flux": total,
        "source_flux": float(source),
        "source_share": float(source / ((source + total) or 1)),
        "nebula_share": total / ((source + total) or 1),
        "sources": _sources(band, fluxes, means),
        "calibration": calibration_record(band),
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


def within_field(band: Band, nebula: np.ndarray) -> np.ndarray:
    """NaN beyond the observed field."""
    return np.where(band.observation.in_field, nebula, np.nan)


def frame_of(band: Band) -> Frame:
    """Centred on the first source, or without one on the middle of the field."""
    observation = band.observation
    centre = (np.array(observation.counts.shape[2:]) - 1) / 2
    if observation.sources:
        centre = np.array(observation.sources[0])
    return Frame.around(centre, band.wcs)


def projections(nebula: np.ndarray, frame: Frame, angle: float) -> dict[str, Projection]:
    return {"minor": project(nebula, frame, angle), "major": project(nebula, frame, angle + 90)}


def fades_within(nebula: np.ndarray) -> bool:
    """Otherwise a projection's half maximum would only trace the edge of the field."""
    seen = np.isfinite(nebula)
    rim = seen & ~ndimage.binary_erosion(seen)
    return bool(np.median(nebula[rim]) < np.nanmax(nebula) / 2)


def _sources(band: Band, fluxes: np.ndarray, means: np.ndarray) -> list[dict[str, Any]]:
    observation = band.observation
    records = []
    for index, (_, stamp) in enumerate(observation.stamps):
        place = np.array(band.source_places[index])
        (y, x), (input_y, input_x) = place + 1, band.input_index(place) + 1
        ra, dec = ra_and_dec(band.wcs, place) or (None, None)
        counts = stamp.clip(min=0).sum(axis=(1, 2)) @ observation.weight @ fluxes[index]
        records.append(
            {
                "x": round(float(x), 4),
                "y": round(float(y), 4),
                "input_x": round(float(input_x), 4) if band.cut else None,
                "input_y": round(float(input_y), 4) if band.cut else None,
                "ra": ra,
                "dec": dec,
                "flux": float(means[index]),
                "counts": float(counts),
                "blur": observation.blurs.get(index, 0.0),
                "pulsed": index not in observation.steady and len(band.phases) > 1,
            }
        )
    return records


def _psfs(band: Band, frame: Frame, fluxes: np.ndarray) -> dict[str, dict[str, float | None]]:
    observation, records = band.observation, {}
    near = next(map(observation.on_sky, observation.sources), None)
    for index, name in enumerate(band.detectors):
        if not (psf := observation.response.own_psf(index, near)).any():
            continue
        peak = np.unravel_index(psf.argmax(), psf.shape)
        widths = {"fwhm": psf_width.fwhm(psf), "hpd": psf_width.half_power_diameter(psf, peak)}
        detected = fluxes[:1] @ observation.weight[index] * observation.source_efficiency[:1]
        records[name] = {
            **{f"{key}_pixels": width for key, width in widths.items()},
            **{f"{key}_arcsec": _arcsec(width, frame) for key, width in widths.items()},
            "peak_share": float(psf.max() / psf.sum()),
            "peak_counts": float(detected[0] * observation.source_image(0)[index].max())
            if len(detected)
            else 0.0,
        }
    return records


def _arcsec(pixels: float | None, frame: Frame) -> float | None:
    return None if pixels is None or frame.pixel_arcsec is None else pixels * frame.pixel_arcsec
