"""What a band's counts show before any deconvolution."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from astropy.wcs import WCS

from srtsearch.calibration.pulse import LightCurve
from srtsearch.calibration.pulsed_psf import PulsedPsf
from srtsearch.readers.cubes import Cubes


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
    """

    band: str
    phases: np.ndarray
    counts: Mapping[str, np.ndarray]
    curve: LightCurve
    profile: np.ndarray
    images: Mapping[str, np.ndarray]
    wcs: WCS | None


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
