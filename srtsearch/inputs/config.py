"""The configuration's schema. docs/configuration.md describes every key."""

import math
from collections.abc import Mapping
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from srtsearch.errors import InputError
from srtsearch.inputs import limits
from srtsearch.inputs.event_config import EventsConfig
from srtsearch.inputs.fields import (
    Data,
    File,
    Files,
    Interval,
    Name,
    Number,
    NumberOrFile,
    NumberPair,
    Position,
    Positive,
    Section,
    Whole,
    as_list,
)
from srtsearch.inputs.text import describe, number
from srtsearch.search.grid import AUTO_MU, Lattice
from srtsearch.search.rules import Rule, Score
from srtsearch.search.trial import Pair

MAX_WEIGHT = 1e12

Weight = Annotated[Number, Field(ge=0, le=MAX_WEIGHT)]
Fraction = Annotated[Number, Field(gt=0, le=1)]


class Source(Position):
    pulsed: bool = True


def _sources(given: Any) -> list[Any] | None:
    """None stands for `auto`, and an empty list for `none`."""
    word = given.lower() if isinstance(given, str) else given
    if word is None or isinstance(word, str):
        if word not in (None, "none", "auto"):
            raise ValueError(f"expected auto, none or a position, got {describe(given)}")
        return None if word == "auto" else []
    return as_list(given)


def _equal_phases(given: Any) -> list[Any]:
    if isinstance(given, str | int | float):
        count = number(given)
        if count != int(count) or not 1 <= count <= limits.PHASES:
            raise ValueError(f"expected a whole number from 1 to {limits.PHASES}, got {count:g}")
        return [(index / count, (index + 1) / count) for index in range(int(count))]
    return as_list(given)


def _disjoint(ranges: tuple[tuple[float, float], ...]) -> tuple[tuple[float, float], ...]:
    """A range may wrap, written as [0.85, 1.1] or as [0.85, 0.1]."""
    ranges = tuple((low, high + 1 if high < low else high) for low, high in ranges)
    for low, high in ranges:
        if not 0 < high - low <= 1 + 1e-9:
            raise ValueError(f"[{low:g}, {high:g}] must span more than 0 and at most 1 turn")
    turns = sorted((low % 1, low % 1 + high - low) for low, high in ranges)
    for (low, high), (next_low, _) in pairwise([*turns, (turns[0][0] + 1, 0.0)]):
        if high > next_low + 1e-9:
            raise ValueError(f"[{low:g}, {high:g}] overlaps the range from {next_low % 1:g}")
    return ranges


Phases = Annotated[
    tuple[NumberPair, ...],
    Field(min_length=1, max_length=limits.PHASES),
    BeforeValidator(_equal_phases),
    AfterValidator(_disjoint),
]


def _one_or_more_ranges(given: Any) -> list[Any]:
    items = as_list(given)
    return items if not items or isinstance(items[0], list | tuple) else [items]


PhaseRanges = Annotated[Phases, BeforeValidator(_one_or_more_ranges)]


class PsfConfig(Section):
    file: File | None = None
    center: NumberPair | None = None
    refine: bool = False
    pulsed: bool = False
    on_phases: PhaseRanges | None = None
    off_phases: PhaseRanges | None = None
    denoise: bool = True
    fwhm: Positive | None = None

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        kinds = [kind for kind in _PSF_OPTIONS if getattr(self, kind)]
        if len(kinds) != 1:
            raise ValueError("give one of file, pulsed: true and fwhm")
        if foreign := self.model_fields_set - _PSF_OPTIONS.keys() - _PSF_OPTIONS[kinds[0]]:
            raise ValueError(f"{min(foreign)} does not go with {kinds[0]}")
        return self


_PSF_OPTIONS = {
    "file": {"center", "refine"},
    "pulsed": {"on_phases", "off_phases", "denoise"},
    "fwhm": {"refine"},
}


def long_psf(given: Any) -> Any:
    """The mapping that `psf: pulsed` or `psf: FILE` is short for."""
    if isinstance(given, Mapping):
        return given
    return {"pulsed": True} if isinstance(given, str) and given == "pulsed" else {"file": given}


class Detector(Section):
    counts: Files | None = None
    events: File | None = None
    psf: Annotated[PsfConfig, BeforeValidator(long_psf)] | None = None
    response: File | None = None
    livetime: Annotated[tuple[Fraction, ...], BeforeValidator(as_list)] = (1.0,)
    exposure: NumberOrFile = 1.0
    background: NumberOrFile = 0.0
    mask: File | None = None

    @model_validator(mode="after")
    def _no_rivals(self) -> Self:
        for rivals in _RIVALS:
            if all(getattr(self, key) is not None for key in rivals):
                raise ValueError(f"give {' or '.join(rivals)}, not both")
        return self

    def overridden(self, other: "Detector") -> "Detector":
        changes = {key: getattr(other, key) for key in other.model_fields_set}
        for rivals in _RIVALS:
            if changes.keys() & rivals:
                changes = dict.fromkeys(rivals) | changes
        return self.model_copy(update=changes)


_RIVALS = [("counts", "events"), ("psf", "response")]


def _overrides(given: Any) -> Any:
    if isinstance(given, Mapping):
        return given
    if not all(isinstance(name, str) for name in as_list(given)):
        raise ValueError("expected a list of detector names, or a mapping of their overrides")
    return {name: {} for name in as_list(given)}


Detectors = Annotated[dict[Name, Detector], Field(min_length=1)]


class BandConfig(Section):
    energy: Interval | None = None
    detectors: Annotated[Detectors, BeforeValidator(_overrides)] | None = None


class LogRange(Section):
    min: Positive = 1e-10
    max: Positive = 1.0
    per_decade: Positive = 1.0

    def values(self) -> list[float]:
        """From `min` upward, ending with `max` even if that is not a whole step away."""
        if self.min > self.max:
            raise ValueError(f"min ({self.min:g}) is above max ({self.max:g})")
        steps = (math.log10(self.max) - math.log10(self.min)) * self.per_decade
        if steps >= limits.GRID_VALUES:
            raise ValueError(f"the range has more than {limits.GRID_VALUES} values")
        count = math.ceil(steps - 1e-6)
        return [*(self.min * 10 ** (k / self.per_decade) for k in range(count)), self.max]


def _axis(given: Any) -> list[Any]:
    return LogRange.model_validate(given).values() if isinstance(given, Mapping) else as_list(given)


def _rounded(values: tuple[float, ...]) -> tuple[float, ...]:
    """A value reached by another range must be the same number, or its trials would repeat."""
    return tuple(sorted({float(f"{value:.10g}") for value in values}))


Axis = Annotated[
    tuple[Weight, ...],
    Field(min_length=1, max_length=limits.GRID_VALUES),
    BeforeValidator(_axis),
    AfterValidator(_rounded),
]
_PAPER_AXIS = _rounded(tuple(LogRange().values()))


def _automatic(given: Any) -> Any:
    return AUTO_MU if isinstance(given, str) and given == "auto" else given


def checked_pair(mu: float, gamma: float) -> Pair:
    weights = []
    for name, given in (("mu", mu), ("gamma", gamma)):
        try:
            weights.append(number(given))
        except ValueError as error:
            raise InputError(f"{name}: {error}") from None
        if not 0 <= weights[-1] <= MAX_WEIGHT:
            raise InputError(f"{name}: must be from 0 to {MAX_WEIGHT:g}, got {weights[-1]:g}")
    return Pair(*weights)


class SearchConfig(Section):
    method: Literal["grid", "bayes"] = "grid"
    mu: Annotated[Axis, BeforeValidator(_automatic)] = _PAPER_AXIS
    gamma: Axis = _PAPER_AXIS
    folds: Annotated[Whole, Field(ge=2, le=limits.FOLDS)] = 5
    seed: Annotated[Whole, Field(ge=0, lt=2**32)] = 0
    budget: Annotated[Whole, Field(ge=1)] = 25
    rule: Rule = "one-se"
    score: Score = "rmse"

    @property
    def lattice(self) -> Lattice:
        return Lattice(self.mu, self.gamma, self.score)

    @model_validator(mode="after")
    def _not_too_many(self) -> Self:
        pairs = len(self.lattice) if self.method == "grid" else min(self.budget, len(self.lattice))
        if pairs * self.folds > limits.TRIALS:
            raise ValueError(
                f"{pairs * self.folds} trials are more than the limit, {limits.TRIALS}"
            )
        return self


class ComputeConfig(Section):
    address: str = "local"
    device: Literal["auto", "cpu", "gpu"] = "auto"
    trials_per_gpu: Annotated[Whole, Field(ge=1, le=64)] = 4
    workers: Annotated[Whole, Field(ge=1)] | None = None


class TrackingConfig(Section):
    uri: str | None = None


class AnalysisConfig(Section):
    axis_angle: Annotated[Number, Field(ge=-360, le=360)] | None = None
    report: bool = True


class Recipe(Section):
    """How a band is fitted, selected and measured, whatever its files were."""

    solver: Literal["newton", "em"] = "newton"
    smoothing: Literal["paper", "adaptive"] = "paper"
    search: SearchConfig = SearchConfig()
    analysis: AnalysisConfig = AnalysisConfig()

    def with_rule(self, rule: str | None) -> Self:
        search = self.search.model_copy(update={"rule": rule or self.search.rule})
        return self.model_copy(update={"search": search})

    def with_axis_angle(self, angle: float) -> Self:
        analysis = self.analysis.model_copy(update={"axis_angle": angle})
        return self.model_copy(update={"analysis": analysis})


class Config(Recipe):
    detectors: Detectors
    name: Name = "sweep"
    source: Annotated[
        Annotated[tuple[Source, ...], Field(max_length=limits.SOURCES)] | None,
        BeforeValidator(_sources),
    ] = None
    phases: Phases | None = None
    margin: Annotated[Whole, Field(ge=0, le=limits.MARGIN)] = 10
    bands: Annotated[dict[Name, BandConfig], Field(min_length=1)] = {"all": BandConfig()}
    events: EventsConfig = EventsConfig()
    preset: Literal["paper", "sharp"] = "paper"
    compute: ComputeConfig = ComputeConfig()
    tracking: TrackingConfig = TrackingConfig()

    @model_validator(mode="before")
    @classmethod
    def _apply_preset(cls, given: Any) -> Any:
        if not isinstance(given, Mapping) or str(given.get("preset")) != "sharp":
            return given
        search = given.get("search") or {}
        if isinstance(search, Mapping):
            search = {"mu": "auto", "gamma": 0, "rule": "paired-se", "score": "deviance", **search}
        return {"smoothing": "adaptive", **given, "search": search}

    @model_validator(mode="after")
    def _consistent_bands(self) -> Self:
        taken = {"sweep.json", "report.html", "projections.png", "projections.pdf"}
        for name, band in self.bands.items():
            if name.casefold() in taken:
                raise ValueError(f"bands: the folder of {name!r} would clash with another name")
            taken.add(name.casefold())
            if unknown := (band.detectors or {}).keys() - self.detectors.keys():
                raise ValueError(
                    f"bands.{name}.detectors: {min(unknown)!r} is not one of the detectors "
                    f"({', '.join(self.detectors)})"
                )
        return self

    def reference_events(self) -> Data | None:
        """The file whose X, Y and clock the `events` section speaks of, the same in all bands."""
        return next((each.events for each in self.detectors.values() if each.events), None)

    def detectors_of(self, band: str) -> dict[str, Detector]:
        """The detectors that take part in a band, with its overrides applied."""
        overrides = self.bands[band].detectors
        if overrides is None:
            return self.detectors
        return {name: self.detectors[name].overridden(each) for name, each in overrides.items()}
