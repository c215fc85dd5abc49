"""The configuration's keys for a detector, its PSF, and ranges of phase."""

import math
from collections.abc import Mapping
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainSerializer,
    PlainValidator,
    TypeAdapter,
    ValidationError,
    ValidationInfo,
    model_validator,
)

from srtsearch import limits
from srtsearch.config.values import (
    Coordinates,
    Data,
    File,
    Files,
    Interval,
    Number,
    NumberOrFile,
    NumberPair,
    Positive,
    Section,
    Whole,
    as_list,
    dumped,
    number_or_data,
    word,
)
from srtsearch.text import describe, number

Fraction = Annotated[Number, Field(gt=0, le=1)]


def _equal_phases(given: Any) -> list[Any]:
    if isinstance(given, str | int | float):
        count = number(given)
        if count != int(count) or not 1 <= count <= limits.PHASES:
            raise ValueError(f"expected a whole number from 1 to {limits.PHASES}, got {count:g}")
        return [(index / count, (index + 1) / count) for index in range(int(count))]
    return as_list(given)


def disjoint(ranges: tuple[tuple[float, float], ...]) -> tuple[tuple[float, float], ...]:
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
    AfterValidator(disjoint),
]


def _one_or_more_ranges(given: Any) -> list[Any]:
    items = as_list(given)
    return items if not items or isinstance(items[0], list | tuple) else [items]


PhaseRanges = Annotated[Phases, BeforeValidator(_one_or_more_ranges)]


def _switch_or_word(given: Any) -> Any:
    return word(given) if word(given) in ("auto", "stars") else _switch(given)


def _switch_or_name(given: Any) -> Any:
    try:
        return _switch(given)
    except ValueError:
        if name := word(given):
            return name
        raise


def _switch(given: Any) -> bool:
    try:
        return TypeAdapter(bool).validate_python(given)
    except ValidationError:
        raise ValueError(f"expected true or false, got {describe(given)}") from None


class PlacedFile(Section):
    file: File
    at: Coordinates | None = None


def _placed_files(given: Any) -> list[Any]:
    items = given if isinstance(given, list | tuple) else [given]
    return [each if isinstance(each, Mapping) else {"file": each} for each in items]


class Axis(Coordinates):
    roll: Number | None = None


class PsfConfig(Section):
    file: File | None = None
    files: (
        Annotated[
            tuple[PlacedFile, ...],
            Field(min_length=1, max_length=limits.PSF_FILES),
            BeforeValidator(_placed_files),
        ]
        | None
    ) = None
    center: NumberPair | None = None
    plane: Annotated[Whole, Field(ge=1)] | None = None
    refine: Annotated[bool | Literal["auto", "stars"], BeforeValidator(_switch_or_word)] = False
    pulsed: bool = False
    on_phases: PhaseRanges | None = None
    off_phases: PhaseRanges | None = None
    denoise: bool | None = None
    mission: Annotated[bool | str, BeforeValidator(_switch_or_name)] = False
    fwhm: Positive | None = None
    hpd: Positive | None = None
    fwhm_arcsec: Positive | None = None
    hpd_arcsec: Positive | None = None
    guess: bool = False

    @property
    def denoised(self) -> bool:
        return self.pulsed if self.denoise is None else self.denoise

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        kinds = [kind for kind in _PSF_OPTIONS if getattr(self, kind)]
        if len(kinds) != 1:
            raise ValueError("give one of file, files, pulsed, mission, fwhm and fwhm_arcsec")
        if foreign := self.model_fields_set - _PSF_OPTIONS.keys() - _PSF_OPTIONS[kinds[0]]:
            raise ValueError(f"{min(foreign)} does not go with {kinds[0]}")
        if (self.hpd or self.hpd_arcsec or math.inf) < (self.fwhm or self.fwhm_arcsec or 0):
            raise ValueError("the half-power diameter cannot be less than the FWHM")
        if self.denoise == self.pulsed:
            # Saying the default must not make it another sweep.
            object.__setattr__(self, "denoise", None)
        return self


_PSF_OPTIONS = {
    "file": {"center", "plane", "refine", "denoise"},
    "files": {"plane", "refine", "denoise"},
    "pulsed": {"on_phases", "off_phases", "denoise"},
    "mission": {"refine"},
    "fwhm": {"hpd", "refine", "guess"},
    "fwhm_arcsec": {"hpd_arcsec", "refine", "guess"},
}


def long_psf(given: Any) -> Any:
    """The mapping that `psf: pulsed`, `psf: mission` or `psf: FILE` is short for."""
    if isinstance(given, Mapping):
        return given
    if isinstance(given, list | tuple):
        return {"files": given}
    return {word(given): True} if word(given) in ("pulsed", "mission") else {"file": given}


class MeanLiveTime(Section):
    mean: Fraction


class EmptySky(Section):
    region: File


def _scale(given: Any) -> Any:
    if word(given) in ("auto", "exposure"):
        return word(given)
    return (_RANGE if isinstance(given, list | tuple) else _POSITIVE).validate_python(given)


_RANGE: TypeAdapter[tuple[float, float]] = TypeAdapter(Interval)
_POSITIVE: TypeAdapter[float] = TypeAdapter(Positive)
Scale = Annotated[
    float | tuple[float, float] | Literal["auto", "exposure"],
    PlainValidator(_scale),
    PlainSerializer(dumped),
]


class ScaledBackground(Section):
    """A map or a blank-sky list. By default a map is taken as it is, and a list by exposure."""

    file: File | None = None
    events: File | None = None
    scale: Scale | None = None

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if bool(self.file) == bool(self.events):
            raise ValueError("give one of file, events and region")
        if self.file and (self.scale == "exposure" or isinstance(self.scale, tuple)):
            raise ValueError("a map's scale is a number or auto")
        return self


def _live_time(given: Any) -> Any:
    if isinstance(given, Mapping):
        return MeanLiveTime.model_validate(given)
    return "auto" if word(given) == "auto" else _FRACTIONS.validate_python(as_list(given))


def _background(given: Any, info: ValidationInfo) -> Any:
    if isinstance(given, Mapping):
        kind = EmptySky if "region" in given else ScaledBackground
        return kind.model_validate(given, context=info.context)
    return "low" if word(given) == "low" else number_or_data(given, info)


_FRACTIONS = TypeAdapter(tuple[Fraction, ...])
LiveTime = Annotated[
    tuple[float, ...] | MeanLiveTime | Literal["auto"],
    PlainValidator(_live_time),
    PlainSerializer(dumped),
]
Background = Annotated[
    float | Data | EmptySky | ScaledBackground | Literal["auto", "low"],
    PlainValidator(_background),
    PlainSerializer(dumped),
]


def _masks(given: Any, info: ValidationInfo) -> Any:
    if not isinstance(given, list | tuple):
        return (
            "auto" if word(given) == "auto" else _FILE.validate_python(given, context=info.context)
        )
    if not given or any(isinstance(each, list | tuple) for each in given):
        raise ValueError("expected auto, a file, or a list of them")
    return tuple(_masks(each, info) for each in given)


_FILE: TypeAdapter[Data] = TypeAdapter(File)
Mask = Data | Literal["auto"]
Masks = Annotated[Mask | tuple[Mask, ...], PlainValidator(_masks), PlainSerializer(dumped)]


class Detector(Section):
    counts: Files | None = None
    events: File | None = None
    psf: Annotated[PsfConfig, BeforeValidator(long_psf)] | None = None
    response: File | None = None
    livetime: LiveTime | None = None
    exposure: NumberOrFile = 1.0
    background: Background = 0.0
    mask: Masks | None = None
    axis: Axis | None = None
    streak: Literal["none", "auto"] = "none"
    arf: File | None = None
    rmf: File | None = None

    @model_validator(mode="after")
    def _no_rivals(self) -> Self:
        for rivals in _RIVALS:
            if all(getattr(self, key) is not None for key in rivals):
                raise ValueError(f"give {' or '.join(rivals)}, not both")
        return self

    @property
    def masks(self) -> list[Mask]:
        return as_list(self.mask) if self.mask else []

    @property
    def finds_background(self) -> bool:
        if isinstance(self.background, ScaledBackground):
            return self.background.scale == "auto"
        return self.background in ("auto", "low")

    @property
    def background_map(self) -> Data | None:
        if isinstance(self.background, ScaledBackground):
            return self.background.file
        return self.background if isinstance(self.background, Data) else None

    def overridden(self, other: "Detector") -> "Detector":
        changes = {key: getattr(other, key) for key in other.model_fields_set}
        for rivals in _RIVALS:
            if changes.keys() & rivals:
                changes = dict.fromkeys(rivals) | changes
        return self.model_copy(update=changes)


_RIVALS = [("counts", "events"), ("psf", "response")]
