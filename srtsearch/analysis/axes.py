"""The nebula along its minor and major axes."""

from dataclasses import dataclass

import numpy as np
from astropy import units
from astropy.wcs import WCS

from srtsearch.data.coordinates import is_celestial
from srtsearch.kernels.projection import line_sums
from srtsearch.readers.sky import pixel_arcsec

STEP = 0.5
COMPASS = ("N", "NW", "W", "SW", "S", "SE", "E", "NE")


@dataclass(frozen=True, eq=False)
class Frame:
    """Directions on the sky around a centre, which is an index `(y, x)`.

    The columns of `compass` are a step north and a step west in `(y, x)`, each as long on the
    sky as a square pixel of the image's area. `pixel_arcsec` is that length, if it is known.
    """

    centre: np.ndarray
    compass: np.ndarray
    pixel_arcsec: float | None

    @classmethod
    def around(cls, centre: np.ndarray, wcs: WCS | None) -> "Frame":
        """Without sky coordinates, north is up and west is to the right."""
        if wcs is None or not is_celestial(wcs):
            size = pixel_arcsec(wcs)
            return cls(centre, np.eye(2), None if size is None else float(np.sqrt(size.prod())))
        y, x = centre
        points = wcs.pixel_to_world([x, x, x + 1], [y, y + 1, y]).icrs
        east, north = (
            each.to_value(units.arcsec) for each in points[0].spherical_offsets_to(points[1:])
        )
        to_sky = np.array([north, -east])
        arcsec = float(np.sqrt(abs(np.linalg.det(to_sky))))
        return cls(centre, np.linalg.inv(to_sky / arcsec), arcsec)

    def direction(self, angle: float) -> np.ndarray:
        """One step in `(y, x)`, `angle` degrees clockwise from north: that is, towards west."""
        return self.compass @ [np.cos(np.radians(angle)), np.sin(np.radians(angle))]


@dataclass(frozen=True, eq=False)
class Projection:
    """The image summed across an axis, at `offsets` pixels along it from the centre."""

    angle: float
    offsets: np.ndarray
    profile: np.ndarray

    @property
    def fwhm(self) -> float | None:
        """Between the outermost crossings of half the peak; None if one lies outside the image."""
        profile, half = self.profile, self.profile.max() / 2
        above = np.flatnonzero(profile > half)
        if not len(above) or above[0] == 0 or above[-1] == len(profile) - 1:
            return None
        low, high = (
            np.interp(half, profile[[outer, inner]], self.offsets[[outer, inner]])
            for outer, inner in ((above[0] - 1, above[0]), (above[-1] + 1, above[-1]))
        )
        return float(high - low)

    @property
    def sides(self) -> dict[str, float]:
        """The summed brightness towards each end of the axis, by compass point."""
        forward = float((self.profile * np.heaviside(self.offsets, 0.5)).sum() * STEP)
        point = round(self.angle / 45)
        backward = float(self.profile.sum() * STEP) - forward
        return {COMPASS[point % 8]: forward, COMPASS[(point + 4) % 8]: backward}


def project(image: np.ndarray, frame: Frame, angle: float) -> Projection:
    """NaN counts as 0. The profile runs from one corner of the image to the opposite one."""
    along, across = frame.direction(angle), frame.direction(angle + 90)
    corners = np.array([[0, 0, 1, 1], [0, 1, 0, 1]]) * (np.array(image.shape) - 1)[:, None]
    reach = np.linalg.solve(np.column_stack([along, across]), corners - frame.centre[:, None])
    offsets, sideways = (
        STEP * np.arange(np.ceil(row.min() / STEP) - spare, np.floor(row.max() / STEP) + 1 + spare)
        for row, spare in zip(reach, (0, 2), strict=True)
    )
    starts, steps = frame.centre[:, None] + along[:, None] * offsets, across[:, None] * sideways
    sums = line_sums(np, np.nan_to_num(np.ascontiguousarray(image, float)), starts, steps)
    return Projection(angle, offsets, sums * STEP)


def minor_axis_angle(image: np.ndarray, frame: Frame) -> float:
    """Return the principal axis that has the smaller FWHM, in [0, 180).

    The axes are those of the second moments of the pixels above a tenth of the peak.
    """
    values = np.nan_to_num(image)
    weights = (values - 0.1 * values.max()).clip(min=0).ravel()
    if np.count_nonzero(weights) < 2:
        return 0.0
    on_sky = np.linalg.solve(frame.compass, np.indices(image.shape).reshape(2, -1))
    north, west = np.linalg.eigh(np.cov(on_sky, aweights=weights, bias=True))[1][:, 0]
    angle = float(np.degrees(np.arctan2(west, north)))
    minor, major = (project(image, frame, angle + turn).fwhm for turn in (0, 90))
    return (angle + 90 if minor and major and minor > major else angle) % 180
