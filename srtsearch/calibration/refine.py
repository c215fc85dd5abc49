"""Fitting a given PSF to the first source: an offset, a blur and, with a pulse, its wings."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from srtsearch.calibration.evidence import is_significant
from srtsearch.calibration.pulse import STRONG, LightCurve, detector_curve
from srtsearch.calibration.pulsed_psf import PulsedPsf
from srtsearch.calibration.shape_fit import significant_values
from srtsearch.calibration.shapes import OFFSET, WIDTH
from srtsearch.calibration.target import fit_lone_target, fit_pulsed_target, fit_target
from srtsearch.data.observation import Observation
from srtsearch.instrument.psf import Psf, radii
from srtsearch.solvers.bare import fit_amounts

# A steady source counts as bare if its blurred PSF misplaces less than this share of it.
BARE_SHARE = 0.04
# A PSF's file says nothing of the light beyond the field if it covers less than this share of it.
CROPPED = 0.5


class Ellipse(NamedTuple):
    """A blur's two sigmas in pixels, and the longer one's direction in degrees from x towards y."""

    major: float
    minor: float
    angle: float

    @property
    def oval(self) -> tuple[float, float]:
        """How it departs from a circle, as in `blur_variances`."""
        half, turn = (self.major**2 - self.minor**2) / 2, np.radians(2 * self.angle)
        return float(-half * np.cos(turn)), float(half * np.sin(turn))


class Refinement(NamedTuple):
    """What was done to a PSF.

    Attributes:
        y, x, blur: Its offset, and the sigma of its blur, in pixels.
        withheld: A blur that was not made, as it may not be the PSF's.
        oval: How the blur departs from a circle, as in `blur_variances`.
        stars: How many stars it was fitted to; None if to the first source.
    """

    y: float
    x: float
    blur: float
    withheld: float = 0.0
    oval: tuple[float, float] = (0.0, 0.0)
    stars: int | None = None

    @property
    def is_made(self) -> bool:
        return bool(self.y or self.x or self.blur)

    @property
    def ellipse(self) -> Ellipse:
        variance, half = self.blur**2, float(np.hypot(*self.oval))
        angle = np.degrees(np.arctan2(self.oval[1], -self.oval[0])) / 2 % 180
        return Ellipse((variance + half) ** 0.5, max(variance - half, 0) ** 0.5, float(angle))

    def of(self, psf: Psf) -> Psf:
        return psf.moved((self.y, self.x), self.blur, self.oval)


def refinement_on_target(observation: Observation, detector: int, curve: LightCurve) -> Refinement:
    """Return the offset and the blur that the first source asks of one detector's PSF.

    A change that is not significant is not made. All counts measure it best, but would take a
    nebula for blur. So they only decide where the fit that allows for a nebula agrees.
    """
    alone, source = observation.alone(detector), observation.sources[0]
    groups, free = [OFFSET, WIDTH], OFFSET + WIDTH
    precise = significant_values(partial(fit_lone_target, alone, source), groups)
    change, careful = _as_refinement(precise), partial(fit_target, alone, curve, source)
    if is_significant(careful(free).measurement.beyond(precise[free]).gain, len(free)):
        # There is a nebula, then, and only a pulse is blind to it.
        blind = partial(fit_pulsed_target, alone, curve, source)
        other = _as_refinement(
            significant_values(blind if curve.is_significant else careful, groups)
        )
        # A nebula can only add to the width of all counts.
        change = other._replace(blur=min(other.blur, change.blur))
    # Without a pulse, a compact nebula looks just like a blur.
    if change.blur and not curve.is_significant and not _is_bare(alone, change):
        return change._replace(blur=0.0, withheld=change.blur)
    return change


def _as_refinement(values: np.ndarray) -> Refinement:
    y, x, variance = values[OFFSET + WIDTH].tolist()
    return Refinement(y, x, variance**0.5)


def wings_to_mend(
    observation: Observation,
    refinements: Mapping[int, Refinement],
    curve: LightCurve,
    formulas: Sequence[int],
) -> dict[int, PulsedPsf]:
    """Say how the pulsar is to measure each refined PSF whose radial profile it rejects."""
    if not curve.is_significant or 0 in observation.steady:
        return {}
    mended = {}
    for index, change in refinements.items():
        psf = observation.psf_at(index, source := observation.sources[0])
        is_cropped = (psf.around(source.pixel, observation.shape) > 0).mean() < CROPPED
        pulsed = PulsedPsf(
            focus=curve.focus,
            faint=detector_curve(observation, index, curve).sigmas < STRONG,
            template=psf,
            extends=not (is_cropped or index in formulas),
            offset=(change.y, change.x),
        )
        if pulsed.shows_other_profile(observation, index, psf):
            mended[index] = pulsed
    return mended


def _is_bare(alone: Observation, change: Refinement) -> bool:
    """Tell whether the changed PSF and a flat sky explain the profile around the first source."""
    position, coverage = alone.sources[0], alone.coverage[0]
    source = coverage * change.of(alone.psf_at(0, position)).placed(np.array(position), alone.shape)
    radius = radii(alone.shape, position) / alone.core_width
    near = alone.mask[0] & (radius < 10)

    def in_rings(image: np.ndarray) -> np.ndarray:
        return np.bincount((2 * radius[near]).astype(int), image[near])

    seen = in_rings(alone.counts[0].sum(axis=0))
    shapes = np.array([each / each.sum() for each in (in_rings(source), in_rings(coverage))])
    amounts = fit_amounts(shapes, seen, 0 * seen, np.ones(2))
    expected = amounts @ shapes
    beyond_noise = (np.abs(seen - expected) - 1.5 * np.sqrt(expected)).clip(min=0)
    return bool(beyond_noise.sum() < BARE_SHARE * amounts[0])
