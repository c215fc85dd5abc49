"""A band's counts, from images or events, on one grid and with their weights."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from srtsearch import limits
from srtsearch.config.detectors import Detector
from srtsearch.config.schema import Config
from srtsearch.config.values import Data
from srtsearch.errors import InputError
from srtsearch.readers.events.binning import PHASE_COLUMNS, Binned, Binner
from srtsearch.readers.events.file import EventFile
from srtsearch.readers.events.grid import EventGrid, make_grid
from srtsearch.readers.fits_file import Image
from srtsearch.readers.images.counts import read_counts
from srtsearch.readers.sky import check_alignment, check_same_size

DEFAULT_PHASES = 10


@dataclass(frozen=True, eq=False)
class Cubes:
    """
    Attributes:
        images: Each detector's counts `[p, y, x]`, which may hold NaN.
        detectors: Their settings in this band.
        phases: The low and high edge of each phase, `[p, 2]`.
        weight: Phase width times live fraction, `[c, p]`.
        notes: What the user should know about how they were read.
    """

    images: Mapping[str, Image]
    detectors: Mapping[str, Detector]
    phases: np.ndarray
    weight: np.ndarray
    notes: tuple[str, ...]

    @property
    def first(self) -> Image:
        return next(iter(self.images.values()))

    def only(self, names: Sequence[str]) -> "Cubes":
        return replace(
            self,
            images={name: self.images[name] for name in names},
            detectors={name: self.detectors[name] for name in names},
            weight=self.weight[[list(self.images).index(name) for name in names]],
        )


class CubeReader:
    """Bands share their event files and their grid, so those are found once."""

    def __init__(self, config: Config) -> None:
        self._config, self._open = config, cache(EventFile)
        self._grids: dict[Data, tuple[EventGrid, list[str]]] = {}

    def read(self, band: str) -> Cubes:
        config = self._config
        detectors, notes = config.detectors_of(band), list[str]()
        for key, detector in detectors.items():
            if detector.counts is None and detector.events is None:
                raise InputError(
                    f"detectors.{key}: has no counts for band {band}; give 'counts' or 'events'"
                )
        read = {key: read_counts(each.counts) for key, each in detectors.items() if each.counts}
        lists = {key: self._open(each.events) for key, each in detectors.items() if each.events}
        phases = _phases(config, read, lists)
        binned = self._bin(band, lists, phases, notes) if lists else {}
        if config.bands[band].energy and not lists:
            notes.append(
                f"bands.{band}.energy only selects from event lists; images are used whole"
            )

        images = {key: read[key] if key in read else binned[key].cube for key in detectors}
        first = next(iter(images.values()))
        for image in images.values():
            check_same_size(image, first)
            if len(image.values) != len(phases):
                origin = "are given" if config.phases else f"are in {first.name}"
                raise InputError(
                    f"phases: {len(phases)} {origin}, but the shape of {image.name} "
                    f"has {len(image.values)}"
                )
            if note := check_alignment(image, first):
                notes.append(note)
        weight = np.array(
            [_weight(key, each, phases, binned.get(key)) for key, each in detectors.items()]
        )
        return Cubes(
            images, _with_durations(detectors, binned, notes), phases, weight, tuple(notes)
        )

    def _bin(
        self, band: str, lists: Mapping[str, EventFile], phases: np.ndarray, notes: list[str]
    ) -> dict[str, Binned]:
        config, field = self._config, self._config.events.field
        if len(lists) * len(phases) * math.prod(field.size) > limits.CUBE_VALUES:
            raise InputError(
                f"events.field.size: detectors x phases x pixels exceed {limits.CUBE_VALUES}"
            )
        reference = self._open(config.reference_events() or next(iter(lists.values())).data)
        if reference.data not in self._grids:
            self._grids[reference.data] = make_grid(field, reference, said := list[str]()), said
        grid, said = self._grids[reference.data]
        notes += said
        binner = Binner(config.events, reference, grid, phases, config.bands[band].energy)
        return {key: binner.bin(events, notes) for key, events in lists.items()}


def _phases(
    config: Config, read: Mapping[str, Image], lists: Mapping[str, EventFile]
) -> np.ndarray:
    if config.phases:
        return np.array(config.phases)
    if read:
        count = len(next(iter(read.values())).values)
    else:
        pulsed = config.events.ephemeris or any(
            each.find(*PHASE_COLUMNS) for each in lists.values()
        )
        count = DEFAULT_PHASES if pulsed else 1
    return (np.arange(count)[:, None] + [0, 1]) / count


def _weight(key: str, detector: Detector, phases: np.ndarray, binned: Binned | None) -> np.ndarray:
    if len(detector.livetime) not in (1, len(phases)):
        raise InputError(
            f"detectors.{key}.livetime: expected one number or {len(phases)}, one per phase, "
            f"got {len(detector.livetime)}"
        )
    return (phases[:, 1] - phases[:, 0]) * detector.livetime * (binned.coverage if binned else 1)


def _with_durations(
    detectors: Mapping[str, Detector], binned: Mapping[str, Binned], notes: list[str]
) -> Mapping[str, Detector]:
    """Unless the user sets exposures, lists of unequal length get theirs from their good time."""
    seconds = np.array([each.seconds for each in binned.values()])
    given = any("exposure" in each.model_fields_set for each in detectors.values())
    if (
        given
        or len(binned) < len(detectors)
        or not seconds.all()
        or np.ptp(seconds) < 0.002 * seconds[0]
    ):
        return detectors
    ratios = dict(zip(binned, (seconds / seconds[0]).tolist(), strict=True))
    notes.append(
        "exposure, from the good time: " + ", ".join(f"{k} {v:.4g}" for k, v in ratios.items())
    )
    return {
        key: each.model_copy(update={"exposure": ratios[key]}) for key, each in detectors.items()
    }
