"""Units as missions spell them."""

import re
import warnings

from astropy import units

_SPELLINGS = {
    r"sec(ond)?s?|s": "s",
    r"ksec|ks": "ks",
    r"msec": "ms",
    r"days?|d": "d",
    r"counts?|cts?|cnts?": "count",
    r"photons?|phot|ph": "photon",
    r"pixels?|pix": "pixel",
    r"degrees?|deg": "deg",
    r"radians?|rad": "rad",
    r"arcsec(ond)?s?": "arcsec",
    r"arcmin(ute)?s?": "arcmin",
    **{name: name for name in ("cm", "sr", "eV", "keV", "MeV", "GeV", "TeV")},
}


def parse_unit(text: object) -> units.UnitBase | None:
    """None for what is empty, or no unit."""

    def spelt(word: re.Match[str]) -> str:
        known = (
            name for pattern, name in _SPELLINGS.items() if re.fullmatch(pattern, word[0], re.I)
        )
        return next(known, word[0])

    plain = re.sub("[A-Za-z]+", spelt, str(text or "").replace("**", "").replace("^", "")).strip()
    try:
        with warnings.catch_warnings(action="ignore"):
            return units.Unit(plain) if plain else None
    except (ValueError, TypeError):
        return None


def size_in(wanted: str, text: object) -> float | None:
    """How many of the wanted unit make one of the given; None if they are of different kinds."""
    unit = parse_unit(text)
    return float(unit.to(wanted)) if unit is not None and unit.is_equivalent(wanted) else None


def exposure_in(wanted: str, text: object) -> float | None:
    """The same for an exposure, whose unit may also have counts per photon."""
    if (unit := parse_unit(text)) is None:
        return None
    parts = zip(unit.bases, unit.powers, strict=True)
    for base, power in [each for each in parts if each[0] in (units.count, units.photon)]:
        unit /= base**power
    return float(unit.to(wanted)) if unit.is_equivalent(wanted) else None


def powers_of(text: object) -> dict[str, float]:
    """The unit's powers of "s", "m" and "rad", where they are not 0."""
    if (unit := parse_unit(text)) is None:
        return {}
    parts = unit.decompose()
    powers = {str(base): power for base, power in zip(parts.bases, parts.powers, strict=True)}
    return {base: power for base, power in powers.items() if base in ("s", "m", "rad")}
