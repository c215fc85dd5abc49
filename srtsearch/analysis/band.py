"""A band that is ready to fit, and its calibration as analysis.json has it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from srtsearch.calibration.calibration import Calibration
from srtsearch.calibration.levels import Level
from srtsearch.calibration.refine import Refinement
from srtsearch.data.band import Band
from srtsearch.verdict import words
from srtsearch.verdict.finding import Symptom


@dataclass(frozen=True, eq=False)
class CalibratedBand(Band):
    """A band whose observation has been calibrated.

    Attributes:
        calibration: How that was done, and what it found.
        symptoms: What the input itself gives as reasons for doubt, by the name of their check.
    """

    calibration: Calibration = field(default_factory=Calibration)
    symptoms: Mapping[str, Symptom] = field(default_factory=dict)

    @property
    def flags(self) -> dict[str, str]:
        return {name: words.message(each, self.place) for name, each in self.symptoms.items()}


def calibration_record(band: CalibratedBand) -> dict[str, Any]:
    """Return the calibration for JSON. A sweep of format 1 kept too little to tell."""
    calibration = band.calibration
    if not calibration.instruments:
        return {}
    curve = calibration.found.curve(band.observation)
    pulse = {"chi2": float(curve.chi2), "sigmas": curve.sigmas}
    return {
        "pulse": pulse if len(band.phases) > 1 else None,
        "detectors": {name: _detector_record(band, i) for i, name in enumerate(band.detectors)},
        "shifts": [list(shift) for shift in calibration.shifts],
        "may_pile_up": calibration.may_pile_up,
    }


def streak_record(band: CalibratedBand, detector: int) -> dict[str, float] | None:
    """Return the streak's share of the counts, and its angle in degrees from x towards y."""
    observation, streak = band.observation, band.calibration.streaks.get(detector)
    if streak is None or observation.streak is None:
        return None
    counts = observation.streak[detector].sum() * observation.weight[detector].sum()
    return {
        "share": float(counts / observation.counts[detector].sum()),
        "angle": float((90 - np.degrees(streak.angle)) % 180),
    }


def _detector_record(band: CalibratedBand, index: int) -> dict[str, Any]:
    observation, found = band.observation, band.calibration.found
    instrument, change = band.calibration.instruments[index], found.refinements.get(index)
    level = found.backgrounds.get(index)
    background = observation.plain_background[index].sum() / observation.coverage[index].sum()
    return {
        "psf": instrument.psf,
        "refined": change and _refinement_record(change, has_wings=index in found.pulsed_psfs),
        "livetime": list(instrument.livetime),
        "livetime_origin": instrument.livetime_origin,
        "background": float(background),
        "streak": streak_record(band, index),
        "background_found": index in observation.free_backgrounds,
        "background_level": level and _level_record(level, index in observation.background_maps),
        "exposure": found.exposures.get(index, instrument.exposure),
        "exposure_found": index in found.exposures,
        "gaps_sought": instrument.gaps_sought,
        "has_halves": instrument.has_halves,
    }


def _level_record(level: Level, is_of_map: bool) -> dict[str, Any]:
    return {
        "kind": "scale" if is_of_map else "per pixel",
        "value": level.value,
        "range": [level.low, level.high],
        "sky": "around the field" if level.is_outside else "in the field",
    }


def _refinement_record(change: Refinement, has_wings: bool) -> dict[str, Any]:
    record = {"x": change.x, "y": change.y, "blur": change.blur, "wings": has_wings}
    if change.stars is None:
        return record
    ellipse = change.ellipse._asdict() if any(change.oval) else None
    return record | {"stars": change.stars, "ellipse": ellipse}
