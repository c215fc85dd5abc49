"""The kinds of value that the configuration is built from."""

import difflib
import hashlib
import math
import os
import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_origin

import numpy as np
from astropy.io import fits
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    PlainValidator,
    SerializationInfo,
    ValidationInfo,
    model_validator,
)

from srtsearch import disk
from srtsearch.text import LOCALE_CURE, describe, number, unreadable


class Section(BaseModel):
    """An immutable mapping of the configuration. An unknown key is an error."""

    model_config = ConfigDict(frozen=True, extra="forbid", arbitrary_types_allowed=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        if given is None:
            return {}
        if not isinstance(given, Mapping):
            raise ValueError(
                f"expected keys such as {next(iter(cls.model_fields))!r}, got {describe(given)}"
            )
        for key in given:
            if key not in cls.model_fields:
                near = difflib.get_close_matches(str(key).lower(), cls.model_fields, 1, 0.5)
                hint = (
                    f"did you mean {near[0]!r}?" if near else f"use {', '.join(cls.model_fields)}"
                )
                raise ValueError(f"unknown key {describe(key)}; {hint}")
        words = {key for key in given if get_origin(cls.model_fields[key].annotation) is Literal}
        return {key: (word(each) or each) if key in words else each for key, each in given.items()}


def word(given: Any) -> str | None:
    """A keyword, which may be in any letter case."""
    return given.strip().lower() if isinstance(given, str) else None


@dataclass(frozen=True, eq=False)
class Data:
    """A file with an optional FITS extension, or an array that was passed in its place."""

    path: Path | None = None
    extension: str | None = None
    array: np.ndarray | None = None
    header: fits.Header | None = None

    def __str__(self) -> str:
        if self.array is not None:
            return f"an array of shape {self.array.shape}"
        return f"{self.path}[{self.extension}]" if self.extension else str(self.path)

    @cached_property
    def sha256(self) -> str:
        if self.path is None:
            values = np.ascontiguousarray(self.array, dtype="<f8")
            return hashlib.sha256(str(values.shape).encode() + values.tobytes()).hexdigest()
        try:
            return disk.sha256(self.path)
        except OSError as error:
            raise unreadable(self.path, error) from error


def _data(given: Any, info: ValidationInfo) -> Data:
    if isinstance(given, Data):
        return given
    if isinstance(given, str | os.PathLike):
        name, extension = os.fspath(given), None
        if match := re.fullmatch(r"(.+)\[([^\[\]/]+)\]", name):
            name, extension = match.groups()
        if "\0" in name:
            raise ValueError("a path cannot hold a NUL character")
        _check_spelling(name)
        folder = (info.context or {}).get("folder", Path.cwd())
        data = Data(_joined(folder, Path(os.path.expanduser(name))), extension)
        # A configuration's variants share their files, so that each is hashed once.
        return (info.context or {}).get("files", {}).setdefault((data.path, extension), data)
    header = None
    if isinstance(given, fits.PrimaryHDU | fits.ImageHDU):
        given, header = given.data, given.header
    if isinstance(given, np.ndarray) and given.dtype.kind in "biuf":
        if np.ma.is_masked(given):
            given = np.ma.filled(given.astype(float), np.nan)
        return Data(array=np.asarray(given), header=header)
    raise ValueError(f"expected a file name or a numeric array, got {describe(given)}")


def _check_spelling(name: str) -> None:
    try:
        os.fsencode(name)
    except UnicodeError:
        raise ValueError(f"{name!a} cannot name a file here; {LOCALE_CURE}") from None


def _joined(folder: Path, path: Path) -> Path:
    """Leading `..` are taken off the folder, which need not exist yet."""
    while path.parts[:1] == ("..",):
        folder, path = folder.parent, Path(*path.parts[1:])
    return folder / path


def dumped(value: Any, info: SerializationInfo) -> Any:
    """Data appears by name, or by content when the context asks for hashes."""
    if isinstance(value, tuple):
        return [dumped(item, info) for item in value]
    if isinstance(value, Section):
        return value.model_dump(
            mode=info.mode,
            exclude_defaults=info.exclude_defaults,
            exclude_none=info.exclude_none,
            context=info.context,
        )
    if not isinstance(value, Data):
        return value
    if (info.context or {}).get("hashes") or value.path is None:
        return f"sha256:{value.sha256}" + (f"[{value.extension}]" if value.extension else "")
    return str(value)


def as_json(given: Any) -> Any:
    """Return a value of the settings, before any validation, as JSON can hold it."""
    if isinstance(given, np.generic) or (isinstance(given, np.ndarray) and given.ndim < 2):
        given = given.tolist()
    if isinstance(given, Mapping):
        return {str(key): as_json(each) for key, each in given.items()}
    if isinstance(given, list | tuple):
        return [as_json(each) for each in given]
    if isinstance(given, np.ndarray | fits.PrimaryHDU | fits.ImageHDU):
        return f"an array of shape {given.shape}"
    if isinstance(given, str):
        return _typed(given)
    return given if isinstance(given, int | float | None) else str(given)


def _typed(text: str) -> str | int | float:
    """A YAML file's scalars are all text until their key's type is known."""
    if word(text) in ("true", "false"):
        return word(text) == "true"
    try:
        value = number(text)
    except ValueError:
        return text
    return int(value) if text.strip().isdecimal() else value


def number_or_data(given: Any, info: ValidationInfo) -> float | Data | str:
    if word(given) == "auto":
        return "auto"
    if isinstance(given, np.ndarray | os.PathLike | fits.PrimaryHDU | fits.ImageHDU | Data):
        return _data(given, info)
    if isinstance(given, str) and not re.fullmatch(r"(?i)[-+\u2212\d.,_ed ]+|\.?(nan|inf)", given):
        return _data(given, info)
    if (value := number(given)) < 0:
        raise ValueError(f"cannot be negative, got {value:g}")
    return value


def _one_or_more_data(given: Any, info: ValidationInfo) -> tuple[Data, ...]:
    items = given if isinstance(given, list | tuple) else [given]
    if not items:
        raise ValueError("the list is empty")
    return tuple(_data(item, info) for item in items)


def _whole(given: Any) -> int:
    value = number(given)
    if value != math.floor(value):
        raise ValueError(f"expected a whole number, got {value:g}")
    return int(value)


def as_list(given: Any) -> list[Any]:
    """Lets a single value stand for a list of one."""
    if isinstance(given, np.ndarray):
        given = given.tolist()
    return list(given) if isinstance(given, list | tuple) else [given]


def _rising(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[0] >= pair[1]:
        raise ValueError(f"expected [low, high], got [{pair[0]:.12g}, {pair[1]:.12g}]")
    return pair


def folder_name(name: str) -> str:
    """Names become folders, so they must be exactly one, visible, path component."""
    if re.search(r"[/\\\x00-\x1f\x7f]|^\.|^\s*$", name) or len(name.encode(errors="replace")) > 120:
        raise ValueError(
            f"{describe(name)} cannot name a folder: use up to 120 bytes, with no slash or "
            "leading dot"
        )
    _check_spelling(name)
    if re.search("[\ud800-\udfff]", name):
        raise ValueError(f"{name!a} is not text in this locale; {LOCALE_CURE}")
    return name


Number = Annotated[float, BeforeValidator(number)]
Whole = Annotated[int, BeforeValidator(_whole)]
Positive = Annotated[Number, Field(gt=0)]
NumberPair = Annotated[tuple[Number, Number], BeforeValidator(as_list)]
Interval = Annotated[NumberPair, AfterValidator(_rising)]
Name = Annotated[str, AfterValidator(folder_name)]
File = Annotated[Data, PlainValidator(_data), PlainSerializer(dumped)]
Files = Annotated[tuple[Data, ...], PlainValidator(_one_or_more_data), PlainSerializer(dumped)]
NumberOrFile = Annotated[
    float | Data | Literal["auto"], PlainValidator(number_or_data), PlainSerializer(dumped)
]


_ANGLES = ("ra", "dec", "l", "b")


def _degrees(key: str, given: Any) -> Any:
    """A sexagesimal right ascension is in hours, unless it says `d`. Plain numbers pass."""
    if not isinstance(given, str) or re.fullmatch(r"[-+\u2212\d.,_eE]*(D[-+]?\d+)?", given.strip()):
        return given
    from astropy.coordinates import Angle

    text = given.strip().replace("\u2212", "-")
    try:
        with warnings.catch_warnings(action="error"):
            angle = Angle(
                text, "hourangle" if key == "ra" and not re.search("[d°]", text) else "deg"
            )
    except (ValueError, OverflowError, Warning):
        raise ValueError(
            f"{key}: expected degrees, or a form like 05:34:31.97 or +22d00m52.1s, got "
            f"{describe(given)}"
        ) from None
    return round(float(angle.deg), 9)


def position_keys(place: Any) -> dict[str, float]:
    """One `SkyCoord`, as a position's `ra` and `dec`."""
    icrs = place.icrs
    return {"ra": round(float(icrs.ra.deg), 9), "dec": round(float(icrs.dec.deg), 9)}


def pasted_position(text: str) -> dict[str, str] | None:
    """From `x=1, y=2 (ra=3, dec=4)`, as notes print it, or from either half.

    The place on the sky comes first, because it holds on any grid.
    """
    pair = r"({})=([-+.\d]+), ?({})=([-+.\d]+)"
    pixel, sky = pair.format("x", "y"), pair.format("ra", "dec")
    match = re.fullmatch(rf"(?:{pixel})? ?(?:\(?{sky}\)?)?", text.strip())
    words = [word for word in match.groups() if word][-4:] if match else []
    return dict(zip(words[::2], words[1::2], strict=True)) or None


class Coordinates(Section):
    """A pixel counted from 1, as DS9 shows it, or ICRS coordinates in degrees.

    Sexagesimal `ra` and `dec`, and Galactic `l` and `b`, are turned into those.
    """

    x: Number | None = None
    y: Number | None = None
    ra: Number | None = None
    dec: Annotated[Number, Field(ge=-90, le=90)] | None = None

    @model_validator(mode="before")
    @classmethod
    def _any_notation(cls, given: Any) -> Any:
        if isinstance(given, str):
            given = pasted_position(given) or given
        if not isinstance(given, Mapping):
            return given
        given = {
            key: _degrees(key, each) if key in _ANGLES else each for key, each in given.items()
        }
        if not given.keys() & {"l", "b"}:
            return given
        if given.keys() & {"x", "y", "ra", "dec", "l", "b"} != {"l", "b"}:
            raise ValueError("give l and b together, and no other position")
        from astropy.coordinates import SkyCoord

        place = SkyCoord(*(number(given.pop(key)) for key in "lb"), unit="deg", frame="galactic")
        return given | position_keys(place)

    @model_validator(mode="after")
    def _one_system(self) -> Self:
        return self.check_system()

    def check_system(self) -> Self:
        given = {key for key in ("x", "y", "ra", "dec") if getattr(self, key) is not None}
        if given not in ({"x", "y"}, {"ra", "dec"}):
            raise ValueError("give either x and y, ra and dec, or l and b")
        return self
