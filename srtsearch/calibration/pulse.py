"""What the pulse alone reveals: its light curve, its significance and its image."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from srtsearch.data.observation import Observation
from srtsearch.instrument.psf import Numbers, in_blocks
from srtsearch.kernels.blurring import blurred

# A pulse counts as detected from this many sigmas.
SIGNIFICANT = 5.0
# Below this a pulse can only tell a few parameters of the PSF.
STRONG = 20.0
# Chi-squared needs this many photons per phase within an aperture.
FEWEST = 10


class Focus(NamedTuple):
    """A Gaussian aperture on the detector's grid, which was the best of so many `tries`."""

    y: float
    x: float
    width: float
    tries: float = 1.0

    def weights(self, shape: Sequence[int]) -> np.ndarray:
        y, x = (np.arange(size) - at for size, at in zip(shape, self, strict=False))
        return np.outer(*(np.exp(-0.5 * (offsets / self.width) ** 2) for offsets in (y, x)))


@dataclass(frozen=True, eq=False)
class LightCurve:
    """Counts per unit weight in each phase, summed over detectors, tested against a constant.

    Photons are weighted by the `focus`; without one the whole field counts alike.
    """

    rate: np.ndarray
    error: np.ndarray
    chi2: float
    focus: Focus | None = None

    @classmethod
    def of(cls, counts: np.ndarray, weight: np.ndarray, focus: Focus | None = None) -> "LightCurve":
        """Make it from counts `[c, p, y, x]` and weights `[c, p]`."""
        aperture = focus.weights(counts.shape[2:]) if focus else np.ones(counts.shape[2:])
        seen, squares = (np.tensordot(counts, aperture**power, 2) for power in (1, 2))
        shares = weight / weight.sum(axis=1, keepdims=True)
        excess = seen.sum(axis=0) - seen.sum(axis=1) @ shares
        chi2 = (excess**2 / np.maximum(squares.sum(axis=1) @ shares, 1e-300)).sum()
        error = np.sqrt((squares / weight**2).sum(axis=0))
        return cls((seen / weight).sum(axis=0), error, chi2, focus)

    @property
    def sigmas(self) -> float:
        """The test's one-sided Gaussian equivalent, after the focus's tries; 0 for one phase."""
        freedom, tries = len(self.rate) - 1, self.focus.tries if self.focus else 1
        if not freedom:
            return 0.0
        chance = special.chdtrc(freedom, self.chi2) * tries
        if chance > 1e-300:
            return float(-special.ndtri(min(chance, 0.5))) + 0.0
        return float(np.sqrt(self.chi2 - freedom * (1 + np.log(self.chi2 / freedom))))

    @property
    def is_significant(self) -> bool:
        return self.sigmas >= SIGNIFICANT

    def __str__(self) -> str:
        return f"chi2 = {self.chi2:.1f} for {len(self.rate) - 1} dof, {self.sigmas:.1f} sigma"


def detector_curve(observation: Observation, detector: int, curve: LightCurve) -> LightCurve:
    """Return one detector's light curve, through the aperture that all of them have chosen."""
    own, focus = slice(detector, detector + 1), curve.focus and curve.focus._replace(tries=1)
    return LightCurve.of(observation.counts[own], observation.weight[own], focus)


def find_pulse(counts: np.ndarray, weight: np.ndarray, at: Numbers | None = None) -> LightCurve:
    """Return the most significant light curve through any aperture, `at` a place or anywhere."""
    curves = [LightCurve.of(counts, weight)]
    widths = 2 ** np.arange(0, np.log2(max(counts.shape[2:]) / 3), 0.5)
    if counts.shape[1] > 1 and at is None:
        curves += [LightCurve.of(counts, weight, each) for each in _scan(counts, weight, widths)]
    elif counts.shape[1] > 1 and at is not None:
        total = counts.sum(axis=(0, 1))
        for focus in (Focus(at[0], at[1], width, len(widths)) for width in widths):
            aperture = focus.weights(total.shape)
            if _has_enough((total * aperture).sum(), (total * aperture**2).sum(), counts.shape[1]):
                curves.append(LightCurve.of(counts, weight, focus))
    return max(curves, key=lambda curve: curve.sigmas)


def _scan(counts: np.ndarray, weight: np.ndarray, widths: np.ndarray) -> Iterator[Focus]:
    """Yield the best place for each width. Wider apertures are tried on coarser pixels."""
    shares = weight / weight.sum(axis=1, keepdims=True)
    cubes = np.array([counts.sum(axis=0), np.tensordot(shares, counts.sum(axis=1), (0, 0))])
    tries, step = float((counts[0, 0].size / (np.pi * widths**2)).sum()), 1
    for width in widths:
        if width >= 2.8 * step:
            cubes = in_blocks(cubes, 2)
            step *= 2
        sigma = width / step
        excess = _summed(cubes[0] - cubes[1], sigma)
        variance = _summed(cubes[1], sigma / 2**0.5)
        enough = _has_enough(
            _summed(cubes[1].sum(axis=0), sigma), variance.sum(axis=0), len(excess)
        )
        chi2 = enough * (excess**2 / np.maximum(variance, 1e-300)).sum(axis=0)
        if chi2.any():
            y, x = (np.array(np.unravel_index(chi2.argmax(), chi2.shape)) + 0.5) * step - 0.5
            yield Focus(float(y), float(x), float(width), tries)


def _summed(images: np.ndarray, sigma: float) -> np.ndarray:
    """Sum the images under a Gaussian of peak 1 at each place."""
    return blurred(images, sigma, "constant") * 2 * np.pi * sigma**2


def _has_enough(weighted: np.ndarray, squares: np.ndarray, phases: int) -> np.ndarray:
    """Tell whether chi-squared holds, from the sums of the photons' weights and their squares."""
    return (weighted**2 >= FEWEST * phases * squares) & (squares > 1)


def pulsed_image(
    counts: np.ndarray, weight: np.ndarray, profile: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each pixel's slope against a pulse `profile[p]`, and its variance, both `[c, y, x]`.

    Whatever is steady cancels. A profile of 1 (ON) and 0 (OFF) gives ON minus OFF, each
    divided by its weight. Phases where the profile is NaN are left out.
    """
    used = ~np.isnan(profile)
    counts, weight, profile = counts[:, used], weight[:, used], profile[used]
    contrast = profile - (weight @ profile / weight.sum(axis=1))[:, None]
    factors = contrast / (weight * contrast**2).sum(axis=1, keepdims=True)
    slope, variance = (np.einsum("cp,cpyx->cyx", f, counts) for f in (factors, factors**2))
    return slope, variance
