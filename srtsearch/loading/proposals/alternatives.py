"""The alternatives that `init` writes to its own guesses, for the held-out photons to judge."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from srtsearch.analysis.band import CalibratedBand
from srtsearch.calibration.catalogue import APART, candidates
from srtsearch.calibration.field import Field
from srtsearch.calibration.levels import fit_levels
from srtsearch.calibration.target import locate_source
from srtsearch.config.detectors import Detector
from srtsearch.config.schema import Config
from srtsearch.config.values import Data
from srtsearch.data.coordinates import ra_and_dec
from srtsearch.data.position import Position

# A variant costs about as much as the sweep itself. One is not worth that if it moves less than
# this share of the counts beyond the background.
WORTH_A_VARIANT = 0.005


class Alternative(NamedTuple):
    key: str
    value: Any
    comment: str


def proposed_alternatives(
    config: Config, bands: Sequence[CalibratedBand], given: Collection[str]
) -> list[Alternative]:
    """`given` are the dotted keys that the user has set. Those are no guesses, and get none."""
    by_detector: dict[str, dict[str, Alternative]] = {}
    for band in bands:
        for name, each in _of_the_detectors(band, config.detectors_of(band.name)):
            if not any(_sets(key, name, each.key) for key in given):
                by_detector.setdefault(each.key, {})[name] = each
    proposed = []
    for key, own in by_detector.items():
        first = next(iter(own.values()))
        if own == dict.fromkeys(config.detectors, first):
            proposed.append(first._replace(key=f"detectors.*.{key}"))
        elif key == "streak":
            # The others have none as it is.
            proposed.append(first._replace(key="detectors.*.streak"))
        else:
            proposed += [each._replace(key=f"detectors.{name}.{key}") for name, each in own.items()]
    brightest = max(bands, key=lambda band: band.observation.counts.sum())
    if "source" not in given and (peak := _unfitted_peak(brightest)):
        point = {**_as_written(peak, brightest, config), "pulsed": False}
        proposed.append(Alternative("source", ["all", point], "the brightest peak may be a point"))
    return proposed


def _as_written(peak: Position, band: CalibratedBand, config: Config) -> dict[str, float]:
    """For event lists `x` and `y` count the field's pixels, and so would move with the field."""
    if config.reference_events() and (sky := ra_and_dec(band.wcs, peak)):
        return {"ra": round(sky[0], 6), "dec": round(sky[1], 6)}
    y, x = (band.input_index(peak) + 1).round(2).tolist()
    return {"x": x, "y": y}


def _sets(dotted: str, detector: str, key: str) -> bool:
    """Tell whether a key of the user's sets this key of this detector, or a part of it."""
    keys, own = dotted.split("."), ["detectors", detector, key.partition(".")[0]]
    keys = keys[2:] if keys[0] == "bands" else keys
    return keys[:3] == own[: len(keys)]


def _of_the_detectors(
    band: CalibratedBand, detectors: Mapping[str, Detector]
) -> Iterator[tuple[str, Alternative]]:
    calibration = band.calibration
    for index, name in enumerate(band.detectors):
        if index in calibration.streaks:
            yield name, Alternative("streak", "none", "the streak may be the nebula's own")
        pulsed = calibration.found.pulsed_psfs.get(index)
        if pulsed and pulsed.mission:
            mission = {"mission": True, "refine": True}
            yield name, Alternative("psf", mission, "the mission's shape, mended by the pulse")
    yield from _backgrounds(band, detectors)


def _backgrounds(
    band: CalibratedBand, detectors: Mapping[str, Detector]
) -> Iterator[tuple[str, Alternative]]:
    """Only lower ones: the score would take a higher background, and be wrong to."""
    observation, live = band.observation, band.observation.weight.sum(axis=1)
    found = band.calibration.found.backgrounds
    others = {"background": {index: level.low for index, level in found.items()}}
    maps = [i for i, each in enumerate(detectors.values()) if isinstance(each.background, Data)]
    if maps:
        observation = observation.with_all_backgrounds_free()
        levels = fit_levels(observation, ()).backgrounds
        others["background.scale"] = {index: levels[index].value for index in maps}
    signal = observation.counts.sum() - observation.background.sum(axis=(1, 2)) @ live
    low = Alternative("background", "low", "the faintest sky still falls, so it may hold nebula")
    scaled = Alternative("background.scale", "auto", "the map is brighter than the faintest sky")
    for alternative in (low, scaled):
        lower = others.get(alternative.key, {})
        moved = observation.background - observation.with_backgrounds(lower).background
        if moved.sum(axis=(1, 2)) @ live > WORTH_A_VARIANT * abs(signal):
            yield from ((band.detectors[index], alternative) for index in lower)


def _unfitted_peak(band: CalibratedBand) -> Position | None:
    """Return where `source: auto` would put a point, if that is a peak and has no source."""
    observation = band.observation
    curve = band.calibration.found.curve(observation)
    if curve.is_significant:
        return None
    peak, field = locate_source(observation, curve), Field(observation)

    def lies_at_any(places: Sequence[Position]) -> bool:
        return any(peak.distance_to(each) < APART * field.core for each in places)

    if lies_at_any(observation.sources) or not lies_at_any(candidates(field, field.light([]))):
        return None
    return peak
