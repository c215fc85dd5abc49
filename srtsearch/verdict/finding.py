"""A reason to doubt an image, as a record. docs/flags.md describes each."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from srtsearch.model.psf import Numbers

UNRELIABLE, NO_NEBULA, CAUTION = "unreliable", "no_nebula", "caution"
# Each name with its gravity, which is the status that it gives a verdict. Gravest first.
GRAVITIES = {
    **dict.fromkeys(("unconverged_fit", "unsteady_image", "unresolved_emission"), UNRELIABLE),
    **dict.fromkeys(("poor_fit", "false_emission"), UNRELIABLE),
    "no_extended_emission": NO_NEBULA,
    **dict.fromkeys(("no_pulse", "doubtful_emission", "local_misfit", "psf_mismatch"), CAUTION),
    **dict.fromkeys(("livetime_unknown", "exposure_mismatch", "counts_lost"), CAUTION),
    **dict.fromkeys(("uncertain_flux", "approximate_psf"), CAUTION),
    **dict.fromkeys(("mu_at_upper_edge", "mu_at_lower_edge", "gamma_at_edge"), CAUTION),
    **dict.fromkeys(("oversmoothed", "unconverged_trials", "incomplete_pairs"), CAUTION),
    "undecided": CAUTION,
}
# With either of these, the image has no nebula to measure.
WITHOUT_NEBULA = {"no_extended_emission", "unresolved_emission"}
# The file of a band's findings. As a mask it hides those with these causes.
REGION_FILE, HIDDEN = "findings.reg", ("star", "gap", "edge", "pile-up", "unknown")


class Place(NamedTuple):
    """An ellipse on the detector's grid, in pixels. `angle` is in degrees from x towards y."""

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
        """The ellipse of their own shape that just holds these."""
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

    A key without a section, other than `source` and `preset`, is each detector's.
    """

    text: str
    key: str | None = None
    value: Any = None


@dataclass(frozen=True)
class Finding:
    """
    Attributes:
        evidence: What was seen, in whole sentences.
        cause: The likely one, as a word.
        change: By what share of the image, in its L2 norm, the cure changed it when it was tried.
    """

    name: str
    evidence: str
    cure: Cure
    cause: str | None = None
    place: Place | None = None
    change: float | None = None

    @property
    def gravity(self) -> str:
        return GRAVITIES[self.name]

    @property
    def is_to_hide(self) -> bool:
        return self.cause in HIDDEN

    def record(self) -> dict[str, Any]:
        """For JSON. Pixels are counted from 1."""
        place = self.place and self.place._replace(y=self.place.y + 1, x=self.place.x + 1)
        return {
            "name": self.name,
            "gravity": self.gravity,
            "cause": self.cause,
            "place": place and {key: round(value, 2) for key, value in place._asdict().items()},
            "evidence": self.evidence,
            "change": self.change,
            "cure": self.cure._asdict(),
        }

    @classmethod
    def of_record(cls, record: Mapping[str, Any]) -> "Finding":
        place = None
        if keys := record["place"]:
            keys = {key: keys[key] for key in Place._fields}
            place = Place(**keys | {"y": keys["y"] - 1, "x": keys["x"] - 1})
        cure = Cure(**record["cure"])
        return cls(
            record["name"], record["evidence"], cure, record["cause"], place, record["change"]
        )


def by_gravity(findings: Iterable[Finding]) -> list[Finding]:
    """Among those that are as grave, what changes the image most comes first."""

    def rank(finding: Finding) -> tuple[int, float]:
        name = _RANKED_AS.get(finding.name, finding.name)
        return list(GRAVITIES).index(name), -(finding.change or 0)

    return sorted(findings, key=rank)


_RANKED_AS = {"local_misfit": "doubtful_emission"}
