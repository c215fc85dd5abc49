"""Fitting a given PSF to the field's stars: an offset, a blur and an ellipse.

The first source never widens a PSF here, because a compact nebula around it would be erased.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import special

from srtsearch.calibration.evidence import fit_terms
from srtsearch.calibration.neighbourhood import (
    MIDDLING,
    NUDGE,
    UNKNOWN,
    Field,
    Neighbourhood,
    Source,
)
from srtsearch.calibration.refine import Refinement
from srtsearch.calibration.stars import find_stars, measured_sources
from srtsearch.data.observation import Observation
from srtsearch.data.position import Position
from srtsearch.instrument.psf import Psf, shifted_and_blurred
from srtsearch.instrument.response import ConvolutionResponse

# One star alone could be a knot or a galaxy. Beyond the brightest dozen, few photons are added.
FEWEST, MOST = 2, 12
# Chance alone gives a change once in so many fields; and in so many, without any one of the stars.
ODDS, WITHOUT_ONE = 50, 4
# A star that is wider than another source by so many sigmas is no point, or is piled up.
EXTENDED = 3.0
# The PSF's errors are measured here, but no one star may seem to know them exactly.
DOUBT = 0.3
ROUNDS = 4

Places = list[Position]


class Measurement(NamedTuple):
    """The log likelihood `score @ values - values @ information @ values / 2`."""

    information: np.ndarray
    score: np.ndarray

    def first(self, count: int) -> "Measurement":
        """With the other values held at 0."""
        return Measurement(self.information[:count, :count], self.score[:count])

    def beyond(self, values: np.ndarray) -> "Measurement":
        """Of what is to be added to these."""
        return Measurement(self.information, self.score - self.information @ values)

    @property
    def best(self) -> np.ndarray:
        return np.asarray(np.linalg.lstsq(self.information, self.score)[0])

    @property
    def gain(self) -> float:
        """In chi-squared, over values of 0."""
        return float(self.score @ self.best)

    @property
    def variance(self) -> float:
        """Of a shape that is round. A hot pixel, which is sharper than any PSF, has 0."""
        return max(float(self.first(1).best[0]), 0.0)

    @property
    def error(self) -> float:
        """Of that."""
        return float(max(self.information[0, 0], 1e-12) ** -0.5)


def field_stars(observation: Observation, seeks_target: bool) -> tuple[Places, Places]:
    """The target, if there is one, and the other stars: those named, or else those to be found.

    With `seeks_target`, the brightest is taken for it.
    """
    if seeks_target:
        found = find_stars(replace(observation, sources=()), MOST + 1, blurred=True)
        return found[:1], found[1:]
    stars = list(observation.sources[1:])
    if len(stars) < FEWEST:
        stars += find_stars(observation, MOST, blurred=True)
    return list(observation.sources[:1]), stars[:MOST]


def fit_to_stars(
    observation: Observation, chosen: Sequence[int], seeks_target: bool
) -> dict[int, Refinement]:
    """The change that the stars ask of each chosen detector's PSF."""
    target, stars = field_stars(observation, seeks_target)
    if len(stars) < FEWEST:
        return {index: Refinement(0, 0, 0, stars=0) for index in chosen}
    observation = replace(observation, sources=(*target, *stars))
    sources = {index: _sources_seen_by(observation, index) for index in chosen}
    points = {index: _settled_points(each, len(target)) for index, each in sources.items()}
    # Most of a blur is the pointing's or the PSF maker's, so the detectors are first taken alike.
    by_star = defaultdict(list)
    for seen in points.values():
        for number, star in seen.items():
            by_star[number].append(star.shape)
    common = _significant_shape([_joint(each) for each in by_star.values()])
    return {
        index: _refinement(list(points[index].values()), sources[index].values(), common)
        for index in chosen
    }


def _settled_points(sources: dict[int, "_Star"], targets: int) -> dict[int, "_Star"]:
    """Measures the sources about the shape that fits the stars. Returns those that are points."""
    shape, points = np.zeros(3), {}
    for _ in range(ROUNDS):
        for each in sources.values():
            each.measure(shape)
        points = {
            number: star
            for number, star in sources.items()
            if number >= targets and not _is_wider(star.shape, sources.values())
        }
        if len(points) < FEWEST:
            return {}
        shape = _as_blur(_joint([star.shape for star in points.values()]).best)
    return points


def _refinement(
    points: Sequence["_Star"], sources: Collection["_Star"], common: np.ndarray
) -> Refinement:
    if not points:
        return Refinement(0, 0, 0, stars=0)
    own = _significant_shape([star.shape.beyond(common) for star in points])
    shape = common + own
    y, x = _significant_offset([star.offset for star in points]).tolist()
    if _is_wider(_joint([star.shape for star in points]), sources):
        # As off the optical axis: what holds for the stars does not hold for the target.
        return Refinement(y, x, 0.0, withheld=_as_blur(shape)[0] ** 0.5, stars=len(points))
    # No source is sharper than the PSF, so each sets a limit, and the brightest the closest.
    widest = min(each.shape.variance + EXTENDED * each.shape.error for each in sources)
    shape[0] = min(shape[0], widest)
    variance, *oval = _as_blur(shape).tolist()
    return Refinement(y, x, variance**0.5, oval=(oval[0], oval[1]), stars=len(points))


class _Star:
    """One source on one detector, over a nebula of middling texture.

    A shape is the variance that is added to the PSF, and its oval as in `blur_variances`.
    """

    offset: Measurement
    shape: Measurement

    def __init__(self, near: Neighbourhood, psf: Psf, source: Source) -> None:
        point = near.point(source.position)
        self._near, self._flux = near, source.flux * point.sum()
        self._point = psf.around(np.array(point.shape) // 2, point.shape)
        self._point /= self._point.sum()
        self._listed = self._place = source.position - np.rint(source.position)

    def measure(self, shape: np.ndarray) -> None:
        """To first order about a shape. The star's own place and flux follow the fit."""
        near, start = self._near, np.append(self._place, shape)
        priors = np.repeat([near.stride, near.field.core**2], [2, 3])
        image = self._image(start)
        slopes = [(self._image(start + NUDGE * step) - image) / NUDGE for step in np.eye(2, 5)]
        yy, xx = (np.diff(np.pad(image, 1, "edge"), 2, axis) for axis in (0, 1))
        yy, xx = yy[:, 1:-1], xx[1:-1]
        slopes += [(yy + xx) / 2, (yy - xx) / 2, np.gradient(np.gradient(image)[0])[1]]
        terms = [*near.sky(MIDDLING), near.source(image, priors[:, None, None] * slopes)]
        fit = fit_terms(near.counts, terms)
        own, spread = fit.unknowns[-1][0], np.linalg.inv(fit.curvature[0])[-5:, -5:]

        def measurement(part: slice, at: np.ndarray) -> Measurement:
            """Without the prior, which every star would otherwise add again."""
            precision, scale = np.linalg.inv(spread[part, part]), priors[part][0]
            information = (precision - np.eye(len(at))) / scale**2
            return Measurement(information, precision @ own[1:][part] / scale + information @ at)

        self.offset = measurement(slice(0, 2), self._place - self._listed)
        self.shape = measurement(slice(2, 5), shape)
        self._place = self._place + (own[1:3] * near.stride).clip(-near.field.core, near.field.core)
        self._flux *= float(np.exp(UNKNOWN * own[0]))

    def _image(self, values: np.ndarray) -> np.ndarray:
        blurred = shifted_and_blurred(self._point, values[:2], values[2] ** 0.5, values[3:])
        return self._flux * blurred


def _sources_seen_by(observation: Observation, detector: int) -> dict[int, _Star]:
    field = Field(observation.alone(detector))
    assert isinstance(observation.response, ConvolutionResponse)
    sources, seen = measured_sources(field), {}
    light = field.light(sources)
    floor = field.floor(light)
    for index, source in enumerate(sources):
        image = field.light([source])
        if image.any():
            near = Neighbourhood(field, source.position, (light - image).clip(min=0), floor, DOUBT)
            psf = observation.psf_at(detector, Position.of(source.position))
            seen[index] = _Star(near, psf, source)
    return seen


def _is_wider(shape: Measurement, sources: Collection[_Star]) -> bool:
    """Than any of these."""
    return any(
        shape.variance - each.shape.variance > EXTENDED * math.hypot(shape.error, each.shape.error)
        for each in sources
    )


def _as_blur(shape: np.ndarray) -> np.ndarray:
    """The nearest shape that needs no sharpening."""
    half = float(np.hypot(*shape[1:]))
    long, short = max(shape[0] + half, 0), max(shape[0] - half, 0)
    return np.array([(long + short) / 2, *(shape[1:] * (long - short) / (2 * half or 1))])


def _joint(parts: Sequence[Measurement]) -> Measurement:
    return Measurement(*(np.sum(each, axis=0) for each in zip(*parts, strict=True)))


def _is_significant(parts: Sequence[Measurement], known: int, fitted: int) -> bool:
    """Whether the values from `known` to `fitted` are needed, whichever star is left out."""
    if len(parts) < FEWEST:
        return False

    def chance(used: Sequence[Measurement]) -> float:
        joint = _joint(used)
        gain = joint.first(fitted).gain - (joint.first(known).gain if known else 0)
        return float(special.chdtrc(fitted - known, max(gain, 0)))

    fewer = max(map(chance, combinations(parts, len(parts) - 1)))
    return chance(parts) < 1 / ODDS and fewer < 1 / WITHOUT_ONE


def _significant_shape(shapes: Sequence[Measurement]) -> np.ndarray:
    # An ellipse comes with a blur.
    if _is_significant(shapes, 1, 3) and _is_significant(shapes, 0, 3):
        return _joint(shapes).best
    if _is_significant(shapes, 0, 1):
        return np.append(_joint(shapes).first(1).best, [0, 0])
    return np.zeros(3)


def _significant_offset(offsets: Sequence[Measurement]) -> np.ndarray:
    """Places that were rounded or roughly given scatter more than the photons explain."""
    joint = _joint(offsets)
    scatter = (sum(each.gain for each in offsets) - joint.gain) / (2 * len(offsets) - 2)
    doubted = [Measurement(*(part / max(scatter, 1) for part in each)) for each in offsets]
    return joint.best if _is_significant(doubted, 0, 2) else np.zeros(2)
