"""The configuration as a whole. docs/configuration.md describes every key."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import (
    BeforeValidator,
    Field,
    ModelWrapValidatorHandler,
    PlainSerializer,
    PlainValidator,
    TypeAdapter,
    ValidationInfo,
    model_validator,
)

from srtsearch import limits
from srtsearch.config.detectors import Detector, Phases
from srtsearch.config.events import EventsConfig, FieldConfig
from srtsearch.config.invocation import Invocation
from srtsearch.config.recipe import COUPLINGS, REVISION, BandRecipe, Recipe
from srtsearch.config.values import (
    Coordinates,
    Data,
    File,
    Interval,
    Name,
    Section,
    Whole,
    as_list,
    dumped,
    pasted_position,
    word,
)
from srtsearch.names import ACROSS_BANDS
from srtsearch.solvers.smoothers import ADAPTIVE, STEERED
from srtsearch.text import describe


class Source(Coordinates):
    pulsed: bool = True


def _sources(given: Any) -> Any:
    """None stands for `auto`, and an empty list for `none`. In a list, `all` comes last."""
    if given is None or (isinstance(given, str) and not pasted_position(given)):
        if word(given) not in (None, "none", "auto", "all"):
            raise ValueError(f"expected auto, all, none or a position, got {describe(given)}")
        return {"auto": None, "all": "all"}.get(word(given) or "none", ())
    items = as_list(given)
    positions = _POSITIONS.validate_python([each for each in items if word(each) != "all"])
    if len(positions) == len(items):
        return positions
    return (*positions, "all") if positions else "all"


_POSITIONS: TypeAdapter[tuple[Source, ...]] = TypeAdapter(
    Annotated[tuple[Source, ...], Field(max_length=limits.SOURCES)]
)


def _overrides(given: Any) -> Any:
    if isinstance(given, Mapping):
        return given
    if not all(isinstance(name, str) for name in as_list(given)):
        raise ValueError("expected a list of detector names, or a mapping of their overrides")
    return {name: {} for name in as_list(given)}


Detectors = Annotated[dict[Name, Detector], Field(min_length=1)]


class GuideFile(Section):
    file: File


def _guide(given: Any, info: ValidationInfo) -> str | GuideFile:
    if isinstance(given, str):
        return given
    keys = given if isinstance(given, Mapping) else {"file": given}
    return GuideFile.model_validate(keys, context=info.context)


class BandConfig(Section):
    energy: Interval | None = None
    guide: Annotated[str | GuideFile, PlainValidator(_guide), PlainSerializer(dumped)] | None = None
    detectors: Annotated[Detectors, BeforeValidator(_overrides)] | None = None

    @property
    def guide_band(self) -> str | None:
        return self.guide if isinstance(self.guide, str) else None

    @property
    def guide_file(self) -> Data | None:
        return self.guide.file if isinstance(self.guide, GuideFile) else None


class ComputeConfig(Section):
    address: str | None = None
    device: Literal["auto", "cpu", "gpu"] = "auto"
    trials_per_gpu: Annotated[Whole, Field(ge=1, le=64)] | None = None
    workers: Annotated[Whole, Field(ge=1)] | None = None
    nodes: Annotated[Whole, Field(ge=1)] | None = None
    wait: Annotated[Whole, Field(ge=0)] = 600


class TrackingConfig(Section):
    uri: str | None = None
    experiment: Annotated[str, Field(min_length=1, max_length=200)] | None = None
    artifacts: Annotated[str, Field(min_length=1)] | None = None


class Origin(NamedTuple):
    """The settings that a configuration was made from, its folder, and its files by name."""

    settings: Mapping[str, Any]
    folder: Path
    files: dict[Any, Data]
    invocation: Invocation | None = None


class Config(Recipe):
    detectors: Detectors
    name: Name = "sweep"
    source: Annotated[
        tuple[Source | Literal["all"], ...] | Literal["all"] | None,
        PlainValidator(_sources),
        PlainSerializer(dumped),
    ] = None
    field: FieldConfig | None = None
    phases: Phases | None = None
    margin: Annotated[Whole, Field(ge=0, le=limits.MARGIN)] = 10
    bands: Annotated[dict[Name, BandConfig], Field(min_length=1)] = {"all": BandConfig()}
    events: EventsConfig = EventsConfig()
    preset: Literal["paper", "sharp"] = "paper"
    compute: ComputeConfig = ComputeConfig()
    tracking: TrackingConfig = TrackingConfig()

    _preset_smooths: bool = False
    _origin: Origin

    @classmethod
    def of(cls, origin: Origin) -> Self:
        context = {"folder": origin.folder, "files": origin.files}
        config = cls.model_validate(origin.settings, context=context)
        config._origin = origin
        return config

    @property
    def origin(self) -> Origin:
        return self._origin

    @model_validator(mode="wrap")
    @classmethod
    def _apply_preset(cls, given: Any, validated: ModelWrapValidatorHandler[Self]) -> Self:
        if not isinstance(given, Mapping) or word(given.get("preset")) != "sharp":
            return validated(given)
        search = given.get("search") or {}
        if isinstance(search, Mapping):
            search = {"mu": "auto", "gamma": 0, "rule": "paired-se", "score": "deviance", **search}
        config = validated({"smoothing": STEERED.name, **given, "search": search})
        config._preset_smooths = "smoothing" not in given
        return config

    @property
    def preset_smooths(self) -> bool:
        """Whether the smoothing is the sharp preset's, and not one that the user has named."""
        return self._preset_smooths

    def smoothing_at(self, revision: int) -> str:
        """The preset means to a stored sweep what it meant when that began."""
        return ADAPTIVE.name if self.preset_smooths and revision < 3 else self.smoothing

    @model_validator(mode="after")
    def _consistent_bands(self) -> Self:
        taken = {"sweep.json", "report.html", "projections.png", "projections.pdf", *ACROSS_BANDS}
        for name, band in self.bands.items():
            if name.casefold() in taken:
                raise ValueError(f"bands: the folder of {name!r} would clash with another name")
            taken.add(name.casefold())
            if unknown := (band.detectors or {}).keys() - self.detectors.keys():
                raise ValueError(
                    f"bands.{name}.detectors: {describe(min(unknown))} is not one of the detectors "
                    f"({', '.join(self.detectors)})"
                )
        return self

    @model_validator(mode="after")
    def _sound_guides(self) -> Self:
        for name in self.bands:
            seen = [name]
            while guide := self.bands[seen[-1]].guide_band:
                if guide not in self.bands:
                    raise ValueError(
                        f"bands.{seen[-1]}.guide: {describe(guide)} is not one of the bands "
                        f"({', '.join(self.bands)}); for an image, write {{file: ...}}"
                    )
                if guide in seen:
                    raise ValueError(f"bands.{guide}.guide: it would guide itself")
                seen.append(guide)
        return self

    def guides_of(self, band: str) -> list[str]:
        """Its guide, that band's guide, and so on."""
        guide = self.bands[band].guide_band
        return [guide, *self.guides_of(guide)] if guide else []

    @model_validator(mode="after")
    def _one_field(self) -> Self:
        if self.field and "field" in self.events.model_fields_set:
            raise ValueError("give field or events.field, not both")
        return self

    @property
    def event_field(self) -> FieldConfig:
        return self.field or self.events.field

    @property
    def named_sources(self) -> tuple[Source, ...] | None:
        """None if they are to be found."""
        if not isinstance(self.source, tuple):
            return None
        return tuple(each for each in self.source if isinstance(each, Source))

    @property
    def finds_stars(self) -> bool:
        return "all" in as_list(self.source)

    def recipe(self, revision: int = REVISION, band: str | None = None) -> BandRecipe:
        """Without its regions and areas, which readers add, and without its variants."""
        own = self.bands[band] if band else BandConfig()
        couplings = (self.search.coupling or COUPLINGS) if own.guide else None
        return BandRecipe.model_construct(
            solver=self.solver,
            smoothing=self.smoothing_at(revision),
            search=self.search.model_copy(update={"coupling": couplings}),
            analysis=self.analysis.model_copy(update={"regions": None}),
            revision=revision,
            energy=own.energy,
            guide=own.guide_band,
        )

    def reference_events(self) -> Data | None:
        """The file whose X, Y and clock the `events` section speaks of, the same in all bands."""
        return next((each.events for each in self.detectors.values() if each.events), None)

    def detectors_of(self, band: str) -> dict[str, Detector]:
        """The detectors that take part in a band, with its overrides applied."""
        overrides = self.bands[band].detectors
        if overrides is None:
            return self.detectors
        return {name: self.detectors[name].overridden(each) for name, each in overrides.items()}
