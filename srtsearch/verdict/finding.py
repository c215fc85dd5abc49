"""A reason to doubt an image, as a record. docs/flags.md describes each."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import StrEnum
from typing import Any, NamedTuple

import numpy as np

from srtsearch.instrument.psf import Numbers

UNRELIABLE, NO_NEBULA, CAUTION = "unreliable", "no_nebula", "caution"
# With either of these, the image has no nebula to measure.
WITHOUT_NEBULA = {"no_extended_emission", "unresolved_emission"}
# The file of a band's findings, which can also serve as a mask.
REGION_FILE = "findings.reg"


class Cause(StrEnum):
    STAR = "star"
    GAP = "gap"
    EDGE = "edge"
    HOT_PIXEL = "hot pixel"
    STREAK = "streak"
    PILE_UP = "pile-up"
    PSF = "psf"
    BACKGROUND = "background"
    POINTING = "pointing"
    SMOOTHING = "smoothing"
    UNKNOWN = "unknown"


class Place(NamedTuple):
    """An ellipse on the field's grid, in pixels. `angle` is in degrees from x towards y."""

    y: float
    x: float
    major: float
    minor: float
    angle: float = 0.0

    @classmethod
    def around(cls, index: Numbers, radius: float) -> "Place":
        return cls(float(index[0]), float(index[1]), float(radius), float(radius))

    @classmethod
    def covering(cls, pixels: np.ndarray) -> "Place":
        """Return the ellipse that has the shape of these pixels, and just holds them."""
        points = np.argwhere(pixels)
        offsets = points - points.mean(axis=0)
        variances, axes = np.linalg.eigh(offsets.T @ offsets / len(points) + np.eye(2) / 4)
        reach = np.sqrt(((offsets @ axes) ** 2 / variances).sum(axis=1).max())
        minor, major = (reach * np.sqrt(variances) + 1).tolist()
        y, x = points.mean(axis=0).tolist()
        return cls(y, x, major, minor, float(np.degrees(np.arctan2(*axes[:, 1])) % 180))

    def pixels(self, shape: Numbers) -> np.ndarray:
        y, x = np.arange(shape[0])[:, None] - self.y, np.arange(shape[1]) - self.x
        cos, sin = np.cos(np.radians(self.angle)), np.sin(np.radians(self.angle))
        return np.hypot((x * cos + y * sin) / self.major, (y * cos - x * sin) / self.minor) <= 1


class Cure(NamedTuple):
    """What to do, in a sentence; and as the configuration's key and value, if it comes to that.

    A key without a section, other than `source` and `preset`, is each detector's. A source that
    is `on_trial` could as well do harm, so it is left to the held-out photons, as an alternative.
    """

    text: str
    key: str | None = None
    value: Any = None
    on_trial: bool = False


@dataclass(frozen=True)
class Symptom:
    """What a check has seen.

    Attributes:
        evidence: What was seen, in whole sentences.
        cause: The likely one.
        change: By what share of the image, in its L2 norm, the cure changed it when it was tried.
    """

    evidence: str
    cure: Cure
    cause: Cause | None = None
    place: Place | None = None
    change: float | None = None

    @property
    def is_to_hide(self) -> bool:
        return self.cure.value == REGION_FILE

    def record(self) -> dict[str, Any]:
        """Return it for JSON, with pixels counted from 1."""
        place = self.place and self.place._replace(y=self.place.y + 1, x=self.place.x + 1)
        return {
            "cause": self.cause and self.cause.value,
            "place": place and {key: round(value, 2) for key, value in place._asdict().items()},
            "evidence": self.evidence,
            "change": self.change,
            "cure": self.cure._asdict(),
        }

    @classmethod
    def of_record(cls, record: Mapping[str, Any]) -> "Symptom":
        place = None
        if keys := record["place"]:
            keys = {key: keys[key] for key in Place._fields}
            place = Place(**keys | {"y": keys["y"] - 1, "x": keys["x"] - 1})
        cause = Cause(record["cause"]) if record["cause"] else None
        return Symptom(record["evidence"], Cure(**record["cure"]), cause, place, record["change"])


@dataclass(frozen=True, kw_only=True)
class Finding(Symptom):
    """A symptom with the name and the gravity of its check. The gravity is a verdict's status."""

    name: str
    gravity: str

    def record(self) -> dict[str, Any]:
        return {"name": self.name, "gravity": self.gravity, **super().record()}

    @classmethod
    def of_record(cls, record: Mapping[str, Any]) -> "Finding":
        symptom = Symptom.of_record(record)
        return cls(**vars(symptom), name=record["name"], gravity=record["gravity"])
