"""Finding the field's point sources, by one test: do the photons prefer a star to the nebula?"""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage, special

from srtsearch.calibration.evidence import Fits, fit_terms
from srtsearch.calibration.neighbourhood import (
    MIDDLING,
    REACH,
    TEXTURES,
    UNKNOWN,
    WIDTHS,
    Field,
    Neighbourhood,
    Source,
)
from srtsearch.calibration.peaks import peaks
from srtsearch.data.observation import Observation
from srtsearch.data.position import Position
from srtsearch.instrument.psf import Numbers

# The test: a star must outweigh the nebula's lumps at one place in every so many squared cores of
# the field. On the survey, fewer than 1 starless field in 10 then has a false source.
ONE_TRY = 9.0
# A star may be wider than its PSF, by a blur of about so many pixels; or of so many cores, if
# the PSF is in doubt.
WIDER, BLURRED = 0.5, 0.6
# Knots are common up to this contrast, and beyond it grow rarer by this power.
KNOT_CONTRAST, KNOT_POWER = 15.0, 4.0

# The rest only bounds the work. Two stars nearer than so many cores are not told apart.
APART = 2.5
# A peak that gains less deviance than this cannot pass.
HOPELESS = 10.0
MOVES = 3
# In cores. A wider knot is one of the lumps.
WIDEST_KNOT = 2.5
# The peaks around a new star are examined again where it makes this share of the light.
CHANGED = 0.1


def find_stars(observation: Observation, most: int, blurred: bool = False) -> list[Position]:
    """The sky indices of the stars other than the observation's sources, brightest first.

    They are `blurred` if the PSF is yet to be fitted to them.
    """
    field = Field(observation)
    wider = max(WIDER, BLURRED * field.core * blurred)
    sources = measured_sources(field)
    known, light = len(sources), field.light(sources)
    brightness = field.level(field.counts, 2 * field.core) * field.flat
    unexamined = field.good
    while unexamined.any() and len(sources) < known + most:
        floor, before = field.floor(light), light.copy()
        places = peaks(field, light)
        for peak in places[unexamined[*places.T]]:
            if len(sources) < known + most and _is_apart(peak, sources, field.core):
                star = _star_at(Neighbourhood(field, peak, light, floor), peak, wider)
                if star and _is_apart(star.position, sources, field.core):
                    sources.append(star)
                    light += field.light([star])
        # Until a star is fitted, it makes the nebula around its neighbours look lumpy.
        changed = light - before > CHANGED * brightness
        unexamined = ndimage.maximum_filter(changed, int(1.5 * REACH * field.core))
    stars = sorted(sources[known:], key=lambda star: -star.flux)
    return [Position.of(star.position).rounded() for star in stars]


def measured_sources(field: Field) -> list[Source]:
    """The observation's own, with rough fluxes; 0 for one that lies deep in a mask."""
    sources, light = [], field.light([])
    floor = field.floor(light)
    for position in map(np.array, field.observation.sources):
        source = Source(position, 0.0)
        if field.is_seen_around(position):
            source = settled(Neighbourhood(field, position, light, floor), position, moves=0)[0]
        sources.append(source)
        light += field.light(sources[-1:])
    return sources


def _star_at(near: Neighbourhood, peak: np.ndarray, wider: float) -> Source | None:
    source, fit = settled(near, peak, MOVES)
    return source if _gain(fit) > HOPELESS and log_odds(near, source, fit, wider) > 0 else None


def log_odds(near: Neighbourhood, source: Source, first: Fits, wider: float = WIDER) -> float:
    """Of a star, against the nebula's lumps alone or a knot among them.

    Each is weighed by its evidence, so the lumpier the nebula is here, the more a star must show.
    A knot is the less likely the more it outshines what lies beneath it.
    """
    field = near.field
    widths = WIDTHS[WIDEST_KNOT * field.core > WIDTHS]
    point = source.flux * near.point(source.position)
    lumps = near.fit(first).evidence + lump_odds(field)
    blobs = near.fit(first, [near.blob(point, width) for width in widths])
    evidence = blobs.evidence.reshape(len(widths), -1)

    star = special.log_softmax(-((widths / wider) ** 2) / 2)[:, None]
    knot = knot_odds(near, blobs, source.flux, widths)
    nebula = np.append(lumps, (evidence + knot)[widths > 0])
    return float(special.logsumexp(evidence + star) - special.logsumexp(nebula))


def lump_odds(field: Field) -> np.ndarray:
    """The log prior odds, against a star, that a peak is a lump of each texture."""
    tries = field.good.sum() / (ONE_TRY * field.core**2)
    return np.log([each.lumps for each in TEXTURES]) + np.log(max(tries, 1))


def knot_odds(
    near: Neighbourhood, fits: Fits, flux: Numbers | float, widths: np.ndarray
) -> np.ndarray:
    """The same `[case, texture]` that it is the fits' last term, a blob of about that flux."""
    shape = len(widths), len(TEXTURES)
    fluxes = np.reshape(flux, (-1, 1)) * np.exp(UNKNOWN * fits.unknowns[-1][:, 0]).reshape(shape)
    # On a grid even a point has an area.
    summits = fluxes / (2 * np.pi * (widths[:, None] ** 2 + 0.5))
    contrast = summits / near.beneath(fits).reshape(shape)
    return -KNOT_POWER * np.log1p(contrast / KNOT_CONTRAST)


def settled(near: Neighbourhood, start: np.ndarray, moves: int) -> tuple[Source, Fits]:
    """A point's best place and flux on a nebula of middling texture, and that fit."""
    field, position, fit = near.field, start * 1.0, None
    flux = near.rough_flux(near.point(start))
    first_pixel = np.full(2, -0.49)
    for move in range(moves + 1):
        term = near.movable(position, flux)
        fit = fit_terms(near.counts, [*near.sky(MIDDLING), term], fit and fit.unknowns[:-1])
        own = fit.unknowns[-1][0]
        flux *= float(np.exp(UNKNOWN * own[0]))
        step = (own[1:3] * near.stride).clip(-field.core, field.core)
        if move == moves or _gain(fit) < HOPELESS:
            break
        position = (position + step).clip(first_pixel, first_pixel + field.good.shape - 0.02)
    assert fit
    return Source(position, flux), fit


def _gain(fit: Fits) -> float:
    """The deviance that the last term would gain if all the others were certain."""
    rest = sum(fit.counts[:-1])
    return float(2 * special.kl_div(rest + fit.counts[-1], rest).sum())


def _is_apart(position: np.ndarray, others: Sequence[Source], core: float) -> bool:
    return all(np.hypot(*(position - other.position)) >= APART * core for other in others)
