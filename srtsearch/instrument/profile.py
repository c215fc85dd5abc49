"""A round PSF as a formula: a core and wings."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import optimize

from srtsearch.instrument.psf import Numbers, Psf

# A King profile of so high an index is a Gaussian.
GAUSSIAN = 1e4
# Wings end at this many half widths of the widest term, or once they hold all but this share.
FARTHEST, NEGLECTED = 60, 0.005


@dataclass(frozen=True)
class King:
    """`peak * (1 + (r / radius)**2) ** -index`."""

    peak: float
    radius: float
    index: float

    @classmethod
    def gaussian(cls, peak: float, sigma: float) -> "King":
        return cls(peak, sigma * (2 * GAUSSIAN) ** 0.5, GAUSSIAN)

    @classmethod
    def of_width(cls, fwhm: float, index: float) -> "King":
        return cls(1.0, fwhm / 2 / (2 ** (1 / index) - 1) ** 0.5, index)

    @property
    def half_width(self) -> float:
        return self.radius * (2 ** (1 / self.index) - 1) ** 0.5

    def reshaped(self, size: float, steepening: float) -> "King":
        """So many times as wide, with an index so many times as far above 1."""
        shape = King.of_width(2 * self.half_width * size, 1 + (self.index - 1) * steepening)
        return replace(shape, peak=self.peak)

    def __call__(self, r: np.ndarray) -> np.ndarray:
        return self.peak * np.exp(-self.index * np.log1p((r / self.radius) ** 2))


@dataclass(frozen=True)
class Exponential:
    peak: float
    length: float

    @property
    def half_width(self) -> float:
        return self.length * float(np.log(2))

    def reshaped(self, size: float, steepening: float) -> "Exponential":
        return Exponential(self.peak, self.length * size)

    def __call__(self, r: np.ndarray) -> np.ndarray:
        return self.peak * np.exp(-r / self.length)


@dataclass(frozen=True, eq=False)
class Tabulated:
    """Its values at rising radii, and 0 beyond."""

    radii: np.ndarray
    values: np.ndarray

    @property
    def half_width(self) -> float:
        """Or more, so that `FARTHEST` times this reaches the table's end."""
        bright = np.flatnonzero(self.values >= self.values.max() / 2)
        return float(max(self.radii[max(bright[-1], 1)], self.radii[-1] / FARTHEST))

    def __call__(self, r: np.ndarray) -> np.ndarray:
        # A profile falls steeply, and more nearly straight in its logarithm.
        logs = np.log(self.values + 1e-12 * self.values.max())
        return np.exp(np.interp(r, self.radii, logs, right=-np.inf))


@dataclass(frozen=True)
class Profile:
    """The sum of its terms, in any unit of length."""

    terms: tuple[King | Exponential | Tabulated, ...]

    def __call__(self, r: np.ndarray) -> np.ndarray:
        return np.sum([term(r) for term in self.terms], axis=0)

    def reshaped(self, size: float, steepening: float = 1) -> "Profile":
        formulas = (term for term in self.terms if not isinstance(term, Tabulated))
        return Profile(tuple(term.reshaped(size, steepening) for term in formulas))

    @cached_property
    def _growth(self) -> tuple[np.ndarray, np.ndarray]:
        """Radii, and the flux within each."""
        widths = [term.half_width for term in self.terms]
        edges = np.append(0, np.geomspace(min(widths) / 50, FARTHEST * max(widths), 600))
        rings = self((edges[1:] + edges[:-1]) / 2) * np.pi * np.diff(edges**2)
        return edges, np.append(0, rings.cumsum())

    @property
    def total(self) -> float:
        return float(self._growth[1][-1])

    def radius_holding(self, share: float) -> float:
        radii, flux = self._growth
        return float(np.interp(share * flux[-1], flux, radii))

    @property
    def fwhm(self) -> float:
        radii = self._growth[0]
        return 2 * float(np.interp(-self(radii[:1])[0] / 2, -self(radii), radii))

    @property
    def hpd(self) -> float:
        return 2 * self.radius_holding(0.5)

    def psf(
        self,
        pixel: Numbers,
        reach: int,
        offset: Numbers = (0, 0),
        stretch: float = 1,
        angle: float = 0,
    ) -> Psf:
        """Integrated over pixels of `(height, width)`, with its peak `offset` from the centre.

        It keeps its area if it is `stretch` times longer than wide, along a direction that turns
        by `angle` from x towards y. Pixels past `reach` are dropped, without giving
        their share to the others.
        """
        whole = int(self.radius_holding(1 - NEGLECTED) / min(pixel)) + 2
        half, cos, sin = min(whole, reach), np.cos(angle), np.sin(angle)

        def sampled(half: int, fine: int) -> np.ndarray:
            steps = (np.arange((2 * half + 1) * fine) + 0.5) / fine - half - 0.5
            y, x = ((steps - shift) * size for shift, size in zip(offset, pixel, strict=True))
            y = y[:, None]
            if stretch != 1:
                along, across = x * cos + y * sin, y * cos - x * sin
                y, x = across * stretch**0.5, along / stretch**0.5
            values = self(np.hypot(y, x)).reshape(2 * half + 1, fine, -1, fine)
            return values.mean(axis=(1, 3)) * pixel[0] * pixel[1]

        image, narrowest = sampled(half, 1), min(term.half_width for term in self.terms)
        # Near the core the profile bends within a pixel.
        core = min(int(4 * narrowest / min(pixel)) + 2, half)
        inner = slice(half - core, half + core + 1)
        image[inner, inner] = sampled(core, int(np.clip(6 * max(pixel) / narrowest, 1, 41)))
        total = image.sum() if half == whole else max(self.total, image.sum())
        return Psf(image / total, (half, half))


def core_and_wings(fwhm: float, hpd: float) -> Profile:
    """The profile with this width at half maximum and this half-power diameter.

    Up to a ratio of 1.55 one King profile does it. Beyond, that would put too much in the far
    wings, so a core and a halo of index 2 share the flux, as grazing-incidence mirrors do.
    """

    def single(log_index: float) -> Profile:
        return Profile((King.of_width(fwhm, float(np.exp(log_index))),))

    def double(radius: float) -> Profile:
        halo = 0.7 * hpd
        inside = [1 / (1 + (2 * each / hpd) ** 2) for each in (radius, halo)]
        share = (0.5 - inside[1]) / (inside[0] - inside[1])
        return Profile((King(share / radius**2, radius, 2), King((1 - share) / halo**2, halo, 2)))

    if hpd < 1.56 * fwhm:
        return single(_root(lambda x: single(x).hpd - hpd, np.log(2), np.log(GAUSSIAN)))
    return double(_root(lambda x: double(x).fwhm - fwhm, fwhm / 4, hpd / 2))


def _root(function: Callable[[float], float], low: float, high: float) -> float:
    """Or the nearer end, if there is no root between them."""
    ends = function(low), function(high)
    if ends[0] * ends[1] > 0:
        return low if abs(ends[0]) < abs(ends[1]) else high
    return float(optimize.brentq(function, low, high, rtol=1e-6))
