"""Fitting a given PSF to the field's stars: an offset, a blur and an ellipse.

The first source never widens a PSF here, because a compact nebula around it would be erased.
A star's shape is the variance that it adds to the PSF, and its oval as in `blur_variances`.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import special

from srtsearch.calibration.catalogue import find_stars, neighbourhoods
from srtsearch.calibration.evidence import SIGMAS, is_significant
from srtsearch.calibration.field import Field
from srtsearch.calibration.neighbourhood import WHILE_FITTING
from srtsearch.calibration.point_images import Measurement, SteadyImage
from srtsearch.calibration.refine import Refinement
from srtsearch.calibration.shape_fit import measured
from srtsearch.calibration.shapes import OFFSET, OVAL, WIDTH, BlurredPoint, as_blur
from srtsearch.data.observation import Observation

# One star alone could be a knot or a galaxy. Beyond the brightest dozen, few photons are added.
FEWEST, MOST = 2, 12
# No one star decides: without it, chance would still give the change less often than this.
WITHOUT_ONE = 0.25
ROUNDS = 4

UNREFINED = Refinement(0, 0, 0, stars=0)


class _Star(NamedTuple):
    """What one source on one detector says of the PSF."""

    offset: Measurement
    shape: Measurement


class _Width(NamedTuple):
    """The variance that a round shape adds, and its standard error."""

    variance: float
    error: float

    @classmethod
    def of(cls, shape: Measurement) -> "_Width":
        """A hot pixel, which is sharper than any PSF, gets 0."""
        information = max(float(shape.information[0, 0]), 1e-12)
        return cls(max(float(shape.score[0]) / information, 0.0), information**-0.5)

    def exceeds_any(self, sources: Collection[_Star]) -> bool:
        for other in (_Width.of(source.shape) for source in sources):
            sigmas = (self.variance - other.variance) / math.hypot(self.error, other.error)
            if sigmas > 0 and is_significant(sigmas**2, 1):
                return True
        return False


def refinements_from_stars(
    observation: Observation, chosen: Sequence[int]
) -> dict[int, Refinement]:
    """Return the change that the stars ask of each chosen detector's PSF.

    They are the sources after the first, or else those that can be found. If no source is known
    yet, the brightest that is found stands for the first.
    """
    observation = observation.with_first_sources(MOST + 1)
    if len(observation.sources) <= FEWEST:
        wanted = MOST + 1 - len(observation.sources)
        observation = observation.with_stars(find_stars(observation, wanted, is_misblurred=True))
    if len(observation.sources) <= FEWEST:
        return dict.fromkeys(chosen, UNREFINED)
    sources = {index: _measured_sources(observation.alone(index)) for index in chosen}
    # Most of a blur is the pointing's or the PSF maker's, so the detectors are first taken alike.
    by_star = defaultdict(list)
    for seen in sources.values():
        for number, star in _points(seen).items():
            by_star[number].append(star.shape)
    common = _significant_shape([Measurement.joint(shapes) for shapes in by_star.values()])
    return {index: _refinement(seen, common) for index, seen in sources.items()}


def _measured_sources(alone: Observation) -> dict[int, _Star]:
    """Measure each source to first order, around its own offset and the shape of all the points."""
    nears = dict(neighbourhoods(Field(alone), range(len(alone.sources)), WHILE_FITTING))
    offsets, shape = dict.fromkeys(nears, np.zeros(2)), np.zeros(3)
    stars: dict[int, _Star] = {}
    for _ in range(ROUNDS):
        for number, near in nears.items():
            shapes = BlurredPoint(alone, alone.sources[number], near.patch)
            values = np.append(offsets[number], shape)
            whole = measured(shapes, [SteadyImage(near)], values, OFFSET + WIDTH + OVAL).measurement
            stars[number] = _Star(
                whole.marginal(OFFSET, shapes.priors), whole.marginal(WIDTH + OVAL, shapes.priors)
            )
            step = whole.likeliest(shapes.priors)[OFFSET] - offsets[number]
            offsets[number] = offsets[number] + step.clip(-near.field.core, near.field.core)
        if not (points := _points(stars)):
            break
        shape = as_blur(Measurement.joint([star.shape for star in points.values()]).best)
    return stars


def _points(sources: Mapping[int, _Star]) -> dict[int, _Star]:
    """Return the stars that may calibrate. One that is wider than another source is no point."""
    points = {
        number: star
        for number, star in sources.items()
        if number > 0 and not _Width.of(star.shape).exceeds_any(sources.values())
    }
    return points if len(points) >= FEWEST else {}


def _refinement(sources: Mapping[int, _Star], common: np.ndarray) -> Refinement:
    """Return one detector's change, given the shape that all the detectors have in common."""
    if not (points := list(_points(sources).values())):
        return UNREFINED
    shape = common + _significant_shape([star.shape.beyond(common) for star in points])
    y, x = _significant_offset([star.offset for star in points]).tolist()
    if _Width.of(Measurement.joint([star.shape for star in points])).exceeds_any(sources.values()):
        # As off the optical axis: what holds for the stars does not hold for the target.
        return Refinement(y, x, 0.0, withheld=float(as_blur(shape)[0]) ** 0.5, stars=len(points))
    # No source is sharper than the PSF, so each sets a limit, and the brightest the closest.
    widths = [_Width.of(source.shape) for source in sources.values()]
    shape[0] = min(shape[0], *(each.variance + SIGMAS * each.error for each in widths))
    variance, first, second = as_blur(shape).tolist()
    return Refinement(y, x, variance**0.5, oval=(first, second), stars=len(points))


def _are_needed(
    stars: Sequence[Measurement], values: list[int], beside: Sequence[int] = ()
) -> bool:
    """Tell whether the stars need these values, when those `beside` them are fitted anyway."""

    def gain(used: Sequence[Measurement]) -> float:
        joint = Measurement.joint(used)
        return joint.only([*beside, *values]).gain - joint.only(list(beside)).gain

    if len(stars) < FEWEST or not is_significant(gain(stars), len(values)):
        return False
    least = min(map(gain, combinations(stars, len(stars) - 1)))
    return bool(least > special.chdtri(len(values), WITHOUT_ONE))


def _significant_shape(shapes: Sequence[Measurement]) -> np.ndarray:
    variance, oval = [0], [1, 2]
    # An ellipse comes with a blur.
    if _are_needed(shapes, oval, beside=variance) and _are_needed(shapes, variance + oval):
        return Measurement.joint(shapes).best
    if _are_needed(shapes, variance):
        return np.append(Measurement.joint(shapes).only(variance).best, [0, 0])
    return np.zeros(3)


def _significant_offset(offsets: Sequence[Measurement]) -> np.ndarray:
    """Places that were rounded or roughly given scatter more than the photons explain."""
    joint = Measurement.joint(offsets)
    scatter = max((sum(each.gain for each in offsets) - joint.gain) / (2 * len(offsets) - 2), 1)
    widened = [Measurement(each.information / scatter, each.score / scatter) for each in offsets]
    return joint.best if _are_needed(widened, OFFSET) else np.zeros(2)
