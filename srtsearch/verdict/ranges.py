"""A measurement's range, and the caution for a flux that it leaves open."""

from collections.abc import Iterator
from typing import NamedTuple

from srtsearch.verdict.finding import Cause, Cure, Symptom

# What can widen a range, beside the keys of the alternatives.
NOISE, SMOOTHING, STEADY_LIGHT = "photon noise", "the bias of smoothing", "a source's steady light"
BACKGROUND, WINGS = "the background", "the PSF's wings beyond the field"
PSF_WIDTH = "the PSF's width"
# A flux is a caution if its range reaches farther from it than this share.
OPEN = 0.2

_EMPTY_SKY = (
    "Empty sky would settle it: widen the field, or give the background as a number, a map or "
    "{region: sky.reg}"
)
_CURES = {
    BACKGROUND: f"{_EMPTY_SKY}.",
    WINGS: "A wider field, or a PSF file, would settle it.",
    NOISE: "Only more photons would settle it: add observations, or widen the band.",
    SMOOTHING: "More photons, or a sharper telescope, would settle it.",
    STEADY_LIGHT: (
        "A sharper telescope's image would settle how much of that light is the nebula's; until "
        "then, trust no feature right at the source."
    ),
}
# By the detector's key or the top-level one that has alternatives.
_OF_A_KEY = {
    "background": (Cause.BACKGROUND, _EMPTY_SKY),
    "psf": (Cause.PSF, "A PSF file made for this observation would settle it: give one"),
    "source": (
        Cause.STAR,
        "A catalogue or a sharper image would settle which peaks are points: set source by it",
    ),
}


class Range(NamedTuple):
    """A value with its 90% range, and the cause that widens that most."""

    value: float
    low: float
    high: float
    cause: str

    @property
    def ends(self) -> list[float]:
        return [self.low, self.high]

    @property
    def is_open(self) -> bool:
        return max(self.value - self.low, self.high - self.value) > OPEN * self.value


def open_fluxes(nebula: Range, sources: Range) -> Iterator[Symptom]:
    """Yield the nebula's flux if it is open, or else the sources'.

    That faint stars are noisy is no news, and neither is a point that might be added to none.
    """
    if nebula.is_open:
        yield _symptom("The nebula's", nebula)
    elif sources.is_open and sources.value > OPEN * nebula.value and sources.cause != NOISE:
        yield _symptom("The point sources'", sources)


def _symptom(whose: str, flux: Range) -> Symptom:
    evidence = (
        f"{whose} flux is {flux.value:.4g} in the fit, but may be from {flux.low:.4g} to "
        f"{flux.high:.4g}, mostly through {cause_text(flux.cause)}."
    )
    if flux.cause in _CURES:
        cause = Cause.BACKGROUND if flux.cause == BACKGROUND else None
        return Symptom(evidence, Cure(f"Quote the range. {_CURES[flux.cause]}"), cause)
    named = (_OF_A_KEY[part] for part in flux.cause.split(".") if part in _OF_A_KEY)
    cause, remedy = next(named, (None, "To settle it, find its value by other means: set that"))
    cure = f"Quote the range. {remedy}, and take {flux.cause} out of search.alternatives."
    return Symptom(evidence, Cure(cure), cause)


def cause_text(cause: str) -> str:
    return cause if cause in (*_CURES, PSF_WIDTH) else f"the alternatives to {cause}"
