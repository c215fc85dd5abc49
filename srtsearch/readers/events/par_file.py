"""TEMPO, TEMPO2 and PINT `.par` files, as far as they describe an isolated, smooth spin."""

import re
from dataclasses import dataclass
from fractions import Fraction

from srtsearch.config.events import ParFile
from srtsearch.errors import InputError
from srtsearch.text import number, plain_number, read_text

SPIN = r"F\d{1,2}|P0|P1|PEPOCH"
ALIASES = {"F": "F0", "P": "P0", "PDOT": "P1"}
# These would move the phase of barycentred X-rays.
UNSUPPORTED = {
    "an orbit": r"BINARY|PB(_\d+)?|FB\d+|A1(_\d+)?|T0|TASC",
    "a glitch": r"GL(EP|PH|F[012]|F0D2?|TD2?)_?\d*|EXP(EP|PH|TAU)_\d+",
    "timing noise": r"WAVE\d+|S?IFUNC\d*|WX(SIN|COS)_\d+|PW(EP|PH|F\d)_\d+|P2",
}
# These concern barycentring, radio waves or the fit itself.
HARMLESS = (
    r"PSR[JB]?|RAJ?|DECJ?|E(LONG|LAT)|LAMBDA|BETA|PM\w*|PX|POSEPOCH|ECL|DM\w*|FD\w*|CM\w*|NE_?SW\w*|SOLARN0|SW\w+|"
    r"EPHEM|EPHVER|CLK|CLOCK|UNITS|TIMEEPH|T2CMETHOD|CORRECT_TROPOSPHERE|PLANET_SHAPIRO|DILATEFREQ|"
    r"START|FINISH|TRES|NTOA|NITS|CHI2R?|MODE|INFO|TRACK|TZR\w+|JUMP\w*|PHOFF|RM|T2E\w+|TN\w+|RN\w+|EFAC|EQUAD|ECORR|"
    r"WAVE_OM|WAVEEPOCH|WXEPOCH|WXFREQ_\d+"
)
# TCB runs faster than TDB by this share, and the two agreed at this MJD (IAU 2006, resolution B3).
TCB_RATE, TCB_ORIGIN = Fraction("1.550519768e-8"), Fraction("43144.0003725")


@dataclass(frozen=True)
class Timing:
    """The frequency and its derivatives at an epoch in TDB, and the MJDs that they cover."""

    frequencies: tuple[Fraction, ...]
    epoch_mjd: Fraction
    barycentred: bool
    valid: tuple[float, float] | None


def from_period(period: Fraction, pdot: Fraction) -> tuple[Fraction, ...]:
    return 1 / period, -pdot / period**2, 2 * pdot**2 / period**3


def read_par(given: ParFile, notes: list[str]) -> Timing:
    name = str(given.file)
    words = _words(given, name)
    for what, pattern in UNSUPPORTED.items():
        if terms := [
            key
            for key in words
            if re.fullmatch(pattern, key) and not re.fullmatch(r"[-+]?[0.]+", words[key][1])
        ]:
            raise InputError(
                f"{name}: {', '.join(terms[:6])} describe(s) {what}, which is not applied; give "
                "the events a PULSE_PHASE column (PINT's photonphase writes one), and leave out "
                "events.ephemeris"
            )
    known = "|".join([SPIN, HARMLESS, *UNSUPPORTED.values()])
    if unknown := [key for key in words if not re.fullmatch(known, key)]:
        raise InputError(
            f"{name}, line {words[unknown[0]][0]}: {unknown[0][:30]!r} is not a term that is known "
            "to leave the phase alone; remove it, or give the events a PULSE_PHASE column"
        )

    def value(key: str) -> Fraction:
        line, text = words.get(key, (0, "0"))
        try:
            number(text)
            return Fraction(plain_number(text))
        except ValueError as error:
            raise InputError(f"{name}, line {line}: {key}: {error}") from None

    if "PEPOCH" not in words or not (value("F0") > 0 or value("P0") > 0):
        raise InputError(f"{name}: needs PEPOCH, and F0 or P0 above 0")
    last = max((int(key[1:]) for key in words if re.fullmatch(r"F\d+", key)), default=0)
    frequencies = tuple(value(f"F{order}") for order in range(last + 1))
    if "F0" not in words:
        # TEMPO gives the period's derivative in units of 1e-15, and TEMPO2 may give it plainly.
        frequencies = from_period(
            value("P0"), value("P1") / (10**15 if abs(value("P1")) > 1e-7 else 1)
        )
    epoch = value("PEPOCH")
    scale = words.get("UNITS", (0, "TCB" if value("EPHVER") >= 5 else "TDB"))[1].upper()
    if scale not in ("TDB", "TCB", "SI"):
        raise InputError(f"{name}: UNITS must be TDB or TCB, got {scale[:30]!r}")
    if scale != "TDB":
        epoch -= TCB_RATE * (epoch - TCB_ORIGIN)
        frequencies = tuple(each / (1 - TCB_RATE) ** n for n, each in enumerate(frequencies, 1))
        notes.append(f"{name}: converted from TCB to TDB")
    if "TZRMJD" in words:
        notes.append(
            f"{name}: phase 0 is at PEPOCH; TZRMJD, which only shifts all phases, is not used"
        )
    valid = (
        (float(value("START")), float(value("FINISH")))
        if {"START", "FINISH"} <= words.keys()
        else None
    )
    return Timing(frequencies, epoch, given.barycentred, valid)


def _words(given: ParFile, name: str) -> dict[str, tuple[int, str]]:
    """Each term's line and value."""
    if given.file.path is None:
        raise InputError("events.ephemeris: expected a .par file or keys such as f0, not an array")
    words: dict[str, tuple[int, str]] = {}
    for line, text in enumerate(read_text(given.file.path).split("\n"), 1):
        key, value, *_ = [*text.partition("#")[0].split(), "", ""]
        key = ALIASES.get(key.upper(), key.upper())
        if key in words and re.fullmatch(SPIN, key):
            raise InputError(
                f"{name}, line {line}: {key} is given twice, first on line {words[key][0]}"
            )
        if key not in ("", "C"):
            words[key] = line, value
    return words
