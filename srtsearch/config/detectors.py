"""The configuration's keys for a detector, its PSF, and ranges of phase."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from srtsearch import limits
from srtsearch.config.values import (
    File,
    Files,
    Number,
    NumberOrFile,
    NumberPair,
    Positive,
    Section,
    as_list,
)
from srtsearch.text import number

Fraction = Annotated[Number, Field(gt=0, le=1)]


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
