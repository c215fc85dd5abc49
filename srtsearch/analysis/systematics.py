"""The paper's checks of systematic error: the same photons under slightly other assumptions."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from srtsearch.analysis.axes import COMPASS
from srtsearch.analysis.band import CalibratedBand
from srtsearch.analysis.measurements import frame_of
from srtsearch.calibration.pulsed_psf import with_pulsed_psfs
from srtsearch.data.band import Band
from srtsearch.data.observation import Observation
from srtsearch.errors import InputError
from srtsearch.instrument.response import ConvolutionResponse


@dataclass(frozen=True, eq=False, kw_only=True)
class Variation:
    """One refit. Changes are relative to the nominal fit, and None where they are undefined.

    `image_change` is the relative L2 distance of the nebula, and `shape_change` the same
    once both have the same total. The others are signed.
    """

    band: str
    name: str
    nebula: np.ndarray
    image_change: float
    shape_change: float
    nebula_flux_change: float | None
    source_flux_change: float | None
    minor_fwhm_change: float | None
    major_fwhm_change: float | None


def live_time_variations(band: CalibratedBand, change: float) -> Iterator[tuple[str, Observation]]:
    """A wrong OFF live time leaves some of the nebula in a pulsed PSF. The model's weights stay."""
    observation, pulsed_psfs = band.observation, band.calibration.found.pulsed_psfs
    for sign in (-1, 1) if pulsed_psfs else ():
        weight, same_phases = observation.weight.copy(), {}
        for index, pulsed in pulsed_psfs.items():
            profile = pulsed.profile(observation.counts, observation.weight)
            on, off = (tuple(np.flatnonzero(profile == state).tolist()) for state in (1, 0))
            same_phases[index] = replace(pulsed, on=on, off=off)
            weight[index, list(off)] *= 1 + sign * change
        skewed = with_pulsed_psfs(replace(observation, weight=weight), same_phases)
        yield f"OFF live time {sign * change:+.0%}", replace(skewed, weight=observation.weight)


def axis_variations(band: Band, arcmin: float, loss: float) -> Iterator[tuple[str, Observation]]:
    """The optical axis moved from the source, under the vignetting `1 / (1 + k angle**2)`.

    `loss` is the share of the effective area that is lost 1 arcminute off the axis.
    """
    observation, frame = band.observation, frame_of(band)
    if frame.pixel_arcsec is None:
        return
    pixels = (
        np.indices(observation.response.efficiency.shape)
        - (frame.centre + observation.origin)[:, None, None]
    )
    north, west = np.tensordot(np.linalg.inv(frame.compass), pixels, 1) * frame.pixel_arcsec / 60
    k = loss / (1 - loss)
    for angle in (315, 135, 45, 225):
        up, right = arcmin * np.cos(np.radians(angle)), arcmin * np.sin(np.radians(angle))
        factor = (1 + k * (north**2 + west**2)) / (
            1 + k * ((north - up) ** 2 + (west - right) ** 2)
        )
        varied = replace(observation, response=observation.response.scaled(factor))
        yield f"axis {arcmin:g}′ {COMPASS[angle // 45]}", varied


def with_exposure(observation: Observation, exposure: np.ndarray) -> Observation:
    """Under other exposure maps `[c, Y, X]`."""
    if not isinstance(observation.response, ConvolutionResponse):
        raise InputError(
            "--exposure: a dense response has its exposure built in, so it cannot be replaced"
        )
    response = replace(observation.response, exposure=exposure)
    varied = replace(observation, response=response)
    if (
        observation.mask & (exposure[:, *observation.window] == 0)
    ).any() or not varied.source_efficiency.all():
        raise InputError("--exposure: a map is 0 or NaN where the sweep has good pixels")
    return varied


def relative_change(new: float | None, old: float | None) -> float | None:
    return new / old - 1 if new is not None and old else None
