"""What a band's counts show before any deconvolution."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from astropy.wcs import WCS

from srtsearch.analysis.band import CalibratedBand
from srtsearch.calibration.pulse import LightCurve
from srtsearch.calibration.pulsed_psf import PulsedPsf
from srtsearch.data.surroundings import Cells
from srtsearch.readers.cubes import Cubes


class BackgroundSky(NamedTuple):
    """The sky that has given a detector's background.

    Attributes:
        counts: Per pixel of the field, on those pixels or on coarser cells; NaN where masked.
        used: Which of them were taken for empty sky.
        extent: Their left, right, lower and upper edge, as indices of the field.
    """

    counts: np.ndarray
    used: np.ndarray
    extent: tuple[float, float, float, float]


@dataclass(frozen=True, eq=False)
class QuickLook:
    """
    Attributes:
        band: The band's name.
        phases: The low and high edge of each phase, `[p, 2]`.
        counts: Each detector's counts per phase.
        curve: The folded light curve: `rate`, `error`, `chi2` and `sigmas`.
        profile: 1 for the ON phases, 0 for the OFF phases, NaN for the others.
        images: "total", and with several phases "on", "off" and "difference". These three are
            divided by their weights, and all are summed over the detectors.
        wcs: The images' coordinates, if there are any.
        background_skies: By detector, where its background was found, if it was.
    """

    band: str
    phases: np.ndarray
    counts: Mapping[str, np.ndarray]
    curve: LightCurve
    profile: np.ndarray
    images: Mapping[str, np.ndarray]
    wcs: WCS | None
    background_skies: Mapping[str, BackgroundSky] = field(default_factory=dict)


def quick_look(band: str, cubes: Cubes, curve: LightCurve, on_and_off: PulsedPsf) -> QuickLook:
    counts = cubes.counts
    images, profile = {"total": counts.sum(axis=(0, 1))}, np.full(len(cubes.phases), np.nan)
    if len(cubes.phases) > 1:
        profile = on_and_off.profile(counts, cubes.weight)
        for name, chosen in (("on", profile == 1), ("off", profile == 0)):
            weight = cubes.weight[:, chosen].sum(axis=1)[:, None, None]
            images[name] = (counts[:, chosen].sum(axis=1) / weight).sum(axis=0)
        images["difference"] = images["on"] - images["off"]
    per_phase = dict(zip(cubes.images, counts.sum(axis=(2, 3)).astype(int), strict=True))
    return QuickLook(band, cubes.phases, per_phase, curve, profile, images, cubes.first.wcs)


def background_skies(band: CalibratedBand) -> dict[str, BackgroundSky]:
    observation, skies = band.observation, {}
    for index, level in band.calibration.found.backgrounds.items():
        assert level.sky is not None
        seen, area = observation.counts[index].sum(axis=0), observation.coverage[index]
        step, corner = 1, 0
        if level.is_outside:
            cells, around = Cells(observation.shape), observation.surroundings[index]
            y, x = np.indices(observation.shape)
            is_outside = around.area > 0
            seen = np.where(is_outside, around.counts, cells.summed(y, x, seen))
            area = np.where(is_outside, around.area, cells.summed(y, x, area))
            step, corner = cells.step, -cells.reach
        top, right = corner - 0.5 + step * np.array(seen.shape)
        counts = seen / np.where(area > 0, area, np.nan)
        extent = (corner - 0.5, right, corner - 0.5, top)
        skies[band.detectors[index]] = BackgroundSky(counts, level.sky, extent)
    return skies
