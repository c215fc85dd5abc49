"""The one place that turns users' text files into strings, and strings into numbers."""

import codecs
import math
import re
from collections.abc import Mapping
from decimal import Decimal
from numbers import Real
from pathlib import Path
from typing import Any

from srtsearch import limits
from srtsearch.disk import readable
from srtsearch.errors import InputError

UNDECODABLE = "\ufffd"
LOCALE_CURE = "use a UTF-8 locale, as with LC_ALL=C.UTF-8, or a name in ASCII"
# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path) -> str:
    try:
        with readable(path).open("rb") as file:
            raw = file.read(limits.TEXT_BYTES + 1)
    except OSError as error:
        raise unreadable(path, error) from error
    if len(raw) > limits.TEXT_BYTES:
        raise InputError(f"{path}: a text file may have {limits.TEXT_BYTES} bytes at most")
    return decode(raw)


def decode(raw: bytes) -> str:
    """UTF-8, -16 or -32 with any line ends. Other bytes become `UNDECODABLE`, never a guess."""
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and 0 in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    text = raw.decode(encoding, errors="replace").replace("\ufeff", "").rstrip("\x1a")
    return re.sub(r"\r\n?", "\n", text).replace("\u00a0", " ")


def number(value: object) -> float:
    """A finite number, also when spelt `1e-5`, `1D-5`, `+.5` or with a typographic minus."""
    if isinstance(value, bool) or not isinstance(value, str | Real):
        raise ValueError(f"expected a number, got {describe(value)}")
    if isinstance(value, str):
        try:
            value = float(plain_number(value))
        except ValueError:
            hint = " (write decimals with a point)" if re.search(r"\d,\d", str(value)) else ""
            raise ValueError(f"expected a number, got {describe(value)}{hint}") from None
    if not math.isfinite(value):
        raise ValueError(f"expected a finite number, got {value}")
    return float(value)


def exact_number(value: object) -> Decimal:
    """With all its digits. Exact arithmetic on a huge exponent would never end."""
    number(value)
    text = plain_number(str(value))
    digits, _, exponent = text.lower().partition("e")
    if len(digits) > limits.DIGITS or abs(float(exponent or 0)) > limits.DIGITS:
        raise ValueError(f"{describe(value)} has too many digits or too large an exponent")
    return Decimal(text)


def plain_number(text: str) -> str:
    return re.sub(r"(?<=[\d.])[dD](?=[-+\d])", "e", text.strip().replace("\u2212", "-"))


def describe(value: object) -> str:
    """A value, short enough for an error's one line."""
    if value is None:
        return "nothing"
    if isinstance(value, str | Real):
        return repr(value if not isinstance(value, str) or len(value) < 60 else value[:57] + "...")
    return "a mapping" if isinstance(value, dict) else f"a {type(value).__name__}"


def unreadable(path: Path, error: OSError) -> InputError:
    if isinstance(error, FileNotFoundError):
        return InputError(f"{path}: no such file; check the path")
    return InputError(f"{path}: cannot be read ({error.strerror or error})")


def value_text(value: Any) -> str:
    """Return a value of the configuration, as JSON has it, in the way that YAML writes it."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}: {value_text(each)}" for key, each in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(value_text, value))}]"
    return str(value).lower() if isinstance(value, bool) else str(value)


def choices_text(choices: Mapping[str, Any]) -> str:
    return ", ".join(f"{key}: {value_text(value)}" for key, value in choices.items())
