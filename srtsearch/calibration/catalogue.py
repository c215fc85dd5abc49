"""The catalogue of a field's point sources. One test decides: do the photons prefer a star?"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from scipy import ndimage, special

from srtsearch.calibration.evidence import Posterior, fit_terms
from srtsearch.calibration.field import Field, Source
from srtsearch.calibration.neighbourhood import MOVE, WIDTHS, Neighbourhood, flux_factor
from srtsearch.calibration.peaks import find_peaks
from srtsearch.calibration.textures import LOG_ODDS, MIDDLING, REACH, SMOOTHEST, TEXTURES
from srtsearch.data.observation import Observation
from srtsearch.data.position import Position
from srtsearch.kernels.blurring import blurred

# The test: a star must outweigh the nebula's lumps at one place in every so many squared cores of
# the field. On the survey, fewer than 1 starless field in 10 then has a false source.
ONE_TRY = 9.0
# A star may be wider than its PSF, by a blur of about so many pixels; or of so many cores, if
# the PSF is yet to be fitted to the stars.
WIDER, MISBLURRED = 0.5, 0.6
# Knots are common up to this contrast, and beyond it grow rarer by this power.
KNOT_CONTRAST, KNOT_POWER = 15.0, 4.0

# The rest only bounds the work. Two stars nearer than so many cores are not told apart.
APART = 2.5
# A peak that gains less deviance than this is not worth placing.
HOPELESS = 10.0
MOVES = 3
# In cores. A wider knot is one of the lumps.
WIDEST_KNOT = 2.5
# The peaks around a new star are examined again where it makes this share of the light.
CHANGED = 0.1


def find_stars(observation: Observation, most: int, is_misblurred: bool = False) -> list[Position]:
    """Return the stars other than the observation's sources, the brightest first."""
    field = Field(observation)
    wider = max(WIDER, MISBLURRED * field.core) if is_misblurred else WIDER
    known = measured_sources(field)
    stars: list[Source] = []
    light, brightness = field.light(known), blurred(field.counts, 2 * field.core, "nearest")
    unexamined = field.good
    while unexamined.any() and len(stars) < most:
        floor, before = field.floor(light), light.copy()
        for rank, peak in enumerate(candidates(field, light)):
            is_wanted = unexamined[peak.pixel] and len(stars) < most
            if is_wanted and is_apart(peak, [*known, *stars], field.core):
                near = Neighbourhood(field, peak, light, floor)
                star = _star_at(near, peak, wider, is_target=not (rank or known or stars))
                if star and is_apart(star.position, [*known, *stars], field.core):
                    stars.append(star)
                    light += field.light([star])
        # Until a star is fitted, it makes the nebula around its neighbours look lumpy.
        changed = light - before > CHANGED * brightness
        unexamined = ndimage.maximum_filter(changed, int(1.5 * REACH * field.core))
    return [star.position.rounded() for star in sorted(stars, key=lambda star: -star.flux)]


def candidates(field: Field, light: np.ndarray) -> list[Position]:
    """Return the peaks that this light of known sources leaves, the most significant first."""
    peaks = find_peaks(field.counts, field.flat, field.background + light, field.core)
    return [peak.position for peak in peaks]


def measured_sources(field: Field) -> list[Source]:
    """Return the observation's own sources with rough fluxes; 0 for one deep in a mask."""
    sources, light = [], field.light([])
    floor = field.floor(light) if field.observation.sources else 0.0
    for position in field.observation.sources:
        source = Source(position, 0.0)
        if field.is_seen_around(position):
            source = settled(Neighbourhood(field, position, light, floor), position, moves=0)[0]
        sources.append(source)
        light += field.light([source])
    return sources


def neighbourhoods(
    field: Field, chosen: Iterable[int], tolerance: float, fewest_photons: float = 0
) -> Iterator[tuple[int, Neighbourhood]]:
    """Yield the number and the neighbourhood of each chosen source with more photons than so."""
    sources = measured_sources(field)
    light = field.light(sources)
    floor = field.floor(light)
    for index in chosen:
        source = sources[index]
        own = field.light([source])
        if own.sum() > fewest_photons:
            others = (light - own).clip(min=0)
            yield index, Neighbourhood(field, source.position, others, floor, tolerance)


def is_apart(position: Position, others: Sequence[Source], core: float) -> bool:
    return all(position.distance_to(other.position) >= APART * core for other in others)


def settled(near: Neighbourhood, start: Position, moves: int) -> tuple[Source, Posterior]:
    """Return a point's best place and flux on a nebula of middling texture, and that fit."""
    field, sky = near.field, near.sky(MIDDLING)
    position, flux = start, near.rough_flux(near.point(start))
    known: dict[str, np.ndarray] = {}
    while True:
        fitted = fit_terms(near.counts, {**sky, "point": near.movable(position, flux)}, known)
        flux *= float(flux_factor(fitted, "point")[0])
        if not moves or _gain(fitted) < HOPELESS:
            return Source(position, flux), fitted
        step = (fitted.unknowns["point"][0, MOVE] * near.stride).clip(-field.core, field.core)
        position = position.moved(step).within(field.good.shape)
        known, moves = {name: fitted.unknowns[name] for name in sky}, moves - 1


def lump_odds(field: Field) -> np.ndarray:
    """Return the log prior odds, against a star, that a peak is a lump of each texture."""
    tries = field.good.sum() / (ONE_TRY * field.core**2)
    return LOG_ODDS + np.log(max(tries, 1))


def knot_odds(
    near: Neighbourhood, fitted: Posterior, fluxes: np.ndarray, widths: np.ndarray
) -> np.ndarray:
    """Return the log prior odds `[case, texture]`, against a star, of each model's "blob".

    It began with these `fluxes`. A knot is the less likely the more it outshines what lies beneath.
    """
    shape = len(widths), len(TEXTURES)
    fluxes = fluxes[:, None] * flux_factor(fitted, "blob").reshape(shape)
    # On a grid even a point has an area.
    summits = fluxes / (2 * np.pi * (widths[:, None] ** 2 + 0.5))
    contrast = summits / near.beneath(fitted, "blob").reshape(shape)
    return -KNOT_POWER * np.log1p(contrast / KNOT_CONTRAST)


def _star_at(near: Neighbourhood, peak: Position, wider: float, is_target: bool) -> Source | None:
    source, first = settled(near, near.field.centroid(peak), MOVES)
    # Even on a sky that is known, a star must overcome the odds against it. Most peaks end here.
    if _gain(first) < max(2 * lump_odds(near.field)[SMOOTHEST].item(), HOPELESS):
        return None
    return source if _log_odds(near, source, first, wider, is_target) > 0 else None


def _log_odds(
    near: Neighbourhood, source: Source, first: Posterior, wider: float, is_target: bool
) -> float:
    """Weigh a star against the nebula's lumps alone, or a knot among them, by their evidence.

    So the lumpier the nebula is here, the more a star must show.
    """
    widths = WIDTHS[WIDEST_KNOT * near.field.core > WIDTHS]
    point = source.flux * near.point(source.position)
    lumps = near.fit(first).evidence + lump_odds(near.field)
    blobs = near.fit(first, blob=[near.blob(point, width) for width in widths])
    evidence = blobs.evidence.reshape(len(widths), len(TEXTURES))

    as_stars = evidence + special.log_softmax(-((widths / wider) ** 2) / 2)[:, None]
    as_knots = evidence + knot_odds(near, blobs, np.full(len(widths), source.flux), widths)
    as_nebula = special.logsumexp([*lumps, *as_knots[widths > 0].flat])
    odds = special.logsumexp(as_stars) - as_nebula
    if odds > 0 or not is_target:
        return float(odds)
    # A field's clearest peak often has a compact nebula, which does not mean that it has no star.
    return float(special.logsumexp(_as_star_in_knot(near, source, first)) - as_nebula)


def _as_star_in_knot(near: Neighbourhood, source: Source, first: Posterior) -> np.ndarray:
    """Return the evidence of both together, less the odds that they lie at one place."""
    widths = WIDTHS[(WIDTHS > 1) & (WIDEST_KNOT * near.field.core > WIDTHS)]
    flux = source.flux / 2
    point = flux * near.point(source.position)
    knots = [near.blob(point, width) for width in widths]
    both = near.fit(first, point=[near.movable(source.position, flux)] * len(widths), blob=knots)
    odds = knot_odds(near, both, np.full(len(widths), flux), widths)
    return both.evidence.reshape(odds.shape) + odds - lump_odds(near.field)[SMOOTHEST]


def _gain(fitted: Posterior) -> float:
    """Return the deviance that the point would gain if all the rest were certain."""
    rest = np.sum([part for name, part in fitted.counts.items() if name != "point"], axis=0)
    return float(2 * special.kl_div(fitted.total, rest).sum())
