"""Elliptical Gaussian and β models, drawn on the sky's grid."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from srtsearch.analysis.axes import Frame
from srtsearch.data.observation import Observation
from srtsearch.instrument.psf import box_around

# Within so many pixels of the centre, a model is sampled at so many points to a pixel's side.
CORE, FINE = 12, 5
# A point between pixels is shared among so many of them on either side.
TAPS = 4
# In pixels: the narrowest FWHM that those points can show.
NARROWEST = 0.4
LONGEST_STRETCH = 1.5
# Of a β model's `tail`: nearly a Gaussian, and wings that fall as the distance to the power 0.67.
TAILS = (0.01, 3.0)


class Ellipse(NamedTuple):
    """A model's parameters, in a form that stays regular for a round one.

    Attributes:
        y, x: The centre's index in the field.
        log_size: The logarithm of the FWHM's geometric mean, in pixels.
        northward, slanting: The logarithm of the major FWHM over that mean, times the cosine and
            the sine of twice the position angle.
        tail: 1 over the index of a β model, whose brightness is `(1 + (r / core)**2) ** -index`.
            At 0 that is a Gaussian.
    """

    y: float
    x: float
    log_size: float
    northward: float = 0.0
    slanting: float = 0.0
    tail: float = 0.0

    @property
    def stretch(self) -> float:
        return float(np.hypot(self.northward, self.slanting))

    @property
    def fwhm(self) -> np.ndarray:
        """The minor and the major one."""
        return np.exp(self.log_size + np.array([-1, 1]) * self.stretch)

    @property
    def position_angle(self) -> float:
        """That of the major axis, in degrees east of north."""
        return float(np.degrees(np.arctan2(self.slanting, self.northward)) / 2 % 180)

    def brightness(self, north: np.ndarray, east: np.ndarray) -> np.ndarray:
        """Return it over that of the centre, at these offsets in pixels."""
        angle, (minor, major) = np.radians(self.position_angle), self.fwhm
        along = north * np.cos(angle) + east * np.sin(angle)
        across = east * np.cos(angle) - north * np.sin(angle)
        squared = 4 * ((along / major) ** 2 + (across / minor) ** 2)
        if not self.tail:
            return np.asarray(np.exp2(-squared))
        return np.asarray((1 + (2**self.tail - 1) * squared) ** (-1 / self.tail))


@dataclass(frozen=True, eq=False)
class Canvas:
    """Draws models that lie near the frame's centre, with a flux of 1 in the field.

    A PSF's image is already summed over pixels, so a model must not be: that would widen it twice.
    """

    observation: Observation
    frame: Frame

    def __call__(self, parameters: np.ndarray) -> np.ndarray:
        ellipse, observation = Ellipse(*parameters), self.observation
        sky = self._sampled(ellipse, *map(np.arange, observation.response.sky_shape))
        box, (rows, down), (columns, across) = self._core
        sky[box] = down @ self._sampled(ellipse, rows, columns) @ across.T
        return sky / max(sky[observation.window][observation.in_field].sum(), 1e-12)

    def _sampled(self, ellipse: Ellipse, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        top, left = self.observation.origin
        y, x = rows[:, None] - top - ellipse.y, columns - left - ellipse.x
        north, west = (row[0] * y + row[1] * x for row in np.linalg.inv(self.frame.compass))
        return ellipse.brightness(north, -west)

    @cached_property
    def _core(self) -> tuple:
        centre = self.frame.centre + self.observation.origin
        box = box_around(centre, CORE, self.observation.response.sky_shape)
        return box, *(_fine_points(np.arange(each.start, each.stop)) for each in box)


def _fine_points(pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return points along one axis, and each pixel's share of each, `[pixel, point]`.

    The shares are those of Lagrange's interpolation, which adds no width.
    """
    points = np.arange((pixels[0] - TAPS) * FINE, (pixels[-1] + TAPS) * FINE) / FINE
    nodes = np.floor(points)[:, None] + np.arange(1 - TAPS, TAPS + 1)
    gaps = pixels[:, None, None] - nodes
    factors = np.where(gaps == 0, 1, (points[:, None] - nodes) / np.where(gaps == 0, 1, gaps))
    return points, factors.prod(axis=2) * (gaps == 0).any(axis=2) / FINE
