"""What `init` only writes if it shows: a streak, stars to refine a PSF from, and dead pixels.

It calibrates each band once, with all of them on trial, and keeps those that found something.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from srtsearch.analysis.band import CalibratedBand
from srtsearch.calibration.pulse import find_pulse
from srtsearch.config.detectors import Detector, long_psf
from srtsearch.config.writing import Draft, Keys
from srtsearch.readers.cubes import Cubes
from srtsearch.readers.missions import mission_of


class Tentative(NamedTuple):
    """A value for one detector's key. `shows` tells whether it found something in a band."""

    detector: str
    keys: Keys
    value: Any
    comment: str
    shows: Callable[[CalibratedBand, int], bool]

    def shows_in(self, band: CalibratedBand) -> bool:
        is_of_band = self.detector in band.detectors and self.keys[:2] in (
            ("detectors", self.detector),
            ("bands", band.name),
        )
        return is_of_band and self.shows(band, band.detectors.index(self.detector))


def tentative_settings(draft: Draft, band: str, cubes: Cubes) -> Iterator[Tentative]:
    has_pulse = find_pulse(cubes.counts, cubes.weight).is_significant
    for name, image in cubes.images.items():
        if name not in draft.settings["detectors"]:
            continue
        mission = mission_of(image.header)
        if mission is None or mission.frames:
            keys: Keys = ("detectors", name, "streak")
            yield Tentative(name, keys, "auto", "the CCD's readout streak shows", _has_streak)
        for section in (("detectors", name), ("bands", band, "detectors", name)):
            keys = (*section, "mask")
            if keys in draft.comments and draft.get(keys) != "auto":
                masks, comment = [draft.get(keys), "auto"], "the file misses some dead pixels"
                yield Tentative(name, keys, masks, comment, _has_dead_pixels)
            keys = (*section, "psf")
            if keys in draft.comments and not has_pulse:
                psf = long_psf(draft.get(keys))
                if not psf.keys() & {"pulsed", "refine"}:
                    comment = f"{draft.comments[keys]}; the field's stars mend it"
                    yield Tentative(name, keys, {**psf, "refine": "stars"}, comment, _has_stars)


def as_written(
    band: CalibratedBand, cubes: Cubes, detectors: Mapping[str, Detector]
) -> tuple[CalibratedBand, Cubes]:
    """Return both without what these detectors do not ask for, which has changed nothing."""
    calibration = band.calibration
    refines = [bool(each.psf and each.psf.refine) for each in detectors.values()]
    refinements = {i: each for i, each in calibration.found.refinements.items() if refines[i]}
    calibration = replace(calibration, found=replace(calibration.found, refinements=refinements))
    return replace(band, calibration=calibration), replace(cubes, detectors=detectors)


def _has_streak(band: CalibratedBand, detector: int) -> bool:
    return detector in band.calibration.streaks


def _has_dead_pixels(band: CalibratedBand, detector: int) -> bool:
    return band.dead_pixels[detector] > 0


def _has_stars(band: CalibratedBand, detector: int) -> bool:
    refinement = band.calibration.found.refinements.get(detector)
    return bool(refinement and refinement.stars)
