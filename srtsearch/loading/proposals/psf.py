"""The PSF that `init` proposes for a detector."""

from pathlib import Path
from typing import Any

import numpy as np

from srtsearch.calibration.extent import source_width
from srtsearch.calibration.pulse import SIGNIFICANT, LightCurve, find_pulse
from srtsearch.config.values import Data
from srtsearch.config.writing import data_name
from srtsearch.messages import tell_notes
from srtsearch.readers.cubes import Cubes
from srtsearch.readers.fits_file import read_image
from srtsearch.readers.missions import mission_of
from srtsearch.readers.psfs.image import peak_and_middle
from srtsearch.readers.psfs.reading import calibration_kind
from srtsearch.readers.sky import pixel_arcsec

# In pixels, for a field with no point source; and a usual half-power diameter over the FWHM.
STAND_IN_FWHM, STAND_IN_WINGS = 2.5, 1.5
OFF_CENTRE = 0.2


class PsfProposer:
    """For the detectors of one band. It `may_pulse` if an ephemeris could be added later."""

    def __init__(self, cubes: Cubes, may_pulse: bool, config: Path) -> None:
        self._cubes, self._config = cubes, config
        self._curve = find_pulse(cubes.counts, cubes.weight)
        self._refine: dict[str, Any] = {}
        self._why = ""
        if self._curve.sigmas >= SIGNIFICANT:
            self._refine, self._why = {"refine": True}, "; the pulse mends it"
        elif may_pulse:
            self._refine, self._why = {"refine": "auto"}, "; a pulse or the field's stars mend it"

    def propose(self, detector: str, file: Data | None) -> tuple[Any, str]:
        """The value of `psf`, and a comment on it."""
        cubes, index = self._cubes, list(self._cubes.images).index(detector)
        if file:
            keys = {"file": data_name(file, self._config), **_centre(file), **self._refine}
            return keys, f"as calibrated{self._why}"
        own = LightCurve.of(cubes.counts[[index]], cubes.weight[[index]], self._curve.focus)
        image = cubes.images[detector]
        mission, scale = mission_of(image.header), pixel_arcsec(image.wcs)
        # The pulsar shows the PSF of its own place only.
        varies = mission and mission.off_axis and scale is not None
        if min(own.sigmas, self._curve.sigmas) >= SIGNIFICANT and not varies:
            return "pulsed", "the pulsar's ON image minus its OFF image"
        if mission and mission.psf and scale is not None:
            psf = {"mission": True, **self._refine} if self._refine else "mission"
            return psf, f"the mission's usual shape{self._why}"
        measured = source_width(image.values.sum(axis=0))
        fwhm, unit = measured or STAND_IN_FWHM, ""
        if scale is not None:
            fwhm, unit = fwhm * scale[1], "_arcsec"
        widths = {f"fwhm{unit}": fwhm, f"hpd{unit}": fwhm * STAND_IN_WINGS}
        origin = "from the brightest source" if measured else "a guess"
        note = "no source is shown to be a point, so it is a guess"
        if measured:
            note = "it is as wide as the sharpest bright source, which is taken for a point"
        tell_notes("init", [f"detectors.{detector}.psf: none is known here; {note}"])
        keys = {key: float(f"{width:.3g}") for key, width in widths.items()} | self._refine
        if not measured:
            keys["guess"] = True
        return keys, f"{origin}: REPLACE it with a file{self._why}"


def _centre(file: Data) -> dict[str, Any]:
    """The core's middle, where the brightest pixel misses it, so that detectors line up."""
    if calibration_kind(file):
        return {}
    values = np.nan_to_num(read_image(file).values)
    if values.ndim > 2:
        return {}
    peak, middle = peak_and_middle(values)
    if np.abs(peak - middle).max() <= OFF_CENTRE:
        return {}
    return {"center": (middle[::-1] + 1).round(2).tolist()}
