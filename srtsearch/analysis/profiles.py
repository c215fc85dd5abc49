"""The nebula's mean brightness in rings, in a sector of them, or in steps along a box."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from srtsearch.analysis.axes import Frame
from srtsearch.analysis.ranges import OtherSkies
from srtsearch.analysis.regions import POINTS
from srtsearch.analysis.result import Deconvolution, as_brightness, within_its_field
from srtsearch.data.band import Band
from srtsearch.data.position import Position

# The default steps span half of the field, and are never narrower than a pixel.
MOST_STEPS = 40


@dataclass(frozen=True, eq=False)
class Bins:
    """Where a profile is taken. Lengths are in pixels, and angles in degrees east of north.

    Attributes:
        edges: Rising distances from the frame's centre.
        sector: The angles between which the rings count, from the first towards the east.
        along: The direction of a box. Its edges then have a sign.
        width: That of the box.
    """

    frame: Frame
    edges: np.ndarray
    sector: tuple[float, float] | None = None
    along: float | None = None
    width: float = 0.0

    def shares(self, seen: np.ndarray) -> sparse.csr_array:
        """Return each bin's share of each pixel that is seen, `[bin, flat pixel]`."""
        count, pixels = len(self.edges) - 1, np.flatnonzero(seen)
        offsets = np.argwhere(seen).T - self.frame.centre[:, None]
        to_sky = np.linalg.inv(self.frame.compass)
        shares = sparse.csr_array((count, seen.size))
        for point in (np.indices((POINTS, POINTS)).reshape(2, -1).T + 0.5) / POINTS - 0.5:
            north, west = to_sky @ (offsets + point[:, None])
            distance, counts = self._placed(north, -west)
            bins = np.searchsorted(self.edges, distance, "right") - 1
            counts &= (bins >= 0) & (bins < count)
            values = np.full(counts.sum(), POINTS**-2.0)
            shares += sparse.csr_array((values, (bins[counts], pixels[counts])), shares.shape)
        return shares

    def _placed(self, north: np.ndarray, east: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each point's distance as the edges measure it, and whether the point counts."""
        if self.along is not None:
            cos, sin = np.cos(np.radians(self.along)), np.sin(np.radians(self.along))
            return north * cos + east * sin, np.abs(east * cos - north * sin) < self.width / 2
        if self.sector is None:
            return np.hypot(north, east), np.ones(north.shape, bool)
        start, stop = self.sector
        turned = (np.degrees(np.arctan2(east, north)) - start) % 360
        return np.hypot(north, east), turned <= ((stop - start) % 360 or 360)


@dataclass(frozen=True, eq=False)
class Profile:
    """Means per pixel over the bins that hold any of the field.

    Attributes:
        edges: The inner and the outer one, `[2, bin]`, in pixels.
        pixels: How many each bin holds.
        ranges: The low and the high end of each brightness's 90% range, `[2, bin]`.
        covariance: Of the brightness, from photon noise.
        weights: Those that make the means, `[bin, flat pixel]`.
    """

    edges: np.ndarray
    pixels: np.ndarray
    brightness: np.ndarray
    ranges: np.ndarray
    covariance: np.ndarray
    weights: Any

    @classmethod
    def of(cls, nebula: np.ndarray, others: OtherSkies, bins: Bins) -> "Profile":
        """The nebula is NaN beyond the field."""
        shares = bins.shares(np.isfinite(nebula))
        pixels = shares.sum(axis=1)
        kept = np.flatnonzero(pixels)
        weights = sparse.diags_array(1 / pixels[kept]) @ shares[kept]
        ranges, covariance = others.of_sums(nebula, weights)
        values, low, high = np.reshape([each[:3] for each in ranges], (-1, 3)).T
        edges = np.array([bins.edges[kept], bins.edges[kept + 1]])
        return cls(edges, pixels[kept], values, np.array([low, high]), covariance, weights)

    @property
    def error(self) -> np.ndarray:
        return np.sqrt(np.diag(self.covariance))

    def of_another(self, image: np.ndarray) -> np.ndarray:
        """Return the means of another image in the same bins; 0 where it is NaN throughout."""
        known = self.weights @ np.isfinite(image).ravel().astype(float)
        return np.asarray(self.weights @ np.nan_to_num(image).ravel() / np.maximum(known, 1e-9))


def default_centre(result: Deconvolution) -> np.ndarray:
    """Return the index of the first source, or without one that of the nebula's peak."""
    if sources := result.analysis["sources"]:
        return np.array([sources[0]["y"], sources[0]["x"]]) - 1
    peak = np.nanargmax(within_its_field(result))
    return np.array(np.unravel_index(peak, result.nebula.shape), float)


def default_edges(shape: tuple[int, ...]) -> np.ndarray:
    reach = max(max(shape) // 2, 1)
    return np.arange(0, reach + 1, -(-reach // MOST_STEPS), dtype=float)


def radial_record(band: Band, result: Deconvolution, others: OtherSkies) -> dict[str, Any]:
    """Return the default profile for analysis.json, beside the counts' and a unit point's."""
    observation, centre = band.observation, default_centre(result)
    bins = Bins(Frame.around(centre, band.wcs), default_edges(observation.shape))
    profile = Profile.of(within_its_field(result), others, bins)
    height, width = observation.shape
    if observation.sources:
        stamp = observation.source_image(0) * observation.source_efficiency[0]
    else:
        stamp = observation.stamp(Position.of(centre), np.s_[0:height, 0:width])
    point = as_brightness(observation, np.tensordot(observation.weight.sum(axis=1), stamp, 1))
    columns = {
        "radius_pixels": profile.edges.mean(axis=0),
        "brightness": profile.brightness,
        "error": profile.error,
        "range": profile.ranges.T,
        "observed": profile.of_another(result.observed),
        "psf": profile.of_another(point),
    }
    return {key: values.tolist() for key, values in columns.items()}
