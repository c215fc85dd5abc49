"""What the names of files, and the words in their headers, say. docs/init.md cites the sources."""

import re
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

from astropy.io import fits

from srtsearch.readers.fits_file import header_word
from srtsearch.readers.subspace import stated_energy

# Images that play no part in a fit, though they may look like one that does.
LOOK_ALIKES = {
    "a true sky": r"truth",
    "a map of the PSF's radius": r"psf_?map",
    "a map in detector coordinates": r"instmap",
    "a mask that hides the sources": r"cheese|scell",
    "a model of the sources": r"srcmap|sourcemap",
    "a picture in three colours": r"3colim",
    "a sensitivity map": r"sens_?map|sensitiv|exsnmp|osnsmp",
    "out-of-time or frame-store events": r"(?<![a-z])oot|fsaevt",
    "a flux or a rate": r"_flux\.img|exp(osure)?_?corr|nbkg",
    "an image less its background": r"(bkg|bgd|background)_?sub|^net$",
}
ROLES = {
    "psf": r"psf",
    "mask": r"mask(?!ed)|detmsk",
    "background": r"bkg|bgd|backgr|backmap|back-im|splinemap|blank_?sky",
    "exposure": r"expo|expm(a?p)|expim|expcube|(?<![a-z])(exp|v?ex)(?![a-z])",
}
# These words stand in the names of counts too, so they only speak of other values.
DERIVED = {
    "a flux or a rate": r"flux|(?<![a-z])rate",
    "a model": r"model|predict|recon|smooth",
    "a map of residuals or errors": r"resid|tsmap|signif|(?<![a-z])(err|var|sigma)",
}
# Responses whose area is not the one for an image.
OTHER_RESPONSES = {
    "a spectrum with an aperture correction": r"corr\.arf",
    "a polarisation": r"\.mrf",
}
# Regions around sources, as detection tools write them.
SOURCE_REGIONS = r"src|source|region\d{4}"
# Of two lists with the same photons, the first of these is taken, and the second avoided.
SCREENED, UNSCREENED = r"clean|filt|_cl\b|evt2", r"evt[01]|_ufa?\b"

CHANDRA_BANDS = {
    "ultrasoft": (0.2, 0.4),
    "soft": (0.5, 1.2),
    "medium": (1.2, 2.0),
    "hard": (2.0, 7.0),
    "broad": (0.5, 7.0),
}
EROSITA_BANDS = (
    *((0.2, 10.0), (0.2, 0.6), (0.6, 2.3), (2.3, 5.0)),
    *((0.2, 2.3), (0.2, 0.5), (0.5, 1.0), (1.0, 2.0)),
)


def named_as(words: dict[str, str], text: str) -> list[tuple[str, str]]:
    """Each meaning that the text has a word for, with that word."""
    matches = {meaning: re.search(pattern, text.lower()) for meaning, pattern in words.items()}
    return [(meaning, match[0].strip("_")) for meaning, match in matches.items() if match]


class Energies(NamedTuple):
    """A file's band: its `label` in the name, its range in keV, and the `rest` of the name."""

    label: str
    kev: tuple[float, float] | None
    rest: str

    @property
    def is_known(self) -> bool:
        return bool(self.label or self.kev)

    @property
    def is_broad(self) -> bool:
        return self.label in ("broad", "wide", "band8")

    @property
    def name(self) -> str:
        """For the configuration, where a point would break a dotted key."""
        if self.kev and not self.label.isalpha():
            return "{:.0f}-{:.0f}eV".format(*(1000 * each for each in self.kev))
        return self.label.replace(".", "p")

    def differs_from(self, other: "Energies") -> bool:
        if self.label and other.label:
            return self.label != other.label
        return bool(self.kev and other.kev and self._shared(other, max) < 0.8)

    def overlaps(self, other: "Energies") -> bool:
        if self.kev and other.kev:
            return self._shared(other, min) > 0.1
        return self.is_broad or other.is_broad or not self.differs_from(other)

    def _shared(self, other: "Energies", of: Callable[[float, float], float]) -> float:
        assert self.kev and other.kev
        (low, high), (other_low, other_high) = self.kev, other.kev
        return (min(high, other_high) - max(low, other_low)) / of(
            high - low, other_high - other_low
        )


def energies_of(name: str, header: fits.Header) -> Energies:
    """The header's range comes before the name's."""
    name, telescope = name.lower(), header_word(header, "TELESCOP")
    number, kev = r"\d+(?:\.\d+)?", None
    if match := re.search(r"(?<=^p\d{10}.{12})[1-9](?=\d{3}\.)", name):
        # XMM's pipeline has changed what its digits stand for.
        label = f"band{match[0]}"
    elif match := re.search(r"(?<=^[a-z]{2}\d\d_\d{6}_\d\d)[0-7](?=_)", name):
        label, kev = f"band{match[0]}", EROSITA_BANDS[int(match[0])]
    elif match := re.search(rf"(?<![a-z])({'|'.join(CHANDRA_BANDS)}|wide)(?![a-z])", name):
        label, kev = match[0], CHANDRA_BANDS.get(match[0]) if telescope == "CHANDRA" else None
    elif match := re.search(rf"({number})-({number})(?=(_thresh)?\.(img|expmap)|_?kev)", name):
        label, ends = match[0], (float(match[1]), float(match[2]))
        # For Chandra's HRC they are channels.
        kev = ends if ends[0] < ends[1] and header_word(header, "INSTRUME") != "HRC" else None
    elif telescope == "XMM" and (match := re.search(r"(?<=-)\d{3,4}-\d{3,5}(?=\.fits)", name)):
        label = match[0]
    else:
        return Energies("", stated_energy(header), name)
    return Energies(
        label, stated_energy(header) or kev, name[: match.start()] + name[match.end() :]
    )


def tokens(name: str) -> Counter[str]:
    return Counter(each.lstrip("0") for each in re.findall(r"[a-z]+|\d+", name.lower()))


def natural_order(name: object) -> list[str]:
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", str(name))]
