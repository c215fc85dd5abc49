"""The configuration as a whole. docs/configuration.md describes every key."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from srtsearch import limits
from srtsearch.config.detectors import Detector, Phases
from srtsearch.config.events import EventsConfig
from srtsearch.config.recipe import Recipe
from srtsearch.config.values import (
    Data,
    Interval,
    Name,
    Position,
    Section,
    Whole,
    as_list,
)
from srtsearch.text import describe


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


class ComputeConfig(Section):
    address: str = "local"
    device: Literal["auto", "cpu", "gpu"] = "auto"
    trials_per_gpu: Annotated[Whole, Field(ge=1, le=64)] = 4
    workers: Annotated[Whole, Field(ge=1)] | None = None


class TrackingConfig(Section):
    uri: str | None = None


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
